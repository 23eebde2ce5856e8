"""`xarray.open_dataset(path, engine="bsdtw")`, for any file that `ingest` reads."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr


class XarrayBackend(xr.backends.BackendEntrypoint):
    """Loads one recording into memory, with a variable for each channel.

    Channels at the highest rate lie on `time`, in seconds, and others on one such as `time_125hz`.
    """

    description = "Open WFDB, EDF, Vital, MAT, CSV and other waveform files"

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        fs: float | None = None,
    ) -> xr.Dataset:
        """Read a file. `fs` is the rate to use if it states none."""
        # xarray imports this module whenever it lists its engines, so the readers come late.
        from bsdtw_dask.readers.loading import load

        dropped = {drop_variables} if isinstance(drop_variables, str) else set(drop_variables or ())
        loaded = load(filename_or_obj, fs)
        channels = [channel for channel in loaded.channels if channel.name not in dropped]
        highest = max((channel.fs for channel in channels), default=0.0)
        variables, times = {}, {}
        for channel in channels:
            dimension = "time" if channel.fs == highest else f"time_{channel.fs:g}hz"
            attributes = {"fs": channel.fs, "units": channel.units, "signal": channel.signal}
            variables[channel.name] = (dimension, channel.samples, attributes)
            times[dimension] = (
                dimension,
                np.arange(len(channel.samples)) / channel.fs,
                {"units": "s"},
            )
        return xr.Dataset(variables, times, {"start": loaded.start, **loaded.metadata})
