"""One channel's beats, second by second. They are taken in a piece at a time, to bound memory."""

import math

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Floats, kernel
from bsdtw_dask.methods.episodes.pauses import pulse_times
from bsdtw_dask.methods.episodes.time_axis import TimeAxis
from bsdtw_dask.methods.interface import Beats
from bsdtw_dask.methods.steps.table import ARTEFACT_QUALITY
from bsdtw_dask.methods.waveform.times import usable_intervals
from bsdtw_dask.names import ARTEFACTS, USABLE_QUALITY

NEEDED_COLUMNS = (
    "time",
    "ibi",
    "quality",
    "tracked_rate",
    "onset",
    "end",
    "map",
    "amplitude",
    "artefact",
)
LONGEST_CYCLE = 2.5
"""Seconds. A longer interval does not show that the heart went on beating."""


class Trend:
    """What each second of a series holds, along its recording's axis. Shares are of that second."""

    def __init__(
        self, axis: TimeAxis, seconds: float, in_mmhg: bool, shortest_pause: float
    ) -> None:
        self.axis, self.seconds = axis, seconds
        self._in_mmhg, self._shortest = in_mmhg, shortest_pause
        count = axis.place_of(math.ceil(seconds) or 1)
        self.usable, self.cycles, self.beating, self.doubt = np.zeros((4, count), np.float32)
        """The share within usable intervals; how many of those it holds; the share within those
        that are no pause; and the time of beats whose quality is near neither 0 nor 1."""
        self._tracked = self._pressure = np.zeros((2, 0), np.float32)
        self._ends_usable = False
        self._pauses, self._last_pulse = [np.empty((0, 2))], 0.0

    def add(self, beats: Beats) -> None:
        """Take in the next beats."""
        if not len(beats["time"]):
            return
        times, intervals, quality = beats["time"], beats["ibi"], beats["quality"]
        is_usable, usable = quality >= USABLE_QUALITY, usable_intervals(beats)
        usable[0] = is_usable[0] and self._ends_usable
        self._ends_usable = bool(is_usable[-1])
        starts, ones = np.where(usable, times - intervals, np.nan), np.ones(len(times))
        self._spread(self.usable, starts, times, ones)
        self._spread(self.cycles, starts, times, 1 / intervals)
        self._spread(self.beating, starts, times, np.where(intervals <= LONGEST_CYCLE, 1.0, 0.0))
        doubts = 4 * quality * (1 - quality)
        self._spread(self.doubt, times - np.minimum(intervals, 2), times, doubts)
        if (tracked := ~usable & ~np.isnan(beats["tracked_rate"])).any():
            starts = np.where(tracked, times - intervals, np.nan)
            self._tracked = self._with(self._tracked, starts, times, 1 / intervals)
        # Damping leaves the mean true. A beat that is noise as well has a lower quality.
        is_damped = (beats["artefact"] == ARTEFACTS.index("damped")) & (quality >= ARTEFACT_QUALITY)
        if (known := (is_usable | is_damped) & ~np.isnan(beats["map"])).any():
            starts = np.where(known, beats["onset"], np.nan)
            self._pressure = self._with(self._pressure, starts, beats["end"], beats["map"])
        edges = np.append(self._last_pulse, pulse_times(beats, self._in_mmhg))
        long = np.flatnonzero(np.diff(edges) >= self._shortest)
        self._pauses.append(np.column_stack([edges[long], edges[long + 1]]))
        self._last_pulse = edges[-1]

    @property
    def pauses(self) -> Doubles:
        """A row for each: the last usable beat, or the start; and the next one, or the end."""
        pauses = np.concatenate([*self._pauses, [[self._last_pulse, self.seconds]]])
        return pauses[pauses[:, 1] - pauses[:, 0] >= self._shortest]

    def pressures(self) -> Floats:
        """The mean pressure of each second; NaN unless beats with a true mean cover half of it."""
        if not self._pressure.size:
            return np.full(len(self.usable), np.nan, np.float32)
        covered, total = self._pressure
        return np.divide(total, np.where(covered >= 0.5, covered, np.nan), dtype=np.float32)

    def rates(self, radius: int) -> Floats:
        """Beats a minute within `radius` seconds of each; NaN unless intervals cover half."""
        covered, cycles = self.usable, self.cycles
        if self._tracked.size:
            covered, cycles = covered + self._tracked[0], cycles + self._tracked[1]
        return _moving_rate(covered, cycles, radius)

    def total(self, values: Floats, first: int, stop: int) -> float:
        """The sum of one of its arrays over some of the recording's seconds."""
        return float(values[self.axis.place_of(first) : self.axis.place_of(stop)].sum())

    def _spread(self, seconds: Floats, starts: Doubles, stops: Doubles, values: Doubles) -> None:
        _spread(seconds, self.axis.place_of(starts), self.axis.place_of(stops), values)

    def _with(self, sums: Floats, starts: Doubles, stops: Doubles, values: Doubles) -> Floats:
        """Two rows, which few channels need: the share that is covered, and the values' sum."""
        sums = sums if sums.size else np.zeros((2, len(self.usable)), np.float32)
        self._spread(sums[0], starts, stops, np.ones(len(values)))
        self._spread(sums[1], starts, stops, values)
        return sums


@kernel
def _spread(seconds: Floats, starts: Doubles, stops: Doubles, values: Doubles) -> None:
    """Add each value to the seconds that its stretch covers, by the share that it covers."""
    for k in range(len(values)):
        start, stop = starts[k], stops[k]
        if start < stop:
            for second in range(max(int(start), 0), min(int(stop) + 1, len(seconds))):
                share = min(stop, second + 1.0) - max(start, float(second))
                seconds[np.uint64(second)] += share * values[k]


@kernel
def _moving_rate(covered: Floats, cycles: Floats, radius: int) -> Floats:
    rates, time, count = np.empty(len(covered), np.float32), 0.0, 0.0
    for k in range(-radius, len(covered)):
        if k + radius < len(covered):
            time, count = time + covered[k + radius], count + cycles[k + radius]
        if k > radius:
            time, count = time - covered[k - radius - 1], count - cycles[k - radius - 1]
        if k >= 0:
            rates[k] = 60 * count / time if time >= radius and covered[k] >= 0.5 else np.nan
    return rates
