"""Running statistics and peaks of short series."""

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Floats, kernel


@kernel
def running_median(values: Doubles, reach: int) -> Doubles:
    """The median of the values within `reach` of each; fewer of them near the ends."""
    count = len(values)
    medians, ranked = np.empty(count), np.empty(2 * reach + 2)
    size = 0
    for i in range(-reach, count):
        if i + reach < count:
            place = size
            while place > 0 and ranked[place - 1] > values[i + reach]:
                ranked[place] = ranked[place - 1]
                place -= 1
            ranked[place] = values[i + reach]
            size += 1
        if i - reach > 0:
            size -= 1
            for place in range(size):
                if ranked[place] >= values[i - reach - 1]:
                    ranked[place] = ranked[place + 1]
        if i >= 0:
            medians[i] = (ranked[(size - 1) // 2] + ranked[size // 2]) / 2
    return medians


@kernel
def first_strong_peaks(rows: Floats, earliest: int, share: float) -> Doubles:
    """In each row, the first peak from `earliest` on that reaches `share` of the highest.

    Returns two rows: its place, and its height over the row's first value. Both are 0 if none.
    """
    peaks = np.zeros((2, len(rows)))
    for index in range(len(rows)):
        row, highest = rows[index], 0.0
        for i in range(len(row) - 2, max(earliest, 1) - 1, -1):
            if row[i - 1] < row[i] >= row[i + 1]:
                shift = (row[i + 1] - row[i - 1]) / (2 * (2 * row[i] - row[i - 1] - row[i + 1]))
                height = row[i] + shift * (row[i + 1] - row[i - 1]) / 4
                if height > share * highest:
                    peaks[0, index], peaks[1, index] = i + shift, height / row[0]
                    highest = max(height, highest)
    return peaks


@kernel
def block_extremes(values: Floats, block: int) -> Doubles:
    """Three rows: the highest, the lowest and the mean magnitude of each block."""
    found = np.empty((3, (len(values) + block - 1) // block))
    for index in range(found.shape[1]):
        part = values[index * block : (index + 1) * block]
        highest = lowest = part[0]
        total = np.float32(0)
        for i in range(len(part)):
            highest, lowest = max(highest, part[i]), min(lowest, part[i])
            total += abs(part[i])
        found[0, index], found[1, index], found[2, index] = highest, lowest, total / len(part)
    return found


@kernel
def read_at(values: Floats, places: Doubles) -> Doubles:
    """`values` interpolated at fractional indices, and held beyond either end."""
    found = np.empty(len(places))
    for k in range(len(places)):
        place = min(max(places[k], 0.0), len(values) - 1.0)
        i = min(np.int64(place), len(values) - 2)
        found[k] = values[i] + (place - i) * (values[i + 1] - values[i])
    return found
