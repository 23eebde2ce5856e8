"""From raw samples to the smooth slopes, at about 60 Hz, that the methods work on.

Everything downstream is done on the slope: it has no offset, so float32 is enough, and a gap
can be filled with zeros without ringing.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Floats, kernel
from bsdtw_dask.kernels.signal.filters import convolve, moving_mean
from bsdtw_dask.kernels.signal.screening import diff_extremes

WORKING_RATE = 62.5
"""Enough for DTW, and for landmarks to a millisecond, since they are interpolated."""
LOWEST_WORKING_RATE = 45.0
ANTI_ALIAS_HZ = 22.0


class Slope(NamedTuple):
    """A signal's slope at the working rate. Point `k` lies at `origin + k / rate` seconds."""

    values: Floats
    rate: float
    origin: float

    def low_pass(self, cutoff: float, order: int) -> Floats:
        """Filter it as a Butterworth low-pass would, run forwards and backwards."""
        return convolve(self.values, butterworth(self.rate, cutoff, order), 1)

    def band_pass(self, low: float, high: float, order: int) -> Floats:
        """Filter it as a Butterworth band-pass would, run forwards and backwards."""
        return convolve(self.values, butterworth(self.rate, high, order, low), 1)

    def seconds(self, points: Doubles) -> Doubles:
        """The time of each working point."""
        return self.origin + points / self.rate

    def points(self, seconds: Doubles) -> Doubles:
        """The working point at each time."""
        return (seconds - self.origin) * self.rate


class ResamplingFilters(NamedTuple):
    """The filters that bring a signal to the working rate, and the low-pass that follows them."""

    spacing: int
    taps: Floats
    stride: int
    low_pass: Floats
    rate: float
    origin: float


@lru_cache(maxsize=64)
def filters_for(fs: float, cutoff: float, order: int) -> ResamplingFilters:
    """The filters for a signal at `fs`, with a Butterworth low-pass at `cutoff` Hz."""
    if fs < LOWEST_WORKING_RATE:
        spacing, stride = int(np.ceil(LOWEST_WORKING_RATE / fs)), 1
        rate, taps = fs * spacing, _windowed_sinc(0.45 / spacing, spacing)
    else:
        spacing, rate = 1, fs / (stride := round(fs / WORKING_RATE))
        taps = _windowed_sinc(min(ANTI_ALIAS_HZ, 0.4 * rate) / fs, stride)
    return ResamplingFilters(
        spacing, taps, stride, butterworth(rate, cutoff, order), float(rate), 0.5 / fs
    )


@kernel
def working_slope(diffs: Floats, filters: ResamplingFilters) -> tuple[Slope, Floats]:
    """A signal's differences at the working rate, scaled to at most one; and the same smoothed."""
    spaced = diffs
    if filters.spacing > 1:
        spaced = np.zeros(len(diffs) * filters.spacing, np.float32)
        for i in range(len(diffs)):
            spaced[i * filters.spacing] = diffs[i]
    values = convolve(spaced, filters.taps, filters.stride)
    largest = np.float32(diff_extremes(values, len(values))[0][0])
    for i in range(len(values) if largest else 0):
        values[i] /= largest
    return Slope(values, filters.rate, filters.origin), convolve(values, filters.low_pass, 1)


@kernel
def remove_drift(slope: Floats, rate: float, cutoff: float) -> Floats:
    """A gentle high-pass: take away the mean over one period of `cutoff` Hz."""
    return slope - moving_mean(slope, round(rate / cutoff / 2))


@lru_cache(maxsize=64)
def butterworth(rate: float, cutoff: float, order: int, low_cutoff: float = 0.0) -> Floats:
    """Taps with the gain of a zero-phase Butterworth low-pass, or band-pass from `low_cutoff`.

    Unlike the recursive filter they have a finite reach, and they vectorise.
    """
    radius = round(rate * (order / 2 + 0.5) / (low_cutoff * 1.6 or cutoff))
    frequencies = np.fft.rfftfreq(16 * radius, 1 / rate)
    gain = 1 / (1 + (frequencies / cutoff) ** (2 * order))
    if low_cutoff:
        gain *= 1 - 1 / (1 + (frequencies / low_cutoff) ** (2 * order))
    half = np.fft.irfft(gain)[: radius + 1]
    return np.concatenate([half[:0:-1], half]).astype(np.float32)


def _windowed_sinc(cutoff: float, factor: int) -> Floats:
    """Taps for a change of rate by `factor`; `cutoff` is in cycles a sample."""
    offsets = np.arange(-4 * factor, 4 * factor + 1)
    taps = np.sinc(2 * cutoff * offsets) * np.kaiser(len(offsets), 6.0)
    return np.asarray(taps / taps.sum(), np.float32)
