"""The table `windows`."""

from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bsdtw_dask.analysis.clocks import clock, start_clocks
from bsdtw_dask.analysis.derived import TASK_BEATS, DerivedTables, read_stored
from bsdtw_dask.analysis.summaries import SERIES_LABELS, as_dataset, metadata_of
from bsdtw_dask.dataflow import execution
from bsdtw_dask.dataflow.derived.planning import Planner, Stretch
from bsdtw_dask.methods.windows.definitions import MEASURES, TYPES, Windowing
from bsdtw_dask.methods.windows.finishing import AFFECTED, ALWAYS_NEEDED, finish
from bsdtw_dask.storage.derived import ARRESTS, COLUMNS, WINDOWS
from bsdtw_dask.storage.parts import BEATS, Columns, Parts
from bsdtw_dask.storage.results import Results, ResultsLike

if TYPE_CHECKING:
    import xarray as xr


class _Plan(NamedTuple):
    """How to get some windows."""

    task: Callable[[list[Any]], Columns]
    batches: list[list[Any]]
    """Each item begins with its series."""
    is_stored: bool
    arrests: Columns


def windows(
    results: ResultsLike,
    *,
    minutes: float = 5.0,
    keep_ectopic: bool = False,
    compute: bool = True,
    step_minutes: float | None = None,
) -> "xr.Dataset":
    """Compute rate, heart rate variability (HRV), pressures, rhythm and breathing in windows.

    A store keeps the default windows. Others are computed from its beats.

    Parameters
    ----------
    results : path or xarray.Dataset
        The results store, or what `open_results` returned.
    minutes : float, default 5
        The length of a window in minutes, from 10 seconds to 24 hours.
    keep_ectopic : bool, default False
        Count every interval between usable beats as normal. Use this in fibrillation.
    compute : bool, default True
        If false, the measures are left as Dask arrays, for use in a larger graph.
    step_minutes : float, optional
        The minutes from one window's start to the next one's. The default is their length, and a
        smaller step makes them overlap.

    Returns
    -------
    xarray.Dataset
        The windows of each series on the dimension ``window``, with the subject's
        metadata. Each measure has its unit as an attribute: ``pulse_rate`` is in beats a minute,
        ``rmssd`` and ``sdnn`` in ms, and pressures in mmHg. A measure is NaN where too little of
        its window is usable. ``hrv_reliable`` says where the variability can stand for the heart's.

    Examples
    --------
    >>> import bsdtw_dask
    >>> table = bsdtw_dask.windows("results.zarr", minutes=5)
    >>> table.sizes["window"], table.rmssd.attrs["units"]
    (36, 'ms')
    """
    tables, windowing = (
        DerivedTables(store := Results.of(results)),
        Windowing(minutes, keep_ectopic, step_minutes),
    )
    eager = window_columns(tables, windowing, [*MEASURES, "clock"])
    parts = list(eager if compute else _lazy_windows(tables, windowing)) or [
        {name: np.empty(0, TYPES.get(name, float)) for name in [*MEASURES, "clock"]}
        | {"series": np.empty(0, int)}
    ]
    measures: Columns = {n: np.concatenate([part[n] for part in parts]) for n in parts[0]}
    series = measures.pop("series")
    labels = {name: store[name].astype(object)[series] for name in SERIES_LABELS}
    subject_metadata = {name: column[series] for name, column in metadata_of(store).items()}
    return as_dataset("window", labels | measures | subject_metadata, MEASURES)


def window_columns(
    tables: DerivedTables, windowing: Windowing, wanted: Collection[str], series: Any = None
) -> Iterator[Columns]:
    """Some measures and `series`, a block at a time."""
    task, batches, is_stored, arrests = _plan(tables, windowing, wanted, series)
    starts = start_clocks(tables.results) if "clock" in wanted else None
    for part in (
        map(task, batches) if is_stored else execution.run_in_order("Windows", task, batches)
    ):
        part = finish(part, arrests)
        block = {name: part[name] for name in (*MEASURES, "series") if name in (*wanted, "series")}
        if starts is not None:
            block["clock"] = clock(starts[part["series"]], part["start"])
        yield block


def _plan(
    tables: DerivedTables, windowing: Windowing, wanted: Collection[str], series: Any = None
) -> _Plan:
    chosen = tables.analysed(series)
    affected = chosen if any(name in wanted for name in AFFECTED) else []
    arrests = tables.read(ARRESTS, list(COLUMNS[ARRESTS]), affected)
    if windowing.is_default and (blocks := tables.stored(WINDOWS, chosen)) is not None:
        names = [name for name in COLUMNS[WINDOWS] if name in wanted or name in ALWAYS_NEEDED]
        return _Plan(partial(read_stored, tables.parts[WINDOWS], names), blocks, True, arrests)
    planner, overlap = Planner(tables.keys), max(windowing.seconds / windowing.step, 1)
    jobs = ((one, planner.whole(one)) for one in chosen)
    batches = list(execution.batched(jobs, lambda job: job[1].cost, TASK_BEATS / overlap))
    task = partial(_measure, tables.parts[BEATS], windowing, frozenset(wanted))
    return _Plan(task, batches, False, arrests)


def _measure(
    parts: Parts, windowing: Windowing, wanted: frozenset[str], jobs: list[tuple[int, Stretch]]
) -> Columns:
    from bsdtw_dask.dataflow.derived import tasks

    series, stretches = zip(*jobs, strict=True)
    measures = tasks.windows_of(parts, windowing, wanted, stretches)
    return measures | {"series": np.array(series)[measures["place"]]}


def _lazy_windows(tables: DerivedTables, windowing: Windowing) -> Iterator[Columns]:
    """As `window_columns`, with the measures as Dask arrays. Durations give their lengths."""
    import dask.array

    task, batches, _, arrests = _plan(tables, windowing, MEASURES)
    starts, durations = start_clocks(tables.results), tables.results["duration"]
    for batch in batches:
        counts = [windowing.count(durations[series]) for series, _ in batch]
        series = np.repeat([series for series, _ in batch], counts)
        seconds = windowing.step * np.concatenate([np.arange(count) for count in counts])
        own = {name: column[np.isin(arrests["series"], series)] for name, column in arrests.items()}
        measured = execution.delayed("bsdtw-windows", partial(_finished, task, own), batch)
        yield {
            name: dask.array.from_delayed(measured[name], series.shape, TYPES[name])
            for name in MEASURES
        } | {"series": series, "clock": clock(starts[series], seconds)}


def _finished(task: Callable[[list[Any]], Columns], arrests: Columns, batch: list[Any]) -> Columns:
    return finish(task(batch), arrests)
