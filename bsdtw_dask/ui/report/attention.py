"""What needs a person: the lists with which the report opens."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bsdtw_dask.analysis.recording_warnings import ENOUGH_SECONDS, rank_of, seconds_not_excluded
from bsdtw_dask.kernels.jit import Doubles, Flags
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.results import Results
from bsdtw_dask.ui.report.episodes import Loss
from bsdtw_dask.ui.report.groups import Outlier
from bsdtw_dask.ui.report.strips import title


class Concern(NamedTuple):
    """One item."""

    series: int
    seconds: float
    """Where to look; NaN if it has no signal."""
    title: str
    text: str


def excluded_series(results: Results) -> Flags:
    """Those of which a reviewer's exclusions leave too little to judge."""
    left = seconds_not_excluded(results)
    return left < np.minimum(ENOUGH_SECONDS, results["duration"] / 2)


def concerns(
    table: Columns, is_open: Flags, times: Doubles, losses: list[Loss], outliers: Iterable[Outlier]
) -> dict[str, list[Concern]]:
    """Of the series that `is_open` to doubt, each with one of the `times` at which to look.

    The lists, and the items of each, are in order of weight.
    """
    failed = np.flatnonzero(is_open & (table["status"] == "failed")).tolist()
    has_warnings = (table["status"] == "ok") & table["warnings"].astype(bool)
    warned = np.flatnonzero(is_open & has_warnings).tolist()
    warned.sort(key=lambda s: (rank_of(str(table["warnings"][s])), -table["duration"][s]))
    listed, farthest = {table["recording"][series] for series in warned}, []
    for one in sorted(outliers, reverse=True):
        if is_open[one.series] and table["recording"][one.series] not in listed:
            listed.add(table["recording"][one.series])
            farthest.append(one)

    def concern(series: int, seconds: float, text: str) -> Concern:
        return Concern(series, seconds, title(table, series), text)

    lists = {
        "failed": [Concern(s, np.nan, table["recording"][s], table["reason"][s]) for s in failed],
        "no_pulse": [concern(one.series, one.start, one.text) for one in losses],
        "warnings": [concern(s, times[s], table["warnings"][s]) for s in warned],
        "outliers": [concern(one.series, times[one.series], one.text) for one in farthest],
    }
    return {name: items for name, items in lists.items() if items}
