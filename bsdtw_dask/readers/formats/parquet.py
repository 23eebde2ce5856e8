"""Parquet tables, a batch of rows at a time."""

import datetime
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.recording import BLOCK, Recording, Samples
from bsdtw_dask.readers.tables.columns import (
    RATE_NAME,
    Table,
    is_counter,
    is_time,
    recordings,
    time_unit,
)
from bsdtw_dask.readers.timing.dates import Clock
from bsdtw_dask.storage.location import Location

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


def read(file: Location, fs: float | None) -> Iterator[Recording]:
    """The one recording of a file. Its rate may be in the schema's metadata, as `fs`."""
    with file.fs.open(file.url, "rb") as stream:
        source = pq.ParquetFile(stream)
        fields = list(source.schema_arrow)
        times = [f for f in fields if _is_temporal(f.type)] or [
            f for f in fields if is_time(f.name)
        ]
        names = [
            field.name
            for field in fields
            if (pa.types.is_integer(field.type) or pa.types.is_floating(field.type))
            and not (is_time(field.name) or is_counter(field.name))
        ]
        if not names:
            raise InputError("it has no column of samples; check that it is a waveform table")
        table = Table(names, [""] * len(names), list, timed=bool(times))
        stamps = _Stamps(table.notices)

        def rows() -> Iterator[Samples]:
            for batch in source.iter_batches(
                BLOCK // 4, columns=[*(f.name for f in times[:1]), *names]
            ):
                columns = [stamps.seconds(batch[field.name]) for field in times[:1]]
                yield np.stack([*columns, *(_floats(batch[name]) for name in names)], axis=1)

        table.rows, table.start = rows, stamps.start
        if times:
            numeric = pa.types.is_integer(times[0].type) or pa.types.is_floating(times[0].type)
            table.time_unit = time_unit(times[0].name) if numeric else 1.0
        for key, value in (source.schema_arrow.metadata or {}).items():
            if RATE_NAME.fullmatch(key.decode(errors="replace")):
                table.fs = float(value)
        yield from recordings(table, fs)


def _is_temporal(kind: Any) -> bool:
    return bool(pa.types.is_timestamp(kind) or pa.types.is_duration(kind))


def _floats(column: Any) -> Samples:
    return np.asarray(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


class _Stamps:
    """A time column of any type, as numbers."""

    def __init__(self, notices: list[str]) -> None:
        self._clock = Clock(notices)
        self._first: Any = None

    def seconds(self, column: Any) -> Samples:
        if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
            return self._clock.seconds(column.cast(pa.string()))
        if not _is_temporal(column.type):
            return _floats(column)
        if self._first is None:
            self._first = column[0]
        ticks = column.cast(pa.int64()).fill_null(self._first.value).to_numpy() - self._first.value
        missing = column.is_null().to_numpy(zero_copy_only=False)
        return np.where(missing, np.nan, ticks * _SECONDS[column.type.unit])

    def start(self) -> str:
        first = None if self._first is None else self._first.as_py()
        return first.isoformat() if isinstance(first, datetime.datetime) else self._clock.start()
