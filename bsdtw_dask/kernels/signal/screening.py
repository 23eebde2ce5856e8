"""Finding the stretches of raw signal that hold no pulse, from the samples' differences."""

import numpy as np

from bsdtw_dask.kernels.jit import Codes, Doubles, Floats, Indices, inlined, kernel

_MAGNITUDE = 0x7FFFFFFF


@kernel
def differences(samples: Doubles) -> Floats:
    """`np.diff` as float32, which is precise enough once the offset is gone."""
    diffs = np.empty(len(samples) - 1, np.float32)
    for i in range(len(diffs)):
        diffs[i] = samples[i + 1] - samples[i]
    return diffs


@kernel
def diff_extremes(diffs: Floats, block: int) -> tuple[Doubles, Doubles]:
    """The largest and the smallest non-zero absolute difference in each block.

    They are compared by their bits: those sort alike, with NaN highest, and integer extremes
    vectorise without fastmath.
    """
    count = (len(diffs) + block - 1) // block
    largests, smallests = np.empty(count), np.empty(count)
    for index in range(count):
        part = diffs[index * block : (index + 1) * block]
        largest, smallest = np.int32(0), np.int32(_MAGNITUDE)
        for i in range(len(part)):
            size = np.int32(np.float32(part[i]).view(np.int32) & _MAGNITUDE)
            largest = max(largest, size)
            smallest = min(smallest, np.int32((size - 1) & _MAGNITUDE))  # zero wraps to the top
        largests[index] = np.int32(largest).view(np.float32)
        smallests[index] = np.int32((smallest + 1) & _MAGNITUDE).view(np.float32)
    return largests, smallests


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
    diffs: Floats, first: int, stop: int, usual: float, limit: float, widest: int, flags: Codes
) -> None:
    """Flag each brief run of differences above `usual` that holds one above `limit`, in bit 0."""
    i = first
    while i < stop:
        if abs(diffs[i]) > limit:
            left = _run_end(diffs, i, -1, usual)
            right = _run_end(diffs, i, 1, usual)
            if right - left < widest:
                for k in range(left, right + 1):
                    flags[k] |= 1
            i = right
        i += 1


@inlined
def _run_end(diffs: Floats, i: int, direction: int, usual: float) -> int:
    while 0 <= i + direction < len(diffs) and abs(diffs[i + direction]) > usual:
        i += direction
    return i


@kernel
def bridge_gaps(diffs: Floats, spans: Indices, longest: int) -> None:
    """Replace the differences in `spans` by the slope around them, or by zero in a long span."""
    for index in range(len(spans)):
        first, stop = spans[index, 0], spans[index, 1]
        brief = stop - first <= longest and first > 0 and stop < len(diffs)
        slope = (diffs[first - 1] + diffs[stop]) / 2 if brief else 0.0
        for i in range(first, stop):
            diffs[i] = slope


@kernel
def flagged_runs(flags: Codes, lowest: int, highest: int) -> Indices:
    """(first, stop) of each run of flags from `lowest` to `highest`. Most flags are zero."""
    runs, count, inside = np.empty((len(flags) // 2 + 1, 2), np.int64), 0, False
    for first in range(0, len(flags), 256):
        part, marked = flags[first : first + 256], np.uint8(inside)
        for i in range(len(part)):
            marked = np.uint8(marked | part[i])
        for i in range(len(part) if marked else 0):
            if (lowest <= part[i] <= highest) != inside:
                runs[count, int(inside)], count, inside = first + i, count + inside, not inside
    runs[count, 1] = len(flags)
    return runs[: count + inside]


@inlined
def is_clipped(samples: Doubles, first: int, stop: int, depth: float) -> bool:
    """Whether the signal falls away from a plateau by `depth`, or rises, on both sides."""
    before = after = 0.0
    for part in (2, 4, 8):  # the next plateau may lie as near as half this one's length
        radius = (stop - first) // part
        left = samples[max(first - radius, 0)] - samples[first]
        right = samples[min(stop - 1 + radius, len(samples) - 1)] - samples[first]
        before = left if abs(left) > abs(before) else before
        after = right if abs(right) > abs(after) else after
    return min(abs(before), abs(after)) > depth and (before > 0) == (after > 0)
