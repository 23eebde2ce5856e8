"""Computing the inputs of the networks that find and rate beats. `inputs.py` names them.

Each kernel fills one group of `rows`, which has a column for each candidate or beat. Times are in
working points, and `rate` is the working rate in Hz.
"""

import numpy as np

from bsdtw_dask.kernels.dtw.bundles import FIXED_POINT_ONE
from bsdtw_dask.kernels.jit import Doubles, Floats, Indices, inlined, kernel
from bsdtw_dask.kernels.networks.inputs import (
    NEIGHBOURS,
    RIVALS,
    BeatChange,
    Neighbour,
    PathBeats,
    Phase,
    SecondPass,
)
from bsdtw_dask.kernels.signal.filters import means_from_totals, running_totals

FAR = 3.0
"""Seconds or cycles. Anything further away, or absent, counts as this far."""
SHAPE_SECONDS, SHAPE_POINTS = (-0.16, 0.44), 16
"""The part of the slope by which two upstrokes are compared: up to the diastolic wave."""
_NEIGHBOUR_ROWS, _PATH_ROWS, _PHASE_ROWS = len(Neighbour), len(PathBeats), len(Phase)


@inlined
def _contrast(one: float, other: float) -> float:
    """Compare two positive numbers, from -1 to 1. It is close to half their log ratio."""
    return np.float32(one - other) / np.float32(one + other + 1e-30)  # type: ignore[return-value]


@kernel
def fill_samples(
    signal: Floats, places: Doubles, offsets: Doubles, units: Doubles, sizes: Doubles, rows: Floats
) -> None:
    """Sample the signal at `places + offsets * units`, over `sizes`. Beyond its ends it is zero."""
    length = np.uint64(len(signal))
    for k in range(len(places)):
        place, unit, scale = places[k] + 0.5, units[k], np.float32(1 / sizes[k])
        for row in range(len(offsets)):
            i = np.uint64(np.int64(place + offsets[row] * unit))
            value = signal[i] * scale if i < length else np.float32(0)
            rows[row, k] = min(max(value, np.float32(-2)), np.float32(2))


@kernel
def fill_neighbours(times: Doubles, heights: Doubles, rate: float, rows: Floats) -> None:
    """Fill a `Neighbour` group for each of the next candidates and rivals, on both sides."""
    count, period = len(times), 1 / rate
    for k in range(count):
        row = 0
        for side in (-1, 1):
            for rank in range(NEIGHBOURS + len(RIVALS)):
                if rank < NEIGHBOURS:
                    i = k + side * (rank + 1)
                else:
                    i, least = k + side, RIVALS[rank - NEIGHBOURS] * heights[k]
                    while 0 <= i < count and heights[np.uint64(i)] < least and abs(i - k) < 12:
                        i += side
                exists, j = 0 <= i < count, np.uint64(i)
                distance = min(abs(times[j] - times[k]) * period, FAR) if exists else FAR
                contrast = _contrast(heights[j], heights[k]) if exists else 0.0
                rows[row + Neighbour.DISTANCE, k] = distance
                rows[row + Neighbour.CONTRAST, k] = contrast
                row += _NEIGHBOUR_ROWS


@kernel
def upstroke_shapes(slope: Floats, times: Doubles, rate: float) -> Floats:
    """A row for each upstroke: the slope around it, scaled to length one."""
    shapes, (start, stop) = np.zeros((len(times), SHAPE_POINTS), np.float32), SHAPE_SECONDS
    stride = int((stop - start) * rate / (SHAPE_POINTS - 1) * FIXED_POINT_ONE)
    for k in range(len(times)):
        position = int((times[k] + start * rate) * FIXED_POINT_ONE)
        for point in range(SHAPE_POINTS):
            i = np.uint64(position >> 32)
            if i < np.uint64(len(slope) - 1):
                share = np.float32(position & 0xFFFFFFFF) * np.float32(1 / FIXED_POINT_ONE)
                shapes[k, point] = slope[i] + share * (slope[i + np.uint64(1)] - slope[i])
            position += stride
    for k in range(len(times)):
        scale = np.float32(1) / np.sqrt(_dot(shapes, k, k) + np.float32(1e-30))
        for point in range(SHAPE_POINTS):
            shapes[k, point] *= scale
    return shapes


@inlined
def _dot(shapes: Floats, one: int, other: int) -> np.float32:
    """The dot product of two rows, in four independent sums that the processor can overlap."""
    a = b = c = d = np.float32(0)
    i, j = np.uint64(one), np.uint64(other)
    for point in range(0, SHAPE_POINTS, 4):
        a += shapes[i, point] * shapes[j, point]
        b += shapes[i, point + 1] * shapes[j, point + 1]
        c += shapes[i, point + 2] * shapes[j, point + 2]
        d += shapes[i, point + 3] * shapes[j, point + 3]
    return (a + b) + (c + d)


@inlined
def _dissimilarity(shapes: Floats, one: int, other: int) -> np.float32:
    """0 for the same shape, and 1 for unrelated shapes."""
    distance = np.float32(1) - _dot(shapes, one, other)
    return np.sqrt(distance if distance > 0 else np.float32(0))


@kernel
def fill_path_beats(
    shapes: Floats,
    times: Doubles,
    heights: Doubles,
    probabilities: Doubles,
    dtw_costs: Doubles,
    cycles: Doubles,
    path: Indices,
    rate: float,
    rows: Floats,
) -> None:
    """Fill a `PathBeats` group for the beats of `path` before each candidate, and one for after."""
    passed = 0
    for k in range(len(times)):
        while passed < len(path) and path[passed] < k:
            passed += 1
        on_path = passed < len(path) and path[passed] == k
        for row, nearest, side in ((0, passed - 1, -1), (_PATH_ROWS, passed + on_path, 1)):
            for member in range(_PATH_ROWS):  # for an absent beat; the distances come first
                rows[row + member, k] = FAR if member <= PathBeats.INTERVAL else 0.0
            if 0 <= nearest < len(path):
                i = path[nearest]
                distance = abs(times[i] - times[k])
                rows[row + PathBeats.SECONDS_AWAY, k] = min(distance / rate, FAR)
                rows[row + PathBeats.CYCLES_AWAY, k] = min(distance / cycles[k], FAR)
                rows[row + PathBeats.CONTRAST, k] = _contrast(heights[i], heights[k])
                rows[row + PathBeats.PROBABILITY, k] = probabilities[i]
                rows[row + PathBeats.DTW_COST, k] = dtw_costs[i]
                rows[row + PathBeats.DISSIMILARITY, k] = _dissimilarity(shapes, i, k)
                if 0 <= nearest + side < len(path):
                    j = path[nearest + side]
                    interval = abs(times[j] - times[i])
                    rows[row + PathBeats.INTERVAL, k] = min(interval / cycles[k], FAR)
                    rows[row + PathBeats.OUTER_CONTRAST, k] = _contrast(heights[j], heights[k])
                    rows[row + PathBeats.OUTER_DISSIMILARITY, k] = _dissimilarity(shapes, j, k)


@kernel
def fill_phases(times: Doubles, cycles: Doubles, confident: Doubles, rows: Floats) -> None:
    """Fill a `Phase` group for the `confident` beats before each candidate, and one for after."""
    passed = 0
    for k in range(len(times)):
        while passed < len(confident) and confident[passed] < times[k]:
            passed += 1
        itself = passed < len(confident) and confident[passed] == times[k]
        for row, nearest, side in ((0, passed - 1, -1), (_PHASE_ROWS, passed + itself, 1)):
            fit, closeness, frequency = 0.0, 0.0, 1 / cycles[k]
            for rank in range(3):
                i = nearest + side * rank
                if 0 <= i < len(confident):
                    turns = abs(confident[i] - times[k]) * frequency
                    weight = 2 / (2 + turns)
                    fit += weight * (1 - 4 * abs(turns - max(np.floor(turns + 0.5), 1)))
                    closeness = max(closeness, weight)
            rows[row + Phase.CLOSENESS, k], rows[row + Phase.FIT, k] = closeness, max(fit, -2.0)


@kernel
def fill_beat_changes(
    shapes: Floats, times: Doubles, heights: Doubles, path: Indices, rate: float, rows: Floats
) -> None:
    """Fill the `BeatChange` group for each beat of `path`."""
    count = len(path)
    for k in range(count):
        # The first beats have no past, so they are compared with those that follow.
        last = k - 1 if k else min(1, count - 1)
        before, own = k - 2 if k > 1 else min(k + 2, count - 1), path[k]
        interval = abs(times[own] - times[path[last]]) if last != k else FAR * rate
        rows[BeatChange.INTERVAL.value, k] = min(interval / rate, FAR)
        rows[BeatChange.RATE.value, k] = min(rate / interval, 6.0)
        rows[BeatChange.CONTRAST.value, k] = _contrast(heights[own], heights[path[last]])
        for place, interval_row, steepness_row, shape_row in (
            (last, BeatChange.INTERVAL_1, BeatChange.STEEPNESS_1, BeatChange.SHAPE_1),
            (before, BeatChange.INTERVAL_2, BeatChange.STEEPNESS_2, BeatChange.SHAPE_2),
        ):
            other, earlier = path[place], path[place - 1 if place else min(1, count - 1)]
            its_interval = abs(times[other] - times[earlier])
            rows[interval_row.value, k] = np.sqrt(abs(_contrast(interval, its_interval)))
            rows[steepness_row.value, k] = np.sqrt(abs(_contrast(heights[own], heights[other])))
            rows[shape_row.value, k] = _dissimilarity(shapes, own, other) if other != own else 1.0


@kernel
def fill_running_means(values: Floats, radii: Indices, rows: Floats) -> None:
    """Fill one group for each radius, with the running mean of each row of `values`."""
    for row in range(len(values)):
        totals = running_totals(values[row])
        for index in range(len(radii)):
            means_from_totals(totals, radii[index], rows[index * len(values) + row])


@kernel
def fill_second_pass(
    path: Indices,
    times: Doubles,
    log_odds: Doubles,
    probabilities: Doubles,
    dtw_costs: Doubles,
    cycles: Doubles,
    rows: Floats,
) -> None:
    """Fill the `SecondPass` group for each beat of `path`."""
    last = -1
    for k in range(len(path)):
        i, skipped = path[k], 0.0
        for other in range(last + 1, i):
            skipped += probabilities[other]
        error = abs((times[i] - times[last]) / cycles[i] - 1) if k else 0.0
        rows[SecondPass.LOG_ODDS.value, k] = log_odds[i]
        rows[SecondPass.PROBABILITY.value, k] = probabilities[i]
        rows[SecondPass.DTW_COST.value, k] = dtw_costs[i]
        rows[SecondPass.SKIPPED.value, k] = min(skipped, 2.0)
        rows[SecondPass.INTERVAL_ERROR.value, k] = min(error, 1.0)
        last = i
