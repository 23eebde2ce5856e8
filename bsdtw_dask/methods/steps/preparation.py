"""From a stretch of samples to a pulse that is screened, smooth and the right way up."""

from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Floats, kernel
from bsdtw_dask.methods.contract import Trace
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.templates.patterns import Pattern, built_in, pattern_of
from bsdtw_dask.methods.waveform import networks, polarity
from bsdtw_dask.methods.waveform.conditioning import (
    Filters,
    Slope,
    filters_for,
    without_drift,
    working_slope,
)
from bsdtw_dask.methods.waveform.networks import Network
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
    votes: polarity.Votes
    """On the signal as it was recorded. There are none if its polarity is given."""
    prime: Pattern


def prepare(trace: Trace, settings: Settings) -> Pulse:
    """The steps that every method for one pulse signal begins with."""
    filters = filters_for(trace.fs, LANDMARK_HZ[trace.signal], LANDMARK_ORDER)
    doubted = may_be_inverted(trace.signal, settings)
    screened, slope, sharp, votes = _condition(
        trace.samples,
        trace.fs,
        is_slope(trace.signal, trace.units),
        filters,
        networks.shipped()["polarity"],
        doubted,
        trace.inverted is not None,
    )
    inverted, contrary = settings.polarity == "inverted", False
    if doubted:
        inverted = polarity.leans_inverted(votes) if trace.inverted is None else trace.inverted
        contrary = polarity.verdict(votes) == (not inverted)
    if inverted:
        np.negative(slope.values, out=slope.values)
        np.negative(sharp, out=sharp)
    template = settings.template or built_in(trace.signal)
    prime = pattern_of(template, LANDMARK_HZ[trace.signal], LANDMARK_ORDER)
    return Pulse(trace, screened, slope, sharp, inverted, contrary, votes, prime)


def may_be_inverted(signal: str, settings: Settings) -> bool:
    """Whether the signal itself must say which way up it is."""
    return settings.polarity == "auto" and signal in ("ppg", "ipg")


def is_inverted(trace: Trace) -> bool | None:
    """None unless this stretch has enough pulses to settle it."""
    if len(trace.samples) < trace.fs:
        return None
    return polarity.settlement(prepare(trace._replace(inverted=None), Settings()).votes)


@kernel
def _condition(
    samples: Doubles,
    fs: float,
    recorded_slope: bool,
    filters: Filters,
    network: Network,
    doubted: bool,
    settled: bool,
) -> tuple[Screened, Slope, Floats, polarity.Votes]:
    screened = screen(samples, fs)
    steps = _as_steps(screened.steps, fs) if recorded_slope else screened.steps
    slope, sharp = working_slope(steps, filters)
    votes = polarity.Votes(0.0, 0.0, 0)
    if doubted:
        seen = polarity.excerpts(sharp, slope.rate) if settled else sharp
        votes = polarity.votes(seen, slope.rate, network)
    return screened, slope, sharp, votes


@kernel
def _as_steps(changes: Floats, fs: float) -> Floats:
    """The screened samples of a recorded slope are themselves the steps of its pulse."""
    steps, level = np.empty(len(changes), np.float32), np.float32(0)
    for i in range(len(changes)):
        level += changes[i]
        steps[i] = level - changes[i] / np.float32(2)
    return without_drift(steps, fs, OFFSET_HZ)
