"""FHIR's Observations as rows. `SampledData` is a block, and a `Quantity` is a reading."""

import math
import re
from collections.abc import Iterator
from typing import Any

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.channels import kind_of
from bsdtw_dask.readers.tables.block_rows import Row
from bsdtw_dask.readers.tables.names import match_key, time_unit
from bsdtw_dask.readers.tables.numbers import number_in, parse_samples


def rows_of(resource: Any) -> list[Row]:
    """Those of an Observation that was not withdrawn, or of all in a Bundle."""
    try:
        is_withdrawn = resource.get("status") in ("entered-in-error", "cancelled")
        if match_key(resource.get("resourceType", "")) != "observation" or is_withdrawn:
            entries = resource.get("entry", ())
            return [row for entry in entries for row in rows_of(entry.get("resource", {}))]
        time = resource.get("effectiveDateTime") or resource.get("effectiveInstant")
        shared = {"time": str(time or resource.get("effectivePeriod", {}).get("start", ""))}
        shared["assigning_authority"], shared["subject"] = _identity(resource.get("subject", {}))
        shared["encounter"] = _identity(resource.get("encounter", {}))[1]
        shared["instance"] = _identity(resource.get("device", {}))[1]
        parts = [resource, *resource.get("component", ())]
        return [shared | row for part in parts for row in _values(part)]
    except (AttributeError, LookupError, TypeError, ValueError, ArithmeticError) as error:
        raise InputError(f"a resource does not follow FHIR ({error!r:.80}); correct it") from None


def _values(part: Any) -> Iterator[dict[str, Any]]:
    """Several dimensions are interlaced. E, L and U stand for an error or a value out of range."""
    codings = part["code"].get("coding", ())
    names = [*(one.get("display") for one in codings), part["code"].get("text")]
    names = [str(name) for name in (*names, *(one.get("code") for one in codings)) if name]
    name = min(names, key=lambda one: kind_of(one) == "unknown", default="")
    sampled = part.get("valueSampledData", {})
    quantity = sampled.get("origin") or part.get("valueQuantity", {})
    units = str(quantity.get("unit") or quantity.get("code", ""))
    if not sampled:
        yield {"signal": name, "units": units, "value": number_in(quantity.get("value"))}
        return
    counts = parse_samples(re.sub(r"\b[ELU]\b", "nan", sampled.get("data", "")))
    values = counts * float(sampled.get("factor", 1)) + float(quantity["value"])
    step, unit = sampled.get("period") or sampled["interval"], sampled.get("intervalUnit", "ms")
    fs = 1 / (float(step) * (time_unit(unit) or math.nan))
    columns = values.reshape(-1, int(sampled.get("dimensions", 1))).T if len(values) else ()
    for place, samples in enumerate(columns, 1):
        signal = f"{name} {place}" if len(columns) > 1 else name
        yield {"signal": signal, "units": units, "fs": fs, "values": samples}


def _identity(reference: Any) -> tuple[str, str]:
    """The server or the system that gave an id, and that id."""
    if identifier := "reference" not in reference and reference.get("identifier"):
        return str(identifier.get("system", "")), str(identifier.get("value", ""))
    kind, _, name = reference.get("reference", "").partition("/_history")[0].rpartition("/")
    return kind.rpartition("/")[0], name
