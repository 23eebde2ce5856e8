"""The dominant cycle length."""

from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Floats, kernel
from bsdtw_dask.kernels.signal.filters import autocorrelations, decimate
from bsdtw_dask.kernels.signal.series import first_strong_peaks

SHORTEST_CYCLE, LONGEST_CYCLE = 0.22, 2.7
"""Seconds: 25 to 240 beats a minute, with a tenth to spare."""
SPECTRUM_SECONDS = 8.0
"""Three cycles at the slowest rate, and short enough to follow a change of rate."""
DECIMATION = 3
"""The slope holds nothing above a sixth of the working rate."""
AGREEMENT = 0.15
FUNDAMENTAL_SHARE = 0.7
"""Multiples of the cycle correlate about as well as the cycle, so the first such peak wins."""


class CycleLengths(NamedTuple):
    """The cycle length of each stretch of a signal, in working points."""

    middles: Doubles
    lengths: Doubles
    periodicity: Doubles
    """The autocorrelation at that length: near 1 for a steady pulse."""


@kernel
def cycle_lengths(slope: Floats, rate: float, seconds: float) -> CycleLengths:
    """The cycle length of half-overlapping stretches of `seconds`; one second if there is none.

    It is the first strong peak of the autocorrelation, which weighs all harmonics together.
    """
    thinned, thinned_rate = decimate(slope, DECIMATION), rate / DECIMATION
    width = min(round(seconds * thinned_rate), len(thinned))
    hop, longest = max(width // 2, 1), round(LONGEST_CYCLE * thinned_rate) + 2
    correlations = autocorrelations(thinned, width, hop, longest)
    shortest = int(SHORTEST_CYCLE * thinned_rate)
    peaks = first_strong_peaks(correlations, shortest, longest, FUNDAMENTAL_SHARE)
    lags = peaks[0]
    lags[lags == 0] = thinned_rate
    middles = DECIMATION * width / 2 + DECIMATION * hop * np.arange(len(lags), dtype=np.float64)
    return CycleLengths(middles, DECIMATION * lags, peaks[1])


def spectral_cycle_length(slope: Floats, rate: float) -> float:
    """The paper's estimate, in working points: the period of the spectrum's strongest line.

    That line may be a harmonic or breathing, so it stands only if the autocorrelation agrees.
    """
    power = np.abs(np.fft.rfft(slope, 4 * len(slope)))
    by_spectrum = 4 * len(slope) / (power[1:].argmax() + 1)
    checked = cycle_lengths(slope, rate, len(slope) / rate).lengths[0]
    return float(by_spectrum if abs(by_spectrum / checked - 1) < AGREEMENT else checked)
