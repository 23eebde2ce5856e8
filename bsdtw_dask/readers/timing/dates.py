"""The one grammar for a date and a time of day, however they are written."""

import datetime
import math
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.recording import DATE_ORDERS, DAY, Samples, shifted

_PATTERN = (
    r"^[\s'\[]*(?P<before>.*?)[\sT,_]*(?P<first>\d+):(?P<second>\d\d?)(?::(?P<third>\d\d?))?"
    r"(?:[.,:](?P<fraction>\d*))?\s*(?P<half>[AaPp][Mm])?\s*(?P<utc>Z|UTC|GMT)?(?P<name>[A-Z]{2,4}T)?"
    r"(?:(?P<zone>[+-]\d\d?):?(?P<zone_minutes>\d\d)?)?\s*(?P<after>[\d/.-]*)[\s'\]]*$"
)
_CLOCK = re.compile(_PATTERN, re.ASCII)
COMPACT = re.compile(
    r"^((?:19|2\d)\d\d)(0[1-9]|1[0-2])([0-3]\d)[T_ ]?([0-2]\d)([0-5]\d)([0-5]\d)"
    r"(?:[.,](\d+)|(\d\d\d))?(Z|[+-]\d\d:?\d\d)?$",
    re.ASCII,
)
"""YYYYMMDDHHMMSS.sss, as HL7 writes it. Some monitors leave out the point."""
_SPELT_OUT = r"\1-\2-\3 \4:\5:\6.\7\8 \9"
LONGEST_STAMP = 64
_DEFAULTS = datetime.datetime(2001, 1, 1), datetime.datetime(2004, 3, 2)
"""A text that gives two dates with these lacks a part, which must never be taken from today."""
DATE = re.compile(r"\d{1,4}[-/. ](\d{1,2}|[A-Za-z]{3,9})[-/. ]\d{1,4}|[A-Za-z]{3,9} \d\d?,? \d{4}")
_IN_NUMBERS = re.compile(r"(?<!\d)(\d\d?)([-/. ])(\d\d?)\2(\d\d|\d{4})(?!\d)")
SPREADSHEET, MATLAB = "a spreadsheet", "MATLAB"
SERIAL_DAYS = {SPREADSHEET: (25_569, 51_544), MATLAB: (719_529, 760_000)}
"""The day on which 1970 begins, and the last that no other count can be taken for."""


def is_clock(cell: str) -> bool:
    """Whether a cell is a time of day, with or without a date."""
    return len(cell) <= LONGEST_STAMP and bool(COMPACT.fullmatch(cell) or _CLOCK.fullmatch(cell))


def has_date(cell: str) -> bool:
    """Whether such a cell has a date."""
    parts = _CLOCK.fullmatch(cell[:LONGEST_STAMP])
    return bool(parts["before"] or parts["after"]) if parts else bool(COMPACT.fullmatch(cell))


def date_and_time(text: str, is_strict: bool = False) -> tuple[str, datetime.time | None]:
    """The date as it is spelt, and the time if it has one.

    The name of a zone may mean several, so it is ignored or, if `is_strict`, an error.
    """
    if not is_clock(text):
        return text, None
    parts = _CLOCK.fullmatch(COMPACT.sub(_SPELT_OUT, text))
    if not parts or (is_strict and parts["name"]):
        raise InputError(f"{text!r:.40} is not a date and a time with a clear zone")
    hour, minute, second = (int(parts[name] or 0) for name in ("first", "second", "third"))
    hour = hour % 12 + 12 * (parts["half"].lower() == "pm") if parts["half"] else hour
    clock = f"{hour:02}:{minute:02}:{second:02}.{parts['fraction'] or 0}"
    if zone := parts["zone"] or (parts["utc"] and "+0"):
        clock += f"{zone[0]}{zone[1:]:0>2}{parts['zone_minutes'] or ''}"
    try:
        return f"{parts['before']} {parts['after']}".strip(), datetime.time.fromisoformat(clock)
    except ValueError:
        raise InputError(f"{text!r:.40} has no valid time of day") from None


def parse_moments(texts: Iterable[str], order: str = "") -> dict[str, datetime.datetime]:
    """Those of one column. Unless an `order` is given, all together decide if the day is first."""
    stamps = {text: date_and_time(text) for text in texts}
    for text in (text for text, (spelling, _) in stamps.items() if not possible_dates(spelling)):
        raise InputError(f"{text!r:.40} is not a date and a time")
    dates = settled_dates({spelling for spelling, _ in stamps.values()}, order)
    return {
        text: datetime.datetime.combine(dates[spelling], time or datetime.time())
        for text, (spelling, time) in stamps.items()
    }


def parse_moment(text: str, order: str = "") -> str:
    """In ISO 8601; empty if it lacks its day, its month or its year, or their order is in doubt."""
    with suppress(InputError):
        return parse_moments([text], order)[text].isoformat()
    return ""


def from_serial_day(day: float, counter: str) -> str:
    """In ISO 8601, a day as one of the `SERIAL_DAYS` counts it; empty if it is not in its range."""
    epoch, last = SERIAL_DAYS[counter]
    return (
        shifted("1970-01-01T00:00:00", round((day - epoch) * DAY, 3)) if epoch < day < last else ""
    )


class Clock:
    """Counts seconds from the first of some stamps that are parsed one by one."""

    def __init__(self) -> None:
        self._first, self._last = "", ("", math.nan)

    def seconds(self, stamp: str, order: str = "") -> float:
        """An empty one gives NaN. If only one of it and the first has a zone, both are in that."""
        if stamp and stamp != self._last[0]:
            if not (moment := parse_moment(stamp, order)):
                raise ValueError(f"{stamp!r:.40} is not a date and a time")
            self._first = self._first or moment
            both = [datetime.datetime.fromisoformat(one) for one in (self._first, moment)]
            first, later = (
                one.replace(tzinfo=one.tzinfo or both[0].tzinfo or both[1].tzinfo) for one in both
            )
            self._last = stamp, (later - first).total_seconds()
        return self._last[1] if stamp else math.nan

    def at(self, seconds: float) -> str:
        """The date and time of some seconds, in ISO 8601."""
        return shifted(self._first, seconds)


class ClockParser:
    """Converts one column, block after block, to seconds from the first day's midnight."""

    def __init__(self, notices: list[str], order: str = "") -> None:
        self._notices, self._order = notices, order
        self._first: tuple[str, float, float | None] | None = None
        """The first stamp's date, time of day and offset from UTC."""
        self._origins: dict[str, datetime.date] = {}
        """The first date, in each order that remains in use."""
        self._possible, self._is_guessed = set(DATE_ORDERS), False
        self._days: dict[str, int] = {}
        self._last = 0.0

    def seconds(self, cells: Any) -> Samples:
        """Convert the next block of cells. An empty cell gives NaN."""
        if cells.null_count == len(cells):
            return np.full(len(cells), np.nan)
        if COMPACT.fullmatch(cells.drop_null()[0].as_py()):
            cells = pc.replace_substring_regex(cells, COMPACT.pattern, _SPELT_OUT)
        parts = pc.extract_regex(cells, _PATTERN)
        is_bad = pc.or_(parts.is_null(), pc.greater(pc.utf8_length(cells), LONGEST_STAMP))
        if len(bad := pc.filter(cells, is_bad)):
            raise InputError(f"{bad[0].as_py()[:40]!r} is not a time; correct or remove that row")
        text = {
            field.name: pc.struct_field(parts, field.name).fill_null("") for field in parts.type
        }
        first, second, third = (_numbers(text[name]) for name in ("first", "second", "third"))
        fraction = _numbers(text["fraction"]) / 10.0 ** pc.utf8_length(text["fraction"]).to_numpy()
        dates = pc.binary_join_element_wise(text["before"], text["after"], " ").dictionary_encode()
        spellings = [spelling.strip() for spelling in dates.dictionary.to_pylist()]

        half = pc.utf8_lower(text["half"]).to_numpy(zero_copy_only=False)
        first = np.where(half == "", first, first % 12 + np.where(half == "pm", 12, 0))
        # Two fields are hours and minutes after a date, and otherwise minutes and seconds.
        scale = np.where(np.isnan(third) & (not any(spellings)), 1, 60)
        times = (60 * first + second) * scale + np.nan_to_num(third) + np.nan_to_num(fraction)
        zone = _numbers(text["zone"])
        zone = 3600 * zone + 60 * np.copysign(np.nan_to_num(_numbers(text["zone_minutes"])), zone)
        if (np.abs(zone) >= DAY).any():
            raise InputError("one of its times is a day or more from UTC; correct that row")
        if self._first is None and not np.isnan(times[row := int(np.isnan(times).argmin())]):
            offset = (
                zone[row] if not np.isnan(zone[row]) else 0.0 if text["utc"][row].as_py() else None
            )
            self._first, self._last = (dates[row].as_py().strip(), times[row], offset), times[row]
        if not any(spellings):
            return self._past_midnight(times)
        days = np.array([self._day(date) if date else np.nan for date in spellings])
        return times - np.nan_to_num(zone) + DAY * days[dates.indices.to_numpy()]

    def start(self) -> str:
        """The first stamp in ISO 8601; empty if it has no whole date, or an ambiguous one."""
        if self._first is None or not self._origins:
            return ""
        spelling, seconds, offset = self._first
        is_unsure = self._is_guessed and len(self._possible) > 1
        if (is_unsure or len(set(self._origins.values())) > 1) and not _shows_its_order(spelling):
            self._notices.append(
                f"{spelling} may have the day or the month first, so no start date is kept; "
                "--date-order says which"
            )
            return ""
        if not possible_dates(spelling):
            self._notices.append(f"{spelling!r} is not a whole date, so no start date is kept")
            return ""
        zone = None if offset is None else datetime.timezone(datetime.timedelta(seconds=offset))
        date = next(iter(self._origins.values()))
        return shifted(datetime.datetime.combine(date, datetime.time(), zone).isoformat(), seconds)

    def _past_midnight(self, times: Samples) -> Samples:
        known = ~np.isnan(times)
        times[known] += np.where(times[known] < DAY, self._last // DAY * DAY, 0)
        times[known] += DAY * (np.diff(times[known], prepend=self._last) < 3600 - DAY).cumsum()
        self._last = times[known][-1] if known.any() else self._last
        return times

    def _day(self, spelling: str) -> int:
        """Days since the first date. The order that gives the nearest date is taken."""
        if spelling in self._days:
            return self._days[spelling]
        readings = possible_dates(spelling, self._order) or _without_year(spelling)
        origins = self._origins or readings
        days = {
            order: (readings[order] - origins[order]).days for order in origins if order in readings
        }
        if not days:
            raise InputError(
                f"{spelling[:40]!r} is not a date like those before it; write dates as 2021-03-04"
            )
        nearest = min(days.values(), key=abs)
        if len(set(days.values())) > 1 and not {nearest - 1, nearest + 1} & {*self._days.values()}:
            self._is_guessed = True
        self._origins = {order: origins[order] for order in days if days[order] == nearest}
        self._possible &= readings.keys()
        self._days[spelling] = nearest
        return nearest


def _without_year(spelling: str) -> dict[str, datetime.date]:
    """A date such as `Mar 14` in some year, which serves to count days."""
    date = next(filter(None, _in_words(spelling)), None)
    return {"dmy": date} if date and re.search(r"\d", spelling) else {}


@lru_cache(64)
def _in_words(spelling: str) -> list[datetime.date | None]:
    """A date whose order is plain, with what it lacks from each of the `_DEFAULTS`."""

    def parsed(default: datetime.datetime) -> datetime.date | None:
        with suppress(ValueError, ArithmeticError):
            moment = parser.parse(spelling, default=default, ignoretz=True)
            return moment.date() if moment.time() == default.time() else None
        return None

    return [parsed(one) if len(spelling) <= LONGEST_STAMP else None for one in _DEFAULTS]


def _numbers(cells: Any) -> Samples:
    numbers = pc.if_else(pc.equal(cells, ""), None, cells).cast(pa.float64())
    return numbers.to_numpy(zero_copy_only=False)


def possible_dates(spelling: str, stated: str = "") -> dict[str, datetime.date]:
    """The date in each of the `DATE_ORDERS` in which it is one.

    Only with dashes is a year of two digits commonly written first.
    """
    if not (fields := _IN_NUMBERS.search(spelling)):
        first, second = _in_words(spelling)
        return dict.fromkeys(DATE_ORDERS, first) if first and first == second else {}
    readings, numbers, separator = {}, fields.group(1, 3, 4), fields[2]
    for order in DATE_ORDERS:
        day, month, year = (numbers[order.index(letter)] for letter in "dmy")
        if order != "ymd" or (separator == "-" and len(year) == len(day) == 2):
            with suppress(ValueError):
                whole_year = int(year) + (2000 if len(year) == 2 else 0)
                readings[order] = datetime.date(whole_year, int(month), int(day))
    if stated in readings and len(set(readings.values())) > 1 and not _shows_its_order(spelling):
        return {stated: readings[stated]}
    return readings


def _shows_its_order(spelling: str) -> bool:
    """Whoever writes dates with dots puts the day first. Slashes and dashes are used both ways."""
    return "." in spelling


def settled_dates(spellings: Iterable[str], stated: str = "") -> dict[str, datetime.date]:
    """The dates of one column. All of them together decide if the day or the month is first."""
    readings = {spelling: possible_dates(spelling, stated) for spelling in sorted(spellings)}
    orders = [order for order in DATE_ORDERS if all(order in one for one in readings.values())]
    doubtful = [
        spelling
        for spelling, one in readings.items()
        if len(set(one.values())) > 1 and not _shows_its_order(spelling)
    ]
    if not orders or (len(orders) > 1 and doubtful):
        example = (doubtful or list(readings))[0]
        raise InputError(f"{example!r} may have the day or the month first, or neither")
    return {spelling: one[orders[0]] for spelling, one in readings.items()}
