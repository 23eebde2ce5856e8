"""How kernels are compiled, and the array types that they share."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.kernels.caching import keep_on_disk

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Indices = NDArray[np.int64]
Codes = NDArray[np.uint8]
Flags = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use, and cache it on disk.

    There is no fastmath: it breaks tests for NaN, and reordered sums break bit-identity.
    """
    compiled: Any = numba.njit(nogil=True, error_model="numpy")(function)
    if not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        keep_on_disk(compiled)
    return cast(_Function, compiled)


def inlined(function: _Function) -> _Function:
    """Compile a helper into the kernels that call it."""
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "forceinline": True,
        "no_cpython_wrapper": True,
    }
    return cast(_Function, numba.njit(**options)(function))
