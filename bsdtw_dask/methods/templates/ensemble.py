"""The dynamic ensemble: templates learned from the signal, and labelled from the prime."""

from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.arrays import evenly, interpolated, put
from bsdtw_dask.kernels.bundles import deal
from bsdtw_dask.kernels.dtw import align, learned_slope, mean_cost
from bsdtw_dask.kernels.jit import Doubles, Floats, Indices, kernel
from bsdtw_dask.methods.templates.patterns import POINTS, RADIUS, Pattern

BATCH_SECONDS = 60.0
"""Each batch is served by one template."""
FEWEST_CYCLES = 5
"""An average of fewer would be mostly one odd beat."""


class Ensemble(NamedTuple):
    """A row for the prime, which is never evicted, and for each template that may be learned."""

    slopes: Floats
    marks: Doubles
    uses: Indices
    """The batches that each has served, which count against its eviction; -1 for an empty row."""


@kernel
def ensemble_of(prime: Pattern, size: int) -> Ensemble:
    """With nothing learned yet."""
    slopes, marks = np.empty((size, POINTS), np.float32), np.empty((size, len(prime.marks)))
    put(slopes[0], prime.slope)
    put(marks[0], prime.marks)
    uses = np.empty(size, np.int64)
    for member in range(size):
        uses[member] = -1 if member else 0
    return Ensemble(slopes, marks, uses)


@kernel
def members(ensemble: Ensemble) -> int:
    """How many rows are filled. The newest is the last of them."""
    count = 0
    for uses in ensemble.uses:
        count += uses >= 0
    return count


@kernel
def best_match(ensemble: Ensemble, cycles: Floats, count: int) -> tuple[int, float]:
    """The member with the lowest mean path cost over a bundle's first `count` cycles, and that."""
    best, lowest = 0, np.inf
    for member in range(members(ensemble)):
        cost = mean_cost(cycles, count, ensemble.slopes[member], RADIUS)
        if cost < lowest:
            best, lowest = member, cost
    return best, lowest


@kernel
def learn(ensemble: Ensemble, cycles: Floats, count: int) -> bool:
    """Add the barycentre of a bundle's first `count` cycles, if there are enough of them."""
    slopes, marks, uses = ensemble
    if len(uses) < 2 or count < FEWEST_CYCLES:
        return False
    row = min(members(ensemble), len(uses) - 1)
    if uses[row] >= 0:
        _evict(ensemble)
    put(slopes[row], learned_slope(cycles, count, RADIUS))
    put(marks[row], _carried(slopes, row, marks[0]))
    uses[row] = 0
    return True


@kernel
def _evict(ensemble: Ensemble) -> None:
    """The least used goes, and the later ones move up."""
    (slopes, marks, uses), least = ensemble, 1
    for member in range(2, len(uses)):
        least = member if uses[member] < uses[least] else least
    for member in range(least, len(uses) - 1):
        put(slopes[member], slopes[member + 1])
        put(marks[member], marks[member + 1])
        uses[member] = uses[member + 1]


@kernel
def _carried(slopes: Floats, row: int, marks: Doubles) -> Doubles:
    """The prime's landmarks, carried along its warping path to another template."""
    one, path = np.zeros(1, np.int64), np.empty(POINTS)
    paths = align(deal(slopes[row:], one), deal(slopes, one), RADIUS, POINTS)[1]
    for point in range(POINTS):
        path[point] = paths[0, point, 0]
    carried = interpolated(marks, evenly(0.0, 1.0, POINTS), path)
    carried[0] = 0
    return carried
