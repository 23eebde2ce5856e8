"""Other people's Zarr stores and NetCDF files."""

import datetime
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import xarray as xr
import zarr

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import Recording, local_copy
from bsdtw_dask.readers.tables.columns import SampleTable
from bsdtw_dask.readers.tables.named_arrays import Vector, one_recording, scaled, table_of
from bsdtw_dask.readers.tables.names import RATE_NAME, is_time, time_unit
from bsdtw_dask.readers.tables.trees import ATTRIBUTE, flatten, from_arrays
from bsdtw_dask.readers.timing.dates import parse_moment
from bsdtw_dask.storage.arrays import store_at

_SHORT_UNITS = {"h": "hours", "hr": "hours", "d": "days"}
_CHANNEL_DIMENSIONS = ("channel", "channels", "signal", "signals", "lead", "variable")


def read(file: Location, options: ReadOptions) -> Iterator[Recording]:
    """One recording, or one for each entry of a dimension such as `subject`."""
    with ExitStack() as stack:
        opening: dict[str, Any] = {"chunks": None, "cache": False, "decode_times": False}
        if file.fs.isdir(file.url):
            node = zarr.open(store_at(file), mode="r")
            arrays = {"": node} if isinstance(node, zarr.Array) else dict(node.arrays())
            if "" in arrays or not all(map(_has_dimensions, arrays.values())):
                yield from from_arrays(arrays | _attributes(node, arrays), options.fs)
                return
            opening |= {"engine": "zarr", "consolidated": False, "mask_and_scale": False}
            dataset = xr.open_dataset(store_at(file), **opening)  # type: ignore[arg-type]
            for variable in dataset.variables.values():  # Zarr 2's default, which xarray would mask
                if node.metadata.zarr_format == 2 and variable.attrs.get("_FillValue") == 0:
                    del variable.attrs["_FillValue"]
            dataset = xr.decode_cf(dataset, decode_times=False)
        else:
            path = stack.enter_context(local_copy(file))
            engine = "scipy" if file.read(0, 3) == b"CDF" else "h5netcdf"
            dataset = xr.open_dataset(path, engine=engine, **opening)
        yield from from_dataset(stack.enter_context(dataset), options.fs)


def _has_dimensions(array: Any) -> bool:
    named = getattr(array.metadata, "dimension_names", None) or "_ARRAY_DIMENSIONS" in array.attrs
    return bool(named or not array.shape)


def _attributes(node: Any, arrays: dict[str, Any]) -> dict[str, Any]:
    """Those of a store and of its arrays, as a tree has them. One rate serves all."""
    holders = {"": node} | {f"{name}/".lstrip("/"): array for name, array in arrays.items()}
    found = {
        f"{folder}{ATTRIBUTE}{name}": value
        for folder, holder in holders.items()
        for name, value in holder.attrs.items()
        if isinstance(value, str | int | float)
    }
    rates = _rates(*holders.values())
    return flatten(found) | (
        rates
        if len({float(r.item()) for h in holders.values() for r in _rates(h).values()}) == 1
        else {}
    )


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
    axes = {time: largest} | {
        s.dims[-1]: s
        for s in signals
        if time not in s.dims and set(s.dims[:-1]) <= {*others} and s.dims[-1] not in others
        if _rates(s) or _stamps_of(dataset, s.dims[-1]) is not None
    }
    for index in range(dataset.sizes[others[0]] if others else 1):
        chosen = [s.isel(dict.fromkeys(others, index), missing_dims="ignore") for s in signals]
        tables = [_table(dataset, chosen, axis, axis == time) for axis in axes]
        yield from one_recording(tables, fs, _label(dataset[others[0]][index]) if others else "")


def _table(
    dataset: xr.Dataset, signals: list[Any], axis: Any, main: bool
) -> tuple[SampleTable, float | None]:
    """The signals on one dimension of time, and the seconds at which they start."""
    signals = [s for s in signals if axis in s.dims and not is_time(str(s.name))]
    largest = max(signals, key=lambda signal: signal.size)
    rate = stated_rate(largest) or (stated_rate(dataset) if main else None)
    stamps, start, offset = _time_vector(dataset, axis)
    notices = list[str]()
    vectors = [scaled(one, s.attrs, notices) for s in signals for one in _vectors(s, axis)]
    table = table_of(vectors, stamps, rate)
    table.notices = notices
    table.start = lambda: start or _stated_start(dataset)
    return table, offset


def _stated_start(dataset: xr.Dataset) -> str:
    try:
        return datetime.datetime.fromisoformat(str(dataset.attrs.get("start"))).isoformat()
    except ValueError:
        return ""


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


def _stamps_of(dataset: xr.Dataset, axis: Any) -> Any:
    for name, variable in dataset.variables.items():
        dated = variable.dtype.kind in "Mm" or " since " in str(variable.attrs.get("units"))
        if variable.dims == (axis,) and (dated or is_time(str(name))):
            return dataset[name]
    return None


def _time_vector(dataset: xr.Dataset, axis: Any) -> tuple[Vector | None, str, float | None]:
    """Any stamps; the start that dates, or CF units such as "ms since ...", give; its seconds."""
    if (stamps := _stamps_of(dataset, axis)) is None:
        return None, "", None
    variable, first = stamps.variable, stamps.variable[0].values
    if variable.dtype.kind in "Mm":
        second = np.timedelta64(1, "s")
        vector = Vector(
            "seconds", stamps.size, lambda a, b: (variable[a:b].values - first) / second
        )
        start = first.astype("datetime64[us]").item().isoformat() if first.dtype.kind == "M" else ""
        return vector, start, float((first - first.dtype.type(0, "s")) / second)
    units, _, since = str(variable.attrs.get("units", "")).partition(" since ")
    unit = time_unit(units := _SHORT_UNITS.get(units, units))
    vector = Vector(
        "time" if unit else str(stamps.name), stamps.size, lambda a, b: variable[a:b].values, units
    )
    if not since:
        return vector, "", float(first) * unit if unit else None
    if unit is None:
        raise InputError(f"its time is in {units}, which have no fixed length; save it in seconds")
    if (moment := parse_moment(since, yearfirst=True)) is None:
        return vector, "", float(first) * unit
    moment += datetime.timedelta(seconds=float(first) * unit)
    moment = moment if moment.utcoffset() else moment.replace(tzinfo=None)
    return (
        vector,
        moment.isoformat(),
        moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp(),
    )
