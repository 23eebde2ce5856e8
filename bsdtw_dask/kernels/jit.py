"""How kernels are compiled, and the array types that they share."""

from collections.abc import Callable
from functools import cached_property, update_wrapper
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.kernels.caching import keep_on_disk
from bsdtw_dask.kernels.parts import part_of, whole_of

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Indices = NDArray[np.int64]
Codes = NDArray[np.uint8]
Flags = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
"""There is no fastmath: it breaks tests for NaN, and reordered sums break bit-identity."""


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use: by itself if Python calls it, or into a kernel that does."""
    return cast(_Function, _Kernel(function))


def inlined(function: _Function) -> _Function:
    """A helper that is too small to be worth a call, and that Python never calls."""
    return cast(_Function, _Kernel(function, forceinline=True))


class _Kernel:
    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self._function, self._options = function, _OPTIONS | options
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)

    @cached_property
    def compiled(self) -> Any:
        keep_on_disk(compiled := whole_of(self._function, **self._options))
        return compiled

    @cached_property
    def _numba_type_(self) -> Any:
        self._part = part_of(self._function, **self._options)  # its type holds it only weakly
        return numba.typeof(self._part)
