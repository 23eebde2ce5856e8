"""Searching and splitting sorted times."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from bsdtw_dask.names import USABLE_QUALITY

if TYPE_CHECKING:  # selecting beats must not load numba
    from bsdtw_dask.kernels.jit import Doubles, Flags, Indices


def closest(times: Doubles, among: Doubles) -> Indices:
    """The index of the closest of the sorted `among`, which is not empty."""
    return np.searchsorted((among[1:] + among[:-1]) / 2, times)


def split_by_time(times: Doubles, seconds: float) -> list[slice]:
    """The runs of `times` that fall within the same stretch of `seconds`."""
    firsts = np.flatnonzero(np.diff(times // seconds, prepend=np.nan) != 0)
    return [slice(*borders) for borders in pairwise([*firsts, len(times)])]


def beats_during(beats: dict[str, Doubles], start: float, stop: float) -> dict[str, Doubles]:
    """The beats from `start` up to `stop` seconds."""
    keep = (beats["time"] >= start) & (beats["time"] < stop)
    return {name: column[keep] for name, column in beats.items()}


def usable_intervals(beats: dict[str, Doubles]) -> Flags:
    """Which of consecutive beats end an interval that has a usable beat at both ends."""
    usable = beats["quality"] >= USABLE_QUALITY
    both = usable & ~np.isnan(beats["ibi"])
    both[1:] &= usable[:-1]
    both[:1] = False
    return both
