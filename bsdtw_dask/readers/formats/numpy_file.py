"""NumPy's .npy and .npz. Nothing is ever unpickled."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.methods.waveform.numpy_files import load_numpy
from bsdtw_dask.readers.arrays.model import flatten, tree_of
from bsdtw_dask.readers.arrays.recordings import read_arrays
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import Recording, local_copy


def read(file: Location, options: ReadOptions) -> Iterator[Recording]:
    """The recordings of a file."""
    with local_copy(file) as path:
        if not file.read(0, 6).startswith((b"\x93NUMPY", b"PK")):
            raise InputError("it is not a NumPy file; check the file and its name")
        content = load_numpy(path)
        if isinstance(content, np.ndarray):
            fields = content.dtype.names or ("",)
            content = {name: _Mapped(path, name) for name in fields}
        yield from read_arrays(tree_of(flatten(content)), options)


class _Mapped:
    """An array that is mapped anew for each read, so that pages read earlier are let go."""

    def __init__(self, path: Path, field: str) -> None:
        self._path, self._field = path, field
        self.shape, self.dtype = self._open().shape, self._open().dtype

    def __getitem__(self, index: Any) -> Any:
        return np.array(self._open()[index])

    def _open(self) -> Any:
        array = load_numpy(self._path)
        return array[self._field] if self._field else array
