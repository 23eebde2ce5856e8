"""NumPy's .npy and .npz. Nothing is ever unpickled."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.methods.waveform.numpy_files import load_numpy
from bsdtw_dask.readers.arrays.model import Lazy, flatten, tree_of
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
            content = {name: _mapped(path, name) for name in fields}
        yield from read_arrays(tree_of(flatten(content)), options)


def _mapped(path: Path, field: str) -> Lazy:
    """It is mapped anew for each read, so that pages read earlier are let go."""

    def array() -> Any:
        return load_numpy(path)[field] if field else load_numpy(path)

    return Lazy(lambda index: np.array(array()[index]), array().shape, array().dtype)
