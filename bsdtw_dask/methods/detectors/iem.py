"""Landmarks by the iterative envelope mean (Pal et al. 2025)."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.signal import savgol_coeffs

from bsdtw_dask.kernels.beats.candidates import nearby_maximum
from bsdtw_dask.kernels.beats.landmarks import steepest_points
from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.kernels.signal.envelopes import non_stationary, positive_peaks
from bsdtw_dask.methods.interface import (
    DIASTOLIC_PEAK,
    END,
    MAX_SLOPE,
    NOTCH,
    ONSET,
    SYSTOLIC_PEAK,
    TIME,
    BeatTable,
    Detections,
    Trace,
)
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps import landmarks
from bsdtw_dask.methods.steps.preprocessing import PulseSignal, preprocess
from bsdtw_dask.methods.steps.quality import quality_of_upstrokes
from bsdtw_dask.methods.steps.table import build_table
from bsdtw_dask.methods.waveform.screening import BLOCK_SECONDS

WINDOW_SECONDS = 4.0
CONTEXT_SECONDS = 1.0
"""Each window is decomposed with this much of its neighbours, so no beat falls on a border."""
LOW_PASS = (16.0, 4)
MAX_PEAKS_A_SECOND = 4.25
"""The paper's 3 to 10 tall peaks a window would refuse rates outside 45 to 150 a minute."""
SMOOTHER_SECONDS, SMOOTHER_ORDER = 0.1, 4
ACCURACY, MAX_ROUNDS = 0.1, 10
CLEARANCE = 0.1
"""Seconds from the systolic peak to the notch, and from the diastolic peak to the end."""
SYSTOLIC_SHARE = 0.45
"""A rise is systolic if it is this steep against the steepest nearby. The paper leaves it open."""


def find_beats(traces: Sequence[Trace], settings: Settings) -> Detections:
    """Find the beats of one pulse signal."""
    pulse = preprocess(traces[0], settings)
    slope, rate = pulse.slope.low_pass(*LOW_PASS), pulse.slope.rate
    ripple = _decompose(np.concatenate([[0], slope.cumsum(dtype=np.float64)]), rate)
    # The signal's points lie half a step before the slope's.
    valleys, crests = positive_peaks(-ripple)[0] - 0.5, positive_peaks(ripple)[0] - 0.5
    times = _systolic_rises(pulse, valleys, crests)
    if not len(times):
        return Detections({}, pulse.screened, pulse.inverted)
    points = landmarks.landmarks_from_prime(pulse, times)
    points[[NOTCH, DIASTOLIC_PEAK]] = _diastolic_landmarks(points, valleys, crests, rate)
    points[TIME] = points[MAX_SLOPE]
    beats = build_table(pulse, points, quality_of_upstrokes(pulse, times, settings))
    return Detections(beats, pulse.screened, pulse.inverted)


def _decompose(signal: Doubles, rate: float) -> Doubles:
    """The non-stationary component, window by window; zero in those that fail screening."""
    ripple = np.zeros(len(signal))
    size, context = round(WINDOW_SECONDS * rate), round(CONTEXT_SECONDS * rate)
    for start in range(0, len(signal), size):
        first = max(min(start, len(signal) - size), 0)
        window = signal[first : first + size]
        if _passes_screening(window, rate):
            left = max(first - context, 0)
            normalised = (signal[left : first + size + context] - window.min()) / np.ptp(window)
            residual = non_stationary(normalised, _smoother(rate), ACCURACY, MAX_ROUNDS)
            ripple[start : start + size] = residual[start - left : start - left + size]
    return ripple


def _passes_screening(window: Doubles, rate: float) -> bool:
    """Whether a plausible number of peaks pass the window's upper quartile."""
    rank = 3 * len(window) // 4
    tall = positive_peaks(window - np.partition(window, rank)[rank]).shape[1]
    return 1 <= tall <= MAX_PEAKS_A_SECOND * len(window) / rate


@lru_cache
def _smoother(rate: float) -> Doubles:
    return savgol_coeffs(max(round(SMOOTHER_SECONDS * rate) | 1, 7), SMOOTHER_ORDER)


def _systolic_rises(pulse: PulseSignal, valleys: Doubles, crests: Doubles) -> Doubles:
    """The steepest point of each steep rise from a negative valley to a positive peak."""
    rate = pulse.slope.rate
    tops = _first_after(crests, valleys)
    interrupted = np.append(valleys[1:], np.inf) < tops
    rises = (tops - valleys < landmarks.LONGEST_RISE * rate) & ~interrupted
    middles = (valleys[rises] + tops[rises]) / 2
    times = np.unique(
        steepest_points(pulse.smooth_slope, middles, round(landmarks.STEEPEST_RADIUS * rate))
    )
    slopes = pulse.smooth_slope[np.round(times).astype(np.int64)].astype(np.float64)
    length = float(len(pulse.smooth_slope))
    steep = slopes > SYSTOLIC_SHARE * nearby_maximum(times, slopes, BLOCK_SECONDS * rate, length)
    times = times[steep & (slopes > 0)]
    return times[landmarks.far_enough_apart(times, rate)]


def _diastolic_landmarks(
    points: BeatTable, valleys: Doubles, crests: Doubles, rate: float
) -> Doubles:
    """The first negative valley clear of the peak, and the positive peak that follows it."""
    limits = np.fmin(points[END] - CLEARANCE * rate, points[ONSET] + landmarks.LONGEST_SHAPE * rate)
    notches = _first_after(valleys, points[SYSTOLIC_PEAK] + CLEARANCE * rate)
    peaks = _first_after(crests, notches)
    return np.where([notches < limits, peaks < limits], [notches, peaks], np.nan)


def _first_after(places: Doubles, earliest: Doubles) -> Doubles:
    return np.append(places, np.nan)[np.searchsorted(places, earliest)]
