"""From upstrokes to the landmarks of each beat."""

from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels import landmarks
from bsdtw_dask.kernels.bundles import cut, deal, follow, standardise
from bsdtw_dask.kernels.dtw import align
from bsdtw_dask.kernels.filters import convolve
from bsdtw_dask.kernels.jit import Doubles, Flags, Indices
from bsdtw_dask.methods.contract import Beats
from bsdtw_dask.methods.steps.preparation import Pulse
from bsdtw_dask.methods.templates.patterns import POINTS, RADIUS, Pattern
from bsdtw_dask.methods.waveform.conditioning import butterworth
from bsdtw_dask.names import LANDMARKS

STEEPEST_REACH = 0.06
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
"""An odd step, so that both beats of a bigeminy are warped."""
NOTCH_TOLERANCE = 0.12
"""Seconds from the template's notch at which a beat's own is given a quarter of its weight."""
EARLIEST_NOTCH = 0.15
"""Seconds from the peak. A short cycle squeezes the template, but hardly shortens systole."""


class Warped(NamedTuple):
    """Cycles aligned to their templates."""

    costs: Doubles
    marks: dict[str, Doubles]
    """Each template landmark, carried along the warping path, in working points."""


def warp(
    pulse: Pulse,
    starts: Doubles,
    spans: Doubles,
    patterns: list[Pattern],
    choices: Indices,
    carried: tuple[str, ...],
) -> Warped:
    """Align cycle `k` to `patterns[choices[k]]`, and carry the named landmarks over."""
    cycles = standardise(cut(pulse.sharp, starts, spans, POINTS))
    templates = deal(np.array([pattern.slope for pattern in patterns]), choices)
    marks = np.array([pattern.marks for pattern in patterns]).T
    earliest = min((marks[LANDMARKS.index(name)].min() for name in carried), default=POINTS)
    costs, paths = align(
        cycles, templates, RADIUS, POINTS - max(min(int(earliest), POINTS - 2), 0) if carried else 0
    )
    places = {
        name: starts + follow(paths, marks[LANDMARKS.index(name)][choices]) * spans / (POINTS - 1)
        for name in carried
    }
    return Warped(costs.ravel()[: len(starts)].astype(np.float64), places)


def apart(times: Doubles, rate: float) -> Flags:
    """Which upstrokes lie far enough behind all earlier ones to be a beat of their own."""
    return times - np.maximum.accumulate(np.append(-np.inf, times[:-1])) >= CLOSEST_BEATS * rate


def place(
    pulse: Pulse, upstrokes: Doubles, cycles: Doubles, patterns: list[Pattern], choices: Indices
) -> Beats:
    """All landmarks of each upstroke, in working points."""
    points = systolic_landmarks(pulse, upstrokes)
    starts = np.fmin(points["onset"], points["max_slope"])
    usual = np.minimum(cycles, LONGEST_SHAPE * pulse.slope.rate)
    spans = np.fmin(usual, points["end"] - starts)
    # Systole changes slowly, so in a long run of beats every few are enough to show the notch.
    some = slice(None, None, WARPED_EVERY if len(starts) > MANY_BEATS else 1)
    first, lengths, chosen = starts[some].copy(), spans[some].copy(), choices[some].copy()
    notches = warp(pulse, first, lengths, patterns, chosen, ("dicrotic_notch",)).marks
    guesses = starts + np.interp(starts, first, notches["dicrotic_notch"] - first)
    return points | diastolic_landmarks(pulse, points, guesses)


def against_prime(pulse: Pulse, upstrokes: Doubles) -> Beats:
    """`place`, for the methods that have neither templates nor a cycle length of their own."""
    count = len(upstrokes)
    return place(pulse, upstrokes, np.full(count, np.inf), [pulse.prime], np.zeros(count, np.int64))


def systolic_landmarks(pulse: Pulse, upstrokes: Doubles) -> Beats:
    """Onset, steepest point, peak and end of each upstroke, in working points."""
    rate, slope = pulse.slope.rate, pulse.sharp
    steepest = landmarks.steepest(slope, upstrokes, round(STEEPEST_REACH * rate))
    onsets = landmarks.onsets(slope, steepest, round(LONGEST_FOOT * rate))
    ends = np.append(onsets[1:], np.nan)
    peaks = landmarks.systolic_peaks(slope, steepest, np.fmin(ends, steepest + LONGEST_RISE * rate))
    return {"onset": onsets, "max_slope": steepest, "systolic_peak": peaks, "end": ends}


def steadiest(pulse: Pulse, upstrokes: Doubles) -> Doubles:
    """The instant of each upstroke that follows the heartbeat most closely, in working points.

    It is midway between the timing band's steepest point and its crest, whose errors differ.
    """
    rate = pulse.slope.rate / 2  # the band is so low that every other point is enough
    band = convolve(pulse.sharp[::2].copy(), butterworth(rate, TIMING_HZ[1], 2, TIMING_HZ[0]), 1)
    steepest = landmarks.steepest(band, upstrokes / 2, round(STEEPEST_REACH * rate))
    return 2 * steepest + landmarks.rise_ends(band, steepest, round(LONGEST_FOOT * rate))


def diastolic_landmarks(pulse: Pulse, beats: Beats, guesses: Doubles) -> Beats:
    """Notch and diastolic peak, near the notch that the template suggests, in working points."""
    rate = pulse.slope.rate
    guesses = np.fmax(guesses, beats["systolic_peak"] + EARLIEST_NOTCH * rate)
    notches, crests = landmarks.diastolic_waves(
        pulse.sharp,
        beats["max_slope"],
        beats["systolic_peak"],
        guesses,
        beats["end"],
        NOTCH_TOLERANCE * rate,
    )
    return {"dicrotic_notch": notches, "diastolic_peak": crests}
