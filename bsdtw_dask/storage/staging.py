"""Checkpoints: finished work that waits to be committed, so that a run can resume.

Each task writes one file of beats and then a receipt. Names follow from the work, so a task that
runs twice writes the same bytes twice.
"""

import dataclasses
import zlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.methods.engine.epochs import TimeCounts
from bsdtw_dask.methods.interface import Beats
from bsdtw_dask.storage.catalogue import fingerprint
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.remote import at_once

FOLDER = "staging"


@dataclass(frozen=True, slots=True)
class Share:
    """Units `first` to `stop` of the `total` that make up the series `key`."""

    key: str
    first: int
    stop: int
    total: int


@dataclass(frozen=True, slots=True)
class Stored:
    """Where a share's beats lie."""

    file: str
    offset: int
    count: int
    columns: str
    """Their names, separated by spaces."""
    checksum: int

    @property
    def size(self) -> int:
        """In bytes."""
        return 8 * self.count * len(self.columns.split())


@dataclass(frozen=True, slots=True)
class Piece:
    """A finished share."""

    share: Share
    stored: Stored
    tally: TimeCounts


def stage(results: Location, finished: Sequence[tuple[Share, Beats, TimeCounts]]) -> list[Piece]:
    """Keep a task's beats."""
    if not finished:
        return []
    file = fingerprint([dataclasses.astuple(share) for share, _, _ in finished])
    pieces, blocks, offset = [], [], 0
    for share, beats, tally in finished:
        columns = [np.ascontiguousarray(column, "<f8") for column in beats.values()]
        checksum = reduce(lambda so_far, column: zlib.crc32(column.data, so_far), columns, 0)
        stored = Stored(file, offset, len(beats["time"]), " ".join(beats), checksum)
        pieces.append(Piece(share, stored, tally))
        blocks += [column.data for column in columns]
        offset += stored.size
    (results / FOLDER / f"{file}.beats").write(b"".join(blocks))
    (results / FOLDER / f"{file}.json").write_json([dataclasses.asdict(piece) for piece in pieces])
    return pieces


def staged(results: Location) -> list[Piece]:
    """All that earlier runs finished and did not commit."""
    pieces, names = [], (results / FOLDER).children()
    present = set(names)
    for name in names:
        if name.endswith(".json") and name.replace(".json", ".beats") in present:
            try:
                receipt = (results / FOLDER / name).read_json()
            except ValueError:  # cut short by a power failure; the work is done again
                continue
            for piece in receipt:
                share, stored = Share(**piece["share"]), Stored(**piece["stored"])
                pieces.append(Piece(share, stored, TimeCounts(**piece["tally"])))
    return pieces


def fetch(results: Location, wanted: Collection[Stored]) -> dict[Stored, Beats]:
    """The beats of some pieces. A damaged file is discarded, so that the next run redoes it."""
    spans: dict[str, tuple[int, int]] = {}
    for stored in wanted:
        first, stop = spans.get(stored.file, (stored.offset, 0))
        spans[stored.file] = min(first, stored.offset), max(stop, stored.offset + stored.size)

    def read(name: str) -> memoryview:
        return memoryview((results / FOLDER / f"{name}.beats").read(*spans[name]))

    tables, contents = {}, dict(zip(spans, at_once(read, spans, results.is_remote), strict=True))
    for stored in wanted:
        name, names = stored.file, stored.columns.split()
        block = contents[name][stored.offset - spans[name][0] :][: stored.size]
        if zlib.crc32(block) != stored.checksum:
            (results / FOLDER / f"{name}.json").remove()
            raise InputError(f"{results}: staged beats were damaged; run the same command again")
        columns = np.frombuffer(block, "<f8").reshape(len(names), stored.count)
        tables[stored] = dict(zip(names, columns, strict=True))
    return tables
