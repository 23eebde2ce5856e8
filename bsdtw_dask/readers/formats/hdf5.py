"""HDF5 files, which MAT files of version 7.3 are too. Their arrays stay on disk."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.names import PULSE_SIGNALS
from bsdtw_dask.readers.channels import NUMERICS_GROUP, kind_of
from bsdtw_dask.readers.formats.hdf5_blocks import has_blocks, read_blocks
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import Recording, local_copy
from bsdtw_dask.readers.tables.roles import key_role
from bsdtw_dask.readers.tables.trees import ATTRIBUTE, flatten, from_arrays

_RESERVED = re.compile(r"MATLAB_|(CLASS|TITLE|VERSION|FLAVOR|NAME)$|[A-Z]+_(\d|LIST|LABELS|FORMAT)")
"""The attributes of MATLAB, PyTables and HDF5 itself."""
MAX_ENTRIES, LONGEST_TEXT = 10**6, 2**12


def read(file: Location, options: ReadOptions) -> Iterator[Recording]:
    """One recording or, where several groups hold the same pulse, one for each."""
    with local_copy(file) as path, h5py.File(path) as content:
        if has_blocks(content):
            yield from read_blocks(content, options)
            return
        tree = tree_of(content)
        while len(inner := [name for name in tree if not name.startswith(ATTRIBUTE)]) == 1:
            if not isinstance(tree[inner[0]], dict) or kind_of(inner[0]) != "unknown":
                break
            tree = {n: v for n, v in tree.items() if n.startswith(ATTRIBUTE)} | tree[inner[0]]
        groups = {name: flatten(one) for name, one in tree.items() if isinstance(one, dict)}
        waves = [one for name, one in groups.items() if not NUMERICS_GROUP.match(f"{name}/")]
        pulses = Counter(p for one in waves for p in one if kind_of(p) in PULSE_SIGNALS)
        if max(pulses.values(), default=0) < 2:
            yield from from_arrays(flatten(tree), options.fs)
            return
        shared = flatten({name: one for name, one in tree.items() if name not in groups})
        for name, leaves in groups.items():
            for recording in (
                from_arrays(shared | leaves, options.fs) if pulses.keys() & leaves else ()
            ):
                recording.part = f"#{name}{recording.part.replace('#', '.')}"
                yield recording


def tree_of(file: Any) -> dict[str, Any]:
    """Groups as mappings and cells as lists. Nothing that lies in another file is followed."""
    entries = iter(range(MAX_ENTRIES))

    def branch(node: Any, above: tuple[Any, ...]) -> Any:
        if next(entries, None) is None or node in above:
            raise InputError("it has too many entries, or a loop of them; save the signals alone")
        if isinstance(node, h5py.Dataset):
            if h5py.check_ref_dtype(node.dtype) and node.size:
                return [branch(file[one], (*above, node)) for one in node[()].ravel() if one]
            return _leaf(node)
        tree = _attributes(node)
        for name in node:
            if isinstance(node.get(name, getlink=True), h5py.HardLink) and name[0] != "#":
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
    if (
        dataset.external
        or dataset.is_virtual
        or not dataset.size
        or "MATLAB_empty" in dataset.attrs
    ):
        return {}
    if dataset.dtype.names:
        return {name: _Field(dataset, name) for name in dataset.dtype.names}
    if dataset.attrs.get("MATLAB_class") == b"char":
        rows: Any = np.atleast_2d(dataset[()]).T if dataset.size <= LONGEST_TEXT else []
        return ["".join(map(chr, row)) for row in rows]
    if h5py.check_string_dtype(dataset.dtype):
        if dataset.size > LONGEST_TEXT and key_role(dataset.name.rpartition("/")[2]):
            return _Field(dataset, None)
        return _plain(np.asarray(dataset[()])) if dataset.size <= LONGEST_TEXT else {}
    return dataset


class _Field:
    """One column of a table; or without a name, a long array of text."""

    def __init__(self, dataset: Any, name: str | None) -> None:
        self._column, self.shape = dataset.fields(name) if name else dataset, dataset.shape
        kind = dataset.dtype[name] if name else dataset.dtype
        self.dtype = np.dtype("S") if h5py.check_string_dtype(kind) else kind

    def __getitem__(self, index: Any) -> Any:
        return self._column[index]
