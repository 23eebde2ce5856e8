"""Sorted, disjoint stretches of a signal, as rows of (start, stop)."""

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Flags, kernel


@kernel
def overlapping(spans: Doubles, starts: Doubles, stops: Doubles) -> Flags:
    """Whether each stretch overlaps any of `spans`. It is quickest if they are nearly in order."""
    found, span = np.zeros(len(starts), np.bool_), 0
    for k in range(len(starts)):
        while span > 0 and spans[span - 1, 1] >= starts[k]:
            span -= 1
        while span < len(spans) and spans[span, 1] < starts[k]:
            span += 1
        found[k] = span < len(spans) and spans[span, 0] <= stops[k] and starts[k] == starts[k]
    return found


@kernel
def length_within(spans: Doubles, start: float, stop: float) -> float:
    """How much of `start` to `stop` lies in `spans`."""
    total = 0.0
    for k in range(len(spans)):
        total += max(min(spans[k, 1], stop) - max(spans[k, 0], start), 0.0)
    return total
