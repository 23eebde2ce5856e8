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
JUDGED_SECONDS, STATIC, LEFT_SHARE = 5.0, 25.0, 0.75
"""By then, at most this share is left of what the diastolic pressure had above a static one."""
SINKING_SHARE = 0.1
"""After its first second, a decay loses this share of what it has above an open line's level."""
KNOCK_SHARE = 0.5
"""A line that shakes by this share of the pulses' height is being handled."""
OPEN_SECONDS = 10.0
"""Within this time the pressure is not yet near zero, unless the line is open."""
FADED_SHARE, SAME_RHYTHM = 0.6, 0.15
"""Fading pulses are below this share of their height, and this near their last interval."""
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
            own[:] = Sign.BLOCKED if _goes_on(means[first:stop], onset, pulses) else Sign.DECAY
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
    judged, lows, highs = blocks[:, BLOCKS : round(JUDGED_SECONDS * BLOCKS)]
    early, late = judged[0], np.median(judged[-BLOCKS // 2 :])
    return bool(
        onset < pulses.last + LATEST_ONSET
        and means[:BLOCKS].max() < pulses.peak + height
        and late - STATIC <= LEFT_SHARE * max(pulses.trough - STATIC, 0)
        and early - late >= SINKING_SHARE * (early - zero)
        and (judged - np.minimum.accumulate(judged)).max() <= pulses.smallest
        and (highs - lows).max() <= max(KNOCK_SHARE * height, STEP / 2)
        and means[: round(OPEN_SECONDS * BLOCKS)].min() > zero
    )


def _goes_on(means: Doubles, onset: float, pulses: Pulses) -> bool:
    """Under a cuff the pulses fade away in their old rhythm, or a ripple of them is left."""
    times, heights = pulses.beats["time"], pulses.beats["amplitude"]
    first, middle, stop = times.searchsorted(onset + np.array([-20, -6, RISE_SECONDS]))
    if middle - first < 4:
        return False
    cycle = np.median(np.diff(times[first:middle]))
    is_in_step = (np.abs(np.diff(times[stop - 4 : stop]) / cycle - 1) < SAME_RHYTHM).all()
    has_faded = (heights[stop - 2 : stop] < FADED_SHARE * np.median(heights[first:middle])).all()
    return bool(is_in_step and has_faded) or _has_ripple(means[BLOCKS : 9 * BLOCKS], cycle)


def _has_ripple(means: Doubles, cycle: float) -> bool:
    """Whether what a smooth decay leaves over repeats itself after one cycle."""
    places, lag = np.linspace(-1, 1, len(means)), round(cycle * BLOCKS)
    if len(means) < 3 * lag:
        return False
    rest = means - np.polynomial.Polynomial.fit(places, means, 4)(places)
    shared = np.mean(rest[lag:] * rest[:-lag])
    return bool(shared > max(RIPPLE**2 / 2, RIPPLE_SHARE * rest.var()))
