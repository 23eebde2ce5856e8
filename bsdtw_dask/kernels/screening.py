"""Finding the stretches of raw signal that hold no pulse, from its sample-to-sample steps."""

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.kernels.jit import Codes, Doubles, Flags, Floats, Indices, inlined, kernel

_MAGNITUDE = 0x7FFFFFFF


@kernel
def differences(samples: Doubles) -> Floats:
    """The step from each sample to the next. Without the offset, float32 is precise enough."""
    steps = np.empty(len(samples) - 1, np.float32)
    for i in range(len(steps)):
        steps[i] = samples[i + 1] - samples[i]
    return steps


@kernel
def step_sizes(bits: NDArray[np.int32], block: int) -> NDArray[np.int32]:
    """The largest and the smallest non-zero step of each block, as two rows.

    Floats go in and come out as their bits: those sort alike, with NaN highest, and integer
    extremes vectorise without fastmath.
    """
    sizes = np.empty((2, (len(bits) + block - 1) // block), np.int32)
    for index in range(sizes.shape[1]):
        part = bits[index * block : (index + 1) * block]
        largest, smallest = np.int32(0), np.int32(_MAGNITUDE)
        for i in range(len(part)):
            size = np.int32(part[i] & _MAGNITUDE)
            largest = max(largest, size)
            smallest = min(smallest, np.int32((size - 1) & _MAGNITUDE))  # zero wraps to the top
        sizes[0, index], sizes[1, index] = largest, (smallest + 1) & _MAGNITUDE
    return sizes


@kernel
def constant_runs(samples: Doubles, shortest: int) -> Indices:
    """(first, stop) of each run of at least `shortest` equal samples."""
    runs = np.empty((len(samples) // shortest + 1, 2), np.int64)
    hop = max(shortest // 2, 1)  # any such run holds two probes, so most samples are skipped
    found = probe = 0
    while probe + hop < len(samples):
        level = samples[np.uint64(probe)]
        if level != samples[np.uint64(probe + hop)]:
            probe += hop
            continue
        first, stop = probe, probe + 1
        while first > 0 and samples[first - 1] == level:
            first -= 1
        while stop < len(samples) and samples[stop] == level:
            stop += 1
        if stop - first >= shortest:
            runs[found, 0], runs[found, 1] = first, stop
            found += 1
        probe = stop if stop - first >= shortest else probe + hop
    return runs[:found]


@kernel
def mark_spikes(
    steps: Floats, first: int, stop: int, usual: float, limit: float, widest: int, marks: Codes
) -> None:
    """Set bit 0 of `marks` on each brief run of steps above `usual` with one above `limit`."""
    i = first
    while i < stop:
        if abs(steps[i]) > limit:
            left = _run_end(steps, i, -1, usual)
            right = _run_end(steps, i, 1, usual)
            if right - left < widest:
                for k in range(left, right + 1):
                    marks[k] |= 1
            i = right
        i += 1


@inlined
def _run_end(steps: Floats, i: int, direction: int, usual: float) -> int:
    while 0 <= i + direction < len(steps) and abs(steps[i + direction]) > usual:
        i += direction
    return i


@kernel
def bridge(steps: Floats, spans: Indices, longest: int) -> None:
    """Replace the steps in `spans`: a brief span keeps the slope around it, a long one is level."""
    for index in range(len(spans)):
        first, stop = spans[index, 0], spans[index, 1]
        brief = stop - first <= longest and first > 0 and stop < len(steps)
        steps[first:stop] = (steps[first - 1] + steps[stop]) / 2 if brief else 0.0


@kernel
def runs_within(marks: Codes, lowest: int, highest: int) -> Indices:
    """(first, stop) of each run of marks from `lowest` to `highest`. Most marks are zero."""
    borders, count, inside, i = np.empty(len(marks) + 2, np.int32), 0, False, 0
    words = marks[: len(marks) // 8 * 8].view(np.uint64)
    while i < len(marks):
        if not inside and i % 8 == 0 and i // 8 < len(words) and not words[i // 8]:
            i += 8
            continue
        if (lowest <= marks[i] <= highest) != inside:
            borders[count], count, inside = i, count + 1, not inside
        i += 1
    borders[count] = len(marks)
    return borders[: count + inside].astype(np.int64).reshape(-1, 2)


@kernel
def clipped(
    samples: Doubles, plateaus: Indices, quantum: Doubles, block: int, levels: float
) -> Flags:
    """The plateaus from which the signal falls away by `levels` steps, or rises, on both sides."""
    found = np.empty(len(plateaus), np.bool_)
    for index in range(len(plateaus)):
        first, stop, before, after = plateaus[index, 0], plateaus[index, 1], 0.0, 0.0
        for part in (2, 4, 8):  # the next plateau may lie as near as half this one's length
            reach = (stop - first) // part
            left = samples[max(first - reach, 0)] - samples[first]
            right = samples[min(stop - 1 + reach, len(samples) - 1)] - samples[first]
            before = left if abs(left) > abs(before) else before
            after = right if abs(right) > abs(after) else after
        sharp = min(abs(before), abs(after)) > levels * quantum[first // block]
        found[index] = sharp and (before > 0) == (after > 0)
    return found
