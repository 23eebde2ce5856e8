"""Parquet tables, a batch of rows at a time."""

import datetime
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.recording import BLOCK, Recording, Samples
from bsdtw_dask.readers.tables.columns import SampleTable, recordings
from bsdtw_dask.readers.tables.names import RATE_NAME, is_counter, is_ticks, is_time, time_unit
from bsdtw_dask.readers.timing.dates import ClockParser
from bsdtw_dask.storage.location import Location

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


def read(file: Location, fs: float | None) -> Iterator[Recording]:
    """The one recording of a file. Its rate may be in the schema's metadata, as `fs`."""
    with file.fs.open(file.url, "rb") as stream:
        source = pq.ParquetFile(stream)
        fields = list(source.schema_arrow)
        dates = [f.name for f in fields if pa.types.is_date(f.type)][:1]
        times = [f for f in fields if _is_temporal(f.type)] or [
            f for f in fields if is_time(f.name) and not pa.types.is_date(f.type)
        ]
        names = [
            field.name
            for field in fields
            if _is_numeric(field.type) and not (is_time(field.name) or is_counter(field.name))
        ]
        if not names:
            raise InputError("it has no column of samples; check that it is a waveform table")
        table = SampleTable(names, [""] * len(names), list, timed=bool(times))
        stamps = _Stamps(table.notices)

        def rows() -> Iterator[Samples]:
            for batch in source.iter_batches(
                BLOCK // 4, columns=[*dates, *(f.name for f in times[:1]), *names]
            ):
                columns = [
                    stamps.seconds(batch[field.name], *(batch[d] for d in dates))
                    for field in times[:1]
                ]
                yield np.stack([*columns, *(_floats(batch[name]) for name in names)], axis=1)

        table.rows, table.start = rows, stamps.start
        if times:
            table.time_unit = time_unit(times[0].name) if _is_numeric(times[0].type) else 1.0
            table.ticks = is_ticks(times[0].name)
        for key, value in (source.schema_arrow.metadata or {}).items():
            if RATE_NAME.fullmatch(key.decode(errors="replace")):
                table.fs = float(value)
        yield from recordings(table, fs)


def _is_temporal(kind: Any) -> bool:
    return bool(pa.types.is_timestamp(kind) or pa.types.is_duration(kind) or pa.types.is_time(kind))


def _is_numeric(kind: Any) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def _floats(column: Any) -> Samples:
    if pa.types.is_decimal(column.type):  # a direct cast may miss the nearest float
        column = column.cast(pa.string())
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


class _Stamps:
    """A time column of any type, as numbers."""

    def __init__(self, notices: list[str]) -> None:
        self._clock = ClockParser(notices)
        self._first: Any = None

    def seconds(self, column: Any, date: Any = None) -> Samples:
        if _is_numeric(column.type):
            return _floats(column)
        if not (pa.types.is_timestamp(column.type) or pa.types.is_duration(column.type)):
            texts = [one.cast(pa.string()) for one in (date, column) if one is not None]
            dated = len(column.drop_null()) and len(texts[-1].drop_null()[0].as_py()) > 18
            texts = texts[-1:] if dated else texts
            return self._clock.seconds(pc.binary_join_element_wise(*texts, " "))
        if self._first is None:
            if column.null_count == len(column):
                return np.full(len(column), np.nan)
            self._first = column.drop_null()[0]
        ticks = column.cast(pa.int64()).fill_null(self._first.value).to_numpy() - self._first.value
        missing = column.is_null().to_numpy(zero_copy_only=False)
        return np.where(missing, np.nan, ticks * _SECONDS[column.type.unit])

    def start(self) -> str:
        first = None if self._first is None else self._first.as_py()
        return first.isoformat() if isinstance(first, datetime.datetime) else self._clock.start()
