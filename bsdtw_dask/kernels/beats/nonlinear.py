"""Nonlinear measures of a list of intervals."""

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Indices, kernel
from bsdtw_dask.kernels.signal.series import fitted_slope


@kernel
def sample_entropy(values: Doubles, order: Indices, tolerance: float) -> float:
    """With templates of two values (Richman and Moorman 2000). NaN if no three values match.

    `order` sorts all values but the last two. Only templates near in that order can match.
    """
    templates = np.empty((3, len(order)))
    for k in range(len(order)):
        for lag in range(3):
            templates[lag, k] = values[order[k] + lag]
    pairs = triples = stop = 0
    for k in range(len(order)):
        while stop < len(order) and templates[0, stop] - templates[0, k] <= tolerance:
            stop += 1
        second, third = templates[1, k], templates[2, k]
        for other in range(np.uint64(k + 1), np.uint64(stop)):
            is_pair = abs(templates[1, other] - second) <= tolerance
            pairs += is_pair
            triples += is_pair & (abs(templates[2, other] - third) <= tolerance)
    return np.log(pairs / triples) if triples else np.nan


@kernel
def dfa_exponent(values: Doubles, smallest: int, largest: int) -> float:
    """Detrended fluctuation analysis (Peng et al. 1995), in boxes that overlap by half."""
    profile, total, mean = np.empty(len(values)), 0.0, values.mean()
    for k in range(len(values)):
        total += values[k] - mean
        profile[k] = total
    scales, fluctuations = np.empty(largest - smallest + 1), np.empty(largest - smallest + 1)
    for size in range(smallest, largest + 1):
        squares, boxes, middle, spread = 0.0, 0, (size - 1) / 2, size * (size * size - 1) / 12
        for first in range(0, len(values) - size, size // 2):
            level = slope = square = 0.0
            for k in range(size):
                rise = profile[np.uint64(first + k)] - profile[np.uint64(first)]
                level, slope, square = level + rise, slope + (k - middle) * rise, square + rise**2
            squares += square - level * level * (1 / size) - slope * slope * (1 / spread)
            boxes += 1
        scales[size - smallest] = np.log(size)
        fluctuations[size - smallest] = np.log(squares / (boxes * size)) / 2
    return fitted_slope(scales, fluctuations)
