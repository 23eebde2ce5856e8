"""What the report needs from the derived tables: each series' timeline, and typical measures."""

from typing import NamedTuple

import numpy as np

from bsdtw_dask.analysis.derived import DerivedTables
from bsdtw_dask.analysis.doubtful_windows import WindowDoubts
from bsdtw_dask.analysis.windows import window_columns
from bsdtw_dask.dataflow.tables.episodes import TIMELINES
from bsdtw_dask.methods.episodes.definitions import TIMELINE_PARTS
from bsdtw_dask.methods.windows.definitions import Windowing
from bsdtw_dask.storage.parts import Columns

TYPICAL = ("rmssd", "sdnn", "sbp", "dbp")


class Timelines(NamedTuple):
    """A row for each series, with a column for each equal part of its time. Unknown is NaN."""

    usable: np.ndarray
    rate: np.ndarray
    doubt: np.ndarray
    """The seconds in beats whose quality is near neither 0 nor 1."""

    def encoded(self) -> list[str | None]:
        """A digit for each part's usable share, then a letter for its rate, in steps of 8."""
        digits = ord("0") + (9 * np.nan_to_num(self.usable).clip(0, 1)).round()
        letters = np.nan_to_num(ord("a") + (self.rate / 8 - 3).round().clip(0, 25), nan=ord(" "))
        codes = np.hstack([digits, letters]).astype(np.uint8)
        known = ~np.isnan(self.usable[:, 0])
        return [
            row.tobytes().decode() if has else None for row, has in zip(codes, known, strict=True)
        ]


def read_timelines(tables: DerivedTables) -> Timelines:
    """Of all series."""
    rows = tables.read(TIMELINES, Timelines._fields)
    found = np.full((len(Timelines._fields), len(tables.results), TIMELINE_PARTS), np.nan)
    for name, values in zip(Timelines._fields, found, strict=True):
        values[rows["series"][::TIMELINE_PARTS]] = rows[name].reshape(-1, TIMELINE_PARTS)
    return Timelines(*found)


def typical_measures(tables: DerivedTables, keep_doubtful: bool) -> Columns:
    """Each series' medians over its windows. One that fills no default window has one a minute."""
    is_short = tables.results["duration"] < Windowing().seconds
    typical = {name: np.full(len(is_short), np.nan) for name in TYPICAL}
    for windowing, chosen in ((Windowing(), ~is_short), (Windowing(1), is_short)):
        doubts = WindowDoubts(windowing, keep_doubtful)
        for block in window_columns(tables, windowing, doubts, TYPICAL, np.flatnonzero(chosen)):
            for name, medians in typical.items():
                known = ~np.isnan(block[name])
                series, values = block["series"][known], block[name][known]
                owners, firsts, counts = np.unique(series, return_index=True, return_counts=True)
                ranked = values[np.lexsort((values, series))]
                medians[owners] = (
                    ranked[firsts + (counts - 1) // 2] + ranked[firsts + counts // 2]
                ) / 2
    return typical
