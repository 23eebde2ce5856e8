"""Zarr stores and xarray's objects, presented as the model."""

import base64
import struct
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from zarr.storage import FsspecStore, LocalStore

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.readers.arrays.model import ATTRIBUTE, ZONE, Array, Tree, flatten, tree_of
from bsdtw_dask.storage.arrays import store_at

Labelled = xr.DataArray | xr.Dataset | xr.DataTree
XARRAY_UNNAMED = "__xarray_dataarray_variable__"
"""What xarray calls an array without a name when it saves one."""
FEW_LABELS = 10**5


def from_zarr(store: Location) -> Tree:
    """Every array and attribute of a store. Consolidated metadata may be stale, and is not used."""
    root = zarr.open(store_at(store), mode="r", use_consolidated=False)
    members = [] if isinstance(root, zarr.Array) else sorted(root.members(max_depth=None))
    nodes = dict([("", root), *members])
    listed = (str(node.attrs.get("coordinates", "")) for node in nodes.values())
    coordinates = {name for names in listed for name in names.split()}
    tree = Tree()
    for path, node in nodes.items():
        attributes = dict(node.attrs)
        if isinstance(node, zarr.Array):
            attributes |= _fill_value(node)
            array = _zarr_array(store / path if path else store, node, coordinates)
            tree |= {_path(path): array} if array.size else {}
        tree |= _attributes(_path(path), attributes)
    return tree


def _zarr_array(location: Location, node: Any, coordinates: set[str]) -> Array:
    names = getattr(node.metadata, "dimension_names", None) or node.attrs.get("_ARRAY_DIMENSIONS")
    dims = tuple(name or "" for name in names or ())
    is_coordinate = location.name in coordinates or dims == (location.name,)
    url = "" if location.archive else location.url
    return Array(node, dims, tuple(node.chunks), url, is_coordinate)


def _fill_value(array: Any) -> dict[str, Any]:
    """The numbers that stand for a missing sample. Zarr's default of 0 is a sample like another."""
    found = {}
    if array.dtype.kind in "iuf" and array.fill_value:
        found["fill_value"] = array.fill_value
    if array.dtype.kind == "f" and isinstance(coded := array.attrs.get("_FillValue"), str):
        (found["_FillValue"],) = struct.unpack("<d", base64.b64decode(coded))  # as xarray codes it
    return found


def from_xarray(data: Labelled, in_place: bool = False) -> Tree:
    """With `in_place`, an array that is just as it was opened from Zarr is taken from there."""
    if isinstance(data, xr.DataArray):
        name = XARRAY_UNNAMED if data.name is None or data.name in data.coords else data.name
        data = data.to_dataset(name=name)
    tree = Tree()
    for folder, group in _groups(data):
        tree |= _attributes(folder, group.attrs)
        for name, variable in group.variables.items():
            path = _path(f"{folder}/{name}".lstrip("/"))
            is_stacked = name in group.dims and isinstance(group.indexes.get(name), pd.MultiIndex)
            if variable.size and not is_stacked:
                tree[path] = _xarray_array(variable, name in group.coords)
                zone = {ZONE: "UTC"} if getattr(variable.dtype, "tz", None) else {}
                tree |= _attributes(path, variable.attrs | zone)
                if in_place and name in group.data_vars and variable.dtype.kind in "iuf":
                    tree |= _as_stored(path, variable)
    return tree


def _as_stored(path: str, variable: xr.Variable) -> Tree:
    """The Zarr array behind a variable, with the attributes that xarray has applied; or nothing.

    Any operation gives a Dask array another name. So one with its first name is untouched.
    """
    if not (variable.chunks and variable.data.name.startswith("open_dataset-")):
        return {}
    behind = variable.data.dask.get(f"original-{variable.data.name}")
    while hasattr(behind, "array"):
        behind = behind.array
    stored = behind.get_array() if hasattr(behind, "get_array") else None
    if isinstance(store := getattr(stored, "store", None), LocalStore):
        root = str(store.root)
    elif isinstance(store, FsspecStore):
        root = store.fs.unstrip_protocol(store.path)
    else:
        return {}
    try:  # the user may have opened it with credentials that workers would not have
        location = Location.of(f"{root}/{stored.path}")  # type: ignore[union-attr]
        node = zarr.open_array(store_at(location), mode="r")
    except (InputError, OSError):
        return {}
    if node.shape != variable.shape:
        return {}
    applied = {name: value for name, value in node.attrs.items() if name in variable.encoding}
    array = Array(node, tuple(map(str, variable.dims)), tuple(node.chunks), location.url)
    return {path: array} | _attributes(path, applied | _fill_value(node))


def _groups(data: xr.Dataset | xr.DataTree) -> Iterator[tuple[str, xr.Dataset]]:
    if isinstance(data, xr.Dataset):
        yield "", data
        return
    for path, node in data.subtree_with_keys:
        yield "" if path == "." else path, node.to_dataset(inherit=node is data)


def _xarray_array(variable: xr.Variable, is_coordinate: bool) -> Array:
    values: Any = variable.to_base_variable()
    if getattr(variable.dtype, "tz", None):
        values = np.asarray(variable.to_index().tz_convert(None))
    elif not isinstance(variable.dtype, np.dtype):  # such as pandas' categories
        values = np.asarray(variable.values)
    elif is_coordinate and variable.chunks and variable.size <= FEW_LABELS:
        values = _computed_here(values)
    stored = variable.encoding.get("preferred_chunks", {})
    chunks = [max(sizes) for sizes in variable.chunks or ()]
    chunks = chunks or [stored[dim] for dim in variable.dims if dim in stored]
    chunks = chunks if len(chunks) == variable.ndim else []
    return Array(values, tuple(map(str, variable.dims)), tuple(chunks), "", is_coordinate)


def _computed_here(labels: xr.Variable) -> Any:
    """They are needed to build a graph, and must not wait for a scheduler unless it holds them."""
    is_persisted = "distributed" in sys.modules and sys.modules["distributed"].futures_of(labels)
    return labels.compute(scheduler=None if is_persisted else "synchronous").values


def _path(path: str) -> str:
    return path.removesuffix(XARRAY_UNNAMED)


def _attributes(owner: str, attributes: Mapping[Any, Any]) -> Tree:
    """One that is no plain value, nor a list of those, says nothing that we could use."""
    tree = Tree()
    for name, value in attributes.items():
        if name not in ("_ARRAY_DIMENSIONS", "coordinates") and not isinstance(value, Mapping):
            with suppress(ValueError):
                path = f"{owner}/{ATTRIBUTE}{name}".lstrip("/")
                plain = value.isoformat() if hasattr(value, "isoformat") else value
                tree |= tree_of(flatten(plain, path))
    return tree
