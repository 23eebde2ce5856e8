"""Placing the landmarks (fiducial points) of each beat, given its upstroke."""

import numpy as np

from bsdtw_dask.kernels.arrays import copy_into
from bsdtw_dask.kernels.beats import landmarks
from bsdtw_dask.kernels.beats.mean_pulses import mean_pulses
from bsdtw_dask.kernels.dtw.bundles import (
    bundle_templates,
    resample_cycles,
    standardise,
    warp_points,
)
from bsdtw_dask.kernels.dtw.warping import align
from bsdtw_dask.kernels.jit import Doubles, Flags, Floats, Indices, kernel, stage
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

STEEPEST_RADIUS = 0.06
"""Seconds by which filters may disagree on the steepest point."""
HALF_RISE = 0.12
"""Seconds from the steepest point to the top of an ordinary upstroke."""
CLOSEST_BEATS = 0.2
LONGEST_FOOT = 0.3
"""Seconds from the onset to the steepest point."""
LONGEST_RISE = 0.45
"""Seconds from the steepest point to the systolic peak."""
LONGEST_SHAPE = 0.95
"""Seconds of a cycle that templates cover; a slower pulse only runs off for longer."""
BEATS_PER_GUIDE = 7
"""So many beats share a mean pulse, which also holds as many before and after them."""
OWN_NOTCH, NOTCH_PER_INTERVAL = 0.024, 0.3
"""Seconds that a beat's notch may lie from its mean pulse's; and more for each second by which its
interval differs from theirs, since a fuller heart ejects for longer."""
STEADY_INTERVAL = 0.1
"""Seconds. Beyond this difference, the mean pulse cannot stand in for a notch that is not seen."""
PLAIN_RISE, RISE_SECONDS = 0.05, 0.04
"""Nor can it where the beat has just risen at this share of its upstroke: its notch was earlier."""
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
    if len(upstrokes) < BEATS_PER_GUIDE:
        _add_warped_landmarks(slope, rate, points, cycles, templates, choices)
        return points
    # One pulse's fall has ripples that can pass for a faint notch. A mean keeps only the notch.
    reaches = points[END] - points[MAX_SLOPE]
    reaches[-1] = reaches[-2]
    before, after = round(LONGEST_FOOT * rate) + 1, round(LONGEST_SHAPE * rate)
    means, middles, usual = mean_pulses(
        slope, points[MAX_SLOPE], reaches, before, after, BEATS_PER_GUIDE
    )
    guides, some = systolic_landmarks(means, rate, middles), slice(0, None, BEATS_PER_GUIDE)
    copy_into(guides[END], middles + usual)
    _add_warped_landmarks(means, rate, guides, cycles[some].copy(), templates, choices[some].copy())
    _add_guided_landmarks(slope, rate, points, guides - middles, np.minimum(reaches, after))
    return points


@kernel
def _add_warped_landmarks(
    slope: Floats,
    rate: float,
    points: BeatTable,
    cycles: Doubles,
    templates: SlopeTemplates,
    choices: Indices,
) -> None:
    """Fill in the notch and the diastolic peak, near where the template's notch is warped to."""
    starts = np.fmin(points[ONSET], points[MAX_SLOPE])
    lengths = np.fmin(np.minimum(cycles, LONGEST_SHAPE * rate), points[END] - starts)
    guesses = warp_landmark(slope, starts, lengths, templates, choices, NOTCH)
    add_diastolic_landmarks(slope, rate, points, guesses)


@stage
def _add_guided_landmarks(
    slope: Floats, rate: float, points: BeatTable, guides: BeatTable, reaches: Doubles
) -> None:
    """Fill in each beat's own notch and diastolic peak if they lie near its guide's, or else those.

    `guides` are the landmarks of mean pulses and `reaches` the beats' ends, both from max slope.
    """
    steepest, peaks, ends = points[MAX_SLOPE], points[SYSTOLIC_PEAK], points[END]
    for k in range(len(steepest)):
        guide = k // BEATS_PER_GUIDE
        notch = steepest[k] + guides[NOTCH, guide]
        crest = steepest[k] + guides[DIASTOLIC_PEAK, guide]
        change = abs(reaches[max(k - 1, 0)] - guides[END, guide])
        radius = OWN_NOTCH * rate + NOTCH_PER_INTERVAL * max(change - OWN_NOTCH * rate, 0.0)
        end = ends[k] if ends[k] > 0 else len(slope) - 1.0
        own = landmarks.wave_near(slope, steepest[k], peaks[k], notch, end, radius)
        if own[0] > 0:
            points[NOTCH, k], points[DIASTOLIC_PEAK, k] = own
        elif change < STEADY_INTERVAL * rate and peaks[k] < notch and crest < end:
            before = slope[int(max(notch - RISE_SECONDS * rate, peaks[k])) : int(notch) + 1]
            if before.max() < PLAIN_RISE * slope[int(steepest[k] + 0.5)]:
                points[NOTCH, k], points[DIASTOLIC_PEAK, k] = notch, crest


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
