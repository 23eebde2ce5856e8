"""Other people's Zarr stores and NetCDF files."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import xarray as xr
import zarr

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.recording import Recording, on_disk
from bsdtw_dask.readers.tables.columns import RATE_NAME, is_time, recordings
from bsdtw_dask.readers.tables.named_arrays import Vector, from_arrays, table_of
from bsdtw_dask.storage.arrays import store_at
from bsdtw_dask.storage.location import Location

_CHANNEL_DIMENSIONS = ("channel", "channels", "signal", "signals", "lead", "variable")


def read(file: Location, fs: float | None) -> Iterator[Recording]:
    """One recording, or one for each entry of a dimension such as `subject`."""
    with ExitStack() as stack:
        options: dict[str, Any] = {"chunks": None, "cache": False, "decode_times": False}
        if file.fs.isdir(file.url):
            node = zarr.open(store_at(file), mode="r")
            arrays = {"": node} if isinstance(node, zarr.Array) else dict(node.arrays())
            if "" in arrays or not all(map(_has_dimensions, arrays.values())):
                yield from from_arrays(arrays | _rates(node, *arrays.values()), fs)
                return
            dataset = xr.open_dataset(store_at(file), engine="zarr", consolidated=False, **options)  # type: ignore[arg-type]
        else:
            path = stack.enter_context(on_disk(file))
            engine = "scipy" if file.read(0, 3) == b"CDF" else "h5netcdf"
            dataset = xr.open_dataset(path, engine=engine, **options)
        yield from from_dataset(stack.enter_context(dataset), fs)


def _has_dimensions(array: Any) -> bool:
    named = getattr(array.metadata, "dimension_names", None) or "_ARRAY_DIMENSIONS" in array.attrs
    return bool(named or not array.shape)


def _rates(*holders: Any) -> dict[str, Any]:
    """The attributes that state a rate."""
    return {
        name: np.asarray(value, float)
        for holder in holders
        for name, value in holder.attrs.items()
        if RATE_NAME.fullmatch(name)
    }


def stated_rate(data: xr.Dataset | xr.DataArray, *more: Any) -> float | None:
    """The rate in an attribute or a scalar variable such as `fs` or `sampling_rate`."""
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords
    scalars = [
        v.values for n, v in variables.items() if RATE_NAME.fullmatch(str(n)) and not v.shape
    ]
    return next((float(rate.item()) for rate in [*_rates(data, *more).values(), *scalars]), None)


def from_dataset(dataset: xr.Dataset, fs: float | None) -> Iterator[Recording]:
    """The recordings of an xarray Dataset."""
    signals = [v for v in dataset.data_vars.values() if v.dtype.kind in "iuf" and v.ndim]
    if not signals:
        raise InputError(
            f"it holds no array of samples, but: {', '.join(map(str, dataset.variables))}"
        )
    largest = max(signals, key=lambda signal: signal.size)
    time = max(largest.dims, key=lambda dim: (is_time(str(dim)), dataset.sizes[dim]))
    others = [dim for dim in largest.dims if dim != time and dim not in _CHANNEL_DIMENSIONS]
    if len(others) > 1:
        raise InputError(f"{largest.name} has the dimensions {largest.dims}; stack all but two")
    rate = stated_rate(dataset, largest)
    stamps, start = _time_vector(dataset, time)
    signals = [
        signal for signal in signals if time in signal.dims and not is_time(str(signal.name))
    ]
    for index in range(dataset.sizes[others[0]] if others else 1):
        chosen = [
            signal.isel(dict.fromkeys(others, index), missing_dims="ignore") for signal in signals
        ]
        table = table_of([v for signal in chosen for v in _vectors(signal, time)], stamps, rate)
        table.start = lambda: start
        for recording in recordings(table, fs):
            recording.part = _label(dataset[others[0]][index]) if others else ""
            yield recording


def _label(entry: xr.DataArray) -> str:
    value = entry.values.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _vectors(signal: xr.DataArray, time: Any) -> list[Vector]:
    def vector(name: str, row: xr.DataArray) -> Vector:
        units = str(row.attrs.get("units", ""))
        return Vector(name, row.size, lambda first, stop: row.variable[first:stop].values, units)

    if signal.ndim == 1:
        return [vector("" if str(signal.name).startswith("__") else str(signal.name), signal)]
    across = next(dim for dim in signal.dims if dim != time)
    return [
        vector(_label(signal[across][i]), signal.isel({across: i}))
        for i in range(signal.sizes[across])
    ]


def _time_vector(dataset: xr.Dataset, time: Any) -> tuple[Vector | None, str]:
    """The stamps, if there are any, and the start that CF units such as "ms since ..." give."""
    names = [n for n, v in dataset.variables.items() if v.dims == (time,) and is_time(str(n))]
    if not names:
        return None, ""
    variable = dataset.variables[names[0]]
    units, _, since = str(variable.attrs.get("units", "")).partition(" since ")
    vector = Vector(str(names[0]), variable.size, lambda a, b: variable[a:b].values, units)
    if not since:
        return vector, ""
    ticks = {"seconds": 1e6, "milliseconds": 1e3, "microseconds": 1, "nanoseconds": 1e-3}
    elapsed = np.timedelta64(round(float(variable[0].values) * ticks.get(units, 0)), "us")
    origin = np.datetime64(since.strip().removesuffix("+00:00").removesuffix("Z")[:26], "us")
    return vector, (origin + elapsed).item().isoformat()
