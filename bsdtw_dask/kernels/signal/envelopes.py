"""The iterative envelope mean, and the turning points of what it leaves."""

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, inlined, kernel


@kernel
def non_stationary(signal: Doubles, smoother: Doubles, accuracy: float, rounds: int) -> Doubles:
    """Take away envelope means until the mean square changes by less than `accuracy`.

    The envelopes are splines through the smoothed signal where it rises, and falls, fastest.
    """
    residual, smooth = signal.copy(), np.empty(len(signal))
    count, radius = len(signal), len(smoother) // 2
    power = _mean_square(residual)
    for _ in range(rounds):
        for i in range(count):
            smooth[i] = 0.0
            for tap in range(len(smoother)):
                smooth[i] += smoother[tap] * residual[min(max(i + tap - radius, 0), count - 1)]
        for direction in (1.0, -1.0):
            _subtract_half_envelope(smooth, direction, residual)
        previous, power = power, _mean_square(residual)
        if abs(previous - power) < accuracy:
            break
    return residual


@inlined
def _mean_square(values: Doubles) -> float:
    total = 0.0
    for value in values:
        total += value * value
    return total / len(values)


@kernel
def _subtract_half_envelope(smooth: Doubles, direction: float, residual: Doubles) -> None:
    count = len(smooth)
    knots, heights = np.empty(count + 2), np.empty(count + 2)
    knots[0], heights[0], found = 0.0, smooth[0], 1
    for i in range(1, count - 2):
        step = direction * (smooth[i + 1] - smooth[i])
        up = step - direction * (smooth[i] - smooth[i - 1])
        down = step - direction * (smooth[i + 2] - smooth[i + 1])
        if up > 0 and down >= 0:
            share = up / (up + down)
            knots[found], heights[found] = i + share, smooth[i] + share * direction * step
            found += 1
    knots[found], heights[found] = count - 1, smooth[-1]
    curvatures = _spline_curvatures(knots[: found + 1], heights)
    k = 0
    for i in range(count):
        k += i > knots[k + 1]
        width = knots[k + 1] - knots[k]
        right = (i - knots[k]) / width
        left = 1 - right
        curve = (left**3 - left) * curvatures[k] + (right**3 - right) * curvatures[k + 1]
        residual[i] -= (left * heights[k] + right * heights[k + 1] + curve * width**2 / 6) / 2


@inlined
def _spline_curvatures(knots: Doubles, heights: Doubles) -> Doubles:
    """Second derivatives of the natural cubic spline, by the tridiagonal algorithm."""
    curvatures, ratios = np.zeros(len(knots)), np.zeros(len(knots))
    for k in range(1, len(knots) - 1):
        before, after = knots[k] - knots[k - 1], knots[k + 1] - knots[k]
        turn = (heights[k + 1] - heights[k]) / after - (heights[k] - heights[k - 1]) / before
        pivot = 2 * (before + after) - before * ratios[k - 1]
        ratios[k], curvatures[k] = after / pivot, (6 * turn - before * curvatures[k - 1]) / pivot
    for k in range(len(knots) - 2, 0, -1):
        curvatures[k] -= ratios[k] * curvatures[k + 1]
    return curvatures


@kernel
def positive_peaks(values: Doubles) -> Doubles:
    """Two rows: the place, by a parabola, and the height of each maximum above zero."""
    found, count = np.empty((2, len(values))), 0
    for i in range(1, len(values) - 1):
        up, down = values[i] - values[i - 1], values[i] - values[i + 1]
        if values[i] > 0 and up > 0 and down >= 0:
            found[0, count], found[1, count] = i + up / (up + down) - 0.5, values[i]
            count += 1
    return found[:, :count].copy()
