"""Reading one row of a user's array, whose chunks may hold other rows too.

A tile is some whole chunks along time, cut down to the rows that are wanted of them. So a chunk is
decoded once for all of those rows.
"""

import math
from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.storage.catalogue.channels import TIME_AXIS
from bsdtw_dask.storage.signals.chunk_cache import ChunkCache

Index = tuple[int, ...]
"""A row's place on each axis, with `TIME_AXIS` on that of time."""
SHORTEST_TILE = 2**17
"""Samples, over all its rows. Each call to Zarr costs as much as decoding these."""
SHARED_BYTES = 2**28
"""The most that a task holds of the tiles that its rows share."""


class Box(NamedTuple):
    """Some rows of an array: on each axis, the first place and the last."""

    firsts: Index
    lasts: Index

    @property
    def rows(self) -> int:
        """How many it has."""
        return math.prod(b - a + 1 for a, b in zip(self.firsts, self.lasts, strict=True))

    def including(self, index: Index) -> "Box":
        """The smallest that has another row too."""
        return Box(tuple(map(min, self.firsts, index)), tuple(map(max, self.lasts, index)))

    def slices(self, times: slice) -> tuple[slice, ...]:
        """What to ask an array for, to get some samples of all its rows."""
        pairs = zip(self.firsts, self.lasts, strict=True)
        return tuple(times if a == TIME_AXIS else slice(a, b + 1) for a, b in pairs)

    def row(self, values: NDArray[Any], index: Index) -> NDArray[Any]:
        """One row of what `slices` gave."""
        pairs = zip(self.firsts, index, strict=True)
        return values[tuple(slice(None) if a == TIME_AXIS else k - a for a, k in pairs)]


def chunk_row(index: Index, chunks: tuple[int, ...]) -> Index:
    """Equal for the rows that share their chunks."""
    return tuple(place // size for place, size in zip(index, chunks, strict=True))


class RowReader:
    """Reads any stretch of one row, as it is stored. It keeps its last tiles."""

    def __init__(
        self, array: Any, name: Hashable, index: Index, box: Box, cache: ChunkCache, chunk: int
    ) -> None:
        """`name` is the array's in the cache, and `chunk` the length of its chunks along time."""
        self._array, self._name, self._index, self._box = array, name, index, box
        self._cache, self._length = cache, chunk * math.ceil(SHORTEST_TILE / box.rows / chunk)
        self._tiles: dict[int, NDArray[Any]] = {}

    def __call__(self, first: int, stop: int) -> NDArray[Any]:
        """The samples from `first` to `stop`, which is later."""
        length = self._length
        numbers = range(first // length, (stop - 1) // length + 1)
        self._tiles = tiles = {number: self._tile(number) for number in numbers}
        parts = [tiles[k][max(first - k * length, 0) : stop - k * length] for k in numbers]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _tile(self, number: int) -> NDArray[Any]:
        if number in self._tiles:
            return self._tiles[number]
        tile = self._cache.chunk((self._name, self._box, number), partial(self._read, number))
        return self._box.row(tile, self._index)

    def _read(self, number: int) -> NDArray[Any]:
        times = slice(number * self._length, (number + 1) * self._length)
        return np.asarray(self._array[self._box.slices(times)])
