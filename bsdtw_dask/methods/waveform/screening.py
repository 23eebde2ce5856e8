"""Masking, once and before any filter, what is missing, flat, clipped or a spike."""

from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels import screening
from bsdtw_dask.kernels.jit import Codes, Doubles, Flags, Floats, Indices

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

    @property
    def saturated(self) -> Doubles:
        """The clipped stretches that are longer than the top of a wave."""
        return self.clipped[self.clipped[:, 1] - self.clipped[:, 0] > SATURATED_SECONDS]


def screen(samples: Doubles, fs: float) -> Screened:
    """Screen at least two samples."""
    steps = screening.differences(samples)
    block = round(BLOCK_SECONDS * fs)
    largest, quantum = _step_sizes(steps, block)
    marks = np.zeros(len(steps), np.uint8)
    if not np.isfinite(largest).all():
        missing = ~np.isfinite(steps)
        steps[missing], marks[missing] = 0, _MISSING
        largest, quantum = _step_sizes(steps, block)

    plateaus = screening.constant_runs(samples, max(round(CLIPPED_SECONDS * fs), 4))
    long = plateaus[:, 1] - plateaus[:, 0] >= FLAT_SECONDS * fs
    if long.any():
        long &= ~_resting(samples, plateaus, fs)
    for first, stop in plateaus[long]:
        marks[max(first - 1, 0) : stop] |= _FLAT  # with the jumps into and out of it
    for index in np.flatnonzero((largest > 0) & (largest < FLAT_LEVELS * quantum)):
        part = slice(index * block, (index + 1) * block)
        whole = len(steps[part]) >= FLAT_SECONDS * fs
        if whole and np.ptp(steps[part].cumsum()) < FLAT_LEVELS * quantum[index]:
            marks[part] |= _FLAT
    _mark_spikes(steps, largest, block, max(round(SPIKE_SECONDS * fs), 3), marks)

    nothing = np.empty((0, 2))
    clipped = (
        plateaus[screening.clipped(samples, plateaus, quantum, block, CLIPPED_LEVELS) & ~long] / fs
    )
    if not len(gaps := screening.runs_within(marks, 1, 255)):
        return Screened(steps, nothing, nothing, clipped, nothing)
    screening.bridge(steps, gaps, max(round(BRIDGE_SECONDS * fs), 2))
    missing_runs = screening.runs_within(marks, _MISSING, 255)
    flat_runs = screening.runs_within(marks, _FLAT, _MISSING - 1)
    lost = gaps[:, 1] - gaps[:, 0] - 1
    gaps = gaps[(lost > DROPOUT_SECONDS * fs) | (marks[gaps[:, 0]] != _MISSING)]
    return Screened(steps, missing_runs / fs, flat_runs / fs, clipped, gaps / fs)


def _step_sizes(steps: Floats, block: int) -> Doubles:
    sizes = screening.step_sizes(steps.view(np.int32), block)
    return sizes.view(np.float32).astype(np.float64)


def _mark_spikes(steps: Floats, largest: Doubles, block: int, widest: int, marks: Codes) -> None:
    """Steps far above the median of the three live blocks before, and of the three after."""
    live = np.flatnonzero(largest)
    if len(live) > 1:
        sizes = np.concatenate([np.zeros(3), largest[live], np.zeros(3)])
        a, b, c = sizes[:-2], sizes[1:-1], sizes[2:]
        medians = np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))
        usual = np.maximum(medians[:-4], medians[4:])
        usual[usual == 0] = largest[live].min()
        for k in np.flatnonzero(largest[live] > SPIKE_RATIO * usual):
            first, stop = live[k] * block, min((live[k] + 1) * block, len(steps))
            screening.mark_spikes(
                steps, first, stop, usual[k], SPIKE_RATIO * usual[k], widest, marks
            )


def _resting(samples: Doubles, plateaus: Indices, fs: float) -> Flags:
    """The plateaus that are a slow pulse's diastole: a trough, entered and left without a jump."""
    first, stop = plateaus[:, 0], plateaus[:, 1]
    resting, reach = stop - first < BLOCK_SECONDS * fs, round(RESTING_REACH * fs)
    with np.errstate(invalid="ignore"):
        for edge, direction, growth in ((first, -1, 2), (stop - 1, 1, 4)):
            near, far = (
                samples.take(edge + direction * k, mode="clip") - samples[first] for k in (1, reach)
            )
            resting &= (near >= 0) & (far > growth * near)
    return resting
