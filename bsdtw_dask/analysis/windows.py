"""The table `windows`."""

import dataclasses
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bsdtw_dask.analysis.beats_in_memory import takes_beats_in_memory
from bsdtw_dask.analysis.derived import DerivedTables, Stored, read_stored
from bsdtw_dask.analysis.doubtful_windows import WindowDoubts
from bsdtw_dask.analysis.period_table import period_table
from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.dataflow.tables import episodes
from bsdtw_dask.dataflow.tables.windows import (
    WINDOWS,
    columns_for,
    declare_other_windows,
    declare_windows,
    one_row_each,
)
from bsdtw_dask.methods.episodes.definitions import Thresholds
from bsdtw_dask.methods.windows.definitions import MEASURES, TYPES, Windowing
from bsdtw_dask.methods.windows.finishing import AFFECTED, finish
from bsdtw_dask.readers.study.spreadsheets import TableLike, table_at
from bsdtw_dask.storage.parts import Columns, Parts
from bsdtw_dask.tables.arguments import ResultsLike, subset_of
from bsdtw_dask.tables.clocks import Clocks
from bsdtw_dask.tables.columns import WINDOWS as WINDOW_COLUMNS
from bsdtw_dask.tables.subset import Subset
from bsdtw_dask.tables.table import Block, LazyTable

if TYPE_CHECKING:
    import xarray as xr


class _Plan(NamedTuple):
    """How to get some windows."""

    task: Callable[[list[Any]], Columns]
    batches: list[list[Any]]
    series: list[list[int]]
    """Those of each batch."""
    is_stored: bool
    arrests: Columns


@takes_beats_in_memory
def windows(
    results: ResultsLike,
    *,
    minutes: float = 5.0,
    keep_ectopic: bool = False,
    compute: bool = True,
    step_minutes: float | None = None,
    keep_doubtful: bool = False,
    periods: "TableLike | None" = None,
    thresholds: Mapping[str, float] | None = None,
) -> "xr.Dataset":
    """Compute rate, heart rate variability (HRV), pressures, rhythm and breathing in windows.

    A store keeps the default windows. Others are computed from its beats.

    Parameters
    ----------
    results : path or xarray.Dataset
        The results store, what `open_results` returned, or a selection of that by labels.
    minutes : float, default 5
        The length of a window in minutes, from 10 seconds to 24 hours.
    keep_ectopic : bool, default False
        Count every interval between usable beats as normal, and give the variability whether or
        not it is ``hrv_reliable``. Use this in fibrillation.
    compute : bool, default True
        If false, the measures are left as Dask arrays, for use in a larger graph.
    step_minutes : float, optional
        The minutes from one window's start to the next one's. The default is their length, and a
        smaller step makes them overlap.
    keep_doubtful : bool, default False
        Also give the values that are NaN because they are doubtful.
    periods : path or pandas.DataFrame, optional
        Your own stretches, such as baseline and standing, in place of even windows. Each row has a
        ``subject`` or a ``recording``, a ``start`` and a ``stop`` in seconds or clock times, and
        any labels, which are passed on. A row without times is the whole recording. Periods also
        get ``sbp_sd``, ``dbp_sd``, ``map_sd`` and ``hypotension_minutes``, and are never lazy.
    thresholds : mapping of str to float, optional
        As for `episodes`. They set what ``hypotension_minutes`` counts.

    Returns
    -------
    xarray.Dataset
        The windows of each series on the dimension ``window``, with the subject's
        metadata. Each measure has its unit as an attribute: ``pulse_rate`` is in beats a minute,
        ``rmssd`` and ``sdnn`` in ms, and pressures in mmHg. A measure is NaN where too little of
        its window is usable. The variability is NaN unless it can stand for the heart's, which
        ``hrv_reliable`` says.

    Examples
    --------
    >>> import bsdtw_dask
    >>> table = bsdtw_dask.windows("results.zarr", minutes=5)
    >>> table.sizes["window"], table.rmssd.attrs["units"]
    (36, 'ms')
    """
    from bsdtw_dask.tables.dataset import as_dataset

    subset, windowing = subset_of(results), Windowing(minutes, keep_ectopic, step_minutes)
    if periods is not None:
        chosen = windowing, Thresholds.of(thresholds), keep_doubtful
        return as_dataset(period_table(subset, table_at(periods), *chosen))
    table = windows_table(subset, windowing, keep_doubtful)
    if compute:
        return as_dataset(table)
    return as_dataset(table, list(_lazy_windows(subset, windowing, keep_doubtful)))


def windows_table(subset: Subset, windowing: Windowing, keep_doubtful: bool) -> LazyTable:
    """The table `windows`."""
    tables, doubts = DerivedTables(subset.results), WindowDoubts(windowing, keep_doubtful)

    def blocks(names: Sequence[str], series: Any) -> Iterator[Block]:
        return (one.copy for one in window_columns(tables, windowing, doubts, names, series))

    return dataclasses.replace(LazyTable.of(subset, WINDOW_COLUMNS, blocks), explain=doubts.explain)


def window_columns(
    tables: DerivedTables,
    windowing: Windowing,
    doubts: WindowDoubts,
    names: Collection[str],
    series: Any,
) -> Iterator[Columns]:
    """Some columns and `series`, a block at a time."""
    plan = _plan(tables, windowing, doubts.needed_for(names), series)
    clocks = Clocks.of(tables.results) if "clock" in names else None
    run = map if plan.is_stored else partial(execution.run_in_order, "Windows")
    for part in run(plan.task, plan.batches):
        part = doubts.without(finish(part, plan.arrests), names)
        if clocks:
            part["clock"] = clocks.at(part["series"], part["start"])
        yield {name: part[name] for name in (*names, "series")}


def _plan(
    tables: DerivedTables, windowing: Windowing, wanted: Collection[str], series: Any
) -> _Plan:
    chosen = tables.analysed(series)
    affected = chosen if any(name in wanted for name in AFFECTED) else []
    arrests = tables.read(episodes.ARRESTS, list(episodes.COLUMNS[episodes.ARRESTS]), affected)
    default = declare_windows()
    if windowing.is_default and (blocks := tables.stored(default, WINDOWS, chosen)) is not None:
        read = partial(_read, tables.parts(default, WINDOWS), columns_for(wanted))
        return _Plan(read, blocks, [[one for one, _ in block] for block in blocks], True, arrests)
    from bsdtw_dask.dataflow.queries import Query

    query = Query.of(tables.results, declare_other_windows(windowing, wanted), chosen)
    owners = [[one for question in batch for one in question.series] for batch in query.batches]
    return _Plan(partial(_measure, query.task), query.batches, owners, False, arrests)


def _read(parts: Parts, names: list[str], block: Stored) -> Columns:
    return one_row_each(read_stored(parts, names, block))


def _measure(task: Callable[[list[Any]], Any], questions: list[Any]) -> Columns:
    return one_row_each(task(questions).outputs[WINDOWS])


def _lazy_windows(subset: Subset, windowing: Windowing, keep_doubtful: bool) -> Iterator[Columns]:
    """As `window_columns`, with the measures as Dask arrays. Durations give their lengths."""
    import dask.array

    tables, doubts = DerivedTables(subset.results), WindowDoubts(windowing, keep_doubtful)
    plan = _plan(tables, windowing, MEASURES, subset.series)
    clocks, durations = Clocks.of(subset.results), subset.results["duration"]
    for batch, owners in zip(plan.batches, plan.series, strict=True):
        counts = [windowing.count(durations[series]) for series in owners]
        series, arrests = np.repeat(owners, counts), plan.arrests
        seconds = windowing.step * np.concatenate([np.arange(count) for count in counts])
        own = {name: column[np.isin(arrests["series"], series)] for name, column in arrests.items()}
        task = partial(_finished, plan.task, own, doubts)
        measured = execution.delayed("bsdtw-windows", task, batch)
        yield {
            name: dask.array.from_delayed(measured[name], series.shape, TYPES[name])
            for name in MEASURES
        } | {"series": series, "clock": clocks.at(series, seconds)}


def _finished(
    task: Callable[[list[Any]], Columns], arrests: Columns, doubts: WindowDoubts, batch: list[Any]
) -> Columns:
    return doubts.without(finish(task(batch), arrests), MEASURES)
