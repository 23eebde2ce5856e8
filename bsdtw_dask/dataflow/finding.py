"""Finding the beats of planned series: long ones are split among tasks, and short ones batched."""

import hashlib
import importlib.metadata
import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

from bsdtw_dask import version
from bsdtw_dask.dataflow import detect_task, execution
from bsdtw_dask.dataflow.detect_task import Work
from bsdtw_dask.dataflow.jobs import FAILURE, Outcomes, Workplace
from bsdtw_dask.dataflow.planning import Planned
from bsdtw_dask.methods.engine.epochs import TimeCounts, epoch_grid
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.waveform.networks import shipped_networks
from bsdtw_dask.storage.catalogue import fingerprint
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.parts import BEATS, Slice, part_rows
from bsdtw_dask.storage.series import Segment, Series
from bsdtw_dask.storage.snapshot import Snapshot

SHORTEST_SEGMENT, SEGMENT, LONGEST_TASK = 600.0, 3600.0, 24 * 3600.0
"""Seconds of signal. Each task repeats one epoch of its neighbour's."""
REMOTE_FACTOR, SHORTEST_REMOTE_TASK = 3, 12 * 3600.0
"""Across a network tasks are longer, since each waits for a few requests."""
SERIES_SECONDS = 400.0
"""Opening a series costs as much as analysing this much signal."""
LIBRARIES = ("numpy", "scipy", "numba", "llvmlite")
"""Those whose arithmetic shapes the beats."""


def algorithm() -> str:
    """Equal for releases that find the same beats: its version, and a hash of its weights."""
    weights = b"".join(network.weights.tobytes() for network in shipped_networks().values())
    return f"{version.ALGORITHM_VERSION}-{hashlib.sha256(weights).hexdigest()[:12]}"


def find_beats(
    work: Workplace,
    snapshot: Snapshot,
    cohort: Location,
    settings: Settings,
    waiting: Sequence[Planned],
    minutes: float | None = None,
) -> tuple[Snapshot, int]:
    """Give each series its beats, or mark it failed.

    Returns the snapshot with their slices, and how many of them no earlier run had finished.
    """
    if not waiting:
        return snapshot, 0
    grid, beats, how = epoch_grid(settings), snapshot.tables[BEATS], algorithm()
    total = sum(one.seconds + SERIES_SECONDS for one in waiting)
    seconds = min(total / execution.tasks_wanted(), LONGEST_TASK)
    if cohort.is_remote or work.store.is_remote:
        seconds = max(REMOTE_FACTOR * seconds, SHORTEST_REMOTE_TASK)
    segment = min(max(60 * minutes, SHORTEST_SEGMENT), SEGMENT) if minutes else SEGMENT
    size = round(segment / grid.length)

    shares, recipe = [], fingerprint(how, repr(settings))
    for one in waiting:
        count, name = max(grid.count(one.seconds), 1), (recipe, one.row.identity, one.row.units)
        stretches = [range(first, min(first + size, count)) for first in range(0, count, size)]
        shares.append(
            {fingerprint(name, e[0], e[-1]): Work(e, count, one.inputs) for e in stretches}
        )

    def cost(job: Work) -> float:
        left = max(channel.seconds for channel, _ in job.inputs) - job.epochs.start * grid.length
        return min(len(job.epochs) * grid.length, left) + SERIES_SECONDS * (job.epochs.start == 0)

    segments = math.ceil((60 * minutes if minutes else seconds) / (size * grid.length))
    rows = part_rows(sum(beats.slices.column("rows")) + sum(one.seconds for one in waiting))
    task = partial(detect_task.find_beats, cohort, settings, beats.parts, work.generation, rows)
    jobs = {key: job for share in shares for key, job in share.items()}
    budget = segments * size * grid.length + SERIES_SECONDS
    finished = work.finished().keys()
    outcomes, slices = work.compute("Finding beats", task, jobs, cost, budget, isolate=True), []
    for one, share in zip(waiting, shares, strict=True):
        slices += _take_in(one.row, {key: outcomes[key] for key in share}, how)
    if any(one.row.status == "ok" for one in waiting):
        own = {name: importlib.metadata.version(name) for name in LIBRARIES}
        libraries = joined_libraries([snapshot.attributes.get("libraries", {}), own])
        stated: dict[str, Any] = {"libraries": libraries, "version": version.__version__}
        snapshot = snapshot.replace(attributes=snapshot.attributes | stated)
    computed = sum(not share.keys() <= finished for share in shares)
    return snapshot.with_tables(beats.changed(slices)), computed


def _take_in(row: Series, outcomes: Outcomes, how: str) -> list[Slice]:
    if reasons := [one[FAILURE] for one in outcomes.values() if FAILURE in one]:
        row.status, row.reason = "failed", f"{row.recording}, {row.channel}: {reasons[0]}"
        return []
    counts = TimeCounts()
    for outcome in outcomes.values():
        counts.add(TimeCounts(**outcome["counts"]))
    slices = [Slice(*one["slice"]) for one in outcomes.values() if one["slice"]]
    # Other libraries may find other beats, which the features under the same key would not fit.
    slices = [one._replace(key=fingerprint(one.key, one.rows)) for one in slices]
    row.segments = [Segment.unedited(one.key, one.rows) for one in slices]
    row.segments = row.segments or [Segment.unedited(next(iter(outcomes)), 0)]
    row.detected = row.reviewed = {
        **{f"{state}_seconds": time / 1000 for state, time in counts.milliseconds.items()},
        "beat_count": sum(one.rows for one in slices),
        "usable_intervals": counts.usable_intervals,
        "rise_seconds": counts.rise_milliseconds / 1000,
        "pulseless_beats": counts.pulseless,
    }
    row.template, row.found_by, row.algorithm = counts.template or None, version.__version__, how
    return slices


def joined_libraries(some: Iterable[dict[str, str]]) -> dict[str, str]:
    """The versions that found a store's beats. One that grows may have seen several."""
    seen: dict[str, dict[str, None]] = {}
    for name, versions in (pair for libraries in some for pair in libraries.items()):
        seen.setdefault(name, {}).update(dict.fromkeys(versions.split()))
    return {name: " ".join(versions) for name, versions in seen.items()}
