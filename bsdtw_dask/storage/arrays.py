"""Zarr arrays whose chunks are written before their metadata, and never silently missing."""

import json
import re
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

import numcodecs
import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.abc.store import Store
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, WrapperStore

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.io.remote import options_for
from bsdtw_dask.storage.variables import Variable

Metadata = dict[str, Any]
Shape = tuple[int, ...]
_CHUNK_KEY = re.compile(r"(^|/)c[./]\d")


class RepeatedText(NamedTuple):
    """A column of text in which each value stands many times in a row."""

    texts: NDArray[Any]
    counts: NDArray[np.int64]

    def expanded(self) -> NDArray[Any]:
        """The column itself."""
        return self.texts.astype(np.dtypes.StringDType()).repeat(self.counts)

    def chunks(self, size: int) -> Iterator[bytes]:
        """In Zarr's `vlen-utf8`: the number of values, then the length and the bytes of each.

        Zarr's own encoder takes each row by itself, which would take longer than finding the beats.
        """
        encoded = [text.encode() for text in [*self.texts.tolist(), ""]]
        values = [struct.pack("<I", len(one)) + one for one in encoded]
        total = int(self.counts.sum())
        offsets = np.cumsum([0, *self.counts, -total % size])
        for first in range(0, total, size):
            counts = np.diff(offsets.clip(first, first + size)).tolist()
            rows = (value * count for value, count in zip(values, counts, strict=True))
            yield b"".join([struct.pack("<I", size), *rows])


class StrictStore(WrapperStore[Store]):
    """Every chunk is always written, so one that is absent is an error, not a fill value."""

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        """Read an object."""
        return self._checked(key, await self._store.get(key, prototype, byte_range))

    def get_sync(self, key: str, **options: Any) -> Any:
        """Read an object, as later versions of Zarr do where they can."""
        store: Any = self._store
        return self._checked(key, store.get_sync(key, **options))

    def _checked(self, key: str, value: Any) -> Any:
        if _CHUNK_KEY.search(key) and (value is None or not len(value)):
            raise InputError(f"the chunk {key} is missing or empty, so the store is damaged")
        return value


def store_at(location: Location) -> Store:
    """A Zarr store rooted at `location`."""
    if location.is_local:
        return LocalStore(location.url)
    return FsspecStore.from_url(location.url, options_for(location.url))


def describe(variable: Variable, shape: Shape, chunks: Shape, inner: Shape = ()) -> Metadata:
    """The `zarr.json` of a variable. With `inner` chunks, each of `chunks` is a shard."""
    chunks = tuple(max(size, 1) for size in chunks)
    return _encoding(variable, inner) | {
        "shape": list(shape),
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunks)}},
        "dimension_names": list(variable.dims),
        "attributes": variable.attributes,
    }


@lru_cache
def _encoding(variable: Variable, inner: Shape) -> Metadata:
    """Data type, fill value and codecs, as Zarr itself spells them."""
    smooth = BloscCodec(cname="lz4", shuffle="shuffle")
    counts = BloscCodec(cname="zstd", clevel=1, shuffle="shuffle", blocksize=2**20)
    smooth = counts if variable.dims == ("sample",) else smooth
    repetitive = BloscCodec(cname="lz4hc", clevel=3, shuffle="noshuffle")
    objects: dict[str, Any] = {}
    zarr.create_array(
        objects,
        shape=inner or (1,) * len(variable.dims),
        chunks=inner or "auto",
        shards=inner or None,
        dtype=str if variable.dtype == "string" else variable.dtype,
        fill_value=np.nan if variable.dtype.startswith("float") else None,
        compressors=[smooth if variable.shuffled else repetitive, Crc32cCodec()],
    )
    return dict(json.loads(objects["zarr.json"].to_bytes()))


def array_at(location: Location, metadata: Metadata) -> "zarr.Array[Any]":
    """The array at `location`, whether or not its metadata has been stored yet."""
    return _array(StrictStore(store_at(location)), metadata)


def _array(store: Store, metadata: Any) -> "zarr.Array[Any]":
    config: Any = {"write_empty_chunks": True}
    return zarr.Array(zarr.AsyncArray(metadata, StorePath(store), config))


def chunk_rows(metadata: Metadata) -> int:
    """How many rows are stored together."""
    return int(metadata["chunk_grid"]["configuration"]["chunk_shape"][0])


def read_chunk(location: Location, metadata: Metadata, index: int) -> NDArray[Any]:
    """One chunk of a numeric array of one dimension, padding included.

    Zarr's own reader copies each chunk twice more, which would bound every run and query.
    """
    try:
        stored = (location / _key(metadata, index)).read()
    except FileNotFoundError:
        stored = b""
    if not stored:
        raise InputError(f"chunk {index} is missing or empty, so the store is damaged")
    values = np.empty(chunk_rows(metadata), np.dtype(metadata["data_type"]).newbyteorder("<"))
    numcodecs.Blosc().decode(numcodecs.CRC32C(location="end").decode(stored), values)
    return values


def _key(metadata: Metadata, index: int) -> str:
    return f"c{metadata['chunk_key_encoding']['configuration']['separator']}{index}"


def write_chunk(location: Location, metadata: Metadata, first: int, values: Any) -> list[Location]:
    """Write whole chunks from row `first` on, and return their files.

    A last, partial one is padded, never merged.
    """
    files = []
    for key, content in _chunks(metadata, first, values):
        files.append(location / key)
        files[-1].write(content)
    return files


def _chunks(metadata: Metadata, first: int, values: Any) -> Iterable[tuple[str, bytes]]:
    """The key and the content of each."""
    chunk = metadata["chunk_grid"]["configuration"]["chunk_shape"]
    if isinstance(values, RepeatedText):
        return _compressed(metadata, first, values.chunks(chunk[0]))
    shape = tuple(length + -length % size for length, size in zip(values.shape, chunk, strict=True))
    if shape != values.shape:
        padded = np.zeros(shape, values.dtype)
        padded[tuple(map(slice, values.shape))] = values
        values = padded
    if values.ndim > 1 or values.dtype.kind not in "iufb":
        stop, objects = first + len(values), dict[str, Any]()
        # Zarr would read an old shard before writing over it, even a damaged one.
        array = _array(MemoryStore(objects), metadata | {"shape": [stop, *values.shape[1:]]})
        array[first:stop] = values
        return [(key, content.to_bytes()) for key, content in objects.items()]
    return _compressed(metadata, first, map(np.ascontiguousarray, values.reshape(-1, chunk[0])))


def _compressed(
    metadata: Metadata, first: int, chunks: Iterable[Any]
) -> Iterator[tuple[str, bytes]]:
    """Those of consecutive chunks of an array of one dimension, from their bytes."""
    blosc = metadata["codecs"][1]["configuration"]
    shuffle = int(blosc["shuffle"] == "shuffle")
    codec = numcodecs.Blosc(blosc["cname"], blosc["clevel"], shuffle, blosc["blocksize"])
    for index, part in enumerate(chunks, first // chunk_rows(metadata)):
        encoded = numcodecs.CRC32C(location="end").encode(codec.encode(part))
        yield _key(metadata, index), bytes(encoded)


def group(attributes: Metadata, arrays: dict[str, Metadata] | None = None) -> Metadata:
    """The `zarr.json` of a group. With `arrays` listed in it, readers need list no folder."""
    document: Metadata = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    if arrays is not None:
        listing = {"kind": "inline", "must_understand": False, "metadata": arrays}
        document["consolidated_metadata"] = listing
    return document


@contextmanager
def reading(location: Location, remedy: str) -> Iterator[None]:
    """Name the array, and the way out, when a chunk cannot be decoded."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{location}: {error}; {remedy}") from None
    except (ValueError, RuntimeError, IndexError) as error:
        cause = str(error).partition(".")[0]
        raise InputError(f"{location}: a chunk is corrupt ({cause}); {remedy}") from None
