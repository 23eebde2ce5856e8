"""Counting what each piece of a joined channel adds, and where overlapping files differ."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from bsdtw_dask.cohort.assembly.comparing import Read, are_close
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.storage.catalogue.channels import ChannelEntry, Piece
from bsdtw_dask.storage.catalogue.recordings import Recording
from bsdtw_dask.storage.signals.coding import CHUNK


class Counts(NamedTuple):
    """As the fields of a `Piece`."""

    filled: int
    differing: int


class _Overlap(NamedTuple):
    """A piece, and the earlier ones that it overlaps."""

    piece: Piece
    earlier: tuple[Piece, ...]

    @property
    def key(self) -> str:
        every = (self.piece, *self.earlier)
        return fingerprint([(p.key, p.first, p.samples, p.at - self.piece.at) for p in every])


def known_counts(recordings: Iterable[Recording]) -> dict[str, Counts]:
    """What has been counted for some recordings, and need not be read again."""
    return {
        overlap.key: Counts(overlap.piece.filled, overlap.piece.differing)
        for recording in recordings
        for channel in recording.channels
        for overlap in _overlaps(channel)
        if overlap.piece.filled and not _is_plain(overlap)
    }


def with_counts(recording: Recording, read: Read, known: dict[str, Counts]) -> Recording:
    """With its missing samples, and with a warning if its files differ where they overlap."""

    def counted(channel: ChannelEntry) -> ChannelEntry:
        pieces = []
        for overlap in _overlaps(channel):
            counts = _uncounted(overlap) if _is_plain(overlap) else known.get(overlap.key)
            pieces.append(replace(overlap.piece, **(counts or _count(overlap, read))._asdict()))
        missing = channel.samples - sum(piece.filled for piece in pieces)
        return replace(channel, pieces=tuple(pieces), missing=missing)

    channels = tuple(one if one.is_one_array else counted(one) for one in recording.channels)
    seconds = max(sum(piece.differing for piece in one.pieces) / one.fs for one in channels)
    warning = (
        f"its files overlap, and for {seconds:.4g} s their samples differ: the earlier file's are "
        "used; check their clocks, and whose they are"
    )
    warnings = filter(None, [recording.warning, warning if seconds else ""])
    return replace(recording, channels=channels, warning="; ".join(warnings))


def _overlaps(channel: ChannelEntry) -> Iterator[_Overlap]:
    starts, stops = np.array([(p.at, p.stop) for p in channel.pieces]).reshape(-1, 2).T
    for index, piece in enumerate(channel.pieces):
        overlapped = np.flatnonzero((starts[:index] < piece.stop) & (stops[:index] > piece.at))
        yield _Overlap(piece, tuple(channel.pieces[k] for k in overlapped))


def _is_plain(overlap: _Overlap) -> bool:
    """Whether its counts follow from those of its array."""
    stored = overlap.piece.stored
    return not overlap.earlier and (overlap.piece.samples == stored.samples or not stored.missing)


def _uncounted(overlap: _Overlap) -> Counts:
    return Counts(max(overlap.piece.samples - overlap.piece.stored.missing, 0), 0)


def _count(overlap: _Overlap, read: Read) -> Counts:
    """If it cannot be read, the task that finds its beats says so."""
    piece = overlap.piece
    channel = replace(piece.stored.as_channel(), samples=piece.stop)
    filled = differing = 0
    for first in range(piece.at, piece.stop, CHUNK):
        own = read(replace(channel, pieces=(piece,)), first, first + CHUNK)
        known = read(replace(channel, pieces=overlap.earlier), first, first + CHUNK)
        if not len(own) or len(own) != len(known):
            return _uncounted(overlap)
        has_value, had_value = ~np.isnan(own), ~np.isnan(known)
        filled += int((has_value & ~had_value).sum())
        differing += int((has_value & had_value & ~are_close(own, known)).sum())
    return Counts(filled, differing)
