"""From raw samples to the smooth slopes, at about 60 Hz, that the methods work on.

Everything downstream is done on the slope: it has no offset, so float32 is enough, and a gap
can be filled with zeros without ringing.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bsdtw_dask.kernels.filters import convolve, moving_mean
from bsdtw_dask.kernels.jit import Doubles, Floats

WORKING_RATE = 62.5
"""Enough for DTW, and for landmarks to a millisecond, since they are interpolated."""
LOWEST_WORKING_RATE = 45.0
ANTI_ALIAS_HZ = 22.0


@dataclass(frozen=True)
class Slope:
    """A signal's slope at the working rate. Point `k` lies at `origin + k / rate` seconds."""

    values: Floats
    rate: float
    origin: float

    def low_pass(self, cutoff: float, order: int) -> Floats:
        """As a Butterworth filter run forwards and backwards would leave it."""
        return convolve(self.values, butterworth(self.rate, cutoff, order), 1)

    def band_pass(self, low: float, high: float, order: int) -> Floats:
        """Likewise for a band."""
        return convolve(self.values, butterworth(self.rate, high, order, low), 1)

    def seconds(self, points: Doubles) -> Doubles:
        """The time of each working point."""
        return self.origin + points / self.rate

    def points(self, seconds: Doubles) -> Doubles:
        """The working point at each time."""
        return (seconds - self.origin) * self.rate


def working_slope(steps: Floats, fs: float) -> Slope:
    """Bring a signal's sample-to-sample steps to the working rate, scaled to at most one."""
    if fs < LOWEST_WORKING_RATE:
        factor = int(np.ceil(LOWEST_WORKING_RATE / fs))
        spaced = np.zeros(len(steps) * factor, np.float32)
        spaced[::factor] = steps
        rate, values = fs * factor, convolve(spaced, _windowed_sinc(0.45 / factor, factor), 1)
    else:
        factor = round(fs / WORKING_RATE)
        rate = fs / factor
        taps = _windowed_sinc(min(ANTI_ALIAS_HZ, 0.4 * rate) / fs, factor)
        values = convolve(steps, taps, factor)
    largest = max(values.max(), -values.min())
    if largest > 0:
        values /= largest
    return Slope(values, rate, 0.5 / fs)


def without_drift(slope: Floats, rate: float, cutoff: float) -> Floats:
    """A gentle high-pass: take away the mean over one period of `cutoff` Hz."""
    return slope - moving_mean(slope, round(rate / cutoff / 2))


@lru_cache(maxsize=64)
def butterworth(rate: float, cutoff: float, order: int, low_cutoff: float = 0.0) -> Floats:
    """Taps with the gain of a zero-phase Butterworth low-pass, or band-pass from `low_cutoff`.

    Unlike the recursive filter they have a finite reach, and they vectorise.
    """
    reach = round(rate * (order / 2 + 0.5) / (low_cutoff * 1.6 or cutoff))
    frequencies = np.fft.rfftfreq(16 * reach, 1 / rate)
    gain = 1 / (1 + (frequencies / cutoff) ** (2 * order))
    if low_cutoff:
        gain *= 1 - 1 / (1 + (frequencies / low_cutoff) ** (2 * order))
    half = np.fft.irfft(gain)[: reach + 1]
    return np.concatenate([half[:0:-1], half]).astype(np.float32)


@lru_cache(maxsize=64)
def _windowed_sinc(cutoff: float, factor: int) -> Floats:
    """Taps for a change of rate by `factor`; `cutoff` is in cycles a sample."""
    offsets = np.arange(-4 * factor, 4 * factor + 1)
    taps = np.sinc(2 * cutoff * offsets) * np.kaiser(len(offsets), 6.0)
    return np.asarray(taps / taps.sum(), np.float32)
