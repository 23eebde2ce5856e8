"""Which rows of the admissions speak of a source's bed, and which of its seconds they cover."""

import itertools
from collections import defaultdict
from collections.abc import Collection, Iterable
from functools import lru_cache

from bsdtw_dask.cohort.assembly.timeline import Moment, Timeline, later
from bsdtw_dask.readers.timing import zones
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue.rules import Admission, Place
from bsdtw_dask.storage.spans import Span

WIDEST_OFFSET = 14 * 3600.0
"""The most seconds by which any wall clock differs from UTC."""


class Beds:
    """The admissions, by the beds that they mean."""

    def __init__(self, rows: Iterable[Admission], recorded: Iterable[Place] = ()) -> None:
        """`recorded` are the beds of all sources."""
        self._rows: dict[Place, list[Admission]] = defaultdict(list)
        for row in rows:
            self._rows[row.place].append(row)
        self._admitted, self._recorded = _Places(self._rows), _Places(recorded)

    @property
    def rows(self) -> list[Admission]:
        """All of them."""
        return [row for rows in self._rows.values() for row in rows]

    def rows_of(self, place: Place) -> list[Admission]:
        """All that may mean this bed."""
        return [row for meant in self._admitted.like(place) for row in self._rows[meant]]

    def doubt_of(self, place: Place) -> str:
        """Why the rows may mean another bed; empty if they cannot."""
        admitted = self._admitted.like(place)
        if role := _differing_role(admitted):
            return (
                f"the admissions have a bed of its name in more than one {role}; give a --layout "
                f"with {{{role}}}"
            )
        if role := _differing_role([one for row in admitted for one in self._recorded.like(row)]):
            return (
                f"the files have a bed of its name in more than one {role}; give --admissions with "
                f"a column {role}"
            )
        return ""


class _Places:
    """Beds, by each way in which another table could call them."""

    def __init__(self, places: Iterable[Place]) -> None:
        self._by_name: dict[str, set[Place]] = defaultdict(set)
        for place in places:
            for name in _names(place):
                self._by_name[name].add(place)

    def like(self, place: Place) -> list[Place]:
        """Those that could be this one."""
        near = {other for name in _names(place) for other in self._by_name.get(name, ())}
        return sorted(other for other in near if may_be_same(place, other))


def may_be_same(one: Place, other: Place) -> bool:
    """Whether two beds agree in all that both state."""
    is_called_alike = one.bed in _names(other) or other.bed in _names(one)
    return is_called_alike and one.prefix == other.prefix and not _differing_role([one, other])


@lru_cache(2**12)
def _names(place: Place) -> frozenset[str]:
    """A bed may be written by itself, or in one cell with its ward or room, as in `ICU 4`."""
    choices = itertools.product(*({"", name} for name in (place.site, place.ward, place.room)))
    return frozenset(" ".join(filter(None, (*wider, place.bed))) for wider in choices)


def _differing_role(places: Collection[Place]) -> str:
    roles = (r for r in ("site", "ward", "room") if len({getattr(p, r) for p in places} - {""}) > 1)
    return next(roles, "")


@lru_cache(2**16)
def moments_of(text: str, zone: str) -> tuple[Moment, Moment]:
    """The earliest and the latest that a time can mean. They differ where the clocks change."""
    moment = spans.instant(text)
    if not zone or spans.utc_offset(text) is not None:
        return moment, moment
    first, second = sorted(zones.in_utc(zone, moment))
    return first, second


def can_be_compared(row: Admission, timeline: Timeline, zone: str) -> bool:
    """Whether both have a zone, or neither has."""
    return bool(zone) or timeline.is_utc == (spans.utc_offset(row.start) is not None)


def sure_seconds(row: Admission, timeline: Timeline, zone: str) -> list[Span]:
    """The seconds of a source that a row covers, however the times of both are read."""
    stop = row.stop or row.known_until
    end = later(moments_of(stop, zone)[0], -timeline.leeway) if stop else Moment.max
    return timeline.seconds_of(moments_of(row.start, zone)[1], end)


def possible_seconds(row: Admission, timeline: Timeline, zone: str) -> list[Span]:
    """The seconds that it covers in any reading, and without end if it has no stop."""
    unknown = 0.0 if can_be_compared(row, timeline, zone) else WIDEST_OFFSET
    start = later(moments_of(row.start, zone)[0], -unknown - timeline.leeway)
    stop = later(moments_of(row.stop, zone)[1], unknown) if row.stop else Moment.max
    return timeline.seconds_of(start, stop)
