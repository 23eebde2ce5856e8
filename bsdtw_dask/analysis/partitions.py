"""A table as Parquet files in Hive's folders, for Spark, DuckDB or Athena."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.dataset as ds

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.access import inherit
from bsdtw_dask.io.location import Location, flush
from bsdtw_dask.io.remote import at_once
from bsdtw_dask.tables.arrow import plain_schema

SUCCESS = "_SUCCESS"
"""Written last, as Hadoop's tools do: without it, a folder is not a whole export."""
MOST_FOLDERS, GROUP_ROWS, FILE_ROWS = 10**6, 2**17, 2**23
_OURS = re.compile(rf"/({SUCCESS}|([^/]+=[^/]*/)*part-\d+\.parquet)")


def write_partitions(
    folder: Location, schema: Any, batches: Iterable[Any], columns: Sequence[str], overwrite: bool
) -> int:
    """Write them hidden and under other names, then move them in. Returns the number of rows."""
    old, staging, rows = _earlier_export(folder, overwrite), folder.hidden_twin(), 0

    def counted() -> Iterator[Any]:
        nonlocal rows
        for batch in batches:
            rows += len(batch)
            yield batch.cast(plain)

    plain = plain_schema(schema)
    for name in folder.parent.children():  # of an export that was killed
        if folder.is_hidden_twin(name):
            (folder.parent / name).remove()
    try:
        staging.make_private_folder()
        ds.write_dataset(
            pa.RecordBatchReader.from_batches(plain, counted()),
            staging.url if staging.is_local else staging.fs._strip_protocol(staging.url),
            filesystem=None if staging.is_local else staging.fs.plain,
            format="parquet",
            file_options=ds.ParquetFileFormat().make_write_options(write_page_checksum=True),
            partitioning=list(columns) or None,
            partitioning_flavor="hive" if columns else None,
            basename_template="part-{i}.partial",
            max_partitions=MOST_FOLDERS,
            max_open_files=256,
            max_rows_per_file=FILE_ROWS,
            max_rows_per_group=GROUP_ROWS,
            use_threads=False,
            create_dir=not staging.is_in_bucket,
        )
        _move_in(staging, folder, old, schema.metadata[b"bsdtw"])
    finally:
        with suppress(OSError):
            staging.remove()
    return rows


def _earlier_export(folder: Location, overwrite: bool) -> list[Location]:
    """The files of the export that is there. A folder with anything else in it is left alone."""
    files = folder.walk() if folder.exists() else []
    others = [file for file in files if not _OURS.fullmatch(file.url.removeprefix(folder.url))]
    if others or folder.fs.isfile(folder.url):
        raise InputError(f"{folder}: it holds something other than an export; choose another")
    if files and not overwrite:
        raise InputError(f"{folder}: it already exists; choose another name, or pass --overwrite")
    return files


def _move_in(staging: Location, folder: Location, old: list[Location], provenance: bytes) -> None:
    """On a disk the whole folder appears in one step. Elsewhere `SUCCESS` says when it has."""
    files, target = staging.walk(), staging if folder.is_local else folder
    final = [
        Location(target.url + file.url[len(staging.url) :].removesuffix("partial") + "parquet")
        for file in files
    ]
    if folder.is_local:
        flush(files)
        for file, name in zip(files, final, strict=True):
            Path(file.url).rename(name.url)
        (staging / SUCCESS).write(provenance, flush=True)
        flush({name.parent for name in final})
        if folder.exists():
            inherit(staging.url, folder.url)
            Path(folder.url).rename((replaced := folder.hidden_twin()).url)
            replaced.remove()
        Path(staging.url).rename(folder.url)
        return flush([folder.parent])
    (folder / SUCCESS).remove()
    try:
        at_once(Location.remove, old, threaded=True)
        at_once(
            lambda pair: pair[0].move_to(pair[1]), zip(files, final, strict=True), threaded=True
        )
    except BaseException:
        at_once(Location.remove, final, threaded=True)
        raise
    return (folder / SUCCESS).write(provenance)
