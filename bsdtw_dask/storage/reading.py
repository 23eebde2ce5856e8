"""Reading the rows of a table, wherever their segments lie."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.remote import at_once
from bsdtw_dask.storage import files, manifests
from bsdtw_dask.storage.parts import REPAIR, Columns, Parts, Slice, blank
from bsdtw_dask.storage.series import texts_of
from bsdtw_dask.storage.snapshot import StoredTable

_RECORD = np.dtype(list(zip(Slice._fields, "OOqqqq?", strict=True)))


def slices_with_keys(table: StoredTable, keys: Any, rows: Any) -> Any:
    """An Arrow table with the slice of each key, and these `rows`. An absent one has no file."""
    stored = table.slices.select()
    found = stored.take(pc.index_in(keys, stored["key"]))
    columns = {
        name: found[name].fill_null(cell) for name, cell in Slice.empty("")._asdict().items()
    }
    return pa.table(columns | {"key": keys, "rows": rows})


def read_slices(parts: Parts, slices: Sequence[Slice], names: Iterable[str]) -> Columns:
    """Some columns of some slices, end to end. Each part is decoded once."""
    names = list(names)
    while True:
        try:
            return _read(parts, slices, names)
        except FileNotFoundError:
            slices = _where_they_are_now(parts, slices)
            parts = Parts(parts.store, parts.table, parts.definition)


def read_each(parts: Parts, slices: Sequence[Slice], names: Iterable[str]) -> Iterator[Columns]:
    """Likewise, but the columns of each slice by themselves."""
    columns, first = read_slices(parts, slices, names), 0
    for one in slices:
        yield {name: column[first : first + one.rows] for name, column in columns.items()}
        first += one.rows


def _read(parts: Parts, slices: Sequence[Slice], names: list[str]) -> Columns:
    runs: dict[str, list[list[int]]] = {}  # by file: the place in the result, offset and rows
    total, types, examples = 0, parts.types, {one.file: one for one in slices if one.file}
    for one in slices:
        own = runs.setdefault(one.file, [[-1, -1, 0]])
        place, offset, rows = own[-1]
        if (place + rows, offset + rows) == (total, one.offset):
            own[-1][2] += one.rows
        else:
            own.append([total, one.offset, one.rows])
        total += one.rows
    if not names:
        return {}
    if len(runs) == len(examples) == 1 and len(own) == 2:  # there is nothing to copy
        held, (_, offset, rows) = parts.read(slices[0], names), own[-1]
        return {n: held[n][offset:][:rows] if n in held else blank(types[n], rows) for n in names}
    columns = {name: blank(types[name], total) for name in names}

    def copy(file: str) -> None:
        for name, values in parts.read(examples[file], names).items():
            for place, offset, rows in runs[file][1:]:
                columns[name][place : place + rows] = values[offset : offset + rows]

    at_once(copy, examples, parts.store.is_remote)
    return columns


def _where_they_are_now(parts: Parts, slices: Sequence[Slice]) -> list[Slice]:
    """A later commit may have moved segments to another part. Their keys still find them."""
    keys, found = {one.key for one in slices if one.file}, dict[str, Slice]()
    manifest = manifests.latest(parts.store)
    for name in [*manifest.tags.values(), manifest.snapshot] if manifest else ():
        table = manifest and manifest.open(parts.store, name).tables.get(parts.table)
        if table and table.parts.definition == parts.definition:
            found |= {one.key: one for one in table.slices.rows(key=keys)}
    if keys - found.keys():
        raise InputError(
            f"{parts.store}: beats were removed or replaced since it was opened; open it again"
        ) from None
    moved = [found[one.key] if one.file else one for one in slices]
    if moved == list(slices):
        folder = parts.store / files.TABLES
        lost = (folder / one.file for one in slices if not (folder / one.file).exists())
        raise InputError(f"{next(lost, folder)}: this part is missing; {REPAIR}") from None
    return moved


@dataclass(frozen=True, eq=False)
class TableReader:
    """Some segments of a table, end to end. A task is given only those `between` its limits."""

    parts: Parts
    slices: NDArray[Any]
    """A record for each, with the fields of `Slice`."""
    starts: NDArray[np.int64]
    """The first row of each, and the row after the last."""

    @classmethod
    def of(cls, table: StoredTable, keys: Any, rows: Any) -> "TableReader":
        """From Arrow columns of the segments' keys and lengths. Those that it lacks read as NaN."""
        return cls.of_slices(table.parts, slices_with_keys(table, keys, rows))

    @classmethod
    def of_slices(cls, parts: Parts, slices: Any, first: int = 0) -> "TableReader":
        """From an Arrow table of slices, whose rows are numbered from `first` on."""
        records = np.empty(len(slices), _RECORD)
        for name in Slice._fields:
            records[name] = texts_of(slices[name]) if name == "file" else slices[name].to_numpy()
        return cls(parts, records, first + np.append(0, records["rows"].cumsum()))

    @property
    def absent(self) -> NDArray[np.bool_]:
        """The segments that have beats, but no rows in this table."""
        return (self.slices["file"] == "") & (self.slices["rows"] > 0)

    def between(self, first: int, stop: int) -> "TableReader":
        """Only the segments that hold rows `first` to `stop`. Rows keep their numbers."""
        left = max(int(self.starts.searchsorted(first, "right")) - 1, 0)
        right = max(int(self.starts.searchsorted(stop)), left) if first < stop else left
        slices, starts = self.slices[left:right], self.starts[left : right + 1]
        return dataclasses.replace(self, slices=slices, starts=starts)

    def take(self, segments: NDArray[np.int64]) -> "TableReader":
        """Only some segments, in this order. Their rows are numbered anew."""
        slices = self.slices[segments]
        return TableReader(self.parts, slices, np.append(0, slices["rows"].cumsum()))

    def listed(self) -> list[Slice]:
        """Its slices."""
        return list(map(Slice._make, self.slices.tolist()))

    def read(self, names: Iterable[str], first: int, stop: int) -> Columns:
        """Some columns of rows `first` to `stop`."""
        some = self.between(first, stop)
        columns = read_slices(self.parts, some.listed(), names)
        return {n: c[first - some.starts[0] :][: max(stop - first, 0)] for n, c in columns.items()}

    def borders(self, size: int) -> list[int]:
        """Rows about `size` apart at which a part begins, and the row after the last."""
        files = self.slices["file"]
        starts = self.starts[np.flatnonzero(np.append(True, files[1:] != files[:-1]))]
        return sorted({*starts[np.unique(starts // size, True)[1]].tolist(), int(self.starts[-1])})
