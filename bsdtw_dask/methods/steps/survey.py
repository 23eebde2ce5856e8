"""Weighing every upstroke: a first judgement and path, templates from it, and a second."""

from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels import traits
from bsdtw_dask.kernels.bundles import cut, silence, standardise
from bsdtw_dask.kernels.candidates import Rhythm, best_path, ordinary_cycles, sure_intervals
from bsdtw_dask.kernels.jit import Doubles, Flags, Floats, Indices
from bsdtw_dask.kernels.lanes import LANES
from bsdtw_dask.kernels.network import chances
from bsdtw_dask.kernels.series import running_median
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps import evidence
from bsdtw_dask.methods.steps.evidence import SHARED, Candidates, Evidence
from bsdtw_dask.methods.steps.landmarks import LONGEST_SHAPE
from bsdtw_dask.methods.steps.preparation import Pulse
from bsdtw_dask.methods.templates.ensemble import BATCH_SECONDS, Ensemble
from bsdtw_dask.methods.templates.patterns import POINTS, Pattern
from bsdtw_dask.methods.waveform import networks
from bsdtw_dask.methods.waveform.cycle_length import LONGEST_CYCLE, SHORTEST_CYCLE

HOPELESS = -4.0
"""Log-odds at first sight below which an upstroke is looked at no further."""
SURE, FEWEST_SURE = 2.5, 5
"""Beats above these log-odds set the rhythm, which so carries across a burst of noise."""
RHYTHM = Rhythm(early=3.0, early_cap=1.0, late=3.0, late_cap=1.0)
"""The networks see the rhythm too, so the path only settles close calls."""
BENEFIT = 1.0
"""Log-odds granted to every candidate. A doubtful beat is kept, and its quality says so."""
CLOSE_MATCH, DRIFT, POOR_MATCH = 0.03, 1.5, 0.1
"""A template is learned when the path cost has grown by `DRIFT` since the last was: never below
a close match, and always above a poor one."""
REACHES = np.array([8])


class Survey(NamedTuple):
    """The upstrokes that might be beats, and all that is known of each."""

    candidates: Candidates
    evidence: Floats
    """The rows of `Evidence`."""
    shapes: Floats
    """A row for each: the slope around it."""
    odds: Doubles
    """Log-odds that it is a beat."""
    mismatch: Doubles
    cycles: Doubles
    """In working points, by the sure beats around."""
    irregularity: Doubles
    """The share by which their intervals usually differ from that."""
    patterns: list[Pattern]
    batches: Indices
    """Which of `patterns` serves it."""


def survey(pulse: Pulse, settings: Settings) -> Survey | None:
    """None if nothing looks like a beat."""
    if (described := evidence.describe(pulse)) is None:
        return None
    if (first := first_pass(pulse, *described, settings)) is None:
        return None
    found, rows = first
    return found._replace(odds=networks.judge("second", rows))


def first_pass(
    pulse: Pulse, candidates: Candidates, rows: Floats, settings: Settings
) -> tuple[Survey, Floats] | None:
    """The survey at first sight, and the traits by which each candidate is judged again."""
    rate, odds = pulse.slope.rate, networks.judge("first", rows)
    if not len(hopeful := np.flatnonzero(odds > HOPELESS)):
        return None
    candidates = Candidates(*(column[hopeful] for column in candidates))
    rows, odds, times = rows[:SHARED].take(hopeful, axis=1), odds[hopeful], candidates.times

    cycles = rate * Evidence(*rows).cycle.astype(np.float64)
    path = choose(times, odds, cycles, rate)
    path = path if len(path) else odds.argmax(axis=0, keepdims=True)
    cycles, irregularity = _track_rhythm(times, path, odds[path] > SURE, cycles, rate)
    spans = np.minimum(cycles, LONGEST_SHAPE * rate)
    batches = (times // (BATCH_SECONDS * rate)).astype(np.int64)
    patterns = _learn_templates(pulse, candidates, path, spans, batches, settings.ensemble_size)
    mismatch = evidence.mismatch(pulse, times, spans, patterns, batches)
    found = Survey(
        candidates,
        rows,
        traits.shapes_at(pulse.sharp, times, rate),
        odds,
        mismatch,
        cycles,
        irregularity,
        patterns,
        batches,
    )
    return found, _beside_path(pulse, found, path)


def choose(times: Doubles, odds: Doubles, cycles: Doubles, rate: float) -> Indices:
    """The best path through the candidates."""
    even = np.ones(len(times))
    return best_path(times / rate, odds + BENEFIT, even, cycles / rate, even, RHYTHM)


def _beside_path(pulse: Pulse, found: Survey, path: Indices) -> Floats:
    """Each candidate's own traits, those of the nearest beats, and the run of beats around."""
    times, _, heights, _ = found.candidates
    rate, chance = pulse.slope.rate, chances(found.odds)
    steps = np.empty((traits.STEP_ROWS, len(times)), np.float32)
    traits.in_step(times, found.cycles, times[path[found.odds[path] > SURE]], steps)
    own = [*found.evidence, found.odds, chance, found.mismatch, found.cycles / rate]
    own += [found.irregularity, *steps]
    run = np.empty((traits.SEQUENCE_ROWS + 2, len(path)), np.float32)
    traits.sequence(found.shapes.take(path, axis=0), times[path], heights[path], rate, run)
    run[-2], run[-1] = chance[path], found.mismatch[path]
    traits.running_means(run, REACHES, around := np.empty_like(run))

    rows = np.empty((len(own) + len(around) + traits.PATH_ROWS, len(times)), np.float32)
    for row, values in zip(rows, own, strict=False):
        row[:] = values
    following = np.zeros(len(times) + 1, np.intp)
    following[path + 1] = 1
    following = following[:-1].cumsum()
    around.take(following, axis=1, out=rows[len(own) : -traits.PATH_ROWS], mode="clip")
    beside = rows[-traits.PATH_ROWS :]
    traits.against_path(
        found.shapes, times, heights, chance, found.mismatch, found.cycles, path, rate, beside
    )
    return rows


def _track_rhythm(
    times: Doubles, path: Indices, sure: Flags, fallback: Doubles, rate: float
) -> tuple[Doubles, Doubles]:
    """The cycle length and the irregularity at each candidate, from the beats around it."""
    if len(path) < 3:
        return fallback, np.full(len(times), 0.5)
    beats, intervals, pairs = sure_intervals(times[path], sure, FEWEST_SURE)
    usual = np.minimum(
        np.maximum(running_median(pairs, 4), SHORTEST_CYCLE * rate), LONGEST_CYCLE * rate
    )
    irregularity = running_median(np.minimum(np.abs(intervals / usual - 1), 0.5), 5)
    return np.interp(times, beats, usual), np.interp(times, beats, irregularity)


def _learn_templates(
    pulse: Pulse, candidates: Candidates, path: Indices, spans: Doubles, batches: Indices, size: int
) -> list[Pattern]:
    """The ensemble's best template for each batch, judged on its most ordinary cycles."""
    weakness = 1 - candidates.heights / candidates.nearby
    places, counts = ordinary_cycles(path, candidates.times, weakness, spans, batches, LANES)
    places = places[:, :LANES].ravel()
    chosen, ends = path[places], candidates.feet[path.take(places + 1, mode="clip")]
    feet, spans = candidates.feet[chosen], spans[chosen]
    bundles = standardise(silence(cut(pulse.sharp, feet, spans, POINTS), (ends - feet) / spans))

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
