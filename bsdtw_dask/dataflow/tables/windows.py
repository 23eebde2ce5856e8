"""Windows: the default ones, which a store keeps with the rhythm, and any others for a query."""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.dataflow.executor.execution import batched
from bsdtw_dask.dataflow.table import Grain, Rows, Table, Unit, derived_outputs, derived_version
from bsdtw_dask.dataflow.tables.excerpts import GRID_SECONDS, MARGIN, BeatExcerpt, excerpts
from bsdtw_dask.dataflow.workspace import Workspace
from bsdtw_dask.methods.windows.definitions import MEASURES, TYPES, Windowing
from bsdtw_dask.methods.windows.finishing import ALWAYS_NEEDED
from bsdtw_dask.storage.parts import Columns, row_count

WINDOWS, RHYTHM = "derived/windows", "derived/rhythm"
REPEATS = "repeats"
"""The column that says how many windows a row stands for. In a gap, all are alike."""
COLUMNS = {name: kind for name, kind in TYPES.items() if name not in ("pulse_rate", "no_pulse")}
COLUMNS |= dict.fromkeys(("timed_intervals", "timed_seconds", "beating_seconds"), "float64")
COLUMNS |= {REPEATS: "int64"}
RHYTHM_COLUMNS = {"start": "float64", "chance": "float64"}
"""Of each half minute that can be scored for fibrillation."""
COST = 0.3
BATCH_BEATS = 2**16
"""So many beats are measured together, which suits the processor's cache."""


def declare_windows() -> Table:
    """The default windows, and the rhythm."""
    return Table(
        name="windows",
        version=derived_version(),
        outputs=derived_outputs({WINDOWS: COLUMNS, RHYTHM: RHYTHM_COLUMNS}),
        grain=Grain.SEGMENT,
        margin=MARGIN,
        compute=measure_default_windows,
        cost=COST,
    )


def declare_other_windows(windowing: Windowing, wanted: Collection[str]) -> Table:
    """Some measures of windows that need not lie on the grid of the default ones."""
    return Table(
        name="other windows",
        version=repr(windowing),
        outputs=derived_outputs({WINDOWS: {n: COLUMNS[n] for n in columns_for(wanted)}}),
        grain=Grain.SERIES,
        compute=partial(_measure_other_windows, windowing, frozenset(wanted)),
        cost=COST * max(windowing.seconds / windowing.step, 1),
    )


def columns_for(wanted: Collection[str]) -> list[str]:
    """The columns from which some measures are finished."""
    return [name for name in COLUMNS if name in wanted or name in (*ALWAYS_NEEDED, REPEATS)]


def one_row_each(windows: Columns) -> Columns:
    """Some of its rows, with a row for each window that they stand for."""
    repeats = windows[REPEATS]
    windows = {n: c for n, c in windows.items() if n != REPEATS}
    if (repeats == 1).all():
        return windows
    later = np.arange(repeats.sum()) - (repeats.cumsum() - repeats).repeat(repeats)
    windows = {name: column.repeat(repeats) for name, column in windows.items()}
    return windows | {name: windows[name] + GRID_SECONDS * later for name in ("start", "stop")}


def measure_default_windows(units: Sequence[Unit], workspace: Workspace) -> Iterator[Rows]:
    """The chance of fibrillation in each half minute serves both the windows and the episodes."""
    from bsdtw_dask.methods.windows import fibrillation
    from bsdtw_dask.methods.windows.grid import BeatBatch, Grid
    from bsdtw_dask.methods.windows.measuring import measure_windows, needed_columns

    wanted = MEASURES if WINDOWS in workspace.parts else ["fibrillation"]
    halves = np.arange(0, GRID_SECONDS, fibrillation.SEGMENT_SECONDS)
    for batch in excerpt_batches(units, workspace, needed_columns(wanted)):
        beats = BeatBatch([one.beats for one in batch])
        starts = list(map(_distinct_starts, batch))
        scored = Grid.of([(own[:, None] + halves).ravel() for own in starts], halves[1])
        chances = fibrillation.segment_chances(beats, scored)
        known = ~np.isnan(chances)
        rhythm = {"start": scored.starts[known], "chance": chances[known]}
        outputs = {RHYTHM: by_series(rhythm, scored.series[known], len(batch))}
        if WINDOWS in workspace.parts:
            every = Grid.of(starts, GRID_SECONDS)
            repeats = _repeats(batch, starts)
            grid = Grid(every.series[repeats > 0], every.starts[repeats > 0], GRID_SECONDS)
            chance = fibrillation.window_chances(chances.reshape(-1, len(halves))[repeats > 0])
            timed_as = [one.unit.facts.timed_as for one in batch]
            windows = measure_windows(
                beats, grid, MEASURES, timed_as, known={"fibrillation": chance}
            )
            outputs[WINDOWS] = by_series(
                {**windows, REPEATS: repeats[repeats > 0]}, grid.series, len(batch)
            )
        yield from (Rows({n: own[k] for n, own in outputs.items()}) for k in range(len(batch)))


def _distinct_starts(excerpt: BeatExcerpt) -> NDArray[np.float64]:
    """The points of the grid, but of each run of them that has no beat near it only the first."""
    end = max(math.ceil(excerpt.unit.duration / GRID_SECONDS), 1) * GRID_SECONDS
    starts = np.arange(excerpt.start, min(excerpt.stop, end), GRID_SECONDS)
    if len(starts) < 2:
        return starts
    first, stop = excerpt.beats["time"].searchsorted(
        [starts - GRID_SECONDS, starts + 2 * GRID_SECONDS]
    )
    is_empty = first == stop
    return starts[~(is_empty & np.append(False, is_empty[:-1]))]


def _repeats(batch: list[BeatExcerpt], starts: list[NDArray[np.float64]]) -> NDArray[np.int64]:
    """How many windows each start stands for. The last minutes of a series may be no window."""
    count, following = Windowing().count, []
    for excerpt, own in zip(batch, starts, strict=True):
        end = min(excerpt.stop, count(excerpt.unit.duration) * GRID_SECONDS)
        following += [min(time, end) for time in [*own.tolist(), end][1:]]
    return ((np.array(following) - np.concatenate(starts)) / GRID_SECONDS).round().astype(np.int64)


def _measure_other_windows(
    windowing: Windowing, wanted: frozenset[str], units: Sequence[Unit], workspace: Workspace
) -> Iterator[Rows]:
    from bsdtw_dask.methods.windows.grid import BeatBatch, Grid
    from bsdtw_dask.methods.windows.measuring import measure_windows, needed_columns

    for batch in excerpt_batches(units, workspace, needed_columns(wanted)):
        starts = [windowing.step * np.arange(windowing.count(one.unit.duration)) for one in batch]
        beats = BeatBatch([one.beats for one in batch])
        grid = Grid.of(starts, windowing.seconds)
        timed_as = [one.unit.facts.timed_as for one in batch]
        windows = measure_windows(beats, grid, wanted, timed_as, windowing.keep_ectopic)
        windows[REPEATS] = np.ones(len(grid.starts), np.int64)
        yield from (Rows({WINDOWS: own}) for own in by_series(windows, grid.series, len(batch)))


def excerpt_batches(
    units: Sequence[Unit], workspace: Workspace, names: list[str]
) -> Iterator[list[BeatExcerpt]]:
    """The excerpts of some units, as many at a time as are best measured together."""
    return batched(excerpts(units, workspace, names), lambda one: row_count(one.beats), BATCH_BEATS)


def by_series(columns: Columns, owners: NDArray[np.int64], count: int) -> list[Columns]:
    """The rows of each of so many excerpts, from the sorted owner of each row."""
    borders = owners.searchsorted(np.arange(count + 1)).tolist()
    return [
        {name: column[first:stop] for name, column in columns.items()}
        for first, stop in itertools.pairwise(borders)
    ]
