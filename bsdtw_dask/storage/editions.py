"""Committing a change to a results store.

No change alters a row that the present root describes. An array whose old rows all stay grows in
place; any other is written into its second slot. Replacing the root then makes the new edition
the present one, and only after that is anything deleted.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from bsdtw_dask.methods.interface import Beats
from bsdtw_dask.names import ARTEFACTS, CHANNEL_JOINER, USABLE_QUALITY
from bsdtw_dask.storage import arrays, edit_log, feature_arrays, pages, staging
from bsdtw_dask.storage.arrays import SLOTS, Metadata, describe, in_slot, slot_of, write_chunk
from bsdtw_dask.storage.catalogue import fingerprint
from bsdtw_dask.storage.feature_arrays import GROUP
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.remote import at_once
from bsdtw_dask.storage.results import INNER_COHORT, BeatReader, Results
from bsdtw_dask.storage.root import FORMAT_VERSIONS, RESULTS, empty, read_root, write_root
from bsdtw_dask.storage.rows import Row, table_of
from bsdtw_dask.storage.variables import BEAT, OWNER, SERIES, WEIGHT

CHUNK, SERIES_CHUNK = 2**16, 2**12
"""Beats, and series. An addition writes the last chunk of each array again."""


class Slice(NamedTuple):
    """Rows `first` to `stop` of a staged piece or, without one, of the present edition."""

    piece: staging.Stored | None
    first: int
    stop: int
    series: int


class Chunk(NamedTuple):
    """One chunk of every column of beats, or of every family of features. A task writes it."""

    features: bool
    first: int
    slices: list[Slice]


class Edition:
    """The edition in which a store holds `rows`, and what must be written to get there."""

    def __init__(
        self, location: Location, earlier: Results | None, rows: Iterable[Row], erase: bool = False
    ) -> None:
        self._location, self._earlier = location, earlier
        self.mark = cache(partial(_mark, location))
        """To be called before anything of it is written."""
        self._rows = sorted(rows, key=lambda r: (r.status != "ok", r.stored is None, r.stored or 0))
        self._old = earlier.arrays if earlier else {}
        counts = earlier.stored["beat_count"] if earlier else np.empty(0, np.int64)
        self._places = np.append(0, counts.cumsum()).tolist()
        fused = [
            row.channel.count(CHANNEL_JOINER) + 1 for row in self._rows if row.signal == "multi"
        ]
        variables = [*BEAT.values(), *list(WEIGHT.values())[: max(fused, default=0)], OWNER]
        in_place = sum(row.count for index, row in enumerate(self._rows) if row.stored == index)
        self.moves = earlier is not None and (
            erase
            or in_place < earlier.count
            or earlier.attributes["format_version"] < FORMAT_VERSIONS[RESULTS]
            or any(variable.name not in self._old for variable in variables)
        )
        slot, count = self._slot("time", self.moves), sum(row.count for row in self._rows)
        beats = {v.name: in_slot(describe(v, (count,), (CHUNK,)), slot) for v in variables}
        afresh = erase and all(row.stored is None for row in self._rows)
        before = feature_arrays.stored_families(earlier) if earlier and not afresh else {}
        families = {
            name: in_slot(
                feature_arrays.family_array(name, old["attributes"], self._kept(old["shape"][0])),
                slot,
            )
            for name, old in before.items()
        }
        self.writer = Writer(
            location, beats, families, earlier.stored_reader if earlier else None, before
        )

    def _slot(self, name: str, moves: bool) -> str:
        return (
            SLOTS[SLOTS.index(slot_of(self._old[name])) ^ moves] if name in self._old else SLOTS[0]
        )

    def _kept(self, extent: int) -> int:
        """How many of the first `extent` stored beats stay."""
        stored = [
            (self._places[row.stored], row.count) for row in self._rows if row.stored is not None
        ]
        return sum(min(max(extent - place, 0), count) for place, count in stored)

    def chunks(self, damaged: Iterable[int] = ()) -> list[Chunk]:
        """What tasks must write first. Rows in `damaged` chunks have staged pieces."""
        start = 0 if self.moves else self._places[-1]
        grows = self.writer.beats["time"]["shape"][0] > start
        beats = self._cut(CHUNK, staged=True)
        wanted = [k for k in beats if k in damaged or (grows and k >= start // CHUNK)]
        chunks = [Chunk(False, k * CHUNK, beats[k]) for k in wanted]
        if self.moves and self.writer.families:
            shard = feature_arrays.SHARD
            chunks += [Chunk(True, k * shard, s) for k, s in self._cut(shard, staged=False).items()]
        return chunks

    def _cut(self, size: int, staged: bool) -> dict[int, list[Slice]]:
        chunks, position = defaultdict(list), 0
        for series, row in enumerate(self._rows):
            sources: list[Any] = [
                (piece.stored, 0, piece.stored.count) for piece in row.pieces if staged
            ]
            if not sources and row.stored is not None:
                sources = [(None, self._places[row.stored], self._places[row.stored] + row.count)]
            for piece, first, last in sources:
                while first < last:
                    stop = min(last, first + size - position % size)
                    chunks[position // size].append(Slice(piece, first, stop, series))
                    position, first = position + stop - first, stop
        return chunks

    def commit(self, attributes: dict[str, Any], erase: bool = False) -> None:
        """With every chunk in place, write the series and replace the root."""
        earlier, described, changed = self._earlier, dict(self.writer.beats), []
        for name, values in table_of(self._rows).items():
            old = earlier.stored[name] if earlier and not self.moves else values[:0]
            grows = np.array_equal(old, values[: len(old)], equal_nan=values.dtype.kind == "f")
            metadata = describe(SERIES[name], values.shape, (SERIES_CHUNK, *values.shape[1:]))
            described[name] = in_slot(metadata, self._slot(name, self.moves or not grows))
            first = len(old) // SERIES_CHUNK * SERIES_CHUNK if grows else 0
            if values.size and not (grows and len(old) == len(values)):
                changed.append((self._location / name, described[name], first, values[first:]))
        if changed:
            self.mark()
            at_once(lambda chunk: write_chunk(*chunk), changed, self._location.is_remote)
        lineage = earlier and earlier.reader.lineage
        if self.moves or not earlier:
            lineage = fingerprint(
                lineage, attributes, [(r.recording, r.digest) for r in self._rows]
            )
        attributes = attributes | {"status": "complete", "lineage": lineage}
        attributes["edits"] = edit_log.carried_over(earlier, self._rows)
        attributes[GROUP] = [list(pair) for pair in self.writer.families.items()]
        if not (
            earlier
            and described == earlier.arrays
            and attributes.items() <= earlier.attributes.items()
        ):
            self.mark()
            write_root(self._location, RESULTS, attributes, described)
        # After an addition, the old table stays until the next change: xarray may yet read it.
        added = len(self._places) > 1 and described["time"]["shape"][0] > self._places[-1]
        collect_garbage(
            self._location, sweep=earlier is not None and (erase or self.moves or not added)
        )


class Writer(NamedTuple):
    """The task that writes chunks. No other touches the same one."""

    location: Location
    beats: dict[str, Metadata]
    families: dict[str, Metadata]
    earlier: BeatReader | None
    earlier_families: dict[str, Metadata]

    def write(self, chunks: Sequence[Chunk]) -> None:
        """Gather each from the staged pieces and the present edition."""
        pieces = {part.piece for chunk in chunks for part in chunk.slices if part.piece}
        staged = staging.fetch(self.location, pieces)

        def write(chunk: Chunk) -> None:
            if chunk.features:
                self._features(chunk.first, chunk.slices)
            else:
                self._beats(chunk.first, chunk.slices, staged)

        at_once(write, chunks, self.location.is_remote and not self.families)  # those are large

    def _beats(self, first: int, slices: list[Slice], staged: dict[staging.Stored, Beats]) -> None:
        old, place = self._earlier([(s.first, s.stop) for s in slices if not s.piece]), 0
        count = sum(part.stop - part.first for part in slices)
        columns = {name: np.full(count, np.nan) for name in self.beats}
        position = 0
        for piece, start, stop, series in slices:
            table, start, size = (
                staged[piece] if piece else old,
                start if piece else place,
                stop - start,
            )
            for name in table.keys() & columns.keys():
                columns[name][position : position + size] = table[name][start : start + size]
            columns[OWNER.name][position : position + size] = series
            position, place = position + size, place + size * (not piece)
        unexplained = np.isnan(columns["artefact"])  # in format 1
        noisy = columns["quality"][unexplained] < USABLE_QUALITY
        columns["artefact"][unexplained] = noisy * ARTEFACTS.index("noise")
        columns["premature"] = columns["premature"] > 0

        def write(name: str) -> None:
            metadata = self.beats[name]
            values = columns[name].astype(metadata["data_type"], copy=False)
            write_chunk(self.location / name, metadata, first, values)

        at_once(write, self.beats, self.location.is_remote)

    def _earlier(self, ranges: arrays.Ranges) -> dict[str, Any]:
        if not (ranges and self.earlier):
            return {}
        return self.earlier.gather(self.beats.keys() & self.earlier.arrays.keys(), ranges)

    def _features(self, first: int, slices: list[Slice]) -> None:
        for family, metadata in self.families.items():
            if first < metadata["shape"][0]:
                ranges = [(part.first, part.stop) for part in slices]
                values = feature_arrays.read_family(
                    self.location, family, self.earlier_families[family], ranges
                )
                write_chunk(self.location / GROUP / family, metadata, first, values)


def _mark(location: Location) -> None:
    """Until `collect_garbage` has run, a later writer can tell that it must."""
    (location / staging.FOLDER / "changing").write(b"\n")


def commit_features(results: Results, families: dict[str, Metadata]) -> None:
    """With their shards in place, make these the store's features."""
    _mark(results.location)
    _restate(results, {GROUP: [list(pair) for pair in families.items()]})


def commit_edits(results: Results, edits: Iterable[edit_log.Edit]) -> None:
    """Make these the store's log."""
    _restate(results, {"edits": edit_log.write_log(results, edits)})
    _keep_pages(results.location, read_root(results.location, RESULTS))


def _restate(results: Results, attributes: dict[str, Any]) -> None:
    write_root(results.location, RESULTS, results.attributes | attributes, results.arrays)


def _keep_pages(location: Location, root: Metadata) -> None:
    named = (root["attributes"].get(name) or () for name in ("subjects", "edits"))
    pages.keep_pages(location, {page for names in named for page in names})


def collect_garbage(location: Location, sweep: bool = True) -> None:
    """After a commit: describe each array beside its chunks, and delete what the root left out."""
    if not (location / staging.FOLDER).exists():
        return
    root = read_root(location, RESULTS)
    described, families = root["consolidated_metadata"]["metadata"], dict(root["attributes"][GROUP])
    if families:
        (location / GROUP / "zarr.json").write_json(
            arrays.group({"families": list(families)}, families)
        )
    every = described | {f"{GROUP}/{name}": metadata for name, metadata in families.items()}

    def describe_and_sweep(name: str) -> None:
        (location / name / "zarr.json").write_json(every[name])
        if sweep:
            arrays.keep_slot(location / name, every[name])

    at_once(describe_and_sweep, every, location.is_remote)
    empty(location / GROUP, tuple(families))
    _keep_pages(location, root)
    kept = (*described, *[GROUP] * bool(families), pages.FOLDER, INNER_COHORT, staging.FOLDER)
    empty(location, kept)
    (location / staging.FOLDER).remove()
