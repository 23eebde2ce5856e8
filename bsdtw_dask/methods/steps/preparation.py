"""From a stretch of samples to a pulse that is screened, smooth and the right way up."""

from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.jit import Floats
from bsdtw_dask.methods.contract import Trace
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.templates.patterns import Pattern, built_in, pattern_of
from bsdtw_dask.methods.waveform import polarity
from bsdtw_dask.methods.waveform.conditioning import Slope, without_drift, working_slope
from bsdtw_dask.methods.waveform.screening import Screened, screen
from bsdtw_dask.methods.waveform.units import is_slope

LANDMARK_HZ = {"ppg": 8.0, "ipg": 8.0, "abp": 14.0}
"""Low-pass for placing landmarks. A pressure's notch is sharper, and its sensor quieter."""
LANDMARK_ORDER = 2
OFFSET_HZ = 0.1
"""A recorded slope has an offset that no pulse has; it is taken out below this frequency."""


class Pulse(NamedTuple):
    """A stretch of a pulse signal: screened, at the working rate and the right way up."""

    trace: Trace
    screened: Screened
    slope: Slope
    sharp: Floats
    """The slope, smoothed just enough to place landmarks on."""
    inverted: bool
    contrary: bool
    """This stretch is plainly the other way up than its channel was found to be."""
    prime: Pattern


def prepare(trace: Trace, settings: Settings) -> Pulse:
    """The steps that every method for one pulse signal begins with."""
    screened, slope, sharp = _smoothed(trace)
    inverted, contrary = settings.polarity == "inverted", False
    if may_be_inverted(trace.signal, settings):
        seen = sharp if trace.inverted is None else polarity.excerpts(sharp, slope.rate)
        votes = polarity.votes(seen, slope.rate)
        inverted = polarity.leans_inverted(votes) if trace.inverted is None else trace.inverted
        contrary = polarity.verdict(votes) == (not inverted)
    if inverted:
        np.negative(slope.values, out=slope.values)
        np.negative(sharp, out=sharp)
    template = settings.template or built_in(trace.signal)
    prime = pattern_of(template, LANDMARK_HZ[trace.signal], LANDMARK_ORDER)
    return Pulse(trace, screened, slope, sharp, inverted, contrary, prime)


def may_be_inverted(signal: str, settings: Settings) -> bool:
    """Whether the signal itself must say which way up it is."""
    return settings.polarity == "auto" and signal in ("ppg", "ipg")


def is_inverted(trace: Trace) -> bool | None:
    """None unless this stretch has enough pulses to settle it."""
    if len(trace.samples) < trace.fs:
        return None
    _, slope, sharp = _smoothed(trace)
    return polarity.settlement(polarity.votes(sharp, slope.rate))


def _smoothed(trace: Trace) -> tuple[Screened, Slope, Floats]:
    screened = screen(trace.samples, trace.fs)
    steps = screened.steps
    if is_slope(trace.signal, trace.units):  # the screened samples are themselves the steps
        steps = without_drift(steps.cumsum() - steps / 2, trace.fs, OFFSET_HZ)
    return screened, *working_slope(steps, trace.fs, LANDMARK_HZ[trace.signal], LANDMARK_ORDER)
