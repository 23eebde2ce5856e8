"""The spectrum of unevenly spaced values."""

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, kernel


@kernel
def uneven_powers(
    times: Doubles, values: Doubles, lowest: float, step: float, count: int
) -> Doubles:
    """The squared magnitude of the Fourier sum at `count` frequencies. Nothing is interpolated."""
    real, imaginary = np.zeros(count), np.zeros(count)
    for i in range(len(times)):
        phase, turn = 2 * np.pi * lowest * times[i], 2 * np.pi * step * times[i]
        x, y = values[i] * np.cos(phase), values[i] * np.sin(phase)
        cosine, sine = np.cos(turn), np.sin(turn)
        for k in range(count):
            real[k] += x
            imaginary[k] += y
            x, y = x * cosine - y * sine, x * sine + y * cosine
    for k in range(count):
        real[k] = real[k] ** 2 + imaginary[k] ** 2
    return real
