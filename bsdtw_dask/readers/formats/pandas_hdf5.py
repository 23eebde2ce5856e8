"""A frame that pandas' `to_hdf` wrote, as an array for each column.

PyTables unpickles its attributes, which can run code. We only list the values in a pickle.
"""

import pickletools
import re
import zoneinfo
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.arrays.model import ATTRIBUTE, ZONE, Array, Lazy, as_text
from bsdtw_dask.readers.tables.names import name_and_units

_LITERAL = re.compile(r".*(UNICODE|STRING|INT|FLOAT)\d?|NONE")
FrameColumns = Iterator[tuple[Any, Lazy, str]]
"""The label, the values and any time zone of each."""


def columns_of(frame: Any) -> dict[str, Any]:
    """As `flatten` takes them. An index without a name is the time, unless it only counts."""
    tree: dict[str, Any] = {}
    for label, column, zone in _in_table(frame) if "table" in frame else _in_arrays(frame):
        if label is not None or column.dtype.kind not in "iu":
            heading = f"column {label + 1}" if isinstance(label, int) else as_text(label) or "time"
            name, units = name_and_units(heading)
            tree[name], tree[f"{name}/{ATTRIBUTE}units"] = Array(column, ("row",)), units or {}
            tree[f"{name}/{ATTRIBUTE}{ZONE}"] = zone or {}
    return tree


def _column(block: Any, place: int, kind: Any, labels: Any = None) -> Lazy:
    """One of a block of columns. Its integers may be dates, or places in a list of `labels`."""
    kind, is_wide = re.sub("64$", "64[ns]", as_text(kind)), block[:1].ndim > 1

    def read(rows: Any) -> Any:
        values = np.asarray(block[rows][..., place] if is_wide else block[rows])
        values = values if labels is None else labels[values]
        return values.view(kind) if re.match("datetime|timedelta", kind) else values

    return Lazy(read, (len(block),), read(slice(1)).dtype)


def _in_arrays(frame: Any) -> FrameColumns:
    """The fixed format has an array for each level of the index, and for each type of values."""
    for name, node in frame.items():
        if re.fullmatch(r"block\d+_items_level0", name):
            raise InputError("its columns have several levels; give each one name")
        zone = _zone(values_in(node.attrs["tz"])) if "tz" in node.attrs else ""
        kind = node.attrs.get("kind", node.attrs.get("value_type"))
        if re.fullmatch(r"(axis1|index)(_level\d+)?", name):
            codes, label = frame.get(name.replace("level", "label")), values_in(node.attrs["name"])
            yield label[0], _column(codes, 0, kind, None if codes == node else node[()]), zone
        elif name.endswith("values") and node.id.get_type().get_class() != h5py.h5t.BITFIELD:
            items = frame[name[:-6] + "items"][()].tolist() if name != "values" else None
            labels = items or [values_in(frame.attrs["name"])[0] or 0]
            if node.dtype == object:  # all of its text is one pickle, with the cells at its end
                cells = values_in(node[0].tobytes())[-len(frame["axis1"]) * len(labels) :]
                node = np.array(list(map(as_text, cells))).reshape(-1, len(labels))
            yield from ((label, _column(node, k, kind), zone) for k, label in enumerate(labels))


def _in_table(frame: Any) -> FrameColumns:
    """The table format has a field for each. In `info`, its name is followed by what it has."""
    table, info = frame["table"], values_in(frame.attrs["info"])
    for field in table.dtype.names:
        own = [*info[info.index(field) + 1 :], field]
        own = own[: next(k for k, value in enumerate(own) if value in table.dtype.names)]
        kind = table.attrs["index_kind" if field == "index" else f"{field}_dtype"]
        labels = values_in(table.attrs[f"{field}_kind"])
        if field == "index":
            labels = [own[own.index("index_name") + 1] if "index_name" in own else None]
        zone = _zone(own) if "tz" in own else ""
        categories = frame.get(f"meta/{field}/meta/table")  # a missing one has the place -1
        categories = None if categories is None else np.append(categories["values"], b"")
        for k, label in enumerate(labels if kind != b"bool" else ()):
            yield label, _column(table.fields(field), k, kind, categories), zone


def _zone(values: list[Any]) -> str:
    """The one that is named among them. A fixed offset has no name."""
    return min(zoneinfo.available_timezones().intersection(values), default="UTC")


def values_in(stored: bytes) -> list[Any]:
    """The texts and numbers in a pickle, in order; or the text itself, if it is no pickle."""
    if not re.fullmatch(rb"(?s)N\.|.*[\n\x80].*\.", stored := bytes(stored)):
        return [as_text(stored)]
    values, remembered, is_literal = list[Any](), dict[Any, list[Any]](), False
    try:
        codes = list(pickletools.genops(stored))
    except ValueError as error:
        raise InputError(f"an attribute is damaged ({error!s:.80}); save the frame again") from None
    for code, argument, _ in codes:
        if code.name == "MEMOIZE" or code.name.endswith("PUT"):
            remembered[len(remembered)] = values[-1:] if is_literal else []
        elif code.name.endswith("GET"):
            values += remembered.get(argument, [])
        elif is_literal := bool(_LITERAL.fullmatch(code.name)):
            values.append(argument)
    return values
