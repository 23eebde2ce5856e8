"""Periods: the measures of windows over a user's own stretches. They are never stored."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.dataflow.table import Grain, Rows, Table, Unit, derived_outputs
from bsdtw_dask.dataflow.tables.excerpts import GRID_SECONDS, BeatExcerpt, excerpts
from bsdtw_dask.dataflow.tables.windows import COLUMNS, COST, REPEATS, WINDOWS, columns_for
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
        compute=partial(_measure, spans, frozenset(wanted), keep_ectopic, list(columns)),
        cost=4 * COST,
    )


def _measure(
    spans: Spans,
    wanted: frozenset[str],
    keep_ectopic: bool,
    columns: list[str],
    units: Sequence[Unit],
    workspace: Workspace,
) -> Iterator[Rows]:
    from bsdtw_dask.methods.waveform.times import beats_during
    from bsdtw_dask.methods.windows.grid import BeatBatch, Grid
    from bsdtw_dask.methods.windows.measuring import measure_windows, needed_columns

    for excerpt in excerpts(units, workspace, needed_columns(wanted)):
        unit, rows = excerpt.unit, list[Columns]()
        for start, stop in spans[unit.job.recording, unit.series.row.channel].tolist():
            stop = _end_of(excerpt, start) if math.isnan(stop) else stop
            near = beats_during(excerpt.beats, start - GRID_SECONDS, stop + GRID_SECONDS)
            grid, timed_as = Grid.of([[start]], stop - start), [unit.facts.timed_as]
            rows.append(measure_windows(BeatBatch([near]), grid, wanted, timed_as, keep_ectopic))
        yield Rows({WINDOWS: {n: np.concatenate([row[n] for row in rows]) for n in columns}})


def _end_of(excerpt: BeatExcerpt, start: float) -> float:
    """That of a series. If all its missing samples follow its last beat, they are only padding."""
    duration, times = excerpt.unit.duration, excerpt.beats["time"]
    unpadded = round(duration - excerpt.unit.series.row.reviewed.missing_seconds, 3)
    return unpadded if len(times) and max(times[-1], start) < unpadded else duration
