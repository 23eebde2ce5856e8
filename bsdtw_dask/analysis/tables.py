"""The tables of a results store, by name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bsdtw_dask.analysis.episodes import episodes_table
from bsdtw_dask.analysis.numerics import numerics_table
from bsdtw_dask.analysis.period_table import period_table
from bsdtw_dask.analysis.recordings import recordings_table
from bsdtw_dask.analysis.windows import windows_table
from bsdtw_dask.methods.episodes.definitions import Thresholds
from bsdtw_dask.methods.windows.definitions import Windowing
from bsdtw_dask.names import TABLES
from bsdtw_dask.readers.study.spreadsheets import Sheet, TableLike, table_at
from bsdtw_dask.storage.edit_log import REVIEW, Edit
from bsdtw_dask.storage.features import measures
from bsdtw_dask.storage.results import Results
from bsdtw_dask.tables.beats import beats_table, features_table
from bsdtw_dask.tables.columns import EDITS
from bsdtw_dask.tables.subset import Subset
from bsdtw_dask.tables.table import LazyTable


@dataclass(frozen=True)
class TableOptions:
    """What the user may choose about the tables."""

    windowing: Windowing = Windowing()
    thresholds: Thresholds = Thresholds()
    keep_doubtful: bool = False
    periods: Sheet | None = None
    """They take the place of even windows."""

    @classmethod
    def of(
        cls,
        window_minutes: float,
        keep_ectopic: bool,
        step_minutes: float | None,
        thresholds: Mapping[str, float] | None,
        keep_doubtful: bool,
        periods: "TableLike | None" = None,
    ) -> "TableOptions":
        """From the arguments of `query` and `export`."""
        windowing = Windowing(window_minutes, keep_ectopic, step_minutes)
        own = None if periods is None else table_at(periods)
        return cls(windowing, Thresholds.of(thresholds), keep_doubtful, own)


def table_names(results: Results) -> list[str]:
    """Ours, and then one for each stored measure."""
    return [*TABLES, *measures(results.snapshot)]


def open_table(subset: Subset, name: str, options: TableOptions) -> LazyTable:
    """One of `table_names`."""
    match name:
        case "beats":
            return beats_table(subset, options.keep_doubtful)
        case "recordings":
            return recordings_table(subset, options.thresholds, options.keep_doubtful)
        case "windows" if options.periods is not None:
            chosen = options.windowing, options.thresholds, options.keep_doubtful
            return period_table(subset, options.periods, *chosen)
        case "windows":
            return windows_table(subset, options.windowing, options.keep_doubtful)
        case "episodes":
            return episodes_table(subset, options.thresholds, options.keep_doubtful)
        case "numerics":
            return numerics_table(subset)
        case "edits":
            return edits_table(edits_in(subset))
        case _:
            return features_table(
                subset, None if name == "features" else name, options.keep_doubtful
            )


def edits_in(subset: Subset) -> list[Edit]:
    """The log, or those of its edits that apply to some series."""
    if subset.is_whole:
        return subset.results.edits
    applying = subset.results.applying
    edits = {edit for series in subset.series.tolist() for edit in applying.get(series, ())}
    names = {*subset.results["recording"][subset.series]}
    edits |= {e for e in subset.results.edits if e.action == REVIEW and e.recording in names}
    return sorted(edits, key=lambda edit: edit.number)


def edits_table(edits: Sequence[Edit]) -> LazyTable:
    """The table `edits`. Each row stands for a series of its own."""
    columns = {
        name: np.array([getattr(edit, name) for edit in edits], column.empty.dtype)
        for name, column in EDITS.items()
    }
    return LazyTable(EDITS, columns, np.arange(len(edits)), lambda _, rows: [{"series": rows}.copy])
