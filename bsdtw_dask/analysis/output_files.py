"""Writing output files: tables as CSV or Parquet, and no file that is half written."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import csv

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location, flush

_FORMULA = r"^([=+\-@\t\r])"


def write_table(file: Location, schema: Any, batches: Iterable[Any], overwrite: bool) -> int:
    """Write CSV or Parquet, as the file's name says, and return the number of rows."""
    check_ending(file, (".csv", ".parquet"))
    with atomic_write(file, overwrite) as stream:
        if file.name.lower().endswith(".csv"):
            return write_csv(stream, schema, batches)
        rows = 0
        with pq.ParquetWriter(stream, schema, store_schema=False) as writer:
            writer.add_key_value_metadata(schema.metadata or {})
            for batch in batches:
                writer.write_batch(batch)
                rows += len(batch)
        return rows


def write_csv(stream: Any, schema: Any, batches: Iterable[Any]) -> int:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    names = [_as_text(pa.array([name]))[0].as_py() for name in schema.names]
    quoted = [
        f'"{n.replace(chr(34), chr(34) * 2)}"' if set(n) & set(',"\r\n') else n for n in names
    ]
    stream.write(",".join(quoted).encode() + b"\n")
    rows = 0
    for batch in batches:
        columns = [_as_text(column) for column in batch.columns]
        options = csv.WriteOptions(include_header=False)
        csv.write_csv(pa.record_batch(columns, names), stream, options)
        rows += len(batch)
    return rows


def _as_text(column: Any) -> Any:
    if pa.types.is_dictionary(column.type):
        return _as_text(column.dictionary).take(column.indices)
    if pa.types.is_nested(column.type) or pa.types.is_interval(column.type):
        column = pa.array(
            [None if cell is None else str(cell) for cell in column.to_pylist()], pa.string()
        )
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        return pc.replace_substring_regex(column, _FORMULA, r"'\1")
    return column


def check_ending(file: Location, endings: tuple[str, ...]) -> None:
    """Refuse a name that does not say a format."""
    if not file.name.lower().endswith(endings):
        raise InputError(f"{file}: its format is unknown; end the name in {' or '.join(endings)}")


def check_overwrite(file: Location, overwrite: bool) -> None:
    """Refuse to replace a file unasked, and a folder at all."""
    if file.exists() and (not overwrite or file.fs.isdir(file.url)):
        remedy = "" if overwrite else ", or pass --overwrite"
        raise InputError(f"{file}: it already exists; choose another name{remedy}")


@contextmanager
def atomic_write(file: Location, overwrite: bool) -> Iterator[IO[bytes]]:
    """A file that appears only once it is whole. On a disk, a new one is its owner's alone."""
    check_overwrite(file, overwrite)
    if file.is_in_bucket:
        remote = file.fs.open(file.url, "wb", autocommit=False)
        try:
            with remote:
                yield remote
        except BaseException:
            remote.discard()
            raise
        remote.commit()
    elif file.is_local:
        with file.replacing(flush=True, private=True) as stream:
            yield stream
        flush([file.parent])
    else:
        hidden = file.hidden_twin()
        try:
            with file.fs.open(hidden.url, "wb") as stream:
                yield stream
            file.remove()
            hidden.move_to(file)
        finally:
            hidden.remove()
