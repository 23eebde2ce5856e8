"""Where each second of a recording lies in the arrays that have a value for every second."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np


class TimeAxis:
    """The middle of a long gap has no place on it, so arrays follow the signal, not the calendar.

    Whole seconds are cut out, which moves a time without rounding it.
    """

    def __init__(self, spans: Iterable[tuple[float, float]], margin: float) -> None:
        """It has a place for the seconds in `spans`, and for a `margin` on either side of each."""
        kept = [[0, 0]]
        for start, stop in sorted(spans):
            first, last = math.floor(start - margin), math.ceil(stop + margin)
            if first <= kept[-1][1]:
                kept[-1][1] = max(kept[-1][1], last)
            else:
                kept.append([first, last])
        self._starts, self._stops = np.array(kept).T
        self._places = np.append(0, (self._stops - self._starts).cumsum()[:-1])
        self._has_cuts = len(kept) > 1

    def place_of(self, times: Any) -> Any:
        """The places of some times. Those that are cut out lie where the cut is."""
        if not self._has_cuts:
            return times
        span = np.maximum(self._starts.searchsorted(times, "right") - 1, 0)
        return np.minimum(times, self._stops[span]) - (self._starts - self._places)[span]

    def time_of(self, place: float) -> float:
        """The time at a place."""
        span = self._places.searchsorted(place, "right") - 1
        return float(place + (self._starts - self._places)[span])
