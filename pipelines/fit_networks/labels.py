"""What the ECG says of each upstroke. Times are in seconds; an unknown label is NaN."""

import numpy as np

from bsdtw_dask.analysis.scoring import outside
from bsdtw_dask.kernels.signal.series import running_median
from bsdtw_dask.methods.waveform.times import closest
from pipelines.fit_networks.patients import Case

TOLERANCE = 0.15
IN_STEP, STEPPING_RADIUS = 0.04, 8
"""Where few heartbeats have a steep upstroke this close, any is there by chance."""
TRUE_SHARE, CORRECT_SHARE = 0.05, 0.3
"""The share of heartbeats in step that a true beat needs around it, and a correct one."""
WELL_TIMED = 0.06
"""How far a correct beat's delay is from its neighbours'. For an early beat, twice that."""
EARLY = 0.88
FASTEST = 260 / 60


def with_delay(case: Case, times: np.ndarray, steepness: np.ndarray, lags: np.ndarray) -> Case:
    """Heartbeats moved by the one of `lags` at which they meet the steepest upstrokes."""
    if not len(case.heartbeats):
        return case
    moved = case.heartbeats + lags[:, None]
    nearest = closest(moved, times)
    met = steepness[nearest] ** 2 * np.exp(-0.5 * ((times[nearest] - moved) / 0.04) ** 2)
    lag = lags[(met.mean(axis=1) - 0.01 * np.abs(lags)).argmax()]
    return case._replace(heartbeats=case.heartbeats + lag, unknown=case.unknown + lag)


def of_candidates(case: Case, times: np.ndarray, steepness: np.ndarray) -> np.ndarray:
    """For each heartbeat, the steepest upstroke near it is its pulse.

    Such a one gets the share of heartbeats around it that are in step, and any other zero.
    """
    labels = np.zeros(len(times))
    if len(case.heartbeats) > 1:
        owners = closest(times, case.heartbeats)
        offsets = times - case.heartbeats[owners]
        merit = steepness * np.exp(-0.5 * (offsets / 0.08) ** 2) * (np.abs(offsets) < TOLERANCE)
        order = np.lexsort((merit, owners))
        best = order[np.append(np.diff(owners[order]) > 0, True) & (merit[order] > 0)]
        steady = np.abs(offsets[best] - running_median(offsets[best], STEPPING_RADIUS)) < IN_STEP
        stepping = np.zeros(len(case.heartbeats))
        stepping[owners[best]] = steady & (steepness[best] > 0.4)
        labels[best] = _running_mean(stepping, STEPPING_RADIUS)[owners[best]]
    return np.where(outside(case.unknown, times - 0.2, times + 0.2), labels, np.nan)


def of_beats(case: Case, times: np.ndarray, shares: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """A correct beat is true and well timed, and no false or lost beat lies next to it.

    `shares` are from `of_candidates`. An early heartbeat may rightly raise no pulse.
    """
    correct, false = shares >= CORRECT_SHARE, shares < TRUE_SHARE
    if correct.any():
        owners = closest(times, case.heartbeats)
        intervals = np.diff(case.heartbeats, prepend=2 * case.heartbeats[0] - case.heartbeats[1])
        usual = running_median(intervals, 5)
        early = intervals < EARLY * np.maximum(usual, np.roll(intervals, -1))
        offsets = times - case.heartbeats[owners]
        strays = offsets - np.interp(times, times[correct], running_median(offsets[correct], 5))
        due = np.cumsum(~early)
        lost = due[np.maximum(owners[1:] - 1, 0)] > due[owners[:-1]]
        next_to_error = (lost | false[1:] | false[:-1]) & outside(
            np.vstack([gaps, case.unknown]), times[:-1], times[1:]
        )
        correct &= np.abs(strays) < WELL_TIMED * (1 + early[owners])
        correct &= ~np.append(next_to_error, False) & ~np.append(False, next_to_error)
        correct &= usual[owners] > 1 / FASTEST
    return np.where(np.isnan(shares), np.nan, correct)


def _running_mean(values: np.ndarray, radius: int) -> np.ndarray:
    totals, places = np.append(0, values.cumsum()), np.arange(len(values))
    first, stop = np.maximum(places - radius, 0), np.minimum(places + radius + 1, len(values))
    return (totals[stop] - totals[first]) / (stop - first)
