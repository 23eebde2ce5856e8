"""The dynamic ensemble: templates learned from the signal, and labelled from the prime."""

from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.arrays import copy_into, interpolate
from bsdtw_dask.kernels.dtw.bundles import bundle_templates
from bsdtw_dask.kernels.dtw.warping import align, average_template, mean_cost
from bsdtw_dask.kernels.jit import Doubles, Floats, Indices, kernel, stage
from bsdtw_dask.methods.templates.template import POINTS, RADIUS, SlopeTemplate

BATCH_SECONDS = 60.0
"""An epoch is cut into batches of this length, and each batch uses one template."""
MIN_CYCLES = 5
"""A template is learned from at least this many cycles, so that one odd beat cannot shape it."""


class Ensemble(NamedTuple):
    """A row for the prime, which is never evicted, and for each template that may be learned."""

    slopes: Floats
    landmark_points: Doubles
    uses: Indices
    """The batches that each has served, which count against its eviction; -1 for an empty row."""


@kernel
def new_ensemble(prime: SlopeTemplate, size: int) -> Ensemble:
    """An ensemble that holds only the prime template."""
    slopes = np.empty((size, POINTS), np.float32)
    landmark_points, uses = np.empty((size, len(prime.landmark_points))), np.full(size, -1)
    copy_into(slopes[0], prime.slope)
    copy_into(landmark_points[0], prime.landmark_points)
    uses[0] = 0
    return Ensemble(slopes, landmark_points, uses)


@kernel
def member_count(ensemble: Ensemble) -> int:
    """How many rows are filled. The newest is the last of them."""
    return int((ensemble.uses >= 0).sum())


@stage
def best_match(ensemble: Ensemble, cycles: Floats, count: int) -> tuple[int, float]:
    """The member with the lowest mean path cost over a bundle's first `count` cycles, and that."""
    best, lowest = 0, np.inf
    for member in range(member_count(ensemble)):
        cost = mean_cost(cycles, count, ensemble.slopes[member], RADIUS)
        if cost < lowest:
            best, lowest = member, cost
    return best, lowest


@kernel
def learn_template(ensemble: Ensemble, cycles: Floats, count: int) -> bool:
    """Add the barycentre of a bundle's first `count` cycles, if there are enough of them."""
    slopes, landmark_points, uses = ensemble
    if len(uses) < 2 or count < MIN_CYCLES:
        return False
    row = min(member_count(ensemble), len(uses) - 1)
    if uses[row] >= 0:
        _evict(ensemble)
    copy_into(slopes[row], average_template(cycles, count, RADIUS))
    copy_into(landmark_points[row], _warp_landmarks(slopes, row, landmark_points[0]))
    uses[row] = 0
    return True


@stage
def _evict(ensemble: Ensemble) -> None:
    """Remove the least used template that was learned, and move the later ones up."""
    slopes, landmark_points, uses = ensemble
    least = 1 + int(uses[1:].argmin())
    for member in range(least, len(uses) - 1):
        copy_into(slopes[member], slopes[member + 1])
        copy_into(landmark_points[member], landmark_points[member + 1])
        uses[member] = uses[member + 1]


@stage
def _warp_landmarks(slopes: Floats, row: int, landmark_points: Doubles) -> Doubles:
    """The prime's landmarks, carried along its warping path to another template."""
    one = np.zeros(1, np.int64)
    learned, prime = bundle_templates(slopes[row:], one), bundle_templates(slopes, one)
    path = align(learned, prime, RADIUS, POINTS)[1][0, :, 0].astype(np.float64)
    carried = interpolate(landmark_points, np.arange(POINTS, dtype=np.float64), path)
    carried[0] = 0
    return carried
