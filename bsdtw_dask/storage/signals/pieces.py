"""Reading a channel, whose samples may lie in pieces of many arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.io.location import Location
from bsdtw_dask.storage.catalogue.channels import ChannelEntry, Piece
from bsdtw_dask.storage.lazy import lazy_rows
from bsdtw_dask.storage.signals.array_reader import ArrayReader
from bsdtw_dask.storage.signals.chunk_cache import ChunkCache
from bsdtw_dask.storage.signals.coding import CHUNK, Samples
from bsdtw_dask.storage.signals.in_place import InPlaceReader, UserArrays


class SignalReader:
    """Reads any stretch of a channel. Where no piece has a value, it is NaN."""

    def __init__(
        self,
        cohort: Location,
        channel: ChannelEntry,
        until: int = 0,
        cache: ChunkCache | None = None,
        user_arrays: UserArrays | None = None,
    ) -> None:
        """From a bucket, the chunks up to the sample `until` are fetched ahead."""
        self._cohort, self._channel, self._until, self._cache = cohort, channel, until, cache
        self._pieces, self._readers = channel.pieces, dict[str, ArrayReader | InPlaceReader]()
        self._user_arrays = user_arrays
        self._limits = np.array([(p.at, p.stop) for p in self._pieces]).reshape(-1, 2).T

    def __call__(self, first: int, stop: int) -> Samples:
        """The samples from `first` to `stop`, as far as the channel goes."""
        first, stop = max(first, 0), min(stop, self._channel.samples)
        near = np.flatnonzero((self._limits[0] < stop) & (self._limits[1] > first))
        pieces = [some for k in near if (some := self._pieces[k].between(first, stop))]
        self._readers = readers = {one.stored.array: self._reader(one) for one in pieces}

        def read(piece: Piece) -> Samples:
            return readers[piece.stored.array](piece.first, piece.first + piece.samples)

        if len(pieces) == 1 and pieces[0].samples == stop - first:
            return read(pieces[0])
        samples = np.full(max(stop - first, 0), np.nan)
        for piece in pieces:
            place = samples[piece.at - first : piece.stop - first]
            np.copyto(place, read(piece), where=np.isnan(place))
        return samples

    def lazily(self) -> Any:
        """The whole channel as a Dask array."""
        channel = self._channel
        return lazy_rows(self, (channel.samples,), np.float64, CHUNK, f"signal-{channel.digest}")

    def outline(self) -> NDArray[Any]:
        """That of its array; no rows if it has none, or is of several."""
        if not self._channel.is_one_array or self._channel.is_in_place:
            return np.empty((0, 2), "<f4")
        return ArrayReader(self._cohort, self._pieces[0].stored).outline()

    def _reader(self, piece: Piece) -> ArrayReader | InPlaceReader:
        if known := self._readers.get(piece.stored.array):
            return known
        if piece.stored.in_place:
            return InPlaceReader(piece.stored, self._user_arrays)
        until = self._until - piece.at + piece.first
        return ArrayReader(self._cohort, piece.stored, until, self._cache)
