"""The decorators that compile kernels with numba, and the array types that kernels share."""

import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import overload, register_jitable
from numpy.typing import NDArray

from bsdtw_dask.kernels.cache import load_or_compile

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Indices = NDArray[np.int64]
Codes = NDArray[np.uint8]
Flags = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])

OPTIONS: Any = {"error_model": "numpy"}
"""There is no fastmath: it breaks tests for NaN, and reordered sums change the last bits."""
_compiling = threading.Lock()


def kernel(function: _Function) -> _Function:
    """Make `function` callable from Python and from other kernels.

    A call from Python releases the GIL, and its machine code is cached on disk. A kernel that
    another kernel calls is compiled into that one.
    """
    versions: dict[object, Callable[..., Any]] = {}

    @wraps(function)
    def call(*arguments: Any) -> Any:
        types = _types_of(arguments)
        if (version := versions.get(types)) is None:
            with _compiling:
                signature = tuple(map(numba.typeof, arguments))
                version = load_or_compile(function, signature, nogil=True, **OPTIONS)
            versions[types] = version
        return version(*arguments)

    overload(call, jit_options=OPTIONS, strict=False)(lambda *_: function)
    return cast(_Function, call)


def stage(function: _Function) -> _Function:
    """Mark one step of a kernel. Numba copies its body into the kernel that calls it.

    Numba optimises a nested kernel again at every level, so this shortens the first compile.
    Python can call a stage too, as fitting does, but it is not cached.
    """
    return cast(_Function, numba.njit(inline="always", **OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """Mark a small helper that only kernels call, and that is merged into its caller's loop."""
    return register_jitable(forceinline=True, **OPTIONS)(function)


def _types_of(values: tuple[Any, ...]) -> object:
    """Tell arguments apart wherever `numba.typeof` does, which is too slow for every call."""
    types: list[object] = [type(values)]
    for value in values:
        if isinstance(value, np.ndarray):
            types += value.dtype, value.ndim, value.flags.num
        else:
            types.append(_types_of(value) if isinstance(value, tuple) else type(value))
    return tuple(types)
