"""Beats under the tracked rate, wherever motion has spoilt the detector's own."""

from collections.abc import Sequence

import numpy as np

from bsdtw_dask.kernels.filters import moving_mean
from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.kernels.network import chances
from bsdtw_dask.kernels.series import read_at
from bsdtw_dask.methods.contract import Beats, Trace
from bsdtw_dask.methods.motion import rate
from bsdtw_dask.methods.motion.rate import RATE, Tracked
from bsdtw_dask.methods.steps.preparation import Pulse
from bsdtw_dask.methods.steps.table import link, spoil
from bsdtw_dask.methods.waveform.instants import closest
from bsdtw_dask.methods.waveform.spans import touches
from bsdtw_dask.names import ACCELERATION, TIMES, USABLE_QUALITY

SHORTEST_SECONDS = 8.0
OFF_THE_RATE = 0.25
"""In motion, a beat with an interval this share off the tracked cycle is not the heart's."""
WEIGHTS = np.array([0.99, 3.43, -4.23, -3.05, 0.37])
"""Log-odds that motion has spared a beat, by `describe`'s rows. See pipelines/fit_motion.py."""
CLEAR = 0.35
"""The clarity from which the tracked rate is sure."""
TIME_AFTER_RISE = 0.07
"""Seconds from the steepest rise to `time`, as the detector places it."""


def through_motion(pulse: Pulse, beats: Beats, companions: Sequence[Trace]) -> Beats:
    """The detector's beats where motion has spared them, and tracked ones between."""
    if (tracked := follow(pulse, companions)) is None or not (tracked.moving >= 0.5).any():
        return beats
    kept = _spared(pulse, beats, tracked) if beats and len(beats["time"]) else {}
    times = _cycles(tracked, len(pulse.sharp) / pulse.slope.rate)
    wanted = np.interp(times, tracked.seconds, tracked.moving) >= 0.5
    wanted &= ~touches(pulse.screened.gaps, times - 0.1, times + 0.1)
    times = _between(times[wanted], kept.get("time", np.empty(0)), tracked)

    placed = {name: np.full(len(times), np.nan) for name in kept or TIMES}
    placed |= {"time": times, "quality": np.zeros(len(times)), "artefact": np.zeros(len(times))}
    spoil(placed, np.ones(len(times), bool), "motion")
    order = np.argsort(np.append(kept.get("time", ()), times))
    merged = {name: np.append(kept.get(name, ()), column)[order] for name, column in placed.items()}
    link(merged, pulse.screened.gaps)
    rates, clarity, moving = (np.interp(merged["time"], tracked.seconds, v) for v in tracked[1:4])
    merged["tracked_rate"] = np.where((clarity >= CLEAR) & (moving >= 0.5), rates, np.nan)
    return merged


def follow(pulse: Pulse, companions: Sequence[Trace]) -> Tracked | None:
    """None without enough of the pulse and of an accelerometer."""
    axes = [one for one in companions if one.signal == ACCELERATION and len(one.samples) > one.fs]
    slope, points = pulse.slope, int(len(pulse.sharp) / pulse.slope.rate * RATE)
    if not axes or points < SHORTEST_SECONDS * RATE:
        return None
    others = [rate.thinned(one, points) for one in companions if one.signal != ACCELERATION]
    return rate.track(
        [rate.resampled(slope.values, slope.rate, points, slope.origin), *others], axes
    )


def describe(pulse: Pulse, beats: Beats, tracked: Tracked) -> Doubles:
    """Rows: one, spectral purity, the feet's wander, the intervals' error, and quality."""
    rates, purity = (
        np.interp(beats["time"], tracked.seconds, v) for v in (tracked.rates, tracked.purity)
    )
    strays = np.nan_to_num(np.abs(beats["ibi"] * rates / 60 - 1))
    level, onsets = pulse.sharp.cumsum(), np.fmin(beats["onset"], beats["max_slope"])
    feet, tops = (read_at(level, pulse.slope.points(t)) for t in (onsets, beats["systolic_peak"]))
    wander = np.minimum(np.abs(np.diff(feet, prepend=feet[0])) / (np.abs(tops - feet) + 1e-30), 2)
    strays = np.sqrt(np.maximum(strays, np.append(strays[1:], 0)))
    return np.array(
        [
            np.ones(len(rates)),
            purity,
            moving_mean(wander.astype(np.float32), 2),
            strays,
            beats["quality"],
        ]
    )


def _spared(pulse: Pulse, beats: Beats, tracked: Tracked) -> Beats:
    """The beats at rest, and those that motion has left whole, with the chance of that."""
    rows, still = (
        describe(pulse, beats, tracked),
        np.interp(beats["time"], tracked.seconds, tracked.moving) < 0.5,
    )
    chance = chances((WEIGHTS[:, None] * rows).sum(axis=0))
    whole = (
        (chance >= USABLE_QUALITY)
        & (rows[1] > 0)
        & (rows[3] ** 2 < OFF_THE_RATE)
        & (beats["artefact"] == 0)
    )
    beats = beats | {"quality": np.where(still, beats["quality"], chance)}
    return {name: column[whole | still] for name, column in beats.items()}


def _cycles(tracked: Tracked, seconds: float) -> Doubles:
    """The times at which the tracked rate completes a cycle, drawn towards the measured phase."""
    instants = np.append(tracked.seconds, max(seconds, tracked.seconds[-1]) + 1e-3)
    paces = np.append(tracked.rates, tracked.rates[-1]) / 60
    turns = np.append(0, np.cumsum(np.diff(instants) * (paces[1:] + paces[:-1]) / 2))
    lead = np.exp(2j * np.pi * (tracked.phases - turns[:-1]))
    lead = np.unwrap(np.angle(np.convolve(lead, (1, 4, 1), "same"))) / (2 * np.pi)
    turns += np.append(lead, lead[-1])
    times = np.interp(np.arange(np.ceil(turns[0]), turns[-1]), turns, instants) + TIME_AFTER_RISE
    return np.asarray(times[times < seconds])


def _between(times: Doubles, kept: Doubles, tracked: Tracked) -> Doubles:
    """Those of `times` that no kept beat stands for."""
    if not len(kept):
        return times
    cycles = 60 / np.interp(times, tracked.seconds, tracked.rates)
    return np.asarray(times[np.abs(kept[closest(times, kept)] - times) > 0.5 * cycles])
