"""Numba's compiler without the work that kernels do not need, which halves the first run's wait.

If a later Numba no longer calls the methods that are overridden here, that only costs time.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.types import BaseFunction, unliteral

from bsdtw_dask.kernels.stand_ins import with_stand_ins

_NEEDLESS_PASSES = {
    *("WithLifting", "InlineClosureLikes", "MakeFunctionToJitFunction", "RewriteDynamicRaises"),
    *("RewriteSemanticConstants", "DeadBranchPrune", "NopythonRewrites"),
    *("InlineInlinables", "InlineOverloads"),
    *("FindLiterallyCalls", "LiteralUnroll", "LiteralPropagationSubPipelinePass"),
}
"""Kernels have no `with`, closures, comprehensions, array expressions or branches on types."""


def whole_of(function: Callable[..., Any], **options: Any) -> Any:
    """`function`, compiled for Python to call."""
    whole: Any = numba.njit(pipeline_class=_Compiler, **options)(with_stand_ins(function))
    whole.compile = _hastened()(whole.compile)
    return whole


def part_of(function: Callable[..., Any], **options: Any) -> Any:
    """It is typed once for all constants that it is given, and optimised only with its caller."""
    options |= {"no_cpython_wrapper": True, "pipeline_class": _Compiler}
    part: Any = numba.njit(**options)(with_stand_ins(function))
    template = part.get_call_template
    part.get_call_template = lambda given, named: template(tuple(map(unliteral, given)), named)
    return part


@contextmanager
def _hastened() -> Iterator[None]:
    """A compiler makes many objects and little garbage, and asks the type of `a + b` endlessly."""
    known: dict[Any, Any] = {}

    def remembered(function: Any, context: Any, given: Any, named: Any) -> Any:
        if (key := (function, *given, *dict(named).items())) not in known:
            known[key] = resolve(function, context, given, named)
        return known[key]

    with global_compiler_lock:  # so no other code is compiled meanwhile
        resolve, collecting = BaseFunction.get_call_type, gc.isenabled()
        BaseFunction.get_call_type = remembered  # type: ignore[method-assign,assignment]
        gc.disable()
        try:
            yield
        finally:
            BaseFunction.get_call_type = resolve  # type: ignore[method-assign]
            if collecting:
                gc.enable()


class _Compiler(Compiler):
    def __init__(
        self, typing: Any, target: Any, _: Any, given: Any, result: Any, flags: Any, local: Any
    ) -> None:
        kind = _Part if flags.no_cpython_wrapper else _Whole
        super().__init__(typing, target, kind(target.codegen()), given, result, flags, local)

    def define_pipelines(self) -> Any:
        for pipeline in (pipelines := super().define_pipelines()):
            pipeline.passes = [p for p in pipeline.passes if p[0].__name__ not in _NEEDLESS_PASSES]
            pipeline.finalize()
        return pipelines


class _Library(JITCodeLibrary):
    """Numba would link, optimise and assemble each function again at every level that calls it."""

    def __init__(self, codegen: Any) -> None:
        super().__init__(codegen, "kernel")
        self.enable_object_caching()
        self.needs: list[Any] = []

    def add_linking_library(self, library: Any) -> None:
        """Each comes after all that call it, since the linker drops what is not yet called."""
        library._ensure_finalized()
        added = [library, *getattr(library, "needs", ())]
        self.needs = [one for one in self.needs if one not in added] + added

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _Whole(_Library):
    def finalize(self) -> None:
        self._linking_libraries = self.needs
        super().finalize()

    def _optimize_final_module(self) -> None:
        """Unrolling would take a fifth of the time, and make the engine no faster."""
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = True
        tuning.loop_unrolling = tuning.loop_interleaving = tuning.slp_vectorization = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        first = llvm.create_new_module_pass_manager()
        first.add_always_inliner_pass()
        for passes in (first, builder.getModulePassManager()):
            passes.add_refprune_pass()
            passes.run(self._final_module, builder)


class _Part(_Library):
    codegen = SimpleNamespace(set_env=lambda *_: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0
