"""Whether a line's values are pressures, and which are not the patient's. Limits are in mmHg."""

import math
from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.beats.landmarks import beat_pressures
from bsdtw_dask.kernels.jit import Doubles, Flags, inlined, kernel
from bsdtw_dask.kernels.signal.series import running_median
from bsdtw_dask.kernels.signal.spans import overlapping
from bsdtw_dask.methods.interface import END, ONSET, QUALITY, SYSTOLIC_PEAK, TIME, BeatTable
from bsdtw_dask.methods.waveform.units import is_no_pressure, mmhg_per_unit
from bsdtw_dask.names import PULMONARY, SYSTEMIC, USABLE_QUALITY, VENOUS


class Limits(NamedTuple):
    """What a line at one site can show."""

    flushed: float
    """No diastole stays this high; the flush bag, at about 300, does."""
    zeroed: float
    lowest_diastole: float
    lowest_mean: float
    highest_systole: float
    jump: float
    """One heartbeat cannot move the mean this far from that of its neighbours."""
    smallest_pulse: float
    """A run of pulses that are lower than this is a ripple on the line."""
    usual_systole: tuple[float, float]
    """Values without units are taken as mmHg only within this range and the next."""
    usual_diastole: tuple[float, float]


LIMITS = {
    # A mean under 20 is a vein's, a pulmonary artery's or the air's. A dying heart's is higher.
    SYSTEMIC: Limits(185.0, 8.0, 10.0, 20.0, 300.0, 40.0, 3.0, (45.0, 240.0), (20.0, 140.0)),
    PULMONARY: Limits(100.0, -5.0, -5.0, 5.0, 160.0, 20.0, 0.0, (12.0, 130.0), (2.0, 60.0)),
    VENOUS: Limits(60.0, -15.0, -15.0, -5.0, 70.0, 15.0, 0.0, (4.0, 40.0), (1.0, 30.0)),
}
LINE_ARTEFACTS = ("flush", "implausible", "damped")
FLUSH_SECONDS, ZERO_SECONDS = 1.0, 0.5
SETTLING_SECONDS = 2.0
"""Either side of a flush or a zeroing, the tap is turning or the line rings."""
DAMPED_SHARE, ROUNDED_SHARE, ROUNDED_RISE = 0.11, 0.2, 0.2
"""Pulse pressure over the mean that is damped; or if the rise takes this many seconds."""
SHOCK = 55.0
"""At a lower mean even the narrowest pulse may be real, unless it is rounded too."""
VENOUS_MEAN, VENOUS_PULSE = 23.0, 5.0
"""A pulse this small is a ripple too, at a mean that a vein or an open tap can have."""
STEP_SECONDS, STEP_TOLERANCE = 0.4, 1.0
"""A finger cuff calibrates itself by holding its pressure this steady, for a cycle at a time."""
STEP_DRIFT = 0.25
"""The halves of such a step differ by less than this. Those of a slow diastole differ by more."""
JUMP_SECONDS, STEP_HEIGHT = 0.15, 3.0
"""It goes from one such step to the next this quickly, and at least so far."""
NEIGHBOURS = 4
COUNTS, VOLTS = 400.0, 2.5
"""Clean pulses that peak above the first, or below the second, are not what their units say."""
FEWEST_BEATS = 8


def scale_of(table: BeatTable, levels: Doubles, units: str, site: str) -> float | None:
    """The mmHg in one of a line's values; None if they are not pressures.

    `levels` is what `pressures_of` gives. Units say most, and without them the values decide.
    """
    stated, limits = mmhg_per_unit(units), LIMITS[site]
    known = ~np.isnan(levels[0] + levels[1])
    usable = known & (table[QUALITY] >= USABLE_QUALITY)
    if is_no_pressure(units) or not known.any():
        return stated
    high, low = levels[:2, usable if usable.any() else known]
    if stated is None:
        is_usual = _mostly_within(high, *limits.usual_systole)
        return 1.0 if is_usual and _mostly_within(low, *limits.usual_diastole) else None
    if usable.sum() < max(FEWEST_BEATS, len(usable) / 2):
        return stated
    is_small = site == SYSTEMIC and _mostly_within(high * stated, VOLTS / 5, VOLTS)
    return None if is_small or _mostly_within(high * stated, COUNTS, math.inf) else stated


def _mostly_within(values: Doubles, lowest: float, highest: float) -> bool:
    return bool(2 * np.count_nonzero((values >= lowest) & (values <= highest)) > len(values))


def pressures_of(table: BeatTable, samples: Doubles, fs: float) -> Doubles:
    """Three rows: each beat's systolic, diastolic and mean value, in the signal's units."""
    places = table[: END + 1] * fs
    return beat_pressures(samples, places[ONSET], places[SYSTOLIC_PEAK], places[END])


@kernel
def line_artefacts(
    table: BeatTable, pressures: Doubles, samples: Doubles, fs: float, scale: float, limits: Limits
) -> tuple[Flags, Flags, Flags]:
    """Which beats have each of `LINE_ARTEFACTS`. `scale` turns the samples into mmHg."""
    sbp = pressures[0]
    dbp = pressures[1]
    means = pressures[2].copy()
    pulses = np.empty_like(means)
    shares = np.empty_like(means)
    for k in range(len(means)):
        high, low = (100.0, 60.0) if np.isnan(sbp[k]) else (sbp[k], dbp[k])
        means[k] = (high + 2 * low) / 3 if np.isnan(means[k]) else means[k]
        pulses[k] = high - low
        shares[k] = pulses[k] / max(means[k], 1.0)
    usual, shares = running_median(means, NEIGHBOURS), running_median(shares, NEIGHBOURS)
    pulses = np.maximum(pulses, running_median(pulses, NEIGHBOURS))
    rises = running_median(np.fmax(table[SYSTOLIC_PEAK] - table[ONSET], 0.0), NEIGHBOURS)
    flushed = _near_excursion(samples, 1.0, limits.flushed / scale, FLUSH_SECONDS, fs, table[TIME])
    zeroed = _near_excursion(samples, -1.0, limits.zeroed / scale, ZERO_SECONDS, fs, table[TIME])
    too_low = (dbp < limits.lowest_diastole) | (usual < limits.lowest_mean)
    is_ripple = (pulses < limits.smallest_pulse) & (usual <= SHOCK)  # a higher mean is damped
    is_ripple |= (pulses < VENOUS_PULSE) & (usual < VENOUS_MEAN) & (limits.smallest_pulse > 0)
    absurd = too_low | is_ripple | (sbp > limits.highest_systole)
    slow = (rises > 1.5 * ROUNDED_RISE) | ((rises > ROUNDED_RISE) & (usual >= SHOCK))
    damped = (slow & (shares < ROUNDED_SHARE)) | ((shares < DAMPED_SHARE) & (usual > SHOCK))
    return flushed, absurd | zeroed | (np.abs(means - usual) > limits.jump), damped


@kernel
def calibration_steps(table: BeatTable, samples: Doubles, fs: float, scale: float) -> Flags:
    """Which beats reach into the staircase that a finger cuff draws as it calibrates itself."""
    shortest, tolerance = max(round(STEP_SECONDS * fs), 2), STEP_TOLERANCE / scale
    spans, count = np.empty((len(samples) // shortest * 2 + 1, 2)), 0
    last_first, last_stop, last_level = 0, 0, np.nan
    probe, hop = 0, shortest // 2  # any step holds two probes, so most samples are skipped
    while probe + hop < len(samples):
        level = samples[probe]
        if abs(samples[probe + hop] - level) < tolerance:
            first, stop = _steady_run(samples, probe, tolerance)
            if stop - first >= shortest and _drift(samples[first:stop]) * scale < STEP_DRIFT:
                is_next = first - last_stop <= JUMP_SECONDS * fs
                if is_next and abs(level - last_level) * scale >= STEP_HEIGHT:
                    spans[count, 0], spans[count, 1], count = last_first / fs, stop / fs, count + 1
                last_first, last_stop, last_level = first, stop, level
            probe = max(probe, stop - hop)
        probe += hop
    ends = np.fmax(table[END], table[TIME] + STEP_SECONDS)
    return overlapping(spans[:count], table[TIME], ends)


@inlined
def _drift(samples: Doubles) -> float:
    """How far the mean of the second half is from that of the first."""
    half, total = len(samples) // 2, 0.0
    for i in range(half):
        total += samples[half + i] - samples[i]
    return abs(total) / half


@inlined
def _steady_run(samples: Doubles, probe: int, tolerance: float) -> tuple[int, int]:
    """The first and the stop of the samples around `probe` that stay near its value."""
    first = stop = probe
    while first > 0 and abs(samples[first - 1] - samples[probe]) < tolerance:
        first -= 1
    while stop < len(samples) and abs(samples[stop] - samples[probe]) < tolerance:
        stop += 1
    return first, stop


@kernel
def _near_excursion(
    samples: Doubles, side: float, limit: float, seconds: float, fs: float, times: Doubles
) -> Flags:
    """The beats around each stretch that stays past a limit for so long."""
    shortest = max(math.ceil(seconds * fs), 1)
    spans, count, probe = np.empty((len(samples) // shortest + 1, 2)), 0, shortest - 1
    while probe < len(samples):  # any such stretch holds a probe, so most samples are skipped
        first = stop = probe
        while stop < len(samples) and side * samples[stop] > side * limit:
            stop += 1
        while 0 < first < stop and side * samples[first - 1] > side * limit:
            first -= 1
        if stop - first >= shortest:
            spans[count, 0] = first / fs - SETTLING_SECONDS
            spans[count, 1] = stop / fs + SETTLING_SECONDS
            count += 1
        probe = stop + shortest
    return overlapping(spans[:count], times, times)
