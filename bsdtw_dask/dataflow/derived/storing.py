"""Before each commit: computing the derived rows that a snapshot lacks, and dropping the rest."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from bsdtw_dask.dataflow import execution
from bsdtw_dask.dataflow.derived.planning import (
    ChannelJob,
    Planner,
    Stretch,
    recording_cost,
    signals_of,
)
from bsdtw_dask.dataflow.jobs import Outcomes, Workplace
from bsdtw_dask.io.remote import at_once
from bsdtw_dask.methods.episodes.definitions import Thresholds
from bsdtw_dask.storage.derived import (
    ARRESTS,
    COLUMNS,
    EPISODES,
    PAUSES,
    RHYTHM,
    TIMELINES,
    WINDOWS,
    DerivedKeys,
    table_of,
    without_unused,
)
from bsdtw_dask.storage.parts import BEATS, LARGEST_PART, Columns, Parts, Slice
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.snapshot import Snapshot

SHORTEST_TASK, SHORTEST_REMOTE_TASK, LONGEST_TASK = 2**17, 3 * 2**17, 2**19
"""In beats. Across a network, each task waits for a few requests."""


def with_derived(work: Workplace, snapshot: Snapshot) -> Snapshot:
    """Pauses and windows come first, a segment at a time. Episodes then take whole recordings."""
    keys = DerivedKeys(Results(snapshot))
    planner, snapshot = (
        Planner(keys),
        snapshot.with_tables(*(table_of(snapshot, n) for n in COLUMNS)),
    )
    parts = {name: snapshot.tables[name].parts for name in (BEATS, *COLUMNS)}

    def compute(
        stage: str, task: Any, jobs: dict[str, Any], cost: Callable[[Any], int]
    ) -> Snapshot:
        budget = sum(map(cost, jobs.values())) / execution.tasks_wanted()
        shortest = SHORTEST_REMOTE_TASK if work.store.is_remote else SHORTEST_TASK
        budget = min(max(budget, shortest), LONGEST_TASK)
        outcomes = work.compute(stage, partial(task, parts, work.generation), jobs, cost, budget)
        slices: dict[str, list[Slice]] = {}
        for name, rows in (pair for outcome in outcomes.values() for pair in outcome.items()):
            slices.setdefault(name, []).extend(map(Slice._make, rows))
        return snapshot.with_tables(*(snapshot.tables[n].changed(slices[n]) for n in slices))

    waiting = _lacking_segments(planner, snapshot, [PAUSES])
    signals = (
        signals_of(keys.results, {series for series, _ in waiting.values()}) if waiting else {}
    )
    jobs = {f"{PAUSES} {k}": job._replace(signal=signals.get(s)) for k, (s, job) in waiting.items()}
    snapshot = compute("Describing pauses", _write_pauses, jobs, lambda job: job.cost)

    waiting = _lacking_segments(planner, snapshot, [WINDOWS, RHYTHM])
    jobs = {f"{WINDOWS} {key}": job for key, (_, job) in waiting.items()}
    snapshot = compute("Measuring windows", _write_windows, jobs, lambda job: job.cost)

    keys.follow(snapshot)
    held = _held(snapshot, [EPISODES, ARRESTS, TIMELINES])
    lacking = (one for one in keys.analysed.tolist() if keys.of(EPISODES, one)[0] not in held)
    firsts = list(dict.fromkeys(keys.channels(one)[0] for one in lacking))
    names = [
        " ".join([EPISODES, *(keys.of(EPISODES, s)[0] for s in keys.channels(f))]) for f in firsts
    ]
    recordings = dict(zip(names, planner.recordings(firsts, stored_pauses=True), strict=True))
    snapshot = compute("Finding episodes", _write_episodes, recordings, recording_cost)
    return without_unused(snapshot, keys)


def _held(snapshot: Snapshot, tables: Sequence[str]) -> set[str]:
    return set.intersection(*({*snapshot.tables[name].slices.column("key")} for name in tables))


def _lacking_segments(
    planner: Planner, snapshot: Snapshot, tables: Sequence[str]
) -> dict[str, tuple[int, Stretch]]:
    """By key, the series and the job of each segment that one of these tables lacks."""
    held, jobs = _held(snapshot, tables), dict[str, tuple[int, Stretch]]()
    for series in planner.keys.analysed.tolist():
        if not held.issuperset(keys := planner.keys.of(tables[0], series)):
            pairs = zip(keys, planner.segments(series, reviewed=tables[0] != PAUSES), strict=True)
            jobs |= {key: (series, job) for key, job in pairs if key not in held}
    return jobs


def _write_pauses(parts: dict[str, Parts], generation: int, jobs: dict[str, Stretch]) -> Outcomes:
    from bsdtw_dask.dataflow.derived import tasks

    found = tasks.pauses_of(parts[BEATS], Thresholds().pause_seconds, list(jobs.values()))
    rows = [
        dict(zip(COLUMNS[PAUSES], np.array(one).T, strict=False)) if one else {} for one in found
    ]
    outcomes = _write(parts, generation, jobs, [PAUSES], ((one,) for one in rows))
    for outcome, own in zip(outcomes.values(), found, strict=True):
        outcome[PAUSES] = [one._replace(failed=own is None) for one in outcome[PAUSES]]
    return outcomes


def _write_windows(parts: dict[str, Parts], generation: int, jobs: dict[str, Stretch]) -> Outcomes:
    from bsdtw_dask.dataflow.derived import tasks

    rows = tasks.windows_and_rhythm(parts[BEATS], list(jobs.values()))
    return _write(parts, generation, jobs, [WINDOWS, RHYTHM], rows)


def _write_episodes(
    parts: dict[str, Parts], generation: int, jobs: dict[str, list[ChannelJob]]
) -> Outcomes:
    from bsdtw_dask.dataflow.derived import tasks

    rows = (own for own, _ in tasks.episodes_of(parts, Thresholds(), list(jobs.values())))
    return _write(parts, generation, jobs, [EPISODES, ARRESTS, TIMELINES], rows)


def _write(
    parts: dict[str, Parts],
    generation: int,
    jobs: Iterable[str],
    tables: Sequence[str],
    rows: Iterable[Sequence[Columns]],
) -> Outcomes:
    """A job is named by its first table and its keys. `rows` has each table's for each key.

    A key without rows gets a slice too, which has no file, to show that it was computed.
    """
    keys = {job: job.split()[1:] for job in jobs}
    every = dict(zip((key for some in keys.values() for key in some), rows, strict=True))

    def write(place: int) -> dict[str, Slice]:
        own = ((key, some[place]) for key, some in every.items())
        return {one.key: one for one in parts[tables[place]].write(generation, own, LARGEST_PART)}

    outcomes: Outcomes = {job: {} for job in keys}
    slices = at_once(write, range(len(tables)), parts[BEATS].store.is_remote)
    for name, written in zip(tables, slices, strict=True):
        for job, some in keys.items():
            outcomes[job][name] = [written.get(key) or Slice(key, "", 0, 0, 0, 0) for key in some]
    return outcomes
