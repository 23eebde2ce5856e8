"""What a detector is given, and what it gives back."""

from dataclasses import dataclass, field
from typing import NamedTuple

from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.methods.templates.patterns import Pattern
from bsdtw_dask.methods.waveform.screening import Screened

Beats = dict[str, Doubles]
"""Columns of equal length, in order of `time`."""


class Trace(NamedTuple):
    """A stretch of one channel."""

    samples: Doubles
    fs: float
    signal: str
    units: str = ""
    inverted: bool | None = None
    """What the channel's earlier signal has settled, if anything."""


@dataclass(frozen=True)
class Findings:
    """A method's beats, in seconds from the start of its window."""

    beats: Beats
    screened: Screened | None = None
    inverted: bool = False
    templates: list[Pattern] = field(default_factory=list)
