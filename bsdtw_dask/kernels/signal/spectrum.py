"""The spectrum of unevenly spaced values, and the ridge through a series of spectra."""

import math
from typing import Any

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Floats, Indices, inlined, kernel
from bsdtw_dask.kernels.lanes import LANES, add_product, broadcast, lane_rows, load, store

_ROUNDER = 1.5 * 2**23
"""A float32 that has this added, and taken away again, is rounded to a whole number."""
_SINE = tuple((-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(6))
_COSINE = tuple((-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k) for k in range(6))
"""The Taylor series of the sine and cosine of pi times x."""


@kernel
def periodograms(times: Doubles, rows: Doubles, lowest: float, step: float, count: int) -> Doubles:
    """For each row, the squared magnitude of its Fourier sum at `count` frequencies.

    Nothing is interpolated. The sums are in single precision, so `times` should begin near zero.
    """
    powers, spare = np.empty((len(rows), count)), lane_rows(1)
    cosines, sines = lane_rows(len(times)), lane_rows(len(times))
    for first in range(0, count, LANES):
        for lane in range(LANES):
            spare[0, lane] = lowest + step * (first + lane)
        frequencies = load(spare, 0)
        for i in range(len(times)):
            cosine, sine = _on_circle(frequencies * broadcast(np.float32(times[i])))
            store(cosines, i, cosine)
            store(sines, i, sine)
        for row in range(len(rows)):
            real = imaginary = broadcast(np.float32(0))
            for i in range(len(times)):
                value = broadcast(np.float32(rows[row, i]))
                real = add_product(real, value, load(cosines, i))
                imaginary = add_product(imaginary, value, load(sines, i))
            store(spare, 0, real * real + imaginary * imaginary)
            for lane in range(min(LANES, count - first)):
                powers[row, np.uint64(first + lane)] = spare[0, lane]
    return powers


@inlined
def _on_circle(turns: Any) -> tuple[Any, Any]:
    """The cosine and sine of so many turns in each lane, from those of half the angle."""
    rounder = broadcast(np.float32(_ROUNDER))
    part = turns - ((turns + rounder) - rounder)
    square = part * part
    sine, cosine = broadcast(np.float32(_SINE[5])), broadcast(np.float32(_COSINE[5]))
    for power in range(4, -1, -1):
        sine = add_product(broadcast(np.float32(_SINE[power])), sine, square)
        cosine = add_product(broadcast(np.float32(_COSINE[power])), cosine, square)
    sine = sine * part
    return cosine * cosine - sine * sine, (sine + sine) * cosine


@kernel
def track_ridge(scores: Floats, step_cost: float, widest: int) -> Indices:
    """The column for each row that gives the highest sum, less `step_cost` a squared step."""
    rows, columns = scores.shape
    totals, grown = np.zeros(columns), np.empty(columns)
    came = np.empty((rows, columns), np.int32)
    for row in range(rows):
        for column in range(columns):
            best, origin = -np.inf, column
            for last in range(max(column - widest, 0), min(column + widest + 1, columns)):
                total = totals[np.uint64(last)] - step_cost * (last - column) ** 2
                best, origin = (total, last) if total > best else (best, origin)
            grown[column], came[row, column] = best + scores[row, column], origin
        totals, grown = grown, totals
    path, column = np.empty(rows, np.int64), 0
    for other in range(columns):
        column = other if totals[other] > totals[column] else column
    for row in range(rows - 1, -1, -1):
        path[row], column = column, came[row, column]
    return path
