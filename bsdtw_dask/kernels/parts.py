"""Compiling a function as part of the kernels that call it, without work that would be done again.

If a later Numba no longer calls the methods that are overridden here, that only costs time.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.types import unliteral


def part_of(function: Callable[..., Any], **options: Any) -> Any:
    """It is typed once for all constants that it is given, and optimised only with its caller."""
    options |= {"no_cpython_wrapper": True, "pipeline_class": _PartCompiler}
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

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0
