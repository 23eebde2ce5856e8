"""Whether a signal of unknown origin is a pulse, and whether several are of one heart."""

from collections.abc import Iterable, Sequence
from enum import Enum

import numpy as np

from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.methods.engine.epochs import Channel, run_epochs
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.waveform.pulse_likeness import pulse_likeness
from bsdtw_dask.methods.waveform.times import closest
from bsdtw_dask.names import USABLE_QUALITY

PLAINLY_PULSE, UNLIKELY, PLAINLY_OTHER = 0.75, 0.4, 0.25
"""Limits of the mean likeness. Noise has 0.5."""
SAME_BEAT = 0.04
"""Two channels of one heart keep their delay to within these seconds."""


class Look(Enum):
    """What a signal looks like."""

    PULSE = "a pulse"
    UNCLEAR = "noise, or nothing"
    UNLIKELY = "noise, or another kind of signal"
    OTHER = "another kind of signal"


def look_of(likenesses: Iterable[Doubles]) -> Look:
    """By `pulse_likeness` of some excerpts. One that is plainly a pulse is enough."""
    seen = []
    for likeness in filter(len, likenesses):
        if likeness.mean() > PLAINLY_PULSE:
            return Look.PULSE
        seen.append(likeness)
    mean = np.concatenate(seen).mean() if seen else 0.5
    return (
        Look.OTHER if mean < PLAINLY_OTHER else Look.UNLIKELY if mean < UNLIKELY else Look.UNCLEAR
    )


def is_pulse(samples: Doubles, fs: float) -> bool:
    """Whether a few minutes of samples are plainly a pulse."""
    return look_of([pulse_likeness(samples, fs)]) is Look.PULSE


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
