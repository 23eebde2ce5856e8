"""Rows of numbers on disk, so that a table is parsed once and read several times."""

import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any

import numpy as np

from bsdtw_dask.readers.recording import BLOCK, Blocks, Samples, missing_blocks

FIRST_EXTENT = 2**12
"""Bytes. Each further extent of a spool is twice the last, so that their list stays short."""


def spool_file() -> Any:
    """A temporary file with no name, which holds any number of spools."""
    return tempfile.TemporaryFile(prefix="bsdtw-")


class Spool:
    """A matrix that grows at its end."""

    def __init__(self, disk: IO[bytes], width: int) -> None:
        self.disk: Any = disk
        self.width, self.rows = width, 0
        self._extents: list[int] = []

    def append(self, rows: Samples) -> None:
        """Add rows at the end."""
        data = np.ascontiguousarray(rows, np.float64).reshape(-1).view(np.uint8)
        for part in self._parts(self.rows, data):
            self.disk.write(part.data)
        self.rows += len(rows)

    def read(self, first: int, stop: int) -> Samples:
        """Rows `first` to `stop`, as far as there are any."""
        rows = np.empty((max(min(stop, self.rows) - first, 0), self.width))
        for part in self._parts(first, rows.reshape(-1).view(np.uint8)):
            self.disk.readinto(part.data)
        return rows

    def blocks(self, rows: int) -> Iterator[Samples]:
        """All rows, so many at a time."""
        return (self.read(first, first + rows) for first in range(0, self.rows, rows))

    def as_waveforms(self, runs: Iterable[tuple[int, int, int]], chosen: Sequence[int]) -> Blocks:
        """Some columns. A run is a number of missing samples, and then a first row and a stop."""
        for missing, first, stop in runs:
            for index in chosen:
                yield from missing_blocks(index, missing)
            for at in range(first, stop, BLOCK // 4):
                rows = self.read(at, min(at + BLOCK // 4, stop))
                yield from ((index, rows[:, index]) for index in chosen)

    def _parts(self, row: int, data: Any) -> Iterator[Any]:
        """Cut the bytes of some rows by extent, and seek to the place of each part."""
        place = 8 * self.width * int(row)
        while len(data):
            extent = (place // FIRST_EXTENT + 1).bit_length() - 1
            if extent == len(self._extents):
                self._extents.append(end := self.disk.seek(0, os.SEEK_END))
                self.disk.truncate(end + (FIRST_EXTENT << extent))
            within = place - ((FIRST_EXTENT << extent) - FIRST_EXTENT)
            size = min((FIRST_EXTENT << extent) - within, len(data))
            self.disk.seek(self._extents[extent] + within)
            yield data[:size]
            place, data = place + size, data[size:]
