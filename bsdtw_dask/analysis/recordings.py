"""The table `recordings`."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.analysis.beats_in_memory import takes_beats_in_memory
from bsdtw_dask.analysis.derived import DerivedTables
from bsdtw_dask.analysis.recording_warnings import recording_warnings
from bsdtw_dask.dataflow.tables.episodes import TIMELINES
from bsdtw_dask.methods.episodes.definitions import HYPOTENSION, Thresholds
from bsdtw_dask.methods.windows.definitions import MIN_COVERAGE
from bsdtw_dask.names import SHARES
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.results import Results
from bsdtw_dask.tables.arguments import ResultsLike, subset_of
from bsdtw_dask.tables.columns import RECORDINGS
from bsdtw_dask.tables.subset import Subset
from bsdtw_dask.tables.table import Block, LazyTable

if TYPE_CHECKING:
    import xarray as xr

POLARITY_SECONDS = 10.0
"""With less usable time than this, it is not sure which way up a signal is."""


@takes_beats_in_memory
def recordings(results: ResultsLike, *, keep_doubtful: bool = False) -> "xr.Dataset":
    """Summarise each channel of each recording.

    Parameters
    ----------
    results : path or xarray.Dataset
        The results store, what `open_results` returned, or a selection of that by labels.
    keep_doubtful : bool, default False
        Also give the values that are NaN because they are doubtful, such as the ``pulse_rate`` of
        a channel that is mostly not usable.

    Returns
    -------
    xarray.Dataset
        On the dimension ``series``: ``status``, ``duration`` in seconds, ``beats``, ``pulse_rate``
        in beats a minute, the shares of time from 0 to 1 that are ``usable``, ``missing``,
        ``flat``, ``clipped``, ``noise`` and ``excluded``, ``warnings``, whether it is ``reviewed``,
        and the subject's metadata.

    Examples
    --------
    >>> import bsdtw_dask
    >>> table = bsdtw_dask.recordings("results.zarr")
    >>> table.recording[table.missing > 0].values.tolist()
    ['subject02', 'subject11']
    """
    from bsdtw_dask.tables.dataset import as_dataset

    table = recordings_table(subset_of(results), Thresholds(), keep_doubtful)
    warnings = table.of_series["warnings"]
    warnings[~warnings.astype(bool)] = ""
    return as_dataset(table)


def recordings_table(subset: Subset, thresholds: Thresholds, keep_doubtful: bool) -> LazyTable:
    """A row for each channel that was analysed, and for each recording that was not."""

    def block(names: Sequence[str], series: NDArray[np.int64]) -> Columns:
        if not names:
            return {"series": series}
        tables = DerivedTables(subset.results, thresholds, keep_doubtful)
        return {"series": series, "pressure_minutes": _pressure_minutes(tables, series)}

    def blocks(names: Sequence[str], series: NDArray[np.int64]) -> Iterator[Block]:
        yield block(names, series).copy

    known = recording_columns(subset.results, keep_doubtful)
    return LazyTable.of(subset, RECORDINGS, blocks, of_series=known)


def recording_columns(results: Results, keep_doubtful: bool = False) -> Columns:
    """The labels and the columns that follow from the list of series alone."""
    seconds = seconds_in_states(results)
    with np.errstate(all="ignore"):
        rate = 60 * results["usable_intervals"] / seconds["usable"]
        shares = {state: time / sum(seconds.values()) for state, time in seconds.items()}
    edits = np.zeros(len(results), np.int64)
    edits[list(results.applying)] = list(map(len, results.applying.values()))
    table = {
        **results.labels,
        **{name: results[name].astype(object) for name in ("status", "reason", "start")},
        "fs": results["fs"],
        "duration": results["duration"],
        **results.lines,
        "beats": results["beat_count"],
        "pulse_rate": np.where(results["usable_intervals"] > 0, rate, np.nan),
        **shares,
        "inverted": 2 * results["inverted_seconds"] > seconds["usable"],
        "pulseless": results["pulseless_beats"],
        "edits": edits,
        "reviewed": results.reviewed,
    }
    table["warnings"] = recording_warnings(results, table)
    if not keep_doubtful:
        # What little is usable of a poor signal is often noise. A gap casts no doubt on the rest.
        is_mostly_usable = shares["usable"] >= MIN_COVERAGE * (1 - shares["missing"])
        for name in ("pulse_rate", "pulseless"):
            table[name] = np.where(is_mostly_usable, table[name], np.nan)
        is_sure = seconds["usable"] >= POLARITY_SECONDS
        table["inverted"] = np.where(is_sure, table["inverted"], np.nan)
    return table


def seconds_in_states(results: Results) -> Columns:
    """For each of the `SHARES`, the seconds of each series."""
    seconds = {state: results[f"{state}_seconds"] for state in SHARES}
    return seconds | {"noise": seconds["noise"] - seconds["excluded"]}


def _pressure_minutes(tables: DerivedTables, series: NDArray[np.int64]) -> NDArray[np.float64]:
    """It is NaN for a line whose hypotension is not judged, so that it is in no denominator."""
    is_line = tables.results["signal"] == "abp"
    rows = tables.read(TIMELINES, ["pressure_seconds"], series[is_line[series]])
    seconds = np.bincount(rows["series"], rows["pressure_seconds"], len(is_line)).astype(float)
    if HYPOTENSION in tables.withheld_kinds:
        seconds[is_line & tables.of_children] = np.nan
    return seconds[series].round() / 60
