"""A format that an installed package reads, by a function from a path to an xarray Dataset."""

from collections.abc import Iterator

import xarray as xr

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.plugins import Plugin
from bsdtw_dask.readers.formats.zarr_netcdf import from_dataset
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import Recording, local_copy


def read(plugin: Plugin, file: Location, options: ReadOptions) -> Iterator[Recording]:
    """The dataset is taken as a NetCDF file's would be."""
    with local_copy(file) as path:
        if isinstance(content := plugin.load()(str(path)), xr.DataArray):
            content = content.to_dataset(name=content.name or "__")
        if not isinstance(content, xr.Dataset):
            raise InputError(
                f"the reader of {plugin.version} returned a {type(content).__name__}; it must "
                "return an xarray.Dataset"
            )
        yield from from_dataset(content, options.fs)
