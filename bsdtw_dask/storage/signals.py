"""Writing and reading one channel's samples, a chunk at a time."""

import hashlib
import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.storage.arrays import Metadata, array_at, describe, read_chunk, reading, write_chunk
from bsdtw_dask.storage.catalogue import ChannelEntry
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.variables import SAMPLES

CHUNK = 2**19
"""Samples: 4 MB, or about half an hour at 256 Hz."""
Samples = NDArray[np.float64]


def _metadata(samples: int) -> Metadata:
    return describe(SAMPLES, (samples,), (min(samples, CHUNK),))


class SignalWriter:
    """Appends samples to a new array, whose length need not be known."""

    def __init__(self, cohort: Location, array: str, fs: float) -> None:
        self._location, self._array, self._fs = cohort / "signals" / array, array, fs
        self._waiting: list[Samples] = []
        self._written = self._missing = self.samples = 0
        self._digest = hashlib.sha256(struct.pack("<d", fs))

    def append(self, samples: Samples) -> None:
        """Add samples at the end."""
        samples = np.ascontiguousarray(samples, "<f8")
        self._digest.update(samples.data)
        self._missing += int(np.isnan(samples).sum())
        self._waiting.append(samples)
        self.samples += len(samples)
        if self.samples - self._written >= CHUNK:
            waiting = np.concatenate(self._waiting)
            whole = len(waiting) // CHUNK * CHUNK
            write_chunk(self._location, _metadata(CHUNK), self._written, waiting[:whole])
            self._waiting, self._written = [waiting[whole:].copy()], self._written + whole

    def close(self, name: str, signal: str, units: str) -> ChannelEntry:
        """Write the last chunk, and then the metadata that makes the chunks an array."""
        metadata = _metadata(self.samples)
        if self.samples > self._written:
            write_chunk(self._location, metadata, self._written, np.concatenate(self._waiting))
        metadata["attributes"] |= {"channel": name, "fs": self._fs, "units": units}
        (self._location / "zarr.json").write_json(metadata)
        digest = self._digest.hexdigest()[:20]
        return ChannelEntry(
            name, signal, self._fs, units, self.samples, self._missing, self._array, digest
        )


class SignalReader:
    """Reads any stretch. It keeps the last chunks, so reading onwards decodes each one once."""

    def __init__(self, cohort: Location, channel: ChannelEntry) -> None:
        self._location, self._samples = cohort / "signals" / channel.array, channel.samples
        self._metadata = _metadata(channel.samples)
        self._chunks: dict[int, Samples] = {}

    def __call__(self, first: int, stop: int) -> Samples:
        """The samples from `first` to `stop`, as far as there are any."""
        first, stop = max(first, 0), min(stop, self._samples)
        if first >= stop:
            return np.empty(0)
        indices = range(first // CHUNK, (stop - 1) // CHUNK + 1)
        self._chunks = {index: self._chunk(index) for index in indices}
        parts = [self._chunks[i][max(first - i * CHUNK, 0) : stop - i * CHUNK] for i in indices]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def as_zarr(self) -> Any:
        """The whole array, unread."""
        return array_at(self._location, self._metadata)

    def _chunk(self, index: int) -> Samples:
        if index in self._chunks:
            return self._chunks[index]
        with reading(self._location, "ingest the recordings again with --overwrite"):
            return read_chunk(self._location, self._metadata, index)
