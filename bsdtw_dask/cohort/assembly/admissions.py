"""Keeping the admissions from night to night: a new table, and what it lacks or cannot know."""

import datetime
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import pyarrow.compute as pc

from bsdtw_dask.cohort.assembly.beds import WIDEST_OFFSET, Beds, moments_of
from bsdtw_dask.cohort.assembly.rules import Arrangement, Rules, recorded_beds
from bsdtw_dask.cohort.assembly.timeline import UNDATED, Moment, later, seconds_from, timeline_of
from bsdtw_dask.readers.timing.order import HOUR
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue.rules import Admission
from bsdtw_dask.storage.catalogue.withdrawals import TOKEN
from bsdtw_dask.storage.snapshot import Snapshot


class Updated(NamedTuple):
    """The admissions, once a new table has been given."""

    rows: list[Admission]
    lacking: list[Admission]
    """Those of them that the table lacks, and that stay so that their beats do."""


def with_tokens(rows: Iterable[Admission], rules: Rules) -> list[Admission]:
    """Sorted admissions, in which those who have withdrawn have no name and no stay's number."""
    pairs = ((row, rules.withdrawals and rules.token_for(row.subject)) for row in rows)
    return sorted(
        {row._replace(subject=str(token), stay="") if token else row for row, token in pairs}
    )


def updated(snapshot: Snapshot, given: Sequence[Admission], rules: Rules, replace: bool) -> Updated:
    """A new table takes the place of the old one, but for the rows that it merely lacks.

    Those stay if their subject has samples, unless the user wants to `replace` them. The time of
    a subject who has withdrawn stays theirs whatever it says.
    """
    rows, zone = with_tokens(given, rules), rules.arrangement.timezone
    earlier = {
        old._replace(known_until="", merged_from=""): old for old in snapshot.admissions.rows()
    }
    every, corrections = _Table(rows), _Table([row for row in rows if row not in earlier])
    recorded = {*snapshot.claims.column("subject"), *snapshot.claims.column("joined_as")}
    kept, lacking = [], []
    for old in sorted(earlier[row] for row in earlier.keys() - {*rows}):
        is_withdrawn = old.subject.startswith(TOKEN)
        if old.prefix or (is_withdrawn and old.stop):
            kept.append(old)
        elif is_withdrawn:
            kept += every.left_of(old, zone)
        elif old.subject in recorded and not replace:
            lacking += corrections.left_of(old, zone)
    return Updated(sorted({*rows, *kept, *lacking}), lacking)


class _Table:
    """Some rows of a new table."""

    def __init__(self, rows: list[Admission]) -> None:
        self._beds, self._by_subject = Beds(rows), defaultdict(list)
        for row in rows:
            self._by_subject[row.subject].append(row)

    def left_of(self, old: Admission, zone: str) -> list[Admission]:
        """Nothing of an old row that these correct; or else that row, up to the next patient."""

        def span(row: Admission) -> tuple[Moment, Moment]:
            stop = row.stop or ("" if row.subject.startswith(TOKEN) else row.known_until)
            return moments_of(row.start, zone)[0], moments_of(stop, zone)[0] if stop else Moment.max

        (start, stop), of_bed = span(old), self._beds.rows_of(old.place)
        own = map(span, self._by_subject[old.subject])
        is_moved = any(first < stop and start < last for first, last in own)
        is_anothers = any(first <= start < last for first, last in map(span, of_bed))
        if is_moved or (is_anothers and not old.subject.startswith(TOKEN)):
            return []
        following = min((row for row in of_bed if span(row)[0] > start), key=span, default=None)
        if following is None or (old.stop and span(following)[0] >= stop):
            return [old]
        end = following.start if span(following)[0] < stop else old.known_until
        return [old._replace(stop=end, known_until="")]


def with_horizon(snapshot: Snapshot, rows: Iterable[Admission]) -> list[Admission]:
    """Tell each row without a stop how far it can know, unless it has been told.

    Its table was given after the latest signal of any bed, and no later than now. The second
    limit is for a wrong clock, and does not hold for dates that were moved into the future.
    """
    rows = list(rows)
    if all(row.stop or row.known_until for row in rows):
        return rows
    ends, zone = _latest_ends(snapshot), Arrangement.of(snapshot).timezone
    now = datetime.datetime.now(datetime.UTC).replace(
        tzinfo=None, minute=0, second=0, microsecond=0
    )
    limit = later(now, WIDEST_OFFSET + HOUR)

    def told(row: Admission) -> Admission:
        is_utc = bool(zone) or spans.utc_offset(row.start) is not None
        start = moments_of(row.start, zone)[0]
        end = max(min(ends.get(is_utc, start), limit if start < limit else Moment.max), start)
        known = end.replace(tzinfo=datetime.UTC if is_utc else None)
        return row._replace(known_until=known.isoformat())

    return sorted(row if row.stop or row.known_until else told(row) for row in rows)


def _latest_ends(snapshot: Snapshot) -> dict[bool, Moment]:
    """Of the beds' sources whose times are known in UTC, and of the others."""
    rows = snapshot.sources.columns("origin", "bed", "start", "stop", "zone")
    rows = rows.filter((pc.field("bed") != "") & pc.field("stop").is_valid())
    has_offset = pc.match_substring_regex(rows["start"], r"T.*[+-]")
    origins = []
    for alike in (rows.filter(has_offset), rows.filter(pc.invert(has_offset))):
        for zone in pc.unique(alike["zone"]).to_pylist():
            own = alike.filter(pc.field("zone") == zone)
            late = pc.field("stop") >= pc.max(own["stop"]).as_py() - 2 * HOUR
            origins += own.filter(late)["origin"].to_pylist()
    ends: dict[bool, Moment] = {}
    for source in snapshot.sources.rows(origin=origins):
        if source.start and source.place:
            timeline = timeline_of(source)
            end = later(timeline.end, timeline.leeway)
            ends[timeline.is_utc] = max(ends.get(timeline.is_utc, end), end)
    return ends


def affected(before: Snapshot, now: Snapshot) -> set[str]:
    """The origins of the sources that the admissions of two snapshots may judge differently."""
    if not (before.admissions.names or now.admissions.names):
        return set()
    beds = recorded_beds(now)
    old, new = (
        Beds(before.admissions.rows(), recorded_beds(before)),
        Beds(now.admissions.rows(), beds),
    )
    rows, origins = now.sources.columns("origin", "bed", "stop"), set()
    for place in beds:
        since = _first_difference(old.rows_of(place), new.rows_of(place))
        since = Moment.min if old.doubt_of(place) != new.doubt_of(place) else since
        if since:
            is_late = pc.field("stop") > seconds_from(UNDATED, since) - WIDEST_OFFSET
            own = rows.filter((pc.field("bed") == place.text) & is_late)
            origins.update(own["origin"].to_pylist())
    return origins


def _first_difference(old: Collection[Admission], new: Collection[Admission]) -> Moment | None:
    """Two forms of one row agree up to the earlier of their ends."""
    forms = defaultdict(list)
    for row in {*old} ^ {*new}:
        forms[row._replace(stop="", known_until="")].append(
            row.stop or row.known_until or row.start
        )
    times = (ends if len(ends) > 1 else [row.start] for row, ends in forms.items())
    return min((spans.instant(time) for some in times for time in some), default=None)
