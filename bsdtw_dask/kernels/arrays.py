"""NumPy's commonest moves, as loops. Numba has them too, but takes seconds to compile each."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.kernels.jit import Doubles, Floats, Indices, inlined, kernel
from bsdtw_dask.kernels.lanes import LANES

WHOLE = 2.0**32
"""One sample, for positions that are kept as whole numbers."""


@inlined
def put(target: NDArray[Any], values: NDArray[Any]) -> None:
    """`target[: len(values)] = values`."""
    for k in range(len(values)):
        target[k] = values[k]


@kernel
def filled(count: int, value: float) -> Doubles:
    """`np.full`."""
    values = np.empty(count)
    for k in range(count):
        values[k] = value
    return values


@kernel
def scaled(values: Doubles, factor: float, offset: float) -> Doubles:
    """`offset + values * factor`."""
    found = np.empty(len(values))
    for k in range(len(values)):
        found[k] = offset + values[k] * factor
    return found


@kernel
def taken(values: NDArray[Any], chosen: Indices) -> NDArray[Any]:
    """`values[chosen]`."""
    found = np.empty(len(chosen), values.dtype)
    for k in range(len(chosen)):
        found[k] = values[np.uint64(chosen[k])]
    return found


@kernel
def columns(table: NDArray[Any], chosen: Indices) -> NDArray[Any]:
    """`table[:, chosen]`."""
    found = np.empty((len(table), len(chosen)), table.dtype)
    for row in range(len(table)):
        for k in range(len(chosen)):
            found[row, k] = table[row, np.uint64(chosen[k])]
    return found


@kernel
def above(values: Doubles, level: float) -> Indices:
    """`np.flatnonzero(values > level)`."""
    found, count = np.empty(len(values) + 1, np.int64), 0
    for k in range(len(values)):
        found[np.uint64(count)] = k
        count += values[k] > level
    return found[:count]


@kernel
def interpolated(places: Doubles, known: Doubles, values: Doubles) -> Doubles:
    """`np.interp`. It is quickest if the places are nearly in order."""
    found, last, i = np.empty(len(places)), len(known) - 1, 0
    for k in range(len(places)):
        while i < last and known[np.uint64(i + 1)] <= places[k]:
            i += 1
        while i and known[np.uint64(i)] > places[k]:
            i -= 1
        found[k], beyond = values[np.uint64(i)], places[k] - known[np.uint64(i)]
        if beyond > 0 and i < last:
            left, right = np.uint64(i), np.uint64(i + 1)
            found[k] += (values[right] - values[left]) / (known[right] - known[left]) * beyond
    return found


@kernel
def evenly(first: float, step: float, count: int) -> Doubles:
    """`first + step * np.arange(count)`."""
    found = np.empty(count)
    for k in range(count):
        found[k] = first + step * k
    return found


@inlined
def within(value: float, low: float, high: float) -> float:
    """`np.clip`."""
    return low if value < low else high if value > high else value


@inlined
def least(one: float, other: float) -> float:
    """`np.fmin`: a NaN gives way."""
    return one if one < other or other != other else other


@inlined
def lane_rows(count: int) -> Floats:
    """Room for `count` rows of `LANES`."""
    return np.empty((count, LANES), np.float32)
