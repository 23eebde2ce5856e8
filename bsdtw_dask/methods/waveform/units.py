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
_MMHG |= {"cmh2o": 0.7355592, "pa": 0.007500617}

COUNTS = "counts"
_OF_A_SENSOR = re.compile(
    r"(adc)?counts?|adcunits?|ad[uc]|lsb|bits?|raw|uncalib\w*|[an]u|%|percent|z(score)?|norm\w*"
    r"|([munµμ]|milli|micro)?(v|volts?|ohms?|ω)|[munµμ]a"
)
"""A pulse may be in these, but is then no pressure."""
_OF_NO_PULSE = re.compile(
    r"(?!(ohms?|ω)/).+(/|per)(s|sec|second|min|minute|h|kg)[2²]?|.+(s|min)(-1|⁻¹)"
    r"|[mµμu]l|cc|cm[3³]|lit(er|re)s?|lpm|bpm|g|(°|deg\w*)[cf]"
)
"""Flows, speeds, volumes and the like. An impedance's slope is a pulse."""


@lru_cache
def mmhg_per_unit(units: str) -> float | None:
    """How many mmHg one of these units is; None if they are not a pressure's."""
    return _MMHG.get(re.sub(r"[\W_]", "", units.lower()))


def is_no_pressure(units: str) -> bool:
    """Whether they say so. Any other word may be a remark, as in the heading `ART (left)`."""
    return bool(_OF_A_SENSOR.fullmatch(_plain(units))) or is_no_pulse(units)


def is_no_pulse(units: str) -> bool:
    """Whether they are those of a quantity that is never taken for a pulse."""
    return bool(_OF_NO_PULSE.fullmatch(_plain(units)))


def _plain(units: str) -> str:
    return re.sub(r"[\s._^·*]", "", units.lower())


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
