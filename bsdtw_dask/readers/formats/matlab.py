"""MAT files, old and version 7.3, and CapnoBase's layout within them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np
import scipy.io

from bsdtw_dask.readers.recording import BLOCK, Blocks, Recording, Waveform, check_size, on_disk
from bsdtw_dask.readers.tables.named_arrays import from_arrays, vectors_of
from bsdtw_dask.storage.location import Location

_CAPNOBASE_FACTS = {
    "age": "meta/subject/age",
    "sex": "meta/subject/gender",
    "weight": "meta/subject/weight",
    "ventilation": "meta/treatment/ventilation",
}


def read(file: Location, fs: float | None) -> Iterator[Recording]:
    """The recordings of a file."""
    with open_arrays(file) as arrays:
        if "signal/pleth/y" in arrays and "param/samplingrate/pleth" in arrays:
            yield _capnobase(arrays)
        else:
            numbers = {name: a for name, a in arrays.items() if not _is_text(a)}
            yield from from_arrays(numbers, fs)


@contextmanager
def open_arrays(file: Location) -> Iterator[dict[str, Any]]:
    """Every array that is not empty, by its path through the structs. Version 7.3 stays on disk."""
    with on_disk(file) as path:
        if h5py.is_hdf5(path):
            with h5py.File(path) as content:
                yield dict(_flatten(content, ""))
        else:
            yield dict(_flatten(scipy.io.loadmat(path, appendmat=False, simplify_cells=True), ""))


def _flatten(group: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in group.items():
        if name.startswith(("__", "#")):
            continue
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{name}/")
        elif isinstance(value, h5py.Dataset):
            if "MATLAB_empty" not in value.attrs:
                yield prefix + name, value
        elif not isinstance(value, list) and np.size(value):
            yield prefix + name, np.asarray(value)


def _is_text(array: Any) -> bool:
    return array.dtype.kind == "U" or getattr(array, "attrs", {}).get("MATLAB_class") == b"char"


def _capnobase(arrays: dict[str, Any]) -> Recording:
    names = [name.split("/")[1] for name in arrays if name.startswith("signal/")]
    names = [name for name in names if f"param/samplingrate/{name}" in arrays]
    vectors = [vectors_of(name, arrays[f"signal/{name}/y"])[0] for name in names]
    waveforms = [
        Waveform(n, float(np.asarray(arrays[f"param/samplingrate/{n}"]).item())) for n in names
    ]
    for vector, waveform in zip(vectors, waveforms, strict=True):
        check_size(vector.length, waveform.fs)

    def blocks(chosen: Sequence[int]) -> Blocks:
        for index in chosen:
            for first in range(0, vectors[index].length, BLOCK):
                yield index, np.asarray(vectors[index].read(first, first + BLOCK), np.float64)

    facts = {key: _spelt(arrays[name]) for key, name in _CAPNOBASE_FACTS.items() if name in arrays}
    return Recording(waveforms, blocks, metadata={key: fact for key, fact in facts.items() if fact})


def _spelt(array: Any) -> str:
    values = np.asarray(array).ravel().tolist()
    if _is_text(array):
        return "".join(value if isinstance(value, str) else chr(value) for value in values).strip()
    return "" if math.isnan(values[0]) else f"{values[0]:g}"
