"""Whether a signal of unknown origin is a pulse, and whether several are of one heart."""

from collections.abc import Sequence

import numpy as np

from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.methods.engine.epochs import Channel, announce_compilation, run_epochs
from bsdtw_dask.methods.interface import Trace
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps.preprocessing import preprocess
from bsdtw_dask.methods.waveform.times import closest
from bsdtw_dask.names import USABLE_QUALITY

SHORTEST_SECONDS, MIN_USABLE, SLOWEST_RATE = 4.0, 0.4, 38.0
SAME_BEAT = 0.04
"""Two channels of one heart keep their delay to within these seconds."""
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


def shared_beats(pulses: Sequence[tuple[Doubles, float]]) -> float:
    """The least share of beats that the first of some pulses, each with its rate, has with another.

    It is near 1 for channels of one heart, whatever their delays.
    """
    first, *others = (_usable_beats(samples, fs) for samples, fs in pulses)
    return min(_shared(*sorted((first, times), key=len)) for times in others)


def _shared(fewer: Doubles, more: Doubles) -> float:
    if len(fewer) < 3:
        return 0.0
    following = np.minimum(more.searchsorted(fewer), len(more) - 1)
    delays = fewer - more[closest(fewer, more)], fewer - more[following]
    return max(float((np.abs(one - np.median(one)) < SAME_BEAT).mean()) for one in delays)


def _usable_beats(samples: Doubles, fs: float) -> Doubles:
    channel = Channel(lambda first, stop: samples[first:stop], fs, "ppg")
    beats, _ = run_epochs([channel], Settings(), range(1), 1)
    return beats["time"][beats["quality"] >= USABLE_QUALITY]


def _is_counter(diffs: Doubles) -> bool:
    """Whether nearly all differences have one size, as those of a counter or a trigger do."""
    return bool(np.isclose(np.abs(diffs), np.median(np.abs(diffs))).mean() > 0.9)
