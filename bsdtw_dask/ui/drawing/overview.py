"""A small summary of a whole series, from which any wide view is drawn at once."""

from functools import cached_property

import numpy as np

from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.methods.waveform.times import usable_intervals
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.results import Results
from bsdtw_dask.ui.drawing.excerpt import unusable_spans

COLUMNS = ("time", "onset", "systolic_peak", "ibi", "quality", "sbp", "dbp")
EDGE_SECONDS, SHORTEST_REVIEWED = 2.5, 0.3
"""An unusable stretch is reviewed only if it is this far from the ends, and lasts this long."""


class Overview:
    """The beats of the first `seconds` of a series; of all of it if `whole`."""

    def __init__(self, beats: Columns, seconds: float, whole: bool = True) -> None:
        self._beats, self.seconds, self.whole = beats, seconds, whole
        self.times, self._usable = beats["time"], usable_intervals(beats)
        self.rates = np.where(self._usable, 60 / beats["ibi"], np.nan)
        self.unusable = unusable_spans(beats, 0, seconds)
        self._binned: dict[tuple[int, float], Columns] = {}

    @cached_property
    def spans_to_review(self) -> Doubles:
        """The unusable stretches that are worth a look."""
        starts, stops = self.unusable.T
        inner = (stops > EDGE_SECONDS) & (starts < self.seconds - EDGE_SECONDS)
        return self.unusable[inner & (stops - starts >= SHORTEST_REVIEWED)]

    def binned(self, count: int, duration: float) -> Columns:
        """The usable share, mean rate and pressures of `count` equal parts of `duration`."""
        if (count, duration) not in self._binned:
            self._binned = {(count, duration): self._means(np.linspace(0, duration, count + 1))}
        return self._binned[count, duration]

    def _means(self, edges: Doubles) -> Columns:
        borders = self.times.searchsorted(edges)

        def mean(values: Doubles) -> Doubles:
            known = self._usable & ~np.isnan(values)
            sums, counts = (
                np.add.reduceat(np.append(np.where(known, one, 0.0), 0.0), borders)[:-1]
                for one in (values, 1.0)
            )
            return sums / np.where((counts > 0) & (np.diff(borders) > 0), counts, np.nan)

        lengths = np.diff(self.unusable).repeat(2) * np.tile([0, 1], len(self.unusable))
        lost = np.interp(edges, np.append(-1, self.unusable), np.append(0, lengths.cumsum()))
        usable = np.where(edges[:-1] < self.seconds, 1 - np.diff(lost) / np.diff(edges), np.nan)
        pressures = {n: mean(self._beats[n]) for n in ("sbp", "dbp") if n in self._beats}
        return {"usable": usable, "rate": 60 / mean(self._beats["ibi"])} | pressures

    def shading(self, start: float, stop: float, step: float) -> Doubles:
        """The unusable stretches in a view. Those less than `step` apart are drawn as one."""
        first, last = self.unusable.ravel().searchsorted([start, stop])
        spans = self.unusable[first // 2 : (last + 1) // 2]
        apart = np.flatnonzero(spans[1:, 0] - spans[:-1, 1] >= step)
        starts, stops = np.append(0, apart + 1), np.append(apart, -1)
        return np.column_stack([spans[starts, 0], spans[stops, 1]]) if len(spans) else spans


def read_overview(results: Results, series: int) -> Overview:
    """The overview of a stored series."""
    names = COLUMNS if results["signal"][series] == "abp" else COLUMNS[:-2]
    beats = results.beats(names, *results.offsets[series : series + 2])
    return Overview(beats, float(results["duration"][series]))
