"""A small dense network, evaluated for `LANES` cases at a time.

Only sums and products in a fixed order are used, so every processor gives the same bits.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Floats, Indices, inlined, kernel
from bsdtw_dask.kernels.lanes import (
    LANES,
    MANY_REGISTERS,
    add_product,
    broadcast,
    lane_rows,
    load,
    maximum,
    store,
)

UNIT_GROUP = 4
"""Units that are summed side by side. Each layer's width is a multiple of this."""
MAX_WIDTH = 128
MAX_LOG_ODDS = 10.0
"""The output is bounded, because it is an input of the next network."""


class Network(NamedTuple):
    """Dense layers with ReLUs between them, in the layout that `forward_pass` reads."""

    weights: Floats
    """For each group of `UNIT_GROUP` units: their biases, then their weights input by input."""
    widths: Indices
    """The number of inputs, and then of each layer's units."""

    @classmethod
    def of(cls, matrices: Sequence[Floats], biases: Sequence[Floats]) -> "Network":
        """Build one from each layer's (inputs, units) matrix and its biases."""
        weights, widths = [], [len(matrices[0])]
        for matrix, bias in zip(matrices, biases, strict=True):
            spare = (0, widths[-1] - len(matrix)), (0, -len(bias) % UNIT_GROUP)
            layer = np.pad(np.vstack([bias, matrix]), spare)
            weights.append(layer.reshape(len(layer), -1, UNIT_GROUP).swapaxes(0, 1).ravel())
            widths.append(layer.shape[1])
        return cls(np.concatenate(weights).astype(np.float32), np.array(widths, np.int64))


@kernel
def forward_pass(inputs: Floats, network: Network) -> Doubles:
    """The network's first output, in log-odds, for each column of `inputs`."""
    weights, widths = network
    if len(inputs) != widths[0] or len(inputs) > MAX_WIDTH:  # lanes are read without checks
        raise ValueError("the inputs do not fit the network")
    count = inputs.shape[1]
    found, flat = np.empty(count), inputs.ravel()
    below, above = lane_rows(MAX_WIDTH), lane_rows(MAX_WIDTH)
    for first in range(0, count, LANES):
        size = min(LANES, count - first)
        for row in range(widths[0]):
            if size == LANES:
                store(below, row, load(flat, row * count + first))
            else:
                for lane in range(LANES):
                    below[row, lane] = inputs[row, first + lane] if lane < size else 0
        place = 0
        for layer in range(1, len(widths)):
            floor = np.float32(0.0 if layer < len(widths) - 1 else -np.inf)
            for unit in range(0, widths[layer], UNIT_GROUP):
                _unit_group(below, widths[layer - 1], weights, place, floor, above, unit)
                place += UNIT_GROUP * (widths[layer - 1] + 1)
            below, above = above, below
        for lane in range(size):
            found[first + lane] = min(max(below[0, lane], -MAX_LOG_ODDS), MAX_LOG_ODDS)
    return found


@inlined
def _unit_group(
    inputs: Floats,
    count: int,
    weights: Floats,
    start: int,
    floor: np.float32,
    outputs: Floats,
    unit: int,
) -> None:
    """Compute a group of units. Their sums are independent, so the processor can overlap them."""
    for first in range(0, UNIT_GROUP, 4 if MANY_REGISTERS else 2):
        a, b = broadcast(weights[start + first]), broadcast(weights[start + first + 1])
        c, d = broadcast(weights[start + 2]), broadcast(weights[start + 3])
        for row in range(count):
            values, place = load(inputs, row), np.uint64(start + UNIT_GROUP * (row + 1) + first)
            a = add_product(a, values, broadcast(weights[place]))
            b = add_product(b, values, broadcast(weights[place + np.uint64(1)]))
            if MANY_REGISTERS:
                c = add_product(c, values, broadcast(weights[place + np.uint64(2)]))
                d = add_product(d, values, broadcast(weights[place + np.uint64(3)]))
        store(outputs, unit + first, maximum(a, broadcast(floor)))
        store(outputs, unit + first + 1, maximum(b, broadcast(floor)))
        if MANY_REGISTERS:
            store(outputs, unit + 2, maximum(c, broadcast(floor)))
            store(outputs, unit + 3, maximum(d, broadcast(floor)))


@kernel
def sigmoid(log_odds: Doubles) -> Doubles:
    """The logistic function to within 1e-6. A library's exp differs between processors."""
    found = np.empty(len(log_odds))
    for k in range(len(log_odds)):
        small = min(max(-log_odds[k], -30.0), 30.0) / 64
        power = 1 + small * (1 + small * (1 / 2 + small * (1 / 6 + small * (1 / 24 + small / 120))))
        for _ in range(6):
            power *= power
        found[k] = 1 / (1 + power)
    return found
