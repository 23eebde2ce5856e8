"""Compiling the default method on two cores at once, before any worker needs it."""

import subprocess
import sys

import numpy as np

from bsdtw_dask.kernels.caching import can_keep, is_cached
from bsdtw_dask.methods.contract import Trace
from bsdtw_dask.methods.detectors import boosted
from bsdtw_dask.methods.engine.epochs import Channel, run_epochs
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps import evidence, survey
from bsdtw_dask.methods.steps.preparation import prepare
from bsdtw_dask.methods.steps.table import tabulate
from bsdtw_dask.methods.templates.patterns import POINTS, Pattern
from bsdtw_dask.methods.waveform import networks

FS = 50.0


def is_compiled() -> bool:
    """Or else it could not be kept for the workers."""
    return is_cached(survey.weigh) or not can_keep(survey.weigh)


def compile_engine() -> None:
    """Another process takes the middle of an epoch, and this one its ends."""
    with subprocess.Popen([sys.executable, "-m", __name__], stderr=subprocess.DEVNULL) as helper:
        try:
            flat = np.zeros(round(9 * FS))  # it has no candidates to be weighed
            run_epochs([Channel(lambda a, b: flat[a:b], FS, "ppg")], Settings(), range(1), 1)
            pulse = prepare(Trace(flat, FS, "abp", "mmHg"), Settings())
            tabulate(pulse, np.empty((7, 0)), np.empty(0))
            helper.wait()
        finally:
            helper.kill()


def _compile_the_middle() -> None:
    """By running it on one made-up candidate."""
    one, sharp = np.ones(1), np.zeros(99, np.float32)
    candidate, rows = evidence.Candidates(one, one, one, one), np.ones((evidence.SHARED, 1), "f4")
    prime = Pattern(sharp[:POINTS], np.zeros(5))
    found, _ = survey.weigh(candidate, rows, one, np.zeros(1, np.int64), sharp, FS, prime, 1)
    boosted.decide(found, sharp, FS, sharp[:3], networks.shipped()["quality"])


if __name__ == "__main__":
    _compile_the_middle()
