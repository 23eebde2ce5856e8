"""Weighted Time Warping: one warping path shared by several channels.

Signals are float32 arrays of (point, LANES), with a channel in each of the first lanes.
"""

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Floats, Indices, inlined, kernel

MAX_STEP = 3
"""A step takes up to this many points of one sequence for one of the other."""


@kernel
def weighted_path(
    window: Floats, template: Floats, weights: Doubles, slack: int
) -> tuple[Doubles, float]:
    """Where in `window` each template point falls, and the path's cost per point.

    The path starts within `slack` points of the window's start and ends wherever is cheapest.
    The cost is infinite if the window is too short for any path.
    """
    length, points = len(window), len(template)
    distances = np.empty((length, points))
    for i in range(length):
        for point in range(points):
            total = 0.0
            for channel in range(len(weights)):
                total += weights[channel] * (window[i, channel] - template[point, channel]) ** 2
            distances[i, point] = np.sqrt(total)

    costs, steps = np.empty((length, points)), np.empty((length, points), np.int64)
    end, least = -1, np.inf
    for i in range(length):
        costs[i, 0] = distances[i, 0] if i <= slack else np.inf
        for point in range(1, points):
            costs[i, point], steps[i, point] = _best_step(costs, distances, i, point)
        if costs[i, -1] / (i + points) < least:
            end, least = i, costs[i, -1] / (i + points)
    return _trace_path(steps, end), least


@inlined
def _best_step(costs: Doubles, distances: Doubles, i: int, point: int) -> tuple[float, int]:
    """The cheapest way into a cell: past `n` window points, or `-n` of the template."""
    best, step = np.inf, 1
    along = across = distances[i, point]  # each cell counts once for each sequence that it advances
    for n in range(1, MAX_STEP + 1):
        if n <= i:
            along += distances[i - n + 1, point] if n > 1 else 0.0
            cost = costs[i - n, point - 1] + along + distances[i - n + 1, point]
            if cost < best:
                best, step = cost, n
        if 1 < n <= point and i:
            across += distances[i, point - n + 1]
            cost = costs[i - 1, point - n] + across + distances[i, point - n + 1]
            if cost < best:
                best, step = cost, -n
    return best, step


@inlined
def _trace_path(steps: Indices, i: int) -> Doubles:
    point = steps.shape[1] - 1
    places = np.zeros(point + 1)
    while i >= 0 and point > 0:
        step = steps[i, point]
        for _ in range(max(-step, 1)):
            places[point] = i - (max(step, 1) - 1) / 2
            point -= 1
        i -= max(step, 1)
    places[0] = max(i, 0)
    return places
