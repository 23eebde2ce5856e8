"""Two array operations for kernels. Numba's own versions take about four times as long."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.kernels.jit import Doubles, inlined, kernel


@inlined
def copy_into(target: NDArray[Any], values: NDArray[Any]) -> None:
    """`target[: len(values)] = values`, for arrays that do not overlap."""
    for k in range(len(values)):
        target[k] = values[k]


@kernel
def interpolate(places: Doubles, known: Doubles, values: Doubles) -> Doubles:
    """`np.interp`, for places that are nearly in order."""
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
