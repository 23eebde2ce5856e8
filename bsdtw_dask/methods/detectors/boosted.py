"""The default method: Boosted-SpringDTW's likelihoods and templates, decided by best path."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.bundles import cut, silence, standardise
from bsdtw_dask.kernels.candidates import Rhythm, best_path
from bsdtw_dask.kernels.jit import Doubles, Indices
from bsdtw_dask.kernels.lanes import LANES
from bsdtw_dask.kernels.series import running_median
from bsdtw_dask.methods.contract import Findings, Trace
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps import evidence, landmarks
from bsdtw_dask.methods.steps.evidence import Candidates
from bsdtw_dask.methods.steps.preparation import Pulse, prepare
from bsdtw_dask.methods.steps.quality import grade
from bsdtw_dask.methods.templates.ensemble import BATCH_SECONDS, Ensemble
from bsdtw_dask.methods.templates.patterns import POINTS, Pattern
from bsdtw_dask.methods.waveform.cycle_length import LONGEST_CYCLE, SHORTEST_CYCLE, cycle_lengths

CLOSE_MATCH, DRIFT, POOR_MATCH = 0.03, 1.5, 0.1
"""A template is learned when the path cost has grown by `DRIFT` since the last was: never below
a close match, and always above a poor one."""


class Evidence(NamedTuple):
    """What speaks for or against each candidate."""

    base: Doubles
    steepness: Doubles
    mismatch: Doubles
    usual_mismatch: Doubles
    """That of the beats around: where all match badly, a bad match says less."""
    faintness: Doubles
    roughness: Doubles
    ringing: Doubles


# Rounded from searches like that of benchmarks/weights.py. Delays are in seconds.
FIRST_BASE, FIRST_STEEPNESS = 2.5, 1.2
FIRST_RHYTHM = Rhythm(
    early=8.0,
    early_cap=0.8,
    late=12.0,
    late_cap=0.9,
    echo=7.5,
    echo_delay=0.325,
    early_echo=10.0,
    premature=0.46,
)
WEIGHTS = (2.5, 0.7, -0.5, 0.35, -2.5, -1.1, -4.5)
"""Log-odds of a beat, per unit of each kind of `Evidence`."""
RHYTHM = Rhythm(
    early=8.0, early_cap=8.0, late=11.0, late_cap=3.5, echo=5.0, echo_delay=0.2, early_echo=3.0
)
IRREGULARITY = 8.0
"""How quickly an irregular rhythm lowers the cost of straying from its cycle length."""


class Survey(NamedTuple):
    """The candidates, seen in the light of a first pass. Lengths are in working points."""

    candidates: Candidates
    evidence: Doubles
    cycles: Doubles
    periodicity: Doubles
    irregularity: Doubles
    """The usual distance, in logs, of nearby intervals from the cycle length."""
    patterns: list[Pattern]
    batches: Indices
    """Which of `patterns` serves each candidate."""


def find_beats(traces: Sequence[Trace], settings: Settings) -> Findings:
    """Find the beats of one pulse signal."""
    pulse = prepare(traces[0], settings)
    found = survey(pulse, settings)
    if found is None or not len(path := decide(found, pulse.slope.rate)):
        return Findings({}, pulse.screened, pulse.inverted)
    upstrokes, cycles = found.candidates.times[path], found.cycles[path]
    points, costs = landmarks.place(pulse, upstrokes, cycles, found.patterns, found.batches[path])
    points["time"] = landmarks.steadiest(pulse, upstrokes)
    seen = Evidence(*found.evidence[:, path])
    faults = seen.faintness + seen.ringing
    quality = grade(costs, seen.steepness, seen.roughness, found.periodicity[path], faults)
    beats = landmarks.finish(pulse, points, quality)
    return Findings(beats, pulse.screened, pulse.inverted, found.patterns)


def survey(pulse: Pulse, settings: Settings) -> Survey | None:
    """Take a first pass on slope and rhythm, learn templates from it, and weigh each candidate."""
    rate = pulse.slope.rate
    band = evidence.pulse_band(pulse)
    candidates = evidence.find_candidates(pulse, band)
    times = candidates.times
    if not len(times):
        return None
    spectrum = cycle_lengths(band, rate)
    cycles = np.interp(times, spectrum.middles, running_median(spectrum.lengths, 1))
    periodicity = np.interp(times, spectrum.middles, spectrum.periodicity)
    first = _first_pass(candidates, cycles, periodicity, rate)
    cycles, irregularity = _track_rhythm(times, first, cycles, rate)

    spans = np.minimum(cycles, landmarks.LONGEST_SHAPE * rate)
    batches = (times // (BATCH_SECONDS * rate)).astype(np.int64)
    patterns = _learn_templates(pulse, candidates, first, spans, batches, settings.ensemble_size)
    mismatch = evidence.mismatch(pulse, times, spans, patterns, batches)
    rows = Evidence(
        base=np.ones(len(times)),
        steepness=candidates.steepness,
        mismatch=mismatch,
        usual_mismatch=np.interp(times, times[first], running_median(mismatch[first], 12)),
        faintness=evidence.faintness(pulse, candidates),
        roughness=evidence.roughness(pulse, band, times),
        ringing=evidence.ringing(pulse, candidates),
    )
    return Survey(candidates, np.array(rows), cycles, periodicity, irregularity, patterns, batches)


def decide(found: Survey, rate: float) -> Indices:
    """The second pass: the best path, with every kind of evidence counted."""
    rewards = (np.array(WEIGHTS)[:, None] * found.evidence).sum(axis=0)
    regularity = 1 / (1 + IRREGULARITY * found.irregularity)
    times, _, strengths, _ = found.candidates
    return best_path(times / rate, rewards, strengths, found.cycles / rate, regularity, RHYTHM)


def _first_pass(
    candidates: Candidates, cycles: Doubles, periodicity: Doubles, rate: float
) -> Indices:
    """The best path by slope and the autocorrelation's cycle length; never empty."""
    times, _, strengths, steepness = candidates
    rewards = FIRST_BASE + FIRST_STEEPNESS * steepness
    path = best_path(times / rate, rewards, strengths, cycles / rate, periodicity**2, FIRST_RHYTHM)
    return path if len(path) else np.array([strengths.argmax()])


def _track_rhythm(
    times: Doubles, path: Indices, fallback: Doubles, rate: float
) -> tuple[Doubles, Doubles]:
    """The cycle length and the irregularity at each candidate, from the beats around it."""
    beats = times[path]
    if len(beats) < 2:
        return fallback, np.ones(len(times))
    intervals = beats[1:] - beats[:-1]
    # A premature beat and the pause after it make two ordinary cycles.
    pairs = (intervals + np.append(intervals[1:], intervals[-1])) / 2
    usual = running_median(pairs, 4).clip(SHORTEST_CYCLE * rate, LONGEST_CYCLE * rate)
    irregularity = running_median(np.abs(np.log(intervals / usual)), 5)
    return np.interp(times, beats[1:], usual), np.interp(times, beats[1:], irregularity)


def _learn_templates(
    pulse: Pulse, candidates: Candidates, path: Indices, spans: Doubles, batches: Indices, size: int
) -> list[Pattern]:
    """The ensemble's best template for each batch, judged on its most ordinary cycles."""
    whole = path[:-1]
    intervals = np.diff(candidates.times[path])
    oddness = np.maximum(np.log(spans[whole] / intervals), 0) - 0.3 * candidates.steepness[whole]
    # One bundle for each batch: its cycles, the least odd first.
    ranked = whole[(batches[whole] + oddness / (1 + oddness)).argsort(kind="stable")]
    borders = batches[whole].searchsorted(np.arange(batches[-1] + 2))
    counts = np.minimum(borders[1:] - borders[:-1], LANES)
    chosen = np.append(ranked, 0).take(borders[:-1, None] + np.arange(LANES), mode="clip").ravel()
    ends = np.full(len(spans), np.inf)
    ends[whole] = candidates.feet[path[1:]]
    feet, spans = candidates.feet[chosen], spans[chosen]
    bundles = cut(pulse.sharp, feet, spans, POINTS)
    bundles = standardise(silence(bundles, (ends[chosen] - feet) / spans))

    ensemble, patterns = Ensemble(pulse.prime, size), []
    best, bearable = 0, CLOSE_MATCH
    for cycles, count in zip(bundles, counts.tolist(), strict=True):
        if count and ensemble.cost(best, cycles, count) > bearable:
            best, cost = ensemble.best_match(cycles, count)
            if cost > bearable and ensemble.learn(cycles, count):
                best = len(ensemble.members) - 1
                cost = ensemble.cost(best, cycles, count)
                bearable = max(min(DRIFT * cost, POOR_MATCH), CLOSE_MATCH)
        patterns.append(ensemble.use(best))
    return patterns
