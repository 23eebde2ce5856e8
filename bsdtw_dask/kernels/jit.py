"""How kernels are compiled, and the array types that they share."""

from collections.abc import Callable
from functools import cached_property, update_wrapper
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.types import unliteral
from numpy.typing import NDArray

from bsdtw_dask.kernels.caching import keep_on_disk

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
    return cast(_Function, _part(function, forceinline=True))


class _Kernel:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)

    @cached_property
    def compiled(self) -> Any:
        keep_on_disk(compiled := numba.njit(**_OPTIONS)(self._function))
        return compiled

    @cached_property
    def _numba_type_(self) -> Any:
        self._part = _part(self._function)  # its type holds it only weakly
        return numba.typeof(self._part)


def _part(function: Callable[..., Any], **options: Any) -> Any:
    """It is typed once for all constants that it is given, and optimised only with its caller."""
    options |= _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": _PartCompiler}
    part: Any = numba.njit(**options)(function)
    template = part.get_call_template
    part.get_call_template = lambda given, named: template(tuple(map(unliteral, given)), named)
    return part


class _PartCompiler(Compiler):
    def __init__(self, typing: Any, target: Any, library: Any, *others: Any) -> None:
        super().__init__(typing, target, _Unfinished(target.codegen(), "part"), *others)


class _Unfinished(JITCodeLibrary):
    """Numba would optimise and assemble each function again at every level that calls it."""

    codegen = SimpleNamespace(set_env=lambda *_: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0
