"""QRS complexes of one ECG lead, and how similar they are."""

from typing import NamedTuple

import numpy as np
import scipy

from bsdtw_dask.kernels.beats.candidates import PathCosts, best_path, find_upstrokes, nearby_maximum
from bsdtw_dask.kernels.jit import Doubles, Floats
from bsdtw_dask.kernels.signal.filters import convolve, moving_mean
from bsdtw_dask.kernels.signal.series import linear_at, running_median
from bsdtw_dask.methods.waveform.conditioning import butterworth
from bsdtw_dask.methods.waveform.cycle_length import SPECTRUM_SECONDS, cycle_lengths

RATE = 125.0
"""All channels of a recording are brought to this rate."""
BAND = (18.0, 3, 4.0)
"""High edge, order and low edge: above T waves, and below muscle noise and pacing spikes."""
PACING_SECONDS = 0.02
"""A median over this long removes a pacing spike and spares the QRS."""
HALF_WIDTH = 15
"""Points either side of a complex that are compared."""
SHIFTS = 6
BASE, HEIGHT = 2.4, 2.4
"""Log-odds of the tallest peak nearby, and per log of height: a third as tall breaks even."""
PATH_COSTS = PathCosts(
    early=3.0,
    early_cap=1.2,
    late=3.0,
    late_cap=0.6,
    echo=4.0,
    echo_delay=0.34,
    early_echo=3.0,
    shortest=0.22,
)
"""Here the echo is the T wave."""


class Complexes(NamedTuple):
    """Times are in points at `RATE`."""

    band: Floats
    envelope: Floats
    times: Doubles
    similarity: Doubles
    """Correlation with the usual complex, or with other complexes nearby if that is higher."""


def remove_spikes(diffs: Floats, fs: float, seconds: float) -> Floats:
    """Take the narrowest spikes out of a signal's differences, if the rate can resolve them."""
    width = int(seconds * fs) | 1
    if width < 5:
        return diffs
    level = np.append(0, diffs.cumsum(dtype=np.float64))
    return np.diff(scipy.ndimage.median_filter(level, width, mode="nearest")).astype(np.float32)


def detect_qrs(diffs: Floats, fs: float, points: int) -> tuple[Floats, Complexes]:
    """A channel's slope as `points` at `RATE`, and its complexes."""
    slope = _common_slope(remove_spikes(diffs, fs, PACING_SECONDS), fs, points)
    return slope, find_complexes(slope)


def _common_slope(diffs: Floats, fs: float, points: int) -> Floats:
    """Point `k` lies at `k / RATE` seconds."""
    stride = max(int(fs / (2 * RATE)), 1)
    if fs > RATE:
        diffs = convolve(diffs, butterworth(fs, 40.0, 4), stride)
    slope = linear_at(diffs, (np.arange(points) * fs / RATE - 0.5) / stride)
    slope[round(len(diffs) * stride / fs * RATE) :] = 0
    return np.asarray(slope / (np.abs(slope).max() or 1), np.float32)


def find_complexes(slope: Floats) -> Complexes:
    """The best path through the peaks of the QRS band's envelope."""
    band = convolve(slope, butterworth(RATE, *BAND), 1)
    envelope = np.sqrt(np.maximum(moving_mean(moving_mean(band * band, 5), 3), 0))
    times, heights, _ = find_upstrokes(envelope)
    if len(times) < 3:
        return Complexes(band, envelope, np.empty(0), np.empty(0))
    nearby = nearby_maximum(times, heights, 2 * RATE, float(len(slope)))
    usual = np.minimum(nearby, 1.3 * running_median(nearby, 25))
    usual = np.maximum(usual, 1e-3 * np.median(nearby))
    swing = (envelope - moving_mean(envelope, 150))[::2].copy()
    spectrum = cycle_lengths(swing, RATE / 2, SPECTRUM_SECONDS)
    cycles = np.interp(times, 2 * spectrum.middles, 2 * running_median(spectrum.lengths, 1))
    regularity = np.interp(times, 2 * spectrum.middles, spectrum.periodicity)
    rewards = BASE + HEIGHT * np.log(np.minimum(heights / usual, 1))
    path = best_path(times / RATE, rewards, np.log(heights), cycles / RATE, regularity, PATH_COSTS)
    return Complexes(band, envelope, times[path], _similarity(band, times[path]))


def windows_around(values: Floats, times: Doubles, before: int, after: int) -> Floats:
    """A row of `values` around each time; the ends are held."""
    places = np.round(times).astype(np.int64)[:, None] + np.arange(-before, after + 1)
    return values.take(places, mode="clip")


def unit_rows(rows: Floats) -> Floats:
    """Each row scaled to length one."""
    return rows / (np.sqrt((rows * rows).sum(axis=-1, keepdims=True)) + 1e-30)


def correlations(band: Floats, times: Doubles, template: Floats, shifts: int) -> Floats:
    """The correlation of each complex with `template`, at each shift."""
    wide = windows_around(band, times, HALF_WIDTH + shifts, HALF_WIDTH + shifts)
    shifted = np.lib.stride_tricks.sliding_window_view(wide, len(template), axis=1)
    return (unit_rows(shifted) * unit_rows(template)).sum(axis=2)


def peak_positions(rows: Floats) -> Doubles:
    """The place of each row's highest inner point, by a parabola."""
    top = rows[:, 1:-1].argmax(axis=1) + 1
    before, here, after = rows[np.arange(len(rows)), [top - 1, top, top + 1]].astype(np.float64)
    return top + np.clip((after - before) / (4 * here - 2 * (before + after) + 1e-30), -0.5, 0.5)


def align_complexes(band: Floats, times: Doubles, template: Floats) -> Doubles:
    """Where each complex matches `template` best."""
    return np.round(times) + peak_positions(correlations(band, times, template, SHIFTS)) - SHIFTS


def median_complex(band: Floats, times: Doubles) -> Floats:
    """The median complex, after lining each up with the most typical one."""
    rows = unit_rows(windows_around(band, times, HALF_WIDTH, HALF_WIDTH))
    some = rows[:: len(rows) // 60 + 1]
    typical = some[((some[:, None] * some).sum(axis=2) ** 3).sum(axis=1).argmax()]
    lined_up = align_complexes(band, times, typical)
    return np.median(unit_rows(windows_around(band, lined_up, HALF_WIDTH, HALF_WIDTH)), axis=0)


def _similarity(band: Floats, times: Doubles) -> Doubles:
    if len(times) < 3:
        return np.zeros(len(times))
    usual = correlations(band, times, median_complex(band, times), SHIFTS).max(axis=1)
    # Ectopic complexes resemble each other. Noise does so by chance once, but seldom twice.
    rows = unit_rows(windows_around(band, times, HALF_WIDTH, HALF_WIDTH))
    lags = (-4, -3, -2, -1, 1, 2, 3, 4)
    others = [(rows * np.roll(rows, lag, axis=0)).sum(axis=1) for lag in lags]
    return np.asarray(np.maximum(usual, np.sort(others, axis=0)[-2]), np.float64)
