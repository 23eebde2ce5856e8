"""A numba value that holds `LANES` float32 numbers in vector registers.

Kernels solve one independent problem per lane. Left to itself, LLVM vectorises such loops
only behind run-time alias checks and keeps nothing in registers between iterations. An explicit
vector type compiles to AVX-512, AVX2 or NEON alike, and rounds as scalar code would.

Values support `+`, `-`, `*`, `add_product`, `minimum` and `maximum`.
They exist only inside compiled code.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model

from bsdtw_dask.kernels.cache import CPU_FEATURES
from bsdtw_dask.kernels.jit import Floats, inlined

LANES = 32
"""Two AVX-512 registers, so that one's latency hides behind the other."""

MANY_REGISTERS = "+avx512f" in CPU_FEATURES
"""Whether the processor has AVX-512. It changes how sums are grouped, but never their order."""
intrinsic: Any = extending.intrinsic  # callers do not pass its first argument
_VECTOR, _INT32 = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)


@inlined
def lane_rows(count: int) -> Floats:
    """An empty array of `count` rows, each of which holds one value of `LANES` numbers."""
    return np.empty((count, LANES), np.float32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _holds_lanes(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array_type = signature.args[0]
    array = context.make_array(array_type)(context, builder, arguments[0])
    row_length = ir.Constant(arguments[1].type, LANES if array_type.ndim == 2 else 1)
    first = builder.gep(array.data, [builder.mul(arguments[1], row_length)])
    return builder.bitcast(first, _VECTOR.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Row `index` of an (n, LANES) array, or `LANES` items of a flat one. Bounds are unchecked."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return (_lanes(array, types.intp), emit) if _holds_lanes(array) else None


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write `value` where `load` would read."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return (types.void(array, types.intp, _lanes), emit) if _holds_lanes(array) else None


@intrinsic
def broadcast(_: Any, number: Any) -> Any:
    """The same number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        empty = ir.Constant(_VECTOR, ir.Undefined)
        first = builder.insert_element(empty, arguments[0], _INT32(0))
        everywhere = ir.Constant(ir.VectorType(_INT32, LANES), None)
        return builder.shuffle_vector(first, empty, everywhere)

    return _lanes(types.float32), emit


@intrinsic
def minimum(_: Any, left: Any, right: Any) -> Any:
    """The smaller number in each lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments), *arguments)

    return _lanes(_lanes, _lanes), emit


@intrinsic
def maximum(_: Any, left: Any, right: Any) -> Any:
    """The larger number in each lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)

    return _lanes(_lanes, _lanes), emit


@intrinsic
def add_product(_: Any, total: Any, left: Any, right: Any) -> Any:
    """`total + left * right`, rounded once. That rounding is the same on every processor."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        name = f"llvm.fma.v{LANES}f32"
        fused = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
        return builder.call(fused, [*arguments[1:], arguments[0]])

    return _lanes(_lanes, _lanes, _lanes), emit


def _define(python_operator: Callable[[Any, Any], Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments)

        return _lanes(_lanes, _lanes), emit

    @overload(python_operator)
    def choose(left, right):  # type: ignore[no-untyped-def]  # numba compares the signatures
        return (lambda left, right: apply(left, right)) if left == right == _lanes else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
