"""Reading one array of samples, a chunk at a time."""

from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.io.remote import in_background
from bsdtw_dask.storage.arrays import read_chunk, reading
from bsdtw_dask.storage.catalogue.channels import StoredArray
from bsdtw_dask.storage.files import SIGNALS
from bsdtw_dask.storage.signal_store import where_it_is_now
from bsdtw_dask.storage.signals.chunk_cache import ChunkCache
from bsdtw_dask.storage.signals.coding import (
    CHUNK,
    IN_FLIGHT,
    OUTLINE,
    OUTLINE_FILE,
    Samples,
    coding_of,
    extremes,
)

REPAIR = "`bsdtw upgrade` on its store reads it again from its source"


class ArrayReader:
    """Reads any stretch. It keeps the last chunks, so reading onwards decodes each one once."""

    def __init__(
        self,
        cohort: Location,
        array: StoredArray,
        until: int = 0,
        cache: ChunkCache | None = None,
    ) -> None:
        """From a bucket, the chunks up to the sample `until` are fetched ahead."""
        self._cohort, self._array = cohort, array
        self._location = cohort / SIGNALS / array.folder
        self._last = -(-min(until, array.samples) // CHUNK) * cohort.is_remote
        self._fetching: dict[int, Future[NDArray[Any]]] = {}
        self._coding, self._cache = coding_of(array), cache
        self._chunks: dict[int, NDArray[Any]] = {}

    def __call__(self, first: int, stop: int) -> Samples:
        """The samples from `first` to `stop`, as far as there are any."""
        first = max(first, 0)
        stop = min(stop, self._array.samples)
        if first >= stop:
            return np.empty(0)
        indices = range(first // CHUNK, (stop - 1) // CHUNK + 1)
        self._chunks = chunks = {index: self._chunk(index) for index in indices}
        parts = [chunks[i][max(first - i * CHUNK, 0) : stop - i * CHUNK] for i in indices]
        return self._coding.decode(parts[0] if len(parts) == 1 else np.concatenate(parts))

    def outline(self) -> NDArray[Any]:
        """`extremes` of each `OUTLINE` samples; no rows if they were not stored."""
        try:
            stored = b"" if self._array.packed else (self._location / OUTLINE_FILE).read()
        except FileNotFoundError:
            stored = b""
        whole = len(stored) == 8 * -(-self._array.samples // OUTLINE)
        return np.frombuffer(stored if whole else b"", "<f4").reshape(-1, 2)

    def check(self) -> None:
        """Raise if any chunk, or the outline, is damaged."""
        outline = self.outline()
        for first in range(0, self._array.samples, CHUNK):
            samples = self(first, first + CHUNK)
            rows = outline[first // OUTLINE : (first + CHUNK) // OUTLINE]
            if len(rows) and not np.array_equal(
                rows, extremes(samples, OUTLINE).astype("<f4"), True
            ):
                raise InputError(f"{self._location}: its outline is corrupt; {REPAIR}")

    def _chunk(self, index: int) -> NDArray[Any]:
        if (chunk := self._chunks.get(index)) is not None:
            return chunk
        for later in set(range(index + 1, min(index + IN_FLIGHT, self._last))) - set(
            self._fetching
        ):
            self._fetching[later] = in_background(partial(self._read, later))
        return self._fetching.pop(index).result() if index in self._fetching else self._read(index)

    def stored(self) -> NDArray[Any]:
        """All of a signal of one chunk, in its coding."""
        return self._chunk(0)[: self._array.samples]

    def _read(self, index: int) -> NDArray[Any]:
        """Another recording's removal may have moved a short signal to a new pack."""
        while True:
            try:
                return self._read_from(self._array, index)
            except InputError:
                moved = where_it_is_now(self._cohort, self._array) if self._array.packed else None
                if moved is None or moved.packed == self._array.packed:
                    raise
                self._array = moved

    def _read_from(self, array: StoredArray, index: int) -> NDArray[Any]:
        location, packed = self._cohort / SIGNALS / array.folder, array.packed
        metadata = self._coding.metadata(packed.length if packed else array.samples)
        read = partial(read_chunk, location, metadata, index)
        with reading(location, REPAIR):
            chunk = self._cache.chunk((array.folder, index), read) if self._cache else read()
        return chunk[packed.first : packed.first + array.samples] if packed else chunk
