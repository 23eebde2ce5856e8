"""What the lines above a table, or a JSON file beside it, say of its rate and its columns."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from bsdtw_dask.io.location import Location
from bsdtw_dask.readers.tables.names import RATE_NAME, match_key, time_unit
from bsdtw_dask.readers.tables.numbers import number_in
from bsdtw_dask.readers.timing.dates import SPREADSHEET, from_serial_day, parse_moment

_NUMBER = r"\d+(?:[.,]\d+)?(?:e[-+]?\d+)?"
"""It only finds where one ends within a line."""
STATED_RATE = re.compile(
    rf"\b(?:{RATE_NAME.pattern})\W*(?P<before>k?hz)?\W*(?P<rate>{_NUMBER}) *(?P<after>khz)?", re.I
)
_INTERVALS = (
    re.compile(rf"^\W*(?:sampl\w+[ _])?(?:interval|period)\s*[=:]\s*({_NUMBER})\s*(\w+)", re.I),
    re.compile(rf"^\W*({_NUMBER})\s*(\w+)/sample", re.I),
)
LARGEST_SIDECAR = 2**20
_KEYS = {
    "names": r"channeltitles?|channelnames?|columns?|columnnames",
    "units": r"unitnames?|units?",
}


@dataclass
class Preamble:
    """What is stated apart from a table. Its names and units belong to the last columns."""

    fs: float | None = None
    names: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    start: str = ""
    origin: float | None = None
    """The stamp that `start` speaks of, if that is not the first."""
    attributes: dict[str, dict[str, Any]] = field(default_factory=dict)
    """What a JSON file says of each column, by its name; and under no name, of all."""
    counts: bool = False
    """A row with each column's length may precede the samples."""


def parse_preamble(lines: Sequence[str], separator: str, sidecars: Sequence[Location]) -> Preamble:
    """The lines above a table win over its JSON files. As in BIDS, a later one of those wins."""
    found, sidecar = Preamble(), dict[str, Any]()
    for file in sidecars:
        with suppress(ValueError, TypeError, RecursionError):
            sidecar |= dict(json.loads(file.read(0, LARGEST_SIDECAR)))
    _from_json(found, sidecar)
    found.attributes[""] = dict(sidecar)
    for index, line in enumerate(lines):
        if (text := line.lstrip("#% ")).startswith("{"):
            with suppress(ValueError, RecursionError):
                _from_json(found, json.loads(text))
                continue
        if stated := STATED_RATE.search(line):
            kilo = "k" in f"{stated['before']}{stated['after']}".lower()
            found.fs = number_in(stated["rate"]) * (1000 if kilo else 1)
        for match in filter(None, (pattern.match(line) for pattern in _INTERVALS)):
            if (unit := time_unit(match[2])) and number_in(match[1]):
                found.fs = float(f"{1 / (number_in(match[1]) * unit):.9g}")
        if count := re.fullmatch(r"(\d+) channels?\W*", line):  # then a name and units for each
            pairs = [one.strip(f"{separator} ") for one in lines[index + 1 :][: 2 * int(count[1])]]
            if len(pairs) == 2 * int(count[1]):
                found.names, found.units, found.counts = pairs[::2], pairs[1::2], True
        if "MeasurementStart" in (heading := line.split(separator)):  # Finapres, with a row below
            below = "".join(lines[index + 1 : index + 2]).split(separator) + [""] * len(heading)
            found.start = parse_moment(below[heading.index("MeasurementStart")].strip('"'))
            found.origin = 0.0
        if pair := re.fullmatch(rf"([\w ]+)[=:] *{re.escape(separator)}?(.*)", text):
            _from_pair(found, pair[1], [one.strip() for one in pair[2].rstrip().split(separator)])
    return found


def _from_pair(found: Preamble, key: str, values: list[str]) -> None:
    key = match_key(key)
    for what, pattern in _KEYS.items():
        if re.fullmatch(pattern, key) and not all(map(str.isdigit, values)):
            setattr(found, what, ["" if value == "*" else value for value in values])
    if len(filled := [value for value in values if value]) == 1:
        found.attributes.setdefault("", {})[key] = filled[0]
    if key == "exceldatetime":
        found.start = from_serial_day(number_in(values[0]), SPREADSHEET)


def _from_json(found: Preamble, content: Any) -> None:
    """Keys count at any depth, as under the address of a device."""
    for entry in _objects(content):
        keyed = {key.lower(): value for key, value in entry.items()}
        for key, value in keyed.items():
            if RATE_NAME.fullmatch(key) and isinstance(value, int | float):
                found.fs = float(value)
            elif isinstance(value, list) and all(isinstance(one, str) for one in value):
                _from_pair(found, key, value)
        found.attributes |= {n: one for n, one in entry.items() if isinstance(one, dict)}
        if not any(key in keyed for key in ("column", "columns")):
            continue
        labels, sensors = (keyed.get(key) for key in ("label", "sensor"))
        if isinstance(labels, list) and isinstance(sensors, list):
            plugged = {str(a): f"{b} {a}" for a, b in zip(labels, sensors, strict=False)}
            found.names = [plugged.get(name, name) for name in found.names]
        if any(about := [entry.get(name) for name in found.names]):
            found.units = [
                str(one.get("Units", "")) if isinstance(one, dict) else "" for one in about
            ]
        if "time" in keyed:
            found.start = parse_moment(f"{keyed.get('date')} {keyed['time']}") or found.start


def _objects(content: Any) -> Iterator[dict[str, Any]]:
    if isinstance(content, dict):
        yield content
        for value in content.values():
            yield from _objects(value)
