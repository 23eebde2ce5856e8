"""Recordings from a file that is a set of named arrays, as MAT and NumPy files are."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.recording import BLOCK, Recording, Samples, check_size
from bsdtw_dask.readers.tables.columns import RATE_NAME, Table, is_time, recordings, time_unit

MOST_CHANNELS = 16
"""A matrix with more signals than this holds one recording in each."""


class Vector(NamedTuple):
    """One signal of an array that need not be in memory."""

    name: str
    length: int
    read: Callable[[int, int], Any]
    units: str = ""


def vectors_of(name: str, array: Any) -> list[Vector]:
    """The signals of a numeric vector or matrix, along its longer axis."""
    shape = tuple(array.shape)
    if array.dtype.kind not in "iuf" or len(shape) not in (1, 2) or math.prod(shape) < 2:
        return []
    if len(shape) == 1:
        return [Vector(name, shape[0], lambda first, stop: array[first:stop])]

    def row(index: int) -> Callable[[int, int], Any]:
        if shape[0] > shape[1]:
            return lambda first, stop: array[first:stop, index]
        return lambda first, stop: array[index, first:stop]

    count = min(shape)
    names = [f"{name} {index + 1}".strip() for index in range(count)] if count > 1 else [name]
    return [Vector(label, max(shape), row(index)) for index, label in enumerate(names)]


def table_of(vectors: list[Vector], time: Vector | None, fs: float | None) -> Table:
    """Signals of one length as a table."""
    columns = [time, *vectors] if time else vectors
    check_size(vectors[0].length, fs or 1000.0)

    def rows() -> Iterator[Samples]:
        step = max(BLOCK // len(columns), 1)
        for first in range(0, columns[0].length, step):
            yield np.stack([c.read(first, first + step) for c in columns], axis=1, dtype=np.float64)

    unit = time_unit(f"{time.name} {time.units}") if time else None
    names, units = [vector.name for vector in vectors], [vector.units for vector in vectors]
    return Table(names, units, rows, time is not None, unit, fs)


def from_arrays(arrays: Mapping[str, Any], fs: float | None) -> Iterator[Recording]:
    """The longest arrays are the signals; a scalar `fs` or a time vector gives the rate."""
    rates = [
        float(np.asarray(array).item())
        for name, array in arrays.items()
        if RATE_NAME.fullmatch(name.rpartition("/")[2]) and math.prod(array.shape) == 1
    ]
    stated = rates[0] if len(set(rates)) == 1 else None
    groups = [vectors for name, array in arrays.items() if (vectors := vectors_of(name, array))]
    longest = max((group[0].length for group in groups), default=0)
    groups = [group for group in groups if group[0].length == longest]
    time = next((g[0] for g in groups if len(g) == 1 and is_time(g[0].name)), None)
    signals = [group for group in groups if group[0] is not time]
    if not signals:
        raise InputError(f"it holds no array of samples, but: {', '.join(arrays) or 'nothing'}")
    count = len(signals[0])
    if count <= MOST_CHANNELS or any(len(group) != count for group in signals):
        yield from recordings(table_of([v for group in signals for v in group], time, stated), fs)
        return
    for index in range(count):
        vectors = [g[index]._replace(name=g[index].name.rpartition(" ")[0]) for g in signals]
        for recording in recordings(table_of(vectors, time, stated), fs):
            recording.part = str(index + 1)
            yield recording
