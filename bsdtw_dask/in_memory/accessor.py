"""`data_array.bsdtw.detect()`, for a user's own xarray data."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import xarray as xr

from bsdtw_dask.errors import InputError
from bsdtw_dask.in_memory.detect import as_dataset, provenance
from bsdtw_dask.in_memory.time_index import TimeGrid, time_grid
from bsdtw_dask.methods.engine.epochs import (
    Channel,
    concatenate_beats,
    epoch_grid,
    polarity_epochs,
    run_epochs,
    warm_up_epochs,
    with_polarity,
)
from bsdtw_dask.methods.settings import Settings, check_signal, parse_settings
from bsdtw_dask.methods.steps.preprocessing import may_be_inverted
from bsdtw_dask.names import SIGNALS, signal_name
from bsdtw_dask.readers.channels import site_of, units_of
from bsdtw_dask.readers.formats.zarr_netcdf import stated_rate
from bsdtw_dask.storage.doubtful import shown_beats


def detect_array(
    array: xr.DataArray,
    fs: float | None,
    signal: str | None,
    dim: Hashable,
    chunk_minutes: float,
    keep_doubtful: bool,
    options: dict[str, Any],
) -> Any:
    """`Accessor.detect`, as a Dask `Delayed`."""
    if dim not in array.dims and array.ndim != 1:
        raise InputError(f"the array has no dimension {dim!r}, but {array.dims}; pass dim=")
    if not chunk_minutes > 0:
        raise InputError("chunk_minutes must be above zero")
    dim, settings = dim if dim in array.dims else array.dims[0], parse_settings(options)
    if (rate := stated_rate(array) if fs is None else fs) is None and dim not in array.indexes:
        raise InputError("the sampling rate is unknown; pass fs=, or set attrs['fs']")
    rate = (place := time_grid(array.indexes.get(dim), rate)).fs
    stated = array.attrs.get("signal")
    kind, site = check_signal(signal or (stated if stated in SIGNALS else "ppg"))
    site = site or site_of(str(array.name))
    about = rate, kind, units_of(str(array.name), str(array.attrs.get("units", "")))
    array, grid = array.transpose(..., dim), epoch_grid(settings)
    total = max(grid.count((array.shape[-1] if place.rows is None else len(place.rows)) / rate), 1)
    size = math.ceil(min(60 * chunk_minutes / grid.length, total))
    rows, tasks = list(np.ndindex(array.shape[:-1])), []

    def task(
        kind: type["_EpochsTask"], row: tuple[int, ...], start: int, epochs: range, inverted: Any
    ) -> Any:
        first, stop = grid.window(start, rate)[0], grid.window(epochs[-1], rate)[1]
        part, within = place.part(first, stop)
        stretch = array.variable[(*row, part)]
        work = kind(first, about, site, settings, epochs, total, within)
        return dask.delayed(work, name="bsdtw-finding-beats")(
            stretch.data if stretch.chunks else stretch, inverted, pure=False
        )

    for row in rows:
        waiting, inverted = polarity_epochs(total) if may_be_inverted(kind, settings) else [], None
        for epoch in range(0, total, size):
            start = max(epoch - warm_up_epochs(grid), 0)
            while waiting and waiting[0] < start:
                tried = waiting.pop(0)
                inverted = task(_PolarityTask, row, tried, range(tried, tried + 1), inverted)
            epochs = range(epoch, min(epoch + size, total))
            tasks.append(task(_EpochsTask, row, start, epochs, inverted))
    if not tasks:
        raise InputError(f"the array is empty along {array.dims[:-1]}; give at least one signal")
    attributes = provenance(settings) | dict(zip(("fs", "signal", "units"), about, strict=True))
    attributes["signal"] = signal_name(kind, site)
    names = [*array.dims[:-1], *(n for n, c in array.coords.items() if dim not in c.dims)]
    labels = xr.Dataset({str(n): array[n].variable.to_base_variable() for n in names})
    gather = dask.delayed(_gather, name="bsdtw-beats")
    sizes = dict(zip(array.dims[:-1], array.shape, strict=False))
    return gather(
        tasks, labels, sizes, attributes, place._replace(rows=None), keep_doubtful, pure=False
    )


def _gather(
    parts: list[Any],
    labels: xr.Dataset,
    sizes: dict[Hashable, int],
    attributes: dict[str, Any],
    place: TimeGrid,
    keep_doubtful: bool,
) -> xr.Dataset:
    """The beats of all signals, labelled by the array's other coordinates."""
    rows = np.array(list(np.ndindex(*sizes.values())), np.int64)
    counts = np.reshape([len(part["time"]) for part in parts], (len(rows), -1)).sum(axis=1)
    owners = rows.reshape(len(rows), len(sizes)).repeat(counts, axis=0)
    others = {name: xr.Variable("beat", owners[:, axis]) for axis, name in enumerate(sizes)}
    shown = shown_beats(concatenate_beats(parts), keep_doubtful)
    beats = place.with_clock(as_dataset(shown, attributes))
    return beats.assign_coords(
        {
            name: label.to_base_variable().isel(others, missing_dims="ignore")
            for name, label in labels.variables.items()
            if name not in beats.data_vars
        }
    )


@dataclass(frozen=True)
class _EpochsTask:
    """A task that finds the beats of some epochs, given the signal from sample `first` on."""

    first: int
    about: tuple[float, str, str]
    site: str
    settings: Settings
    epochs: range
    total: int
    place: TimeGrid

    def __call__(self, stretch: Any, inverted: bool | None) -> Any:
        channels = [self.channel(stretch, inverted)]
        return run_epochs(channels, self.settings, self.epochs, self.total)[0]

    def channel(self, stretch: Any, inverted: bool | None) -> Channel:
        """The stretch as a channel. Earlier samples read as empty, since `inverted` covers them."""
        samples, first = self.place.of(np.asarray(stretch)), self.first
        return Channel(
            lambda a, b: samples[a - first : b - first] if a >= first else samples[:0],
            *self.about,
            inverted,
            self.site,
        )


class _PolarityTask(_EpochsTask):
    """A task that looks for the signal's polarity in one more epoch, unless it is known."""

    def __call__(self, stretch: Any, inverted: bool | None) -> Any:
        if inverted is not None:
            return inverted
        return with_polarity(self.channel(stretch, None), self.settings, self.epochs).inverted
