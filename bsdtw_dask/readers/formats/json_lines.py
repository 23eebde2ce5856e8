"""A JSON object on each line, as OpenICE's messages and FHIR's resources are logged."""

import json
from collections.abc import Iterator
from typing import IO, Any

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.readers.arrays.model import DEEPEST
from bsdtw_dask.readers.formats import fhir
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import Recording
from bsdtw_dask.readers.tables.block_rows import Row, from_rows
from bsdtw_dask.readers.tables.decoding import bounded_lines, open_text
from bsdtw_dask.readers.tables.numbers import is_number, number_in


def read(file: Location, options: ReadOptions) -> Iterator[Recording]:
    """A recording for each patient, bed or device."""
    with open_text(file, options.encoding) as stream:
        yield from from_rows(_rows(stream, notices := list[str]()), options, notices)


def _rows(stream: IO[str], notices: list[str]) -> Iterator[Row]:
    for number, line in enumerate(bounded_lines(stream), 1):
        try:
            message = json.loads(line) if line.strip() else None
        except (ValueError, RecursionError):
            if line.endswith("\n"):
                raise InputError(f"line {number} is not JSON; correct or remove it") from None
            notices.append(f"its last line, {number}, is cut short and left out")
            return
        if isinstance(message, dict):
            yield from fhir.rows_of(message) if "resourceType" in message else [_flat(message)]


def _flat(message: dict[str, Any], depth: int = 0) -> dict[str, Any]:
    """A time in two parts becomes seconds, and zero is none. Other objects give their fields."""
    row = {}
    for name, value in message.items() if depth < DEEPEST else ():
        if isinstance(value, dict) and "sec" in value:
            if seconds := number_in(value["sec"]) + number_in(value.get("nanosec") or 0) / 1e9:
                row[name] = seconds
        elif isinstance(value, dict) and len(value) == 1:
            row |= _flat({name: next(iter(value.values()))}, depth + 1)
        elif isinstance(value, dict):
            row = _flat(value, depth + 1) | row
        elif not isinstance(value, list) or all(map(_is_sample, value)):
            row[name] = value
    return row


def _is_sample(value: Any) -> bool:
    return isinstance(value, int | float | None) or is_number(str(value))
