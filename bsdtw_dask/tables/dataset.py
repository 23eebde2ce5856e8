"""A table as an xarray Dataset. It has one dimension, along which the labels are coordinates."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bsdtw_dask.io.location import Location, PathLike
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.root import FORMAT_VERSION, RESULTS
from bsdtw_dask.tables.clocks import ENCODING
from bsdtw_dask.tables.labelled import LabelledDataset
from bsdtw_dask.tables.opened import Opened
from bsdtw_dask.tables.subset import Subset
from bsdtw_dask.tables.table import LazyTable


def open_results(
    path: PathLike, *, at: str | None = None, keep_doubtful: bool = False
) -> xr.Dataset:
    """Open the beats of a results store lazily.

    The dataset keeps its values when the store changes. It raises an error for beats that have
    since been erased.

    Parameters
    ----------
    path : path
        The results store, as a path or an fsspec URL.
    at : str, optional
        The name of a tag. The store is opened as it was when ``bsdtw tag`` made that.
    keep_doubtful : bool, default False
        Also give the values that are NaN because they are doubtful, such as the pressures of a
        flush, or an interval that ends in noise.

    Returns
    -------
    xarray.Dataset
        The table ``beats`` on the dimension ``beat``, with times in seconds from the start of their
        recording. ``recording``, ``subject``, ``channel``, ``signal``, ``clock`` and the subject's
        metadata are coordinates. ``sel`` takes one label or a list, and reads only those beats.

    Examples
    --------
    >>> import bsdtw_dask
    >>> results = bsdtw_dask.open_results("results.zarr")
    >>> round(float(results.sel(subject="subject03").ibi.mean()), 1)
    1.0
    >>> (60 / results.ibi.groupby("ward").mean()).round().values
    array([82., 77., 62.])
    """
    results = Results.of(Location.of(path), at)
    opened = Opened(Subset.whole(results), keep_doubtful)
    dataset = _with_coordinates(opened.variables(opened.columns), [*opened.cells])
    dataset.attrs = {"format": RESULTS, "format_version": FORMAT_VERSION}
    dataset.attrs |= copy.deepcopy(results.snapshot.shown_attributes) | ({"tag": at} if at else {})
    dataset.encoding |= {"source": results.location.url, "at": at}
    return dataset


def beside_beats(results: Results, values: Mapping[str, Any]) -> xr.Dataset:
    """Variables that have a value for each beat of a store, with the labels of those beats."""
    opened = Opened(Subset.whole(results), keep_doubtful=False)
    taken = {name.lower() for name in values}
    return LabelledDataset(values, opened.variables(n for n in opened.cells if n not in taken))


def as_dataset(table: LazyTable, blocks: list[Columns] | None = None) -> xr.Dataset:
    """All rows of a table, or only some `blocks`, which may hold Dask arrays."""
    own = table.own(table.columns)
    if blocks is None:
        blocks = [block() for block in table.blocks(own, table.series)]
        table.explain(False)
    nothing = {name: table.columns[name].empty for name in own} | {"series": np.empty(0, int)}
    rows = {
        name: np.concatenate([block[name] for block in blocks or [nothing]]) for name in nothing
    }
    rows |= {name: cells[rows["series"]] for name, cells in table.of_series.items()}
    variables = {
        name: xr.Variable(*column.shown(rows[name]), ENCODING if name == "clock" else {})
        for name, column in table.columns.items()
    }
    return _with_coordinates(variables, table.labels)


def _with_coordinates(variables: dict[str, xr.Variable], labels: list[str]) -> xr.Dataset:
    """Text and clock times are coordinates too, so that a mean over groups passes them by."""
    others = [name for name, variable in variables.items() if variable.dtype.kind in "OM"]
    return LabelledDataset(variables).set_coords([*labels, *others])
