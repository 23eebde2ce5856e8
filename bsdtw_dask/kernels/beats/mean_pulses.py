"""The mean slope of neighbouring pulses."""

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Floats, kernel


@kernel
def mean_pulses(
    slope: Floats, steepest: Doubles, reaches: Doubles, before: int, after: int, block: int
) -> tuple[Floats, Doubles, Doubles]:
    """A mean pulse for each `block` of beats, from that block and the one on either side.

    Pulses are lined up on their steepest points and scaled by the slope there. Each is level beyond
    its reach, which is its end. Returns the mean slopes end to end, the place of the steepest point
    in each, and their mean reach.
    """
    width, count = before + after + 2, (len(steepest) + block - 1) // block
    sums, totals = np.zeros((count + 2, width), np.float32), np.zeros((3, count + 2))
    for k in range(len(steepest)):
        middle, row = int(steepest[k] + 0.5), k // block + 1
        reach = min(reaches[k], after) if reaches[k] > 0 else 0.0
        if middle + reach >= len(slope):  # where a pulse is cut off, its fall would seem to ease
            continue
        first, scale = max(before - middle, 0), np.float32(1 / max(slope[middle], 1e-6))
        source, target = slope[middle - before + first :], sums[row, first:]
        for i in range(before + int(reach) + 1 - first):
            target[i] += min(max(source[i] * scale, np.float32(-2)), np.float32(2))
        totals[0, row] += 1
        totals[1, row] += steepest[k] - middle
        totals[2, row] += reach
    means, middles, usual = np.empty((count, width), np.float32), np.empty(count), np.empty(count)
    for row in range(count):
        for i in range(width):
            means[row, i] = sums[row, i] + sums[row + 1, i] + sums[row + 2, i]
        pulses = totals[0, row] + totals[0, row + 1] + totals[0, row + 2]
        shift = (totals[1, row] + totals[1, row + 1] + totals[1, row + 2]) / pulses
        middles[row] = row * width + before + shift
        usual[row] = (totals[2, row] + totals[2, row + 1] + totals[2, row + 2]) / pulses
    return means.ravel(), middles, usual
