"""A small dense network, evaluated for `LANES` cases at a time.

Only sums and products in a fixed order are used, so every processor gives the same bits.
"""

import numpy as np

from bsdtw_dask.kernels.arrays import lane_rows
from bsdtw_dask.kernels.jit import Doubles, Floats, Indices, inlined, kernel
from bsdtw_dask.kernels.lanes import (
    LANES,
    MANY_REGISTERS,
    add_product,
    load,
    maximum,
    spread,
    store,
)

TOGETHER = 4
"""Units that are summed side by side. Each layer's width is a multiple of this."""
WIDEST = 128
SUREST = 10.0
"""Log-odds are bounded, since they are traits for the next network."""


@kernel
def log_odds(traits: Floats, weights: Floats, widths: Indices) -> Doubles:
    """The first output for each column of `traits`.

    `widths` counts the inputs and then each layer's units. For each group of `TOGETHER` units,
    `weights` holds their biases, and then their weights input by input.
    """
    count = traits.shape[1]
    found, flat = np.empty(count), traits.ravel()
    below, above = lane_rows(WIDEST), lane_rows(WIDEST)
    for first in range(0, count, LANES):
        size = min(LANES, count - first)
        for row in range(widths[0]):
            if size == LANES:
                store(below, row, load(flat, row * count + first))
            else:
                for lane in range(LANES):
                    below[row, lane] = traits[row, first + lane] if lane < size else 0
        place = 0
        for layer in range(1, len(widths)):
            floor = np.float32(0.0 if layer < len(widths) - 1 else -np.inf)
            for unit in range(0, widths[layer], TOGETHER):
                _units(below, widths[layer - 1], weights, place, floor, above, unit)
                place += TOGETHER * (widths[layer - 1] + 1)
            below, above = above, below
        for lane in range(size):
            found[first + lane] = min(max(below[0, lane], -SUREST), SUREST)
    return found


@inlined
def _units(
    inputs: Floats,
    count: int,
    weights: Floats,
    start: int,
    floor: np.float32,
    outputs: Floats,
    unit: int,
) -> None:
    """Each sum waits on its own last step, so as many go side by side as fit in the registers."""
    for first in range(0, TOGETHER, 4 if MANY_REGISTERS else 2):
        a, b = spread(weights[start + first]), spread(weights[start + first + 1])
        c, d = spread(weights[start + 2]), spread(weights[start + 3])
        for row in range(count):
            values, place = load(inputs, row), np.uint64(start + TOGETHER * (row + 1) + first)
            a = add_product(a, values, spread(weights[place]))
            b = add_product(b, values, spread(weights[place + np.uint64(1)]))
            if MANY_REGISTERS:
                c = add_product(c, values, spread(weights[place + np.uint64(2)]))
                d = add_product(d, values, spread(weights[place + np.uint64(3)]))
        store(outputs, unit + first, maximum(a, spread(floor)))
        store(outputs, unit + first + 1, maximum(b, spread(floor)))
        if MANY_REGISTERS:
            store(outputs, unit + 2, maximum(c, spread(floor)))
            store(outputs, unit + 3, maximum(d, spread(floor)))


@kernel
def chances(odds: Doubles) -> Doubles:
    """The logistic function to within 1e-6. A library's exp differs between processors."""
    found = np.empty(len(odds))
    for k in range(len(odds)):
        small = min(max(-odds[k], -30.0), 30.0) / 64
        power = 1 + small * (1 + small * (1 / 2 + small * (1 / 6 + small * (1 / 24 + small / 120))))
        for _ in range(6):
            power *= power
        found[k] = 1 / (1 + power)
    return found
