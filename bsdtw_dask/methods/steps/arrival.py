"""Pairing each pulse with the heartbeat that raised it.

A monitor may hold a PPG back for over a cycle, so the nearest R peak need not be the right one.
Only the changes of the rhythm can tell: the right heartbeats' intervals are the pulses' too.
"""

from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.kernels.signal.series import running_median
from bsdtw_dask.methods.interface import Beats
from bsdtw_dask.methods.waveform.times import closest, usable_intervals
from bsdtw_dask.names import USABLE_QUALITY

DELAYS = np.arange(0.0, 2.0, 0.01)
"""Seconds from an R peak to a pulse's `time`."""
SAME_BEAT = 0.12
MIN_PAIRS, MIN_IN_STEP = 5, 0.4
LARGEST_ERROR = 0.04
"""Seconds. An interval that differs more from the heart's counts as this, so no few decide."""
SETTLED = 3.5
"""Standard errors by which the best pairing must fit better than every other."""


class Pairing(NamedTuple):
    """The delay at which pulses follow the heart best."""

    delay: float
    is_settled: bool


def add_arrival_times(pulses: Beats, heart: Beats) -> None:
    """Set `arrival_time` and `pulseless`, where the two series keep step.

    `pulseless` is the same by any pairing of a steady rhythm, so it needs none to be settled.
    """
    times, usable = pulses["time"], pulses["quality"] >= USABLE_QUALITY
    if usable.sum() < MIN_PAIRS or len(heart.get("time", ())) < MIN_PAIRS:
        return
    if (pairing := _pairing(pulses, heart)) is None:
        return
    peaks, usable_peaks = heart["time"], heart["quality"] >= USABLE_QUALITY
    owners = closest(times - pairing.delay, peaks)
    lags = times - peaks[owners]
    if not (near := usable & (np.abs(lags - pairing.delay) < 2 * SAME_BEAT)).any():
        return
    usual = np.interp(times, times[near], running_median(lags[near], 15))
    paired = (np.abs(lags - usual) < SAME_BEAT) & usable_peaks[owners]
    paired[1:] &= ~(paired[:-1] & (owners[1:] == owners[:-1]))
    arrivals = pulses["onset"] - peaks[owners]
    given = paired & (arrivals > 0) & pairing.is_settled
    pulses["arrival_time"] = np.where(given, arrivals, np.nan)
    unusable_count = np.cumsum(~usable_intervals(heart))[owners]
    known = usable_intervals(pulses)[1:] & paired[1:] & paired[:-1] & (np.diff(unusable_count) == 0)
    pulses["pulseless"] = np.append(np.nan, np.where(known, np.diff(owners) - 1, np.nan))


def _pairing(pulses: Beats, heart: Beats) -> Pairing | None:
    """Compare a delay at which the two are in step with those that lie whole cycles from it.

    Impossible delays take part too. If one of them wins, the channels' clocks differ.
    """
    times, peaks = pulses["time"], heart["time"]
    if (first := _delay_in_step(times[pulses["quality"] >= USABLE_QUALITY], peaks)) is None:
        return None
    cycle = float(np.median(np.diff(peaks)))
    delays = np.arange(first % cycle - cycle, DELAYS[-1] + cycle, cycle)
    owners = closest(times - delays[:, None], peaks)
    usable = heart["quality"][owners].min(axis=0) >= USABLE_QUALITY
    compared = usable_intervals(pulses)[1:] & usable[1:] & usable[:-1]
    if (count := compared.sum()) < MIN_PAIRS:
        return Pairing(first, False)
    errors = np.minimum(np.abs(np.diff(times - peaks[owners])), LARGEST_ERROR)[:, compared]
    best = int(errors.mean(axis=1).argmin())
    worse = np.delete(errors - errors[best], best, axis=0)
    clear = worse.mean(axis=1) > SETTLED * worse.std(axis=1, ddof=1) / np.sqrt(count)
    return Pairing(delays[best], bool(clear.all() and 0 < delays[best] <= DELAYS[-1]))


def _delay_in_step(times: Doubles, peaks: Doubles) -> float | None:
    """The one of `DELAYS` at which most pulses meet an R peak, refined."""
    shifted = times[:: len(times) // 150 + 1] - DELAYS[:, None]
    in_step = (np.abs(peaks[closest(shifted, peaks)] - shifted) < SAME_BEAT / 2).mean(axis=1)
    if in_step.max() < MIN_IN_STEP:
        return None
    return float(np.median(times - peaks[closest(times - DELAYS[in_step.argmax()], peaks)]))
