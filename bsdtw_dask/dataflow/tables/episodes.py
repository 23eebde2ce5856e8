"""Episodes, which all channels of a recording decide together, and what else is kept of each."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from bsdtw_dask.dataflow.table import Grain, Rows, Table, Unit, derived_outputs, derived_version
from bsdtw_dask.dataflow.tables.pauses import PAUSES, UNREAD, declare_pauses
from bsdtw_dask.dataflow.tables.windows import RHYTHM, RHYTHM_COLUMNS, declare_windows
from bsdtw_dask.dataflow.workspace import Workspace
from bsdtw_dask.methods.episodes.definitions import Thresholds
from bsdtw_dask.names import SYSTEMIC
from bsdtw_dask.storage.edit_log import ADD, EXCLUDE, edits_of, spans_of
from bsdtw_dask.storage.parts import BEATS, Columns, Slice
from bsdtw_dask.storage.spans import Span

EPISODES, ARRESTS, TIMELINES = "derived/episodes", "derived/arrests", "derived/timelines"
COLUMNS = {
    EPISODES: {"kind": "uint8"}
    | dict.fromkeys(("start", "stop", "extreme", "area", "observed"), "float64"),
    ARRESTS: dict.fromkeys(("start", "stop", "pressure", "uncovered"), "float64"),
    TIMELINES: dict.fromkeys(("usable", "rate", "doubt", "pressure_seconds"), "float64"),
}


def declare_episodes(thresholds: Thresholds | None = None) -> Table:
    """The episodes by some thresholds, or by the default ones."""
    thresholds = dataclasses.replace(thresholds or Thresholds(), given=())
    pauses = declare_pauses(min(thresholds.pause_seconds, Thresholds.pause_seconds))
    rhythm = declare_windows().only(RHYTHM)
    return Table(
        name="episodes",
        version=f"{derived_version()} {dataclasses.astuple(thresholds)}",
        outputs=derived_outputs(COLUMNS),
        grain=Grain.RECORDING,
        needs=(pauses, rhythm),
        compute=partial(_find_episodes, thresholds, pauses, rhythm),
        cost=0.1,
    )


def _find_episodes(
    thresholds: Thresholds,
    pauses: Table,
    rhythm: Table,
    units: Sequence[Unit],
    workspace: Workspace,
) -> Iterator[Rows]:
    from bsdtw_dask.methods.episodes import recording, trends
    from bsdtw_dask.methods.episodes.naming import Channel
    from bsdtw_dask.methods.episodes.pauses import Pause

    of_pauses = [pauses.slices(PAUSES, unit.job, unit.series) for unit in units]
    of_rhythm = [rhythm.slices(RHYTHM, unit.job, unit.series) for unit in units]
    signs = _joined(workspace, PAUSES, of_pauses, Pause._fields)
    chances = _joined(workspace, RHYTHM, of_rhythm, list(RHYTHM_COLUMNS))
    failures = (UNREAD * any(one.failed for one in slices) for slices in of_pauses)
    segments = workspace.read(BEATS, (s for u in units for s in u.beats), trends.NEEDED_COLUMNS)

    for _, group in itertools.groupby(units, lambda unit: id(unit.job)):
        own, channels = list(group), []
        axis = recording.time_axis(_time_with_beats(own), thresholds)
        for unit in own:
            facts, rows = unit.facts, next(signs)
            trend = trends.Trend(axis, unit.duration, facts.in_mmhg, thresholds.pause_seconds)
            for beats in itertools.islice(segments, len(unit.beats)):
                trend.add(beats)
            is_artery = facts.in_mmhg and facts.site == SYSTEMIC
            described = list(map(Pause, *(column.tolist() for column in rows.values())))
            about = trend, described, next(chances), _excluded(unit)
            channels.append(Channel(facts.signal, facts.in_mmhg, is_artery, *about))
        for found in recording.find_episodes(channels, thresholds):
            outputs = {EPISODES: found.episodes, ARRESTS: found.arrests, TIMELINES: found.timeline}
            yield Rows(outputs, next(failures))


def _joined(
    workspace: Workspace, table: str, groups: list[list[Slice]], names: Sequence[str]
) -> Iterator[Columns]:
    """The rows of each group of slices, end to end."""
    for parts in workspace.read_around(table, groups, names):
        yield {name: np.concatenate([part[name] for part in parts]) for name in names}


def _time_with_beats(units: list[Unit]) -> Iterator[Span]:
    """Where a recording has samples or a reviewer's beats, and where each of its series ends."""
    for unit in units:
        yield from (piece.span for piece in unit.series.row.all_pieces)
        yield unit.duration, unit.duration
    yield from ((edit.start, edit.start) for edit in units[0].job.edits if edit.action == ADD)


def _excluded(unit: Unit) -> list[Span]:
    own, _ = edits_of(unit.job.edits, unit.series.row.channel, ())
    return spans_of(own, EXCLUDE)
