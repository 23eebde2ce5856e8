"""What a channel's units say, however they are written."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:  # reading a store must not load numba
    from bsdtw_dask.kernels.jit import Doubles

Reader = Callable[[int, int], "Doubles"]
_MMHG = {"mmhg": 1.0, "torr": 1.0, "kpa": 7.500617, "hpa": 0.7500617, "mbar": 0.7500617}
_MMHG |= {"cmh2o": 0.7355592}

_UNCALIBRATED = re.compile(
    r"(adc)?counts?|adcunits?|ad[uc]|lsb|bits?|raw|v(olts?)?|uncalib\w*|au|%"
)


@lru_cache
def mmhg_per_unit(units: str) -> float | None:
    """How many mmHg one of these units is; None if they are not a pressure's."""
    return _MMHG.get(re.sub(r"[\W_]", "", units.lower()))


def is_uncalibrated(units: str) -> bool:
    """Whether they say that values are no pressure. Millivolts do not: they are WFDB's default."""
    return bool(_UNCALIBRATED.fullmatch(re.sub(r"[\s._]", "", units.lower())))


def is_slope(signal: str, units: str) -> bool:
    """Whether an impedance was recorded as its rate of change, as an ICG's dZ/dt is."""
    return signal == "ipg" and bool(re.search(r"/ ?s(ec)?$", units.lower()))


def as_level(read: Reader, fs: float, signal: str, units: str) -> Reader:
    """A reader of the pulse itself: a recorded slope is summed, less its offset."""

    def summed(first: int, stop: int) -> Doubles:
        slope = np.asarray(read(first, stop), np.float64)
        known = np.isfinite(slope)
        steps = np.where(known, slope - (slope[known].mean() if known.any() else 0), 0) / fs
        return np.where(known, steps.cumsum() - steps / 2, np.nan)

    return summed if is_slope(signal, units) else read
