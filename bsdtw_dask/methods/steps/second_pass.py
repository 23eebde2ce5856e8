"""The second pass: score each candidate again, knowing the first path and the templates."""

from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.arrays import copy_into, interpolate
from bsdtw_dask.kernels.beats.candidates import PathCosts, best_path, confident_intervals
from bsdtw_dask.kernels.jit import Doubles, Floats, Indices, kernel, stage
from bsdtw_dask.kernels.networks import beat_inputs
from bsdtw_dask.kernels.networks.dense import Network, forward_pass, sigmoid
from bsdtw_dask.kernels.networks.inputs import INPUTS, FirstPass, Upstroke, row_of
from bsdtw_dask.kernels.signal.series import running_median
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps import matching
from bsdtw_dask.methods.steps.first_pass import Candidates, EpochSignal, first_pass_inputs, select
from bsdtw_dask.methods.steps.landmarks import LONGEST_SHAPE
from bsdtw_dask.methods.steps.preprocessing import PulseSignal
from bsdtw_dask.methods.templates.ensemble import BATCH_SECONDS
from bsdtw_dask.methods.templates.template import SlopeTemplate, SlopeTemplates
from bsdtw_dask.methods.waveform.cycle_length import LONGEST_CYCLE, SHORTEST_CYCLE
from bsdtw_dask.methods.waveform.networks import shipped_networks

MIN_LOG_ODDS = -4.0
"""A candidate that the first network scores lower is dropped."""
CONFIDENT_LOG_ODDS, MIN_CONFIDENT = 2.5, 5
"""Only beats above these log-odds set the rhythm, so that a burst of noise does not disturb it."""
PATH_COSTS = PathCosts(early=3.0, early_cap=1.0, late=3.0, late_cap=1.0)
"""They are low because the networks see the rhythm too. The path only decides close cases."""
BEAT_BONUS = 1.0
"""Log-odds added to every candidate, so that a doubtful beat is kept and gets a low quality."""
MEAN_RADII = np.array([8])
"""Beats of the first path, either side, over which the inputs `path_mean` are averaged."""
_ROWS, _FIRST_PASS = len(INPUTS["second"]), row_of("second", "first_pass")
_PHASE, _MEAN, _ON_PATH, _PATH = (
    row_of("second", name) for name in ("phase", "path_mean", "on_path", "path")
)
_MEAN_PROBABILITY = row_of("second", "path_mean.probability")
_MEAN_DTW_COST = row_of("second", "path_mean.dtw_cost")


class ScoredCandidates(NamedTuple):
    """The candidates, and all that is known of each. Times are in working points."""

    times: Doubles
    heights: Doubles
    """The slope at the steepest point."""
    upstroke_inputs: Floats
    """A row for each member of `Upstroke`."""
    shapes: Floats
    """A row for each candidate: the slope around it."""
    log_odds: Doubles
    """The log-odds that it is a beat."""
    dtw_costs: Doubles
    cycles: Doubles
    """The cycle length, from the confident beats around it."""
    irregularity: Doubles
    """The share by which their intervals usually differ from that length."""
    templates: SlopeTemplates
    batches: Indices
    """Its batch, and so its row of `templates`."""


def score_candidates(pulse: PulseSignal, settings: Settings) -> ScoredCandidates | None:
    """Run both passes. Returns None if nothing looks like a beat."""
    first, second = shipped_networks()["first"], shipped_networks()["second"]
    return _score(EpochSignal.of(pulse), pulse.prime, settings.ensemble_size, first, second)


@kernel
def _score(
    signal: EpochSignal, prime: SlopeTemplate, ensemble_size: int, first: Network, second: Network
) -> ScoredCandidates | None:
    candidates, inputs = first_pass_inputs(signal)
    log_odds = forward_pass(inputs, first)
    kept = np.flatnonzero(log_odds > MIN_LOG_ODDS)
    if not len(kept):
        return None
    slope, rate = signal.smooth_slope, signal.slope.rate
    scored, inputs = second_pass_inputs(
        candidates, inputs, log_odds, kept, slope, rate, prime, ensemble_size
    )
    copy_into(scored.log_odds, forward_pass(inputs, second))
    return scored


@stage
def second_pass_inputs(
    candidates: Candidates,
    inputs: Floats,
    log_odds: Doubles,
    kept: Indices,
    slope: Floats,
    rate: float,
    prime: SlopeTemplate,
    ensemble_size: int,
) -> tuple[ScoredCandidates, Floats]:
    """The `kept` candidates as the first pass scored them, and the second network's inputs."""
    candidates, log_odds = select(candidates, kept), log_odds[kept]
    times, inputs = candidates.times, np.ascontiguousarray(inputs[:_FIRST_PASS, kept])
    cycles = rate * inputs[Upstroke.CYCLE_LENGTH.value].astype(np.float64)
    path = choose_beats(times, log_odds, cycles, rate)
    if not len(path):
        path = np.full(1, log_odds.argmax())
    cycles, irregularity = _track_rhythm(path, times, log_odds, cycles, rate)

    lengths = np.minimum(cycles, LONGEST_SHAPE * rate)
    batches = (times / (BATCH_SECONDS * rate)).astype(np.int64)
    bundles, counts = matching.typical_bundles(slope, candidates, path, lengths, batches)
    templates = matching.learn_templates(bundles, counts, prime, ensemble_size)
    scored = ScoredCandidates(
        times=times,
        heights=candidates.heights,
        upstroke_inputs=inputs,
        shapes=beat_inputs.upstroke_shapes(slope, times, rate),
        log_odds=log_odds,
        dtw_costs=matching.dtw_costs(slope, times, lengths, templates.slopes, batches),
        cycles=cycles,
        irregularity=irregularity,
        templates=templates,
        batches=batches,
    )
    return scored, _inputs(scored, path, rate)


@kernel
def choose_beats(times: Doubles, log_odds: Doubles, cycles: Doubles, rate: float) -> Indices:
    """The indices of the candidates on the best path."""
    ones, period = np.ones(len(times)), 1 / rate
    return best_path(times * period, log_odds + BEAT_BONUS, ones, cycles * period, ones, PATH_COSTS)


@stage
def _track_rhythm(
    path: Indices, times: Doubles, log_odds: Doubles, fallback: Doubles, rate: float
) -> tuple[Doubles, Doubles]:
    """The cycle length and the irregularity at each candidate, from the beats around it."""
    if len(path) < 3:
        return fallback, np.full(len(times), 0.5)
    found = confident_intervals(times[path], log_odds[path], CONFIDENT_LOG_ODDS, MIN_CONFIDENT)
    beats, intervals, cycles = found[0], found[1], running_median(found[2], 4)
    errors = np.empty(len(cycles))
    for k in range(len(cycles)):
        cycles[k] = min(max(cycles[k], SHORTEST_CYCLE * rate), LONGEST_CYCLE * rate)
        errors[k] = min(abs(intervals[k] / cycles[k] - 1), 0.5)
    return interpolate(times, beats, cycles), interpolate(times, beats, running_median(errors, 5))


@stage
def _inputs(scored: ScoredCandidates, path: Indices, rate: float) -> Floats:
    times, heights, shapes, costs = scored.times, scored.heights, scored.shapes, scored.dtw_costs
    rows, probabilities = np.empty((_ROWS, len(times)), np.float32), sigmoid(scored.log_odds)
    for row in range(len(scored.upstroke_inputs)):
        copy_into(rows[row], scored.upstroke_inputs[row])
    copy_into(rows[_FIRST_PASS + FirstPass.LOG_ODDS], scored.log_odds)
    copy_into(rows[_FIRST_PASS + FirstPass.PROBABILITY], probabilities)
    copy_into(rows[_FIRST_PASS + FirstPass.DTW_COST], costs)
    copy_into(rows[_FIRST_PASS + FirstPass.CYCLE_LENGTH], scored.cycles * (1 / rate))
    copy_into(rows[_FIRST_PASS + FirstPass.IRREGULARITY], scored.irregularity)
    confident = times[path[scored.log_odds[path] > CONFIDENT_LOG_ODDS]]
    beat_inputs.fill_phases(times, scored.cycles, confident, rows[_PHASE:])
    beat_inputs.fill_path_beats(
        shapes, times, heights, probabilities, costs, scored.cycles, path, rate, rows[_PATH:]
    )

    # The means are taken along the path, and each candidate gets those of the next beat.
    beats = np.empty((_ON_PATH - _MEAN, len(path)), np.float32)
    beat_inputs.fill_beat_changes(shapes, times, heights, path, rate, beats)
    copy_into(beats[_MEAN_PROBABILITY - _MEAN], probabilities[path])
    copy_into(beats[_MEAN_DTW_COST - _MEAN], costs[path])
    means, following = np.empty(beats.shape, np.float32), 0
    beat_inputs.fill_running_means(beats, MEAN_RADII, means)
    for k in range(len(times)):
        for row in range(len(means)):
            rows[_MEAN + row, k] = means[row, following]
        rows[_ON_PATH, k] = path[following] == k
        if path[following] == k and following < len(path) - 1:
            following += 1
    return rows
