"""The arrays of the Zarr view, and what each of their chunks is made from."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bsdtw_dask.io.location import Location
from bsdtw_dask.io.remote import at_once
from bsdtw_dask.names import LABELS
from bsdtw_dask.storage.arrays import Metadata, RepeatedText, chunk_rows, describe, write_chunk
from bsdtw_dask.storage.beats import BeatReader, Runs
from bsdtw_dask.storage.doubtful import shown_columns
from bsdtw_dask.storage.features import BeatValues, families, measures
from bsdtw_dask.storage.parts import BEATS, Parts, Slice
from bsdtw_dask.storage.reading import TableReader, slices_with_keys
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.series import metadata_cells_of, texts_of, variable_of
from bsdtw_dask.storage.snapshot import Snapshot
from bsdtw_dask.storage.variables import FEATURES, MEASURES, OWNER, SERIES, SHOWN_BEAT

CHUNK, SERIES_CHUNK, SHARD, WIDTH = 2**16, 2**12, 2**14, 8
"""Beats; series; and the beats in one object of features, of which `WIDTH` can be read alone."""
FEATURES_GROUP, SERIES_GROUP = "features", "series"
COORDINATES = {name: dataclasses.replace(SERIES[name], dims=("beat",)) for name in LABELS}
COORDINATES[OWNER.name] = OWNER
BLOCK_CELLS, BLOCK_CHUNKS = 2**22, 4
"""Consecutive chunks are read together up to these limits, since they often share a part."""


class Block(NamedTuple):
    """Some consecutive chunks of some arrays. It is small enough for a task."""

    arrays: dict[str, Metadata]
    """By their paths."""
    read: Callable[["Block"], dict[str, Any]]
    inputs: Any
    """An Arrow table of what its rows are made from."""
    origin: int
    """The row with which those inputs begin."""
    first: int
    stop: int

    @property
    def cells(self) -> int:
        """How many values it has."""
        return (self.stop - self.first) * _cells_in_row(self.arrays)

    def write(self, store: Location) -> list[Location]:
        """Write its chunks, and return their files, which are still to be flushed."""
        values = self.read(self)

        def write_array(path: str) -> list[Location]:
            return write_chunk(store / path, self.arrays[path], self.first, values[path])

        return [file for files in at_once(write_array, values, store.is_remote) for file in files]


class ArrayGroup(NamedTuple):
    """Arrays whose rows come from the same place."""

    arrays: dict[str, Metadata]
    read: Callable[[Block], dict[str, Any]]
    inputs: Any
    """An Arrow table with a row for each run of the arrays' rows."""
    order: NDArray[np.int64]
    """The place of each run in that table."""
    starts: NDArray[np.int64]
    """The first row of each run, and the total."""
    decisive: list[str]
    """While these columns of a run's inputs are unchanged, so are its rows."""
    labels: tuple[str, ...] = ()
    """Of an array's columns, if they can change."""

    def changed_blocks(self, old: "ArrayGroup | None") -> Iterator[Block]:
        """The chunks that differ from those of `old`."""
        size = chunk_rows(next(iter(self.arrays.values())))
        total = int(self.starts[-1])
        most = min(BLOCK_CELLS / max(_cells_in_row(self.arrays), 1), BLOCK_CHUNKS * size)
        spans: list[tuple[int, int]] = []
        is_alike = old and (old.arrays.keys(), old.labels) == (self.arrays.keys(), self.labels)
        for first in range(0, total, size):
            if old and is_alike and self._made_from(first, size) == old._made_from(first, size):
                continue
            stop = min(first + size, total)
            if spans and spans[-1][1] == first and stop - spans[-1][0] <= most:
                first, _ = spans.pop()
            spans.append((first, stop))
        for first, stop in spans:
            runs = self._runs(first, stop)
            inputs = self._inputs_of(runs)
            yield Block(self.arrays, self.read, inputs, int(self.starts[runs.start]), first, stop)

    def _runs(self, first: int, stop: int) -> slice:
        """With that of the row before, since an interval depends on the beat before it."""
        left = max(int(self.starts.searchsorted(first - 1, "right")) - 1, 0)
        return slice(left, int(self.starts.searchsorted(stop)))

    def _inputs_of(self, runs: slice) -> Any:
        """A copy, since a slice would take the whole table with it to a task."""
        places = self.order[runs]
        first, stop = (places.min(), places.max() + 1) if len(places) else (0, 0)
        return self.inputs[first:stop].take(places - first)

    def _made_from(self, first: int, size: int) -> tuple[Any, ...]:
        runs = self._runs(first, stop := min(first + size, int(self.starts[-1])))
        return stop, self.starts[runs].tobytes(), self._inputs_of(runs).select(self.decisive)


def _cells_in_row(arrays: dict[str, Metadata]) -> int:
    return sum(math.prod(metadata["shape"][1:]) for metadata in arrays.values())


def array_groups(snapshot: Snapshot) -> dict[str, Callable[[], ArrayGroup]]:
    """What makes each group of a snapshot's view, so that not all are in memory at once."""
    if not snapshot.attributes.get("zarr_view"):
        return {}
    order = (results := Results(snapshot))["arrival"].argsort(kind="stable")
    groups: dict[str, Callable[[], ArrayGroup]] = {BEATS: partial(_beats, results, order)}
    for name in (*families(snapshot), *measures(snapshot)):
        groups[f"{FEATURES_GROUP}/{name}"] = partial(_features, results, order, name)
    for name in SERIES:
        groups[f"{SERIES_GROUP}/{name}"] = partial(_series, results, order, name)
    return groups


def _listed(results: Results, name: str) -> Any:
    """An Arrow column, in the order of the snapshot's list. Users see a line's site in `signal`."""
    if name == "signal":
        return pa.chunked_array(
            [pa.array(results.shown_signals[results.places.argsort()], pa.string())]
        )
    return results.listed_column(name)


def _beat_slices(results: Results, order: NDArray[np.int64]) -> tuple[Any, Any]:
    """Arrow tables of the view's segments, and of their slices with their series' place."""
    segments = results.segments.take(results.segments_in(order))
    table = results.snapshot.tables[BEATS]
    slices = slices_with_keys(table, segments["reviewed_key"], segments["reviewed_beats"])
    owners = order.argsort().astype(OWNER.dtype)[segments["series"].to_numpy()]
    return segments, slices.append_column(OWNER.name, [owners])


def _beats(results: Results, order: NDArray[np.int64]) -> ArrayGroup:
    table = results.snapshot.tables[BEATS]
    (segments, inputs) = _beat_slices(results, order)
    for name in LABELS:
        labels = _listed(results, name).take(results.places[segments["series"].to_numpy()])
        inputs = inputs.append_column(name, labels)
    starts = np.append(0, inputs["rows"].to_numpy().cumsum())
    shown = shown_columns(results.columns)
    variables = {name: SHOWN_BEAT[name] for name in shown} | COORDINATES
    arrays = {name: describe(one, (results.count,), (CHUNK,)) for name, one in variables.items()}
    decisive = ["key", "file", *COORDINATES]
    return ArrayGroup(
        arrays, partial(_read_beats, table.parts), inputs, np.arange(len(inputs)), starts, decisive
    )


def _beat_reader(parts: Parts, block: Block) -> BeatReader:
    """The series of its runs are places among the block's inputs."""
    stored = TableReader.of_slices(parts, block.inputs, block.origin)
    firsts = np.flatnonzero(np.diff(block.inputs[OWNER.name].to_numpy(), prepend=-1))
    return BeatReader(stored, Runs(firsts, stored.starts[np.append(firsts, -1)]), False)


def _read_beats(parts: Parts, block: Block) -> dict[str, Any]:
    beats = _beat_reader(parts, block)
    names = [n for n in block.arrays if n not in COORDINATES]
    values = beats.read(names, block.first, block.stop)
    places, counts = beats.runs.between(block.first, block.stop)
    return (
        {name: SHOWN_BEAT[name].cast(column) for name, column in values.items()}
        | {name: RepeatedText(texts_of(block.inputs[name])[places], counts) for name in LABELS}
        | {OWNER.name: block.inputs[OWNER.name].to_numpy()[places].repeat(counts)}
    )


def _features(results: Results, order: NDArray[np.int64], name: str) -> ArrayGroup:
    """An array of (beat, feature), which ends with the last beat that is measured."""
    snapshot = results.snapshot
    (segments, inputs) = _beat_slices(results, order)
    table = snapshot.tables[name]
    slices = slices_with_keys(table, segments["key"], segments["beats"])
    for field in Slice._fields:
        inputs = inputs.append_column(f"features_{field}", slices[field])
    count = np.flatnonzero(pc.not_equal(slices["file"], "").to_numpy()).max(initial=-1) + 1
    definition = table.parts.definition
    starts = np.append(0, inputs["rows"].to_numpy()[:count].cumsum())
    names, variable = definition["names"], MEASURES if "function" in definition else FEATURES
    width = min(WIDTH, len(names))
    shape = (int(starts[-1]), len(names))
    metadata = describe(variable, shape, (SHARD, shape[1] + -shape[1] % width), (SHARD, width))
    metadata["attributes"] |= definition
    metadata["dimension_names"] = ["beat", f"{name}_feature"]
    read = partial(_read_features, snapshot.tables[BEATS].parts, table.parts)
    arrays = {f"{FEATURES_GROUP}/{name}": metadata}
    return ArrayGroup(arrays, read, inputs, np.arange(count), starts, ["key", "features_file"])


def _read_features(beats: Parts, features: Parts, block: Block) -> dict[str, Any]:
    slices = pa.table({field: block.inputs[f"features_{field}"] for field in Slice._fields})
    edited = pc.not_equal(slices["key"], block.inputs["key"]).to_numpy()
    table = TableReader.of_slices(features, slices, block.origin)
    values = BeatValues(_beat_reader(beats, block), table, edited)
    return dict.fromkeys(block.arrays, values.block(block.first, block.stop))


def _series(results: Results, order: NDArray[np.int64], name: str) -> ArrayGroup:
    """One variable of the series."""
    fields = tuple(results.metadata_cells) if name in ("field", "metadata") else ()
    column = pa.array(fields, pa.string())
    places = np.arange(len(fields))
    if name != "field":
        column = _listed(results, name)
        places = results.places[order]
    inputs = pa.table({name: column})
    read = partial(_read_series, name, fields)
    width = _series_values(name, fields, inputs[name][:0]).shape[1:]
    chunks = (1,) if name == "metadata" else width
    metadata = describe(SERIES[name], (len(inputs), *width), (SERIES_CHUNK, *chunks))
    starts = np.arange(len(inputs) + 1)
    return ArrayGroup(
        {f"{SERIES_GROUP}/{name}": metadata}, read, inputs, places, starts, [name], fields
    )


def _series_values(name: str, fields: tuple[str, ...], column: Any) -> NDArray[Any]:
    if name != "metadata":
        return variable_of(column, name)
    cells = metadata_cells_of(column)
    unknown = np.full(len(column), "", object)
    rows = [cells.get(field, unknown) for field in fields]
    return np.array(rows, object).reshape(len(fields), len(column)).T


def _read_series(name: str, fields: tuple[str, ...], block: Block) -> dict[str, Any]:
    values = _series_values(name, fields, block.inputs[name])[block.first - block.origin :]
    as_zarr = values.astype(np.dtypes.StringDType()) if values.dtype == object else values
    return dict.fromkeys(block.arrays, as_zarr)
