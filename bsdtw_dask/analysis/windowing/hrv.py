"""Pulse rate and heart rate variability (HRV) in consecutive windows of one series.

From a pulse signal this is strictly pulse rate variability (PRV).
"""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.kernels.beats.intervals import normal_intervals, time_domain_hrv, window_sums
from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.kernels.signal.spectrum import periodogram
from bsdtw_dask.methods.waveform.times import usable_intervals
from bsdtw_dask.names import PRESSURES, USABLE_QUALITY
from bsdtw_dask.storage.parts import Columns

MEASURES = {
    "start": ("s", "start of the window, from the recording's start"),
    "stop": ("s", "end of the window"),
    "beats": ("", "usable beats"),
    "coverage": ("1", "share of the window within intervals between usable beats"),
    "ectopic": ("1", "share of those intervals left out of the variability measures"),
    "pulse_rate": ("1/min", "from all those intervals, and any that were tracked through motion"),
    "sdnn": ("ms", "standard deviation of normal intervals"),
    "rmssd": ("ms", "root mean square of the differences of adjacent normal intervals"),
    "pnn50": ("%", "share of those differences above 50 ms"),
    "sd1": ("ms", "width of the Poincare plot"),
    "sd2": ("ms", "length of the Poincare plot"),
    "lf": ("ms2", "power from 0.04 to 0.15 Hz"),
    "hf": ("ms2", "power from 0.15 to 0.4 Hz, or to half the pulse rate if that is lower"),
    "lf_hf": ("1", "their ratio"),
    "sbp": ("mmHg", "mean systolic pressure of usable beats; ABP only"),
    "dbp": ("mmHg", "mean diastolic pressure"),
    "map": ("mmHg", "mean of the mean pressure"),
    "arrival_time": ("s", "mean time from R peak to onset of usable beats; only with the ECG"),
    "fibrillation": ("1", "chance of atrial fibrillation; of a long window, its share"),
    "breathing_rate": ("1/min", "from the swing in the pulses' height, level and interval"),
    "ppv": ("%", "pulse pressure variation, breath by breath; ABP only"),
    "hrv_reliable": ("", "whether the variability can stand for that of the heart in sinus rhythm"),
}
AVERAGED = (*PRESSURES, "arrival_time")
SPECTRAL = ("lf", "hf", "lf_hf")
BAND_EDGES = (0.04, 0.15, 0.4)
MIN_COVERAGE, MIN_SPECTRAL_COVERAGE = 0.5, 0.8
SHORTEST_SPECTRUM = 120.0
"""Seconds: five cycles at the low band's lower edge."""
ECTOPIC_SHARE, ECTOPIC_RADIUS = 0.2, 5
"""An interval this far from the median of itself and five either side is not normal."""
WINDOW_MINUTES = (1 / 6, 24 * 60)


@dataclass(frozen=True)
class Windowing:
    """The length of a window, and whether ectopic intervals count as normal."""

    minutes: float = 5.0
    keep_ectopic: bool = False

    def __post_init__(self) -> None:
        if not (
            isinstance(self.minutes, Real)
            and WINDOW_MINUTES[0] <= self.minutes <= WINDOW_MINUTES[1]
        ):
            raise InputError(
                f"a window of {self.minutes!r} minutes is outside 10 seconds to 24 hours"
            )

    @property
    def seconds(self) -> float:
        """The length of a window."""
        return 60.0 * self.minutes

    def count(self, duration: float) -> int:
        """A last part too short to be well covered is no window, unless it is the only one."""
        return max(int(duration / self.seconds + 1 - MIN_COVERAGE), 1)


def hrv_measures(beats: Columns, duration: float, windowing: Windowing, spectral: bool) -> Columns:
    """The rate, variability and means. An interval belongs to the window in which it ends."""
    count, length = windowing.count(duration), windowing.seconds
    borders = beats["time"].searchsorted(length * np.arange(count + 1))
    usable, usable_ibi = beats["quality"] >= USABLE_QUALITY, usable_intervals(beats)
    ibi, normal = 1000 * beats["ibi"], usable_ibi
    if not windowing.keep_ectopic:
        normal = normal_intervals(ibi, usable_ibi, ECTOPIC_RADIUS, ECTOPIC_SHARE)
    # Each is a count and a sum.
    of_usable, of_normal = window_sums(ibi, usable_ibi, borders), window_sums(ibi, normal, borders)
    tracked = beats.get("tracked_rate")
    of_timed = (
        of_usable if tracked is None else window_sums(ibi, usable_ibi | ~np.isnan(tracked), borders)
    )
    coverage, normal_share, counted = (
        one[1] / (1000 * length) for one in (of_usable, of_normal, of_timed)
    )
    powers = np.full((count, 2), np.nan)
    if spectral and length >= SHORTEST_SPECTRUM:
        for index in np.flatnonzero(normal_share >= MIN_SPECTRAL_COVERAGE):
            part = slice(*borders[index : index + 2])
            powers[index] = _band_powers(beats["time"][part][normal[part]], ibi[part][normal[part]])

    def mean(name: str) -> Doubles:
        if name not in beats:
            return np.full(count, np.nan)
        known, total = window_sums(beats[name], usable, borders)
        return np.where(coverage >= MIN_COVERAGE, total / known, np.nan)

    with np.errstate(all="ignore"):
        spread = time_domain_hrv(ibi, normal, borders, of_normal[1] / of_normal[0])
        spread[:, normal_share < MIN_COVERAGE] = np.nan
        return {
            "start": length * np.arange(count),
            "stop": length * np.arange(1, count + 1),
            "beats": window_sums(beats["time"], usable, borders)[0].astype(np.int64),
            "coverage": np.minimum(coverage, 1),
            "ectopic": 1 - of_normal[0] / of_usable[0],
            "pulse_rate": np.where(
                counted >= MIN_COVERAGE, 60_000 * of_timed[0] / of_timed[1], np.nan
            ),
            **{name: mean(name) for name in AVERAGED},
            **dict(zip(("sdnn", "rmssd", "pnn50", "sd1", "sd2"), spread, strict=True)),
            **dict(zip(SPECTRAL, (*powers.T, powers[:, 0] / powers[:, 1]), strict=True)),
        }


def _band_powers(times: Doubles, intervals: Doubles) -> Doubles:
    """The mean periodogram, at the beats' own times, of half-overlapping five-minute stretches."""
    span = min(times[-1] - times[0], 300.0)
    step = 0.01 / np.ceil(0.015 * span)  # it divides both bands, and is finer than the taper's line
    sizes = np.round(np.diff(BAND_EDGES) / step).astype(np.int64)
    power, weight = np.zeros(sizes.sum()), 0.0
    for start in np.linspace(
        times[0], times[-1] - span, int(2 * (times[-1] - times[0]) / span - 1 + 1e-9)
    ):
        part = slice(*np.searchsorted(times, [start, start + span]))
        if part.stop - part.start > 2:
            elapsed, values = times[part] - start, intervals[part] - intervals[part].mean()
            centred = elapsed - elapsed.mean()
            values -= centred * (centred * values).sum() / (centred * centred).sum()
            taper = np.sin(np.pi * elapsed / span) ** 2
            lowest = BAND_EDGES[0] + step / 2
            power += periodogram(elapsed, values * taper, lowest, step, len(power))
            weight += (taper * taper).sum()
    density = 2 * intervals.mean() / 1000 * power / weight
    # Beyond half the pulse rate, the spectrum only mirrors what lies below.
    density[BAND_EDGES[0] + step * (np.arange(len(power)) + 0.5) > 500 / intervals.mean()] = 0
    return np.add.reduceat(density, [0, sizes[0]]) * step
