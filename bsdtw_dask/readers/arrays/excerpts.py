"""Whether signals without telling labels are channels of one patient, by their first minutes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bsdtw_dask.methods.engine.pulse_check import is_pulse, shared_beats
from bsdtw_dask.names import CHANNELS, LOWEST_FS
from bsdtw_dask.readers.arrays.labels import role_by_labels
from bsdtw_dask.readers.recording import Recording, Samples

MOST_CHANNELS = 16
"""More rows than this are never taken for channels unless their labels say so."""
MOST_BESIDE_A_PULSE = 7
"""One pulse among more rows may well be the only clean segment."""
SECONDS = 180.0
TOGETHER, APART = 0.8, 0.5
"""Pulses that share more of their beats are of one heart, and those that share fewer are not."""
OTHER_SCALE = 10.0
"""Pulses whose sizes differ by this factor are of different kinds, such as a PPG and a pressure."""


class Excerpt(NamedTuple):
    """The beginning of a signal."""

    samples: Samples
    fs: float

    @property
    def is_pulse(self) -> bool:
        """Whether it looks like one."""
        return self.fs >= LOWEST_FS and is_pulse(self.samples, self.fs)


def has_channels(recording: Recording) -> bool:
    """Whether its waveforms are indeed channels, by their names or else by their signals."""
    waveforms = recording.waveforms
    if role := role_by_labels([one.name for one in waveforms]):
        return role == CHANNELS
    firsts = ((next(recording.blocks([k]))[1], one.fs) for k, one in enumerate(waveforms))
    return are_channels([Excerpt(block[: round(SECONDS * fs)], fs) for block, fs in firsts])


def beat_apart(excerpts: Sequence[Excerpt]) -> bool:
    """Whether some of them are plainly pulses of different hearts, or of different times."""
    pulses = [one for one in excerpts if one.is_pulse]
    return len(pulses) > 1 and shared_beats(pulses) < APART


def are_channels(excerpts: Sequence[Excerpt], is_one_recording: bool = False) -> bool:
    """Segments and patients are alike, and beat apart. Channels differ, and beat together.

    If other labels suggest that they are of `one recording`, it is enough that they differ.
    """
    pulses = [one for one in excerpts if one.is_pulse]
    if len(pulses) < 2:
        return bool(pulses) and len(excerpts) <= MOST_BESIDE_A_PULSE + 1
    sizes = [np.nanstd(one.samples) for one in pulses]
    differ_in_scale = max(sizes) > OTHER_SCALE * min(sizes)
    if differ_in_scale and is_one_recording:
        return True
    return (differ_in_scale or len(pulses) < len(excerpts)) and shared_beats(pulses) >= TOGETHER
