"""A JSON object on each line, as OpenICE's messages are logged."""

import json
from collections.abc import Iterator
from typing import IO, Any

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import Recording
from bsdtw_dask.readers.tables.block_rows import Row, from_rows
from bsdtw_dask.readers.tables.decoding import bounded_lines, open_text


def read(file: Location, options: ReadOptions) -> Iterator[Recording]:
    """A recording for each patient, bed or device."""
    with open_text(file) as stream:
        yield from from_rows(_rows(stream, notices := list[str]()), options, notices)


def _rows(stream: IO[str], notices: list[str]) -> Iterator[Row]:
    for number, line in enumerate(bounded_lines(stream), 1):
        try:
            message = json.loads(line) if line.strip() else None
            if isinstance(message, dict) and (row := _flat(message)):
                yield row
        except (ValueError, RecursionError, OverflowError):
            if line.endswith("\n"):
                raise InputError(f"line {number} is not JSON; correct or remove it") from None
            notices.append(f"its last line, {number}, is cut short and left out")


def _flat(message: dict[str, Any]) -> dict[str, Any]:
    """A time in two parts becomes seconds, and zero is none. Other objects give their fields."""
    row = {}
    for name, value in message.items():
        if isinstance(value, dict) and isinstance(value.get("sec"), int):
            fraction = value.get("nanosec")
            if seconds := value["sec"] + (fraction / 1e9 if isinstance(fraction, int) else 0):
                row[name] = seconds
        elif isinstance(value, dict) and len(value) == 1:
            row |= _flat({name: next(iter(value.values()))})
        elif isinstance(value, dict):
            row = _flat(value) | row
        elif not isinstance(value, list) or all(isinstance(v, int | float | None) for v in value):
            row[name] = value
    return row
