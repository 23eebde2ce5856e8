"""A user's table of periods, such as baseline and standing: whose each is, when, and its labels."""

import datetime
import math
import re
from typing import NamedTuple

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.study.cells import EMPTY, SheetRow, in_iso
from bsdtw_dask.readers.study.spreadsheets import Sheet, read_sheet
from bsdtw_dask.readers.study.subjects import key_columns
from bsdtw_dask.readers.tables.names import is_time, time_unit, words_of
from bsdtw_dask.readers.tables.numbers import number_in, plain_number, without_decimal
from bsdtw_dask.readers.timing.dates import DATE, date_and_time, has_date

_WORDS = {
    "start": {"start", "begin", "from", "onset"},
    "stop": {"stop", "end", "to", "until", "finish"},
    "duration": {"duration", "length"},
}
Time = float | datetime.timedelta | str | None
"""Seconds from a recording's start; a time of day; a date and time in ISO 8601; or not given."""


class Period(NamedTuple):
    """One row. An empty subject, recording or channel stands for all."""

    subject: str
    recording: str
    channel: str
    start: Time
    stop: Time
    duration: float | None
    """Seconds."""
    labels: dict[str, str]


def read_periods(file: Sheet) -> list[Period]:
    """Any doubt about a time is an error, since a row without times is a whole recording."""
    if not (rows := read_sheet(file, None, typed=False)):
        raise InputError(f"{file}: it has no rows; add one for each period")
    names = list(dict.fromkeys(name for row in rows for name in row))
    subject, recording = key_columns(names, None)
    try:
        columns = _time_columns([name for name in names if name not in (subject, recording)], rows)
        times = _times(rows, [columns.get(role, "") for role in _WORDS])
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    used = {subject, recording, "channel", *columns.values()}
    periods = []
    for number, (row, (start, stop, length)) in enumerate(zip(rows, times, strict=True), 1):
        if not isinstance(length, float | None) and stop is None:
            raise InputError(f"{file}: the duration in row {number} is no number; give seconds")
        duration = length if isinstance(length, float) else None
        whose = [without_decimal(row.get(name, "")) for name in (subject, recording, "channel")]
        labels = {name: row.get(name, "") for name in names if name not in used}
        periods.append(Period._make([*whose, start, stop, duration, labels]))
    return periods


def _time_columns(names: list[str], rows: list[SheetRow]) -> dict[str, str]:
    """By their role, the columns such as `start`, `end_time` or `duration_min`."""
    columns: dict[str, str] = {}
    for name in names:
        words = {word for word in words_of(name) if not is_time(word) and word not in ("at", "in")}
        for role in (role for role, known in _WORDS.items() if words and words <= known):
            if columns.setdefault(role, name) != name:
                raise InputError(f"both {columns[role]} and {name} give the {role}; keep one")
    if "start" not in columns or len(columns) < 2:
        for name in (name for name in names if name not in columns.values()):
            is_like = is_time(name) or any(words_of(name) & known for known in _WORDS.values())
            if is_like and any(re.match(r"\d", row.get(name, "")) for row in rows):
                raise InputError(f"{name} may be a time; call its times start and stop")
    return columns


def _times(rows: list[SheetRow], columns: list[str]) -> list[list[Time]]:
    """Those of each row. All dates together decide whether the day or the month is first."""
    cells = [[row.get(column, "") for column in columns] for row in rows]
    try:
        dated = in_iso(
            {cell for own in cells for cell in own if has_date(cell) or DATE.match(cell)}
        )
    except InputError as error:
        raise InputError(f"{error}; write times as 2024-03-14 14:00") from None
    return [
        [dated.get(cell) or _time(cell, column) for cell, column in zip(own, columns, strict=True)]
        for own in cells
    ]


def _time(cell: str, column: str) -> Time:
    if cell.lower() in EMPTY:
        return None
    if clock := date_and_time(cell)[1]:
        return datetime.datetime.combine(datetime.date.min, clock, None) - datetime.datetime.min
    is_ambiguous = "," in cell and plain_number(cell, ".") and plain_number(cell, ",")
    if is_ambiguous or not math.isfinite(number := number_in(cell)):
        raise InputError(
            f"{cell!r:.40} in {column} is no clear time; write seconds as 1200.5, or a clock time "
            "as 2024-03-14 14:00"
        )
    return number * (time_unit(column) or 1.0)
