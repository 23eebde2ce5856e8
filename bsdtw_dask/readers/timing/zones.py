"""Time zones, and the changes of their clocks for summer time."""

import bisect
import datetime
import zoneinfo
from functools import cache, lru_cache
from typing import NamedTuple

from bsdtw_dask.errors import unknown_name_error

_DAY = datetime.timedelta(days=1)


class Transition(NamedTuple):
    """A change of a zone's clocks."""

    moment: datetime.datetime
    """In UTC, without a zone."""
    shift: float
    """The seconds by which they go back."""


def zone_named(name: str) -> str:
    """The name of a zone as the time zone database spells it."""
    names = {known.casefold(): known for known in zoneinfo.available_timezones()}
    if (wanted := "_".join(name.casefold().split())) not in names:
        raise unknown_name_error("time zone", name, sorted(names.values()), "--timezone")
    return names[wanted]


def offset_at(zone: str, moment: datetime.datetime) -> float:
    """The seconds by which a zone's clocks are ahead of UTC, at a moment in UTC."""
    offset = on_wall(zone, moment).utcoffset()
    return offset.total_seconds() if offset else 0.0


def on_wall(zone: str, moment: datetime.datetime) -> datetime.datetime:
    """A moment in UTC as a zone's clocks show it, with their offset."""
    return moment.replace(tzinfo=datetime.UTC).astimezone(zoneinfo.ZoneInfo(zone))


def in_utc(zone: str, wall: datetime.datetime) -> tuple[datetime.datetime, datetime.datetime]:
    """The moments at which a zone's clocks show a time, by their earlier and their later offset.

    The second is later in an hour that they repeat, and earlier in one that they skip.
    """
    clocks = zoneinfo.ZoneInfo(zone)
    offsets = (clocks.utcoffset(wall.replace(fold=fold)) for fold in (0, 1))
    first, second = (offset or datetime.timedelta() for offset in offsets)
    return wall - first, wall - second


def transitions(zone: str, first: datetime.datetime, last: datetime.datetime) -> list[Transition]:
    """Those after one moment in UTC, and before another."""
    years = range(first.year, last.year + 1)
    return [one for year in years for one in _in_year(zone, year) if first < one.moment < last]


@lru_cache(256)
def _in_year(zone: str, year: int) -> list[Transition]:
    """`zoneinfo` does not list them, so each is searched for."""
    found, day = [], datetime.datetime(year, 1, 1)
    while day.year == year:
        before, after = offset_at(zone, day), offset_at(zone, day + _DAY)
        if before != after:
            moments = [day + datetime.timedelta(minutes=minute) for minute in range(24 * 60 + 1)]
            place = bisect.bisect_left(moments, True, key=lambda m: offset_at(zone, m) == after)
            found.append(Transition(moments[place], before - after))
        day += _DAY
    return found


def is_repeated_somewhere(wall: datetime.datetime) -> bool:
    """Whether the clocks of any zone show this time twice, as summer time ends."""
    return any(first < second for first, second in (in_utc(zone, wall) for zone in _every_zone()))


@cache
def _every_zone() -> list[str]:
    return sorted(zoneinfo.available_timezones())
