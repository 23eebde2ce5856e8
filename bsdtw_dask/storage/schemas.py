"""The published contract of each store, generated from its declarations.

python -m bsdtw_dask.storage.schemas storage_schemas
"""

import dataclasses
import json
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from bsdtw_dask.io.location import Location
from bsdtw_dask.storage import derived, variables, view
from bsdtw_dask.storage.catalogue import (
    ChannelEntry,
    Claim,
    NumericsEntry,
    Piece,
    RecordingEntry,
    Span,
)
from bsdtw_dask.storage.manifests import Manifest
from bsdtw_dask.storage.parts import BEATS
from bsdtw_dask.storage.root import COHORT, FORMAT_VERSION, RESULTS
from bsdtw_dask.storage.snapshot import WITH_SIGNALS, Snapshot
from bsdtw_dask.storage.variables import Variable

_JSON_TYPES: dict[Any, dict[str, Any]] = {
    str: {"type": "string"},
    int: {"type": "integer"},
    float: {"type": "number"},
    list[str]: {"type": "array", "items": {"type": "string"}},
    dict[str, str]: {"type": "object", "additionalProperties": {"type": "string"}},
    ChannelEntry: {"$ref": "#/$defs/ChannelEntry"},
    tuple[ChannelEntry, ...]: {"type": "array", "items": {"$ref": "#/$defs/ChannelEntry"}},
    tuple["Piece", ...]: {"type": "array", "items": {"$ref": "#/$defs/Piece"}},
    tuple[NumericsEntry, ...]: {"type": "array", "items": {"$ref": "#/$defs/NumericsEntry"}},
    tuple[tuple[str, str], ...]: {"type": "array", "items": {"type": "array"}},
    dict[str, Any]: {"type": "object"},
    tuple[Claim, ...]: {"type": "array", "items": {"type": "array", "title": str(Claim._fields)}},
    tuple[Span, ...]: {"type": "array", "items": {"type": "array", "items": {"type": "number"}}},
}


def schemas() -> dict[str, dict[str, Any]]:
    """By file name. `manifest` and `entry` are JSON Schemas; the rest list columns and arrays."""
    empty = Snapshot.of(Location(""), RESULTS, {})
    lists = empty.lists | {"tables": empty.tables[BEATS].slices}
    pages = {n: {f.name: str(f.type) for f in one.table.schema} for n, one in lists.items()}
    cohort = {
        "pages": {name: pages[name] for name in (*WITH_SIGNALS, "withdrawn")},
        "entry": _entry(RecordingEntry)
        | {"$defs": {kind.__name__: _entry(kind) for kind in (ChannelEntry, Piece, NumericsEntry)}},
        "arrays": {
            "signals/{array}": [_arrays([v])["samples"] for v in variables.SAMPLES.values()]
        },
    }
    results = {
        "pages": pages,
        "parts": _arrays([*(variables.BEAT | variables.WEIGHT).values(), variables.DETECTED_ROW]),
        "derived_parts": derived.COLUMNS,
        "arrays": _arrays(v for n, v in variables.SHOWN_BEAT.items() if n not in variables.WEIGHT)
        | _arrays(view.COORDINATES.values())
        | {
            f"{view.SERIES_GROUP}/{n}": one for n, one in _arrays(variables.SERIES.values()).items()
        },
        "optional_arrays": _arrays(variables.WEIGHT.values())
        | {"features/{family}": _arrays([variables.FEATURES])["values"]}
        | {"features/{measure}": _arrays([variables.MEASURES])["values"]},
    }
    return {
        f"{kind.removeprefix('bsdtw-')}-v{FORMAT_VERSION}.json": {"manifest": _manifest(kind)}
        | schema
        for kind, schema in ((COHORT, cohort), (RESULTS, results))
    }


def _manifest(kind: str) -> dict[str, Any]:
    properties = {field.name: _JSON_TYPES[field.type] for field in dataclasses.fields(Manifest)}
    properties |= {"format": {"const": kind}, "format_version": {"const": FORMAT_VERSION}}
    properties["checksum"] = _JSON_TYPES[str]
    return {"type": "object", "required": list(properties), "properties": properties}


def _entry(kind: Any) -> dict[str, Any]:
    properties = {
        field.name: {"description": field.metadata["meaning"]} | _JSON_TYPES[field.type]
        for field in dataclasses.fields(kind)
    }
    return {"type": "object", "required": list(properties), "properties": properties}


def _arrays(declared: Iterable[Variable]) -> dict[str, Any]:
    return {
        v.name: {
            "dimensions": list(v.dims),
            "data_type": v.dtype,
            "units": v.units,
            "meaning": v.meaning,
        }
        for v in declared
    }


if __name__ == "__main__":
    for file, content in schemas().items():
        (Path(sys.argv[1]) / file).write_text(json.dumps(content, indent=2) + "\n")
