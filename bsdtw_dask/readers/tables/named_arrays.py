"""Arrays that need not be in memory, as the columns of a table."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from typing import Any, NamedTuple

import numpy as np

from bsdtw_dask.readers.recording import (
    BLOCK,
    Recording,
    Samples,
    check_size,
)
from bsdtw_dask.readers.tables.columns import SampleTable, recordings
from bsdtw_dask.readers.tables.combining import on_one_clock
from bsdtw_dask.readers.tables.names import is_ticks, time_unit
from bsdtw_dask.readers.tables.scaling import Scaling, scaling_of


class Vector(NamedTuple):
    """One signal of an array that need not be in memory."""

    name: str
    length: int
    read: Callable[[int, int], Any]
    units: str = ""
    scaling: Scaling = Scaling()
    """What `read` has done to the stored numbers."""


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
    scalings = {column: vector.scaling for column, vector in enumerate(vectors)}
    return SampleTable(
        names, units, rows, time is not None, unit, fs, ticks=ticks, scalings=scalings
    )


def scaled(vector: Vector, attributes: Mapping[str, Any], notices: list[str]) -> Vector:
    """With the gain, the offset and the missing value that its attributes give."""
    name = vector.name.rpartition("/")[2]
    scaling = scaling_of(name, vector.units, attributes, lambda: vector.read(0, BLOCK), notices)
    if not scaling.evidence:
        return vector
    return vector._replace(
        read=lambda a, b: scaling(np.asarray(vector.read(a, b))), scaling=scaling
    )


def one_recording(
    tables: Sequence[tuple[SampleTable, float | None]], fs: float | None, part: str = ""
) -> Iterator[Recording]:
    """Tables at their own rates, each with the second of its start if known, as one recording."""
    with ExitStack() as stack:
        opened = [next(stack.enter_context(closing(recordings(table, fs)))) for table, _ in tables]
        for recording, (_, start) in zip(opened, tables, strict=True):
            recording.origin = recording.origin if start is None else start
        whole = on_one_clock(opened)
        whole.part, whole.notices = part, list(dict.fromkeys(whole.notices))
        yield whole
