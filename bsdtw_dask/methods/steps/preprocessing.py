"""From a stretch of samples to a pulse that is screened, smooth and the right way up."""

from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.jit import Floats
from bsdtw_dask.methods.interface import Trace
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.templates.template import SlopeTemplate, built_in_template, slope_template
from bsdtw_dask.methods.waveform import networks, polarity
from bsdtw_dask.methods.waveform.conditioning import Slope, filters_for, remove_drift, working_slope
from bsdtw_dask.methods.waveform.screening import ScreenedSignal, screen
from bsdtw_dask.methods.waveform.units import is_slope

LANDMARK_HZ = {"ppg": 8.0, "ipg": 8.0, "abp": 14.0}
"""Low-pass for placing landmarks. A pressure's notch is sharper, and its sensor quieter."""
LANDMARK_ORDER = 2
OFFSET_HZ = 0.1
"""A recorded slope has an offset that no pulse has; it is taken out below this frequency."""


class PulseSignal(NamedTuple):
    """A stretch of a pulse signal: screened, at the working rate and the right way up."""

    trace: Trace
    screened: ScreenedSignal
    slope: Slope
    smooth_slope: Floats
    """The slope, smoothed just enough to place landmarks on."""
    inverted: bool
    flipped: bool
    """This stretch is plainly the other way up than its channel was found to be."""
    votes: polarity.PolarityVotes
    """The polarity votes on the signal as recorded. There are none if its polarity was given."""
    prime: SlopeTemplate


def preprocess(trace: Trace, settings: Settings) -> PulseSignal:
    """The steps that every method for one pulse signal begins with."""
    screened = screen(trace.samples, trace.fs)
    diffs = screened.diffs
    if is_slope(trace.signal, trace.units):  # its samples are already the pulse's differences
        diffs = remove_drift(diffs.cumsum() - diffs / 2, trace.fs, OFFSET_HZ)
    filters = filters_for(trace.fs, LANDMARK_HZ[trace.signal], LANDMARK_ORDER)
    slope, smooth_slope = working_slope(diffs, filters)

    inverted, flipped = settings.polarity == "inverted", False
    votes = polarity.PolarityVotes(0.0, 0.0, 0)
    if may_be_inverted(trace.signal, settings):
        known, network = trace.inverted is not None, networks.shipped_networks()["polarity"]
        seen = polarity.excerpts(smooth_slope, slope.rate) if known else smooth_slope
        votes = polarity.count_votes(seen, slope.rate, network)
        inverted = bool(trace.inverted) if known else polarity.probably_inverted(votes)
        flipped = polarity.clear_polarity(votes) == (not inverted)
    if inverted:
        np.negative(slope.values, out=slope.values)
        np.negative(smooth_slope, out=smooth_slope)
    template = settings.template or built_in_template(trace.signal)
    prime = slope_template(template, LANDMARK_HZ[trace.signal], LANDMARK_ORDER)
    return PulseSignal(trace, screened, slope, smooth_slope, inverted, flipped, votes, prime)


def may_be_inverted(signal: str, settings: Settings) -> bool:
    """Whether the signal itself must say which way up it is."""
    return settings.polarity == "auto" and signal in ("ppg", "ipg")


def is_inverted(trace: Trace) -> bool | None:
    """Whether the channel is inverted, or None if this stretch has too few pulses to decide."""
    if len(trace.samples) < trace.fs:
        return None
    return polarity.channel_polarity(preprocess(trace._replace(inverted=None), Settings()).votes)
