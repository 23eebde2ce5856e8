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
        own, sizes = intervals[first:stop], amplitudes[first:stop]
        lists, counts = np.empty((_LISTS, len(own))), np.zeros(_LISTS, np.int64)
        for value in own:
            _insert(lists, counts, Rhythm.INTERVAL, value)
        count = counts[Rhythm.INTERVAL.value]
        if count < 2:
            continue
        median = lists[Rhythm.INTERVAL.value, count // 2]
        for k in range(len(own)):
            smallest = np.inf
            for lag, name in ((1, Rhythm.CHANGE_1), (2, Rhythm.CHANGE_2), (3, Rhythm.CHANGE_3)):
                change = abs(own[k] - own[k - lag]) / median if lag <= k else np.inf
                _insert(lists, counts, name, np.sqrt(change))
                smallest = np.fmin(change, smallest)
            distance = _poincare_distance(own, k) / median
            _insert(lists, counts, Rhythm.SMALLEST_CHANGE, np.sqrt(smallest))
            _insert(lists, counts, Rhythm.POINCARE_DISTANCE, np.sqrt(distance))
            if k > 1 and not np.isnan(own[k]):
                error = abs(own[k] + own[k - 1] - 2 * median) / median
                change = abs(sizes[k] - sizes[k - 1]) / abs(sizes[k] + sizes[k - 1])
                _insert(lists, counts, Rhythm.PAIR_ERROR, np.sqrt(error))
                _insert(lists, counts, Rhythm.AMPLITUDE_CHANGE, np.sqrt(change))
        for row in range(_LISTS):
            unit = median if row == Rhythm.INTERVAL else 1.0
            for rank in range(len(QUANTILES) if counts[row] else 0):
                quantile = lists[row, int(QUANTILES[rank] * counts[row])] / unit
                inputs[row * len(QUANTILES) + rank, column] = min(quantile, 2.5)
        inputs[_SEGMENT + Segment.MEDIAN_INTERVAL, column] = min(median, 2.0)
        inputs[_SEGMENT + Segment.UNCERTAINTY, column] = 1 / np.sqrt(count)
        inputs[_SEGMENT + Segment.VALID_SHARE, column] = count / len(own)
        amplitude_count = counts[Rhythm.AMPLITUDE_CHANGE.value]
        inputs[_SEGMENT + Segment.HAS_AMPLITUDES, column] = amplitude_count > 0
    return inputs


@inlined
def _insert(lists: Doubles, counts: Indices, name: Rhythm, value: float) -> None:
    """Insert a value into one of the sorted lists, unless it is NaN or infinite."""
    if value < np.inf:
        row = name.value
        place = counts[row]
        while place and lists[row, place - 1] > value:
            lists[row, place] = lists[row, place - 1]
            place -= 1
        lists[row, place] = value
        counts[row] += 1


@inlined
def _poincare_distance(intervals: Doubles, k: int) -> float:
    """From beat `k` to the nearest other point of the Poincare plot, within eight beats."""
    least = np.inf
    for i in range(max(k - 8, 1), min(k + 9, len(intervals)) if k else 0):
        distance = abs(intervals[i] - intervals[k]) + abs(intervals[i - 1] - intervals[k - 1])
        least = distance if distance < least and i != k else least
    return least
