"""Dates with times of day, as people type them in a table."""

import datetime
import re

import dateutil.parser

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.timing.dates import DATE_AND_TIME, settled_dates
from bsdtw_dask.storage.spans import utc_offset

_TIME = re.compile(r"[\d:.,]+ ?([AP]M)? ?(Z|UTC|[+-]\d\d(:?\d\d)?)?", re.IGNORECASE)


def in_iso(cells: set[str]) -> dict[str, str]:
    """Each time in ISO 8601. All of them together decide whether the day or the month is first."""
    stamps = {}
    for cell in sorted(cells):
        if not (stamp := DATE_AND_TIME.fullmatch(cell)) or not _TIME.fullmatch(
            stamp["time"] or "0"
        ):
            raise InputError(f"{cell!r:.40} is not a date and a time")
        stamps[cell] = stamp
    if stamps and not any(stamp["time"] for stamp in stamps.values()):
        raise InputError("it has dates, but no time of day")
    dates = settled_dates(stamp["date"] for stamp in stamps.values())
    times = {c: _moment(dates[s["date"]], s["time"] or "") for c, s in stamps.items()}
    if len({utc_offset(time) is None for time in times.values()}) > 1:
        raise InputError("some of its times have a zone, and some have none")
    return times | {"": ""}


def _moment(day: datetime.date, time: str) -> str:
    try:
        return dateutil.parser.parse(f"{day.isoformat()} {time.replace(',', '.')}").isoformat()
    except (ValueError, OverflowError):
        raise InputError(f"{time!r:.40} is not a time of day") from None
