"""Exporting a table of a results store, a batch at a time."""

import dataclasses
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bsdtw_dask.analysis.beat_files import export_files
from bsdtw_dask.analysis.beats_in_memory import takes_beats_in_memory
from bsdtw_dask.analysis.deidentifying.keys import Key
from bsdtw_dask.analysis.deidentifying.order import in_order
from bsdtw_dask.analysis.deidentifying.tables import Deidentifier
from bsdtw_dask.analysis.output_files import write_table
from bsdtw_dask.analysis.tables import TableOptions, edits_in, open_table, table_names
from bsdtw_dask.dataflow.executor.progress import listener
from bsdtw_dask.errors import InputError, unknown_name_error
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location, PathLike
from bsdtw_dask.names import FILE_FORMATS
from bsdtw_dask.readers.study.spreadsheets import TableLike
from bsdtw_dask.tables.arguments import ResultsLike, subset_of
from bsdtw_dask.tables.arrow import ArrowTable, plain_schema
from bsdtw_dask.tables.identifying import AskedMetadata, asked_columns
from bsdtw_dask.tables.subset import Subset
from bsdtw_dask.tables.table import LazyTable
from bsdtw_dask.version import __version__


@takes_beats_in_memory
def export(
    results: ResultsLike,
    file: PathLike,
    *,
    table: str = "beats",
    window_minutes: float = 5.0,
    keep_ectopic: bool = False,
    overwrite: bool = False,
    format: str | None = None,
    partition_by: str | Iterable[str] = (),
    step_minutes: float | None = None,
    thresholds: Mapping[str, float] | None = None,
    keep_doubtful: bool = False,
    with_metadata: AskedMetadata = False,
    deidentify: PathLike | None = None,
    periods: "TableLike | None" = None,
) -> int:
    """Write a table of a results store to a CSV or Parquet file, which only its owner can read.

    Parameters
    ----------
    results : path or xarray.Dataset
        The results store, what `open_results` returned, or a selection of that by labels.
    file : path
        A path or an fsspec URL that ends in .csv or .parquet. With ``format``, it is a folder.
    table : str, default "beats"
        "beats", "recordings", "windows", "episodes", "features", "numerics", "edits", or a table
        that `map_beats` stored.
    window_minutes : float, default 5
        The length in minutes of a row of ``windows``.
    keep_ectopic : bool, default False
        As for `windows`.
    overwrite : bool, default False
        Replace the file if it exists.
    format : {"wfdb", "intervals", "parquet"}, optional
        Write a folder instead. It holds WFDB annotations, or intervals in seconds, in a file for
        each channel; or the table as Parquet files, for Spark, DuckDB or Athena.
    partition_by : str or iterable of str, optional
        With the format "parquet", columns such as ``subject``, or of its metadata. Each value gets
        a folder, as Hive names them.
    step_minutes : float, optional
        As for `windows`.
    thresholds : mapping of str to float, optional
        As for `episodes`.
    keep_doubtful : bool, default False
        Also write the values that are left empty because they are doubtful.
    with_metadata : str, iterable of str or True, optional
        The columns of the subjects' metadata to write; True for all. By default there are only
        those in ``partition_by``.
    deidentify : path, optional
        A file with a secret key, which is made if it is absent. Subjects, recordings and stays get
        pseudonyms, each subject's dates are shifted, and ages over 89 become 90. Notes, reasons and
        failed files are left out. Exports under one key can be joined.
    periods : path or pandas.DataFrame, optional
        As for `windows`. The table is then ``windows``.

    Returns
    -------
    int
        The number of rows written.

    Examples
    --------
    >>> import bsdtw_dask
    >>> bsdtw_dask.export("results.zarr", "windows.csv", table="windows")
    36
    """
    columns = [partition_by] if isinstance(partition_by, str) else list(dict.fromkeys(partition_by))
    if format not in (None, *FILE_FORMATS):
        raise unknown_name_error("format", str(format), FILE_FORMATS, "export")
    if columns and format != "parquet":
        raise InputError("partitions are folders of Parquet files; add --format parquet")
    subset, target = subset_of(results), Location.of(file)
    if periods is not None and table not in ("beats", "windows"):
        raise InputError(
            f"periods are rows of the table windows, and not of {table}; leave one out"
        )
    table = table if periods is None else "windows"
    is_of_channels = format not in (None, "parquet")
    if is_of_channels and table != "beats":
        raise InputError(f"the format {format} holds beats; leave out the table")
    if table not in (names := table_names(subset.results)):
        raise unknown_name_error("table", table, names, "export")
    if deidentify is not None:
        steady = subset.results.with_steady_clocks()  # summer time would tell the true date
        subset = Subset(steady, subset.series).among(np.flatnonzero(steady["status"] == "ok"))
    options = TableOptions.of(
        window_minutes, keep_ectopic, step_minutes, thresholds, keep_doubtful, periods
    )
    opened = open_table(subset, table, options)
    _check_partitions(opened, columns)
    asked = asked_columns(with_metadata, opened.metadata, f"the table {table}")
    unasked = set(opened.metadata) - {*asked, *columns}
    # Without its numbers, a file of edits is one that `edit` takes.
    opened = opened.without({"number"} - {*columns} if table == "edits" else unasked)
    about, deidentifier = _provenance(subset, table, options), None
    if deidentify is not None:
        deidentifier = Deidentifier(subset.results, _key(Location.of(deidentify), target))
        opened = deidentifier.table(opened, columns if with_metadata is True else asked + columns)
        _check_partitions(opened, columns)
        about = deidentifier.provenance(about)
    if format and is_of_channels:
        is_deidentified = deidentifier is not None
        return export_files(
            subset.results, opened, target, format, overwrite, keep_doubtful, is_deidentified
        )
    schema = ArrowTable(opened).schema(list(opened.columns))
    batches = _batches(opened, about["beats"] if table in ("beats", "features") else 0)
    if deidentifier:
        schema = plain_schema(schema)
        batches = in_order(schema, batches, deidentifier.places)
    schema = schema.with_metadata({"bsdtw": json.dumps(about)})
    if format is None:
        return write_table(target, schema, batches, overwrite)
    from bsdtw_dask.analysis.partitions import write_partitions

    return write_partitions(target, schema, batches, columns, overwrite)


def _batches(table: LazyTable, rows: int) -> Iterator[Any]:
    """Progress is shown if the number of `rows` is known."""
    done = 0
    for batch in ArrowTable(table).batches(list(table.columns)):
        yield batch
        if rows:
            listener.get()("Exporting", done := done + len(batch), rows)
    table.explain(False)


def _key(file: Location, target: Location) -> Key:
    if Path(file.url).is_relative_to(target.url):
        raise InputError(f"{file}: the key would go out with the export; keep it somewhere else")
    return Key.read(file)


def _check_partitions(table: LazyTable, columns: list[str]) -> None:
    choices = [name for name in table.of_series if re.fullmatch(r"[^\W_][\w -]*", name)]
    for name in (name for name in columns if name not in choices):
        raise unknown_name_error("column to partition by called", name, choices, "export")


def _provenance(subset: Subset, table: str, options: TableOptions) -> dict[str, Any]:
    """How the rows were made. It holds no path."""
    store, series = subset.results, subset.series
    about = {
        name: store.attributes[name] for name in ("version", "algorithm", "settings", "libraries")
    }
    about |= {
        "exported_by": __version__,
        "table": table,
        "tag": store.at,
        "edits": len(edits_in(subset)),
        "keep_doubtful": options.keep_doubtful,
    }
    about |= {
        "series": len(series),
        "beats": int(store["beat_count"][series].sum()),
        "fingerprint": fingerprint(store.reader.slices["key"][store.segments_in(series)].tolist()),
    }
    if options.periods is not None:
        about |= {"periods": True, "keep_ectopic": options.windowing.keep_ectopic}
    elif table == "windows":
        windowing = options.windowing
        about |= {"window_minutes": windowing.minutes, "keep_ectopic": windowing.keep_ectopic}
        about["step_minutes"] = windowing.step / 60
    if table == "episodes" or options.periods is not None:
        about["thresholds"] = dataclasses.asdict(options.thresholds)
    return about
