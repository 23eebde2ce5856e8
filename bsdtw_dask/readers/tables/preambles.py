"""What the lines above a table, or a JSON file beside it, say of its rate and its columns."""

import datetime
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from bsdtw_dask.readers.tables.names import RATE_NAME, time_unit
from bsdtw_dask.readers.timing.dates import parse_moment

_NUMBER = r"\d+(?:[.,]\d+)?(?:e[-+]?\d+)?"
STATED_RATE = re.compile(
    rf"\b(?:{RATE_NAME.pattern})\W*(?P<before>k?hz)?\W*(?P<rate>{_NUMBER}) *(?P<after>khz)?", re.I
)
_INTERVALS = (
    re.compile(rf"^\W*(?:sampl\w+[ _])?(?:interval|period)\s*[=:]\s*({_NUMBER})\s*(\w+)", re.I),
    re.compile(rf"^\W*({_NUMBER})\s*(\w+)/sample", re.I),
)
_KEYS = {
    "names": r"channeltitles?|channelnames?|columns?|columnnames",
    "units": r"unitnames?|units?",
}
EXCEL_EPOCH = datetime.datetime(1899, 12, 30)


@dataclass
class Preamble:
    """What a preamble states. Its names and units belong to the last columns."""

    fs: float | None = None
    names: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    start: str = ""
    start_is_zero: bool = False
    """The start is that of the time 0, and not of the first row."""
    attributes: dict[str, dict[str, Any]] = field(default_factory=dict)
    """What a JSON file says of each column, by its name; and under no name, of all."""
    counts: bool = False
    """A row with each column's length may precede the samples."""


def parse_preamble(lines: Sequence[str], separator: str, sidecar: Any = None) -> Preamble:
    """Parse the lines above a table. They win over the `sidecar`, which is parsed JSON."""
    found = Preamble()
    _from_json(found, sidecar)
    found.attributes[""] = dict(sidecar) if isinstance(sidecar, dict) else {}
    for index, line in enumerate(lines):
        if (text := line.lstrip("#% ")).startswith("{"):
            with suppress(ValueError, RecursionError):
                _from_json(found, json.loads(text))
                continue
        if stated := STATED_RATE.search(line):
            kilo = "k" in f"{stated['before']}{stated['after']}".lower()
            found.fs = _number(stated["rate"]) * (1000 if kilo else 1)
        for match in filter(None, (pattern.match(line) for pattern in _INTERVALS)):
            if (unit := time_unit(match[2])) and _number(match[1]):
                found.fs = float(f"{1 / (_number(match[1]) * unit):.9g}")
        if count := re.fullmatch(r"(\d+) channels?\W*", line):  # then a name and units for each
            pairs = [one.strip(f"{separator} ") for one in lines[index + 1 :][: 2 * int(count[1])]]
            if len(pairs) == 2 * int(count[1]):
                found.names, found.units, found.counts = pairs[::2], pairs[1::2], True
        if "MeasurementStart" in (heading := line.split(separator)):  # Finapres, with a row below
            below = dict(
                zip(heading, "".join(lines[index + 1 : index + 2]).split(separator), strict=False)
            )
            found.start = _iso(below.get("MeasurementStart", "").strip('"').replace("_", " "))
            found.start_is_zero = True
        if pair := re.fullmatch(rf"([\w ]+)[=:] *{re.escape(separator)}?(.*)", text):
            _from_pair(found, pair[1], [one.strip() for one in pair[2].rstrip().split(separator)])
    return found


def _from_pair(found: Preamble, key: str, values: list[str]) -> None:
    key = re.sub(r"[\W_]", "", key.lower())
    for what, pattern in _KEYS.items():
        if re.fullmatch(pattern, key) and not all(map(str.isdigit, values)):
            setattr(found, what, ["" if value == "*" else value for value in values])
    if len(filled := [value for value in values if value]) == 1:
        found.attributes.setdefault("", {})[key] = filled[0]
    with suppress(ValueError, OverflowError):
        if key == "exceldatetime":
            elapsed = datetime.timedelta(milliseconds=round(86_400_000 * _number(values[0])))
            found.start = (EXCEL_EPOCH + elapsed).isoformat()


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
            found.start = _iso(f"{keyed.get('date')} {keyed['time']}") or found.start


def _iso(text: str) -> str:
    moment = parse_moment(text) if re.match(r"\d{4}", text) else None
    return moment.isoformat() if moment else ""


def _objects(content: Any) -> Iterator[dict[str, Any]]:
    if isinstance(content, dict):
        yield content
        for value in content.values():
            yield from _objects(value)


def _number(text: str) -> float:
    """No rate is given to three decimals with a comma, so 1,000 is a thousand."""
    grouped = re.fullmatch(r"[1-9]\d?,000", text)
    return float(text.replace(",", "" if grouped else "."))
