"""Counting what each piece of a joined channel adds, and where overlapping files differ."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from bsdtw_dask.dataflow.checkpoints import Stage
from bsdtw_dask.dataflow.transaction import Transaction
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location
from bsdtw_dask.storage.catalogue import ChannelEntry, Piece, RecordingEntry
from bsdtw_dask.storage.signals.coding import CHUNK
from bsdtw_dask.storage.signals.pieces import SignalReader

TASK_SAMPLES = 10**8
Job = tuple[Piece, tuple[Piece, ...]]
"""A piece, and the earlier ones that it overlaps."""


class Counts(NamedTuple):
    """As the fields of a `Piece`."""

    filled: int
    differing: int


def with_counts(
    transaction: Transaction, entries: list[RecordingEntry], old: list[RecordingEntry]
) -> list[RecordingEntry]:
    """Only pieces that are cut or overlap are read, and none that `old` entries have counted."""
    counts = {key: Counts(piece.filled, piece.differing) for key, (piece, _) in _jobs_of(old)}
    jobs = {key: job for key, job in _jobs_of(entries) if key not in counts}
    for key, (piece, earlier) in list(jobs.items()):
        if transaction.dry_run or (not earlier and piece.samples == piece.stored.samples):
            counts[key] = _uncounted((piece, earlier))
            del jobs[key]
    task = partial(_count_all, transaction.snapshot.cohort)
    stage = Stage("Joining files", task, Counts, _cost, TASK_SAMPLES, _uncounted)
    counts |= transaction.signal_checkpoints.run(stage, jobs)

    def counted(channel: ChannelEntry) -> ChannelEntry:
        pieces = tuple(
            replace(piece, filled=counts[key].filled, differing=counts[key].differing)
            for key, (piece, _) in _jobs(channel)
        )
        missing = channel.samples - sum(piece.filled for piece in pieces)
        return replace(channel, pieces=pieces, missing=missing) if pieces else channel

    return [_warned(entry, tuple(map(counted, entry.channels))) for entry in entries]


def _warned(entry: RecordingEntry, channels: tuple[ChannelEntry, ...]) -> RecordingEntry:
    seconds = max(sum(piece.differing for piece in one.pieces) / one.fs for one in channels)
    warning = (
        f"its files overlap, and for {seconds:.4g} s their samples differ: the earlier file's are "
        "used; check their clocks, and whose they are"
    )
    warnings = filter(None, [entry.warning, warning if seconds else ""])
    return replace(entry, channels=channels, warning="; ".join(warnings))


def _jobs_of(entries: Iterable[RecordingEntry]) -> Iterator[tuple[str, Job]]:
    return (pair for entry in entries for channel in entry.channels for pair in _jobs(channel))


def _jobs(channel: ChannelEntry) -> Iterator[tuple[str, Job]]:
    starts, stops = np.array([(p.at, p.stop) for p in channel.pieces]).reshape(-1, 2).T
    for index, piece in enumerate(channel.pieces):
        overlapped = np.flatnonzero((starts[:index] < piece.stop) & (stops[:index] > piece.at))
        earlier = tuple(channel.pieces[k] for k in overlapped)
        places = [(p.key, p.first, p.samples, p.at - piece.at) for p in (piece, *earlier)]
        yield fingerprint("overlap", places), (piece, earlier)


def _cost(job: Job) -> int:
    piece, _ = job
    return piece.samples + CHUNK


def _uncounted(job: Job) -> Counts:
    """As if it overlapped nothing. If it kills workers, the task that finds its beats says so."""
    piece, _ = job
    return Counts(max(piece.samples - piece.stored.missing, 0), 0)


def _count_all(cohort: Location, jobs: list[Job]) -> list[Counts]:
    return [_count(cohort, *job) for job in jobs]


def _count(cohort: Location, piece: Piece, earlier: tuple[Piece, ...]) -> Counts:
    channel = replace(piece.stored, array="", samples=piece.stop)
    readers = [
        SignalReader(cohort, replace(channel, pieces=pieces)) for pieces in ((piece,), earlier)
    ]
    filled = differing = 0
    for first in range(piece.at, piece.stop, CHUNK):
        own, known = (read(first, first + CHUNK) for read in readers)
        has_value, had_value = ~np.isnan(own), ~np.isnan(known)
        filled += int((has_value & ~had_value).sum())
        differing += int((has_value & had_value & ~np.isclose(own, known, 1e-6, 0)).sum())
    return Counts(filled, differing)
