"""Pulse rate and its variability in consecutive windows of one series."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.kernels.jit import Doubles, Flags
from bsdtw_dask.kernels.series import running_median
from bsdtw_dask.kernels.spectrum import uneven_powers
from bsdtw_dask.methods.waveform.instants import usable_intervals
from bsdtw_dask.names import PRESSURES, USABLE_QUALITY
from bsdtw_dask.storage.results import Columns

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
    "hf": ("ms2", "power from 0.15 to 0.4 Hz"),
    "lf_hf": ("1", "their ratio"),
    "sbp": ("mmHg", "mean systolic pressure of usable beats; ABP only"),
    "dbp": ("mmHg", "mean diastolic pressure"),
    "map": ("mmHg", "mean of the mean pressure"),
    "arrival_time": ("s", "mean time from R peak to onset of usable beats; only with the ECG"),
    "fibrillation": ("1", "chance of atrial fibrillation; of a long window, its share"),
    "breathing_rate": ("1/min", "from the swing in the pulses' height, level and interval"),
    "ppv": ("%", "pulse pressure variation, breath by breath; ABP only"),
}
AVERAGED = (*PRESSURES, "arrival_time")
SPECTRAL = ("lf", "hf", "lf_hf")
BAND_EDGES = (0.04, 0.15, 0.4)
LEAST_COVERAGE, LEAST_SPECTRAL_COVERAGE = 0.5, 0.8
SHORTEST_SPECTRUM = 120.0
"""Seconds: five cycles at the low band's lower edge."""
ECTOPIC_SHARE, ECTOPIC_REACH = 0.2, 5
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
        return max(int(duration / self.seconds + 1 - LEAST_COVERAGE), 1)


def summarise(beats: Columns, duration: float, windowing: Windowing, spectral: bool) -> Columns:
    """The rate, variability and means. An interval belongs to the window in which it ends."""
    count, length = windowing.count(duration), windowing.seconds
    window = (beats["time"] // length).astype(np.int64)
    usable = beats["quality"] >= USABLE_QUALITY
    sound = usable_intervals(beats)
    ibi = 1000 * beats["ibi"]
    timed = sound | ~np.isnan(ibi + beats.get("tracked_rate", np.nan))
    normal = sound.copy()
    if not windowing.keep_ectopic:
        usual = running_median(ibi[sound], ECTOPIC_REACH)
        normal[sound] = np.abs(ibi[sound] - usual) <= ECTOPIC_SHARE * usual
    paired, previous = normal & np.roll(normal, 1), np.roll(ibi, 1)

    borders = np.searchsorted(window, np.arange(count + 1))

    def total(chosen: Flags, values: Doubles | float = 1.0) -> Doubles:
        sums = np.add.reduceat(np.append(np.where(chosen, values, 0.0), 0.0), borders)[:-1]
        return np.where(borders[1:] > borders[:-1], sums, 0.0)

    def mean(chosen: Flags, values: Doubles) -> Doubles:
        return total(chosen, values) / total(chosen)

    def deviation(chosen: Flags, values: Doubles) -> Doubles:
        centred = values - mean(chosen, values)[np.minimum(window, count - 1)]
        return np.sqrt(total(chosen, centred**2) / (total(chosen) - 1))

    with np.errstate(all="ignore"):
        coverage, normal_share, counted = (
            total(chosen, ibi) / (1000 * length) for chosen in (sound, normal, timed)
        )
        rates = {n: mean(usable & ~np.isnan(beats[n]), beats[n]) for n in AVERAGED if n in beats}
        spread = {
            "sdnn": deviation(normal, ibi),
            "rmssd": np.sqrt(mean(paired, (ibi - previous) ** 2)),
            "pnn50": mean(paired, 100.0 * (np.abs(ibi - previous) > 50)),
            "sd1": deviation(paired, (ibi - previous) / np.sqrt(2)),
            "sd2": deviation(paired, (ibi + previous) / np.sqrt(2)),
        }
        powers = np.full((count, 2), np.nan)
        if spectral and length >= SHORTEST_SPECTRUM:
            times, intervals = beats["time"][normal], ibi[normal]
            starts = np.searchsorted(window[normal], np.arange(count + 1))
            for index in np.flatnonzero(normal_share >= LEAST_SPECTRAL_COVERAGE):
                part = slice(*starts[index : index + 2])
                powers[index] = _band_powers(times[part], intervals[part])
        return {
            "start": length * np.arange(count),
            "stop": length * np.arange(1, count + 1),
            "beats": total(usable).astype(np.int64),
            "coverage": np.minimum(coverage, 1),
            "ectopic": 1 - total(normal) / total(sound),
            "pulse_rate": np.where(counted >= LEAST_COVERAGE, 60_000 / mean(timed, ibi), np.nan),
            **dict.fromkeys(AVERAGED, np.full(count, np.nan)),
            **{n: np.where(coverage >= LEAST_COVERAGE, v, np.nan) for n, v in rates.items()},
            **{n: np.where(normal_share >= LEAST_COVERAGE, v, np.nan) for n, v in spread.items()},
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
            power += uneven_powers(
                elapsed, values * taper, BAND_EDGES[0] + step / 2, step, len(power)
            )
            weight += (taper * taper).sum()
    density = 2 * intervals.mean() / 1000 * power / weight
    return np.add.reduceat(density, [0, sizes[0]]) * step
