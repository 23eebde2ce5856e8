"""Typed records as JSON and as Arrow rows. Their annotations say how, and msgspec does it."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import methodcaller
from typing import Any, Generic, TypeVar

import msgspec
import pyarrow as pa
from msgspec import inspect

Record = TypeVar("Record")

_SCALARS = {
    inspect.StrType: pa.string(),
    inspect.IntType: pa.int64(),
    inspect.FloatType: pa.float64(),
    inspect.BoolType: pa.bool_(),
}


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
        return cls(schema, methodcaller("_asdict"), partial(_named_tuple, kind))

    @property
    def key(self) -> str:
        """The name of the first column."""
        return str(self.schema.names[0])

    def table(self, cells: list[dict[str, Any]]) -> Any:
        """An Arrow table of some encoded rows."""
        rows = pa.RecordBatch.from_struct_array(pa.array(cells, pa.struct(self.schema)))
        return pa.Table.from_batches([rows])

    def records(self, table: Any) -> list[Record]:
        """The records in an Arrow table."""
        return list(map(self.decode, cells_of(table)))


def cells_of(table: Any) -> list[dict[str, Any]]:
    """The rows of an Arrow table, as `RowType.encode` gives them."""
    has_maps = any(map(pa.types.is_map, table.schema.types))  # without any, Arrow has a quicker way
    return table.to_pylist(maps_as_pydicts="strict" if has_maps else None)


def _plain(number: Any) -> Any:
    """NumPy's numbers and texts, as Python's."""
    return number.item()


def _named_tuple(kind: type[Record], row: dict[str, Any]) -> Record:
    return kind(**row)


def _arrow_type(annotation: inspect.Type) -> Any:
    match annotation:
        case inspect.UnionType(types=types):  # any cell may be null
            (kind,) = (one for one in types if not isinstance(one, inspect.NoneType))
            return _arrow_type(kind)
        case inspect.ListType(item_type=item):
            return pa.list_(_arrow_type(item))
        case inspect.DictType(key_type=key, value_type=value):
            return pa.map_(_arrow_type(key), _arrow_type(value))
        case inspect.StructType() | inspect.NamedTupleType() | inspect.DataclassType():
            return pa.struct([(field.name, _arrow_type(field.type)) for field in annotation.fields])
    return _SCALARS[type(annotation)]
