"""Fuzz one parser with Atheris, or `all` at once. Further arguments go to libFuzzer.

python -m tests.fuzzing hl7 -max_total_time=600
"""

import pkgutil
import resource
import sys
import tempfile
import warnings
from importlib import import_module
from pathlib import Path

import atheris
import psutil

LIMITS = ["-max_len=16384", "-timeout=10", "-rss_limit_mb=8192"]
MOST_BYTES = 768 * 2**20
"""For one input. With the imports, that makes 1 GB."""


def run_within_memory(*arguments):
    """Under Atheris the process grows as it runs, so each input answers for what it adds."""
    before = psutil.Process().memory_info().rss
    targets.run(*arguments)
    added = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    assert added < MOST_BYTES, f"this input took {added / 2**20:.0f} MB"


if __name__ == "__main__":
    name, *arguments = sys.argv[1:]
    with atheris.instrument_imports(include=["bsdtw_dask"], exclude=["bsdtw_dask.kernels"]):
        import bsdtw_dask.readers

        for module in pkgutil.walk_packages(bsdtw_dask.readers.__path__, "bsdtw_dask.readers."):
            import_module(module.name)
    from tests.fuzzing import targets

    # numba cannot compile instrumented code, so stand-ins say which lines are pulses of one heart.
    excerpts = import_module("bsdtw_dask.readers.arrays.excerpts")
    excerpts.is_pulse = lambda samples, _: bool(len(samples) and samples[0] == 0)
    excerpts.shared_beats = lambda pulses: len(pulses) % 2
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        (corpus := Path(scratch, "corpus")).mkdir()
        names = list(targets.TARGETS) if name == "all" else [name]
        for choice, one in enumerate(names):  # the first byte of an input chooses its parser
            for number, seed in enumerate(targets.seeds(one)):
                (corpus / f"{one}{number}").write_bytes(bytes([choice]) + seed)
        atheris.Setup(
            [name, str(corpus), *LIMITS, *arguments],
            lambda data: run_within_memory(
                names[sum(data[:1]) % len(names)], data[1:], Path(scratch)
            ),
        )
        atheris.Fuzz()
