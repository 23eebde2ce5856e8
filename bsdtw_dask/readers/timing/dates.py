"""Parsing dates and clock times into seconds, however they are written."""

import datetime
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.recording import DATE_ORDERS, DAY, Samples, shifted

_PATTERN = (
    r"^[\s'\[]*(?P<before>.*?)[\sT,_]*(?P<first>\d+):(?P<second>\d\d?)(?::(?P<third>\d\d?))?"
    r"(?:[.,:](?P<fraction>\d+))?\s*(?P<half>[AaPp][Mm])?\s*(?P<utc>Z|UTC|GMT)?(?:[A-Z]{2,4}T)?"
    r"(?:(?P<zone>[+-]\d\d):?(?P<zone_minutes>\d\d)?)?\s*(?P<after>[\d/.-]*)[\s'\]]*$"
)
_CLOCK = re.compile(_PATTERN, re.ASCII)
_COMPACT = (
    r"^((?:19|2\d)\d\d)(0[1-9]|1[0-2])([0-3]\d)[T_ ]?([0-2]\d)([0-5]\d)([0-5]\d)"
    r"([.,]\d+|\d\d\d)?(Z|[+-]\d\d:?\d\d)?$"
)
COMPACT = re.compile(_COMPACT, re.ASCII)
"""YYYYMMDDHHMMSS.sss, as HL7 writes it. Some monitors leave out the point."""
LONGEST_STAMP = 64
_DEFAULTS = datetime.datetime(2001, 1, 1), datetime.datetime(2004, 3, 2)
"""A text that gives two dates with these lacks a part, which must never be taken from today."""
_EPOCH = datetime.datetime(1970, 1, 1)
DATE = re.compile(r"\d{1,4}[-/. ](\d{1,2}|[A-Za-z]{3,9})[-/. ]\d{1,4}|[A-Za-z]{3,9} \d\d?,? \d{4}")
DATE_AND_TIME = re.compile(rf"(?P<date>{DATE.pattern})(?:[T, ]+(?P<time>\d\d?:\d\d.*))?")
"""A cell of a hand-kept table. The time may be absent."""
_stated_order = ContextVar("the order of day, month and year", default="")
_IN_NUMBERS = re.compile(r"(?<!\d)(\d\d?)([-/. ])(\d\d?)\2(\d\d|\d{4})(?!\d)")


@contextmanager
def stating_order(order: str) -> Iterator[None]:
    """Read in this one of the `DATE_ORDERS` any date that does not show its own."""
    token = _stated_order.set(order)
    try:
        yield
    finally:
        _stated_order.reset(token)


def is_clock(cell: str) -> bool:
    """Whether a cell is a time of day, with or without a date."""
    return len(cell) <= LONGEST_STAMP and bool(COMPACT.fullmatch(cell) or _CLOCK.fullmatch(cell))


def has_date(cell: str) -> bool:
    """Whether such a cell has a date."""
    parts = _CLOCK.fullmatch(cell[:LONGEST_STAMP])
    return bool(parts["before"] or parts["after"]) if parts else bool(COMPACT.fullmatch(cell))


def parse_compact(text: str) -> datetime.datetime | None:
    """None unless it is such a stamp. HL7 may leave out the seconds."""
    parts = COMPACT.fullmatch(re.sub(r"^(\d{12})(?=$|[+-])", r"\g<1>00", text.strip()))
    if not parts:
        return None
    fraction = (parts[7] or "0").lstrip(".,")
    try:
        return datetime.datetime.fromisoformat(
            "{}-{}-{}T{}:{}:{}".format(*parts.groups()) + f".{fraction}{parts[8] or ''}"
        )
    except ValueError:
        return None


def parse_moment(text: str, **order: bool) -> datetime.datetime | None:
    """A whole date, with any time; None if the text lacks its day, its month or its year.

    So it is if it does not show their order, unless a format states that as dateutil takes it.
    """
    if not order and (date := _IN_NUMBERS.search(text)):
        try:
            text = text.replace(date[0], settled_dates([date[0]])[date[0]].isoformat())
        except InputError:
            return None
    first, second = (_parsed(text, default, **order) for default in _DEFAULTS)
    return first if first == second else None


def _parsed(text: str, default: datetime.datetime, **order: bool) -> datetime.datetime | None:
    """The name of a zone other than UTC is ignored, since the same names mean several."""
    if len(text) > LONGEST_STAMP:
        return None

    def zone(name: str | None, offset: int | None) -> Any:
        return None if offset is None else datetime.timezone(datetime.timedelta(seconds=offset))

    try:
        return parser.parse(text, default=default, tzinfos=zone, **order)
    except (ValueError, ArithmeticError):
        return None


class Clock:
    """Counts seconds for stamps that are parsed one by one, and keeps the zone of the first."""

    def __init__(self) -> None:
        self._first: datetime.datetime | None = None

    def seconds(self, moment: datetime.datetime) -> float:
        """From 1970, in UTC if it has a zone."""
        self._first = self._first or moment
        if (moment.tzinfo is None) != (self._first.tzinfo is None):
            moment = moment.replace(tzinfo=self._first.tzinfo)
        return (moment - _EPOCH.replace(tzinfo=moment.tzinfo and datetime.UTC)).total_seconds()

    def at(self, seconds: float) -> str:
        """The reverse, in ISO 8601."""
        assert self._first
        return shifted(self._first.isoformat(), seconds - self.seconds(self._first))


class ClockParser:
    """Converts one column, block after block, to seconds from the first day's midnight."""

    def __init__(self, notices: list[str]) -> None:
        self._notices = notices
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
            cells = pc.replace_substring_regex(cells, _COMPACT, r"\1-\2-\3 \4:\5:\6.\7\8")
            cells = pc.replace_substring_regex(cells, r"\.[.,]?(\d*)", r".\10")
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
        readings = possible_dates(spelling) or _without_year(spelling)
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
    moment = _parsed(spelling, _DEFAULTS[0]) or _parsed(spelling, _DEFAULTS[1])
    return {"dmy": moment.date()} if moment and re.search(r"\d", spelling) else {}


def _numbers(cells: Any) -> Samples:
    numbers = pc.if_else(pc.equal(cells, ""), None, cells).cast(pa.float64())
    return numbers.to_numpy(zero_copy_only=False)


def possible_dates(spelling: str) -> dict[str, datetime.date]:
    """The date in each of the `DATE_ORDERS` in which it is one.

    Only with dashes is a year of two digits commonly written first.
    """
    if not (fields := _IN_NUMBERS.search(spelling)):
        moment = parse_moment(spelling)
        return dict.fromkeys(DATE_ORDERS, moment.date()) if moment else {}
    readings, numbers, separator = {}, fields.group(1, 3, 4), fields[2]
    for order in DATE_ORDERS:
        day, month, year = (numbers[order.index(letter)] for letter in "dmy")
        if order != "ymd" or (separator == "-" and len(year) == len(day) == 2):
            with suppress(ValueError):
                whole_year = int(year) + (2000 if len(year) == 2 else 0)
                readings[order] = datetime.date(whole_year, int(month), int(day))
    stated = _stated_order.get()
    if stated in readings and len(set(readings.values())) > 1 and not _shows_its_order(spelling):
        return {stated: readings[stated]}
    return readings


def _shows_its_order(spelling: str) -> bool:
    """Whoever writes dates with dots puts the day first. Slashes and dashes are used both ways."""
    return "." in spelling


def settled_dates(spellings: Iterable[str]) -> dict[str, datetime.date]:
    """The dates of one column. All of them together decide if the day or the month is first."""
    readings = {spelling: possible_dates(spelling) for spelling in sorted(spellings)}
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
