"""Samples that stay in a user's Zarr array. We only ever read there.

The catalogue has a checksum for each block of them, and every read is checked against that. So the
array may be appended to or chunked anew, and any other change is noticed.
"""

import gzip
import math
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import xxhash
from numpy.typing import NDArray

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.storage.catalogue.channels import InPlace, StoredArray
from bsdtw_dask.storage.signals.chunk_cache import ChunkCache
from bsdtw_dask.storage.signals.coding import Samples, as_values, coding_of
from bsdtw_dask.storage.signals.tiles import SHARED_BYTES, Box, Index, RowReader, chunk_row
from bsdtw_dask.storage.signals.user_chunks import UserArray

BLOCK, DIGITS = 2**16, 16
"""Each block of so many samples has a checksum of so many hexadecimal digits."""
FOLLOW = "run it again with --refresh"
UNREADABLE = (ValueError, RuntimeError, IndexError, EOFError, gzip.BadGzipFile, zlib.error)
"""What Zarr and its codecs raise for a damaged chunk, or for an array of another shape."""
REMOTE_TILE = 2**21
"""Samples, over all rows of a tile. A bucket is asked for all its chunks at once."""


def checksum(stored: NDArray[Any]) -> str:
    """Of some samples as they are stored."""
    return xxhash.xxh3_64_hexdigest(np.ascontiguousarray(stored).data)


def values_of(array: StoredArray, stored: NDArray[Any]) -> Samples:
    """Some of its samples, from their stored numbers."""
    return as_values(stored, coding_of(array), array.place.offset, array.place.missing)


class UserArrays:
    """Those that one task reads."""

    def __init__(self, cache: ChunkCache, wanted: Iterable[StoredArray] = ()) -> None:
        """Of the rows that are `wanted`, those that share chunks are decoded together."""
        self._cache, self._opened = cache, dict[str, UserArray]()
        self._boxes: dict[tuple[str, Index], Box] = {}
        for place in (one.in_place for one in wanted if one.in_place):
            self._boxes[shared_chunks(place)] = self._box(place).including(place.index)
        if any(box.rows > 1 for box in self._boxes.values()):
            cache.capacity = max(cache.capacity, SHARED_BYTES)

    def reader(self, place: InPlace) -> RowReader:
        """Of the whole row, unchecked."""
        location, box = Location(place.url), self._box(place).including(place.index)
        if place.url not in self._opened:
            self._opened[place.url] = UserArray(location)
        length = place.chunk_samples
        length *= math.ceil(REMOTE_TILE / box.rows / length) if location.is_remote else 1
        return RowReader(self._opened[place.url], place.url, place.index, box, self._cache, length)

    def _box(self, place: InPlace) -> Box:
        return self._boxes.get(shared_chunks(place), Box(place.index, place.index))


def shared_chunks(place: InPlace) -> tuple[str, Index]:
    """Equal for the signals that lie in the same chunks, if they are of the same time."""
    return place.url, chunk_row(place.index, place.chunks)


class InPlaceReader:
    """As `ArrayReader`, for an array that is in place."""

    def __init__(self, array: StoredArray, arrays: UserArrays | None = None) -> None:
        self._array, self._place = array, array.place
        self._arrays = arrays or UserArrays(ChunkCache())
        self._row: RowReader | None = None
        self._blocks: dict[int, NDArray[Any]] = {}

    def __call__(self, first: int, stop: int) -> Samples:
        """The samples from `first` to `stop`, as far as there are any."""
        first, stop = max(first, 0), min(stop, self._array.samples)
        if first >= stop:
            return np.empty(0)
        numbers = range(first // BLOCK, (stop - 1) // BLOCK + 1)
        self._blocks = blocks = {number: self._block(number) for number in numbers}
        parts = [blocks[k][max(first - k * BLOCK, 0) : stop - k * BLOCK] for k in numbers]
        return values_of(self._array, parts[0] if len(parts) == 1 else np.concatenate(parts))

    def check(self) -> None:
        """Raise if any of its samples has changed."""
        for number in range(math.ceil(self._array.samples / BLOCK)):
            self._block(number)

    def _block(self, number: int) -> NDArray[Any]:
        if number in self._blocks:
            return self._blocks[number]
        place, first = self._place, number * BLOCK
        stop = min(first + BLOCK, self._array.samples)
        try:
            self._row = self._row or self._arrays.reader(place)
            block = self._row(place.first + first, place.first + stop)
        except FileNotFoundError:
            raise InputError(
                f"{place.url}: this array holds the samples, and is gone; put it back, or run it "
                "from where it is now"
            ) from None
        except UNREADABLE as error:
            raise InputError(
                f"{place.url}: a chunk cannot be read ({error}); restore it, and {FOLLOW}"
            ) from None
        if checksum(block) != place.checksums[DIGITS * number : DIGITS * (number + 1)]:
            raise InputError(
                f"{place.url}: its samples have changed since they were read; restore them, or "
                f"{FOLLOW}"
            )
        return block
