"""One series of beats from all channels of a recording, by Weighted Time Warping."""

from collections.abc import Sequence

import numpy as np

from bsdtw_dask.kernels.candidates import Rhythm, best_path
from bsdtw_dask.kernels.filters import moving_mean
from bsdtw_dask.kernels.jit import Doubles, Flags
from bsdtw_dask.kernels.lanes import LANES
from bsdtw_dask.kernels.series import read_at, running_median
from bsdtw_dask.methods.contract import Beats, Findings, Trace
from bsdtw_dask.methods.detectors.wtw import warping
from bsdtw_dask.methods.detectors.wtw.channel_beats import Witness, hear
from bsdtw_dask.methods.detectors.wtw.delays import tie
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps.qrs import RATE
from bsdtw_dask.methods.steps.table import link
from bsdtw_dask.methods.waveform.cycle_length import LONGEST_CYCLE, SHORTEST_CYCLE
from bsdtw_dask.methods.waveform.instants import closest
from bsdtw_dask.methods.waveform.screening import Screened, screen
from bsdtw_dask.methods.waveform.spans import runs_of, touches
from bsdtw_dask.names import LANDMARKS, PULSE_SIGNALS, USABLE_QUALITY, WEIGHTS

THINNING = round(RATE / warping.RATE)
SAME_BEAT = 0.11 * RATE
"""Half the shortest interval, so that no beat of a channel can vote twice."""
LEAD_VOTE, PULSE_VOTE, PULSE_ABSENCE = 4.0, 3.2, 0.5
"""Log-odds of a heartbeat from a trusted channel. One that is early may raise no pulse, so the
lack of a pulse counts for less than a pulse does."""
BOUNDARY_VOTE, DOUBT = 0.5, 0.5
RHYTHM = Rhythm(early=3.0, early_cap=0.7, late=3.0, late_cap=0.5, shortest=0.22)
TIMING_WEIGHT = 0.15
"""Even a lead with this little weight times a beat better than a pulse can."""


def find_beats(traces: Sequence[Trace], settings: Settings) -> Findings:
    """Warp the channels together, then refine the boundaries on each channel's own beats."""
    points = round(max(len(trace.samples) / trace.fs for trace in traces) * RATE)
    screens = {i: screen(t.samples, t.fs) for i, t in enumerate(traces) if len(t.samples) >= t.fs}
    heard = _hear_all(traces, screens, points, settings)
    common = _common_faults(list(screens.values()), points)
    witnesses = list(heard.values())
    if not any(witness.trust.any() for witness in witnesses):
        return Findings({}, common)
    anchor = tie(witnesses)

    grid = np.arange(0.0, points, THINNING)
    trust = np.stack([witness.trust_at(grid) for witness in witnesses], axis=1)
    boundaries, matches = _segment(witnesses, grid, trust)
    candidates = np.unique(
        np.concatenate([boundaries, *(w.heartbeats[w.trust > 0] for w in witnesses)])
    )
    weights = _weights(witnesses, candidates, boundaries, matches)
    chosen = _vote(witnesses, candidates, weights, boundaries)
    if not chosen.any():
        return Findings({}, common)

    times, weights = candidates[chosen], weights[:, chosen]
    beats = {"time": _refine(witnesses, anchor, times, weights) / RATE}
    beats |= _landmarks(heard, times)
    beats["quality"] = (weights * [_sees(witness, times) for witness in witnesses]).max(axis=0)
    shares = dict(zip(heard, weights / np.maximum(weights.sum(axis=0), 1e-30), strict=True))
    beats |= {WEIGHTS[i]: shares.get(i, np.zeros(len(times))) for i in range(len(traces))}
    link(beats, runs_of(trust.max(axis=1) < warping.LOST) / warping.RATE)
    return Findings(beats, common)


def _hear_all(
    traces: Sequence[Trace], screens: dict[int, Screened], points: int, settings: Settings
) -> dict[int, Witness]:
    """Arterial lines come first: their onsets help a lead to tell its QRS from pacing spikes."""
    heard, onsets = {}, np.empty(0)
    for i in sorted(screens, key=lambda i: traces[i].signal != "abp"):
        if witness := hear(traces[i], screens[i], points, settings, onsets):
            heard[i] = witness
            if witness.signal == "abp" and witness.pulses and not len(onsets):
                onsets = witness.pulses["onset"][witness.trust >= USABLE_QUALITY]
                onsets = onsets[~np.isnan(onsets)]
    return dict(sorted(heard.items()))


def _segment(witnesses: list[Witness], grid: Doubles, trust: Doubles) -> tuple[Doubles, Doubles]:
    """The paper's pass: boundaries, and each channel's match to the template at each."""
    signals = np.zeros((len(grid), LANES), np.float32)
    for lane, witness in enumerate(witnesses):
        delays = np.interp(grid, witness.heartbeats, witness.delays)
        signals[:, lane] = read_at(moving_mean(witness.activity, THINNING // 2), grid + delays)
    beats = max(witnesses, key=lambda witness: witness.trust.sum()).heartbeats / THINNING
    if not SHORTEST_CYCLE <= np.median(np.diff(beats)) / warping.RATE <= LONGEST_CYCLE:
        return np.empty(0), np.empty((0, len(witnesses)))
    track = warping.track(signals, trust, warping.first_template(signals, trust, beats))
    return THINNING * track.boundaries, track.matches


def _weights(
    witnesses: list[Witness], times: Doubles, boundaries: Doubles, matches: Doubles
) -> Doubles:
    """A row for each channel. An ectopic beat spoils the match of all alike, so it is relative."""
    weights = np.array([witness.trust_at(times) for witness in witnesses])
    if len(boundaries):
        trust = np.stack([witness.trust_at(boundaries) for witness in witnesses], axis=1)
        # A dead channel matches its own flat template perfectly, so it sets no standard.
        best = (matches * (trust >= trust.max(axis=1, keepdims=True) / 2)).max(
            axis=1, keepdims=True
        )
        relative = np.sqrt(np.minimum(matches / np.maximum(best, 1e-30), 1))
        for row, match in zip(weights, relative.T, strict=True):
            row *= np.interp(times, boundaries, running_median(match.copy(), 2))
    return weights


def _sees(witness: Witness, times: Doubles) -> Flags:
    return np.abs(witness.heartbeats[closest(times, witness.heartbeats)] - times) < SAME_BEAT


def _vote(witnesses: list[Witness], times: Doubles, weights: Doubles, boundaries: Doubles) -> Flags:
    """The best path by the leads' vote and the pulses', however many channels each has."""
    leads = np.array([witness.is_lead for witness in witnesses])
    seen = np.array([_sees(witness, times) for witness in witnesses])
    rewards = np.full(len(times), -DOUBT)
    for members, vote, absence in ((leads, LEAD_VOTE, 1.0), (~leads, PULSE_VOTE, PULSE_ABSENCE)):
        if members.any():
            say = weights[members] ** 2
            verdict = (say * np.where(seen[members], 1, -absence)).sum(axis=0) / (
                say.sum(axis=0) + 1e-30
            )
            rewards += vote * weights[members].max(axis=0) * verdict
    cycles = np.ones(len(times))
    if len(boundaries) > 2:
        rewards += BOUNDARY_VOTE * (
            np.abs(boundaries[closest(times, boundaries)] - times) < SAME_BEAT
        )
        cycles = np.interp(times, boundaries[1:], running_median(np.diff(boundaries), 4)) / RATE
    for witness, weight in zip(witnesses, weights, strict=True):  # of close candidates, the surest
        rewards += 0.01 * (1 + witness.is_lead) * weight * np.isin(times, witness.heartbeats)
    rewards[weights.max(axis=0) < warping.LOST] = -np.inf
    flat = np.zeros(len(times))
    chosen = np.zeros(len(times), bool)
    chosen[best_path(times / RATE, rewards, flat, cycles, flat + 1, RHYTHM)] = True
    return chosen


def _refine(witnesses: list[Witness], anchor: Witness, times: Doubles, weights: Doubles) -> Doubles:
    """The weighted mean of what the leads say or, without them, of what the pulses say."""
    own = np.array([w.heartbeats[closest(times, w.heartbeats)] for w in witnesses])
    say = np.where(np.abs(own - times) < SAME_BEAT, weights, 0)
    leads = np.array([w.is_lead or (w is anchor and not w.electrical) for w in witnesses])
    say[~leads] *= (say[leads] < TIMING_WEIGHT).all(axis=0)
    say = say**4
    refined = times + (say * (own - times)).sum(axis=0) / (say.sum(axis=0) + 1e-30)
    # Refining must not reorder beats.
    return np.asarray(
        np.clip(refined, times - RHYTHM.shortest * RATE / 3, times + RHYTHM.shortest * RATE / 3)
    )


def _landmarks(heard: dict[int, Witness], times: Doubles) -> Beats:
    """Those of the best pulse channel, for the beats that it sees."""
    pulses = [
        witness for witness in heard.values() if not witness.electrical and witness.trust.any()
    ]
    if not pulses:
        return {name: np.full(len(times), np.nan) for name in LANDMARKS}
    best = max(pulses, key=lambda w: w.trust.sum() * (2 if w.signal in PULSE_SIGNALS else 1))
    nearest, seen = closest(times, best.heartbeats), _sees(best, times)
    number = next(index + 1 for index, witness in heard.items() if witness is best)
    marks = {name: best.pulses[name][nearest] for name in LANDMARKS} | {"landmark_index": number}
    return {name: np.where(seen, values, np.nan) for name, values in marks.items()}


def _common_faults(screens: list[Screened], points: int) -> Screened:
    """The stretches that are missing in every channel, and those that are missing or flat."""
    seconds = (np.arange(0, points, THINNING) + THINNING / 2) / RATE
    missing, lost = (
        np.all([touches(getattr(one, name), seconds, seconds) for one in screens], axis=0)
        for name in ("missing", "gaps")
    )
    gone, flat, gaps = (runs_of(f) / warping.RATE for f in (missing, lost & ~missing, lost))
    return Screened(np.empty(0, np.float32), gone, flat, gaps[:0], gaps, gaps[:0])
