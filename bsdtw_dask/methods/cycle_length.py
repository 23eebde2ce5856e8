"""The dominant cycle length, from the spectrum."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bsdtw_dask.kernels.jit import Doubles, Floats
from bsdtw_dask.kernels.series import first_strong_peaks

SHORTEST_CYCLE, LONGEST_CYCLE = 0.22, 2.7
"""Seconds: 25 to 240 beats a minute, with a tenth to spare."""
SPECTRUM_SECONDS = 8.0
"""Three cycles at the slowest rate, and short enough to follow a change of rate."""
THINNING = 3
"""The slope holds nothing above a sixth of the working rate."""
FUNDAMENTAL_SHARE = 0.7
"""Multiples of the cycle correlate about as well as the cycle, so the first such peak wins."""


class Cycles(NamedTuple):
    """One entry for each stretch of signal, in working points."""

    middles: Doubles
    lengths: Doubles
    periodicity: Doubles
    """The autocorrelation at that length: near 1 for a steady pulse."""


def cycle_lengths(slope: Floats, rate: float, seconds: float = SPECTRUM_SECONDS) -> Cycles:
    """The cycle length of half-overlapping stretches of `seconds`; one second if there is none.

    The strongest line of the spectrum may be a harmonic or breathing, so the lines are weighed
    together by turning the spectrum into the autocorrelation.
    """
    thinned, thinned_rate = slope[::THINNING], rate / THINNING
    width = min(round(seconds * thinned_rate), len(thinned))
    hop = max(width // 2, 1)
    stretches = sliding_window_view(thinned, width)[::hop]
    longest = round(LONGEST_CYCLE * thinned_rate) + 2
    size = 1 << (width + longest).bit_length()
    spectra = np.fft.rfft(stretches, size)
    correlations = np.fft.irfft(spectra.real**2 + spectra.imag**2, size)[:, :longest]
    lags, heights = first_strong_peaks(
        np.ascontiguousarray(correlations, np.float32),
        int(SHORTEST_CYCLE * thinned_rate),
        FUNDAMENTAL_SHARE,
    )
    middles = THINNING * (hop * np.arange(len(lags)) + width / 2)
    return Cycles(middles, THINNING * np.where(lags > 0, lags, thinned_rate), heights)
