"""Computing the inputs of the network that recognises fibrillation. `inputs.py` names them."""

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Floats, Indices, inlined, kernel
from bsdtw_dask.kernels.networks.inputs import INPUTS, QUANTILES, Rhythm, Segment, row_of

_ROWS, _LISTS = len(INPUTS["fibrillation"]), len(Rhythm)
_SEGMENT = row_of("fibrillation", "segment")


@kernel
def rhythm_inputs(intervals: Doubles, amplitudes: Doubles, segments: Indices) -> Floats:
    """A column for each (first, stop) beat of `segments`. An invalid interval is NaN.

    Most inputs are quantiles, so that one false or missed beat changes little.
    """
    inputs = np.zeros((_ROWS, len(segments)), np.float32)
    for column in range(len(segments)):
        first, stop = segments[column, 0], segments[column, 1]
        own, ranked = intervals[first:stop], np.empty(stop - first)
        count = _sort_known(own, ranked)
        if count < 2:
            continue
        median = ranked[count // 2]
        lists = _changes(own, amplitudes[first:stop], median)
        for row in range(_LISTS):
            known = count if row == Rhythm.INTERVAL else _sort_known(lists[row], ranked)
            for rank in range(len(QUANTILES) if known else 0):
                value = ranked[int(QUANTILES[rank] * known)]
                value /= 1.0 if row == Rhythm.AMPLITUDE_CHANGE else median
                value = value if row == Rhythm.INTERVAL else np.sqrt(value)
                inputs[row * len(QUANTILES) + rank, column] = min(value, 2.5)
            if row == Rhythm.AMPLITUDE_CHANGE:
                inputs[_SEGMENT + Segment.HAS_AMPLITUDES, column] = known > 0
        inputs[_SEGMENT + Segment.MEDIAN_INTERVAL, column] = min(median, 2.0)
        inputs[_SEGMENT + Segment.UNCERTAINTY, column] = 1 / np.sqrt(count)
        inputs[_SEGMENT + Segment.VALID_SHARE, column] = count / len(own)
    return inputs


@inlined
def _changes(intervals: Doubles, sizes: Doubles, median: float) -> Doubles:
    """A row for each `Rhythm` but the first, the intervals themselves. Unknown is not finite."""
    count = len(intervals)
    lists = np.full((_LISTS, count), np.inf)
    smallest = lists[Rhythm.SMALLEST_CHANGE.value]
    for lag in range(1, 4):
        changes, later = lists[Rhythm.CHANGE_1 + lag - 1, lag:], intervals[lag:]
        for k in range(count - lag):
            changes[k] = abs(later[k] - intervals[k])
        _keep_smaller(smallest[lag:], changes)
    for k in range(2, count):
        if not np.isnan(intervals[k]):
            lists[Rhythm.PAIR_ERROR.value, k] = abs(intervals[k] + intervals[k - 1] - 2 * median)
            change = abs(sizes[k] - sizes[k - 1]) / abs(sizes[k] + sizes[k - 1])
            lists[Rhythm.AMPLITUDE_CHANGE.value, k] = change
    _poincare_distances(intervals, lists[Rhythm.POINCARE_DISTANCE.value, 1:])
    return lists


@inlined
def _poincare_distances(intervals: Doubles, nearest: Doubles) -> None:
    """From each point of the Poincare plot to the nearest other one, within eight beats."""
    distances = np.empty(len(nearest))
    for lag in range(1, min(9, len(nearest))):
        later, pairs = intervals[lag:], len(nearest) - lag
        for k in range(pairs):
            distances[k] = abs(later[k + 1] - intervals[k + 1]) + abs(later[k] - intervals[k])
        _keep_smaller(nearest[:pairs], distances)
        _keep_smaller(nearest[lag:], distances)


@inlined
def _keep_smaller(target: Doubles, values: Doubles) -> None:
    for k in range(len(target)):
        target[k] = values[k] if values[k] < target[k] else target[k]


@inlined
def _sort_known(values: Doubles, ranked: Doubles) -> int:
    """Put the finite values into `ranked`, in order, and count them. Counting needs no branch."""
    known = 0
    for k in range(len(values)):
        ranked[k] = -np.inf
    for value in values:
        if value < np.inf:
            rank = 0
            for k in range(len(values)):
                rank += values[k] < value
            ranked[np.uint64(rank)], known = value, known + 1
    for k in range(1, known):  # equal values have the same rank, and left the next places empty
        ranked[k] = max(ranked[k], ranked[k - 1])
    return known
