"""A time that the reviewer types, read as the axis shows it."""

import datetime
import math
import re

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.recording import DAY
from bsdtw_dask.readers.tables.numbers import number_in
from bsdtw_dask.readers.timing.dates import date_and_time, possible_dates

_ELAPSED = re.compile(r"(?i)(?:day *(\d{1,4}),? +)?(\d{1,9}):(\d\d?)(?::(\d\d?(?:[.,]\d*)?))?")
SLACK = 1.0
"""Seconds. The page shows a start without its fraction."""


def seconds_at(text: str, start: str, duration: float, near: float) -> float:
    """A number is seconds. Of several moments that a time may mean, the one `near` is taken.

    `start` is that of an axis which shows the clock, and empty for one that shows the time since.
    """
    begin = datetime.datetime.fromisoformat(start) if start else None
    if math.isfinite(seconds := number_in(text := text.strip())):
        meant = [seconds]
    else:
        meant = _by_the_clock(text, begin, duration) if begin else _elapsed(text, duration)
    if within := [time for time in meant if -SLACK < time <= duration]:
        return max(min(within, key=lambda time: abs(time - near)), 0.0)
    length = datetime.timedelta(seconds=int(duration))
    limits = f"0:00:00 to {length}"
    if begin:
        limits = f"{begin:%Y-%m-%d %H:%M:%S} to {begin + length:%Y-%m-%d %H:%M:%S}"
    raise InputError(
        f"{text!r:.40} is no time in this recording; give one from {limits}, or seconds since its "
        "start"
    )


def _by_the_clock(text: str, begin: datetime.datetime, duration: float) -> list[float]:
    spelling, time = date_and_time(text)
    days = (begin.date() + datetime.timedelta(day) for day in range(int(duration // DAY) + 2))
    dates = possible_dates(spelling).values() if spelling else days
    if time and time.tzinfo:  # the axis has no zone
        return []
    moments = (datetime.datetime.combine(date, time or datetime.time()) for date in dates)
    return [(moment - begin).total_seconds() for moment in moments] if text else []


def _elapsed(text: str, duration: float) -> list[float]:
    """`3:05` is hours and minutes, or in a recording too short for that, minutes and seconds."""
    if not (fields := _ELAPSED.fullmatch(text)):
        return []
    day, hours, minutes, seconds = fields.groups()
    time = 3600 * int(hours) + 60 * int(minutes) + number_in(seconds or 0)
    if day:
        return [DAY * (int(day) - 1) + time]
    if time > duration:
        return [] if seconds else [time / 60]
    return [time + DAY * later for later in range(int(duration // DAY) + 1 if time < DAY else 1)]
