"""Windows over the beats of several series at once, so that many short series cost no more."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bsdtw_dask.kernels.beats.intervals import deviations
from bsdtw_dask.kernels.jit import Doubles, Flags, Indices
from bsdtw_dask.methods.interface import Beats
from bsdtw_dask.methods.waveform.times import usable_intervals

USUAL_RADIUS, LONGEST_BREAK = 5, 30.0
"""An interval is compared with so many on either side, but not across a longer break in seconds."""
ECTOPIC_SHARE = 0.2
"""An interval this far from the median of those is not normal."""


class Grid(NamedTuple):
    """Windows of one length, in order of their series."""

    series: Indices
    starts: Doubles
    seconds: float

    @classmethod
    def of(cls, starts: Sequence[ArrayLike], seconds: float) -> "Grid":
        """From the starts in each series."""
        series = np.arange(len(starts)).repeat([np.size(some) for some in starts])
        return cls(series, np.concatenate(starts, dtype=np.float64), float(seconds))

    def split(self, seconds: float) -> tuple["Grid", Indices]:
        """Segments of about `seconds`, and a row of them for each window. Windows share them."""
        count = max(round(self.seconds / seconds), 1)
        starts = (self.starts[:, None] + self.seconds / count * np.arange(count)).round(6)
        pairs, places = np.unique((self.series[:, None] + 1j * starts).ravel(), return_inverse=True)
        segments = Grid(pairs.real.astype(np.int64), pairs.imag.copy(), self.seconds / count)
        return segments, places.reshape(starts.shape)


class BeatBatch:
    """The beats of some series, end to end, with what several measures need of them."""

    def __init__(self, series: Sequence[Beats]) -> None:
        self.offsets = np.cumsum([0, *(len(beats["time"]) for beats in series)])
        self.columns = {n: np.concatenate([beats[n] for beats in series]) for n in series[0]}
        self.columns["ibi"][self.offsets[self.offsets < self.offsets[-1]]] = np.nan
        self.usable = usable_intervals(self.columns)
        """Which beats end an interval that has a usable beat at both ends."""

    def __getitem__(self, name: str) -> Doubles:
        """A column. One that it was not given is NaN."""
        if name not in self.columns:
            return np.full(len(self.usable), np.nan)
        return self.columns[name]

    @cached_property
    def deviations(self) -> Doubles:
        """How far each usable interval is from the median of those around it, as a share."""
        intervals, times = self["ibi"], self["time"]
        return deviations(intervals, times, self.usable, self.offsets, USUAL_RADIUS, LONGEST_BREAK)

    @cached_property
    def normal(self) -> Flags:
        """The usable intervals that are not ectopic."""
        return self.deviations <= ECTOPIC_SHARE

    def borders(self, grid: Grid) -> Indices:
        """A row for each window: its first beat, and the one after its last."""
        limits = np.column_stack([grid.starts, grid.starts + grid.seconds])
        borders = np.empty(limits.shape, np.int64)
        rows = grid.series.searchsorted(np.arange(len(self.offsets))).tolist()
        for k, first in enumerate(self.offsets[:-1].tolist()):
            own, times = slice(rows[k], rows[k + 1]), self["time"][first : self.offsets[k + 1]]
            borders[own] = first + times.searchsorted(limits[own])
        return borders


def borders_among(chosen: Flags, borders: Indices) -> Indices:
    """The same borders in a column of which only the chosen beats are kept."""
    return np.flatnonzero(chosen).searchsorted(borders)
