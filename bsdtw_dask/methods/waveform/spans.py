"""Sorted, disjoint stretches of a signal, as rows of (start, stop)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.kernels.jit import Doubles, Flags, Indices
from bsdtw_dask.kernels.signal.spans import overlapping


def true_runs(flags: NDArray[Any]) -> Indices:
    """(first, stop) of each run of true values."""
    padded = np.concatenate([[False], flags.astype(bool, copy=False), [False]])
    return np.flatnonzero(padded[1:] != padded[:-1]).reshape(-1, 2)


def overlaps(spans: Doubles, starts: Doubles, stops: Doubles) -> Flags:
    """Whether each stretch overlaps any of `spans`. A stretch with a NaN end overlaps none."""
    if not len(spans):
        return np.zeros(len(starts), bool)
    return overlapping(spans, np.ascontiguousarray(starts), np.ascontiguousarray(stops))
