"""How an arterial pressure behaves without pulses. Limits are in mmHg.

When the heart stops ejecting, the arteries go on emptying as they do in each diastole. So the
pressure sinks smoothly from its last pulse, within seconds, toward the static filling pressure.
A closed tap or a kink holds it up instead, and an open line lets it drop at once, or to zero.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.jit import Codes, Doubles, Flags
from bsdtw_dask.methods.episodes.definitions import Sign
from bsdtw_dask.methods.interface import Beats
from bsdtw_dask.methods.steps.arterial import LIMITS
from bsdtw_dask.methods.waveform.spans import true_runs
from bsdtw_dask.names import SYSTEMIC

BLOCKS = 15
"""A pause is described by so many means a second, which the slowest waveform can fill."""
RISE_SECONDS, PULSE_SHARE, SMALLEST_PULSE = 0.3, 0.2, 3.0
"""A rise within this time is a pulse if it has this share of the last pulses' height."""
STEP_SECONDS, STEP = 0.2, 20.0
"""No artery empties this fast, to half as far below its diastolic pressure."""
LATEST_ONSET = 25.0
"""Seconds after the last usable beat within which a decay must begin."""
FALL_SECONDS, STATIC, LEFT_SHARE = 10.0, 25.0, 0.75
"""By then, or by the end of a shorter pause, at most this share is left of what the diastolic
pressure had above a static one. It is not yet near zero, unless the line is open."""
SINKING_SHARE = 0.1
"""In the seconds after its first, a decay loses this share of its height over a zeroed line."""
SMOOTH_SECONDS, KNOCK_SHARE = 5.0, 0.5
"""For so long it does not rise, nor shake by this share of the pulses' height. Then help comes."""
USUAL_SECONDS = -20.0, -6.0
"""From a decay's start: the pulses whose height and rhythm were still the usual ones."""
FADED_SHARE, SUDDEN_SHARE, SAME_RHYTHM = 0.6, 0.5, 0.15
"""Shares of those. Fading pulses are below the first, and lose less than the second in one beat.
Their intervals change by less than the third."""
RIPPLE, RIPPLE_SHARE = 0.5, 0.5
"""A ripple at the last rhythm counts if it is this high, and has this share of the variance."""


class Pulses(NamedTuple):
    """What a channel showed just before a pause."""

    last: float
    """The time of the last usable beat."""
    trough: float
    peak: float
    swing: float
    beats: Beats

    @property
    def smallest(self) -> float:
        """The least rise that is a pulse."""
        return max(PULSE_SHARE * (self.peak - self.trough), SMALLEST_PULSE)


def mark_artery(
    signs: Codes, blocks: Doubles, start: float, pulses: Pulses | None, shortest: float
) -> list[tuple[int, int]]:
    """Give a sign to each run of `block_summaries` without a pulse, and return those runs."""
    means, trough = blocks[0], pulses.trough if pulses else np.inf
    rising = _change(means, RISE_SECONDS) > (pulses.smallest if pulses else SMALLEST_PULSE)
    steps = (_change(means, STEP_SECONDS) < -STEP) & (means < trough - STEP / 2)
    breaks, runs = true_runs(rising | steps | np.isnan(means)).tolist(), []
    for (before, after), (stop, _) in pairwise([(0, 0), *breaks, (len(means), 0)]):
        is_pulse = 0 < after - before < BLOCKS and rising[before:after].all()
        if stop - (first := before if is_pulse else after) < shortest * BLOCKS:
            continue
        onset, own = start + first / BLOCKS, signs[first:stop]
        follows = is_pulse and not (_is_fault(signs[:first]) | steps[:first]).any()
        if pulses and follows and _decays(blocks[:, first:stop], onset, pulses):
            own[:] = _cause(means[first:stop], onset, pulses)
        else:
            is_held = means[first + BLOCKS : stop].min() > max(trough, 2 * STATIC)
            own[own == Sign.UNCLEAR] = Sign.BLOCKED if is_held else Sign.STILL
        runs.append((first, stop))
    return runs


def _is_fault(signs: Codes) -> Flags:
    return (signs >= Sign.MISSING) & (signs <= Sign.DISTURBED)


def _change(means: Doubles, seconds: float) -> Doubles:
    lag, changes = round(seconds * BLOCKS), np.zeros(len(means))
    changes[lag:] = means[lag:] - means[: max(len(means) - lag, 0)]
    return changes


def _decays(blocks: Doubles, onset: float, pulses: Pulses) -> bool:
    """The blocks begin with a pulse, and hold no other."""
    means, zero, height = blocks[0], LIMITS[SYSTEMIC].zeroed, pulses.peak - pulses.trough
    judged, lows, highs = blocks[:, BLOCKS : round(SMOOTH_SECONDS * BLOCKS)]
    first = means[: round(FALL_SECONDS * BLOCKS)]
    early, soon, late = judged[0], *(np.median(some[-BLOCKS // 2 :]) for some in (judged, first))
    return bool(
        onset < pulses.last + LATEST_ONSET
        and means[:BLOCKS].max() < pulses.peak + height
        and late - STATIC <= LEFT_SHARE * max(pulses.trough - STATIC, 0)
        and early - soon >= SINKING_SHARE * (early - zero)
        and (judged - np.minimum.accumulate(judged)).max() <= pulses.smallest
        and (highs - lows).max() <= max(KNOCK_SHARE * height, STEP / 2)
        and first.min() > zero
    )


def _cause(means: Doubles, onset: float, pulses: Pulses) -> Sign:
    """Under a cuff the pulses fade by degrees in their old rhythm, or a ripple of them is left.

    If they shrink at once, they may as well be every second beat of a tachycardia.
    """
    times, heights = pulses.beats["time"], pulses.beats["amplitude"]
    first, middle, stop = times.searchsorted(onset + np.array([*USUAL_SECONDS, RISE_SECONDS]))
    if middle - first < 4:
        return Sign.DECAY
    cycle, shares = np.median(np.diff(times[first:middle])), heights[first:stop]
    shares = shares / np.median(heights[first:middle])
    if _has_ripple(means[BLOCKS : round(FALL_SECONDS * BLOCKS)], cycle):
        return Sign.BLOCKED
    is_in_step = (np.abs(np.diff(times[stop - 4 : stop]) / cycle - 1) < SAME_RHYTHM).all()
    if is_in_step and (shares[-2:] < FADED_SHARE).all():
        return Sign.BLOCKED if np.diff(shares).min() > -SUDDEN_SHARE else Sign.STILL
    return Sign.DECAY


def _has_ripple(means: Doubles, cycle: float) -> bool:
    """Whether what a smooth decay leaves over repeats itself after one cycle, and no sooner."""
    places, lag = np.linspace(-1, 1, len(means)), round(cycle * BLOCKS)
    if len(means) < 3 * lag:
        return False
    rest = means - np.polynomial.Polynomial.fit(places, means, 4)(places)
    shared = np.correlate(rest, rest, "full")[len(rest) - 1 :] / np.arange(len(rest), 0, -1)
    sooner = shared[(lag + 2) // 4 : lag // 2 + 2].max()
    return bool(shared[lag] > max(RIPPLE**2 / 2, RIPPLE_SHARE * shared[0], 2 * sooner))
