"""Arrays that need not be in memory, as the columns of a table."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from bsdtw_dask.readers.recording import BLOCK, Samples, check_size
from bsdtw_dask.readers.tables.columns import SampleTable
from bsdtw_dask.readers.tables.names import is_ticks, time_unit
from bsdtw_dask.readers.tables.scaling import Scaling


class Vector(NamedTuple):
    """One signal of an array that need not be in memory."""

    name: str
    length: int
    read: Callable[[int, int], Any]
    units: str = ""
    scaling: Scaling = Scaling()
    """What `read` has done to the stored numbers."""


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
