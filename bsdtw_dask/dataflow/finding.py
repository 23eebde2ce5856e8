"""Finding the beats of planned series: long ones are split among tasks, and short ones batched."""

import dataclasses
import hashlib
import importlib.metadata
import json
import math
from collections import deque
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

from bsdtw_dask import version
from bsdtw_dask.dataflow import detect_task, execution
from bsdtw_dask.dataflow.detect_task import Work
from bsdtw_dask.dataflow.jobs import FAILURE, Outcomes, Workplace
from bsdtw_dask.dataflow.planning import Planned
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location
from bsdtw_dask.methods.engine.epochs import EpochGrid, TimeCounts, epoch_grid
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.waveform.networks import shipped_networks
from bsdtw_dask.names import COUNTED_STATES
from bsdtw_dask.storage.parts import BEATS, Slice, part_rows
from bsdtw_dask.storage.series import Segment, Series
from bsdtw_dask.storage.snapshot import Snapshot, Table

SHORTEST_SEGMENT, SEGMENT, LONGEST_TASK = 600.0, 3600.0, 24 * 3600.0
"""Seconds of signal. Each task repeats one epoch of its neighbour's."""
REMOTE_FACTOR, SHORTEST_REMOTE_TASK = 3, 12 * 3600.0
"""Across a network tasks are longer, since each waits for a few requests."""
SMALLEST_REMOTE_PART = 2**16
"""Beats. Each part costs a request, and more whenever windows, episodes or the view read it."""
SERIES_SECONDS = 400.0
"""Opening a series costs as much as analysing this much signal."""
REACH = 1260.0
"""Seconds after a segment on which its rows depend. A user's measure sees farthest: the beats just
after the ten minutes that follow, and those depend on the whole of their own epoch."""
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
    segment = min(max(60 * minutes, SHORTEST_SEGMENT), SEGMENT) if minutes else SEGMENT
    size = round(segment / grid.length)

    recipe = fingerprint(how, repr(settings))
    shares = [_segments(one, recipe, grid, size) for one in waiting]
    kept = _still_valid(beats, waiting, shares)
    jobs = {key: job for share in shares for key, job in share.items() if key not in kept}

    def cost(job: Work) -> float:
        left = max(channel.seconds for channel, _ in job.inputs) - job.epochs.start * grid.length
        return min(len(job.epochs) * grid.length, left) + SERIES_SECONDS * (job.epochs.start == 0)

    seconds = min(sum(map(cost, jobs.values())) / execution.tasks_wanted(), LONGEST_TASK)
    if cohort.is_remote or work.store.is_remote:
        seconds = max(REMOTE_FACTOR * seconds, SHORTEST_REMOTE_TASK)
    segments = math.ceil((60 * minutes if minutes else seconds) / (size * grid.length))
    rows = part_rows(sum(beats.slices.column("rows")) + sum(one.seconds for one in waiting))
    rows = max(rows, SMALLEST_REMOTE_PART) if work.store.is_remote else rows
    task = partial(detect_task.find_beats, cohort, settings, beats.parts, work.generation, rows)
    budget = segments * size * grid.length + SERIES_SECONDS
    finished = kept | work.finished(jobs)
    unfinished = {key: job for key, job in jobs.items() if key not in finished}
    outcomes = finished | work.without_earlier().compute(
        "Finding beats", task, unfinished, cost, budget, isolate=True
    )
    slices = []
    for one, share in zip(waiting, shares, strict=True):
        slices += _take_in(one.row, {key: outcomes[key] for key in share}, how)
    if any(one.row.status == "ok" for one in waiting):
        own = {name: importlib.metadata.version(name) for name in LIBRARIES}
        libraries = joined_libraries([snapshot.attributes.get("libraries", {}), own])
        stated: dict[str, Any] = {"libraries": libraries, "version": version.__version__}
        snapshot = snapshot.replace(attributes=snapshot.attributes | stated)
    computed = sum(not share.keys() <= finished.keys() for share in shares)
    return snapshot.with_tables(beats.changed(slices)), computed


def _segments(one: Planned, recipe: str, grid: EpochGrid, size: int) -> dict[str, Work]:
    """Each has a key that follows from all samples up to `REACH` after it, and from no others."""
    count, segments = max(grid.count(one.seconds), 1), {}
    pieces = [
        (piece.at / channel.fs, index, piece.key, piece.first, piece.at, piece.stop)
        for index, (channel, _) in enumerate(one.inputs)
        for piece in channel.all_pieces
    ]
    waiting, reaching = deque(sorted(enumerate(pieces), key=lambda pair: pair[1][0])), []
    kinds = [(channel.fs, kind) for channel, kind in one.inputs]
    key = fingerprint(recipe, one.row.identity[:-1], one.row.units, one.row.site, kinds)
    for first in range(0, count, size):
        epochs = range(first, min(first + size, count))
        seconds = epochs.stop * grid.length + REACH
        ends = [min(math.ceil(seconds * channel.fs), channel.samples) for channel, _ in one.inputs]
        while waiting and waiting[0][1][0] < seconds:
            reaching.append(waiting.popleft())
        used = [(*piece[1:-1], min(piece[-1], ends[piece[1]])) for _, piece in sorted(reaching)]
        reaching = [(k, piece) for k, piece in reaching if piece[-1] > ends[piece[1]]]
        key = fingerprint(key, epochs.stop, ends, used)
        segments[key] = Work(
            epochs, count, one.inputs, bool(one.row.pieces) and seconds > one.seconds
        )
    return segments


def _still_valid(
    beats: Table, waiting: Sequence[Planned], shares: list[dict[str, Work]]
) -> Outcomes:
    """The outcomes of those segments that the series have kept while they grew."""
    settled: dict[str, Any] = {}
    for one, share in zip(waiting, shares, strict=True):
        earlier = json.loads(one.earlier.settled or "{}") if one.earlier else {}
        settled |= {key: earlier[key] for key in share if key in earlier}
    keys = {key: fingerprint(key, rows) for key, (rows, *_) in settled.items()}
    slices = {one.key: one for one in beats.slices.rows(key=keys.values())}
    return {
        key: {
            "counts": dataclasses.asdict(
                TimeCounts(dict(zip(COUNTED_STATES, times, strict=True)), *counts)
            ),
            "slice": slices[keys[key]]._replace(key=key) if rows else None,
        }
        for key, (rows, times, *counts) in settled.items()
        if not rows or keys[key] in slices
    }


def _take_in(row: Series, outcomes: Outcomes, how: str) -> list[Slice]:
    if reasons := [one[FAILURE] for one in outcomes.values() if FAILURE in one]:
        row.status, row.reason = "failed", f"{row.recording}, {row.channel}: {reasons[0]}"
        return []
    counts, settled = TimeCounts(), {}
    for key, outcome in outcomes.items():
        own = TimeCounts(**outcome["counts"])
        if own.template_milliseconds <= counts.template_milliseconds:  # it can never be chosen
            own.template = []
        counts.add(own)
        times, *others = vars(own).values()
        rows = Slice(*outcome["slice"]).rows if outcome["slice"] else 0
        settled[key] = [rows, [times[state] for state in COUNTED_STATES], *others]
    settled.popitem()
    row.settled = json.dumps(settled, separators=(",", ":")) if settled else ""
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
        "pressure_share": _ratio(counts.pressure_beats, counts.usable_intervals),
        "unsettled_share": _ratio(counts.unsettled, counts.usable_intervals),
        "mean_systole": _ratio(counts.systolic_sum, counts.pressure_beats),
    }
    row.template, row.found_by, row.algorithm = counts.template or None, version.__version__, how
    return slices


def _ratio(total: int, count: int) -> float | None:
    return total / count if count else None


def joined_libraries(some: Iterable[dict[str, str]]) -> dict[str, str]:
    """The versions that found a store's beats. One that grows may have seen several."""
    seen: dict[str, dict[str, None]] = {}
    for name, versions in (pair for libraries in some for pair in libraries.items()):
        seen.setdefault(name, {}).update(dict.fromkeys(versions.split()))
    return {name: " ".join(versions) for name, versions in seen.items()}
