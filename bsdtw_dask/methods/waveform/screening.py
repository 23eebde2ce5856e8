"""Masking, once and before any filter, what is missing, flat, clipped or a spike."""

from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.jit import Codes, Doubles, Floats, Indices, inlined, kernel, stage
from bsdtw_dask.kernels.signal import screening

BLOCK_SECONDS = 2.5
"""Long enough to hold an upstroke at the slowest pulse rate."""
FLAT_SECONDS = 1.0
"""One value for this long is a flat line, unless it is the rest between two slow beats."""
RESTING_RADIUS = 0.12
FLAT_LEVELS = 2.5
"""A block that spans fewer quantisation steps than this is a dead line's jitter."""
CLIPPED_SECONDS = 0.08
CLIPPED_LEVELS = 8.0
"""A rounded peak that quantisation has flattened falls four steps in half its width."""
SATURATED_SECONDS = 0.25
SPIKE_RATIO = 6.0
"""How much steeper a spike is than the upstrokes on either side."""
SPIKE_SECONDS = 0.1
"""Anything longer might be a real pulse after a pause; its shape decides later."""
BRIDGE_SECONDS = 0.05
DROPOUT_SECONDS = 0.02
"""So few missing samples hide no beat, and are no gap. Some recorders lose one in each packet."""
_FLAT, _MISSING = 2, 4
"""Bits of a difference's flag. The lowest bit means a spike."""


class ScreenedSignal(NamedTuple):
    """A signal's differences with the bad ones replaced, and where those were, in seconds."""

    diffs: Floats
    missing: Doubles
    flat: Doubles
    clipped: Doubles
    gaps: Doubles
    """What no beat or interval may span: missing, flat, or a spike."""
    saturated: Doubles
    """The clipped stretches that are longer than the top of a wave."""


@kernel
def screen(samples: Doubles, fs: float) -> ScreenedSignal:
    """Screen at least two samples."""
    diffs, block = screening.differences(samples), round(BLOCK_SECONDS * fs)
    flags = np.zeros(len(diffs), np.uint8)
    largest, quantum = screening.diff_extremes(diffs, block)
    if _mark_missing(diffs, largest, flags):
        largest, quantum = screening.diff_extremes(diffs, block)
    plateaus = screening.constant_runs(samples, max(round(CLIPPED_SECONDS * fs), 4))
    clipped = _mark_plateaus(samples, plateaus, quantum, fs, flags)
    _mark_dead_blocks(diffs, largest, quantum, fs, flags)
    _mark_spikes(diffs, largest, block, max(round(SPIKE_SECONDS * fs), 3), flags)
    gaps = screening.flagged_runs(flags, 1, 255)
    screening.bridge_gaps(diffs, gaps, max(round(BRIDGE_SECONDS * fs), 2))
    flags = flags[: len(flags) if len(gaps) else 0]
    return ScreenedSignal(
        diffs,
        _seconds(screening.flagged_runs(flags, _MISSING, 255), fs, 0.0),
        _seconds(screening.flagged_runs(flags, _FLAT, _MISSING - 1), fs, 0.0),
        _seconds(clipped, fs, 0.0),
        _seconds(_without_dropouts(gaps, flags, fs), fs, 0.0),
        _seconds(clipped, fs, SATURATED_SECONDS),
    )


@stage
def _mark_missing(diffs: Floats, largest: Doubles, flags: Codes) -> bool:
    """Flag the missing differences and set them to zero. Returns whether there were any."""
    lacking = False
    for size in largest:
        lacking |= not size < np.inf
    for i in range(len(diffs) if lacking else 0):
        if not abs(diffs[i]) < np.inf:
            diffs[i], flags[i] = 0, _MISSING
    return lacking


@stage
def _mark_plateaus(
    samples: Doubles, plateaus: Indices, quantum: Doubles, fs: float, flags: Codes
) -> Indices:
    """Flag each long plateau as flat, with the jumps at its ends. Returns the clipped plateaus."""
    block, count = round(BLOCK_SECONDS * fs), 0
    for index in range(len(plateaus)):
        first, stop = plateaus[index, 0], plateaus[index, 1]
        if stop - first >= FLAT_SECONDS * fs and not _is_resting(samples, first, stop, fs):
            for i in range(max(first - 1, 0), min(stop, len(flags))):
                flags[i] |= _FLAT
        elif screening.is_clipped(samples, first, stop, CLIPPED_LEVELS * quantum[first // block]):
            plateaus[count, 0], plateaus[count, 1], count = first, stop, count + 1
    return plateaus[:count]


@inlined
def _is_resting(samples: Doubles, first: int, stop: int, fs: float) -> bool:
    """Whether a plateau is a slow pulse's diastole: a trough, entered and left without a jump."""
    resting = stop - first < BLOCK_SECONDS * fs
    radius = round(RESTING_RADIUS * fs)
    last = len(samples) - 1
    for edge, direction, growth in ((first, -1, 2), (stop - 1, 1, 4)):
        near = samples[min(max(edge + direction, 0), last)] - samples[first]
        far = samples[min(max(edge + direction * radius, 0), last)] - samples[first]
        resting &= (near >= 0) & (far > growth * near)
    return resting


@stage
def _mark_dead_blocks(
    diffs: Floats, largest: Doubles, quantum: Doubles, fs: float, flags: Codes
) -> None:
    block = round(BLOCK_SECONDS * fs)
    for index in range(len(largest)):
        first = index * block
        stop = min((index + 1) * block, len(diffs))
        narrow = FLAT_LEVELS * quantum[index]
        if 0 < largest[index] < narrow and stop - first >= FLAT_SECONDS * fs:
            level = low = high = diffs[first]
            for i in range(first + 1, stop):
                level += diffs[i]
                low, high = level if level < low else low, level if level > high else high
            for i in range(first, stop if high - low < narrow else first):
                flags[i] |= _FLAT


@stage
def _mark_spikes(diffs: Floats, largest: Doubles, block: int, widest: int, flags: Codes) -> None:
    """Flag differences far above those of the three live blocks before, and of the three after."""
    live, lowest = np.flatnonzero(largest > 0), np.inf
    sizes = np.zeros(len(live) + 6)
    for k in range(len(live)):
        sizes[k + 3], lowest = largest[live[k]], min(lowest, largest[live[k]])
    for k in range(len(live) if len(live) > 1 else 0):
        usual = max(_median_of_three(sizes, k), _median_of_three(sizes, k + 4)) or lowest
        if sizes[k + 3] > SPIKE_RATIO * usual:
            first, stop = live[k] * block, min((live[k] + 1) * block, len(diffs))
            screening.mark_spikes(diffs, first, stop, usual, SPIKE_RATIO * usual, widest, flags)


@inlined
def _median_of_three(values: Doubles, first: int) -> float:
    a, b, c = values[first], values[first + 1], values[first + 2]
    return max(min(a, b), min(max(a, b), c))


@stage
def _without_dropouts(gaps: Indices, flags: Codes, fs: float) -> Indices:
    count = 0
    for index in range(len(gaps)):
        first, stop = gaps[index, 0], gaps[index, 1]
        if stop - first - 1 > DROPOUT_SECONDS * fs or flags[first] != _MISSING:
            gaps[count, 0], gaps[count, 1], count = first, stop, count + 1
    return gaps[:count]


@kernel
def _seconds(runs: Indices, fs: float, shortest: float) -> Doubles:
    """The runs that last longer than `shortest`, in seconds."""
    spans, count = np.empty((len(runs), 2)), 0
    for index in range(len(runs)):
        spans[count, 0], spans[count, 1] = runs[index, 0] / fs, runs[index, 1] / fs
        count += spans[count, 1] - spans[count, 0] > shortest
    return spans[:count]
