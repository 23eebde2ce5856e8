"""Typed records as JSON and as Arrow rows. Their annotations say how, and msgspec does it."""

import dataclasses
import json
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache, partial
from operator import methodcaller
from typing import Any, Generic, TypeVar
from urllib.parse import quote, unquote_to_bytes

import msgspec
import pyarrow as pa
from msgspec import inspect

from bsdtw_dask.io.location import safe_name

Record = TypeVar("Record")

_QUOTED = "quoted:"
_SCALARS = {
    inspect.StrType: pa.string(),
    inspect.IntType: pa.int64(),
    inspect.FloatType: pa.float64(),
    inspect.BoolType: pa.bool_(),
}


def means(meaning: str) -> msgspec.Meta:
    """What the published schema says of a field."""
    return msgspec.Meta(description=meaning)


def url_as_cell(url: str) -> str:
    """Arrow takes only valid text. A path that is none is quoted, behind a mark."""
    return url if url.isascii() or safe_name(url) == url else _QUOTED + quote(os.fsencode(url))


def url_from_cell(cell: str) -> str:
    """The URL that `url_as_cell` was given."""
    is_quoted = cell.startswith(_QUOTED)
    return os.fsdecode(unquote_to_bytes(cell.removeprefix(_QUOTED))) if is_quoted else cell


def to_json(record: Any) -> str:
    """A record as text. Python writes it, since msgspec refuses a path that is not UTF-8."""
    return json.dumps(msgspec.to_builtins(record, enc_hook=_plain))


def from_json(text: str | bytes, kind: type[Record]) -> Record:
    """The record that `to_json` wrote, checked against its annotations."""
    return msgspec.convert(json.loads(text), kind)


@dataclass(frozen=True)
class RowType(Generic[Record]):
    """How the rows of a list are stored. The first column is the key, which rows may share."""

    schema: Any
    encode: Callable[[Record], dict[str, Any]]
    decode: Callable[[dict[str, Any]], Record]
    """Neither is a lambda, since an open dataset holds them and may be pickled."""
    migrate: Callable[[Any], Any] | None = None
    """Gives a page of an earlier format this schema."""

    @classmethod
    def of(cls, kind: type[Record]) -> "RowType[Record]":
        """For a `Struct` or a named tuple, with a column for each of its fields."""
        schema = pa.schema(_arrow_type(inspect.type_info(kind)))
        if issubclass(kind, msgspec.Struct):
            encode = partial(msgspec.to_builtins, order="deterministic", enc_hook=_plain)
            return cls(schema, encode, partial(msgspec.convert, type=kind))
        rows = cls(schema, methodcaller("_asdict"), partial(_named_tuple, kind))
        return dataclasses.replace(rows, migrate=rows.with_defaults)

    @property
    def key(self) -> str:
        """The name of the first column."""
        return str(self.schema.names[0])

    def table(self, cells: list[dict[str, Any]]) -> Any:
        """An Arrow table of some encoded rows."""
        rows = pa.RecordBatch.from_struct_array(pa.array(cells, pa.struct(self.schema)))
        return pa.Table.from_batches([rows])

    def table_of(self, records: Iterable[Record]) -> Any:
        """An Arrow table of some records."""
        return self.table(list(map(self.encode, records)))

    def with_defaults(self, page: Any) -> Any:
        """A page from before some fields were added, with those too."""
        return self.table_of(self.records(page))

    def schema_with(self, **columns: Any) -> Any:
        """Its schema with further columns."""
        return pa.schema(dict(zip(self.schema.names, self.schema.types, strict=True)) | columns)

    def records(self, table: Any) -> list[Record]:
        """The records in an Arrow table."""
        return list(map(self.decode, cells_of(table)))


def cells_of(table: Any) -> list[dict[str, Any]]:
    """The rows of an Arrow table, as `RowType.encode` gives them."""
    rows: list[dict[str, Any]] = table.to_pylist()
    mend = _with_dicts(pa.struct(table.schema))
    return list(map(mend, rows)) if mend else rows


@lru_cache(256)
def _with_dicts(kind: Any) -> Callable[[Any], Any] | None:
    """What makes dictionaries of the maps in a cell of this type; None if it has none.

    Arrow gives them as lists of pairs, and its own option for this takes three times as long.
    """
    if pa.types.is_map(kind):
        return dict
    if pa.types.is_list(kind) and (item := _with_dicts(kind.value_type)):
        return lambda cell: list(map(item, cell))
    fields = [(one.name, _with_dicts(one.type)) for one in kind] if pa.types.is_struct(kind) else []
    if with_maps := [(name, mend) for name, mend in fields if mend]:
        return lambda cell: cell | {name: mend(cell[name]) for name, mend in with_maps}
    return None


def _plain(number: Any) -> Any:
    """NumPy's numbers and texts, as Python's."""
    return number.item()


def _named_tuple(kind: type[Record], row: dict[str, Any]) -> Record:
    return kind(**row)


def _arrow_type(annotation: inspect.Type) -> Any:
    match annotation:
        case inspect.Metadata(type=kind):
            return _arrow_type(kind)
        case inspect.UnionType(types=types):  # any cell may be null
            (kind,) = (one for one in types if not isinstance(one, inspect.NoneType))
            return _arrow_type(kind)
        case inspect.ListType(item_type=item) | inspect.VarTupleType(item_type=item):
            return pa.list_(_arrow_type(item))
        case inspect.TupleType(item_types=[item, *_]):  # a pair
            return pa.list_(_arrow_type(item))
        case inspect.DictType(key_type=key, value_type=value):
            return pa.map_(_arrow_type(key), _arrow_type(value))
        case inspect.StructType() | inspect.NamedTupleType() | inspect.DataclassType():
            return pa.struct([(field.name, _arrow_type(field.type)) for field in annotation.fields])
    return _SCALARS[type(annotation)]
