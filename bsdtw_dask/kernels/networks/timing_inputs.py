"""Computing the inputs of the network that corrects a beat's time. `inputs.py` names them."""

import numpy as np

from bsdtw_dask.kernels.arrays import copy_into
from bsdtw_dask.kernels.jit import Doubles, Floats, inlined, kernel
from bsdtw_dask.kernels.networks.inputs import (
    INPUTS,
    TIMING_NEIGHBOURS,
    TIMING_SECONDS,
    Timing,
    row_of,
)
from bsdtw_dask.kernels.signal.filters import moving_mean

RADIUS = 15
"""Beats either side that show what is usual."""
_ROWS, _SLOPES = len(INPUTS["timing"]), len(Timing)
_DEVIATION, _NEIGHBOUR, _JITTER = (
    row_of("timing", name) for name in ("deviation", "neighbour-1", "jitter")
)


@kernel
def timing_inputs(
    slope: Floats, rate: float, points: Doubles, intervals: Doubles, is_pressure: bool
) -> Floats:
    """A column for each beat. The rows of `points` begin with time, onset, max slope and peak."""
    count = len(intervals)
    inputs = np.empty((_ROWS, count), np.float32)
    own = inputs[_DEVIATION:_NEIGHBOUR]
    _describe(slope, rate, points, intervals, own)
    for row in range(len(own)):
        copy_into(inputs[row], moving_mean(own[row], RADIUS))
        limit = np.float32(0.3 if row == Timing.INTERVAL else 2.0)
        for k in range(count):
            own[row, k] = min(max(own[row, k] - inputs[row, k], -limit), limit)
    for index, (row, step) in enumerate(TIMING_NEIGHBOURS):
        for k in range(count):
            inputs[_NEIGHBOUR + index, k] = own[row, np.uint64(min(max(k + step, 0), count - 1))]
    changes = np.zeros(count, np.float32)
    for row in range(_SLOPES):
        limit = np.float32(0.3 if row == Timing.STEEPNESS else 0.05)
        for k in range(count - 1):
            changes[k + 1] = min(abs(own[row, k + 1] - own[row, k]), limit)
        copy_into(inputs[_JITTER + row], np.sqrt(np.abs(moving_mean(changes, RADIUS))))
    inputs[-1] = is_pressure
    return inputs


@kernel
def _describe(slope: Floats, rate: float, points: Doubles, intervals: Doubles, own: Floats) -> None:
    """Fill in a row for each member of `Timing`, and then the slope's samples."""
    steepness = own[Timing.STEEPNESS.value]
    for k in range(len(intervals)):
        time, steepest = points[0, k], max(_linear_at(slope, points[2, k]), 1e-6)
        own[Timing.INTERVAL.value, k], steepness[k] = min(intervals[k], 2.0), steepest
        for row in range(Timing.SYSTOLIC_PEAK.value + 1):
            offset = (points[row + 1, k] - time) * (1 / rate)
            own[row, k] = min(max(offset, -0.4), 0.4) if offset == offset else 0.0
        for row in range(len(TIMING_SECONDS)):
            value = _linear_at(slope, time + TIMING_SECONDS[row] * rate) * (1 / steepest)
            own[_SLOPES + row, k] = min(max(value, -1.5), 1.5)
    usual = moving_mean(steepness, RADIUS)
    copy_into(steepness, (steepness - usual) / (steepness + usual))


@inlined
def _linear_at(values: Floats, place: float) -> float:
    place = min(max(place, 0.0), len(values) - 1.001)
    i = np.uint64(place)
    return float(values[i] + (place - i) * (values[i + np.uint64(1)] - values[i]))
