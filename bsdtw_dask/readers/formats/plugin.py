"""A format that an installed package reads, by a function from a path to an xarray Dataset."""

from collections.abc import Iterator

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.plugins import Plugin
from bsdtw_dask.readers.arrays.presenting import Labelled, from_xarray
from bsdtw_dask.readers.arrays.recordings import read_arrays
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import Recording, local_copy


def read(plugin: Plugin, file: Location, options: ReadOptions) -> Iterator[Recording]:
    """The dataset is taken as a NetCDF file's would be."""
    with local_copy(file) as path:
        if not isinstance(content := plugin.load()(str(path)), Labelled):
            raise InputError(
                f"the reader of {plugin.version} returned a {type(content).__name__}; it must "
                "return an xarray.Dataset"
            )
        yield from read_arrays(from_xarray(content), options)
