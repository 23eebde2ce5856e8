"""Parsing dates and clock times into seconds, however they are written."""

import datetime
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.recording import DAY, Samples

_PATTERN = (
    r"^[\s'\[]*(?P<before>.*?)[\sT,_]*(?P<first>\d+):(?P<second>\d\d?)(?::(?P<third>\d\d?))?"
    r"(?:[.,:](?P<fraction>\d+))?\s*(?P<half>[AaPp][Mm])?\s*(?:Z|UTC|(?P<zone>[+-]\d\d):?(?P<zone_minutes>\d\d)?)?"
    r"\s*(?P<after>[\d/.-]*)[\s'\]]*$"
)
CLOCK = re.compile(_PATTERN)
DATE = re.compile(r"\d{1,4}[-/. ](\d{1,2}|[A-Za-z]{3,9})[-/. ]\d{1,4}|[A-Za-z]{3,9} \d\d?,? \d{4}")
DATE_AND_TIME = re.compile(rf"(?P<date>{DATE.pattern})(?:[T, ]+(?P<time>\d\d?:\d\d.*))?")
"""A cell of a hand-kept table. The time may be absent."""


class ClockParser:
    """Converts one column, block after block, to seconds from the first day's midnight."""

    def __init__(self, notices: list[str]) -> None:
        self._notices = notices
        self._first: tuple[str, float, float | None] | None = None
        """The first stamp's date, time of day and offset from UTC."""
        self._origins: dict[bool, datetime.date] = {}
        """The first date, read with the day first or not, while both remain possible."""
        self._last = 0.0

    def seconds(self, cells: Any) -> Samples:
        """Convert the next block of cells. An empty cell gives NaN."""
        parts = pc.extract_regex(cells, _PATTERN)
        if parts.null_count > cells.null_count:
            bad = pc.filter(cells, pc.and_(parts.is_null(), cells.is_valid()))[0].as_py()
            raise InputError(f"{bad[:40]!r} is not a time; correct or remove that row")
        text = {
            field.name: pc.struct_field(parts, field.name).fill_null("") for field in parts.type
        }
        first, second, third = (_numbers(text[name]) for name in ("first", "second", "third"))
        fraction = _numbers(text["fraction"]) / 10.0 ** pc.utf8_length(text["fraction"]).to_numpy()
        dates = pc.binary_join_element_wise(text["before"], text["after"], "").dictionary_encode()
        spellings = dates.dictionary.to_pylist()

        half = pc.utf8_lower(text["half"]).to_numpy(zero_copy_only=False)
        first = np.where(half == "", first, first % 12 + np.where(half == "pm", 12, 0))
        # Two fields are hours and minutes after a date, and otherwise minutes and seconds.
        scale = np.where(np.isnan(third) & (not any(spellings)), 1, 60)
        times = (60 * first + second) * scale + np.nan_to_num(third) + np.nan_to_num(fraction)
        zone = _numbers(text["zone"])
        zone = 3600 * zone + 60 * np.copysign(np.nan_to_num(_numbers(text["zone_minutes"])), zone)
        if self._first is None and not np.isnan(times[row := int(np.isnan(times).argmin())]):
            in_utc = cells[row].as_py().rstrip().endswith(("Z", "UTC"))
            offset = 0.0 if in_utc else None if np.isnan(zone[row]) else zone[row]
            self._first, self._last = (dates[row].as_py(), times[row], offset), times[row]
        if not any(spellings):
            return self._past_midnight(times)
        days = np.array([self._day(date) if date else np.nan for date in spellings])
        return times - np.nan_to_num(zone) + DAY * days[dates.indices.to_numpy()]

    def start(self) -> str:
        """The first stamp in ISO 8601; empty if it has no date, or an ambiguous one."""
        if self._first is None or not self._origins:
            return ""
        spelling, seconds, offset = self._first
        if len(set(self._origins.values())) > 1 and "/" in spelling:
            self._notices.append(
                f"{spelling} may have the day or the month first, so no start date is kept; "
                "write dates as 2021-03-04"
            )
            return ""
        zone = None if offset is None else datetime.timezone(datetime.timedelta(seconds=offset))
        date = next(iter(self._origins.values()))
        midnight = datetime.datetime.combine(date, datetime.time(), zone)
        return (midnight + datetime.timedelta(seconds=seconds)).isoformat()

    def _past_midnight(self, times: Samples) -> Samples:
        known = ~np.isnan(times)
        times[known] += np.where(times[known] < DAY, self._last // DAY * DAY, 0)
        times[known] += DAY * (np.diff(times[known], prepend=self._last) < 3600 - DAY).cumsum()
        self._last = times[known][-1] if known.any() else self._last
        return times

    def _day(self, spelling: str) -> int:
        """Days since the first date. Of day first and month first, the nearer date is taken."""
        readings = possible_dates(spelling)
        origins = self._origins or readings
        days = {
            order: (readings[order] - origins[order]).days for order in origins if order in readings
        }
        if not days:
            raise InputError(f"{spelling[:40]!r} is not a date; write dates as 2021-03-04")
        nearest = min(days.values(), key=abs)
        self._origins = {order: origins[order] for order in days if days[order] == nearest}
        return nearest


def _numbers(cells: Any) -> Samples:
    numbers = pc.if_else(pc.equal(cells, ""), None, cells).cast(pa.float64())
    return numbers.to_numpy(zero_copy_only=False)


def possible_dates(spelling: str) -> dict[bool, datetime.date]:
    """The date with the day first (key True) and with the month first, where each is possible."""
    fields = re.fullmatch(r"(\d\d?)[-/.](\d\d?)[-/.](\d\d|\d{4})", spelling)
    readings = {}
    for day_first in (True, False):
        try:
            if fields:
                day, month = (fields[1], fields[2]) if day_first else (fields[2], fields[1])
                year = int(fields[3]) + (2000 if len(fields[3]) == 2 else 0)
                readings[day_first] = datetime.date(year, int(month), int(day))
            else:
                readings[day_first] = parser.parse(spelling).date()
        except (ValueError, OverflowError):
            continue
    return readings
