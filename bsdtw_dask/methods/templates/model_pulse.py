"""Model pulses: half cosines between landmarks, so every landmark is known exactly."""

from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.jit import Doubles

MODEL_CYCLE = 0.85
"""The cycle length, in seconds, at which a `PulseShape` is given."""


class PulseShape(NamedTuple):
    """Times in seconds from the onset, and heights as shares of the systolic peak's."""

    systolic_peak: float
    dicrotic_notch: float
    diastolic_peak: float
    notch_height: float
    diastolic_height: float


SHAPES = {
    "ppg": PulseShape(0.18, 0.38, 0.46, 0.48, 0.49),
    "abp": PulseShape(0.13, 0.35, 0.42, 0.34, 0.38),
    "ipg": PulseShape(0.20, 0.39, 0.48, 0.55, 0.58),
}
"""A resting adult's pulse, for each kind of pulse signal."""


def draw(knots: Doubles, heights: Doubles, times: Doubles) -> Doubles:
    """The curve that turns at each of `knots`, sampled at `times`."""
    position = np.interp(times, knots, np.arange(len(knots)))
    segment = np.minimum(position.astype(np.int64), len(knots) - 2)
    progress = (1 - np.cos(np.pi * (position - segment))) / 2
    return heights[segment] + progress * (heights[segment + 1] - heights[segment])
