"""Samples as integers: a sample is `(integer - baseline) * scale / gain`, in that order."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.kernels.jit import Doubles, kernel


@kernel
def decode(
    stored: NDArray[Any], baseline: float, scale: float, gain: float, missing: int, samples: Doubles
) -> None:
    """Turn stored integers into `samples`."""
    for i in range(len(stored)):
        sample = (stored[i] - baseline) * scale / gain
        samples[i] = np.nan if stored[i] == missing else sample


@kernel
def encode(
    samples: Doubles, baseline: float, scale: float, gain: float, missing: int, stored: NDArray[Any]
) -> int:
    """Turn samples into `stored` integers. Returns how many would not decode exactly."""
    lost, factor = 0, gain / scale
    for i in range(len(samples)):
        count = np.rint(samples[i] * factor + baseline)
        exact = (abs(count) < -missing) & ((count - baseline) * scale / gain == samples[i])
        stored[i] = np.int32(count if exact else float(missing))
        lost += (samples[i] == samples[i]) & (not exact)
    return lost
