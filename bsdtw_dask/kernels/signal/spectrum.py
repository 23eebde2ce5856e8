"""The spectrum of unevenly spaced values, and the ridge through a series of spectra."""

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Floats, Indices, kernel


@kernel
def periodogram(times: Doubles, values: Doubles, lowest: float, step: float, count: int) -> Doubles:
    """The squared magnitude of the Fourier sum at `count` frequencies. Nothing is interpolated."""
    real, imaginary = np.zeros(count), np.zeros(count)
    for i in range(len(times)):
        phase, turn = 2 * np.pi * lowest * times[i], 2 * np.pi * step * times[i]
        x, y = values[i] * np.cos(phase), values[i] * np.sin(phase)
        cosine, sine = np.cos(turn), np.sin(turn)
        for k in range(count):
            real[k] += x
            imaginary[k] += y
            x, y = x * cosine - y * sine, x * sine + y * cosine
    for k in range(count):
        real[k] = real[k] ** 2 + imaginary[k] ** 2
    return real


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
