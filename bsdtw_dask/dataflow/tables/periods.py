"""Periods: the measures of windows over a user's own stretches. They are never stored."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.dataflow.table import Grain, Rows, Table, Unit, derived_outputs
from bsdtw_dask.dataflow.tables.excerpts import GRID_SECONDS, BeatExcerpt
from bsdtw_dask.dataflow.tables.windows import (
    COLUMNS,
    COST,
    REPEATS,
    WINDOWS,
    by_series,
    columns_for,
    excerpt_batches,
)
from bsdtw_dask.dataflow.workspace import Workspace
from bsdtw_dask.methods.windows.definitions import PRESSURE_SPREADS
from bsdtw_dask.storage.parts import Columns

Spans = Mapping[tuple[str, str], NDArray[np.float64]]
"""By recording and channel, rows of a start and a stop. A stop of NaN is the end of the signal."""


def declare_periods(spans: Spans, wanted: Collection[str], keep_ectopic: bool) -> Table:
    """Some measures, with a row for each span in turn."""
    columns = {name: COLUMNS[name] for name in columns_for(wanted) if name != REPEATS}
    columns |= {name: "float64" for name in PRESSURE_SPREADS if name in wanted}
    return Table(
        name="periods",
        version="",
        outputs=derived_outputs({WINDOWS: columns}),
        grain=Grain.SERIES,
        compute=partial(_measure, spans, frozenset(wanted), keep_ectopic, columns),
        cost=4 * COST,
    )


def _measure(
    spans: Spans,
    wanted: frozenset[str],
    keep_ectopic: bool,
    columns: dict[str, str],
    units: Sequence[Unit],
    workspace: Workspace,
) -> Iterator[Rows]:
    from bsdtw_dask.methods.windows.measuring import needed_columns

    for batch in excerpt_batches(units, workspace, needed_columns(wanted)):
        periods = [list(_periods_of(excerpt, spans)) for excerpt in batch]
        every = [period for own in periods for period in own]
        found = {name: np.empty(len(every), kind) for name, kind in columns.items()}
        alike = defaultdict(list)
        for row, period in enumerate(every):
            alike[period.seconds].append(row)
        for rows in alike.values():
            measured = _of_one_length([every[row] for row in rows], wanted, keep_ectopic)
            for name, column in found.items():
                column[rows] = measured[name]
        owners = np.arange(len(batch)).repeat(list(map(len, periods)))
        yield from (Rows({WINDOWS: own}) for own in by_series(found, owners, len(batch)))


class _Period(NamedTuple):
    beats: Columns
    """Those in it and near it."""
    start: float
    seconds: float
    timed_as: str


def _periods_of(excerpt: BeatExcerpt, spans: Spans) -> Iterator[_Period]:
    unit, beats = excerpt.unit, excerpt.beats
    for start, stop in spans[unit.job.recording, unit.series.row.channel].tolist():
        stop = _end_of(excerpt, start) if math.isnan(stop) else stop
        near = slice(*beats["time"].searchsorted([start - GRID_SECONDS, stop + GRID_SECONDS]))
        own = {name: column[near] for name, column in beats.items()}
        yield _Period(own, start, stop - start, unit.facts.timed_as)


def _of_one_length(periods: list[_Period], wanted: frozenset[str], keep_ectopic: bool) -> Columns:
    from bsdtw_dask.methods.windows.grid import BeatBatch, Grid
    from bsdtw_dask.methods.windows.measuring import measure_windows

    beats = BeatBatch([one.beats for one in periods])
    grid = Grid.of([[one.start] for one in periods], periods[0].seconds)
    return measure_windows(beats, grid, wanted, [one.timed_as for one in periods], keep_ectopic)


def _end_of(excerpt: BeatExcerpt, start: float) -> float:
    """That of a series. If all its missing samples follow its last beat, they are only padding."""
    duration, times = excerpt.unit.duration, excerpt.beats["time"]
    unpadded = round(duration - excerpt.unit.series.row.reviewed.missing_seconds, 3)
    return unpadded if len(times) and max(times[-1], start) < unpadded else duration
