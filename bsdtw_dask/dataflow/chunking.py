"""Laying tasks on the chunks of a user's array, so that few chunks are decoded twice.

A chunk may be long, and may hold many recordings. A task then takes a stretch that is no shorter
than the chunk, of as many of those recordings as it can.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bsdtw_dask.dataflow.executor.execution import batched
from bsdtw_dask.dataflow.job import Job
from bsdtw_dask.storage.catalogue.channels import StoredArray
from bsdtw_dask.storage.signals.in_place import shared_chunks
from bsdtw_dask.storage.signals.tiles import SHARED_BYTES, Index

Item = TypeVar("Item")
MOST_DECODINGS = 2
"""Decoding a chunk so often costs about as much as the margins of shorter stretches would."""


class Chunking(NamedTuple):
    """How the samples of a job lie in a user's array."""

    group: tuple[str, Index]
    """Equal for the jobs that share chunks."""
    row: tuple[int, ...]
    seconds: float
    """Of one chunk."""
    bytes_a_second: float


def arrays_of(job: Job) -> Iterable[StoredArray]:
    """Those that its series are found in, or measured on."""
    for series in job.series:
        channels = [one.channel for one in series.inputs] or filter(None, [series.signal])
        yield from (piece.stored for channel in channels for piece in channel.pieces)


def chunking_of(job: Job) -> Chunking | None:
    """By its first array that is in place; None if the store has all its samples."""
    for array in arrays_of(job):
        if place := array.in_place:
            rate = array.fs * np.dtype(array.dtype).itemsize
            seconds = min(place.chunk_samples, array.samples) / array.fs
            return Chunking(shared_chunks(place), (*place.index, place.first), seconds, rate)
    return None


def _cost(stretches: list[tuple[Any, float]]) -> float:
    return sum(cost for _, cost in stretches)


class Budgets:
    """The most that one task, and one stretch of a recording, may cost."""

    def __init__(self, budget: float, segment: float, chunkings: Iterable[Chunking | None]) -> None:
        """`budget` is that of a task on the store's own signals. It has some whole `segment`s."""
        known = list(filter(None, chunkings))
        rows = {(one.group, one.row[:-1]) for one in known}
        self._rows = Counter(group for group, _ in rows)
        shared = [one.bytes_a_second for one in known if self.is_shared(one)]
        self._segment, self._rest = segment, budget % segment
        self.task = min(budget, self._whole(SHARED_BYTES / 2 / max(shared))) if shared else budget

    def is_shared(self, chunking: Chunking | None) -> bool:
        """Whether other jobs read the same chunks."""
        return chunking is not None and self._rows[chunking.group] > 1

    def stretch(self, chunking: Chunking | None) -> float:
        """For a job that is chunked so."""
        if chunking is None:
            return self.task
        share = self.task / math.ceil(self._rows[chunking.group] / MOST_DECODINGS)
        return self._whole(max(share - self._rest, chunking.seconds / MOST_DECODINGS))

    def tasks(
        self, jobs: Iterable[tuple[Chunking | None, list[tuple[Item, float]]]]
    ) -> list[list[Item]]:
        """Batches of the stretches of some jobs, each of which comes with its cost.

        Stretches that read the same chunks go together, in even shares of neighbouring rows.
        """
        shares, sharing = [], defaultdict(list)
        for chunking, stretches in jobs:
            for number, stretch in enumerate(stretches):
                if chunking and self.is_shared(chunking):
                    sharing[chunking.group, number].append((chunking.row, stretch))
                else:
                    shares.append([stretch])
        for key in sorted(sharing):
            rows = [stretch for _, stretch in sorted(sharing[key], key=lambda pair: pair[0])]
            size = math.ceil(len(rows) / max(math.ceil(_cost(rows) / self.task), 1))
            shares += [rows[first : first + size] for first in range(0, len(rows), size)]
        batches = batched(shares, _cost, self.task)
        return [[item for share in batch for item, _ in share] for batch in batches]

    def _whole(self, seconds: float) -> float:
        return math.ceil(max(seconds / self._segment, 1)) * self._segment + self._rest
