"""`data_array.bsdtw.detect()`, for a user's own xarray data."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import xarray as xr

from bsdtw_dask.dataflow.in_memory import as_dataset, describe
from bsdtw_dask.errors import InputError
from bsdtw_dask.methods.engine.epochs import (
    Channel,
    grid_of,
    join,
    probes,
    run_epochs,
    settled,
    warm_up,
)
from bsdtw_dask.methods.settings import Settings, check_rate, check_signal, settings_from
from bsdtw_dask.methods.steps.preparation import may_be_inverted
from bsdtw_dask.names import PULSE_SIGNALS
from bsdtw_dask.readers.channels import units_of
from bsdtw_dask.readers.formats.zarr_netcdf import stated_rate
from bsdtw_dask.readers.timing.stamps import roundest


def detect_array(
    array: xr.DataArray,
    fs: float | None,
    signal: str | None,
    dim: Hashable,
    chunk_minutes: float,
    options: dict[str, Any],
) -> xr.Dataset:
    """See `Accessor.detect`."""
    if dim not in array.dims and array.ndim != 1:
        raise InputError(f"the array has no dimension {dim!r}, but {array.dims}; pass dim=")
    if not chunk_minutes > 0:
        raise InputError("chunk_minutes must be above zero")
    dim, settings = dim if dim in array.dims else array.dims[0], settings_from(options)
    rate = check_rate(_rate(array, dim) if fs is None else fs)
    stated = array.attrs.get("signal")
    kind = check_signal(signal or (stated if stated in PULSE_SIGNALS else "ppg"))
    about = rate, kind, units_of(str(array.name), str(array.attrs.get("units", "")))
    array = array.transpose(..., dim)

    grid = grid_of(settings)
    total = max(grid.count(array.shape[-1] / rate), 1)
    size = math.ceil(min(60 * chunk_minutes / grid.length, total))
    rows, tasks = list(np.ndindex(array.shape[:-1])), []

    def task(
        kind: type["_Job"], row: tuple[int, ...], start: int, epochs: range, inverted: Any
    ) -> Any:
        first, stop = grid.window(start, rate)[0], grid.window(epochs[-1], rate)[1]
        stretch = array.variable[(*row, slice(first, stop))]
        job = dask.delayed(kind(first, about, settings, epochs, total), name="bsdtw-finding-beats")
        return job(stretch.data if stretch.chunks else stretch, inverted, pure=False)

    for row in rows:
        waiting, inverted = probes(total) if may_be_inverted(kind, settings) else [], None
        for epoch in range(0, total, size):
            start = max(epoch - warm_up(grid), 0)
            while waiting and waiting[0] < start:
                probe = waiting.pop(0)
                inverted = task(_Probe, row, probe, range(probe, probe + 1), inverted)
            tasks.append(task(_Job, row, start, range(epoch, min(epoch + size, total)), inverted))
    if not tasks:
        raise InputError(f"the array is empty along {array.dims[:-1]}; give at least one signal")
    parts = dask.compute(*tasks)

    counts = np.reshape([len(part["time"]) for part in parts], (len(rows), -1)).sum(axis=1)
    owners = np.array(rows, np.int64).reshape(len(rows), array.ndim - 1).repeat(counts, axis=0)
    beats = as_dataset(
        join(parts), describe(settings) | dict(zip(("fs", "signal", "units"), about, strict=True))
    )
    others = {
        name: xr.Variable("beat", owners[:, axis]) for axis, name in enumerate(array.dims[:-1])
    }
    for name in [*others, *(n for n, c in array.coords.items() if dim not in c.dims)]:
        labels = array[name].variable.to_base_variable().isel(others, missing_dims="ignore")
        beats = beats if name in beats.data_vars else beats.assign_coords({name: labels})
    return beats


@dataclass(frozen=True)
class _Job:
    """Some epochs of one signal, given the stretch of it that begins at sample `first`."""

    first: int
    about: tuple[float, str, str]
    settings: Settings
    epochs: range
    total: int

    def __call__(self, stretch: Any, inverted: bool | None) -> Any:
        return run_epochs(
            [self.channel(stretch, inverted)], self.settings, self.epochs, self.total
        )[0]

    def channel(self, stretch: Any, inverted: bool | None) -> Channel:
        """What lies before the stretch reads as nothing: earlier probes have been made."""
        samples, first = np.asarray(stretch), self.first
        return Channel(
            lambda a, b: samples[a - first : b - first] if a >= first else samples[:0],
            *self.about,
            inverted,
        )


class _Probe(_Job):
    """The polarity after one more probe."""

    def __call__(self, stretch: Any, inverted: bool | None) -> Any:
        if inverted is not None:
            return inverted
        return settled(self.channel(stretch, None), self.settings, self.epochs).inverted


def _rate(array: xr.DataArray, dim: Hashable) -> float:
    """From an attribute such as `fs`, or from an evenly spaced coordinate."""
    if stated := stated_rate(array):
        return stated
    if dim in array.coords and array.sizes[dim] > 1 and array[dim].dtype.kind in "fmM":
        times = array[dim].values - array[dim].values[0]
        seconds = times if times.dtype.kind == "f" else times / np.timedelta64(1, "s")
        steps = np.diff(seconds)
        if steps.max() > 1.5 * steps.min():
            raise InputError(f"{dim} is not evenly spaced; reindex it so that gaps are NaN")
        return roundest(len(steps) / seconds[-1], 1e-9 + np.ptp(steps) / seconds[-1])
    raise InputError("the sampling rate is unknown; pass fs=, or set attrs['fs']")
