"""The dynamic ensemble: templates learned from the signal, and labelled from the prime."""

import numpy as np

from bsdtw_dask.kernels.bundles import deal
from bsdtw_dask.kernels.dtw import align, learned_slope, mean_cost
from bsdtw_dask.kernels.jit import Doubles, Floats
from bsdtw_dask.methods.templates.patterns import POINTS, RADIUS, Pattern

BATCH_SECONDS = 60.0
"""Each batch is served by one template."""
FEWEST_CYCLES = 5
"""An average of fewer would be mostly one odd beat."""
_ONE = np.zeros(1, np.int64)


class Ensemble:
    """The prime, which is never evicted, and up to `size - 1` learned templates."""

    def __init__(self, prime: Pattern, size: int) -> None:
        self.size = size
        self.members = [prime]
        self._uses = [0]

    @property
    def full(self) -> bool:
        """Whether a new template would evict an old one."""
        return len(self.members) >= self.size

    def cost(self, member: int, cycles: Floats, count: int) -> float:
        """A member's mean path cost over the first `count` cycles of a bundle."""
        return mean_cost(cycles, count, self.members[member].slope, RADIUS)

    def best_match(self, cycles: Floats, count: int) -> tuple[int, float]:
        """The member with the lowest `cost`, and that cost."""
        costs = [self.cost(member, cycles, count) for member in range(len(self.members))]
        return costs.index(min(costs)), min(costs)

    def use(self, member: int) -> Pattern:
        """Take a member for a batch, which counts against its eviction."""
        self._uses[member] += 1
        return self.members[member]

    def learn(self, cycles: Floats, count: int) -> bool:
        """Add the barycentre of a bundle's first `count` cycles, if there are enough of them."""
        if self.size < 2 or count < FEWEST_CYCLES:
            return False
        if self.full:
            least_used = min(range(1, len(self.members)), key=self._uses.__getitem__)
            del self.members[least_used], self._uses[least_used]
        slope = learned_slope(cycles, count, RADIUS)
        self.members.append(Pattern(slope, self._marks(slope)))
        self._uses.append(0)
        return True

    def _marks(self, slope: Floats) -> Doubles:
        """The prime's landmarks, carried along its warping path to a new template."""
        bundle, prime = (deal(one[None], _ONE) for one in (slope, self.members[0].slope))
        _, paths = align(bundle, prime, RADIUS, POINTS)
        marks = np.interp(self.members[0].marks, np.arange(POINTS), paths[0, :, 0])
        marks[0] = 0
        return marks
