"""Where a task finds samples and rows: in its memory if it has had them, or else in the store."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from bsdtw_dask.dataflow.executor.execution import batched
from bsdtw_dask.io.location import Location
from bsdtw_dask.io.remote import at_once
from bsdtw_dask.storage.catalogue.channels import ChannelEntry, StoredArray
from bsdtw_dask.storage.parts import LARGEST_PART, Columns, Parts, Slice, blank, row_count
from bsdtw_dask.storage.reading import read_each
from bsdtw_dask.storage.signals.chunk_cache import ChunkCache
from bsdtw_dask.storage.signals.in_place import UserArrays
from bsdtw_dask.storage.signals.pieces import SignalReader

READ_ROWS = 2**19
"""So many stored rows are read together, so the beats of a long series are never all in memory."""


class _Computed(NamedTuple):
    columns: Columns
    failed: bool
    group: str


class Workspace:
    """The samples and rows of one task."""

    def __init__(
        self, parts: Mapping[str, Parts], signals: Location, arrays: Iterable[StoredArray] = ()
    ) -> None:
        """`arrays` are those that it may read."""
        self.parts, self.signals = parts, signals
        self._types = {name: one.types for name, one in parts.items()}
        self._computed: dict[str, dict[str, _Computed]] = defaultdict(dict)
        self._chunks = ChunkCache()
        self._user_arrays = UserArrays(self._chunks, arrays)

    def samples(self, channel: ChannelEntry, until: int = 0) -> SignalReader:
        """A reader of one channel. From a bucket, it fetches ahead up to the sample `until`."""
        return SignalReader(self.signals, channel, until, self._chunks, self._user_arrays)

    def put(
        self, table: str, key: str, columns: Columns, failed: bool = False, group: str = ""
    ) -> Slice:
        """Keep some rows, in the types in which they will be stored. Their slice has no file yet.

        Rows of different groups are never written to the same part.
        """
        types = self._types[table]
        typed = {
            n: column.astype(types[n], copy=False) for n, column in columns.items() if n in types
        }
        self._computed[table][key] = _Computed(typed, failed, group)
        return Slice(key, "", 0, row_count(typed), 0, 0, failed)

    def read(
        self, table: str, slices: Iterable[Slice], names: Collection[str]
    ) -> Iterator[Columns]:
        """Some columns of each slice."""
        computed, types = self._computed[table], self._types[table]
        for some in batched(slices, lambda one: one.rows, READ_ROWS):
            stored = read_each(self.parts[table], [one for one in some if one.file], names)
            for one in some:
                if one.file:
                    yield next(stored)
                else:
                    known = computed[one.key].columns if one.rows else {}
                    yield {n: known[n] if n in known else blank(types[n], one.rows) for n in names}

    def read_around(
        self, table: str, groups: Sequence[Sequence[Slice]], names: Collection[str]
    ) -> Iterator[list[Columns]]:
        """Some columns of each slice of each group. Neighbouring groups may share slices."""
        for some in batched(groups, lambda group: sum(one.rows for one in group), 4 * READ_ROWS):
            slices = {one.key: one for group in some for one in group}
            found = dict(zip(slices, self.read(table, slices.values(), names), strict=True))
            yield from ([found[one.key] for one in group] for group in some)

    def write(self, generation: int, part_rows: int) -> dict[str, dict[str, Slice]]:
        """Store all that was computed, and say where each key of each table lies.

        `part_rows` limits the parts of the tables that have a row for each beat.
        """

        def write_table(table: str) -> dict[str, Slice]:
            parts = self.parts[table]
            computed = self._computed[table]
            groups = defaultdict(list)
            for key, one in computed.items():
                groups[one.group].append((key, one.columns))
            size = LARGEST_PART if parts.is_derived else part_rows
            written = {s.key: s for g in groups.values() for s in parts.write(generation, g, size)}
            return {
                key: (written.get(key) or Slice.empty(key))._replace(failed=one.failed)
                for key, one in computed.items()
            }

        tables = [name for name, computed in self._computed.items() if computed]
        is_remote = any(self.parts[name].store.is_remote for name in tables)
        return dict(zip(tables, at_once(write_table, tables, is_remote), strict=True))
