"""The one planner: the keys that a recording wants, less the keys that it has, for every table."""

import itertools
import pickle
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
from msgspec.structs import replace

from bsdtw_dask.dataflow.chunking import Chunking, chunking_of
from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.dataflow.job import Job, Progress, Search, SeriesJob
from bsdtw_dask.dataflow.series import Policy, has_only_grown
from bsdtw_dask.dataflow.stored_rows import Listed, StoredRows
from bsdtw_dask.dataflow.table import Table
from bsdtw_dask.dataflow.tables import beats, edits
from bsdtw_dask.dataflow.task import Recipe, Result, result_of, sum_up
from bsdtw_dask.storage.parts import BEATS
from bsdtw_dask.storage.records import from_json
from bsdtw_dask.storage.series import derived_of, segments_of
from bsdtw_dask.storage.signal_store import channels_behind
from bsdtw_dask.storage.snapshot import Snapshot

SERIES_COST = 400.0
"""Costs are in beats that the engine could find meanwhile, which is about seconds of signal."""
FEWEST_PLANNED = 1024
"""Recordings for one task to plan."""


class Planned(NamedTuple):
    """A recording that needs work."""

    recording: str
    cost: float
    job: bytes
    """It is pickled, so that the command can pass it on unopened."""
    chunking: Chunking | None


@dataclass
class Plan:
    """What some recordings need."""

    work: list[Planned] = field(default_factory=list)
    results: list[Result] = field(default_factory=list)
    """Of the recordings that need none."""
    searched: list[str] = field(default_factory=list)
    """The recordings that get new beats."""
    grown: list[str] = field(default_factory=list)
    """Those of them whose stored series have only grown."""
    series: int = 0
    """How many series have beats that no stopped run has found."""
    seconds: float = 0.0
    """Of signal that is searched."""
    notices: list[str] = field(default_factory=list)

    def add(self, other: "Plan") -> None:
        """Take in the plan of other recordings."""
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + value)


class Request(NamedTuple):
    """What one task is to plan."""

    rows: StoredRows
    finished: dict[str, list[str]]
    """By recording, the JSON of what stopped commands have done for it."""


def plan(
    rows: StoredRows,
    recipe: Recipe,
    policy: Policy | None = None,
    finished: Mapping[str, list[str]] = {},
    dry_run: bool = False,
) -> Plan:
    """Have tasks plan some recordings. In a dry run, their series count as they are planned."""
    size = max(len(rows.recordings) // execution.tasks_wanted() + 1, FEWEST_PLANNED)
    shares = [
        rows.recordings[first : first + size] for first in range(0, len(rows.recordings), size)
    ]
    requests = [
        [Request(rows.only(names), {name: finished[name] for name in names if name in finished})]
        for names in shares
    ]
    whole = Plan()
    for part in execution.run_in_order(
        "Planning", partial(_plan, recipe, policy, dry_run), requests
    ):
        whole.add(part)
    return whole


def _plan(recipe: Recipe, policy: Policy | None, dry_run: bool, requests: list[Request]) -> Plan:
    ((rows, finished),), part, done = requests, Plan(), []
    for listed in rows.decoded():
        job = job_for(listed, recipe, policy, part.notices)
        for text in finished.get(job.recording, ()):
            job.take_in(from_json(text, Progress))
        if any(one.inputs for one in job.series):
            part.searched.append(job.recording)
            part.grown += [job.recording] if job.outdated and has_only_grown(job) else []
            part.series += sum(bool(one.waiting) for one in job.series)
            part.seconds += sum(search.seconds for one in job.series for search in one.waiting)
        sum_up(job, recipe)
        if not dry_run and (cost := cost_of(job, recipe.tables)):
            part.work.append(Planned(job.recording, cost, pickle.dumps(job), chunking_of(job)))
        else:
            done.append(job)
    part.results, part.notices = [result_of(done, recipe)] if done else [], [*{*part.notices}]
    return part


def job_for(
    listed: Listed, recipe: Recipe, policy: Policy | None = None, notices: list[str] | None = None
) -> Job:
    """A recording with the series that it should have, and with the searches for their beats."""
    job, entry, entry_key = listed
    if entry and policy:
        policy.revise(job, entry, entry_key, [] if notices is None else notices)
    earlier = [tally for row in job.outdated for tally in row.tallies]
    for series in job.series:
        row = series.row
        if entry and row.status == "ok" and row.signal != "multi":
            series.signal = next(
                iter(channels_behind(entry, row.channel, row.signal, row.digest)), None
            )
        if recipe.detector and series.inputs:
            series.searches = list(beats.searches(series, recipe.detector))
    if earlier:
        job.take_in(Progress([t for t in earlier if not t.beats or t.key in job.slices[BEATS]]))
    return job


def cost_of(job: Job, tables: Sequence[Table]) -> float:
    """Of all that a job lacks; 0 if that is nothing, or if it cannot be had."""
    if searches := [one.waiting for one in job.series if one.waiting]:
        return sum(SERIES_COST + sum(search.seconds for search in some) for some in searches)
    if not job.has_beats():
        return 0.0
    if due := list(edits.reviews(job)):
        return sum(SERIES_COST + edits.COST * one.row.detected.beat_count for one in due)
    return derived_cost(job, tables)


def derived_cost(job: Job, tables: Sequence[Table]) -> float:
    """Of the rows that a job lacks in some tables."""
    return sum(
        table.cost * (SERIES_COST + sum(one.rows for one in unit.own_beats))
        for table in tables
        for unit in table.lacking(job)
    )


def stretches_of(job: Job, tables: Sequence[Table], budget: float) -> Iterator[tuple[Job, float]]:
    """Shares of a job's work on segments, each with its cost. A second pass does the rest."""
    is_searching = any(one.waiting for one in job.series)
    if not is_searching and any(edits.reviews(job)):
        return
    for series in job.series:
        if is_searching:
            yield from _searching_stretches(job, series, budget)
        elif series.row.segments:
            yield from deriving_stretches(job, series, tables, budget)


def _searching_stretches(job: Job, series: SeriesJob, budget: float) -> Iterator[tuple[Job, float]]:
    def is_waiting(search: Search) -> bool:
        return search.inputs not in series.tallies

    runs = (list(run) for waits, run in itertools.groupby(series.searches, is_waiting) if waits)
    for run in runs:
        for some in execution.batched(run, lambda search: search.seconds, budget - SERIES_COST):
            part = replace(series, searches=some, tallies={})
            part.is_cut_before = some[0] != series.searches[0]
            part.is_cut_after = some[-1] != series.searches[-1]
            stretch = Job(job.recording, job.method, [part], [], {BEATS: {}}, is_stretch=True)
            yield stretch, SERIES_COST + sum(one.seconds for one in some)


def deriving_stretches(
    job: Job, series: SeriesJob, tables: Sequence[Table], budget: float
) -> Iterator[tuple[Job, float]]:
    """Each has all segments of the series that its rows depend on, and computes some of them."""
    segments = series.row.segments
    places = {key: k for k, one in enumerate(segments) for key in (one.key, one.reviewed_key)}
    units = defaultdict(list)
    for table in (table for table in tables if table.is_by_segment):
        for unit in table.units(job, series):
            if any(map(unit.lacks, table.outputs)):
                units[places[unit.own_beats[0].key]].append((table, unit))

    def cost(place: int) -> float:
        return sum(table.cost * unit.own_beats[0].rows for table, unit in units[place])

    for some in execution.batched(sorted(units), cost, budget):
        own = [unit for place in some for _, unit in units[place]]
        around = [places[one.key] for unit in own for one in unit.beats]
        row = replace(
            series.row, segments=segments[min(around) : max(around) + 1], tallies=[], derived={}
        )
        keys = {*row.keys, *(unit.key for unit in own)}
        slices = {
            name: {k: held[k] for k in keys if k in held} for name, held in job.slices.items()
        }
        part = SeriesJob(row, series.signal, only=frozenset(unit.key for unit in own))
        yield (
            Job(job.recording, job.method, [part], [], slices, is_stretch=True),
            sum(map(cost, some)),
        )


def lacking_recordings(snapshot: Snapshot, tables: Sequence[Table]) -> list[str]:
    """The recordings that lack some keys of these tables. No row is decoded.

    The series must be as they were committed. No derived table then has a key that they do not
    want, so one that has as many as they want has them all.
    """
    series = snapshot.series.columns("recording", "segments", "derived")
    segments = segments_of(series["segments"])
    derived = derived_of(series["derived"])
    places = []
    for table in tables:
        if table.has_own_keys:
            listed = derived.filter(pc.equal(derived["table"], table.name))
            keys = pc.list_flatten(listed["keys"])
            owners = listed["series"].take(pc.list_parent_indices(listed["keys"]))
            is_listed = pc.is_in(segments["series"], listed["series"])
            places += segments["series"].filter(pc.invert(is_listed)).chunks
        else:
            with_beats = segments.filter(pc.greater(segments["beats"], 0))
            keys, owners = with_beats["key"], with_beats["series"]
        for name, definition in table.outputs.items():
            slices = snapshot.table(name, definition).slices
            if not table.has_own_keys or len(slices) != len(keys):
                is_held = pc.is_in(keys, slices.columns("key")["key"])
                places += owners.filter(pc.invert(is_held)).chunks
    return pc.unique(series["recording"].take(pa.chunked_array(places, pa.int64()))).to_pylist()
