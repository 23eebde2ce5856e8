"""Whether a signal of unknown origin is a pulse."""

import numpy as np

from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.methods.engine.epochs import Channel, announce_compilation, run_epochs
from bsdtw_dask.methods.interface import Trace
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps.preprocessing import preprocess

SHORTEST_SECONDS, MIN_USABLE, SLOWEST_RATE = 4.0, 0.4, 38.0
SHAPES = ((0.5, 0.07), (0.85, 0.3))
"""The least mean vote for one polarity, with the most of the slope's power above 8 Hz.

Breathing and sines rise as they fall, and an ECG or a runner's accelerometer is too sharp.
"""


def is_pulse(samples: Doubles, fs: float) -> bool:
    """Whether up to ten minutes of samples look like a pulse."""
    diffs = np.diff(samples := np.ascontiguousarray(samples))
    diffs = diffs[np.isfinite(diffs) & (diffs != 0)]
    if len(samples) < SHORTEST_SECONDS * fs or not len(diffs) or _is_counter(diffs):
        return False
    announce_compilation()
    pulse = preprocess(Trace(samples, float(fs), "ppg"), Settings())
    votes = pulse.votes
    blocks = np.arange(0, len(pulse.smooth_slope), round(2.5 * pulse.slope.rate))
    high, whole = (
        np.add.reduceat(x * x, blocks)
        for x in (pulse.slope.values - pulse.smooth_slope, pulse.slope.values)
    )
    sharpness = np.median(high / (whole + 1e-20))
    if not any(
        abs(votes.net) > least * votes.blocks and sharpness < most for least, most in SHAPES
    ):
        return False
    channel = Channel(lambda first, stop: samples[first:stop], fs, "ppg")
    _, time_counts = run_epochs([channel], Settings(), range(1), 1)
    usable = time_counts.milliseconds["usable"] / 1000
    enough = usable > MIN_USABLE * len(samples) / fs
    return enough and 60 * time_counts.usable_intervals > SLOWEST_RATE * usable


def _is_counter(diffs: Doubles) -> bool:
    """Whether nearly all differences have one size, as those of a counter or a trigger do."""
    return bool(np.isclose(np.abs(diffs), np.median(np.abs(diffs))).mean() > 0.9)
