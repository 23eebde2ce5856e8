# From the project's root:  docker build -f deploy/Dockerfile -t bsdtw-dask .
# The one image is the scheduler, the workers and the command, so their versions match.
FROM python:3.12-slim

COPY pyproject.toml README.md /source/
COPY bsdtw_dask /source/bsdtw_dask
RUN pip install --no-cache-dir "/source[all]" \
    && rm -r /source \
    && useradd --uid 1000 --create-home bsdtw

# The kernels are compiled into the image by running the demo. They must suit every machine that
# runs it: x86-64-v3 is any with AVX2. For Arm, or an older x86, pass --build-arg CPU=generic.
ARG CPU=x86-64-v3
ENV NUMBA_CACHE_DIR=/home/bsdtw/.cache NUMBA_CPU_NAME=$CPU NUMBA_CPU_FEATURES="" PYTHONSAFEPATH=1
USER 1000
WORKDIR /home/bsdtw
RUN bsdtw demo -o demo --workers 1 && rm -r demo
# The demo has no pressure in mmHg and no clipping, and those have kernels of their own.
RUN python -c "from bsdtw_dask import detect, simulate; \
detect(simulate(60, 125, signal='abp').samples.clip(max=100), 125, 'abp', units='mmHg')"
CMD ["bsdtw", "--help"]
