"""Arrays that need not be in memory, as the columns of a table."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from typing import Any, NamedTuple

import numpy as np

from bsdtw_dask.readers.recording import (
    BLOCK,
    Recording,
    Samples,
    check_gap,
    check_size,
    merge_channels,
)
from bsdtw_dask.readers.tables.columns import SampleTable, recordings
from bsdtw_dask.readers.tables.names import is_ticks, time_unit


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


def table_of(vectors: list[Vector], time: Vector | None, fs: float | None) -> SampleTable:
    """Signals of one length as a table."""
    columns = [time, *vectors] if time else vectors
    check_size(vectors[0].length, fs or 1000.0)

    def rows() -> Iterator[Samples]:
        step = max(BLOCK // len(columns), 1)
        for first in range(0, columns[0].length, step):
            yield np.stack([c.read(first, first + step) for c in columns], axis=1, dtype=np.float64)

    unit = time_unit(f"{time.name} {time.units}") if time else None
    names, units = [vector.name for vector in vectors], [vector.units for vector in vectors]
    ticks = bool(time and is_ticks(f"{time.name} {time.units}"))
    return SampleTable(names, units, rows, time is not None, unit, fs, ticks=ticks)


def one_recording(
    tables: Sequence[tuple[SampleTable, float | None]], fs: float | None, part: str = ""
) -> Iterator[Recording]:
    """Tables at their own rates, each with the second of its start if known, as one recording."""
    starts = [start for _, start in tables if start is not None]
    offsets = starts if len(starts) == len(tables) else [0.0] * len(tables)
    with ExitStack() as stack:
        opened = [
            (next(stack.enter_context(closing(recordings(table, fs)))), offset)
            for (table, _), offset in sorted(zip(tables, offsets, strict=True), key=lambda p: p[1])
        ]
        whole, origin = opened[0]
        for recording, offset in opened[1:]:
            check_gap(offset - origin, "between its signals")
            whole = merge_channels(whole, recording, offset - origin)
        whole.part = part
        yield whole
