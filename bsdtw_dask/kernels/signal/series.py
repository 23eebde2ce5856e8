"""Running medians, peaks and interpolation of short series."""

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Floats, kernel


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
