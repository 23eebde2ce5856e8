"""The table `windows`, with a row for each of a user's periods in place of even windows."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bsdtw_dask.analysis.derived import DerivedTables
from bsdtw_dask.analysis.doubtful_windows import WindowDoubts
from bsdtw_dask.analysis.periods import PlacedPeriods, place_periods
from bsdtw_dask.dataflow.tables import episodes
from bsdtw_dask.dataflow.tables.periods import declare_periods
from bsdtw_dask.dataflow.tables.windows import WINDOWS
from bsdtw_dask.methods.episodes.definitions import HYPOTENSION, Thresholds
from bsdtw_dask.methods.windows.definitions import PRESSURE_SPREADS, Windowing
from bsdtw_dask.methods.windows.finishing import AFFECTED, finish
from bsdtw_dask.names import LABELS, SYSTEMIC
from bsdtw_dask.readers.study.spreadsheets import Sheet
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.results import Results
from bsdtw_dask.tables.clocks import Clocks
from bsdtw_dask.tables.columns import PERIODS, declare
from bsdtw_dask.tables.subset import Subset
from bsdtw_dask.tables.table import Block, LazyTable

LOW_MINUTES = "hypotension_minutes"
_MEAN_OF = PRESSURE_SPREADS | {LOW_MINUTES: "map"}
"""The mean pressure that each of these measures needs."""


def period_table(
    subset: Subset,
    periods: Sheet,
    windowing: Windowing,
    thresholds: Thresholds,
    keep_doubtful: bool,
) -> LazyTable:
    """The periods' own labels come first. One that has a name of ours gets the prefix `period_`."""
    results, doubts = subset.results, WindowDoubts(windowing, keep_doubtful)
    placed = place_periods(results, periods)
    labels = {
        f"period_{name}" if name in (*PERIODS, *LABELS, "window") else name: cells
        for name, cells in placed.labels.items()
    }
    placed = placed._replace(labels=labels)
    types = {
        name: "string" if cells.dtype == object else "float64" for name, cells in labels.items()
    }
    own = declare("window", *((name, kind, "", "from the periods") for name, kind in types.items()))

    def rows(names: Sequence[str], series: Any) -> Columns:
        is_chosen = np.isin(placed.series, series)
        chosen = placed.only(is_chosen)
        means = {_MEAN_OF[name] for name in names if name in _MEAN_OF}
        found = _measured(results, chosen, doubts.needed_for({*names, *means}), windowing)
        found = doubts.without(found, names) | chosen.labels
        found["clock"] = Clocks.of(results).at(found["series"], found["start"])
        if LOW_MINUTES in names:
            found[LOW_MINUTES] = _low_minutes(results, found, thresholds, keep_doubtful)
        return {name: found[name] for name in (*names, "series")}

    def blocks(names: Sequence[str], series: Any) -> Iterator[Block]:
        if np.isin(placed.series, series).any():
            yield rows(names, series).copy

    table = LazyTable.of(subset, own | PERIODS, blocks)
    return dataclasses.replace(table, explain=doubts.explain, row_labels=tuple(own))


def _measured(
    results: Results, periods: PlacedPeriods, wanted: set[str], windowing: Windowing
) -> Columns:
    from bsdtw_dask.dataflow.queries import Query

    series, firsts = np.unique(periods.series, return_index=True)
    keys = zip(
        results["recording"][series].tolist(), results["channel"][series].tolist(), strict=True
    )
    spans = np.split(np.column_stack([periods.starts, periods.stops]), firsts[1:])
    table = declare_periods(dict(zip(keys, spans, strict=True)), wanted, windowing.keep_ectopic)
    parts = [
        one.outputs[WINDOWS] for one in Query.of(results, table, series.tolist()).answers("Periods")
    ]
    affected = series.tolist() if wanted.intersection(AFFECTED) else []
    names = list(episodes.COLUMNS[episodes.ARRESTS])
    arrests = DerivedTables(results).read(episodes.ARRESTS, names, affected)
    return finish(
        {name: np.concatenate([one[name] for one in parts]) for name in parts[0]}, arrests
    )


def _low_minutes(
    results: Results, periods: Columns, thresholds: Thresholds, keep_doubtful: bool
) -> Any:
    """As episodes of hypotension count them, however brief. They are a patient's, not a line's."""
    if "hypotension_seconds" not in thresholds.given:
        thresholds = dataclasses.replace(thresholds, hypotension_seconds=0.0)
    tables, series = DerivedTables(results, thresholds, keep_doubtful), periods["series"]
    is_known = ~np.isnan(periods["map"]) & (results.lines["site"][series] == SYSTEMIC)
    is_known &= ~(tables.of_children[series] & (HYPOTENSION in tables.withheld_kinds))
    recordings = results["recording"]
    lines = np.flatnonzero(np.isin(recordings, recordings[series[is_known]]))
    found, spells = (
        tables.read(episodes.EPISODES, ["kind", "start", "stop"], lines),
        defaultdict(list),
    )
    for row in np.flatnonzero(found["kind"] == HYPOTENSION).tolist():
        spells[recordings[found["series"][row]]].append((found["start"][row], found["stop"][row]))
    minutes = np.full(len(series), np.nan)
    for row in np.flatnonzero(is_known).tolist():
        own = np.reshape(spells[recordings[series[row]]], (-1, 2))
        minutes[row] = np.diff(own.clip(periods["start"][row], periods["stop"][row])).sum() / 60
    return minutes
