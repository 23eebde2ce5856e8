"""The dynamic ensemble: templates learned from the signal, and labelled from the prime."""

import numpy as np

from bsdtw_dask.kernels.bundles import deal
from bsdtw_dask.kernels.dtw import align, barycentre
from bsdtw_dask.kernels.jit import Floats
from bsdtw_dask.methods.templates import POINTS, RADIUS, Pattern, standardised

BATCH_SECONDS = 60.0
"""Each batch is served by one template."""
FEWEST_CYCLES = 5
"""An average of fewer would be mostly one odd beat."""
AVERAGING_ROUNDS = 2
"""From the plain mean, further rounds change the barycentre by less than the noise."""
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

    def best_match(self, cycles: Floats, count: int) -> tuple[int, float]:
        """The member with the lowest mean path cost over the first `count` cycles of a bundle."""
        slopes = np.array([member.slope for member in self.members])
        templates = slopes[:, :, None].repeat(cycles.shape[1], axis=2)
        costs, _ = align(cycles[None].repeat(len(slopes), axis=0), templates, RADIUS, False)
        totals = costs[:, :count].sum(axis=1)
        return int(totals.argmin()), float(totals.min()) / count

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
        start = standardised(cycles.sum(axis=1))
        slope = barycentre(cycles, count, start, RADIUS, AVERAGING_ROUNDS)
        slope[1:-1] = (slope[:-2] + 6 * slope[1:-1] + slope[2:]) / 8  # warping sharpens the turns
        self.members.append(self._labelled(standardised(slope)))
        self._uses.append(0)
        return True

    def _labelled(self, slope: Floats) -> Pattern:
        prime = self.members[0]
        _, paths = align(deal(slope[None], _ONE), deal(prime.slope[None], _ONE), RADIUS, True)
        marks = np.interp(prime.marks, np.arange(POINTS), paths[0, :, 0])
        marks[0] = 0
        return Pattern(slope, marks)
