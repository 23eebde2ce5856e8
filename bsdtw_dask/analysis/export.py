"""Exporting a table of a results store, a batch at a time."""

from collections.abc import Iterator
from typing import Any

from bsdtw_dask.analysis.beat_files import export_files
from bsdtw_dask.analysis.output_files import write_table
from bsdtw_dask.analysis.tables import open_table, table_names
from bsdtw_dask.analysis.windowing.hrv import Windowing
from bsdtw_dask.dataflow.progress import listener
from bsdtw_dask.errors import InputError, unknown_name_error
from bsdtw_dask.storage.location import Location, PathLike
from bsdtw_dask.storage.results import ResultsLike
from bsdtw_dask.storage.reviewed import Reviewed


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
    """Write a table of a results store to a CSV or Parquet file.

    Parameters
    ----------
    results : path or xarray.Dataset
        The results store, or what `open_results` returned.
    file : path
        A path or an fsspec URL that ends in .csv or .parquet. With ``format``, it is a folder.
    table : str, default "beats"
        "beats", "recordings", "windows", "features", "edits", or a table that `map_beats` stored.
    window_minutes : float, default 5
        The length in minutes of a row of ``windows``.
    keep_ectopic : bool, default False
        As for `windows`.
    overwrite : bool, default False
        Replace the file if it exists.
    format : {"wfdb", "intervals"}, optional
        Write one file for each channel instead: WFDB annotations, or intervals in seconds.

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
    if format is not None:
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
