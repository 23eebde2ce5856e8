"""From upstrokes to the landmarks of each beat."""

import numpy as np

from bsdtw_dask.kernels import landmarks
from bsdtw_dask.kernels.arrays import interpolated, least, put, scaled
from bsdtw_dask.kernels.bundles import cut, deal, follow, standardise
from bsdtw_dask.kernels.dtw import align
from bsdtw_dask.kernels.filters import convolve, every
from bsdtw_dask.kernels.jit import Doubles, Flags, Floats, Indices, kernel
from bsdtw_dask.methods.contract import CREST, END, MAX_SLOPE, NOTCH, ONSET, PEAK, TIME, Table
from bsdtw_dask.methods.steps.preparation import Pulse
from bsdtw_dask.methods.templates.patterns import POINTS, RADIUS, Patterns
from bsdtw_dask.methods.waveform.conditioning import butterworth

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


@kernel
def warp(
    sharp: Floats, starts: Doubles, spans: Doubles, slopes: Floats, choices: Indices, traced: int
) -> tuple[Floats, Floats]:
    """Align cycle `k` to `slopes[choices[k]]`. Returns what `align` does."""
    cycles = standardise(cut(sharp, starts, spans, POINTS))
    return align(cycles, deal(slopes, choices), RADIUS, traced)


@kernel
def carried(
    sharp: Floats,
    starts: Doubles,
    spans: Doubles,
    patterns: Patterns,
    choices: Indices,
    landmark: int,
) -> Doubles:
    """Where each cycle has a landmark of its template, along their warping path."""
    marks, earliest = np.empty(len(starts)), float(POINTS - 2)
    for k in range(len(starts)):
        marks[k] = patterns.marks[choices[k], landmark - ONSET]
        earliest = min(earliest, marks[k])
    traced = POINTS - max(int(earliest), 0)
    places = follow(warp(sharp, starts, spans, patterns.slopes, choices, traced)[1], marks)
    for k in range(len(starts)):
        places[k] = starts[k] + places[k] * spans[k] / (POINTS - 1)
    return places


def apart(times: Doubles, rate: float) -> Flags:
    """Which upstrokes lie far enough behind all earlier ones to be a beat of their own."""
    return times - np.maximum.accumulate(np.append(-np.inf, times[:-1])) >= CLOSEST_BEATS * rate


@kernel
def place(
    sharp: Floats,
    rate: float,
    upstrokes: Doubles,
    cycles: Doubles,
    patterns: Patterns,
    choices: Indices,
) -> Table:
    """All landmarks of each upstroke, in working points."""
    points, starts = systolic_landmarks(sharp, rate, upstrokes), np.empty(len(upstrokes))
    for k in range(len(starts)):
        starts[k] = least(points[ONSET, k], points[MAX_SLOPE, k])
    # Systole changes slowly, so in a long run of beats every few are enough to show the notch.
    step = WARPED_EVERY if len(starts) > MANY_BEATS else 1
    count = (len(starts) + step - 1) // step
    firsts, spans, chosen = np.empty(count), np.empty(count), np.empty(count, np.int64)
    for i in range(count):
        k = i * step
        firsts[i], chosen[i] = starts[k], choices[k]
        spans[i] = least(min(cycles[k], LONGEST_SHAPE * rate), points[END, k] - starts[k])
    systoles = carried(sharp, firsts, spans, patterns, chosen, NOTCH)
    for i in range(count):
        systoles[i] -= firsts[i]
    guesses = interpolated(starts, firsts, systoles)
    for k in range(len(starts)):
        guesses[k] += starts[k]
    return with_diastole(sharp, rate, points, guesses)


def against_prime(pulse: Pulse, upstrokes: Doubles) -> Table:
    """`place`, for the methods that have neither templates nor a cycle length of their own."""
    cycles, choices = np.full(len(upstrokes), np.inf), np.zeros(len(upstrokes), np.int64)
    prime = Patterns.of([pulse.prime])
    return place(pulse.sharp, pulse.slope.rate, upstrokes, cycles, prime, choices)


@kernel
def systolic_landmarks(sharp: Floats, rate: float, upstrokes: Doubles) -> Table:
    """Time, onset, steepest point, peak and end of each upstroke, in working points."""
    points, limits = np.empty((END + 1, len(upstrokes))), np.empty(len(upstrokes))
    put(points[TIME], upstrokes)
    put(points[MAX_SLOPE], landmarks.steepest(sharp, upstrokes, round(STEEPEST_REACH * rate)))
    put(points[ONSET], landmarks.onsets(sharp, points[MAX_SLOPE], round(LONGEST_FOOT * rate)))
    for k in range(len(limits)):
        points[END, k] = points[ONSET, k + 1] if k + 1 < len(limits) else np.nan
        limits[k] = least(points[END, k], points[MAX_SLOPE, k] + LONGEST_RISE * rate)
    put(points[PEAK], landmarks.systolic_peaks(sharp, points[MAX_SLOPE], limits))
    return points


@kernel
def with_diastole(sharp: Floats, rate: float, points: Table, guesses: Doubles) -> Table:
    """Fill in the notch and the diastolic peak, near the notch that the template suggests."""
    for k in range(len(guesses)):
        guesses[k] = -least(-guesses[k], -points[PEAK, k] - EARLIEST_NOTCH * rate)
    waves = landmarks.diastolic_waves(
        sharp, points[MAX_SLOPE], points[PEAK], guesses, points[END], NOTCH_TOLERANCE * rate
    )
    put(points[NOTCH], waves[0])
    put(points[CREST], waves[1])
    return points


def timing_band(rate: float) -> Floats:
    """The taps for `steadiest`. The band is so low that every other point is enough."""
    return butterworth(rate / 2, TIMING_HZ[1], 2, TIMING_HZ[0])


@kernel
def steadiest(sharp: Floats, rate: float, upstrokes: Doubles, taps: Floats) -> Doubles:
    """The instant of each upstroke that follows the heartbeat most closely, in working points.

    It is midway between the timing band's steepest point and its crest, whose errors differ.
    """
    band, halves = convolve(every(sharp, 2), taps, 1), scaled(upstrokes, 0.5, 0.0)
    steepest = landmarks.steepest(band, halves, round(STEEPEST_REACH * rate / 2))
    times = landmarks.rise_ends(band, steepest, round(LONGEST_FOOT * rate / 2))
    for k in range(len(times)):
        times[k] += 2 * steepest[k]
    return times
