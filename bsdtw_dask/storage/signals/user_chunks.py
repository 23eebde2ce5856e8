"""Decoding the chunks of a user's Zarr array.

Zarr's own reader takes twice as long as the codec does, and a run reads every chunk twice. So for
the usual layouts we call the codec ourselves. Zarr reads the others, such as shards.
"""

import itertools
from functools import partial
from typing import Any

import numcodecs
import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec, BytesCodec, ZstdCodec

from bsdtw_dask.io.location import Location
from bsdtw_dask.io.remote import at_once
from bsdtw_dask.storage.arrays import store_at

_CODECS = {ZstdCodec: numcodecs.Zstd, BloscCodec: numcodecs.Blosc}


class UserArray:
    """It takes a slice on each axis. Across a network, a read that fails is repeated."""

    def __init__(self, location: Location) -> None:
        self._location = location
        self._patiently = location.fs.attempt if location.is_remote else _call
        self._array = self._patiently(zarr.open_array, store_at(location), mode="r")
        self._codecs = _plain_codecs(self._array)

    def __getitem__(self, slices: tuple[slice, ...]) -> NDArray[Any]:
        array = self._array
        if self._codecs is None:
            return np.asarray(self._patiently(array.__getitem__, slices))
        wanted = [range(size)[part] for size, part in zip(array.shape, slices, strict=True)]
        numbers = (
            range(own.start // size, (own.stop - 1) // size + 1)
            for own, size in zip(wanted, array.chunks, strict=True)
        )
        if len(chunks := list(itertools.product(*numbers))) == 1:
            part = self._part(wanted, chunks[0])[1]
            return part if 2 * part.size > np.prod(array.chunks) else part.copy()
        values = np.empty([len(own) for own in wanted], array.dtype)
        at_once(partial(self._fill, values, wanted), chunks, self._location.is_remote)
        return values

    def _fill(self, values: NDArray[Any], wanted: list[range], number: tuple[int, ...]) -> None:
        place, part = self._part(wanted, number)
        values[place] = part

    def _part(self, wanted: list[range], number: tuple[int, ...]) -> tuple[Any, NDArray[Any]]:
        """Where the wanted values of one chunk belong, and those values."""
        inside, place = [], []
        for own, k, size in zip(wanted, number, self._array.chunks, strict=True):
            first, stop = max(own.start, k * size), min(own.stop, (k + 1) * size)
            inside.append(slice(first - k * size, stop - k * size))
            place.append(slice(first - own.start, stop - own.start))
        return tuple(place), self._chunk(number)[tuple(inside)]

    def _chunk(self, number: tuple[int, ...]) -> NDArray[Any]:
        array = self._array
        try:
            content = (self._location / array.metadata.encode_chunk_key(number)).read()
        except FileNotFoundError:
            return np.broadcast_to(np.asarray(array.fill_value or 0, array.dtype), array.chunks)
        for codec in reversed(self._codecs or ()):
            content = codec.decode(content)
        return np.frombuffer(content, array.dtype).reshape(array.chunks)


def _plain_codecs(array: Any) -> list[Any] | None:
    """Its compressors; None unless those are all that stands between a chunk and its values."""
    if array.metadata.zarr_format == 2:
        return None if array.filters or array.metadata.order != "C" else list(array.compressors)
    first, *compressors = array.metadata.codecs
    is_plain = first in (BytesCodec(endian="little"), BytesCodec(endian=None))
    if not (is_plain and array.dtype.isnative and {*map(type, compressors)} <= _CODECS.keys()):
        return None
    return [_CODECS[type(one)]() for one in compressors]


def _call(function: Any, *arguments: Any, **options: Any) -> Any:
    return function(*arguments, **options)
