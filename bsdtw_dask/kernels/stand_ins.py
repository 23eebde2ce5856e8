"""What `np.empty`, `np.zeros`, `min` and `max` mean in a kernel.

Numba compiles its own as separate functions, for each type of argument: some sixty in the engine.
These emit their few instructions in place.
"""

from collections.abc import Callable
from functools import cache, reduce, update_wrapper
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from bsdtw_dask.kernels.lanes import intrinsic

CACHE_LINE = 64
"""Arrays start on one, so that no load of a row of lanes spans three."""


def with_stand_ins(function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy that sees them."""
    names = function.__globals__ | {"np": _numpy, "min": _extreme("<"), "max": _extreme(">")}
    return update_wrapper(FunctionType(function.__code__, names), function)


def _allocator(cleared: bool) -> Any:
    @intrinsic
    def allocate(_: Any, shape: Any, dtype: Any = None) -> Any:
        sizes = types.UniTuple(types.intp, len(shape)) if hasattr(shape, "count") else types.intp
        kind = types.Array(getattr(dtype, "dtype", types.float64), getattr(sizes, "count", 1), "C")

        def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
            lengths = given[:1] if sizes == types.intp else cgutils.unpack_tuple(builder, given[0])
            return _new_array(context, builder, kind, lengths, cleared)

        return kind(sizes, dtype or types.none), emit

    return allocate


def _new_array(context: Any, builder: Any, kind: Any, lengths: Any, cleared: bool) -> Any:
    negative = cgutils.is_neg_int(builder, reduce(builder.or_, lengths))
    with builder.if_then(negative, likely=False):
        context.call_conv.return_user_exc(builder, ValueError, ("negative dimensions",))
    strides = [cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in reversed(lengths):
        strides.insert(0, builder.mul(strides[0], length))
    memory = context.nrt.meminfo_alloc_aligned(builder, strides[0], CACHE_LINE)
    data = context.nrt.meminfo_data(builder, memory)
    if cleared:
        cgutils.memset(builder, data, strides[0], 0)
    array = context.make_array(kind)(context, builder)
    data = builder.bitcast(data, array.data.type)
    return populate_array(array, data, lengths, strides[1:], strides[-1], memory)._getvalue()


@cache
def _extreme(comparison: str) -> Any:
    @intrinsic
    def choose(typing: Any, one: Any, other: Any) -> Any:
        kind = typing.unify_types(types.unliteral(one), types.unliteral(other))

        def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
            if isinstance(kind, types.Float):
                compare = builder.fcmp_ordered
            else:
                compare = builder.icmp_signed if kind.signed else builder.icmp_unsigned
            return builder.select(compare(comparison, given[1], given[0]), given[1], given[0])

        return None if kind is None else (kind(kind, kind), emit)

    return choose


_numpy = ModuleType("numpy")
vars(_numpy).update(vars(np), empty=_allocator(cleared=False), zeros=_allocator(cleared=True))
