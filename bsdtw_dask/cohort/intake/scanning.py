"""Taking signals into a store without copying them: tasks only note the checksums of their blocks.

A task reads the rows that share some chunks, so each chunk is decoded once.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.readers.recording import Waveform
from bsdtw_dask.storage.catalogue.channels import ChannelEntry, InPlace, Piece, StoredArray
from bsdtw_dask.storage.signals import probes
from bsdtw_dask.storage.signals.chunk_cache import ChunkCache
from bsdtw_dask.storage.signals.coding import Coding, is_missing
from bsdtw_dask.storage.signals.in_place import (
    BLOCK,
    DIGITS,
    UNREADABLE,
    UserArrays,
    checksum,
    shared_chunks,
    values_of,
)
from bsdtw_dask.storage.signals.probes import Probes
from bsdtw_dask.storage.signals.tiles import RowReader
from bsdtw_dask.storage.signals.updating import Verdict

FEWEST_SAMPLES, MOST_SAMPLES = 2**22, 2**26
"""For one task."""
RUN_SAMPLES = 2**14
"""Beginning another run costs as much as scanning these."""
DAMAGED = "-" * DIGITS
"""In place of the checksum of a block that cannot be read, so that only its own series fails."""


def unscanned(waveform: Waveform, signal: str) -> ChannelEntry:
    """A channel with a piece for each run of its strip, and no checksums yet."""
    strip, fs = waveform.strip, float(waveform.fs)
    assert strip
    baseline, scale, gain = map(float, (strip.coding or Coding())[:3])
    pieces = []
    for run in strip.runs:
        place = InPlace(
            strip.url, strip.place, strip.chunks, run.first, strip.offset, strip.missing
        )
        dtype = strip.values.dtype.name
        stored = StoredArray("", fs, run.samples, 0, "", dtype, baseline, scale, gain, None, place)
        pieces.append(Piece(stored, "", 0, run.samples, run.at))
    about = waveform.name, signal, fs, waveform.units
    return ChannelEntry(*about, strip.samples, 0, "", tuple(pieces), waveform.site)


class _Job(NamedTuple):
    """Some blocks of one run."""

    run: Piece
    blocks: range
    ends: tuple[int, ...]
    """Where in the run the pieces end that the store has."""


class _Scan(Struct):
    """What was found in the blocks of a run, or in some of them."""

    checksums: list[str] = []
    """Of each whole block."""
    missing: list[int] = []
    partial: dict[int, tuple[str, int]] = {}
    """By a place in the run, the checksum and the missing samples of its block up to there."""
    end: int = 0
    """The place after its last value. What follows may still be filled in."""
    probes: Probes = {}

    def add(self, later: "_Scan") -> None:
        self.checksums += later.checksums
        self.missing += later.missing
        self.partial |= later.partial
        self.end, self.probes = max(self.end, later.end), self.probes | later.probes


class Scanned(NamedTuple):
    """A channel that lies in place."""

    channel: ChannelEntry
    probes: Probes
    verdict: Verdict | None
    """Against the one that the store had, if any."""


def scan(channels: Sequence[tuple[ChannelEntry, ChannelEntry | None]]) -> list[Scanned]:
    """Finish some `unscanned` channels. Each comes with the one that the store has in its place."""
    runs = [(run, _ends_in(run, old)) for channel, old in channels for run in channel.pieces]
    share = sum(run.samples + RUN_SAMPLES for run, _ in runs) / execution.tasks_wanted()
    share = min(max(share, FEWEST_SAMPLES), MOST_SAMPLES)
    groups = execution.batched(_groups(runs, share), lambda jobs: sum(map(_cost, jobs)), share)
    batches = [[job for jobs in batch for job in jobs] for batch in groups]
    scans: dict[Piece, _Scan] = defaultdict(_Scan)
    results = execution.run_in_order("Reading arrays", _scan_all, batches)
    for batch, found in zip(batches, results, strict=True):
        for job, some in zip(batch, found, strict=True):
            scans[job.run].add(some)
    return [_finished(new, old, [scans[run] for run in new.pieces]) for new, old in channels]


def _ends_in(run: Piece, earlier: ChannelEntry | None) -> tuple[int, ...]:
    ends = (piece.stop - run.at for piece in earlier.pieces) if earlier else ()
    return tuple(end for end in ends if 0 < end <= run.samples)


def _blocks_in(samples: int) -> int:
    return math.ceil(samples / BLOCK)


def _cost(job: _Job) -> int:
    return min(len(job.blocks) * BLOCK, job.run.samples) + RUN_SAMPLES


def _groups(runs: Iterable[tuple[Piece, tuple[int, ...]]], share: float) -> Iterator[list[_Job]]:
    """The jobs that read the same chunks. Those of one run come in the order of their blocks."""
    sharing = defaultdict(list)
    for run, ends in dict(runs).items():
        place = run.stored.place
        sharing[*shared_chunks(place), place.first].append((run, ends))
    for _, rows in sorted(sharing.items()):
        place = rows[0][0].stored.place
        count = max(_blocks_in(run.samples) for run, _ in rows)
        step = max(int(share / len(rows) / BLOCK), _blocks_in(place.chunk_samples))
        for first in range(0, count, step):
            yield [
                _Job(run, blocks, ends)
                for run, ends in rows
                if (blocks := range(first, min(first + step, _blocks_in(run.samples))))
            ]


def _scan_all(jobs: list[_Job]) -> list[_Scan]:
    arrays = UserArrays(ChunkCache(), (job.run.stored for job in jobs))
    return [_scan(job, arrays) for job in jobs]


def _scan(job: _Job, arrays: UserArrays) -> _Scan:
    stored, found = job.run.stored, _Scan()
    place = stored.place
    read, last = arrays.reader(place), None
    for number in job.blocks:
        first, stop = number * BLOCK, min((number + 1) * BLOCK, stored.samples)
        try:
            block = read(place.first + first, place.first + stop)
        except UNREADABLE:
            found.add(_Scan([DAMAGED], [0], {stop: (DAMAGED, 0)}, stop))
            continue
        lacking = is_missing(block, place.missing)
        found.checksums.append(checksum(block))
        found.missing.append(missing := int(np.count_nonzero(lacking)))
        ends = [end for end in job.ends if first < end <= stop]
        if missing < len(block) or not number:
            found.end = stop - (int(lacking[::-1].argmin()) if lacking[-1] else 0)
            last = first, block, lacking
        found.partial |= _up_to(ends, first, block, lacking)
        found.probes |= _probes(job.run, read, first, stop)
    found.partial |= _up_to([found.end], *last) if last and found.end not in found.partial else {}
    return found


def _up_to(
    ends: list[int], first: int, block: np.ndarray, lacking: np.ndarray
) -> dict[int, tuple[str, int]]:
    return {
        end: (checksum(block[: end - first]), int(lacking[: end - first].sum())) for end in ends
    }


def _probes(run: Piece, read: RowReader, first: int, stop: int) -> Probes:
    """Those that lie within some samples of a run."""
    place = run.stored.place
    shift = place.first - run.at
    return probes.probes_of(
        lambda a, b: values_of(run.stored, read(shift + a, shift + b)),
        run.at + stop,
        run.at + first,
    )


def _finished(channel: ChannelEntry, old: ChannelEntry | None, scans: list[_Scan]) -> Scanned:
    """Pieces that are as the store had them keep their keys, and so their beats."""
    runs = list(zip(channel.pieces, scans, strict=True))
    wholes = [_piece(run, found, 0, found.end) for run, found in runs]
    digest = fingerprint(channel.samples, [(one.at, one.stored.digest) for one in wholes])
    missing = channel.samples - sum(one.samples - one.stored.missing for one in wholes)
    kept = [_still_there(piece, runs) for piece in filter(_has_values, old.pieces)] if old else []
    verdict: Verdict | None = "changed" if old else None
    pieces = wholes
    if old and all(kept) and old.samples <= channel.samples:
        verdict, pieces = "same" if digest == old.digest else "grown", list(filter(None, kept))
        for run, found in runs:
            known = [p.stop - run.at for p in pieces if run.at <= p.at < run.stop]
            if (first := max(known, default=0)) < found.end:
                pieces.append(_piece(run, found, first, found.end))
        if sum(piece.samples for piece in pieces) != sum(piece.samples for piece in wholes):
            verdict, pieces = "changed", wholes
    channel = replace(channel, missing=missing, digest=digest, pieces=tuple(pieces))
    return Scanned(channel, {k: p for found in scans for k, p in found.probes.items()}, verdict)


def _has_values(piece: Piece) -> bool:
    """Whatever takes the place of one that was empty, or damaged, is growth."""
    stored = piece.stored
    return stored.missing < stored.samples and DAMAGED not in stored.place.checksums


def _still_there(old: Piece, runs: list[tuple[Piece, _Scan]]) -> Piece | None:
    """A piece as it lies now, if its samples are the same."""
    for run, found in runs:
        if run.at <= old.at and old.stop <= run.stop and old.stop - run.at in found.partial:
            new = _piece(run, found, old.at - run.at, old.stop - run.at)
            return new if new.key == old.key else None
    return None


def _piece(run: Piece, found: _Scan, first: int, stop: int) -> Piece:
    """Some samples of a run. Its array begins with the block that the first of them is in."""
    blocks, stored = slice(first // BLOCK, (stop - 1) // BLOCK), run.stored
    place = stored.place
    last, missing = found.partial[stop]
    start, checksums = blocks.start * BLOCK, "".join([*found.checksums[blocks], last])
    decoding = stored.dtype, stored.baseline, stored.scale, stored.gain, place.offset, place.missing
    digest = fingerprint(stored.fs, *decoding, checksums)
    place = replace(place, first=place.first + start, checksums=checksums)
    stored = replace(
        stored,
        array=fingerprint(place.url, place.index, place.first, digest),
        samples=stop - start,
        missing=missing + sum(found.missing[blocks]),
        digest=digest,
        in_place=place,
    )
    return Piece(stored, digest, first - start, stop - first, run.at + first)
