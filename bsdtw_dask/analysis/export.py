"""Writing tables as CSV or Parquet, a batch at a time."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import csv

from bsdtw_dask.analysis.tables import open_table, table_names
from bsdtw_dask.analysis.windowing.hrv import Windowing
from bsdtw_dask.dataflow.progress import listener
from bsdtw_dask.errors import InputError, unknown_name_error
from bsdtw_dask.storage.location import Location, PathLike
from bsdtw_dask.storage.results import ResultsLike
from bsdtw_dask.storage.reviewed import Reviewed

_FORMULA = r"^([=+\-@\t\r])"


def export(
    results: ResultsLike,
    file: PathLike,
    *,
    table: str = "beats",
    window_minutes: float = 5.0,
    keep_ectopic: bool = False,
    overwrite: bool = False,
    format: str | None = None,
) -> int:
    """Write a table to a .csv or .parquet file, and return its number of rows.

    Args:
        results: What `open_results` returned, or a path.
        file: A path or an fsspec URL.
        table: "beats", "recordings", "windows", "features", "edits", or a measure's name.
        window_minutes: The length of a row of `windows`.
        keep_ectopic: As for `windows`.
        overwrite: Replace the file if there is one.
        format: "wfdb" or "intervals" writes a file for each channel instead, into the folder
            `file`.
    """
    if format is not None:
        from bsdtw_dask.analysis.beat_files import export_files

        if table != "beats":
            raise InputError(f"the format {format} holds beats; leave out the table")
        return export_files(Reviewed.of(results), Location.of(file), format, overwrite)
    if table not in (names := table_names(store := Reviewed.of(results))):
        raise unknown_name_error("table", table, names, "export")
    opened = open_table(store, table, Windowing(window_minutes, keep_ectopic), metadata=False)
    names = list(opened.types)

    def batches() -> Iterator[Any]:
        done = 0
        for batch in opened.batches(names):
            yield batch
            if table in ("beats", "features"):
                listener.get()("Exporting", done := done + len(batch), store.count)

    return write_table(Location.of(file), opened.schema(names), batches(), overwrite)


def write_table(file: Location, schema: Any, batches: Iterable[Any], overwrite: bool) -> int:
    """In the format that the file's name says."""
    check_ending(file, (".csv", ".parquet"))
    with atomic_write(file, overwrite) as stream:
        if file.name.lower().endswith(".csv"):
            return write_csv(stream, schema, batches)
        rows = 0
        with pq.ParquetWriter(stream, schema, store_schema=False) as writer:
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
        csv.write_csv(
            pa.record_batch(columns, names), stream, csv.WriteOptions(include_header=False)
        )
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
    """A file that appears only once it is whole."""
    check_overwrite(file, overwrite)
    if not file.is_local:
        remote = file.fs.open(file.url, "wb", autocommit=False)
        try:
            with remote:
                yield remote
        except BaseException:
            remote.discard()
            raise
        remote.commit()
        return
    with file.replacing() as partial, partial.open("wb") as stream:
        yield stream
