"""Parquet tables, a batch of rows at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import BLOCK, Recording
from bsdtw_dask.readers.tables.block_rows import ROWS_AT_ONCE, Row, from_rows, is_block, time_field
from bsdtw_dask.readers.tables.columns import SampleTable
from bsdtw_dask.readers.tables.keyed import Batch, from_batches
from bsdtw_dask.readers.tables.names import (
    RATE_NAME,
    is_counter,
    is_ticks,
    is_time,
    name_and_units,
    time_unit,
)
from bsdtw_dask.readers.tables.roles import column_named, find_roles, refuse_packets
from bsdtw_dask.readers.tables.scaling import looks_like_scaling, unknown_scaling
from bsdtw_dask.readers.timing.time_columns import TimeColumn, floats, is_number, is_temporal

SAMPLED_ROWS = 1000


def read(file: Location, options: ReadOptions) -> Iterator[Recording]:
    """A recording for each key. The rate may be in the schema's metadata, as `fs`."""
    with file.fs.open(file.url, "rb") as stream:
        source = pq.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
        if (head := next(source.iter_batches(SAMPLED_ROWS), None)) is None:
            raise InputError("it has no rows of samples; export it again")
        if any(map(_holds_blocks, head.columns)) and time_field(head.schema.names, options.columns):
            yield from from_rows(_block_rows(source), options, [])
        else:
            yield from _table(source, head, options)


def _holds_blocks(column: Any) -> bool:
    first = column.drop_null()[:1].to_pylist()
    if not first or not is_block(first[0]):
        return False
    return isinstance(first[0], str | bytes) or is_number(column.type.value_type)


def _block_rows(source: Any) -> Iterator[Row]:
    for batch in source.iter_batches(ROWS_AT_ONCE):
        columns = [
            one.to_numpy(zero_copy_only=False) if pa.types.is_nested(one.type) else one.to_pylist()
            for one in batch.columns
        ]
        yield from (
            dict(zip(batch.schema.names, r, strict=True)) for r in zip(*columns, strict=True)
        )


def _table(source: Any, head: Any, options: ReadOptions) -> Iterator[Recording]:
    fields, names = list(source.schema_arrow), head.schema.names
    time = _time_column(fields, head, options.columns)
    dates = [field.name for field in fields if pa.types.is_date(field.type)][:1]
    numeric = [
        column
        for column, field in enumerate(fields)
        if is_number(field.type) and field.name != time and not is_time(field.name)
    ]

    def cells(column: int) -> list[str]:
        return [str(cell) for cell in head.column(column).drop_null().to_pylist()]

    stated = {role: name for role, name in options.columns.items() if role not in ("time", "rate")}
    samples = [c for c in numeric if not is_counter(names[c]) or names[c].lower() == "sample"]
    roles = find_roles(names, cells, stated, samples)
    value = roles.pop("value", None)
    others = [c for c in range(len(names)) if c not in roles.values() and names[c] != time]
    chosen = [c for c in others if c in numeric and not is_counter(names[c])]
    for column in (c for c in others if c not in numeric and value is None):
        refuse_packets(names[column], cells(column))
    if not (chosen := chosen if value is None else [value]):
        raise InputError("it has no column of samples; check that it is a waveform table")

    attributes = [_metadata(fields[column]) for column in chosen]
    units = [
        own.get("units") or own.get("unit") or name_and_units(names[column])[1]
        for column, own in zip(chosen, attributes, strict=True)
    ]
    table = SampleTable([names[column] for column in chosen], units, list, timed=bool(time))
    table.notices += unknown_scaling("it", list(filter(looks_like_scaling, names)))
    stamps = TimeColumn(table.notices)
    if time:
        stamps.numbers(head[time], *(head[date] for date in dates))
        table.time_unit = time_unit(time) if stamps.is_plain else 1.0
        table.is_clock, stamps = not stamps.is_plain, TimeColumn(table.notices)
        table.ticks, table.start = is_ticks(time), stamps.start
    for key, text in _metadata(source.schema_arrow).items():
        table.fs = float(text) if RATE_NAME.fullmatch(key) else table.fs

    def batches() -> Iterator[Batch]:
        wanted = [*dates, *filter(None, [time]), *(names[c] for c in (*chosen, *roles.values()))]
        for batch in source.iter_batches(BLOCK // 4, columns=wanted):
            columns = [stamps.numbers(batch[time], *(batch[d] for d in dates))] if time else []
            columns += [floats(batch[names[column]]) for column in chosen]
            texts = {role: batch[names[column]].cast(pa.string()) for role, column in roles.items()}
            yield Batch(np.stack(columns, axis=1), texts)

    shared = _metadata(source.schema_arrow)
    found = {role: names[column] for role, column in roles.items()}
    yield from from_batches(table, batches, found, [shared | own for own in attributes], options)


def _time_column(fields: list[Any], head: Any, stated: dict[str, str]) -> str | None:
    """Of several, one that stays the same is a time of admission or of export."""
    if "time" in stated:
        names = head.schema.names
        return names[column_named(stated["time"], names)] if stated["time"] else None
    times = [field.name for field in fields if is_temporal(field.type)]
    times += [f.name for f in fields if is_time(f.name) and not pa.types.is_date(f.type)]
    return max(times, key=lambda name: len(head[name].unique()) > 1, default=None)


def _metadata(holder: Any) -> dict[str, str]:
    pairs = (holder.metadata or {}).items()
    return {key.decode(errors="replace"): text.decode(errors="replace") for key, text in pairs}
