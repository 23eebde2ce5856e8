"""Other people's Zarr stores and NetCDF files."""

from collections.abc import Iterator
from typing import Any

import xarray as xr

from bsdtw_dask.io.location import Location
from bsdtw_dask.readers.arrays.presenting import from_xarray, from_zarr
from bsdtw_dask.readers.arrays.recordings import read_arrays
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import Recording, local_copy


def read(file: Location, options: ReadOptions) -> Iterator[Recording]:
    """The recordings of a store or a file."""
    if file.fs.isdir(file.url):
        yield from read_arrays(from_zarr(file), options)
        return
    is_classic = file.read(0, 3) == b"CDF"
    opener, engine = (xr.open_dataset, "scipy") if is_classic else (xr.open_datatree, "h5netcdf")
    lazily: dict[str, Any] = {"cache": False, "decode_times": False, "decode_timedelta": False}
    with local_copy(file) as path, opener(path, engine=engine, **lazily) as content:
        yield from read_arrays(from_xarray(content), options)
