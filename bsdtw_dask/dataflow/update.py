"""Bringing a transaction's tables up to date: plan, compute, and list what tasks have stored."""

import logging
import math
import pickle
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from importlib import metadata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bsdtw_dask import version
from bsdtw_dask.dataflow import planner, task
from bsdtw_dask.dataflow.chunking import Budgets, Chunking
from bsdtw_dask.dataflow.executor import execution, progress
from bsdtw_dask.dataflow.job import Progress
from bsdtw_dask.dataflow.planner import SERIES_COST, Plan, Planned
from bsdtw_dask.dataflow.series import Policy
from bsdtw_dask.dataflow.stored_rows import StoredRows
from bsdtw_dask.dataflow.table import Table
from bsdtw_dask.dataflow.tables.beats import SEGMENT, Detector
from bsdtw_dask.dataflow.task import Parcel, Recipe, Result
from bsdtw_dask.dataflow.transaction import Transaction
from bsdtw_dask.io.location import Location
from bsdtw_dask.storage.catalogue.recordings import Problem
from bsdtw_dask.storage.parts import BEATS, part_rows
from bsdtw_dask.storage.signal_store import SignalStore
from bsdtw_dask.storage.snapshot import Snapshot, joined_libraries

logger = logging.getLogger(__name__)

LONGEST_TASK = 72 * 3600.0
"""In seconds of signal."""
REMOTE_FACTOR, SHORTEST_REMOTE_TASK = 3, 12 * 3600.0
"""Across a network tasks are longer, since each waits for a few requests."""
SMALLEST_REMOTE_PART = 2**16
"""Beats. Each part costs a request, and more whenever a query or the view reads it."""
SECOND_PASS = 0.2
"""About this share of a recording's cost is left when its stretches are done."""
SHARED_PASS = 4.0
"""Recordings that share a user's chunks get their other tables in stretches too, since each would
otherwise decode all of those. That cost counts so many times, for the samples that it holds."""
LIBRARIES = ("numpy", "scipy", "numba", "llvmlite")
"""Those whose arithmetic shapes the beats."""
MAX_NOTICES = 5
Share = tuple[Parcel, float]
"""A job or a stretch of one, and its cost."""


@dataclass(frozen=True)
class Goal:
    """What a command asks for. Edits are always applied."""

    tables: Sequence[Table]
    """Each comes after those that it needs."""
    policy: Policy | None = None
    """Without one, recordings keep their series and beats."""
    detector: Detector | None = None
    chunk_minutes: float | None = None


@dataclass
class Updated:
    """What was done for it."""

    searched: list[str] = field(default_factory=list)
    """The recordings that got new beats, or would."""
    grown: list[str] = field(default_factory=list)
    series: int = 0
    """How many series needed the engine."""
    problems: list[Problem] = field(default_factory=list)
    incomplete: dict[str, str] = field(default_factory=dict)
    """By recording, why some of its rows are not whole."""


def update_tables(
    transaction: Transaction, recordings: Collection[str], goal: Goal, signals: SignalStore | None
) -> Updated:
    """Give some recordings all that they lack. One that fails does so alone."""
    updated, notices = Updated(), list[str]()
    recipe = _recipe(transaction, goal, signals)
    done = 0
    for wave in execution.waves(sorted(recordings)):
        with progress.as_part(done, len(wave), len(recordings)):
            plan = _plan(transaction, wave, goal, recipe, signals)
            stored = transaction.snapshot.tables[BEATS].slices.columns("rows")["rows"]
            expected = (pc.sum(stored).as_py() or 0) + plan.seconds * len(recordings) / len(wave)
            results = [*plan.results, *_compute(transaction, plan.work, goal, recipe, expected)]
        done += len(wave)
        transaction.snapshot = _with_results(transaction.snapshot, results)
        updated.searched += plan.searched
        updated.grown += plan.grown
        updated.series += plan.series
        updated.problems += sorted(
            (p for r in results for p in r.problems), key=lambda p: p.recording
        )
        updated.incomplete |= {name: why for r in results for name, why in r.incomplete.items()}
        notices += plan.notices
    for notice in list(dict.fromkeys(notices))[:MAX_NOTICES]:
        logger.warning(notice)
    if {*updated.searched} - {one.recording for one in updated.problems}:
        _note_versions(transaction)
    return updated


def preview(
    transaction: Transaction, recordings: Sequence[str], goal: Goal, signals: SignalStore | None
) -> list[Problem]:
    """The problems that planning alone finds with some recordings."""
    recipe = _recipe(transaction, goal, signals)
    plans = (
        _plan(transaction, wave, goal, recipe, signals) for wave in execution.waves(recordings)
    )
    return [problem for plan in plans for result in plan.results for problem in result.problems]


def _recipe(transaction: Transaction, goal: Goal, signals: SignalStore | None) -> Recipe:
    """A stored table of another version starts again from nothing."""
    snapshot = transaction.snapshot
    outputs = [snapshot.table(*output) for table in goal.tables for output in table.outputs.items()]
    transaction.snapshot = snapshot.with_tables(*outputs)
    parts = {one.parts.table: one.parts for one in (snapshot.tables[BEATS], *outputs)}
    return Recipe(
        goal.tables, parts, signals.location if signals else snapshot.location, goal.detector
    )


def _plan(
    transaction: Transaction,
    wave: Sequence[str],
    goal: Goal,
    recipe: Recipe,
    signals: SignalStore | None,
) -> Plan:
    snapshot, checkpoints, key = transaction.snapshot, transaction.checkpoints, recipe.key
    rows = StoredRows.of(
        snapshot, signals, {name: snapshot.tables[name] for name in recipe.parts}, wave
    )
    finished = {n: checkpoints.under(task.checkpoint_prefix(key, n)) for n in wave if checkpoints}
    return planner.plan(rows, recipe, goal.policy, finished, transaction.dry_run)


def _compute(
    transaction: Transaction, work: list[Planned], goal: Goal, recipe: Recipe, beats: float
) -> Iterator[Result]:
    """Short recordings share a task. Long ones are cut into stretches, and joined afterwards."""
    if not work:
        return
    is_remote = transaction.location.is_remote
    in_buckets = any(Location(one.chunking.group[0]).is_remote for one in work if one.chunking)
    budgets = _budgets(work, goal, is_remote or recipe.signals.is_remote or in_buckets)
    rows = max(part_rows(beats), SMALLEST_REMOTE_PART * is_remote)
    compute = partial(task.compute, recipe, transaction.checkpoints.writer, rows)

    gained: dict[str, list[Progress]] = defaultdict(list)

    def stretches_of(one: Planned, weight: float = 1.0) -> list[Share]:
        job = task.unpacked(Parcel(one.job, gained[one.recording]))
        task.sum_up(job, recipe)
        stretches = planner.stretches_of(job, recipe.tables, budgets.stretch(one.chunking) / weight)
        return [(Parcel(pickle.dumps(stretch), []), weight * cost) for stretch, cost in stretches]

    def run(stage: str, jobs: Iterable[tuple[Chunking | None, list[Share]]]) -> Iterator[Result]:
        batches = budgets.tasks(jobs)
        for result in execution.run(stage, compute, batches, partial(task.give_up, recipe)):
            for recording, gain in result.stretches:
                gained[recording].append(gain)
            yield result

    def whole(one: Planned, share: float = 1.0) -> list[Share]:
        return [(Parcel(one.job, list(gained.get(one.recording, ()))), share * one.cost)]

    first, cut = [], list[Planned]()
    for one in work:
        stretches = stretches_of(one) if one.cost > budgets.stretch(one.chunking) else []
        first.append((one.chunking, stretches if len(stretches) > 1 else whole(one)))
        cut += [one] if len(stretches) > 1 else []
    yield from run("Finding beats" if goal.detector else "Computing tables", first)
    shared = [one for one in cut if goal.detector and budgets.is_shared(one.chunking)]
    yield from run("Computing tables", [(j.chunking, stretches_of(j, SHARED_PASS)) for j in shared])
    yield from run("Joining stretches", [(None, whole(one, SECOND_PASS)) for one in cut])


def _budgets(work: list[Planned], goal: Goal, is_remote: bool) -> Budgets:
    """The cost of one task is some whole segments, and enough tasks to keep all workers busy."""
    seconds = sum(one.cost for one in work) / execution.tasks_wanted()
    if is_remote:
        seconds = max(REMOTE_FACTOR * seconds, SHORTEST_REMOTE_TASK)
    seconds = min(seconds, LONGEST_TASK)
    segment = goal.detector.epochs * goal.detector.grid.length if goal.detector else SEGMENT
    budget = math.ceil((60 * (goal.chunk_minutes or 0) or seconds) / segment) * segment
    return Budgets(budget + SERIES_COST, segment, (one.chunking for one in work))


def _with_results(snapshot: Snapshot, results: list[Result]) -> Snapshot:
    """New series take the last places in the view, in the order of their recordings."""
    for name in sorted({name for result in results for name in result.slices}):
        rows = pa.concat_tables(result.slices[name] for result in results if name in result.slices)
        table = snapshot.tables[name]
        rows = rows.sort_by([("file", "ascending"), ("key", "ascending")])
        snapshot = snapshot.with_tables(table._replace(slices=table.slices.put(rows)))
    if not (changed := [result.series for result in results if len(result.series)]):
        return snapshot
    rows = pa.concat_tables(changed).sort_by("recording")
    latest = pc.max(snapshot.series.columns("arrival")["arrival"]).as_py()
    places = np.cumsum(rows["arrival"].is_null().to_numpy()) + (-1 if latest is None else latest)
    column = rows.schema.get_field_index("arrival")
    rows = rows.set_column(column, "arrival", pc.coalesce(rows["arrival"], places))
    return snapshot.replace(series=snapshot.series.put(rows))


def _note_versions(transaction: Transaction) -> None:
    attributes = transaction.snapshot.attributes
    own = {n: metadata.version(n) for n in LIBRARIES}
    libraries = joined_libraries([attributes.get("libraries", {}), own])
    transaction.change(
        attributes=attributes | {"libraries": libraries, "version": version.__version__}
    )
