"""The column `time`: the instant of each upstroke that follows the heartbeat most closely.

A pulse's delay and shape change with each breath and with the interval before it, so every
landmark varies more than the heart does. A network learned against R peaks takes most of that out.
"""

import numpy as np

from bsdtw_dask.kernels.beats import landmarks
from bsdtw_dask.kernels.jit import Doubles, Floats, kernel, stage
from bsdtw_dask.kernels.networks.dense import Network, forward_pass
from bsdtw_dask.kernels.networks.timing_inputs import timing_inputs
from bsdtw_dask.kernels.signal.filters import convolve, decimate
from bsdtw_dask.methods.interface import TIME, BeatTable
from bsdtw_dask.methods.steps.landmarks import LONGEST_FOOT, STEEPEST_RADIUS
from bsdtw_dask.methods.waveform.conditioning import butterworth

TIMING_HZ = (1.0, 3.5)
"""The band that breathing, noise and reflected waves disturb least."""
CORRECTION_UNIT = 0.005
"""Seconds for each unit of the network's output, which is bounded by ten."""


def timing_filter(rate: float) -> Floats:
    """The band-pass for `first_times`. The band is so low that every other point is enough."""
    return butterworth(rate / 2, TIMING_HZ[1], 2, TIMING_HZ[0])


@stage
def first_times(slope: Floats, rate: float, upstrokes: Doubles, timing: Floats) -> Doubles:
    """Midway between the timing band's steepest point and its crest, whose errors differ."""
    band = convolve(decimate(slope, 2), timing, 1)
    steepest = landmarks.steepest_points(band, upstrokes / 2, round(STEEPEST_RADIUS * rate / 2))
    return landmarks.rise_ends(band, steepest, round(LONGEST_FOOT * rate / 2)) + 2 * steepest


@kernel
def intervals_of(times: Doubles, rate: float) -> Doubles:
    """Seconds since the beat before. The first beat borrows the second's."""
    intervals = np.ones(len(times))
    for k in range(1, len(times)):
        intervals[k] = (times[k] - times[k - 1]) / rate
    intervals[0] = intervals[min(1, len(times) - 1)]
    return intervals


@kernel
def corrected_times(
    slope: Floats, rate: float, points: BeatTable, is_pressure: bool, network: Network
) -> Doubles:
    """The `first_times` in `points`, moved by the network."""
    inputs = timing_inputs(slope, rate, points, intervals_of(points[TIME], rate), is_pressure)
    return points[TIME] + forward_pass(inputs, network) * (CORRECTION_UNIT * rate)
