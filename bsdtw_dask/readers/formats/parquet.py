"""Parquet tables, a batch of rows at a time, by the same rules as text tables."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import BLOCK, Recording
from bsdtw_dask.readers.tables.assignment import (
    SAMPLED_ROWS,
    Columns,
    assign_columns,
    decimal_of,
    filled,
)
from bsdtw_dask.readers.tables.block_rows import ROWS_AT_ONCE, Row, from_rows, is_block, time_field
from bsdtw_dask.readers.tables.keyed import from_batches
from bsdtw_dask.readers.tables.names import RATE_NAME, name_and_units
from bsdtw_dask.readers.tables.preambles import Preamble
from bsdtw_dask.readers.timing.time_columns import is_number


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
    names, shared, notices = head.schema.names, _metadata(source.schema_arrow), list[str]()
    fs = next((float(text) for name, text in shared.items() if RATE_NAME.fullmatch(name)), None)
    attributes = {field.name: _metadata(field) for field in source.schema_arrow} | {"": shared}
    cells = [filled(map(str, column.drop_null().to_pylist())) for column in head.columns]
    units, decimal = [name_and_units(name)[1] for name in names], decimal_of(chain(*cells))
    columns = Columns(names, units, decimal, Preamble(fs, attributes=attributes))
    typed = {c for c, field in enumerate(head.schema) if is_number(field.type)}
    assign_columns(columns, cells, options.columns, typed)

    def batches() -> Iterator[dict[int, Any]]:
        wanted = [names[c] for c in columns.texts + columns.numbers]
        for batch in source.iter_batches(BLOCK // 4, columns=wanted):
            yield {c: batch[names[c]] for c in columns.texts} | {
                c: columns.numbers_of(batch[names[c]], c, f"the column {names[c]}", notices)
                for c in columns.numbers
            }

    return from_batches(columns, batches, notices, options)


def _metadata(holder: Any) -> dict[str, str]:
    pairs = (holder.metadata or {}).items()
    return {key.decode(errors="replace"): text.decode(errors="replace") for key, text in pairs}
