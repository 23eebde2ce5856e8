"""Dask arrays over our own readers, so that lazy access gets their checks too."""

from collections.abc import Callable
from typing import Any

import numpy as np


class _Rows:
    def __init__(self, read: Callable[[int, int], Any], shape: tuple[int, ...], dtype: Any) -> None:
        self._read, self.shape, self.dtype, self.ndim = read, shape, np.dtype(dtype), len(shape)

    def __getitem__(self, key: Any) -> Any:
        rows, *others = key if isinstance(key, tuple) else (key,)
        wanted = range(self.shape[0])[rows]
        if isinstance(wanted, int):
            return self._read(wanted, wanted + 1)[(0, *others)]
        first, last = sorted((wanted[0], wanted[-1])) if wanted else (0, -1)
        return self._read(first, last + 1)[(slice(None, None, wanted.step), *others)]


def lazy_rows(
    read: Callable[[int, int], Any], shape: tuple[int, ...], dtype: Any, chunk: int, name: str
) -> Any:
    """An array whose rows `read(first, stop)` gives. `name` is equal only for equal values."""
    import dask.array

    meta = np.empty((0,) * len(shape), dtype)
    return dask.array.from_array(
        _Rows(read, shape, dtype), (chunk, *shape[1:]), name=name, fancy=False, meta=meta
    )
