"""Compiling the default method on two cores at once, before any worker needs it.

A kernel is compiled by calling it, so each half is given made-up input of the right types.
"""

import gc
import os
import subprocess
import sys

import numpy as np

from bsdtw_dask.kernels.caching import can_keep, is_cached
from bsdtw_dask.methods.contract import END, Trace
from bsdtw_dask.methods.detectors.boosted import decide
from bsdtw_dask.methods.engine.epochs import Channel, run_epochs
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps.preparation import Pulse, prepare
from bsdtw_dask.methods.steps.survey import Survey, survey, survey_scene
from bsdtw_dask.methods.steps.table import tabulate
from bsdtw_dask.methods.templates.patterns import Pattern, Patterns
from bsdtw_dask.methods.waveform import networks
from bsdtw_dask.methods.waveform.conditioning import Slope
from bsdtw_dask.methods.waveform.polarity import Votes
from bsdtw_dask.methods.waveform.screening import Screened

FS = 50.0
_FLAT, _NONE = np.zeros(99, np.float32), np.empty(0)
_TRACE = Trace(np.zeros(100), FS, "ppg")


def is_compiled() -> bool:
    """Or else it could not be kept for the workers."""
    return is_cached(survey_scene) or not can_keep(survey_scene)


def compile_engine() -> None:
    """Another process takes the middle of an epoch, and this one its ends."""
    with subprocess.Popen([sys.executable, "-m", __name__], stderr=subprocess.DEVNULL) as helper:
        gc.disable()  # it would search the compiler's millions of objects, which mostly stay
        try:
            _compile_the_ends()
            helper.wait()
        finally:
            helper.kill()
            gc.freeze()
            gc.enable()


def _compile_the_ends() -> None:
    patterns = Patterns.of([prepare(_TRACE, Settings()).prime])
    rows, batches = np.empty((0, 0), np.float32), np.empty(0, np.int64)
    found = Survey(_NONE, _NONE, rows, rows, _NONE, _NONE, _NONE, _NONE, patterns, batches)
    decide(found, _FLAT, FS, _FLAT, networks.shipped()["quality"])
    run_epochs([Channel(lambda *_: _NONE, FS, "ppg")], Settings(), range(1), 1)


def _compile_the_middle() -> None:
    screened, slope = Screened(_FLAT, *[np.empty((0, 2))] * 5), Slope(_FLAT, FS, 0.0)
    votes, prime = Votes(0.0, 0.0, 0), Pattern(_FLAT, _NONE)
    pulse = Pulse(_TRACE, screened, slope, _FLAT, False, False, votes, prime)
    survey(pulse, Settings())
    tabulate(pulse, np.empty((END + 1, 0)), _NONE)


if __name__ == "__main__":
    gc.disable()
    _compile_the_middle()
    os._exit(0)  # freeing the compiler's objects would take a second
