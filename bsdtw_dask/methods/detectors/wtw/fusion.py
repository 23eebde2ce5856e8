"""One series of beats from all channels of a recording, by Weighted Time Warping."""

from collections.abc import Sequence

import numpy as np

from bsdtw_dask.kernels.beats.candidates import PathCosts, best_path
from bsdtw_dask.kernels.jit import Doubles, Flags
from bsdtw_dask.kernels.lanes import LANES
from bsdtw_dask.kernels.signal.filters import moving_mean
from bsdtw_dask.kernels.signal.series import linear_at, running_median
from bsdtw_dask.methods.detectors.wtw import warping
from bsdtw_dask.methods.detectors.wtw.channel_beats import ChannelBeats, find_channel_beats
from bsdtw_dask.methods.detectors.wtw.delays import align_channels
from bsdtw_dask.methods.interface import Beats, Detections, Trace
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps.qrs import RATE
from bsdtw_dask.methods.steps.table import link_beats
from bsdtw_dask.methods.waveform.cycle_length import LONGEST_CYCLE, SHORTEST_CYCLE
from bsdtw_dask.methods.waveform.screening import ScreenedSignal, screen
from bsdtw_dask.methods.waveform.spans import overlaps, true_runs
from bsdtw_dask.methods.waveform.times import closest
from bsdtw_dask.names import LANDMARKS, PULSE_SIGNALS, USABLE_QUALITY, WEIGHTS

DECIMATION = round(RATE / warping.RATE)
SAME_BEAT = 0.11 * RATE
"""Half the shortest interval, so that no beat of a channel can vote twice."""
LEAD_VOTE, PULSE_VOTE, PULSE_ABSENCE = 4.0, 3.2, 0.5
"""Log-odds of a heartbeat from a clean channel. An early heartbeat may raise no pulse, so the lack
of a pulse counts for less than a pulse does."""
BOUNDARY_VOTE, BEAT_PENALTY = 0.5, 0.5
PATH_COSTS = PathCosts(early=3.0, early_cap=0.7, late=3.0, late_cap=0.5, shortest=0.22)
TIMING_WEIGHT = 0.15
"""Even a lead with this little weight times a beat better than a pulse can."""


def find_beats(traces: Sequence[Trace], settings: Settings) -> Detections:
    """Warp the channels together, then refine the boundaries on each channel's own beats."""
    points = round(max(len(trace.samples) / trace.fs for trace in traces) * RATE)
    screens = {i: screen(t.samples, t.fs) for i, t in enumerate(traces) if len(t.samples) >= t.fs}
    by_index = _all_channel_beats(traces, screens, points, settings)
    common = _common_gaps(list(screens.values()), points)
    channels = list(by_index.values())
    if not any(channel.sqi.any() for channel in channels):
        return Detections({}, common)
    reference = align_channels(channels)

    grid = np.arange(0.0, points, DECIMATION)
    sqi = np.stack([channel.sqi_at(grid) for channel in channels], axis=1)
    boundaries, matches = _segment(channels, grid, sqi)
    heartbeats = [channel.heartbeats[channel.sqi > 0] for channel in channels]
    candidates = np.unique(np.concatenate([boundaries, *heartbeats]))
    weights = _weights(channels, candidates, boundaries, matches)
    chosen = _vote(channels, candidates, weights, boundaries)
    if not chosen.any():
        return Detections({}, common)

    times, weights = candidates[chosen], weights[:, chosen]
    beats = {"time": _refine(channels, reference, times, weights) / RATE}
    beats |= _landmarks(by_index, times)
    beats["quality"] = (weights * [_has_beat_at(one, times) for one in channels]).max(axis=0)
    shares = dict(zip(by_index, weights / np.maximum(weights.sum(axis=0), 1e-30), strict=True))
    beats |= {WEIGHTS[i]: shares.get(i, np.zeros(len(times))) for i in range(len(traces))}
    link_beats(beats, true_runs(sqi.max(axis=1) < warping.LOST) / warping.RATE)
    return Detections(beats, common)


def _all_channel_beats(
    traces: Sequence[Trace], screens: dict[int, ScreenedSignal], points: int, settings: Settings
) -> dict[int, ChannelBeats]:
    """Arterial lines come first: their onsets help a lead to tell its QRS from pacing spikes."""
    by_index, onsets = {}, np.empty(0)
    for i in sorted(screens, key=lambda i: traces[i].signal != "abp"):
        if channel := find_channel_beats(traces[i], screens[i], points, settings, onsets):
            by_index[i] = channel
            if channel.signal == "abp" and channel.pulses and not len(onsets):
                onsets = channel.pulses["onset"][channel.sqi >= USABLE_QUALITY]
                onsets = onsets[~np.isnan(onsets)]
    return dict(sorted(by_index.items()))


def _segment(channels: list[ChannelBeats], grid: Doubles, sqi: Doubles) -> tuple[Doubles, Doubles]:
    """The paper's pass: boundaries, and each channel's match to the template at each."""
    signals = np.zeros((len(grid), LANES), np.float32)
    for lane, channel in enumerate(channels):
        delays = np.interp(grid, channel.heartbeats, channel.delays)
        signals[:, lane] = linear_at(moving_mean(channel.activity, DECIMATION // 2), grid + delays)
    beats = max(channels, key=lambda channel: channel.sqi.sum()).heartbeats / DECIMATION
    if not SHORTEST_CYCLE <= np.median(np.diff(beats)) / warping.RATE <= LONGEST_CYCLE:
        return np.empty(0), np.empty((0, len(channels)))
    segmentation = warping.segment(signals, sqi, warping.first_template(signals, sqi, beats))
    return DECIMATION * segmentation.boundaries, segmentation.matches


def _weights(
    channels: list[ChannelBeats], times: Doubles, boundaries: Doubles, matches: Doubles
) -> Doubles:
    """Each channel's weight at `times`. Its match is relative, since an ectopic beat lowers all."""
    weights = np.array([channel.sqi_at(times) for channel in channels])
    if len(boundaries):
        sqi = np.stack([channel.sqi_at(boundaries) for channel in channels], axis=1)
        # A dead channel matches its own flat template perfectly, so it sets no standard.
        alive = sqi >= sqi.max(axis=1, keepdims=True) / 2
        best = np.where(alive, matches, 0).max(axis=1, keepdims=True)
        relative = np.sqrt(np.minimum(matches / np.maximum(best, 1e-30), 1))
        for row, match in zip(weights, relative.T, strict=True):
            row *= np.interp(times, boundaries, running_median(match.copy(), 2))
    return weights


def _has_beat_at(channel: ChannelBeats, times: Doubles) -> Flags:
    return np.abs(channel.heartbeats[closest(times, channel.heartbeats)] - times) < SAME_BEAT


def _vote(
    channels: list[ChannelBeats], times: Doubles, weights: Doubles, boundaries: Doubles
) -> Flags:
    """The best path by the leads' vote and the pulses', however many channels each has."""
    leads = np.array([channel.is_lead for channel in channels])
    seen = np.array([_has_beat_at(channel, times) for channel in channels])
    rewards = np.full(len(times), -BEAT_PENALTY)
    for members, vote, absence in ((leads, LEAD_VOTE, 1.0), (~leads, PULSE_VOTE, PULSE_ABSENCE)):
        if members.any():
            votes = weights[members] ** 2
            signs = np.where(seen[members], 1, -absence)
            agreement = (votes * signs).sum(axis=0) / (votes.sum(axis=0) + 1e-30)
            rewards += vote * weights[members].max(axis=0) * agreement
    cycles = np.ones(len(times))
    if len(boundaries) > 2:
        rewards[np.abs(boundaries[closest(times, boundaries)] - times) < SAME_BEAT] += BOUNDARY_VOTE
        cycles = np.interp(times, boundaries[1:], running_median(np.diff(boundaries), 4)) / RATE
    for channel, weight in zip(channels, weights, strict=True):  # of close candidates, the surest
        bonus = 0.02 if channel.is_lead else 0.01
        rewards += np.where(np.isin(times, channel.heartbeats), bonus * weight, 0)
    rewards[weights.max(axis=0) < warping.LOST] = -np.inf
    flat = np.zeros(len(times))
    chosen = np.zeros(len(times), bool)
    chosen[best_path(times / RATE, rewards, flat, cycles, flat + 1, PATH_COSTS)] = True
    return chosen


def _refine(
    channels: list[ChannelBeats], reference: ChannelBeats, times: Doubles, weights: Doubles
) -> Doubles:
    """The weighted mean of what the leads say or, without them, of what the pulses say."""
    own = np.array([one.heartbeats[closest(times, one.heartbeats)] for one in channels])
    votes = np.where(np.abs(own - times) < SAME_BEAT, weights, 0)
    leads = np.array([one.is_lead or (one is reference and not one.electrical) for one in channels])
    votes[~leads] = np.where((votes[leads] < TIMING_WEIGHT).all(axis=0), votes[~leads], 0)
    votes = votes**4
    refined = times + (votes * (own - times)).sum(axis=0) / (votes.sum(axis=0) + 1e-30)
    # Refining must not reorder beats.
    limit = PATH_COSTS.shortest * RATE / 3
    return np.clip(refined, times - limit, times + limit)


def _landmarks(by_index: dict[int, ChannelBeats], times: Doubles) -> Beats:
    """The landmarks of the best pulse channel, for the beats that it has."""
    pulses = [one for one in by_index.values() if not one.electrical and one.sqi.any()]
    if not pulses:
        return {name: np.full(len(times), np.nan) for name in LANDMARKS}
    best = max(pulses, key=lambda one: one.sqi.sum() * (2 if one.signal in PULSE_SIGNALS else 1))
    nearest, seen = closest(times, best.heartbeats), _has_beat_at(best, times)
    number = next(index + 1 for index, channel in by_index.items() if channel is best)
    marks = {name: best.pulses[name][nearest] for name in LANDMARKS} | {"landmark_index": number}
    return {name: np.where(seen, values, np.nan) for name, values in marks.items()}


def _common_gaps(screens: list[ScreenedSignal], points: int) -> ScreenedSignal:
    """The stretches that are missing in every channel, and those that are missing or flat."""
    seconds = (np.arange(0, points, DECIMATION) + DECIMATION / 2) / RATE
    missing, lost = (
        np.all([overlaps(getattr(one, name), seconds, seconds) for one in screens], axis=0)
        for name in ("missing", "gaps")
    )
    gone, flat, gaps = (true_runs(f) / warping.RATE for f in (missing, lost & ~missing, lost))
    return ScreenedSignal(np.empty(0, np.float32), gone, flat, gaps[:0], gaps, gaps[:0])
