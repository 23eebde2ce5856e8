# From the project's root:  docker build -f deploy/Dockerfile -t bsdtw-dask .
# The one image is the scheduler, the workers and the command, so their versions match.
FROM python:3.12-slim

COPY pyproject.toml README.md /source/
COPY bsdtw_dask /source/bsdtw_dask
RUN pip install --no-cache-dir "/source[all]" \
    && rm -r /source \
    && useradd --uid 1000 --create-home bsdtw

# Kernels are compiled for the processor that runs them, once for each container.
ENV NUMBA_CACHE_DIR=/tmp/numba
USER 1000
WORKDIR /home/bsdtw
CMD ["bsdtw", "--help"]
