"""Finding beats as Dask tasks on a user's own arrays, each of which is given only its stretch."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import dask
import numpy as np

from bsdtw_dask.dataflow.executor.execution import batched
from bsdtw_dask.dataflow.planner import SERIES_COST
from bsdtw_dask.methods.engine.epochs import (
    Channel,
    epoch_grid,
    polarity_epochs,
    run_epochs,
    warm_up_epochs,
    with_polarity,
)
from bsdtw_dask.methods.interface import Beats
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps.preprocessing import may_be_inverted
from bsdtw_dask.readers.recording import Samples
from bsdtw_dask.readers.strips import Strip
from bsdtw_dask.storage.signals.tiles import Box

Polarities = Sequence[bool | None] | None
"""Of each input of a series, as far as they are known."""


class Input(NamedTuple):
    """One channel that beats are found from."""

    strip: Strip
    fs: float
    signal: str
    units: str
    site: str


class _Search(NamedTuple):
    """Some epochs of one series."""

    series: int
    inputs: Sequence[Input]
    first: int
    """The first epoch whose samples it needs."""
    epochs: range
    total: int


def delayed_beats(
    series: Sequence[Sequence[Input]], settings: Settings, minutes: float
) -> list[Any]:
    """Tasks that each give some beats, with the number of their series, in order."""
    grid, tasks, short = epoch_grid(settings), list[Any](), []
    size = math.ceil(60 * minutes / grid.length) if math.isfinite(minutes) else 2**62

    def seconds(inputs: Sequence[Input]) -> float:
        return max(one.strip.samples / one.fs for one in inputs)

    for number, inputs in enumerate(series):
        total = max(grid.count(seconds(inputs)), 1)
        whole = _Search(number, inputs, 0, range(total), total)
        if total > size:
            tasks += _stretches(whole, size, settings)
        else:
            short.append(whole)
    batches = batched(short, lambda one: SERIES_COST + seconds(one.inputs), 60 * minutes)
    return tasks + [_delayed(_BeatsTask, batch, settings, None) for batch in batches]


def _stretches(whole: _Search, size: int, settings: Settings) -> Iterator[Any]:
    """Each waits for the polarities that the epochs before it decide."""
    is_open = any(may_be_inverted(one.signal, settings) for one in whole.inputs)
    waiting, polarities = polarity_epochs(whole.total) if is_open else [], None
    for epoch in range(0, whole.total, size):
        first = max(epoch - warm_up_epochs(epoch_grid(settings)), 0)
        while waiting and waiting[0] < first:
            tried = waiting.pop(0)
            search = whole._replace(first=tried, epochs=range(tried, tried + 1))
            polarities = _delayed(_PolarityTask, [search], settings, polarities)
        search = whole._replace(first=first, epochs=range(epoch, min(epoch + size, whole.total)))
        yield _delayed(_BeatsTask, [search], settings, polarities)


class _Block(NamedTuple):
    """The part of an array that a task is given."""

    box: Box
    first: int
    stop: int


def _delayed(
    kind: type["_Task"], searches: list[_Search], settings: Settings, polarities: Any
) -> Any:
    """The strips of the task name their block in place of their array."""
    grid, arrays, blocks = epoch_grid(settings), {}, dict[int, _Block]()
    for search in searches:
        for strip, fs, *_ in search.inputs:
            limits = grid.window(search.first, fs)[0], grid.window(search.epochs[-1], fs)[1]
            for run in strip.between(*limits):
                own = _Block(Box(strip.place, strip.place), run.first, run.first + run.samples)
                box, first, stop = blocks.get(key := id(strip.values), own)
                blocks[key] = _Block(
                    box.including(strip.place), min(first, own.first), max(stop, own.stop)
                )
                arrays[key] = strip.values

    def bare(one: Input) -> Input:
        return one._replace(strip=one.strip._replace(values=id(one.strip.values)))

    task = kind(
        [one._replace(inputs=list(map(bare, one.inputs))) for one in searches], blocks, settings
    )
    parts = (arrays[key][one.box.slices(slice(one.first, one.stop))] for key, one in blocks.items())
    lazily = (part.data if getattr(part, "chunks", None) else part for part in parts)
    return dask.delayed(task, name="bsdtw-finding-beats")(polarities, *lazily, pure=False)


@dataclass(frozen=True)
class _Task:
    searches: list[_Search]
    blocks: dict[int, _Block]
    settings: Settings

    def channels(self, polarities: Polarities, parts: Sequence[Any]) -> Iterator[list[Channel]]:
        """Those of each search. Earlier samples read as empty, since the polarities cover them."""
        values = dict(zip(self.blocks, map(np.asarray, parts), strict=True))

        def row(strip: Strip, first: int, stop: int) -> Any:
            box, origin, _ = self.blocks[strip.values]
            return box.row(values[strip.values], strip.place)[first - origin : stop - origin]

        def read(strip: Strip, earliest: int, first: int, stop: int) -> Samples:
            return strip.read(partial(row, strip), first, stop if first >= earliest else first)

        for search in self.searches:
            yield [
                Channel(partial(read, strip, earliest), fs, signal, units, inverted, site)
                for (strip, fs, signal, units, site), inverted in zip(
                    search.inputs, polarities or [None] * len(search.inputs), strict=True
                )
                for earliest in epoch_grid(self.settings).window(search.first, fs)[:1]
            ]


class _BeatsTask(_Task):
    def __call__(self, polarities: Polarities, *parts: Any) -> list[tuple[int, Beats]]:
        pairs = zip(self.searches, self.channels(polarities, parts), strict=True)
        return [
            (search.series, run_epochs(channels, self.settings, search.epochs, search.total)[0])
            for search, channels in pairs
        ]


class _PolarityTask(_Task):
    """It looks at one more epoch, for the polarities that are not yet known."""

    def __call__(self, polarities: Polarities, *parts: Any) -> Polarities:
        (channels,), (search,) = self.channels(polarities, parts), self.searches
        return [with_polarity(one, self.settings, search.epochs).inverted for one in channels]
