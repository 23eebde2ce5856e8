"""A results store as a lazy xarray Dataset."""

import copy
import json
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bsdtw_dask.storage.lazy import lazy_rows
from bsdtw_dask.storage.location import Location, PathLike
from bsdtw_dask.storage.reading import TableReader
from bsdtw_dask.storage.results import HIDDEN, Opened, Results
from bsdtw_dask.storage.root import FORMAT_VERSION, RESULTS
from bsdtw_dask.storage.variables import BEAT, OWNER, SERIES, WEIGHT

LAZY_BEATS = 2**18


class Beats(xr.Dataset):  # type: ignore[no-untyped-call, unused-ignore]
    """A Dataset whose nested attributes and unknown metadata do not keep it out of NetCDF."""

    __slots__ = ()

    def _repr_html_(self) -> str:
        """Totals above xarray's own view. No beat is read for them."""
        if not {"status", "duration", "usable_seconds"} <= self.variables.keys():
            return str(super()._repr_html_())
        seconds, failed = np.nansum(self["duration"].values), (self["status"] == "failed").sum()
        return (
            f"<p>{self.sizes.get('beat', 0):,} beats in {(self['status'] == 'ok').sum().item():,} "
            f"channels of {seconds / 3600:,.1f} h in all, "
            f"{self['usable_seconds'].values.sum() / (seconds or 1):.0%} usable; "
            f"{failed.item():,} failed</p>{super()._repr_html_()}"
        )

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:  # type: ignore[override, unused-ignore]
        """Nested attributes are written as JSON, and the path of the signals is left out."""
        flat = xr.Dataset(self.data_vars, self.coords)
        flat.attrs = {
            name: json.dumps(value) if isinstance(value, dict) else value
            for name, value in self.attrs.items()
            if name != "cohort"
        }
        for name, variable in flat.variables.items():
            if variable.dtype.kind == "O":
                variable.values = np.where(variable.isnull(), "", variable.values).astype(str)
            if "/" in str(name):
                flat = flat.rename({name: str(name).replace("/", "_per_")})
        return flat.to_netcdf(*arguments, **options)


def open_results(path: PathLike, *, at: str | None = None) -> xr.Dataset:
    """Open a results store lazily.

    The dataset keeps its values when the store changes. It raises an error for beats that have
    since been erased.

    Parameters
    ----------
    path : path
        The results store, as a path or an fsspec URL.
    at : str, optional
        The name of a tag. The store is opened as it was when ``bsdtw tag`` made that.

    Returns
    -------
    xarray.Dataset
        All beats, end to end on the dimension ``beat``, with times in seconds from the start of
        their recording. The dimension ``series`` has an entry for each channel of each recording,
        with the subject's metadata. ``series_index`` gives the series of each beat.

    Examples
    --------
    >>> import bsdtw_dask
    >>> results = bsdtw_dask.open_results("results.zarr")
    >>> results.sizes["series"]
    12
    >>> round(float(results.ibi.where(results.quality >= 0.5).mean()), 1)
    0.8
    """
    dataset = _dataset(results := Results.of(Location.of(path), at))
    opened = Opened(results, dict(_dataset(results).variables))
    dataset.encoding |= {"source": results.location.url, "opened": opened, "at": at}
    return dataset


def _dataset(results: Results) -> xr.Dataset:
    token = results.token
    variables: dict[str, Any] = {}
    for name in results.columns:
        read = partial(_column, results.reader, name)
        dims, nothing, attributes = (BEAT | WEIGHT)[name].shown(np.empty(0))
        values = lazy_rows(read, (results.count,), nothing.dtype, LAZY_BEATS, f"{name}-{token}")
        variables[name] = dims, values, attributes
    owners = partial(_owners, results.offsets)
    values = lazy_rows(owners, (results.count,), np.int32, LAZY_BEATS, f"owner-{token}")
    variables[OWNER.name] = OWNER.dims, values, OWNER.attributes
    variables |= {name: ("series", cells) for name, cells in results.metadata().items()}
    for name, variable in SERIES.items():
        if "field" not in variable.dims and name not in HIDDEN:
            variables[name] = (variable.dims, results[name].copy(), variable.attributes)
    attributes = {"format": RESULTS, "format_version": FORMAT_VERSION, "status": "complete"}
    attributes |= copy.deepcopy(results.snapshot.shown_attributes) | (
        {"tag": results.at} if results.at else {}
    )
    return Beats(variables, attrs=attributes).set_coords(["recording", "subject", "channel"])


def _column(reader: TableReader, name: str, first: int, stop: int) -> Any:
    return reader.read([name], first, stop)[name]


def _owners(offsets: Any, first: int, stop: int) -> Any:
    return np.arange(len(offsets) - 1, dtype=np.int32).repeat(np.diff(offsets.clip(first, stop)))
