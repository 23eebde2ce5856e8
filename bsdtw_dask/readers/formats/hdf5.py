"""HDF5 files, which MAT files of version 7.3 are too. Their arrays stay on disk."""

import json
import re
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.readers.arrays.labels import patients_in
from bsdtw_dask.readers.arrays.model import ATTRIBUTE, Array, Lazy, as_text, flatten, tree_of
from bsdtw_dask.readers.arrays.recordings import read_arrays
from bsdtw_dask.readers.channels import kind_of
from bsdtw_dask.readers.formats import pandas_hdf5
from bsdtw_dask.readers.formats.hdf5_blocks import has_blocks, members_here, read_blocks
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import Recording, local_copy

_RESERVED = re.compile(r"MATLAB_|(CLASS|TITLE|VERSION|FLAVOR|NAME)$|[A-Z]+_(\d|LIST|LABELS|FORMAT)")
"""The attributes of MATLAB, PyTables and HDF5 itself."""
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
MAX_ENTRIES, LONGEST_TEXT = 10**6, 2**12


def read(file: Location, options: ReadOptions) -> Iterator[Recording]:
    """The recordings of a file. A group that holds everything is no part of their names."""
    with local_copy(file) as path, h5py.File(path) as content:
        if has_blocks(content):
            yield from read_blocks(content, options)
            return
        tree = nested(content)
        while len(inner := [name for name in tree if not name.startswith(ATTRIBUTE)]) == 1:
            is_telling = kind_of(inner[0]) != "unknown" or patients_in(inner, are_groups=True)
            if not isinstance(tree[inner[0]], dict) or is_telling:
                break
            tree = {n: v for n, v in tree.items() if n.startswith(ATTRIBUTE)} | tree[inner[0]]
        yield from read_arrays(tree_of(flatten(tree)), options)


def nested(file: Any) -> dict[str, Any]:
    """Groups as mappings and cells as lists. Nothing that lies in another file is followed."""
    entries = iter(range(MAX_ENTRIES))

    def branch(node: Any, above: tuple[Any, ...]) -> Any:
        if next(entries, None) is None or node in above:
            raise InputError("it has too many entries, or a loop of them; save the signals alone")
        if isinstance(node, h5py.Dataset):
            if h5py.check_ref_dtype(node.dtype) and node.size:
                return [branch(file[one], (*above, node)) for one in node[()].ravel() if one]
            return _leaf(node)
        names = [name for name in members_here(node) if name[0] != "#"]
        if "pandas_type" in node.attrs and len(names) == len(node):
            return pandas_hdf5.columns_of(node)
        tree = _attributes(node)
        for name in names:
            tree[name] = branch(node[name], (*above, node))
            if isinstance(node[name], h5py.Dataset):
                tree |= {f"{name}/{key}": one for key, one in _attributes(node[name]).items()}
        return tree

    return dict(branch(file, ()))


def _attributes(node: Any) -> dict[str, Any]:
    names = [name for name in node.attrs if not _RESERVED.match(name)]
    found = {ATTRIBUTE + name: _plain(node.attrs[name]) for name in names}
    return found | _ccdef_attributes(node) if ".meta" in names else found


def _ccdef_attributes(node: Any) -> dict[str, Any]:
    """CCDEF keeps them as JSON in `.meta`, with those of each column under `columns`."""
    try:
        meta = dict(json.loads(np.asarray(node.attrs[".meta"]).item()))
        columns = {name: dict(about) for name, about in dict(meta.pop("columns", {})).items()}
    except (ValueError, TypeError):
        raise InputError(f"the .meta of {node.name} is not JSON; convert the file again") from None
    is_table = bool(getattr(getattr(node, "dtype", None), "names", None))
    holders = {f"{name}/" if is_table else "": about for name, about in columns.items()}
    return {
        f"{folder}{ATTRIBUTE}{name}": value
        for folder, about in [("", meta), *holders.items()]
        for name, value in about.items()
        if isinstance(value, str | int | float)
    }


def _plain(value: Any) -> Any:
    is_text = isinstance(value, np.ndarray) and all(isinstance(v, str | bytes) for v in value.flat)
    return np.array(value.tolist()) if is_text else value


def _leaf(dataset: Any) -> Any:
    is_dimension = as_text(dataset.attrs.get("NAME")).startswith(_BARE_DIMENSION)
    if is_dimension or not dataset.size or "MATLAB_empty" in dataset.attrs:
        return {}
    if dataset.dtype.names:
        return {
            n: _lazy(dataset.fields(n), dataset.shape, dataset.dtype[n])
            for n in dataset.dtype.names
        }
    if dataset.attrs.get("MATLAB_class") == b"char":
        rows: Any = np.atleast_2d(dataset[()]).T if dataset.size <= LONGEST_TEXT else []
        return ["".join(map(chr, row)) for row in rows]
    if h5py.check_string_dtype(dataset.dtype):
        lazy = _lazy(dataset, dataset.shape, dataset.dtype)
        return lazy if dataset.size > LONGEST_TEXT else _plain(np.asarray(dataset[()]))
    if not any(dims := _dimensions(dataset)):
        return dataset
    return Array(dataset, dims, dataset.chunks or (), is_coordinate=dataset.is_scale)


def _dimensions(dataset: Any) -> tuple[str, ...]:
    """Their names, from their labels or their scales. Those of SNIRF are in its specification."""
    if dataset.name.endswith("/dataTimeSeries"):
        return "time", "channel"
    if not any(name in dataset.attrs for name in ("DIMENSION_LABELS", "DIMENSION_LIST", "CLASS")):
        return ()
    scales = [dataset if dataset.is_scale else dim[0] if dim else None for dim in dataset.dims]
    names = ("" if scale is None else scale.name.rpartition("/")[2] for scale in scales)
    return tuple(dim.label or name for dim, name in zip(dataset.dims, names, strict=True))


def _lazy(column: Any, shape: tuple[int, ...], kind: Any) -> Lazy:
    """One column of a table, or a long array of text."""
    return Lazy(column.__getitem__, shape, np.dtype("S") if h5py.check_string_dtype(kind) else kind)
