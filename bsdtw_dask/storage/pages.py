"""The long lists of a snapshot, as pages of Parquet. A change writes only the pages it touches."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Generic

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from bsdtw_dask.io.location import Location
from bsdtw_dask.io.remote import at_once
from bsdtw_dask.storage import files
from bsdtw_dask.storage.records import Record, RowType, cells_of

PAGE_ROWS = 4096
DECODED_ROWS = 256
"""A longer page stays compressed in memory, and only the columns that are asked for are decoded."""

_FORMAT = {"compression": "zstd", "use_dictionary": False, "write_statistics": False}


@dataclass(frozen=True)
class Page:
    """Some rows of a list."""

    name: str
    """Of its file; empty until it is saved."""
    key: str
    """The name of its first column."""
    rows: int
    content: Any
    """An Arrow table, or the bytes of its file."""

    @classmethod
    def of(cls, table: Any) -> "Page":
        """A new page with these rows."""
        return cls(
            "",
            table.schema.names[0],
            len(table),
            table if len(table) <= DECODED_ROWS else _encoded(table),
        )

    @classmethod
    def read(cls, folder: Location, row_type: RowType[Any], name: str) -> "Page":
        """A stored page, in the present format."""
        file = pq.ParquetFile(pa.BufferReader(content := files.get(folder / name)))
        if row_type.migrate and file.schema_arrow.names != row_type.schema.names:
            page = cls.of(row_type.migrate(file.read(use_threads=False)))
            return dataclasses.replace(page, name=name)
        rows = file.metadata.num_rows
        return cls(
            name,
            row_type.key,
            rows,
            file.read(use_threads=False) if rows <= DECODED_ROWS else content,
        )

    def columns(self, names: Sequence[str]) -> Any:
        """Some of its columns, as an Arrow table."""
        if not isinstance(self.content, bytes):
            return self.content.select(names)
        file = pq.ParquetFile(pa.BufferReader(self.content), pre_buffer=False)
        return file.read(names, use_threads=False)

    @cached_property
    def keys(self) -> Any:
        """Its first column, as an Arrow table. Most searches are of that."""
        return self.columns([self.key])

    def saved(self, folder: Location, generation: int) -> "Page":
        """The same page, with a file."""
        content = self.content if isinstance(self.content, bytes) else _encoded(self.content)
        return dataclasses.replace(self, name=files.put(folder, generation, content, "parquet"))


def where(rows: Any, column: str, texts: Any) -> Any:
    """Those of some Arrow rows that have one of these texts in a column."""
    return rows.filter(pc.is_in(rows[column], _as_array(texts, pa.string())))


def _as_array(values: Any, kind: Any) -> Any:
    return (
        values if isinstance(values, pa.Array | pa.ChunkedArray) else pa.array(list(values), kind)
    )


def _encoded(table: Any) -> bytes:
    pq.write_table(table, stream := pa.BufferOutputStream(), **_FORMAT)
    return bytes(stream.getvalue().to_pybytes())


class Pages(Generic[Record]):
    """An immutable list. It is searched as Arrow columns, and only the rows found are decoded."""

    def __init__(
        self, folder: Location, row_type: RowType[Record], names: Sequence[str] = ()
    ) -> None:
        self.folder = folder
        self.row_type = row_type
        self.names = list(names)
        """The file of each page; empty for one that is not yet saved."""

    @cached_property
    def _pages(self) -> list[Page]:
        read = partial(Page.read, self.folder, self.row_type)
        return at_once(read, self.names, self.folder.is_remote)

    def __len__(self) -> int:
        return sum(page.rows for page in self._pages)

    def columns(self, *names: str) -> Any:
        """Some columns of all rows, as an Arrow table."""
        is_key = names == (self.row_type.key,)
        return self._joined([p.keys if is_key else p.columns(names) for p in self._pages], names)

    def column(self, name: str) -> list[Any]:
        """The cells of one column."""
        return self.columns(name)[name].to_pylist()

    def select(self, names: Sequence[str] = (), /, **among: Any) -> Any:
        """An Arrow table of the rows whose cell in each named column is among the given values.

        For a column of lists, one such item is enough, in any row with the same key. The table has
        the columns in `names`, or else all.
        """
        names = names or self.row_type.schema.names
        if not among:
            return self.columns(*names)
        pairs = zip(self._pages, self._masks(among), strict=True)
        found = [page.columns(names).filter(mask) for page, mask in pairs if mask.true_count]
        return self._joined(found, names)

    def rows(self, **among: Any) -> list[Record]:
        """All records, or those that `select` finds."""
        return self.row_type.records(self.select(**among))

    def partly(self, *names: str) -> list[Record]:
        """All records with only some fields, and defaults in the others."""
        return self.row_type.records(self.columns(*names))

    def only_pages_not_in(self, names: Collection[str]) -> "Pages[Record]":
        """Without the pages that have these files. One that is not yet saved always stays."""
        return self._with([page for page in self._pages if not page.name or page.name not in names])

    def changed(self, put: Iterable[Record] = (), drop: Iterable[str] = ()) -> "Pages[Record]":
        """Without the keys in `drop`, and with the rows of `put` in place of all with their key."""
        key = self.row_type.key
        old = defaultdict(list)
        new = {name: list[Any]() for name in drop}
        for row in map(self.row_type.encode, put):
            new.setdefault(row[key], []).append(row)
        for row in cells_of(self.select(**{key: new})):
            old[row[key]].append(row)
        again = defaultdict(list)
        for row in cells_of(self.row_type.table([row for name in old for row in new[name]])):
            again[row[key]].append(row)
        new = {
            name: rows for name, rows in new.items() if name not in old or again[name] != old[name]
        }
        added = self.row_type.table([row for rows in new.values() for row in rows])
        return self.without(old.keys() & new.keys())._with_rows(added)

    def replaced(self, rows: Iterable[Record]) -> "Pages[Record]":
        """With these rows alone."""
        return self.changed(rows, self.column(self.row_type.key))

    def without(self, keys: Any) -> "Pages[Record]":
        """Without the rows that have these keys."""
        masks = self._masks({self.row_type.key: keys})
        if not any(mask.true_count for mask in masks):
            return self
        names, pages = self.row_type.schema.names, []
        for page, leaving in zip(self._pages, masks, strict=True):
            if not leaving.true_count:
                pages.append(page)
            elif leaving.false_count:
                pages.append(Page.of(page.columns(names).filter(pc.invert(leaving))))
        return self._with(pages)

    def put(self, table: Any) -> "Pages[Record]":
        """With the rows of an Arrow table in place of all with their keys."""
        return self.without(table[self.row_type.key])._with_rows(table)

    def _with_rows(self, table: Any) -> "Pages[Record]":
        if not len(table):
            return self
        pages = list(self._pages)
        if pages and pages[-1].rows < PAGE_ROWS:
            table = pa.concat_tables([pages.pop().columns(table.column_names), table])
        firsts = range(0, len(table), PAGE_ROWS)
        pages += [Page.of(table[first : first + PAGE_ROWS]) for first in firsts]
        return self._with(pages)

    def saved(self, generation: int) -> "Pages[Record]":
        """With every page in a file."""

        def save(page: Page) -> Page:
            return page if page.name else page.saved(self.folder, generation)

        if all(self.names):
            return self
        return self._with(at_once(save, self._pages, self.folder.is_remote))

    def _masks(self, among: dict[str, Any]) -> list[Any]:
        """For each page, which of its rows `select` takes."""
        if not all(map(len, among.values())):
            return [pa.array([], pa.bool_())] * len(self._pages)
        mask, masks, first = True, [], 0
        for name, values in among.items():
            mask = pc.and_(mask, self._is_among(name, values))
        for page in self._pages:
            masks.append(mask[first : first + page.rows].combine_chunks())  # type: ignore[index]
            first += page.rows
        return masks

    def _is_among(self, name: str, values: Any) -> Any:
        cells, key = self.columns(name)[name], self.row_type.key
        values = _as_array(values, getattr(cells.type, "value_type", cells.type))
        if not pa.types.is_list(cells.type):
            return pc.is_in(cells, values)
        keys = self.columns(key)[key]
        found = pc.is_in(pc.list_flatten(cells), values)
        return pc.is_in(keys, keys.take(pc.list_parent_indices(cells).filter(found)))

    def _joined(self, tables: list[Any], names: Sequence[str]) -> Any:
        if tables:
            return pa.concat_tables(tables)
        return pa.Table.from_batches([], pa.schema(map(self.row_type.schema.field, names)))

    def _with(self, pages: list[Page]) -> "Pages[Record]":
        other = Pages(self.folder, self.row_type, [page.name for page in pages])
        other._pages = pages
        return other


class ConvertedPages(Pages[Record]):
    """A list whose rows are made from the pages of an earlier format, until it is saved."""

    def __init__(
        self,
        folder: Location,
        row_type: RowType[Record],
        names: Sequence[str],
        convert: Callable[[], Iterable[Record]],
    ) -> None:
        super().__init__(folder, row_type, names)
        self._convert = convert

    @cached_property
    def _pages(self) -> list[Page]:
        return self._with([])._with_rows(self.row_type.table_of(self._convert()))._pages

    def saved(self, generation: int) -> Pages[Record]:
        """With every page in a file of the present format."""
        return self._with(self._pages).saved(generation)
