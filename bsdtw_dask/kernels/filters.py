"""Zero-phase filters and rate changes, for slopes: beyond either end the signal holds still."""

import numpy as np

from bsdtw_dask.kernels.jit import Floats, inlined, kernel
from bsdtw_dask.kernels.lanes import LANES, load, spread, store


@kernel
def convolve(signal: Floats, taps: Floats, stride: int) -> Floats:
    """Filter with an odd number of symmetric `taps`, and keep every `stride`-th sample."""
    reach = len(taps) // 2
    count = (len(signal) + stride - 1) // stride
    # Samples are dealt into one row per phase, so that the lanes of a tap lie side by side.
    row = count + len(taps) // stride + 2 * LANES + 1
    phases = np.zeros(stride * row, np.float32)
    for phase in range(stride):
        source, target = signal[phase:], phases[_place(phase + reach, stride, row) :]
        for i in range(np.uint64((len(source) + stride - 1) // stride)):
            target[i] = source[np.uint64(i * np.uint64(stride))]
    places = np.empty(len(taps), np.int64)
    for tap in range(len(taps)):
        places[tap] = _place(tap, stride, row)

    filtered = np.empty(count + LANES, np.float32)
    for i in range(0, count, LANES):
        total = spread(taps[reach]) * load(phases, i + places[reach])
        for tap in range(reach):
            pair = load(phases, i + places[tap]) + load(phases, i + places[2 * reach - tap])
            total = total + spread(taps[tap]) * pair
        store(filtered, i, total)
    return filtered[:count]


@inlined
def _place(sample: int, stride: int, row: int) -> int:
    return sample % stride * row + sample // stride


@kernel
def moving_mean(signal: Floats, reach: int) -> Floats:
    """The mean of the samples within `reach` of each; fewer of them near the ends."""
    count = len(signal)
    totals = np.empty(count + 1, np.float64)
    totals[0] = total = 0.0
    for i in range(count):
        total += signal[i]
        totals[i + 1] = total
    means = np.empty(count, np.float32)
    for i in range(count):
        first, stop = max(i - reach, 0), min(i + reach + 1, count)
        means[i] = (totals[np.uint64(stop)] - totals[np.uint64(first)]) / (stop - first)
    return means
