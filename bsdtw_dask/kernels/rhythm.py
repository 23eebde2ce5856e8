"""What a run of intervals looks like to the network that recognises fibrillation."""

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Floats, Indices, inlined, kernel

SHARES = (0.15, 0.35, 0.55, 0.75, 0.95)
LISTS, TRAITS = 8, 8 * len(SHARES) + 4


@kernel
def rhythm_traits(intervals: Doubles, heights: Doubles, borders: Indices) -> Floats:
    """A column for each row (first, stop) of `borders`. An interval that does not count is NaN.

    Most traits are quantiles, so that one false or lost beat changes little.
    """
    traits = np.zeros((TRAITS, len(borders)), np.float32)
    for column in range(len(borders)):
        first, stop = borders[column, 0], borders[column, 1]
        own, sizes = intervals[first:stop], heights[first:stop]
        lists, counts = np.empty((LISTS, len(own))), np.zeros(LISTS, np.int64)
        for value in own:
            _insert(lists, counts, 0, value)
        count = counts[0]
        if count < 2:
            continue
        usual = lists[0, count // 2]
        for k in range(len(own)):
            least = np.inf
            for lag in range(1, min(k, 3) + 1):
                change = abs(own[k] - own[k - lag]) / usual
                _insert(lists, counts, lag, np.sqrt(change))
                least = change if change < least else least
            _insert(lists, counts, 4, np.sqrt(least))
            _insert(lists, counts, 5, np.sqrt(_nearest_pair(own, k) / usual))
            if k > 1:  # a premature beat and its pause make two usual cycles
                _insert(lists, counts, 6, np.sqrt(abs(own[k] + own[k - 1] - 2 * usual) / usual))
                change = abs(sizes[k] - sizes[k - 1]) / abs(sizes[k] + sizes[k - 1])
                _insert(lists, counts, 7, np.sqrt(change) + 0 * own[k])
        for row in range(LISTS):
            for rank in range(len(SHARES) if counts[row] else 0):
                found = lists[row, int(SHARES[rank] * counts[row])] / (1.0 if row else usual)
                traits[row * len(SHARES) + rank, column] = min(found, 2.5)
        traits[-4, column], traits[-3, column] = min(usual, 2.0), 1 / np.sqrt(count)
        traits[-2, column], traits[-1, column] = count / len(own), counts[7] > 0
    return traits


@inlined
def _insert(lists: Doubles, counts: Indices, row: int, value: float) -> None:
    """Into a sorted list, if it is a number."""
    if value < np.inf:
        place = counts[row]
        while place and lists[row, place - 1] > value:
            lists[row, place] = lists[row, place - 1]
            place -= 1
        lists[row, place] = value
        counts[row] += 1


@inlined
def _nearest_pair(intervals: Doubles, k: int) -> float:
    """How close the nearest other point of the Poincare plot is, among those around it."""
    least = np.inf
    for i in range(max(k - 8, 1), min(k + 9, len(intervals)) if k else 0):
        distance = abs(intervals[i] - intervals[k]) + abs(intervals[i - 1] - intervals[k - 1])
        least = distance if distance < least and i != k else least
    return least
