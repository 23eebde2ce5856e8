"""Rows of numbers on disk, so that a table is parsed once and read several times."""

import tempfile
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from bsdtw_dask.readers.recording import Samples

FIRST_EXTENT = 2**12
"""Bytes. Each further extent of a spool is twice the last, so that their list stays short."""


class SpoolFile:
    """One temporary file with no name, which holds any number of spools."""

    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile(prefix="bsdtw-")  # noqa: SIM115
        self._size = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.file.close()

    def reserve(self, size: int) -> int:
        """The place of so many bytes that no other spool will use."""
        self._size += size
        return self._size - size


class Spool:
    """A matrix that grows at its end."""

    def __init__(self, disk: SpoolFile, width: int) -> None:
        self.disk, self.width, self.rows = disk, width, 0
        self._extents: list[int] = []

    def append(self, rows: Samples) -> None:
        """Add rows at the end."""
        data = np.ascontiguousarray(rows, np.float64).reshape(-1).view(np.uint8)
        for part in self._parts(self.rows, data):
            self.disk.file.write(part.data)
        self.rows += len(rows)

    def read(self, first: int, stop: int) -> Samples:
        """Rows `first` to `stop`, as far as there are any."""
        rows = np.empty((max(min(stop, self.rows) - first, 0), self.width))
        for part in self._parts(first, rows.reshape(-1).view(np.uint8)):
            self.disk.file.readinto(part.data)
        return rows

    def blocks(self, rows: int) -> Iterator[Samples]:
        """All rows, so many at a time."""
        return (self.read(first, first + rows) for first in range(0, self.rows, rows))

    def _parts(self, row: int, data: Any) -> Iterator[Any]:
        """Cut the bytes of some rows by extent, and seek to the place of each part."""
        place = 8 * self.width * int(row)
        while len(data):
            extent = (place // FIRST_EXTENT + 1).bit_length() - 1
            if extent == len(self._extents):
                self._extents.append(self.disk.reserve(FIRST_EXTENT << extent))
            within = place - ((FIRST_EXTENT << extent) - FIRST_EXTENT)
            size = min((FIRST_EXTENT << extent) - within, len(data))
            self.disk.file.seek(self._extents[extent] + within)
            yield data[:size]
            place, data = place + size, data[size:]
