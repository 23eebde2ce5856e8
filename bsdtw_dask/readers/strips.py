"""Strips: rows of a user's array that hold a channel's samples just as they are, evenly spaced."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.storage.catalogue.channels import TIME_AXIS
from bsdtw_dask.storage.signals.chunk_cache import ChunkCache
from bsdtw_dask.storage.signals.coding import Coding, Samples, as_values
from bsdtw_dask.storage.signals.tiles import SHARED_BYTES, Box, Index, RowReader

ReadRow = Callable[[int, int], NDArray[Any]]
"""Gives the stored numbers of a row, from one place along time up to another."""


class Run(NamedTuple):
    """Samples without a gap between them."""

    first: int
    """The place of the first in its array."""
    samples: int
    at: int
    """Its place in the channel."""


class Strip(NamedTuple):
    """One channel of one recording."""

    values: Any
    """The whole array, which need not be in memory."""
    place: Index
    runs: tuple[Run, ...]
    chunks: tuple[int, ...] = ()
    url: str = ""
    """Of the array, if it is Zarr's and can be read in place."""
    coding: Coding | None = None
    offset: float = 0.0
    missing: tuple[float, ...] = ()
    """These three are as `as_values` takes them."""

    @property
    def samples(self) -> int:
        """The length of the channel, with its gaps."""
        return self.runs[-1].at + self.runs[-1].samples

    def later(self, samples: int) -> "Strip":
        """With so many missing samples before it."""
        return self._replace(runs=tuple(run._replace(at=run.at + samples) for run in self.runs))

    def between(self, first: int, stop: int) -> list[Run]:
        """What its runs have of the channel's samples from `first` to `stop`."""
        cuts = ((r, max(first, r.at), min(stop, r.at + r.samples)) for r in self.runs)
        return [Run(run.first + a - run.at, b - a, a) for run, a, b in cuts if a < b]

    def read(self, row: ReadRow, first: int, stop: int) -> Samples:
        """The channel's samples from `first` to `stop`, as far as it goes."""
        count, runs = max(min(stop, self.samples) - first, 0), self.between(first, stop)
        parts = [
            as_values(row(r.first, r.first + r.samples), self.coding, self.offset, self.missing)
            for r in runs
        ]
        if len(parts) == 1 and len(parts[0]) == count:
            return parts[0]
        samples = np.full(count, np.nan)
        for run, part in zip(runs, parts, strict=True):
            samples[run.at - first :][: len(part)] = part
        return samples


def row_reader(values: Any, chunks: tuple[int, ...], index: Index, cache: ChunkCache) -> ReadRow:
    """For rows that are read one after another. Those of a chunk are decoded together."""
    if not chunks:
        return lambda first, stop: np.asarray(
            values[tuple(slice(first, stop) if k == TIME_AXIS else k for k in index)]
        )
    time = index.index(TIME_AXIS)
    widths = [1 if axis == time else size for axis, size in enumerate(chunks)]
    room = max(SHARED_BYTES // 4 // (values.shape[time] * values.dtype.itemsize), 1)
    while math.prod(widths) > room:
        widest = widths.index(max(widths))
        widths[widest] = math.ceil(widths[widest] / 2)
    firsts = tuple(place - place % width for place, width in zip(index, widths, strict=True))
    lasts = tuple(first + width - 1 for first, width in zip(firsts, widths, strict=True))
    return RowReader(values, id(values), index, Box(firsts, lasts), cache, chunks[time])
