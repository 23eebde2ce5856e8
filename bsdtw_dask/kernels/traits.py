"""Describing upstrokes to a network: a row for each trait, and a column for each upstroke.

Every trait is bounded and free of the signal's units. Places are in working points.
"""

import numpy as np

from bsdtw_dask.kernels.arrays import WHOLE
from bsdtw_dask.kernels.jit import Doubles, Floats, Indices, inlined, kernel

FAR = 3.0
"""Seconds. Anything further off, or absent, counts as this far."""
NEIGHBOURS = 3
RIVALS = (1.0, 0.5)
"""The nearest upstroke with each of these shares of a candidate's steepness is described too."""
NEIGHBOUR_ROWS = 4 * (NEIGHBOURS + len(RIVALS))
PATH_ROWS, STEP_ROWS, SEQUENCE_ROWS, JUDGEMENT_ROWS = 19, 4, 9, 5
LIKENESS_SECONDS, LIKENESS_POINTS = (-0.16, 0.44), 16


@inlined
def _contrast(one: float, other: float) -> float:
    """From -1 to 1; close to half the log ratio."""
    return np.float32(one - other) / np.float32(one + other + 1e-30)  # type: ignore[return-value]


@kernel
def surroundings(
    signal: Floats, places: Doubles, offsets: Doubles, units: Doubles, sizes: Doubles, rows: Floats
) -> None:
    """The signal at `offsets` of `units` from each place, over its size; zero beyond the ends."""
    length = np.uint64(len(signal))
    for k in range(len(places)):
        place, unit, scale = places[k] + 0.5, units[k], np.float32(1 / sizes[k])
        for row in range(len(offsets)):
            i = np.uint64(np.int64(place + offsets[row] * unit))
            value = signal[i] * scale if i < length else np.float32(0)
            rows[row, k] = min(max(value, np.float32(-2)), np.float32(2))


@kernel
def neighbours(times: Doubles, heights: Doubles, rate: float, rows: Floats) -> None:
    """The distance and contrast of the next upstrokes on each side, and of the nearest rivals."""
    count, pace = len(times), 1 / rate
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
                there, j = 0 <= i < count, np.uint64(i)
                rows[row, k] = min(abs(times[j] - times[k]) * pace, FAR) if there else FAR
                rows[row + 1, k] = _contrast(heights[j], heights[k]) if there else 0.0
                row += 2


@kernel
def shapes_at(signal: Floats, times: Doubles, rate: float) -> Floats:
    """A row of unit length for each upstroke: the slope from just before it to its second wave."""
    shapes, (start, stop) = np.zeros((len(times), LIKENESS_POINTS), np.float32), LIKENESS_SECONDS
    # Positions are whole numbers of 2**-32 points, which spares a conversion for each.
    stride, last = int((stop - start) * rate / (LIKENESS_POINTS - 1) * WHOLE), len(signal) - 1
    for k in range(len(times)):
        position = int((times[k] + start * rate) * WHOLE)
        for point in range(LIKENESS_POINTS):
            i = np.uint64(position >> 32)
            if i < np.uint64(last):
                share = np.float32(position & 0xFFFFFFFF) * np.float32(1 / WHOLE)
                shapes[k, point] = signal[i] + share * (signal[i + np.uint64(1)] - signal[i])
            position += stride
    for k in range(len(times)):
        scale = np.float32(1) / np.sqrt(_product(shapes, k, k) + np.float32(1e-30))
        for point in range(LIKENESS_POINTS):
            shapes[k, point] *= scale
    return shapes


@inlined
def _product(shapes: Floats, one: int, other: int) -> np.float32:
    """In four sums, since each waits on its own last step."""
    a = b = c = d = np.float32(0)
    i, j = np.uint64(one), np.uint64(other)
    for point in range(0, LIKENESS_POINTS, 4):
        a += shapes[i, point] * shapes[j, point]
        b += shapes[i, point + 1] * shapes[j, point + 1]
        c += shapes[i, point + 2] * shapes[j, point + 2]
        d += shapes[i, point + 3] * shapes[j, point + 3]
    return (a + b) + (c + d)


@inlined
def _unlikeness(shapes: Floats, one: int, other: int) -> np.float32:
    """From 0 for the same shape, through 1 for unrelated ones."""
    distance = np.float32(1) - _product(shapes, one, other)
    return np.sqrt(distance if distance > 0 else np.float32(0))


@kernel
def against_path(
    shapes: Floats,
    times: Doubles,
    heights: Doubles,
    chances: Doubles,
    mismatch: Doubles,
    cycles: Doubles,
    path: Indices,
    rate: float,
    rows: Floats,
) -> None:
    """How each candidate stands to the two beats of `path` on either side of it."""
    passed = 0
    for k in range(len(times)):
        while passed < len(path) and path[passed] < k:
            passed += 1
        on_path = passed < len(path) and path[passed] == k
        rows[0, k], row = on_path, 1
        for nearest, side in ((passed - 1, -1), (passed + on_path, 1)):
            for trait in range(PATH_ROWS // 2):
                rows[row + trait, k] = FAR if trait < 3 else 0.0
            if 0 <= nearest < len(path):
                i = path[nearest]
                distance = abs(times[i] - times[k])
                rows[row, k] = min(distance / rate, FAR)
                rows[row + 1, k] = min(distance / cycles[k], FAR)
                rows[row + 3, k] = _contrast(heights[i], heights[k])
                rows[row + 4, k], rows[row + 5, k] = chances[i], mismatch[i]
                rows[row + 6, k] = _unlikeness(shapes, i, k)
                if 0 <= nearest + side < len(path):
                    j = path[nearest + side]
                    rows[row + 2, k] = min(abs(times[j] - times[i]) / cycles[k], FAR)
                    rows[row + 7, k] = _contrast(heights[j], heights[k])
                    rows[row + 8, k] = _unlikeness(shapes, j, k)
            row += PATH_ROWS // 2


@kernel
def in_step(times: Doubles, cycles: Doubles, sure: Doubles, rows: Floats) -> None:
    """For the `sure` beats on each side: how far off they begin, and how well a candidate fits.

    The fit is 1 for a whole number of cycles from the nearest three, and -1 halfway between.
    """
    passed = 0
    for k in range(len(times)):
        while passed < len(sure) and sure[passed] < times[k]:
            passed += 1
        itself = passed < len(sure) and sure[passed] == times[k]
        for row, nearest, side in ((0, passed - 1, -1), (2, passed + itself, 1)):
            fit, closeness, pace = 0.0, 0.0, 1 / cycles[k]
            for rank in range(3):
                i = nearest + side * rank
                if 0 <= i < len(sure):
                    turns = abs(sure[i] - times[k]) * pace
                    weight = 2 / (2 + turns)
                    fit += weight * (1 - 4 * abs(turns - max(np.floor(turns + 0.5), 1)))
                    closeness = max(closeness, weight)
            rows[row, k], rows[row + 1, k] = closeness, max(fit, -2.0)


@kernel
def sequence(
    shapes: Floats, times: Doubles, heights: Doubles, path: Indices, rate: float, rows: Floats
) -> None:
    """How each beat of `path` differs from the last two in interval, steepness and shape."""
    count = len(path)
    for k in range(count):
        # The first beats have no past, so they are compared with those that follow.
        last = k - 1 if k else min(1, count - 1)
        before, own = k - 2 if k > 1 else min(k + 2, count - 1), path[k]
        interval = abs(times[own] - times[path[last]]) if last != k else FAR * rate
        rows[0, k] = min(interval / rate, FAR)
        rows[1, k] = min(rate / interval, 6.0)
        for row, place in ((2, last), (5, before)):
            other, earlier = path[place], path[place - 1 if place else min(1, count - 1)]
            rows[row, k] = np.sqrt(abs(_contrast(interval, abs(times[other] - times[earlier]))))
            rows[row + 1, k] = np.sqrt(abs(_contrast(heights[own], heights[other])))
            rows[row + 2, k] = _unlikeness(shapes, own, other) if other != own else 1.0
        rows[8, k] = _contrast(heights[own], heights[path[last]])


@kernel
def running_means(rows: Floats, reaches: Indices, found: Floats) -> None:
    """Fill `found` with the mean of each of `rows` within each reach."""
    traits, count = rows.shape
    totals = np.zeros(count + 1)
    for row in range(traits):
        values, total = rows[row], 0.0
        for k in range(count):
            total += values[k]
            totals[k + 1] = total
        for index in range(len(reaches)):
            means, reach = found[index * traits + row], reaches[index]
            inner, ahead, scale = means[reach:], totals[2 * reach + 1 :], 1 / (2 * reach + 1)
            for k in range(len(ahead)):
                inner[k] = (ahead[k] - totals[k]) * scale
            for k in range(min(reach, count)):
                stop = min(k + reach + 1, count)
                means[k], means[count - 1 - k] = (
                    totals[stop] / stop,
                    (total - totals[count - stop]) / stop,
                )


@kernel
def judgements(
    path: Indices,
    times: Doubles,
    odds: Doubles,
    chances: Doubles,
    mismatch: Doubles,
    cycles: Doubles,
    rows: Floats,
) -> None:
    """What the survey made of each beat, of those passed over before it, and of its interval."""
    last = -1
    for k in range(len(path)):
        i, passed_over = path[k], 0.0
        for other in range(last + 1, i):
            passed_over += chances[other]
        rows[0, k], rows[1, k], rows[2, k] = odds[i], chances[i], mismatch[i]
        rows[3, k] = min(passed_over, 2.0)
        rows[4, k] = min(abs((times[i] - times[last]) / cycles[i] - 1), 1.0) if k else 0.0
        last = i
