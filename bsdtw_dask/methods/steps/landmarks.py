"""Placing the landmarks (fiducial points) of each beat, given its upstroke."""

import numpy as np

from bsdtw_dask.kernels.arrays import copy_into, interpolate
from bsdtw_dask.kernels.beats import landmarks
from bsdtw_dask.kernels.dtw.bundles import (
    bundle_templates,
    resample_cycles,
    standardise,
    warp_points,
)
from bsdtw_dask.kernels.dtw.warping import align
from bsdtw_dask.kernels.jit import Doubles, Flags, Floats, Indices, kernel, stage
from bsdtw_dask.kernels.signal.filters import convolve, decimate
from bsdtw_dask.methods.interface import (
    DIASTOLIC_PEAK,
    END,
    MAX_SLOPE,
    NOTCH,
    ONSET,
    SYSTOLIC_PEAK,
    TIME,
    BeatTable,
)
from bsdtw_dask.methods.steps.preprocessing import PulseSignal
from bsdtw_dask.methods.templates.template import POINTS, RADIUS, SlopeTemplates
from bsdtw_dask.methods.waveform.conditioning import butterworth

STEEPEST_RADIUS = 0.06
"""Seconds by which filters may disagree on the steepest point."""
TIMING_HZ = (1.0, 3.5)
"""The band that breathing, noise and reflected waves disturb least."""
HALF_RISE = 0.12
"""Seconds from the steepest point to the top of an ordinary upstroke."""
CLOSEST_BEATS = 0.2
LONGEST_FOOT = 0.3
"""Seconds from the onset to the steepest point."""
LONGEST_RISE = 0.45
"""Seconds from the steepest point to the systolic peak."""
LONGEST_SHAPE = 0.95
"""Seconds of a cycle that templates cover; a slower pulse only runs off for longer."""
MANY_BEATS, WARPED_EVERY = 128, 7
"""With many beats, only every seventh is warped. That is odd, to meet both beats of a bigeminy."""
NOTCH_TOLERANCE = 0.12
"""Seconds from the template's notch at which a beat's own is given a quarter of its weight."""
EARLIEST_NOTCH = 0.15
"""Seconds from the peak. A short cycle squeezes the template, but hardly shortens systole."""


@kernel
def warp_cycles(
    slope: Floats, starts: Doubles, lengths: Doubles, slopes: Floats, choices: Indices, traced: int
) -> tuple[Floats, Floats]:
    """Align cycle `k` to the template `slopes[choices[k]]`. Returns what `align` does."""
    cycles = standardise(resample_cycles(slope, starts, lengths, POINTS))
    return align(cycles, bundle_templates(slopes, choices), RADIUS, traced)


@kernel
def warp_landmark(
    slope: Floats,
    starts: Doubles,
    lengths: Doubles,
    templates: SlopeTemplates,
    choices: Indices,
    landmark: int,
) -> Doubles:
    """Carry one landmark from each cycle's template to the cycle, along their warping path."""
    points = templates.landmark_points[:, landmark - ONSET][choices]
    traced = POINTS - max(int(min(points.min(), POINTS - 2)), 0)
    _, paths = warp_cycles(slope, starts, lengths, templates.slopes, choices, traced)
    return starts + warp_points(paths, points) * lengths / (POINTS - 1)


def far_enough_apart(times: Doubles, rate: float) -> Flags:
    """Which upstrokes lie far enough after all earlier ones to be a beat of their own."""
    return times - np.maximum.accumulate(np.append(-np.inf, times[:-1])) >= CLOSEST_BEATS * rate


@kernel
def place_landmarks(
    slope: Floats,
    rate: float,
    upstrokes: Doubles,
    cycles: Doubles,
    templates: SlopeTemplates,
    choices: Indices,
) -> BeatTable:
    """All landmarks of each upstroke, in working points. `choices` are rows of `templates`."""
    points = systolic_landmarks(slope, rate, upstrokes)
    starts = np.fmin(points[ONSET], points[MAX_SLOPE])
    lengths = np.fmin(np.minimum(cycles, LONGEST_SHAPE * rate), points[END] - starts)
    # Systole changes slowly, so in a long run of beats every few are enough to show the notch.
    some = np.arange(0, len(starts), WARPED_EVERY if len(starts) > MANY_BEATS else 1)
    warped = starts[some]
    systoles = warp_landmark(slope, warped, lengths[some], templates, choices[some], NOTCH) - warped
    add_diastolic_landmarks(slope, rate, points, starts + interpolate(starts, warped, systoles))
    return points


def landmarks_from_prime(pulse: PulseSignal, upstrokes: Doubles) -> BeatTable:
    """Place the landmarks for a method that has neither templates nor a cycle length."""
    cycles, choices = np.full(len(upstrokes), np.inf), np.zeros(len(upstrokes), np.int64)
    prime = SlopeTemplates.of([pulse.prime])
    return place_landmarks(pulse.smooth_slope, pulse.slope.rate, upstrokes, cycles, prime, choices)


@kernel
def systolic_landmarks(slope: Floats, rate: float, upstrokes: Doubles) -> BeatTable:
    """A table with the time, onset, steepest point, peak and end of each upstroke."""
    points = np.full((END + 1, len(upstrokes)), np.nan)
    steepest = landmarks.steepest_points(slope, upstrokes, round(STEEPEST_RADIUS * rate))
    copy_into(points[TIME], upstrokes)
    copy_into(points[MAX_SLOPE], steepest)
    copy_into(points[ONSET], landmarks.onsets(slope, steepest, round(LONGEST_FOOT * rate)))
    copy_into(points[END], points[ONSET, 1:])
    limits = np.fmin(points[END], steepest + LONGEST_RISE * rate)
    copy_into(points[SYSTOLIC_PEAK], landmarks.systolic_peaks(slope, steepest, limits))
    return points


@kernel
def add_diastolic_landmarks(
    slope: Floats, rate: float, points: BeatTable, guesses: Doubles
) -> None:
    """Fill in the notch and the diastolic peak, near the notch that the template suggests."""
    guesses = np.fmax(guesses, points[SYSTOLIC_PEAK] + EARLIEST_NOTCH * rate)
    steepest, peaks, ends = points[MAX_SLOPE], points[SYSTOLIC_PEAK], points[END]
    waves = landmarks.diastolic_waves(slope, steepest, peaks, guesses, ends, NOTCH_TOLERANCE * rate)
    copy_into(points[NOTCH], waves[0])
    copy_into(points[DIASTOLIC_PEAK], waves[1])


def timing_filter(rate: float) -> Floats:
    """The band-pass for `beat_times`. The band is so low that every other point is enough."""
    return butterworth(rate / 2, TIMING_HZ[1], 2, TIMING_HZ[0])


@stage
def beat_times(slope: Floats, rate: float, upstrokes: Doubles, timing: Floats) -> Doubles:
    """The column `time`: the instant of each upstroke that follows the heartbeat most closely.

    It lies midway between the timing band's steepest point and its crest, whose errors differ.
    """
    band = convolve(decimate(slope, 2), timing, 1)
    steepest = landmarks.steepest_points(band, upstrokes / 2, round(STEEPEST_RADIUS * rate / 2))
    return landmarks.rise_ends(band, steepest, round(LONGEST_FOOT * rate / 2)) + 2 * steepest
