"""Fuzz one parser with Atheris. Further arguments go to libFuzzer.

python -m tests.fuzzing hl7 -max_total_time=600
"""

import pkgutil
import sys
import tempfile
import warnings
from importlib import import_module
from pathlib import Path

import atheris

LIMITS = ["-max_len=16384", "-timeout=10", "-rss_limit_mb=1024"]

if __name__ == "__main__":
    name, *arguments = sys.argv[1:]
    with atheris.instrument_imports(include=["bsdtw_dask"], exclude=["bsdtw_dask.kernels"]):
        import bsdtw_dask.readers

        for module in pkgutil.walk_packages(bsdtw_dask.readers.__path__, "bsdtw_dask.readers."):
            import_module(module.name)
    from tests.fuzzing import targets

    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        (corpus := Path(scratch, "corpus")).mkdir()
        for number, seed in enumerate(targets.seeds(name)):
            (corpus / str(number)).write_bytes(seed)
        atheris.Setup(
            [name, str(corpus), *LIMITS, *arguments],
            lambda data: targets.run(name, data, Path(scratch)),
        )
        atheris.Fuzz()
