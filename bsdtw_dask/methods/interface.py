"""What a detector is given, and what it gives back."""

from typing import NamedTuple

from bsdtw_dask.kernels.jit import Doubles, Floats
from bsdtw_dask.methods.waveform.screening import ScreenedSignal

Beats = dict[str, Doubles]
"""Columns of equal length, in order of `time`."""
BeatTable = Doubles
"""`Beats` as kernels take them: one array with a row for each column, starting with these."""
TIME, ONSET, MAX_SLOPE, SYSTOLIC_PEAK, NOTCH, DIASTOLIC_PEAK, END, IBI, QUALITY = range(9)


class Trace(NamedTuple):
    """A stretch of one channel."""

    samples: Doubles
    fs: float
    signal: str
    units: str = ""
    inverted: bool | None = None
    """The channel's polarity, if an earlier epoch has decided that."""
    site: str = ""
    """Of a pressure. One that is not known is taken as systemic."""


class Detections(NamedTuple):
    """A method's beats, in seconds from the start of its window."""

    beats: Beats
    screened: ScreenedSignal | None = None
    inverted: bool = False
    template: Floats | None = None
    """The slope of the last one that was used."""
