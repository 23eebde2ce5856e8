"""From a stretch of samples to a pulse that is screened, smooth and the right way up."""

from dataclasses import dataclass

import numpy as np

from bsdtw_dask.kernels.jit import Floats
from bsdtw_dask.methods.contract import Trace
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.templates.patterns import Pattern, built_in, pattern_of
from bsdtw_dask.methods.waveform.conditioning import Slope, working_slope
from bsdtw_dask.methods.waveform.screening import BLOCK_SECONDS, Screened, screen

LANDMARK_HZ = {"ppg": 8.0, "ipg": 8.0, "abp": 14.0}
"""Low-pass for placing landmarks. A pressure's notch is sharper, and its sensor quieter."""
LANDMARK_ORDER = 2
INVERTED_RATIO = 1.3
"""A pulse rises faster than it falls. One that mostly falls this much faster is upside down."""
FEWEST_VOTES = 3
"""Blocks that must say so; over a few seconds, drift alone can look the same."""


@dataclass(frozen=True)
class Pulse:
    """A stretch of a pulse signal: screened, at the working rate and the right way up."""

    trace: Trace
    screened: Screened
    slope: Slope
    sharp: Floats
    """The slope, smoothed just enough to place landmarks on."""
    inverted: bool
    prime: Pattern


def prepare(trace: Trace, settings: Settings) -> Pulse:
    """The steps that every method for one pulse signal begins with."""
    screened = screen(trace.samples, trace.fs)
    slope = working_slope(screened.steps, trace.fs)
    cutoff = LANDMARK_HZ[trace.signal]
    sharp = slope.low_pass(cutoff, LANDMARK_ORDER)
    if settings.polarity == "auto":
        inverted = trace.signal != "abp" and _falls_faster(sharp, slope.rate)
    else:
        inverted = settings.polarity == "inverted"
    if inverted:
        np.negative(slope.values, out=slope.values)
        np.negative(sharp, out=sharp)
    prime = pattern_of(settings.template or built_in(trace.signal), cutoff, LANDMARK_ORDER)
    return Pulse(trace, screened, slope, sharp, inverted, prime)


def _falls_faster(slope: Floats, rate: float) -> bool:
    blocks = np.arange(0, len(slope), round(BLOCK_SECONDS * rate))
    rises, falls = np.maximum.reduceat(slope, blocks), np.minimum.reduceat(slope, blocks)
    votes, against = (-falls > INVERTED_RATIO * rises).sum(), (rises > -falls).sum()
    return bool(votes >= FEWEST_VOTES and votes > 2 * against)
