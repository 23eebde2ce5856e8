"""Beats placed by the tracked rate, wherever motion artefact hides the pulse."""

from collections.abc import Sequence

import numpy as np

from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.kernels.networks.dense import sigmoid
from bsdtw_dask.kernels.networks.inputs import Motion
from bsdtw_dask.kernels.signal.filters import moving_mean
from bsdtw_dask.kernels.signal.series import linear_at
from bsdtw_dask.methods.interface import Beats, Trace
from bsdtw_dask.methods.motion import rate
from bsdtw_dask.methods.motion.rate import RATE, TrackedRate
from bsdtw_dask.methods.steps.preprocessing import PulseSignal
from bsdtw_dask.methods.steps.table import link_beats, mark_artefact
from bsdtw_dask.methods.waveform.spans import overlaps
from bsdtw_dask.methods.waveform.times import closest
from bsdtw_dask.names import ACCELERATION, TIMES, USABLE_QUALITY

SHORTEST_SECONDS = 8.0
OFF_THE_RATE = 0.25
"""In motion, a beat with an interval this share off the tracked cycle is not the heart's."""
WEIGHTS = {
    Motion.CONSTANT: 0.25,
    Motion.PURITY: 3.50,
    Motion.FOOT_WANDER: -4.34,
    Motion.INTERVAL_ERROR: -1.85,
    Motion.QUALITY: 0.68,
}
"""They give the log-odds that a beat is free of motion. `pipelines.fit_motion` fits them."""
MIN_CONFIDENCE = 0.35
"""The confidence from which a tracked rate is reported."""
TIME_AFTER_RISE = 0.07
"""Seconds from the steepest rise to `time`, as the detector places it."""


def beats_in_motion(pulse: PulseSignal, beats: Beats, companions: Sequence[Trace]) -> Beats:
    """The detector's beats where they are free of motion, and tracked beats in between."""
    if (tracked := rate_in_motion(pulse, companions)) is None or not (tracked.moving >= 0.5).any():
        return beats
    kept = _clean_beats(pulse, beats, tracked) if beats and len(beats["time"]) else {}
    times = _tracked_times(tracked, len(pulse.smooth_slope) / pulse.slope.rate)
    wanted = np.interp(times, tracked.seconds, tracked.moving) >= 0.5
    wanted &= ~overlaps(pulse.screened.gaps, times - 0.1, times + 0.1)
    times = _without_kept(times[wanted], kept.get("time", np.empty(0)), tracked)

    placed = {name: np.full(len(times), np.nan) for name in kept or TIMES}
    placed |= {"time": times, "quality": np.zeros(len(times)), "artefact": np.zeros(len(times))}
    mark_artefact(placed, np.ones(len(times), bool), "motion")
    order = np.argsort(np.append(kept.get("time", ()), times))
    merged = {name: np.append(kept.get(name, ()), column)[order] for name, column in placed.items()}
    link_beats(merged, pulse.screened.gaps)
    rates, confidence, moving = (
        np.interp(merged["time"], tracked.seconds, v) for v in tracked[1:4]
    )
    confident = (confidence >= MIN_CONFIDENCE) & (moving >= 0.5)
    merged["tracked_rate"] = np.where(confident, rates, np.nan)
    return merged


def rate_in_motion(pulse: PulseSignal, companions: Sequence[Trace]) -> TrackedRate | None:
    """Track the pulse rate. Returns None without enough of the pulse and of an accelerometer."""
    axes = [one for one in companions if one.signal == ACCELERATION and len(one.samples) > one.fs]
    slope, points = pulse.slope, int(len(pulse.smooth_slope) / pulse.slope.rate * RATE)
    if not axes or points < SHORTEST_SECONDS * RATE:
        return None
    ppgs = [one for one in companions if one.signal != ACCELERATION]
    own = rate.resampled(slope.values, slope.rate, points, slope.origin)
    return rate.track_rate([own, *(rate.downsampled_slope(one, points) for one in ppgs)], axes)


def motion_inputs(pulse: PulseSignal, beats: Beats, tracked: TrackedRate) -> Doubles:
    """A row for each member of `Motion`, with a column for each beat."""
    rates, purity = (
        np.interp(beats["time"], tracked.seconds, v) for v in (tracked.rates, tracked.purity)
    )
    deviations = np.nan_to_num(np.abs(beats["ibi"] * rates / 60 - 1))
    level, onsets = pulse.smooth_slope.cumsum(), np.fmin(beats["onset"], beats["max_slope"])
    feet, tops = (linear_at(level, pulse.slope.points(t)) for t in (onsets, beats["systolic_peak"]))
    wander = np.minimum(np.abs(np.diff(feet, prepend=feet[0])) / (np.abs(tops - feet) + 1e-30), 2)
    rows = np.ones((len(Motion), len(rates)))
    rows[Motion.PURITY], rows[Motion.QUALITY] = purity, beats["quality"]
    rows[Motion.FOOT_WANDER] = moving_mean(wander.astype(np.float32), 2)
    rows[Motion.INTERVAL_ERROR] = np.sqrt(np.maximum(deviations, np.append(deviations[1:], 0)))
    return rows


def _clean_beats(pulse: PulseSignal, beats: Beats, tracked: TrackedRate) -> Beats:
    """The beats at rest, and those that are probably free of motion, with that as their quality."""
    rows = motion_inputs(pulse, beats, tracked)
    still = np.interp(beats["time"], tracked.seconds, tracked.moving) < 0.5
    probability = sigmoid(np.sum([WEIGHTS[name] * rows[name] for name in Motion], axis=0))
    clean = (
        (probability >= USABLE_QUALITY)
        & (rows[Motion.PURITY] > 0)
        & (rows[Motion.INTERVAL_ERROR] ** 2 < OFF_THE_RATE)
        & (beats["artefact"] == 0)
    )
    beats = beats | {"quality": np.where(still, beats["quality"], probability)}
    return {name: column[clean | still] for name, column in beats.items()}


def _tracked_times(tracked: TrackedRate, seconds: float) -> Doubles:
    """The times at which the tracked rate completes a cycle, drawn towards the measured phase."""
    instants = np.append(tracked.seconds, max(seconds, tracked.seconds[-1]) + 1e-3)
    paces = np.append(tracked.rates, tracked.rates[-1]) / 60
    turns = np.append(0, np.cumsum(np.diff(instants) * (paces[1:] + paces[:-1]) / 2))
    lead = np.exp(2j * np.pi * (tracked.phases - turns[:-1]))
    lead = np.unwrap(np.angle(np.convolve(lead, (1, 4, 1), "same"))) / (2 * np.pi)
    turns += np.append(lead, lead[-1])
    times = np.interp(np.arange(np.ceil(turns[0]), turns[-1]), turns, instants) + TIME_AFTER_RISE
    return times[times < seconds]


def _without_kept(times: Doubles, kept: Doubles, tracked: TrackedRate) -> Doubles:
    """The `times` that are not within half a cycle of a kept beat."""
    if not len(kept):
        return times
    cycles = 60 / np.interp(times, tracked.seconds, tracked.rates)
    return times[np.abs(kept[closest(times, kept)] - times) > 0.5 * cycles]
