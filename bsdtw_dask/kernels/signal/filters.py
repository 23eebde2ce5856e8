"""Zero-phase filters and rate changes, for slopes: beyond either end the signal holds still."""

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Floats, inlined, kernel
from bsdtw_dask.kernels.lanes import LANES, add_product, broadcast, load, store


@kernel
def convolve(signal: Floats, taps: Floats, stride: int) -> Floats:
    """Filter with an odd number of symmetric `taps`, and keep every `stride`-th sample."""
    radius = len(taps) // 2
    count = (len(signal) + stride - 1) // stride
    # Samples are dealt into one row per phase, so that the lanes of a tap lie side by side.
    row = count + len(taps) // stride + 2 * LANES + 1
    phases = np.zeros(stride * row, np.float32)
    for phase in range(stride):
        source, target = signal[phase:], phases[_polyphase_index(phase + radius, stride, row) :]
        _copy_strided(source, target, stride)
    places = np.empty(len(taps), np.int64)
    for tap in range(len(taps)):
        places[tap] = _polyphase_index(tap, stride, row)

    filtered = np.empty(count + 2 * LANES, np.float32)
    for i in range(0, count, 2 * LANES):  # two sums at once, since each waits on its own last step
        j, weight = i + LANES, broadcast(taps[radius])
        left = weight * load(phases, i + places[radius])
        right = weight * load(phases, j + places[radius])
        for tap in range(radius):
            before, after, weight = places[tap], places[2 * radius - tap], broadcast(taps[tap])
            left = add_product(left, weight, load(phases, i + before) + load(phases, i + after))
            right = add_product(right, weight, load(phases, j + before) + load(phases, j + after))
        store(filtered, i, left)
        store(filtered, j, right)
    return filtered[:count]


@kernel
def decimate(signal: Floats, stride: int) -> Floats:
    """`signal[::stride]`, as a copy."""
    thinned = np.empty((len(signal) + stride - 1) // stride, np.float32)
    _copy_strided(signal, thinned, stride)
    return thinned


@kernel
def _copy_strided(source: Floats, target: Floats, stride: int) -> None:
    """`target[:] = source[::stride]`. The common strides have their own loops, which vectorise."""
    count = (len(source) + stride - 1) // stride
    if stride == 1:
        for i in range(count):
            target[i] = source[i]
    elif stride == 2:
        for i in range(count):
            target[i] = source[2 * i]
    else:
        for i in range(count):
            target[i] = source[np.uint64(i * stride)]


@inlined
def _polyphase_index(sample: int, stride: int, row: int) -> int:
    return sample % stride * row + sample // stride


@kernel
def moving_mean(signal: Floats, radius: int) -> Floats:
    """The mean of the samples within `radius` of each; fewer of them near the ends."""
    means = np.empty(len(signal), np.float32)
    means_from_totals(running_totals(signal), radius, means)
    return means


@kernel
def running_totals(values: Floats) -> Doubles:
    """The cumulative sum in double precision, starting with zero."""
    totals = np.empty(len(values) + 1)
    totals[0] = total = 0.0
    for i in range(len(values)):
        total += values[i]
        totals[i + 1] = total
    return totals


@kernel
def means_from_totals(totals: Doubles, radius: int, means: Floats) -> None:
    """Fill `means` with the moving mean of the values whose `running_totals` are given."""
    count = len(means)
    inner, ahead, scale = means[radius:], totals[2 * radius + 1 :], 1 / (2 * radius + 1)
    for i in range(len(ahead)):
        inner[i] = (ahead[i] - totals[i]) * scale
    for i in range(min(radius, count)):
        stop = min(i + radius + 1, count)
        means[i] = totals[stop] / stop
        means[count - 1 - i] = (totals[count] - totals[count - stop]) / stop


@kernel
def autocorrelations(signal: Floats, width: int, hop: int, lags: int) -> Floats:
    """A row of at least `lags` sums of products for each stretch of `width`, a lag in each lane."""
    lags += -lags % LANES
    rows = np.empty(((len(signal) - width) // hop + 1, lags), np.float32)
    stretch = np.zeros(width + lags + 1, np.float32)
    for index in range(len(rows)):
        _copy_strided(signal[index * hop : index * hop + width], stretch, 1)
        for lag in range(0, lags, LANES):
            even = odd = broadcast(0.0)
            for i in range(0, width - lag, 2):
                even = add_product(even, broadcast(stretch[i]), load(stretch, i + lag))
                odd = add_product(odd, broadcast(stretch[i + 1]), load(stretch, i + 1 + lag))
            store(rows[index], lag, even + odd)
    return rows


@kernel
def noise_shares(signal: Floats, smooth: Floats, band: Floats, block: int) -> Doubles:
    """For each block and its neighbours, the noise's share: `signal - smooth` against `band`."""
    count = (len(band) + block - 1) // block
    above_band, in_band = np.zeros(count), np.zeros(count)
    for index in range(count):
        a = b = c = d = np.float32(0)  # two sums of each, since each waits on its own last step
        stop = min((index + 1) * block, len(band))
        for i in range(index * block, stop - 1, 2):
            j, k = np.uint64(i), np.uint64(i + 1)
            a, b = a + abs(signal[j] - smooth[j]), b + abs(signal[k] - smooth[k])
            c, d = c + abs(band[j]), d + abs(band[k])
        above_band[index], in_band[index] = a + b, c + d
    shares = np.empty(count)
    for index in range(count):
        noise, pulse = above_band[index], in_band[index]
        if 0 < index < count - 1:
            noise += above_band[index - 1] + above_band[index + 1]
            pulse += in_band[index - 1] + in_band[index + 1]
        shares[index] = noise / (noise + pulse + 1e-30)
    return shares
