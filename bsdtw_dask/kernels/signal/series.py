"""Medians, smoothing, peaks and interpolation of short series."""

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Floats, inlined, kernel


@kernel
def running_median(values: Doubles, radius: int) -> Doubles:
    """The median of the values within `radius` of each; fewer of them near the ends."""
    count, size = len(values), 2 * radius + 1
    medians, ranked, grown = np.empty(count), np.empty(size + 1), np.empty(size + 1)
    for place in range(size + 1):
        ranked[place] = np.inf
    for i in range(-radius, count):
        # The window stays sorted without a branch. Infinity stands for what lies beyond the ends.
        new = values[i + radius] if i + radius < count else np.inf
        old = values[i - radius - 1] if i > radius else np.inf
        grown[0] = min(ranked[0], new)
        for place in range(size):
            grown[place + 1] = max(ranked[place], min(ranked[place + 1], new))
        for place in range(size):
            ranked[place] = grown[place] if grown[place] < old else grown[place + 1]
        if i >= 0:
            held = min(i + radius + 1, count) - max(i - radius, 0)
            medians[i] = (ranked[(held - 1) // 2] + ranked[held // 2]) / 2
    return medians


@kernel
def median(values: Doubles) -> float:
    """`np.median` of a few hundred values at most, of which none is NaN. It is quicker there."""
    lower = _with_rank(values, (len(values) - 1) // 2)
    return lower if len(values) % 2 else (lower + _with_rank(values, len(values) // 2)) / 2


@inlined
def _with_rank(values: Doubles, rank: int) -> float:
    """Each guess is tried by counting, which needs no branch, and narrows the later guesses."""
    low, high = -np.inf, np.inf
    for guess in values:
        if (low < guess) & (guess < high):
            below = equal = 0
            for k in range(len(values)):
                below, equal = below + (values[k] < guess), equal + (values[k] == guess)
            if below <= rank < below + equal:
                return guess
            low, high = (low, guess) if rank < below else (guess, high)
    return np.nan


@kernel
def hann_window(radius: int) -> Doubles:
    """Weights for a value and `radius` neighbours on either side. None of them is zero."""
    weights = np.empty(2 * radius + 1)
    for k in range(radius + 1):
        weights[k] = weights[2 * radius - k] = np.sin(np.pi * (k + 1) / (2 * radius + 2)) ** 2
    return weights


@kernel
def smooth(values: Doubles, weights: Doubles) -> Doubles:
    """`np.convolve(values, weights, "same")`, for an odd number of symmetrical weights."""
    radius, sums = len(weights) // 2, np.zeros(len(values))
    for lag in range(-radius, radius + 1):
        weight, target, source = weights[lag + radius], sums[max(-lag, 0) :], values[max(lag, 0) :]
        for k in range(len(values) - abs(lag)):
            target[k] += weight * source[k]
    return sums


@kernel
def fitted_slope(times: Doubles, values: Doubles) -> float:
    """Of the straight line that fits the values best."""
    middle, product, square = times.mean(), 0.0, 0.0
    for k in range(len(times)):
        product += (times[k] - middle) * (values[k] - values[0])
        square += (times[k] - middle) ** 2
    return product / square


@kernel
def detrended(times: Doubles, values: Doubles) -> Doubles:
    """The values less that line."""
    middle, level, slope = times.mean(), values.mean(), fitted_slope(times, values)
    rest = np.empty(len(times))
    for k in range(len(times)):
        rest[k] = values[k] - level - slope * (times[k] - middle)
    return rest


@kernel
def first_strong_peaks(rows: Floats, earliest: int, stop: int, share: float) -> Doubles:
    """In each row, the first peak from `earliest` to `stop` that reaches `share` of the highest.

    Returns two rows: its place, and its height over the row's first value. Both are 0 if none.
    """
    peaks = np.zeros((2, len(rows)))
    for index in range(len(rows)):
        row, highest = rows[index], 0.0
        for i in range(stop - 2, max(earliest, 1) - 1, -1):
            if row[i - 1] < row[i] >= row[i + 1]:
                shift = (row[i + 1] - row[i - 1]) / (2 * (2 * row[i] - row[i - 1] - row[i + 1]))
                height = row[i] + shift * (row[i + 1] - row[i - 1]) / 4
                if height > share * highest and row[0] > 1e-30:
                    peaks[0, index], peaks[1, index] = i + shift, height / row[0]
                    highest = max(height, highest)
    return peaks


@kernel
def linear_at(values: Floats, places: Doubles) -> Doubles:
    """`values` interpolated at fractional indices, and held beyond either end."""
    found = np.empty(len(places))
    for k in range(len(places)):
        place = min(max(places[k], 0.0), len(values) - 1.0)
        i = min(int(place), len(values) - 2)
        found[k] = values[i] + (place - i) * (values[i + 1] - values[i])
    return found


@kernel
def cubic_at(values: Doubles, places: Doubles) -> Doubles:
    """`values` at fractional indices, by a cubic through the four nearest; NaN for a NaN index."""
    found, last = np.empty(len(places)), len(values) - 1
    for k in range(len(places)):
        if np.isnan(places[k]):
            found[k] = np.nan
            continue
        place = min(max(places[k], 0.0), last)
        i = int(place)
        a = values[max(i - 1, 0)]
        b = values[i]
        c = values[min(i + 1, last)]
        d = values[min(i + 2, last)]
        t = place - i
        found[k] = b + t / 2 * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))
    return found


@kernel
def block_summaries(samples: Doubles, size: float) -> Doubles:
    """Three rows: the mean, lowest and highest known value in each block of `size` samples."""
    found = np.empty((3, int(len(samples) / size + 1e-6)))
    for block in range(found.shape[1]):
        total, count, low, high = 0.0, 0, np.inf, -np.inf
        for value in samples[round(block * size) : round((block + 1) * size)]:
            if abs(value) < np.inf:
                total, count = total + value, count + 1
                low, high = min(low, value), max(high, value)
        found[0, block] = total / count if count else np.nan
        found[1, block] = low if count else np.nan
        found[2, block] = high if count else np.nan
    return found
