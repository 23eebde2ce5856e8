"""The published contract of each store, generated from its declarations.

python -m bsdtw_dask.storage.schemas storage_schemas
"""

import dataclasses
import json
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from bsdtw_dask.storage import variables
from bsdtw_dask.storage.catalogue import ChannelEntry, RecordingEntry
from bsdtw_dask.storage.root import COHORT, FORMAT_VERSIONS, RESULTS
from bsdtw_dask.storage.variables import Variable

_JSON_TYPES: dict[Any, dict[str, Any]] = {
    str: {"type": "string"},
    int: {"type": "integer"},
    float: {"type": "number"},
    dict[str, str]: {"type": "object", "additionalProperties": {"type": "string"}},
}


def schemas() -> dict[str, dict[str, Any]]:
    """By file name. `root_attributes` is a JSON Schema; the other entries list arrays."""
    pages = {"type": "array", "items": {"type": "string"}}
    subjects = pages | {"type": ["array", "null"], "description": "pages of the subject table"}
    cohort = {
        "root_attributes": _root(COHORT, catalogue=pages, subjects=subjects),
        "catalogue/{page}.json": {"type": "array", "items": _entry(RecordingEntry)},
        "arrays": {
            "signals/{array}": [_arrays([v])["samples"] for v in variables.SAMPLES.values()]
        },
    }
    results = {
        "root_attributes": _root(
            RESULTS,
            version={"type": "string", "description": "of the package that found the beats"},
            settings={"type": "object", "description": "the settings and the choice of channels"},
            cohort={
                "type": "array",
                "items": {"type": "string"},
                "description": "where the signals may be; a relative path starts at this store",
            },
            libraries={"type": "object", "description": "the versions that shaped the beats"},
            lineage={"type": "string", "description": "changes whenever stored beats move"},
            edits=pages | {"description": "pages of the log of edits"},
            features={"type": "array", "description": "each family's name and array metadata"},
            subjects=subjects,
        ),
        "arrays": _arrays([*variables.BEAT.values(), variables.OWNER, *variables.SERIES.values()]),
        "optional_arrays": _arrays(variables.WEIGHT.values())
        | {"features/{family}": _arrays([variables.FEATURES])["values"]}
        | {"features/{measure}": _arrays([variables.MEASURES])["values"]},
    }
    return {
        f"{name.removeprefix('bsdtw-')}-v{FORMAT_VERSIONS[name]}.json": {"zarr_format": 3} | schema
        for name, schema in ((COHORT, cohort), (RESULTS, results))
    }


def _root(name: str, **more: dict[str, Any]) -> dict[str, Any]:
    identity = {"format": {"const": name}, "format_version": {"const": FORMAT_VERSIONS[name]}}
    properties = identity | {"status": {"enum": ["complete", "incomplete"]}} | more
    return {"type": "object", "required": list(properties), "properties": properties}


def _entry(kind: Any) -> dict[str, Any]:
    properties = {
        field.name: {"description": field.metadata["meaning"]}
        | (_JSON_TYPES.get(field.type) or {"type": "array", "items": _entry(ChannelEntry)})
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
