"""Stretches of time on a clock, and sets of them."""

import datetime
from collections.abc import Iterable

from msgspec import Struct

Span = tuple[float, float]
ALWAYS = 1e12
"""More seconds than any recording has. JSON has no infinity."""


class ClockStep(Struct, frozen=True, order=True):
    """A change of the clock that has been undone."""

    at: float
    """Seconds from the start."""
    shift: float
    """Seconds that were added to the later stamps. It is positive if the clock was set back."""


def instant(text: str) -> datetime.datetime:
    """A time in ISO 8601. One with a zone is put in UTC, and one without stays as it is."""
    moment = datetime.datetime.fromisoformat(text)
    return moment.astimezone(datetime.UTC).replace(tzinfo=None) if moment.tzinfo else moment


def utc_offset(text: str) -> datetime.timedelta | None:
    """None for a time without a zone."""
    return datetime.datetime.fromisoformat(text).utcoffset()


def seconds_between(earlier: str, later: str) -> float:
    """From one time in ISO 8601 to another."""
    return (instant(later) - instant(earlier)).total_seconds()


def after(start: str, seconds: float) -> str:
    """The time so many seconds after another, in the same zone."""
    moment = datetime.datetime.fromisoformat(start)
    return (moment + datetime.timedelta(seconds=seconds)).isoformat()


def union(spans: Iterable[Span]) -> list[Span]:
    """The same time, as sorted spans that do not touch."""
    joined: list[Span] = []
    for start, stop in sorted(span for span in spans if span[0] < span[1]):
        if joined and start <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(stop, joined[-1][1])
        else:
            joined.append((start, stop))
    return joined


def without(spans: Iterable[Span], holes: Iterable[Span]) -> list[Span]:
    """The time of `spans` that lies in none of `holes`."""
    left = union(spans)
    for start, stop in holes:
        sides = [side for a, b in left for side in ((a, min(b, start)), (max(a, stop), b))]
        left = union(sides)
    return left


def shared(spans: Iterable[Span], others: Iterable[Span]) -> list[Span]:
    """The time that lies in both."""
    others = list(others)
    return union((max(a, start), min(b, stop)) for a, b in spans for start, stop in others)


def gaps(spans: Iterable[Span], seconds: float) -> list[Span]:
    """The time from 0 to `seconds` that lies in none of `spans`."""
    edges = [0.0, *(time for span in union(spans) for time in span), seconds]
    return union(
        (start, min(stop, seconds)) for start, stop in zip(edges[::2], edges[1::2], strict=True)
    )
