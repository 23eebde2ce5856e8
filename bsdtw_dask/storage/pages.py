"""The long lists of a snapshot, as pages of Parquet. A change writes only the pages it touches."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from operator import methodcaller
from typing import Any, Generic, TypeVar

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from bsdtw_dask.io.location import Location
from bsdtw_dask.io.remote import at_once
from bsdtw_dask.storage import files

Row = TypeVar("Row")
PAGES, SHORTEST_PAGE, LONGEST_PAGE = 16, 64, 4096
"""A list is cut into about so many pages, of so many rows."""


@dataclass(frozen=True)
class RowType(Generic[Row]):
    """How the rows of a list are stored. The first column is the key, which rows may share."""

    schema: Any
    encode: Callable[[Row], dict[str, Any]]
    decode: Callable[[dict[str, Any]], Row]
    """Neither is a lambda, since an open dataset holds them and may be pickled."""


def named_tuples(kind: type[Row], schema: Any) -> RowType[Row]:
    """Rows that are a named tuple, with a column for each field."""
    return RowType(schema, methodcaller("_asdict"), partial(_named_tuple, kind))


def _named_tuple(kind: type[Row], row: dict[str, Any]) -> Row:
    return kind(**row)


class Pages(Generic[Row]):
    """An immutable list. It is searched as Arrow columns, and only the rows found are decoded."""

    def __init__(self, folder: Location, row_type: RowType[Row], names: Sequence[str] = ()) -> None:
        self.folder, self._type, self.names = folder, row_type, list(names)
        """The file of each page; empty for one that is not yet saved."""

    @cached_property
    def _pages(self) -> list[Any]:
        pages = [self.folder / name for name in self.names]
        return at_once(read_page, pages, self.folder.is_remote or len(pages) >= PAGES)

    @cached_property
    def table(self) -> Any:
        """All rows, as an Arrow table."""
        return pa.concat_tables([self._type.schema.empty_table(), *self._pages])

    def __len__(self) -> int:
        return len(self.table)

    def column(self, name: str) -> list[Any]:
        """The cells of one column."""
        return self.table[name].to_pylist()

    def rows(self, **among: Collection[Any]) -> list[Row]:
        """All rows, or those whose cell in each named column is among the given values.

        For a column of lists, one such item is enough, in any row with the same key.
        """
        return list(map(self._type.decode, self._where(among)))

    def _where(self, among: Mapping[str, Collection[Any]]) -> list[dict[str, Any]]:
        pages = self._pages if all(among.values()) else []
        for name, values in among.items():
            kind = self._type.schema.field(name).type
            wanted = pa.array(list(values), getattr(kind, "value_type", kind))
            masks = [(page, _is_among(page, name, wanted)) for page in pages]
            pages = [page.filter(mask) for page, mask in masks if pc.any(mask).as_py()]
        return [row for page in pages for row in page.to_pylist()]

    def changed(self, put: Iterable[Row] = (), drop: Iterable[str] = ()) -> "Pages[Row]":
        """Without the keys in `drop`, and with the rows of `put` in place of all with their key."""
        schema, key = self._type.schema, self._type.schema.names[0]
        old, new = defaultdict(list), {name: list[Any]() for name in drop}
        for row in map(self._type.encode, put):
            new.setdefault(row[key], []).append(row)
        for row in self._where({key: new}):
            old[row[key]].append(row)
        if not (new := {name: rows for name, rows in new.items() if rows != old[name]}):
            return self

        pages, gone = [], pa.array(list(new), pa.string())
        for name, page in zip(self.names, self._pages, strict=True):
            if pc.any(leaving := pc.is_in(page[key], gone)).as_py():
                name, page = "", page.filter(pc.invert(leaving))
            pages += [(name, page)] if len(page) else []
        records = pa.array([row for rows in new.values() for row in rows], pa.struct(schema))
        added = pa.Table.from_struct_array(records)
        size = min(max((len(self) + len(added)) // PAGES, SHORTEST_PAGE), LONGEST_PAGE)
        if len(added) and pages and len(pages[-1][1]) < size:
            added = pa.concat_tables([pages.pop()[1], added])
        pages += [("", added[first : first + size]) for first in range(0, len(added), size)]
        return self._with([name for name, _ in pages], [page for _, page in pages])

    def replaced(self, rows: Iterable[Row]) -> "Pages[Row]":
        """With these rows alone."""
        return self.changed(rows, self.column(self._type.schema.names[0]))

    def saved(self, generation: int) -> "Pages[Row]":
        """With every page in a file."""

        def save(index: int) -> str:
            pq.write_table(self._pages[index], content := pa.BufferOutputStream(), **_FORMAT)
            return files.put(self.folder, generation, content.getvalue().to_pybytes(), "parquet")

        unsaved = [index for index, name in enumerate(self.names) if not name]
        names = dict(zip(unsaved, at_once(save, unsaved, self.folder.is_remote), strict=True))
        every = [name or names[index] for index, name in enumerate(self.names)]
        return self._with(every, self._pages) if unsaved else self

    def _with(self, names: list[str], pages: list[Any]) -> "Pages[Row]":
        other = Pages(self.folder, self._type, names)
        other._pages = pages
        return other


def _is_among(page: Any, name: str, wanted: Any) -> Any:
    if not pa.types.is_list((cells := page[name]).type):
        return pc.is_in(cells, wanted)
    keys = page[0].take(pc.list_parent_indices(cells))
    return pc.is_in(page[0], keys.filter(pc.is_in(pc.list_flatten(cells), wanted)))


_FORMAT = {"compression": "zstd", "use_dictionary": False, "write_statistics": False}


def read_page(file: Location, columns: list[str] | None = None) -> Any:
    """One page, as an Arrow table."""
    return pq.ParquetFile(pa.BufferReader(files.get(file))).read(columns, use_threads=False)
