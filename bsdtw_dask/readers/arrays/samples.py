"""The samples of one recording's rows: as strips if they are evenly spaced, or else as a table."""

import dataclasses
import itertools
import math
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bsdtw_dask.names import ECG, SIGNALS, kind_and_site
from bsdtw_dask.readers.arrays import excerpts, times
from bsdtw_dask.readers.arrays.model import Position, Tree, as_text, attribute, name_of
from bsdtw_dask.readers.arrays.rows import Owner, Row
from bsdtw_dask.readers.arrays.signals import Signal, rate_of
from bsdtw_dask.readers.arrays.structure import Structure
from bsdtw_dask.readers.arrays.times import Grid, Moment
from bsdtw_dask.readers.channels import NUMERICS_GROUP
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import (
    BLOCK,
    UNIX_SECONDS,
    Blocks,
    Recording,
    Waveform,
    check_size,
    rate_from,
    shifted,
)
from bsdtw_dask.readers.strips import ReadRow, Run, Strip, row_reader
from bsdtw_dask.readers.tables import columns
from bsdtw_dask.readers.tables.columns import SampleTable
from bsdtw_dask.readers.tables.keyed import Batch, split_table
from bsdtw_dask.readers.tables.named_arrays import Vector, table_of
from bsdtw_dask.readers.tables.scaling import Scaling, scaling_of
from bsdtw_dask.storage.signals.chunk_cache import ChunkCache

SAME_RATE = 0.05
"""A stated rate that is further than this share from the file's own gets a notice."""


class _Channel(NamedTuple):
    """One row of a signal."""

    signal: Signal
    position: Position
    name: str
    units: str
    scaling: Scaling


class _Timing(NamedTuple):
    """What the file says of when the samples of a row were taken."""

    length: int
    fs: float | None
    stamps: Vector | None
    start: Moment
    usual_unit: float | None

    def table(self, vectors: list[Vector], most: int | None = None) -> SampleTable:
        """Of some columns, or of their first rows."""
        length = min(self.length, most or self.length)
        vectors = [vector._replace(length=length) for vector in vectors]
        stamps = self.stamps and self.stamps._replace(length=length)
        table = table_of(vectors, stamps, self.fs)
        table.usual_unit, table.start = self.usual_unit, lambda: self.start.date
        return table


class SampleReader:
    """Reads the rows of one tree. What they share, such as their stamps, is looked at once."""

    def __init__(self, tree: Tree, options: ReadOptions, cache: ChunkCache) -> None:
        self._tree, self._options, self._cache = tree, options, cache
        self._scalings: dict[Any, tuple[Scaling, list[str]]] = {}
        self._grids: dict[Any, Grid | None] = {}
        self._are_sparse: dict[str, bool] = {}

    def excerpt(self, signal: Signal, position: Position) -> excerpts.Excerpt:
        """The beginning of a row, as it is stored."""
        row, read = _whole(position), self._row(signal.path, signal, _whole(position))
        timing = self._timing(signal, row, signal.length)
        table = timing.table([Vector(signal.path, signal.length, read)], times.HEAD)
        with closing(columns.recordings(table, self._options.fs)) as opened:
            waveforms = next(opened).waveforms
        fs = waveforms[0].fs if waveforms else 1.0
        count = min(math.ceil(excerpts.SECONDS * fs), signal.length)
        return excerpts.Excerpt(np.asarray(read(0, count), np.float64), fs)

    def recordings(
        self, structure: Structure, group: list[Signal], row: Row
    ) -> Generator[Recording, None, None]:
        """The one recording of some signals that share their rate and their stamps."""
        notices = list[str]()
        channels = [c for one in group for c in self._channels(structure, one, row, notices)]
        length = min(row.stop or group[0].length, group[0].length) - row.first
        timing = self._timing(group[0], row, length)
        grid = self._grid(group[0], row, timing)
        stated = self._options.stated.get("fs") if len(structure.groups) == 1 else None
        if stated and grid and not math.isclose(grid.fs, stated, rel_tol=SAME_RATE):
            notices.append(f"it gives {grid.fs:g} Hz itself, but the stated {stated:g} Hz is used")
            if grid.head.is_slow and len(grid.runs) == 1:  # or it would be read as a numeric
                timing = timing._replace(stamps=None, fs=stated)
                grid = self._grid(group[0], row, timing)
        if grid and not grid.head.is_slow and not self._has_sparse(channels, row):
            opened: Iterable[Recording] = [self._of_strips(channels, row, grid)]
        else:
            table = timing.table([self._vector(channel, row) for channel in channels])
            opened = columns.recordings(table, self._options.fs)
        kinds = {one.name: self._stated_kind(one) for one in channels}
        for recording in opened:
            recording.notices = [*notices, *recording.notices]
            recording.waveforms = [w._replace(**kinds.get(w.name, {})) for w in recording.waveforms]
            if timing.start.seconds is not None:
                recording.origin = timing.start.seconds
            yield recording

    def interleaved(self, structure: Structure, keys: dict[str, str]) -> Iterator[Recording]:
        """Arrays of one length are a table, which those with these paths split."""
        (group,), row, notices = structure.groups, _whole({}), list[str]()
        channels = [c for one in group for c in self._channels(structure, one, row, notices)]
        vectors = [self._vector(channel, row) for channel in channels]
        table = self._timing(group[0], row, group[0].length).table(vectors)
        table.notices = notices
        cells = {role: self._row(path, group[0], row) for role, path in keys.items()}

        def batches() -> Iterator[Batch]:
            done = 0
            for numbers in table.rows():
                first, done = done, done + len(numbers)
                texts = {role: pa.array(read(first, done).tolist()) for role, read in cells.items()}
                yield Batch(numbers, {role: one.cast(pa.string()) for role, one in texts.items()})

        evidence = {role: f"the array {path}" for role, path in keys.items()}
        return split_table(table, batches(), evidence, self._options.fs)

    def _row(self, path: str, signal: Signal, row: Row) -> ReadRow:
        """Of the signal, or of another entry along its time."""
        array = self._tree[path]
        index = array.index(row.position, signal.time)
        read = row_reader(array.values, array.chunks, index, self._cache)
        end = min(row.stop or signal.length, signal.length)
        return lambda first, stop: read(row.first + first, min(row.first + stop, end))

    def _channels(
        self, structure: Structure, signal: Signal, row: Row, notices: list[str]
    ) -> Iterator[_Channel]:
        tree, dimensions = self._tree, [structure.dimensions[dim] for dim in signal.rows]
        own = [one for one in dimensions if one.name not in row.position]
        for places in itertools.product(*(range(one.size) for one in own)):
            position = {**row.position, **{d.name: k for d, k in zip(own, places, strict=True)}}
            name = structure.channel_name(signal, position)
            units = as_text(tree[signal.units].at(position)) if signal.units else ""
            channel = _Channel(signal, position, name, units, Scaling())
            scaling, said = self._scaling(channel, row)
            notices += said
            yield channel._replace(scaling=scaling)

    def _scaling(self, channel: _Channel, row: Row) -> tuple[Scaling, list[str]]:
        """With its notices. The rows of a channel that have the same entries are scaled alike."""
        signal, position, name, *_ = channel
        entries = {term: self._tree[path].at(position) for term, path in signal.scaling.items()}
        key = signal.path, name, *map(str, entries.values())
        if key not in self._scalings:
            first = partial(
                self._row(signal.path, signal, row._replace(position=position)), 0, BLOCK
            )
            notices = list[str]()
            self._scalings[key] = scaling_of(name_of(name), entries, first, notices), notices
        return self._scalings[key]

    def _stated_kind(self, channel: _Channel) -> dict[str, Any]:
        stated = attribute(self._tree, channel.signal.path, "signal")
        kind, site = kind_and_site(stated)
        return {"signal": kind, "site": site} if stated in (*SIGNALS, ECG) else {}

    def _vector(self, channel: _Channel, row: Row) -> Vector:
        signal, scaling = channel.signal, channel.scaling
        read = self._row(signal.path, signal, row._replace(position=channel.position))
        return Vector(channel.name, 0, lambda a, b: scaling(read(a, b)), channel.units, scaling)

    def _timing(self, signal: Signal, row: Row, length: int) -> _Timing:
        """Stamps that are no dates count from the start, if the file gives one."""
        tree, stamps, dated = self._tree, None, Moment()
        start = times.start_of(tree, signal.start, row.position) if signal.start else Moment()
        if signal.stamps:
            read = self._row(signal.stamps, signal, row)
            stamps, dated = times.stamps_of(tree, signal.stamps, read, length)
        fs = rate_of(tree, signal, row.position)
        usual_unit = 1.0 if NUMERICS_GROUP.match(signal.path) else None
        timing = _Timing(length, fs, stamps, start, usual_unit)
        if not stamps or dated.date or start.seconds is None:
            return timing._replace(start=start if dated.seconds is None else dated)
        first = dated.seconds
        if first is None:
            first = float(stamps.read(0, 1)[0]) * (timing.table([stamps]).time_unit or 1)
        if not first < UNIX_SECONDS[0]:
            return timing
        return timing._replace(start=Moment(shifted(start.date, first), start.seconds + first))

    def _grid(self, signal: Signal, row: Row, timing: _Timing) -> Grid | None:
        """None if the rate is unknown, or if the samples are not evenly spaced."""
        given = self._options.fs
        if timing.stamps is None or signal.stamps is None:
            if not (timing.fs or given):
                return None
            notices = list[str]()
            fs = rate_from(timing.fs, given, notices, "")
            evidence = {"fs": SampleTable.evidence if timing.fs else "--fs"}
            head = Recording([Waveform("", fs, evidence=evidence)], _no_blocks, timing.start.date)
            return Grid(dataclasses.replace(head, notices=notices), (Run(0, timing.length, 0),))
        index = self._tree[signal.stamps].index(row.position, signal.time)
        if (
            key := (signal.stamps, index, row.first, timing.length, timing.fs, timing.start)
        ) not in self._grids:
            numbers = Vector("", 0, lambda a, b: np.arange(a, min(b, timing.length, times.HEAD)))
            stamps = timing.stamps
            first = stamps._replace(read=lambda a, b: stamps.read(a, min(b, times.HEAD)))
            head_table = timing._replace(stamps=first).table([numbers], times.HEAD)
            self._grids[key] = times.grid_of(head_table, stamps, given)
        return self._grids[key]

    def _has_sparse(self, channels: list[_Channel], row: Row) -> bool:
        """Whether one is filled only in every few places, as after a merge of two rates."""
        if len(channels) > 1 and (path := channels[0].signal.path) not in self._are_sparse:
            floats = [one for one in channels if one.signal.array.dtype.kind == "f"]
            heads = [self._vector(one, row).read(0, times.HEAD)[:, None] for one in floats]
            self._are_sparse[path] = any(columns.sparse([head]).any() for head in heads)
        return self._are_sparse.get(channels[0].signal.path, False)

    def _of_strips(self, channels: list[_Channel], row: Row, grid: Grid) -> Recording:
        runs = tuple(run._replace(first=row.first + run.first) for run in grid.runs)
        (timed,), strips, waveforms = grid.head.waveforms, [], []
        for signal, position, name, units, scaling in channels:
            array, index = signal.array, signal.array.index(position, signal.time)
            decoding = scaling.coding, scaling.offset, scaling.missing
            strips.append(Strip(array.values, index, runs, array.chunks, array.url, *decoding))
            evidence = dict(timed.evidence)
            evidence |= {"scale": scaling.evidence} if scaling.evidence else {}
            waveform = Waveform(
                name, grid.fs, scaling.units_of(units), scaling.as_coding, evidence=evidence
            )
            waveforms.append(waveform._replace(strip=strips[-1]))
        check_size(strips[0].samples, grid.fs)
        blocks = partial(_blocks, strips, self._cache)
        return dataclasses.replace(
            grid.head, waveforms=waveforms, blocks=blocks, evidence=dict(grid.head.evidence)
        )


def _whole(position: Position) -> Row:
    return Row(position, 0, None, Owner((), {}, {}), {})


def _no_blocks(_: Sequence[int]) -> Blocks:
    return iter(())


def _blocks(strips: list[Strip], cache: ChunkCache, chosen: Sequence[int]) -> Blocks:
    rows = {
        k: row_reader(strips[k].values, strips[k].chunks, strips[k].place, cache) for k in chosen
    }
    for first in range(0, strips[0].samples, BLOCK):
        for index, row in rows.items():
            yield index, strips[index].read(row, first, first + BLOCK)
