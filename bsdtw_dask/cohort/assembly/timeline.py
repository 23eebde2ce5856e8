"""When each second of a source was, by its start, its own stamps and the stated zone."""

import datetime
import math
from typing import NamedTuple

from bsdtw_dask.readers.timing import zones
from bsdtw_dask.readers.timing.order import HOUR, LONGEST_PAUSE
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue.sources import Source
from bsdtw_dask.storage.spans import ClockStep, Span

Moment = datetime.datetime
"""It has no zone. It is in UTC if that is known, and is otherwise as the wall clock showed it."""
UNDATED = Moment(1970, 1, 1)
"""Stands for the start of a source that has none."""


class ClockSpan(NamedTuple):
    """Some seconds of a source through which its clock ran steadily."""

    first: float
    last: float
    moment: Moment
    """Of its first second."""
    undone: float = 0.0
    """The seconds by which the clock had been set back so far, other than for summer time."""

    def at(self, seconds: float) -> Moment:
        """The moment of one of the source's seconds."""
        return later(self.moment, seconds - self.first)


class Timeline(NamedTuple):
    """All of a source's seconds, but for any with stamps that its zone does not have."""

    spans: list[ClockSpan]
    is_utc: bool
    steps: list[ClockStep]
    """Those of its clock that its zone does not explain."""
    leeway: float = 0.0
    """It starts in an hour that the clocks repeat, and so may be so many seconds later."""

    @property
    def end(self) -> Moment:
        """The latest of its moments."""
        return max(span.at(span.last) for span in self.spans)

    def seconds_of(self, start: Moment, stop: Moment) -> list[Span]:
        """Those that lie from one moment up to another."""
        return spans.union(
            (
                max(span.first + seconds_from(span.moment, start), span.first),
                min(span.first + seconds_from(span.moment, stop), span.last),
            )
            for span in self.spans
        )

    def moment_of(self, seconds: float) -> Moment:
        """The reverse."""
        span = next((one for one in reversed(self.spans) if one.first <= seconds), self.spans[0])
        return span.at(seconds)


def later(moment: Moment, seconds: float) -> Moment:
    """So many seconds after a moment, as far as the calendar goes."""
    try:
        return moment + datetime.timedelta(seconds=seconds)
    except OverflowError:
        return Moment.max if seconds > 0 else Moment.min


def seconds_from(first: Moment, second: Moment) -> float:
    """From one moment to another."""
    return (second - first).total_seconds()


def in_iso(moment: Moment, source: Source) -> str:
    """A moment of a source's, as its wall clock showed it and with any offset that is known."""
    if not source.start:
        return ""
    if source.zone:
        return zones.on_wall(source.zone, moment).isoformat()
    return spans.after(source.start, seconds_from(spans.instant(source.start), moment))


def timeline_of(source: Source, seconds: float | None = None) -> Timeline:
    """A source that is still being read is given the most `seconds` that it can have."""
    seconds = source.seconds if seconds is None else seconds
    has_offset = bool(source.start) and spans.utc_offset(source.start) is not None
    start = spans.instant(source.start) if source.start else UNDATED
    if has_offset or not (source.start and source.zone):
        steps = list(source.steps)
        return Timeline(_stepped([ClockSpan(0.0, seconds, start)], steps), has_offset, steps)
    first_pass, second_pass = zones.in_utc(source.zone, start)
    if second_pass > first_pass:
        (change,) = zones.transitions(source.zone, first_pass, later(second_pass, 1))
        at = seconds_from(first_pass, change.moment)
        if not any(_explains(change, at, step) for step in source.steps):
            if source.has_stamps and seconds > at:
                return _in_zone(source, second_pass, seconds)
            return _in_zone(source, first_pass, seconds)._replace(leeway=change.shift)
    return _in_zone(source, first_pass, seconds)


def _in_zone(source: Source, start: Moment, seconds: float) -> Timeline:
    """Time goes steadily on through a change of the clocks, unless stamps say otherwise.

    They do so if they show no step there: it fell into a gap, or the device knows no summer time.
    """
    clock, steps = [ClockSpan(0.0, seconds, start)], list(source.steps)
    for change in zones.transitions(source.zone, start, later(start, seconds + HOUR)):
        span = clock[-1]
        at = span.first + seconds_from(span.moment, change.moment)
        if explained := [step for step in steps if _explains(change, at, step)]:
            steps.remove(explained[0])
        elif source.has_stamps and at < seconds:
            first, skipped = at + max(-change.shift, 0), max(change.shift, 0)
            rest = ClockSpan(min(first, seconds), seconds, later(change.moment, skipped))
            clock[-1:] = span._replace(last=at), rest
    return Timeline(_stepped(clock, steps), True, steps)


def _explains(change: zones.Transition, at: float, step: ClockStep) -> bool:
    """`at` is the source's second of the change. A gap may have begun up to an hour before."""
    is_as_large = math.isclose(step.shift, change.shift, abs_tol=LONGEST_PAUSE)
    return is_as_large and abs(step.at - at) <= HOUR + LONGEST_PAUSE


def _stepped(clock: list[ClockSpan], steps: list[ClockStep]) -> list[ClockSpan]:
    """Some spans, cut at each step. All that follow one are earlier by its shift."""
    for step in steps:
        cut = []
        for span in clock:
            if span.first < step.at:
                cut.append(span._replace(last=min(span.last, step.at)))
            if span.last > step.at or span.first >= step.at:
                first = max(span.first, step.at)
                moment = later(span.at(first), -step.shift)
                cut.append(ClockSpan(first, span.last, moment, span.undone + step.shift))
        clock = cut
    return clock
