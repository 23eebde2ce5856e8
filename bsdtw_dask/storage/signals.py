"""Writing and reading one array of samples, a chunk at a time.

They are kept as integers where that loses nothing, and as floats otherwise.
"""

import hashlib
import importlib
import itertools
import struct
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location, flush
from bsdtw_dask.io.remote import in_background
from bsdtw_dask.storage.arrays import Metadata, describe, read_chunk, reading, write_chunk
from bsdtw_dask.storage.catalogue import ChannelEntry, Packed
from bsdtw_dask.storage.files import SIGNALS, new_array
from bsdtw_dask.storage.signal_store import where_it_is_now
from bsdtw_dask.storage.variables import SAMPLES

CHUNK = 2**19
"""Samples: about half an hour at 256 Hz."""
PACK, SHORT = 2**18, 2**17
"""Signals of up to the second many samples share arrays of up to the first."""
MOST_DECIMALS, IN_FLIGHT = 6, 4
CACHED_BYTES = 2**26
"""Three days of one channel at 125 Hz."""
OUTLINE, OUTLINE_FILE = 2**9, "outline"
"""Beside the chunks of a long channel lie the extremes of each run of so many samples."""
Samples = NDArray[np.float64]
_MISSING = {"int16": -(2**15), "int32": -(2**31)}
_REPAIR = "`bsdtw upgrade` on its store reads it again from its source"


class Coding(NamedTuple):
    """A sample is `(integer - baseline) * scale / gain`, in that order, as its format has it."""

    baseline: float = 0.0
    scale: float = 1.0
    gain: float = 1.0
    dtype: str = "int16"

    def encode(self, samples: Samples) -> NDArray[Any] | None:
        """None if anything would be lost."""
        if self.dtype == "float64":
            return samples
        stored = np.empty(len(samples), self.dtype)
        return None if _kernels().encode(_plain(samples), *self._terms, stored) else stored

    def decode(self, stored: NDArray[Any]) -> Samples:
        """The samples."""
        if self.dtype == "float64":
            return stored
        _kernels().decode(_plain(stored), *self._terms, samples := np.empty(len(stored)))
        return samples

    @property
    def _missing(self) -> int:
        return _MISSING[self.dtype]

    @property
    def _terms(self) -> tuple[float, float, float, int]:
        return float(self.baseline), float(self.scale), float(self.gain), self._missing

    def metadata(self, samples: int) -> Metadata:
        """Of an array of this length. CF's attributes let xarray decode it, to within rounding."""
        metadata = describe(SAMPLES[self.dtype], (samples,), (min(samples, CHUNK),))
        if self.dtype != "float64":
            factor, missing = self.scale / self.gain, self._missing
            decoding = {"scale_factor": factor, "add_offset": -self.baseline * factor}
            metadata["attributes"] |= decoding | {"missing_value": missing}
        return metadata


def coding_of(array: ChannelEntry) -> Coding:
    """That in which an array is stored."""
    return Coding(array.baseline, array.scale, array.gain, array.dtype)


def _kernels() -> Any:
    """Selecting beats must not load numba."""
    return importlib.import_module("bsdtw_dask.kernels.signal.coding")


def _plain(array: NDArray[Any]) -> NDArray[Any]:
    """Contiguous and read-only, so that one compiled kernel serves all."""
    array = np.ascontiguousarray(array).view()
    array.flags.writeable = False
    return array


def _codings(stated: Coding | None) -> Iterator[Coding]:
    """What to try, in order. Without a word from the format, samples may be decimal numbers."""
    guesses = [stated] if stated else [Coding(gain=10.0**n) for n in range(MOST_DECIMALS + 1)]
    for dtype in ("int16", "int32"):
        yield from (guess._replace(dtype=dtype) for guess in guesses)
    yield Coding(dtype="float64")


def extremes(samples: Samples, size: int) -> Samples:
    """Rows of the lowest and highest of each `size` samples; NaN where all are missing."""
    starts = np.arange(0, len(samples), size)
    return np.column_stack([reduce.reduceat(samples, starts) for reduce in (np.fmin, np.fmax)])


def new_digest(fs: float) -> Any:
    """The hash that a channel's samples are added to, as little-endian doubles."""
    return hashlib.sha256(struct.pack("<d", fs))


class Packer:
    """Writes short signals end to end in shared arrays, since a file costs more than its bytes."""

    def __init__(self, cohort: Location, generation: int) -> None:
        self._cohort = cohort
        self._generation = generation
        self._turn = threading.Lock()
        self._waiting: dict[str, dict[ChannelEntry, NDArray[Any]]] = defaultdict(dict)
        """By their data type."""
        self._packed: dict[str, ChannelEntry] = {}

    def add(self, array: ChannelEntry, stored: NDArray[Any]) -> None:
        """Take a signal, in its coding. Several threads may do so."""
        with self._turn:
            waiting = self._waiting[array.dtype]
            is_full = sum(map(len, waiting.values())) + len(stored) > PACK
            full = self._waiting.pop(array.dtype) if is_full else {}
            self._waiting[array.dtype][array] = stored
        self._write(full)

    def discard(self, name: str) -> None:
        """Leave a signal out, unless its pack is written."""
        with self._turn:
            for waiting in self._waiting.values():
                for array in [array for array in waiting if array.array == name]:
                    del waiting[array]

    def close(self) -> dict[str, ChannelEntry]:
        """Write the last packs, and say by its name where each signal lies."""
        while self._waiting:
            self._write(self._waiting.popitem()[1])
        return self._packed

    def _write(self, signals: dict[ChannelEntry, NDArray[Any]]) -> None:
        """A pack says how to decode it only if that is the same for all."""
        if not signals:
            return
        values = np.concatenate(list(signals.values()))
        name = new_array(self._generation)
        coding, *others = set(map(coding_of, signals))
        metadata = (Coding(dtype=coding.dtype) if others else coding).metadata(len(values))
        write_chunk(location := self._cohort / SIGNALS / name, metadata, 0, values)
        (location / "zarr.json").write_json(metadata)
        self._packed |= placed_in(name, list(signals))


def placed_in(pack: str, arrays: list[ChannelEntry]) -> dict[str, ChannelEntry]:
    """Some signals by their names, end to end in a pack."""
    *firsts, length = itertools.accumulate((array.samples for array in arrays), initial=0)
    return {
        array.array: replace(array, packed=Packed(pack, first, length))
        for array, first in zip(arrays, firsts, strict=True)
    }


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
        self._codings = _codings(stated)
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

    def close(self, name: str, signal: str, units: str) -> ChannelEntry:
        """Write the last chunk, and then the metadata that makes the chunks an array."""
        if self._packer and 0 < self.samples <= SHORT:
            stored = self._encoded(np.concatenate(self._waiting), lambda: ())
            self._packer.add(entry := self._entry(name, signal, units), stored)
            self._waiting = []
            return entry
        if self.samples > self._written:
            self._write(np.concatenate(self._waiting))
        self._wait(0)
        metadata = self._coding.metadata(self.samples)
        metadata["attributes"] |= {"channel": name, "fs": self._fs, "units": units}
        if self.samples > CHUNK:
            (self._location / OUTLINE_FILE).write(np.concatenate(self._outline).tobytes())
        (self._location / "zarr.json").write_json(metadata)
        return self._entry(name, signal, units)

    def _entry(self, name: str, signal: str, units: str) -> ChannelEntry:
        about = self._fs, units, self.samples, self._missing, self._array
        digest = self._digest.hexdigest()[:20]
        return ChannelEntry(name, signal, *about, digest, **self._coding._asdict())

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


class ChunkCache:
    """The last chunks that a task has read, for its later steps and for the others in a pack."""

    def __init__(self) -> None:
        self._chunks: dict[tuple[str, int], NDArray[Any]] = {}
        self._turns: dict[tuple[str, int], threading.Lock] = defaultdict(threading.Lock)
        self._turn, self._bytes = threading.Lock(), 0

    def chunk(self, key: tuple[str, int], read: Callable[[], NDArray[Any]]) -> NDArray[Any]:
        """Of several threads that want the same one, only the first reads it."""
        with self._turn:
            own_turn = self._turns[key]
        with own_turn:
            if (chunk := self._chunks.get(key)) is None:
                chunk = read()
                with self._turn:
                    self._chunks[key], self._bytes = chunk, self._bytes + chunk.nbytes
                    while self._bytes > CACHED_BYTES:
                        self._bytes -= self._chunks.pop(next(iter(self._chunks))).nbytes
        return chunk


class ArrayReader:
    """Reads any stretch. It keeps the last chunks, so reading onwards decodes each one once."""

    def __init__(
        self,
        cohort: Location,
        channel: ChannelEntry,
        until: int = 0,
        cache: ChunkCache | None = None,
    ) -> None:
        """From a bucket, the chunks up to the sample `until` are fetched ahead."""
        self._cohort, self._channel = cohort, channel
        self._location = cohort / SIGNALS / channel.folder
        self._last = -(-min(until, channel.samples) // CHUNK) * cohort.is_remote
        self._fetching: dict[int, Future[NDArray[Any]]] = {}
        self._coding, self._cache = coding_of(channel), cache
        self._chunks: dict[int, NDArray[Any]] = {}

    def __call__(self, first: int, stop: int) -> Samples:
        """The samples from `first` to `stop`, as far as there are any."""
        first = max(first, 0)
        stop = min(stop, self._channel.samples)
        if first >= stop:
            return np.empty(0)
        indices = range(first // CHUNK, (stop - 1) // CHUNK + 1)
        self._chunks = chunks = {index: self._chunk(index) for index in indices}
        parts = [chunks[i][max(first - i * CHUNK, 0) : stop - i * CHUNK] for i in indices]
        return self._coding.decode(parts[0] if len(parts) == 1 else np.concatenate(parts))

    def outline(self) -> NDArray[Any]:
        """`extremes` of each `OUTLINE` samples; no rows if they were not stored."""
        try:
            stored = b"" if self._channel.packed else (self._location / OUTLINE_FILE).read()
        except FileNotFoundError:
            stored = b""
        whole = len(stored) == 8 * -(-self._channel.samples // OUTLINE)
        return np.frombuffer(stored if whole else b"", "<f4").reshape(-1, 2)

    def check(self) -> None:
        """Raise if any chunk, or the outline, is damaged."""
        outline = self.outline()
        for first in range(0, self._channel.samples, CHUNK):
            samples = self(first, first + CHUNK)
            rows = outline[first // OUTLINE : (first + CHUNK) // OUTLINE]
            if len(rows) and not np.array_equal(
                rows, extremes(samples, OUTLINE).astype("<f4"), True
            ):
                raise InputError(f"{self._location}: its outline is corrupt; {_REPAIR}")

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
        return self._chunk(0)[: self._channel.samples]

    def _read(self, index: int) -> NDArray[Any]:
        """Another recording's removal may have moved a short signal to a new pack."""
        while True:
            try:
                return self._read_from(self._channel, index)
            except InputError:
                moved = (
                    where_it_is_now(self._cohort, self._channel) if self._channel.packed else None
                )
                if moved is None or moved.packed == self._channel.packed:
                    raise
                self._channel = moved

    def _read_from(self, channel: ChannelEntry, index: int) -> NDArray[Any]:
        location, packed = self._cohort / SIGNALS / channel.folder, channel.packed
        metadata = self._coding.metadata(packed.length if packed else channel.samples)
        read = partial(read_chunk, location, metadata, index)
        with reading(location, _REPAIR):
            chunk = self._cache.chunk((channel.folder, index), read) if self._cache else read()
        return chunk[packed.first : packed.first + channel.samples] if packed else chunk


def copy_signals(
    source: Location, target: Location, generation: int, arrays: list[ChannelEntry]
) -> list[ChannelEntry]:
    """Copy some arrays from one cohort to another, durably."""
    packer = Packer(target, generation)
    cache = ChunkCache()
    copies = []
    for array in arrays:
        if array.packed:
            copies.append(replace(array, array=new_array(generation)))
            packer.add(copies[-1], ArrayReader(source, array, cache=cache).stored())
        else:
            copies.append(_copy_array(source, array, target, generation))
    packed = packer.close()
    flush_signals(target, copies := [packed.get(copy.array, copy) for copy in copies])
    return copies


def _copy_array(
    source: Location, channel: ChannelEntry, target: Location, generation: int
) -> ChannelEntry:
    """Copy its files, and read it there."""
    copy = replace(channel, array=new_array(generation))
    old, new = source / SIGNALS / channel.array, target / SIGNALS / copy.array
    for file in old.walk():
        Location(new.url + file.url.removeprefix(old.url)).write(file.read())
    try:
        ArrayReader(target, copy).check()
    except InputError:
        raise InputError(f"{old}: it is damaged; {_REPAIR}") from None
    return copy


def flush_signals(cohort: Location, stored: Iterable[ChannelEntry]) -> None:
    """Make new arrays durable. A task does so for all of its own at once, which is quicker."""
    arrays = {cohort / SIGNALS / one.folder for one in stored if cohort.is_local}
    flush(one for array in arrays for one in (*array.walk(), array / "c", array))
