"""Writing arrays again without the samples and readings that are erased from them."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from bsdtw_dask.dataflow.checkpoints import Stage
from bsdtw_dask.dataflow.transaction import Transaction
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue.channels import Copies, StoredArray
from bsdtw_dask.storage.catalogue.sources import Source
from bsdtw_dask.storage.signals import numerics
from bsdtw_dask.storage.signals.coding import CHUNK
from bsdtw_dask.storage.signals.updating import rewritten, sample_ranges
from bsdtw_dask.storage.snapshot import Snapshot
from bsdtw_dask.storage.spans import Span

TASK_SAMPLES = 10**8


class Blanks:
    """What is to go from the arrays that stay."""

    def __init__(self) -> None:
        self._samples: dict[str, set[tuple[int, int]]] = defaultdict(set)
        """By the name of an array, ranges that go."""
        self._readings: dict[str, list[Span]] = {}
        """By the name of an array of numerics, the seconds that stay."""

    def add(self, source: Source, seconds: Sequence[Span]) -> None:
        """Readings beyond the ends of a source's signals may be anyone's, so they go too."""
        for channel in source.channels:
            for piece in channel.pieces:
                origin, length = piece.at - piece.first, piece.stored.samples
                ranges = ((a - origin, b - origin) for a, b in sample_ranges(seconds, channel.fs))
                for first, stop in (one for one in ranges if one[0] < length and one[1] > 0):
                    self._samples[piece.stored.array].add((first, stop))
        for name in (one.stored.array for one in source.numerics if seconds):
            kept = self._readings.get(name, [(0.0, source.seconds)])
            self._readings[name] = spans.without(kept, seconds)

    def renew(self, source: Source) -> None:
        """Have its arrays written again as they are. Format 3 put a channel's name in each."""
        for piece in (piece for channel in source.channels for piece in channel.pieces):
            self._samples.setdefault(piece.stored.array, set())

    def copies(self, transaction: Transaction, snapshots: Sequence[Snapshot]) -> Copies:
        """Have tasks write those that any of the snapshots still uses."""
        names = {*self._samples, *self._readings}
        if transaction.dry_run or not names:
            return {}
        arrays = {name: array for one in snapshots for name, array in one.arrays(names).items()}
        samples = [(a, sorted(self._samples[n])) for n, a in arrays.items() if n in self._samples]
        readings = [(a, self._readings[n]) for n, a in arrays.items() if n in self._readings]
        copies = _run(transaction, "Erasing samples", _without_samples, samples)
        return copies | _run(transaction, "Erasing numerics", numerics.erased, readings)


def _without_samples(
    cohort: Location, generation: int, array: StoredArray, ranges: list[tuple[int, int]]
) -> StoredArray:
    return rewritten(cohort, generation, array.as_channel(), ranges)


def _run(
    transaction: Transaction,
    name: str,
    rewrite: Callable[..., StoredArray],
    jobs: list[tuple[StoredArray, Any]],
) -> dict[str, StoredArray]:
    task = partial(_rewrite_all, rewrite, transaction.snapshot.cohort, transaction.generation)
    stage = Stage(name, task, StoredArray, lambda job: job[0].samples + CHUNK, TASK_SAMPLES)
    keyed = {fingerprint(array.array, what): (array, what) for array, what in jobs}
    copies = transaction.signal_checkpoints.run(stage, keyed)
    return {array.array: copies[key] for key, (array, _) in keyed.items()}


def _rewrite_all(
    rewrite: Callable[..., StoredArray], cohort: Location, generation: int, jobs: list[Any]
) -> list[StoredArray]:
    return [rewrite(cohort, generation, *job) for job in jobs]
