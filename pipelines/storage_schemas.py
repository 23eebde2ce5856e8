"""The published contract of each store, generated from its declarations.

python -m pipelines.storage_schemas storage_schemas
"""

import json
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import msgspec

from bsdtw_dask.dataflow.tables.derived import derived_tables
from bsdtw_dask.io.location import Location
from bsdtw_dask.storage import variables, view_arrays
from bsdtw_dask.storage.catalogue.recordings import Recording
from bsdtw_dask.storage.catalogue.sources import Source
from bsdtw_dask.storage.manifests import Manifest
from bsdtw_dask.storage.parts import BEATS
from bsdtw_dask.storage.root import COHORT, FORMAT_VERSION, RESULTS
from bsdtw_dask.storage.snapshot import WITH_SIGNALS, Snapshot
from bsdtw_dask.storage.variables import Variable


def schemas() -> dict[str, dict[str, Any]]:
    """By file name. `manifest`, `source` and `recording` are JSON Schemas."""
    empty = Snapshot.of(Location(""), RESULTS, {})
    lists = empty.lists | {"tables": empty.tables[BEATS].slices}
    pages = {n: {f.name: str(f.type) for f in one.row_type.schema} for n, one in lists.items()}
    cohort = {
        "pages": {name: pages[name] for name in (*WITH_SIGNALS, "withdrawn")},
        "source": json.loads(json.dumps(msgspec.json.schema(Source))),
        "recording": json.loads(json.dumps(msgspec.json.schema(Recording))),
        "arrays": {
            "signals/{array}": [_arrays([v])["samples"] for v in variables.SAMPLES.values()]
        },
    }
    results = {
        "pages": pages,
        "parts": _arrays([*(variables.BEAT | variables.WEIGHT).values(), variables.DETECTED_ROW]),
        "derived_parts": {
            n: d["types"] for table in derived_tables() for n, d in table.outputs.items()
        },
        "arrays": _arrays(v for n, v in variables.SHOWN_BEAT.items() if n not in variables.WEIGHT)
        | _arrays(view_arrays.COORDINATES.values())
        | {
            f"{view_arrays.SERIES_GROUP}/{n}": one
            for n, one in _arrays(variables.SERIES.values()).items()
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
    properties = msgspec.json.schema(Manifest)["$defs"]["Manifest"]["properties"]
    properties = {
        name: {n: v for n, v in one.items() if n != "default"} for name, one in properties.items()
    }
    properties |= {"format": {"const": kind}, "format_version": {"const": FORMAT_VERSION}}
    properties["checksum"] = {"type": "string"}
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
