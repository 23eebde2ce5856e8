"""Weighing every upstroke: a first judgement and path, templates from it, and a second."""

from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels import traits
from bsdtw_dask.kernels.arrays import (
    above,
    columns,
    filled,
    interpolated,
    put,
    scaled,
    taken,
    within,
)
from bsdtw_dask.kernels.bundles import cut, silence, standardise
from bsdtw_dask.kernels.candidates import Rhythm, best_path, ordinary_cycles, sure_intervals
from bsdtw_dask.kernels.dtw import mean_cost
from bsdtw_dask.kernels.jit import Doubles, Floats, Indices, kernel
from bsdtw_dask.kernels.lanes import LANES
from bsdtw_dask.kernels.network import chances
from bsdtw_dask.kernels.series import running_median
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps import evidence
from bsdtw_dask.methods.steps.evidence import CYCLE, SHARED, Candidates, Scene
from bsdtw_dask.methods.steps.landmarks import LONGEST_SHAPE
from bsdtw_dask.methods.steps.preparation import Pulse
from bsdtw_dask.methods.templates.ensemble import (
    BATCH_SECONDS,
    best_match,
    ensemble_of,
    learn,
    members,
)
from bsdtw_dask.methods.templates.patterns import POINTS, RADIUS, Pattern, Patterns
from bsdtw_dask.methods.waveform import networks
from bsdtw_dask.methods.waveform.cycle_length import LONGEST_CYCLE, SHORTEST_CYCLE
from bsdtw_dask.methods.waveform.networks import Network, judge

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
_STEP_ROW = SHARED + 5
_RUN_ROW = _STEP_ROW + traits.STEP_ROWS
_PATH_ROW = _RUN_ROW + traits.SEQUENCE_ROWS + 2


class Survey(NamedTuple):
    """The upstrokes that might be beats, and all that is known of each."""

    times: Doubles
    heights: Doubles
    evidence: Floats
    """The shared rows of their traits."""
    shapes: Floats
    """A row for each: the slope around it."""
    odds: Doubles
    """Log-odds that it is a beat."""
    mismatch: Doubles
    cycles: Doubles
    """In working points, by the sure beats around."""
    irregularity: Doubles
    """The share by which their intervals usually differ from that."""
    patterns: Patterns
    batches: Indices
    """Which of `patterns` serves it."""


def survey(pulse: Pulse, settings: Settings) -> Survey | None:
    """None if nothing looks like a beat."""
    first, second = networks.shipped()["first"], networks.shipped()["second"]
    return survey_scene(Scene.of(pulse), pulse.prime, settings.ensemble_size, first, second)


@kernel
def survey_scene(
    scene: Scene, prime: Pattern, size: int, first: Network, second: Network
) -> Survey | None:
    """`survey`, with an ensemble of `size` templates."""
    candidates, rows = evidence.describe(scene)
    odds = judge(first, rows)
    hopeful = above(odds, HOPELESS)
    if not len(hopeful):
        return None
    found, rows = weigh(candidates, rows, odds, hopeful, scene.sharp, scene.slope.rate, prime, size)
    put(found.odds, judge(second, rows))
    return found


@kernel
def weigh(
    candidates: Candidates,
    rows: Floats,
    odds: Doubles,
    hopeful: Indices,
    sharp: Floats,
    rate: float,
    prime: Pattern,
    size: int,
) -> tuple[Survey, Floats]:
    """The `hopeful` candidates at first sight, and the traits by which each is judged again."""
    candidates, rows, odds = (
        evidence.some(candidates, hopeful),
        columns(rows[:SHARED], hopeful),
        taken(odds, hopeful),
    )
    times, count = candidates.times, len(hopeful)
    cycles, spans, batches = np.empty(count), np.empty(count), np.empty(count, np.int64)
    for k in range(count):
        cycles[k], batches[k] = rate * rows[CYCLE, k], int(times[k] / (BATCH_SECONDS * rate))
    path = _some_path(times, odds, cycles, rate)
    cycles, irregularity = _track_rhythm(taken(times, path), taken(odds, path), times, cycles, rate)
    for k in range(count):
        spans[k] = min(cycles[k], LONGEST_SHAPE * rate)
    bundles, counts = _ordinary_bundles(sharp, candidates, path, spans, batches)
    patterns = _learn_templates(bundles, counts, prime, size)
    mismatch = evidence.mismatch(sharp, times, spans, patterns.slopes, batches)
    shapes = traits.shapes_at(sharp, times, rate)
    found = Survey(
        times,
        candidates.heights,
        rows,
        shapes,
        odds,
        mismatch,
        cycles,
        irregularity,
        patterns,
        batches,
    )
    return found, _beside_path(found, path, rate)


@kernel
def choose(times: Doubles, odds: Doubles, cycles: Doubles, rate: float) -> Indices:
    """The best path through the candidates."""
    even, pace = filled(len(times), 1.0), 1 / rate
    rewards = scaled(odds, 1.0, BENEFIT)
    return best_path(
        scaled(times, pace, 0.0), rewards, even, scaled(cycles, pace, 0.0), even, RHYTHM
    )


@kernel
def _some_path(times: Doubles, odds: Doubles, cycles: Doubles, rate: float) -> Indices:
    """The best path or, if that is empty, the likeliest candidate alone."""
    path = choose(times, odds, cycles, rate)
    if not len(path):
        path = np.zeros(1, np.int64)
        for k in range(len(odds)):
            path[0] = k if odds[k] > odds[path[0]] else path[0]
    return path


@kernel
def _beside_path(found: Survey, path: Indices, rate: float) -> Floats:
    """Each candidate's own traits, those of the nearest beats, and the run of beats around."""
    times, heights, chance = found.times, found.heights, chances(found.odds)
    rows = np.empty((_PATH_ROW + traits.PATH_ROWS, len(times)), np.float32)
    for row in range(SHARED):
        put(rows[row], found.evidence[row])
    judged = (
        found.odds,
        chance,
        found.mismatch,
        scaled(found.cycles, 1 / rate, 0.0),
        found.irregularity,
    )
    for row in range(len(judged)):
        put(rows[SHARED + row], judged[row])
    sure = taken(times, taken(path, above(taken(found.odds, path), SURE)))
    traits.in_step(times, found.cycles, sure, rows[_STEP_ROW:])

    run = np.empty((_PATH_ROW - _RUN_ROW, len(path)), np.float32)
    traits.sequence(found.shapes, times, heights, path, rate, run)
    put(run[-2], taken(chance, path))
    put(run[-1], taken(found.mismatch, path))
    around, following = np.empty(run.shape, np.float32), 0
    traits.running_means(run, REACHES, around)
    for k in range(len(times)):
        for row in range(len(around)):
            rows[_RUN_ROW + row, k] = around[row, following]
        following += (path[following] == k) & (following < len(path) - 1)

    beside = rows[_PATH_ROW:]
    traits.against_path(
        found.shapes, times, heights, chance, found.mismatch, found.cycles, path, rate, beside
    )
    return rows


@kernel
def _track_rhythm(
    path: Doubles, odds: Doubles, times: Doubles, fallback: Doubles, rate: float
) -> tuple[Doubles, Doubles]:
    """The cycle length and the irregularity at each candidate, from the beats around it."""
    if len(path) < 3:
        return fallback, filled(len(times), 0.5)
    sure = sure_intervals(path, odds, SURE, FEWEST_SURE)
    beats, strays, usual = sure[0], sure[1], running_median(sure[2], 4)
    for k in range(len(usual)):
        usual[k] = within(usual[k], SHORTEST_CYCLE * rate, LONGEST_CYCLE * rate)
        strays[k] = min(abs(strays[k] / usual[k] - 1), 0.5)
    return interpolated(times, beats, usual), interpolated(times, beats, running_median(strays, 5))


@kernel
def _ordinary_bundles(
    sharp: Floats, candidates: Candidates, path: Indices, spans: Doubles, batches: Indices
) -> tuple[Floats, Indices]:
    """For each batch, a bundle of its most ordinary cycles, and how many it has."""
    times, feet, heights, nearby = candidates
    places, counts = ordinary_cycles(path, times, heights, nearby, spans, batches, LANES)
    cycles = np.empty((3, len(counts) * LANES))
    for k in range(len(counts) * LANES):
        place = places[k // LANES, k % LANES]
        own, following = path[place], path[min(place + 1, len(path) - 1)]
        cycles[0, k], cycles[1, k] = feet[own], spans[own]
        cycles[2, k] = (feet[following] - feet[own]) / spans[own]
    return standardise(silence(cut(sharp, cycles[0], cycles[1], POINTS), cycles[2])), counts


@kernel
def _learn_templates(bundles: Floats, counts: Indices, prime: Pattern, size: int) -> Patterns:
    """The ensemble's best template for each batch."""
    ensemble, best, bearable = ensemble_of(prime, size), 0, CLOSE_MATCH
    slopes, marks = (
        np.empty((len(counts), POINTS), np.float32),
        np.empty((len(counts), len(prime.marks))),
    )
    for batch in range(len(counts)):
        cycles, count = bundles[batch], counts[batch]
        if count and mean_cost(cycles, count, ensemble.slopes[best], RADIUS) > bearable:
            best, cost = best_match(ensemble, cycles, count)
            if cost > bearable and learn(ensemble, cycles, count):
                best = members(ensemble) - 1
                cost = mean_cost(cycles, count, ensemble.slopes[best], RADIUS)
                bearable = within(DRIFT * cost, CLOSE_MATCH, POOR_MATCH)
        ensemble.uses[best] += 1
        put(slopes[batch], ensemble.slopes[best])
        put(marks[batch], ensemble.marks[best])
    return Patterns(slopes, marks)
