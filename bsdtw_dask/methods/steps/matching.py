"""Learning a template for each batch of an epoch, and matching every candidate to it by SPRING."""

import math

import numpy as np

from bsdtw_dask.kernels.arrays import copy_into
from bsdtw_dask.kernels.beats.candidates import typical_cycles
from bsdtw_dask.kernels.dtw.bundles import (
    bundle_templates,
    resample_cycles,
    standardise,
    zero_tails,
)
from bsdtw_dask.kernels.dtw.warping import mean_cost, spring
from bsdtw_dask.kernels.jit import Doubles, Floats, Indices, stage
from bsdtw_dask.kernels.lanes import LANES
from bsdtw_dask.methods.steps.first_pass import Candidates
from bsdtw_dask.methods.templates.ensemble import (
    best_match,
    learn_template,
    member_count,
    new_ensemble,
)
from bsdtw_dask.methods.templates.template import POINTS, RADIUS, SlopeTemplate, SlopeTemplates

CLOSE_MATCH, DRIFT, POOR_MATCH = 0.03, 1.5, 0.1
"""A new template is learned when the DTW cost has grown by the factor `DRIFT` since the last one.
That never happens below the cost of a close match, and always above that of a poor match."""


@stage
def typical_bundles(
    slope: Floats, candidates: Candidates, path: Indices, lengths: Doubles, batches: Indices
) -> tuple[Floats, Indices]:
    """For each batch, a bundle of the most typical cycles of `path`, and how many it holds."""
    times, feet, heights, nearby = candidates
    places, counts = typical_cycles(path, times, heights, nearby, lengths, batches, LANES)
    cycles = np.empty((3, len(counts) * LANES))
    starts, sizes, shares = cycles[0], cycles[1], cycles[2]
    for k in range(len(starts)):
        place = places[k // LANES, k % LANES]
        own, following = path[place], path[min(place + 1, len(path) - 1)]
        starts[k], sizes[k] = feet[own], lengths[own]
        shares[k] = (feet[following] - feet[own]) / lengths[own]
    return standardise(zero_tails(resample_cycles(slope, starts, sizes, POINTS), shares)), counts


@stage
def learn_templates(
    bundles: Floats, counts: Indices, prime: SlopeTemplate, ensemble_size: int
) -> SlopeTemplates:
    """The ensemble's best template for each batch. It learns a new one when the match drifts."""
    ensemble, best, limit = new_ensemble(prime, ensemble_size), 0, CLOSE_MATCH
    slopes = np.empty((len(counts), POINTS), np.float32)
    landmark_points = np.empty((len(counts), len(prime.landmark_points)))
    for batch in range(len(counts)):
        cycles, count = bundles[batch], counts[batch]
        if count and mean_cost(cycles, count, ensemble.slopes[best], RADIUS) > limit:
            best, cost = best_match(ensemble, cycles, count)
            if cost > limit and learn_template(ensemble, cycles, count):
                best = member_count(ensemble) - 1
                cost = mean_cost(cycles, count, ensemble.slopes[best], RADIUS)
                limit = min(max(DRIFT * cost, CLOSE_MATCH), POOR_MATCH)
        ensemble.uses[best] += 1
        copy_into(slopes[batch], ensemble.slopes[best])
        copy_into(landmark_points[batch], ensemble.landmark_points[best])
    return SlopeTemplates(slopes, landmark_points)


@stage
def dtw_costs(
    slope: Floats, times: Doubles, lengths: Doubles, templates: Floats, batches: Indices
) -> Doubles:
    """The root of the cost per point of SPRING's best match around each candidate.

    This is the paper's DTW likelihood. The match may start anywhere, and ends within `RADIUS`
    points of where the cycle should. Every other point is enough to tell a pulse from a notch.
    """
    slack, halves = RADIUS // 2, templates[:, ::2].copy()
    size = POINTS // 2 + 2 * slack
    steepest = np.array([template[: POINTS // 2].argmax() for template in templates])
    starts, spans = np.empty(len(times)), np.empty(len(times))
    for k in range(len(times)):
        step = lengths[k] / (POINTS - 1)
        starts[k] = times[k] - (steepest[batches[k]] + RADIUS) * step
        spans[k] = 2 * (size - 1) * step
    streams = standardise(resample_cycles(slope, starts, spans, size))
    costs = spring(streams, bundle_templates(halves, batches), 2 * slack + 1).ravel()
    return np.array([math.sqrt(costs[k] / (POINTS // 2)) for k in range(len(times))])
