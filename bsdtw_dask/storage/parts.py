"""Parts: the Parquet files that hold the rows of a table. Each holds some whole segments."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.io.remote import UnreachableError, at_once
from bsdtw_dask.storage import files
from bsdtw_dask.storage.records import RowType
from bsdtw_dask.storage.variables import BEAT, DETECTED_ROW, WEIGHT

Columns = dict[str, NDArray[Any]]
BEATS = "beats"
"""The name of the table of beats. The others are features, users' measures and derived tables."""
REPAIR = "`bsdtw upgrade` on the store computes that part again"
PARTS, SMALLEST_PART, LARGEST_PART = 256, 2**10, 2**17
"""A table is cut into at least so many parts, of so many rows, so that a change rewrites little."""
FETCHED_WHOLE = 2**20
"""Bytes. From a bucket, a few columns of a larger part are fetched by themselves."""


class Slice(NamedTuple):
    """Where the rows of one segment lie."""

    key: str
    file: str
    """Empty if the table lacks that segment, or has no rows for it."""
    offset: int
    rows: int
    file_rows: int
    file_bytes: int
    failed: bool = False
    """A user's function raised, or a signal could not be read, so it is to be tried again."""

    @classmethod
    def empty(cls, key: str) -> "Slice":
        """One without rows."""
        return cls(key, "", 0, 0, 0, 0)


SLICE_ROWS = RowType.of(Slice)


def part_rows(total: float) -> int:
    """The most rows in a part of a table that has about `total`. A segment is never split."""
    return int(min(max(total / PARTS, SMALLEST_PART), LARGEST_PART))


@dataclass(frozen=True)
class Parts:
    """Reads and writes the parts of one table. It is small enough for a task."""

    store: Location
    table: str
    definition: dict[str, Any]
    """But for the beats: the `names` of its columns, and the `version` of what measured them."""

    @property
    def dtype(self) -> str:
        """That of every column, in a table other than the beats."""
        return "float64" if "function" in self.definition else "float32"

    @property
    def types(self) -> dict[str, str]:
        """The data type of each column. A part leaves out those that none of its series has."""
        if self.table == BEATS:
            return {v.name: v.dtype for v in (*BEAT.values(), *WEIGHT.values(), DETECTED_ROW)}
        if self.is_derived:
            return self.definition["types"]
        return dict.fromkeys(self.definition.get("names", ()), self.dtype)

    @property
    def is_derived(self) -> bool:
        """Whether its rows are windows, episodes or the like, and not values of beats."""
        return "types" in self.definition

    def has(self, name: str) -> bool:
        """Whether users are shown that column."""
        return name in self.types

    def write(
        self, generation: int, segments: Iterable[tuple[str, Columns]], size: int
    ) -> list[Slice]:
        """Store keyed segments in parts of up to `size` rows. An empty one gets no slice."""
        groups: list[dict[str, Columns]] = []
        room = 0
        for key, columns in segments:
            if rows := row_count(columns):
                if rows > room:
                    groups.append({})
                    room = size
                groups[-1][key], room = columns, room - rows
        written = at_once(
            lambda group: self._write(generation, group), groups, self.store.is_remote
        )
        return [one for slices in written for one in slices]

    def _write(self, generation: int, segments: dict[str, Columns]) -> list[Slice]:
        counts = [row_count(columns) for columns in segments.values()]
        present = {name for columns in segments.values() for name in columns}
        types = {name: dtype for name, dtype in self.types.items() if name in present}
        table = pa.table(
            [
                np.concatenate(
                    [c[n] if n in c else blank(t, row_count(c)) for c in segments.values()]
                ).astype(t, copy=False)
                for n, t in types.items()
            ],
            schema=pa.schema([(n, pa.from_numpy_dtype(t), False) for n, t in types.items()]),
        )
        pq.write_table(
            table,
            stream := pa.BufferOutputStream(),
            row_group_size=len(table),
            compression="lz4",
            use_dictionary=False,
            use_byte_stream_split=[name for name, dtype in types.items() if "float" in dtype],
            write_statistics=False,
            write_page_checksum=True,
            store_schema=False,
        )
        content = stream.getvalue().to_pybytes()
        file = files.put(self.store / files.TABLES, generation, content, "parquet")
        offsets = np.cumsum([0, *counts]).tolist()
        return [
            Slice(key, file, offset, count, len(table), len(content))
            for key, offset, count in zip(segments, offsets, counts, strict=False)
        ]

    def read(self, where: Slice, names: Sequence[str]) -> Columns:
        """Those of some columns that a slice's part has, whole, with their checksums verified."""
        file = self.store / files.TABLES / where.file
        try:
            source = self._source(file, where.file_bytes, len(names))
            with (
                source,
                pq.ParquetFile(source, pre_buffer=False, page_checksum_verification=True) as part,
            ):
                held = set(part.schema_arrow.names)
                table = part.read([name for name in names if name in held], use_threads=False)
            if not held <= self.types.keys() or len(table) != where.file_rows:
                raise ValueError("it holds something else")
        except (FileNotFoundError, PermissionError, UnreachableError):
            raise
        except (pa.ArrowException, OSError, ValueError) as error:
            cause = str(error).splitlines()[0][:80]
            raise InputError(f"{file}: this part is corrupt ({cause}); {REPAIR}") from None
        return {name: _as_numpy(table[name]) for name in table.column_names}

    def check(self, where: Slice) -> None:
        """Raise unless every byte of a slice's part is as it was written."""
        files.get(self.store / files.TABLES / where.file)

    def _source(self, file: Location, size: int, columns: int) -> Any:
        if file.is_local:
            return pa.OSFile(file.url)
        if size <= FETCHED_WHOLE or columns > 4 or not file.is_remote:
            return pa.BufferReader(file.read())
        return file.fs.open_unbuffered(file.url, size)


def _as_numpy(column: Any) -> NDArray[Any]:
    """An array that can be written to, without a copy where that is possible."""
    array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if pa.types.is_boolean(array.type):
        return array.to_numpy(zero_copy_only=False)
    dtype = {"double": np.float64, "float": np.float32}.get(str(array.type), str(array.type))
    values = np.frombuffer(array.buffers()[1], dtype)[array.offset :][: len(array)]
    return values if values.flags.writeable else values.copy()


def blank(dtype: str, rows: int) -> NDArray[Any]:
    """A column of which nothing is known."""
    return np.full(rows, np.nan if "float" in dtype else 0, dtype)


def row_count(columns: Columns) -> int:
    """The length of each column."""
    return len(next(iter(columns.values()), ()))
