"""Kernels on inter-beat intervals: premature beats, and HRV in windows.

Windows are given by `borders`: a row for each, with its first beat and the one after its last.
"""

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Flags, Indices, inlined, kernel
from bsdtw_dask.kernels.signal.series import running_median

PREMATURE_RATIO = 0.85
"""A premature beat's interval is below this share of both the last one and the next."""
WEAK_PULSE, WEAK_RATIO = 0.8, 0.93
"""A pulse below this share of the last one's height is slow to arrive, so it need be less early."""
REPEAT_TOLERANCE, REGULAR_RADIUS, MIN_KNOWN = 0.045, 10, 4
"""In a regular rhythm, most intervals nearby lie within 4.5% of one of the three before them."""
STANDS_OUT = 4.0
"""A premature beat is early by this many times that scatter. Deep breathing is not."""
USUAL_SHARE = 0.3
"""If this share of consecutive intervals are as short, it is an ordinary beat between pauses."""


@kernel
def premature_beats(intervals: Doubles, heights: Doubles, usable: Flags) -> Doubles:
    """1 for a beat that comes early in a rhythm that otherwise repeats itself, and else 0.

    `usable` says which intervals count. In bigeminy they repeat after two, in fibrillation never.
    """
    count = len(intervals)
    flags = np.zeros(count)
    for k in range(1, count - 1):
        own, share = intervals[k], intervals[k] / intervals[k - 1]
        early = share < (
            WEAK_RATIO if heights[k] < WEAK_PULSE * heights[k - 1] else PREMATURE_RATIO
        )
        pause = own < PREMATURE_RATIO * intervals[k + 1]
        if not (early and pause and usable[k] and usable[k - 1] and usable[k + 1]):
            continue
        tolerance = min(REPEAT_TOLERANCE, (1 - share) / STANDS_OUT)
        known = repeated = as_short = 0
        for i in range(max(k - REGULAR_RADIUS, 3), min(k + REGULAR_RADIUS + 1, count)):
            if usable[i] and not k <= i <= k + 1:
                change = abs(intervals[i] - intervals[i - 1])
                for lag in (2, 3):
                    change = min(change, abs(intervals[i] - intervals[i - lag]))
                known += 1
                repeated += change < tolerance * intervals[i]
                as_short += max(intervals[i], intervals[i - 1]) < (1 + REPEAT_TOLERANCE) * own
        flags[k] = known >= MIN_KNOWN and 2 * repeated > known and as_short < USUAL_SHARE * known
    return flags


@kernel
def deviations(
    intervals: Doubles, times: Doubles, usable: Flags, offsets: Indices, radius: int, longest: float
) -> Doubles:
    """How far each usable interval is from their running median, as a share; NaN for the others.

    The median begins anew with each series of `offsets`, and after a break of over `longest`.
    """
    found = np.full(len(intervals), np.nan)
    values, places = np.empty(len(intervals)), np.empty(len(intervals), np.uint64)
    for series in range(len(offsets) - 1):
        k, stop = offsets[series], offsets[series + 1]
        while k < stop:
            count, latest = 0, np.inf
            while k < stop and not times[k] - latest > longest:
                if usable[k]:
                    values[count], places[count] = intervals[k], k
                    count, latest = count + 1, times[k]
                k += 1
            medians = running_median(values[:count], radius)
            for i in range(count):
                found[places[i]] = abs(values[i] / medians[i] - 1)
    return found


@kernel
def window_sums(values: Doubles, chosen: Flags, borders: Indices) -> Doubles:
    """Two rows: how many of each window's values are chosen and known, and their sum."""
    found = np.empty((2, len(borders)))
    for window in range(len(borders)):
        count, total = 0, 0.0
        for k in range(np.uint64(borders[window, 0]), np.uint64(borders[window, 1])):
            known = chosen[k] & (values[k] == values[k])
            count, total = count + known, total + (values[k] if known else 0.0)
        found[0, window], found[1, window] = count, total
    return found


@kernel
def time_domain_hrv(intervals: Doubles, normal: Flags, borders: Indices, means: Doubles) -> Doubles:
    """Five rows: SDNN, RMSSD, pNN50, SD1 and SD2. Sums are of what differs from the `means`."""
    found = np.empty((5, len(means)))
    for window in range(len(means)):
        count = pairs = large = squares = steps = step_squares = sums = sum_squares = 0.0
        for k in range(borders[window, 0], borders[window, 1]):
            if normal[np.uint64(k)]:
                own = intervals[np.uint64(k)] - means[window]
                count, squares = count + 1, squares + own * own
                if k and normal[np.uint64(k - 1)]:
                    step = intervals[np.uint64(k)] - intervals[np.uint64(k - 1)]
                    pairs, large = pairs + 1, large + (abs(step) > 50)
                    steps, step_squares = steps + step, step_squares + step * step
                    sums, sum_squares = sums + (2 * own - step), sum_squares + (2 * own - step) ** 2
        found[0, window] = _standard_deviation(0.0, squares, count)
        found[1, window], found[2, window] = np.sqrt(step_squares / pairs), 100 * large / pairs
        found[3, window] = _standard_deviation(steps, step_squares, pairs) / np.sqrt(2.0)
        found[4, window] = _standard_deviation(sums, sum_squares, pairs) / np.sqrt(2.0)
    return found


@inlined
def _standard_deviation(total: float, squares: float, count: float) -> float:
    return np.sqrt(max(squares - total * total / count, 0.0) / (count - 1)) if count > 1 else np.nan
