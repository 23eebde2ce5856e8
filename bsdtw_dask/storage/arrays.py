"""Zarr arrays whose chunks are written before their metadata, and never silently missing."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numcodecs
import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.abc.store import Store
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import FsspecStore, LocalStore, StorePath, WrapperStore

from bsdtw_dask.errors import InputError
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.variables import Variable

Metadata = dict[str, Any]
Shape = tuple[int, ...]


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
        if value is None and "/c/" in f"/{key}":
            raise InputError(f"{self._store}: the chunk {key} is missing, so the store is damaged")
        return value


def store_at(location: Location) -> Store:
    """A Zarr store rooted at `location`."""
    return LocalStore(location.url) if location.is_local else FsspecStore.from_url(location.url)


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


def read_chunk(location: Location, metadata: Metadata, index: int) -> NDArray[Any]:
    """One chunk of a numeric array of one dimension, padding included.

    Zarr's own reader copies each chunk twice more, which would bound every run and query.
    """
    try:
        stored = (location / f"c/{index}").read()
    except FileNotFoundError:
        raise InputError(f"{location}: chunk {index} is missing, so the store is damaged") from None
    size = metadata["chunk_grid"]["configuration"]["chunk_shape"][0]
    values = np.empty(size, np.dtype(metadata["data_type"]).newbyteorder("<"))
    numcodecs.Blosc().decode(numcodecs.CRC32C(location="end").decode(stored), values)
    return values


def read_rows(location: Location, metadata: Metadata, first: int, stop: int) -> NDArray[Any]:
    """Rows `first` to `stop` of such an array."""
    size, stop = (
        metadata["chunk_grid"]["configuration"]["chunk_shape"][0],
        min(stop, metadata["shape"][0]),
    )
    parts = [
        read_chunk(location, metadata, i)[max(first - i * size, 0) : stop - i * size]
        for i in range(first // size, -(-stop // size) if first < stop else 0)
    ]
    return (
        parts[0]
        if len(parts) == 1
        else np.concatenate([np.empty(0, metadata["data_type"]), *parts])
    )


def write_chunk(location: Location, metadata: Metadata, first: int, values: Any) -> None:
    """Write whole chunks from row `first` on. A last, partial one is padded, never merged."""
    chunk = metadata["chunk_grid"]["configuration"]["chunk_shape"]
    shape = tuple(length + -length % size for length, size in zip(values.shape, chunk, strict=True))
    if shape != values.shape:
        padded = np.zeros(shape, values.dtype)
        padded[tuple(map(slice, values.shape))] = values
        values = padded
    stop = first + len(values)
    _array(store_at(location), metadata | {"shape": [stop, *values.shape[1:]]})[first:stop] = values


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
        raise InputError(f"{error}; {remedy}") from None
    except (ValueError, RuntimeError) as error:
        cause = str(error).partition(".")[0]
        raise InputError(f"{location}: a chunk is corrupt ({cause}); {remedy}") from None
