"""Cutting cycles out of a signal into bundles: arrays with one sequence in each vector lane."""

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Floats, Indices, kernel
from bsdtw_dask.kernels.lanes import LANES, broadcast, load, store

FIXED_POINT_ONE = 2.0**32
"""One sample, for positions that are kept as integers. That saves a conversion at each point."""


@kernel
def resample_cycles(signal: Floats, starts: Doubles, lengths: Doubles, points: int) -> Floats:
    """Resample stretches to `points` each, ends included; zero beyond the signal.

    Stretch `k` goes to lane `k % LANES` of bundle `k // LANES`. Spare lanes are zero.
    """
    bundles = np.zeros(((len(starts) + LANES - 1) // LANES, points, LANES), np.float32)
    last = len(signal) - 1
    for k in range(len(starts)):
        bundle, lane = np.uint64(k // LANES), np.uint64(k % LANES)
        start, step = starts[k], lengths[k] / (points - 1)
        position, stride = int(start * FIXED_POINT_ONE), int(step * FIXED_POINT_ONE)
        for point in range(points):
            i = np.uint64(position >> 32)
            if i < np.uint64(last):
                left, right = signal[i], signal[i + np.uint64(1)]
                share = np.float32(position & 0xFFFFFFFF) * np.float32(1 / FIXED_POINT_ONE)
                bundles[bundle, point, lane] = left + share * (right - left)
            position += stride
    return bundles


@kernel
def zero_tails(bundles: Floats, shares: Doubles) -> Floats:
    """Set sequence `k` to zero after `shares[k]` of its length, in place."""
    points = bundles.shape[1]
    for k in range(len(shares)):
        if shares[k] < 1:
            for point in range(max(int(shares[k] * (points - 1)) + 1, 0), points):
                bundles[k // LANES, point, k % LANES] = 0
    return bundles


@kernel
def standardise(bundles: Floats) -> Floats:
    """Give each sequence zero mean and unit variance, in place; a constant one becomes zero."""
    points = bundles.shape[1]
    scales = np.empty(LANES, np.float32)
    for index in range(len(bundles)):
        bundle = bundles[index]
        total = power = broadcast(0.0)
        for point in range(points):
            total = total + load(bundle, point)
        mean = total * broadcast(1 / points)
        for point in range(points):
            centred = load(bundle, point) - mean
            power = power + centred * centred
        store(scales, 0, power)
        for lane in range(LANES):
            scales[lane] = np.sqrt(points / scales[lane]) if scales[lane] > 1e-30 else 0.0
        for point in range(points):
            store(bundle, point, (load(bundle, point) - mean) * load(scales, 0))
    return bundles


@kernel
def bundle_templates(templates: Floats, choices: Indices) -> Floats:
    """Bundles in which sequence `k` is row `choices[k]` of `templates`."""
    points = templates.shape[1]
    bundles = np.empty(((len(choices) + LANES - 1) // LANES, points, LANES), np.float32)
    for index in range(len(bundles)):
        bundle, chosen = bundles[index], choices[index * LANES : (index + 1) * LANES]
        for point in range(points):
            store(bundle, point, broadcast(templates[chosen[0], point]))
        for lane in range(len(chosen)):
            if chosen[lane] != chosen[0]:
                for point in range(points):
                    bundle[point, lane] = templates[chosen[lane], point]
    return bundles


@kernel
def warp_points(paths: Floats, points: Doubles) -> Doubles:
    """Where warping path `k` takes the template point `points[k]`."""
    places = np.empty(len(points))
    for k in range(len(points)):
        point = min(int(points[k]), paths.shape[1] - 2)
        left, right = paths[k // LANES, point, k % LANES], paths[k // LANES, point + 1, k % LANES]
        places[k] = left + (points[k] - point) * (right - left)
    return places
