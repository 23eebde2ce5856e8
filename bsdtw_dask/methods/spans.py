"""Sorted, disjoint stretches of a signal, as rows of (start, stop)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.kernels.jit import Doubles, Flags, Indices


def runs_of(flags: NDArray[Any]) -> Indices:
    """(first, stop) of each run of true values."""
    return np.flatnonzero(np.diff(flags.astype(bool), prepend=False, append=False)).reshape(-1, 2)


def touches(spans: Doubles, starts: Doubles, stops: Doubles) -> Flags:
    """Whether each stretch overlaps any of `spans`. A stretch with a NaN end overlaps none."""
    if not len(spans):
        return np.zeros(len(starts), bool)
    following = np.searchsorted(spans[:, 1], starts)
    return np.append(spans[:, 0], np.inf)[following] <= stops


def covered(spans: Doubles, start: float, stop: float) -> float:
    """How much of `start` to `stop` lies in `spans`."""
    inside = np.clip(spans, start, stop)
    return float((inside[:, 1] - inside[:, 0]).sum())
