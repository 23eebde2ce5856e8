"""Writing one array of samples, a chunk at a time."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.io.location import Location, flush
from bsdtw_dask.io.remote import in_background
from bsdtw_dask.storage.arrays import read_chunk, write_chunk
from bsdtw_dask.storage.catalogue.channels import StoredArray
from bsdtw_dask.storage.files import SIGNALS, new_array
from bsdtw_dask.storage.signals.coding import (
    CHUNK,
    IN_FLIGHT,
    OUTLINE,
    OUTLINE_FILE,
    Coding,
    Samples,
    codings,
    extremes,
    new_digest,
)
from bsdtw_dask.storage.signals.packs import SHORT, Packer


class SignalWriter:
    """Appends samples to a new array, whose length need not be known."""

    def __init__(
        self,
        cohort: Location,
        generation: int,
        fs: float,
        stated: Coding | None = None,
        packer: Packer | None = None,
    ) -> None:
        """A short signal goes to the `packer`, which alone can say where it then lies."""
        self._array = new_array(generation)
        self._fs = fs
        self._packer = packer
        self._location = cohort / SIGNALS / self._array
        self._waiting: list[Samples] = []
        self._outline: list[NDArray[Any]] = []
        self._written = self._missing = self.samples = 0
        self._digest = new_digest(fs)
        self._codings = codings(stated)
        self._coding = next(self._codings)
        self._sending: deque[Future[Any]] = deque()

    def append(self, samples: Samples) -> None:
        """Add samples at the end."""
        samples = np.ascontiguousarray(samples, "<f8")
        self._digest.update(samples.data)
        self._missing += int(np.count_nonzero(np.isnan(samples)))
        self._waiting.append(samples)
        self.samples += len(samples)
        if self.samples - self._written >= CHUNK:
            waiting = np.concatenate(self._waiting) if self._waiting[1:] else samples
            whole = len(waiting) // CHUNK * CHUNK
            self._write(waiting[:whole])
            self._waiting = [waiting[whole:].copy()] * (whole < len(waiting))

    def close(self) -> StoredArray:
        """Write the last chunk, and then the metadata that makes the chunks an array."""
        if self._packer and 0 < self.samples <= SHORT:
            stored = self._encoded(np.concatenate(self._waiting), lambda: ())
            self._packer.add(entry := self._entry(), stored)
            self._waiting = []
            return entry
        if self.samples > self._written:
            self._write(np.concatenate(self._waiting))
        self._wait(0)
        metadata = self._coding.metadata(self.samples)
        metadata["attributes"] |= {"fs": self._fs}
        if self.samples > CHUNK:
            (self._location / OUTLINE_FILE).write(np.concatenate(self._outline).tobytes())
        (self._location / "zarr.json").write_json(metadata)
        return self._entry()

    def _entry(self) -> StoredArray:
        digest = self._digest.hexdigest()[:20]
        baseline, scale, gain, dtype = self._coding
        coding = dtype, float(baseline), float(scale), float(gain)
        return StoredArray(
            self._array, float(self._fs), self.samples, self._missing, digest, *coding
        )

    def discard(self) -> None:
        """Delete what was written."""
        self._wait(0)
        self._location.remove()
        if self._packer:
            self._packer.discard(self._array)

    def _encoded(self, samples: Samples, earlier: Callable[[], Iterable[Samples]]) -> NDArray[Any]:
        """In the first coding that loses nothing of these, or of the earlier ones."""
        while (
            self._coding.encode(samples[:256]) is None
            or (stored := self._coding.encode(samples)) is None
            or any(self._coding.encode(chunk) is None for chunk in earlier())
        ):
            self._coding = next(self._codings)
            self._wait(0)
        return stored

    def _write(self, samples: Samples) -> None:
        """If these need a wider coding, the earlier chunks are written again in that."""
        old = self._coding

        def earlier() -> Iterator[Samples]:
            for index in range(self._written // CHUNK if self._coding != old else 0):
                yield old.decode(read_chunk(self._location, old.metadata(CHUNK), index))

        stored = self._encoded(samples, earlier)
        metadata = self._coding.metadata(self.samples)
        for index, chunk in enumerate(earlier()):
            write_chunk(self._location, metadata, index * CHUNK, self._coding.encode(chunk))
        write = partial(write_chunk, self._location, metadata, self._written, stored)
        if self._location.is_remote and len(samples) >= CHUNK:
            self._wait(IN_FLIGHT)
            self._sending.append(in_background(write))
        else:
            write()
        if self.samples >= CHUNK:
            self._outline.append(extremes(samples, OUTLINE).astype("<f4"))
        self._written += len(samples)

    def _wait(self, left: int) -> None:
        while len(self._sending) > left:
            self._sending.popleft().result()


def flush_signals(cohort: Location, stored: Iterable[StoredArray]) -> None:
    """Make new arrays durable. A task does so for all of its own at once, which is quicker."""
    arrays = {cohort / SIGNALS / one.folder for one in stored if not one.in_place}
    arrays = arrays if cohort.is_local else set()
    flush(one for array in arrays for one in (*array.walk(), array / "c", array))
