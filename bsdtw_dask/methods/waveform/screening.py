"""Masking, once and before any filter, what is missing, flat, clipped or a spike."""

from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels import screening
from bsdtw_dask.kernels.arrays import above, filled
from bsdtw_dask.kernels.jit import Codes, Doubles, Floats, Indices, inlined, kernel

BLOCK_SECONDS = 2.5
"""Long enough to hold an upstroke at the slowest pulse rate."""
FLAT_SECONDS = 1.0
"""One value for this long is a flat line, unless it is the rest between two slow beats."""
RESTING_REACH = 0.12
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
"""Bits of a step's mark. The lowest is a spike."""


class Screened(NamedTuple):
    """A signal's steps with the bad ones replaced, and where those were, in seconds."""

    steps: Floats
    missing: Doubles
    flat: Doubles
    clipped: Doubles
    gaps: Doubles
    """What no beat or interval may span: missing, flat, or a spike."""
    saturated: Doubles
    """The clipped stretches that are longer than the top of a wave."""


@kernel
def screen(samples: Doubles, fs: float) -> Screened:
    """Screen at least two samples."""
    steps, block = screening.differences(samples), round(BLOCK_SECONDS * fs)
    marks = np.zeros(len(steps), np.uint8)
    largest, quantum = screening.step_sizes(steps, block)
    if _mark_missing(steps, largest, marks):
        largest, quantum = screening.step_sizes(steps, block)
    plateaus = screening.constant_runs(samples, max(round(CLIPPED_SECONDS * fs), 4))
    clipped = _mark_plateaus(samples, plateaus, quantum, fs, marks)
    _mark_dead_blocks(steps, largest, quantum, fs, marks)
    _mark_spikes(steps, largest, block, max(round(SPIKE_SECONDS * fs), 3), marks)
    gaps = screening.runs_within(marks, 1, 255)
    screening.bridge(steps, gaps, max(round(BRIDGE_SECONDS * fs), 2))
    marks = marks[: len(marks) if len(gaps) else 0]
    return Screened(
        steps,
        _seconds(screening.runs_within(marks, _MISSING, 255), fs, 0.0),
        _seconds(screening.runs_within(marks, _FLAT, _MISSING - 1), fs, 0.0),
        _seconds(clipped, fs, 0.0),
        _seconds(_without_dropouts(gaps, marks, fs), fs, 0.0),
        _seconds(clipped, fs, SATURATED_SECONDS),
    )


@kernel
def _mark_missing(steps: Floats, largest: Doubles, marks: Codes) -> bool:
    """Whether there are any. They become level."""
    lacking = False
    for size in largest:
        lacking |= not size < np.inf
    for i in range(len(steps) if lacking else 0):
        if not abs(steps[i]) < np.inf:
            steps[i], marks[i] = 0, _MISSING
    return lacking


@kernel
def _mark_plateaus(
    samples: Doubles, plateaus: Indices, quantum: Doubles, fs: float, marks: Codes
) -> Indices:
    """A long one is flat, with the jumps into and out of it. Returns the clipped ones."""
    block, count = round(BLOCK_SECONDS * fs), 0
    for index in range(len(plateaus)):
        first, stop = plateaus[index, 0], plateaus[index, 1]
        if stop - first >= FLAT_SECONDS * fs and not _is_resting(samples, first, stop, fs):
            for i in range(max(first - 1, 0), min(stop, len(marks))):
                marks[i] |= _FLAT
        elif screening.is_clipped(samples, first, stop, CLIPPED_LEVELS * quantum[first // block]):
            plateaus[count, 0], plateaus[count, 1], count = first, stop, count + 1
    return plateaus[:count]


@inlined
def _is_resting(samples: Doubles, first: int, stop: int, fs: float) -> bool:
    """Whether a plateau is a slow pulse's diastole: a trough, entered and left without a jump."""
    resting, reach, last = (
        stop - first < BLOCK_SECONDS * fs,
        round(RESTING_REACH * fs),
        len(samples) - 1,
    )
    for edge, direction, growth in ((first, -1, 2), (stop - 1, 1, 4)):
        near = samples[min(max(edge + direction, 0), last)] - samples[first]
        far = samples[min(max(edge + direction * reach, 0), last)] - samples[first]
        resting &= (near >= 0) & (far > growth * near)
    return resting


@kernel
def _mark_dead_blocks(
    steps: Floats, largest: Doubles, quantum: Doubles, fs: float, marks: Codes
) -> None:
    block = round(BLOCK_SECONDS * fs)
    for index in range(len(largest)):
        first, stop, narrow = (
            index * block,
            min((index + 1) * block, len(steps)),
            FLAT_LEVELS * quantum[index],
        )
        if 0 < largest[index] < narrow and stop - first >= FLAT_SECONDS * fs:
            level = low = high = steps[first]
            for i in range(first + 1, stop):
                level += steps[i]
                low, high = level if level < low else low, level if level > high else high
            for i in range(first, stop if high - low < narrow else first):
                marks[i] |= _FLAT


@kernel
def _mark_spikes(steps: Floats, largest: Doubles, block: int, widest: int, marks: Codes) -> None:
    """Steps far above the median of the three live blocks before, and of the three after."""
    live, lowest = above(largest, 0.0), np.inf
    sizes = filled(len(live) + 6, 0.0)
    for k in range(len(live)):
        sizes[k + 3], lowest = largest[live[k]], min(lowest, largest[live[k]])
    for k in range(len(live) if len(live) > 1 else 0):
        usual = max(_median_of_three(sizes, k), _median_of_three(sizes, k + 4)) or lowest
        if sizes[k + 3] > SPIKE_RATIO * usual:
            first, stop = live[k] * block, min((live[k] + 1) * block, len(steps))
            screening.mark_spikes(steps, first, stop, usual, SPIKE_RATIO * usual, widest, marks)


@inlined
def _median_of_three(values: Doubles, first: int) -> float:
    a, b, c = values[first], values[first + 1], values[first + 2]
    return max(min(a, b), min(max(a, b), c))


@kernel
def _without_dropouts(gaps: Indices, marks: Codes, fs: float) -> Indices:
    count = 0
    for index in range(len(gaps)):
        first, stop = gaps[index, 0], gaps[index, 1]
        if stop - first - 1 > DROPOUT_SECONDS * fs or marks[first] != _MISSING:
            gaps[count, 0], gaps[count, 1], count = first, stop, count + 1
    return gaps[:count]


@kernel
def _seconds(runs: Indices, fs: float, shortest: float) -> Doubles:
    """Those that last longer than `shortest`."""
    spans, count = np.empty((len(runs), 2)), 0
    for index in range(len(runs)):
        spans[count, 0], spans[count, 1] = runs[index, 0] / fs, runs[index, 1] / fs
        count += spans[count, 1] - spans[count, 0] > shortest
    return spans[:count]
