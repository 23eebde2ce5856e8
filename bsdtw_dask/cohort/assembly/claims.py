"""Whose each second of one source is. In doubt, it is nobody's."""

import itertools
import json
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from bsdtw_dask.cohort.assembly.beds import can_be_compared, possible_seconds, sure_seconds
from bsdtw_dask.cohort.assembly.rules import Rules, all_of
from bsdtw_dask.cohort.assembly.timeline import Timeline, in_iso, later, timeline_of
from bsdtw_dask.readers.study.ids import is_rounded
from bsdtw_dask.readers.timing import zones
from bsdtw_dask.readers.timing.order import HOUR, LONGEST_PAUSE
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue.recordings import Recording
from bsdtw_dask.storage.catalogue.rules import Admission, Place
from bsdtw_dask.storage.catalogue.sources import Claim, Portion, Source
from bsdtw_dask.storage.spans import ClockStep, Span

SHORTEST_DOUBT = 0.001
LARGEST_CORRECTION = 5.0
"""Seconds by which a time server may set a clock back."""


class Unassigned(NamedTuple):
    """Time in a bed that goes to no subject."""

    bed: str
    start: str
    stop: str
    subjects: tuple[str, ...]
    """Those whom the admissions have there at once; none if it is nobody's."""


@dataclass
class Verdict:
    """What the rules make of one source."""

    source: Source
    timeline: Timeline
    claims: list[Claim] = field(default_factory=list)
    doubt: str = ""
    """Why some or all of it is nobody's, and what settles that."""
    copy_of: "Verdict | None" = None
    copies: list[Portion] = field(default_factory=list)
    """The other sources whose samples count with this one's."""
    unassigned: list[Unassigned] = field(default_factory=list)
    has_forbidden: bool = False
    """Some of its samples are of a subject who has withdrawn, and are still to be erased."""

    @property
    def counted(self) -> list[Claim]:
        """The claims whose seconds go to their subjects."""
        return [claim for claim in self.claims if claim.counts]

    def count_none(self, doubt: str = "") -> None:
        """Give none of its seconds to anyone."""
        self.claims = [claim._replace(counts=False) for claim in self.claims]
        self.doubt = doubt or self.doubt


def judge(source: Source, rules: Rules) -> Verdict:
    """Set one source against the rules, as if there were no other."""
    verdict = Verdict(source, timeline_of(source))
    forbidden = all_of(rules.forbidden(source))
    stored = spans.without([(0.0, source.seconds)], source.erased)
    kept = spans.without(stored, forbidden)
    if not (place := rules.bed_of(source)):
        verdict.has_forbidden = bool(forbidden)
        if not forbidden:
            _judge_by_owner(verdict, kept, rules)
    elif source.status == "ok":
        verdict.has_forbidden = kept != stored
        if kept:
            _judge_by_admissions(verdict, place, kept, rules)
    return verdict


def _judge_by_owner(verdict: Verdict, kept: list[Span], rules: Rules) -> None:
    source = verdict.source
    subject, is_named = rules.owner_of(source)
    stay = source.fields.get("stay", "")
    verdict.claims = [
        Claim(*source.key, *span, subject, stay, is_named=is_named, counts=bool(kept))
        for span in kept or [(0.0, 0.0)]
    ]
    ids = (source.own_subject, subject, stay) if is_named else ()
    has_key = "subject" in source.keys
    doubt = _doubt_of_ids(*(text.removeprefix(source.prefix) for text in ids))
    if kept and (doubt := doubt or _doubt_of_clock(verdict, rules, has_key, is_named)):
        verdict.count_none(doubt)


def _judge_by_admissions(verdict: Verdict, place: Place, kept: list[Span], rules: Rules) -> None:
    """Seconds count if exactly one stay has them, and no other may."""
    source, timeline, zone = verdict.source, verdict.timeline, verdict.source.zone
    rows = [
        row
        for row in rules.beds.rows_of(place)
        if possible_seconds(row, timeline, zone) and not rules.withdrawals.find(row.subject)
    ]
    verdict.doubt = _doubt_of_bed(verdict, place, rows, rules)
    if verdict.doubt:
        return
    stays: dict[tuple[str, str], list[Span]] = defaultdict(list)
    unsure: dict[str, list[Span]] = defaultdict(list)
    for row in rows:
        sure = spans.shared(sure_seconds(row, timeline, zone), kept)
        stays[row.subject, row.stay or source.fields.get("stay", "")] += sure
        if rounded := _doubt_of_ids(row.subject.removeprefix(row.prefix), row.stay):
            verdict.doubt = rounded if sure else verdict.doubt
        unsure[_doubt_of_row(row)] += spans.shared(possible_seconds(row, timeline, zone), kept)
    for (subject, stay), seconds in stays.items():
        rivals = [
            span for other, some in stays.items() if other != (subject, stay) for span in some
        ]
        is_rounded_id = _doubt_of_ids(subject.removeprefix(source.prefix), stay)
        own = [] if is_rounded_id else spans.without(seconds, rivals)
        called = _as_in_table(subject, rules)
        claim = Claim(*source.key, 0, 0, called, stay, "" if called == subject else subject)
        verdict.claims += [claim._replace(start=a, stop=b) for a, b in own]
        contested = spans.without(seconds, own)
        verdict.claims += [claim._replace(start=a, stop=b, counts=False) for a, b in contested]
    claimed = [claim.span for claim in verdict.claims]
    for doubt, seconds in unsure.items():
        unsettled = [(a, b) for a, b in spans.without(seconds, claimed) if b - a >= SHORTEST_DOUBT]
        if unsettled:
            since = in_iso(timeline.moment_of(unsettled[0][0]), source)
            verdict.doubt, kept = f"from {since}, {doubt}", spans.without(kept, unsettled)
    verdict.unassigned = _unassigned(verdict, kept)


def _as_in_table(subject: str, rules: Rules) -> str:
    named = Recording(subject, subject, own_subject=subject, stated_subject=subject)
    return rules.table.labelled(named).subject if rules.table else subject


def _doubt_of_ids(*ids: str) -> str:
    if rounded := next(filter(is_rounded, ids), ""):
        return (
            f"a spreadsheet has rounded the id {rounded!r}, so it may be that of several patients; "
            "export the table again, with its ids as text"
        )
    return ""


def _doubt_of_bed(verdict: Verdict, place: Place, rows: list[Admission], rules: Rules) -> str:
    source = verdict.source
    if not source.start:
        return (
            "it has no start time, so the admissions cannot say whose it is; give --date-order if "
            "its dates may have the day or the month first, or state its start in a settings file"
        )
    if not all(can_be_compared(row, verdict.timeline, source.zone) for row in rows):
        which = "the admissions" if verdict.timeline.is_utc else "its times"
        return (
            f"{which} have no zone, so it is not known whose it is; state that with --timezone, "
            "such as Europe/Berlin or UTC"
        )
    return rules.beds.doubt_of(place) or _doubt_of_clock(verdict, rules, False, True)


def _doubt_of_row(row: Admission) -> str:
    """For seconds that it may cover, but does not surely."""
    if not row.stop:
        return (
            "it may be later than the admissions know of, so it is nobody's; give the present ones "
            "with --admissions"
        )
    return (
        "it is nobody's, since the clocks changed that night; write the admissions' times with "
        "their offsets, and state the file's start so in a settings file"
    )


def _doubt_of_clock(verdict: Verdict, rules: Rules, has_key: bool, is_named: bool) -> str:
    """Where time runs backwards, another patient's samples may begin, even if they go on unbroken.

    A key on each row shows that they do not. So does the size of the step, well enough for a file
    that is said to be no patient's: it is a mere correction, or summer time ends somewhere.
    """
    source, timeline = verdict.source, verdict.timeline
    skipped = source.seconds - sum(span.last - span.first for span in timeline.spans)
    if skipped > max((one.missing / one.fs for one in source.channels), default=0.0) + 1:
        return f"it has samples at times that {source.zone} skips; check the --timezone"
    steps = [step for step in timeline.steps if step.shift > 0]
    for step in steps if steps and not json.loads(source.stated).get("clock_was_set") else ():
        if _may_end_summer_time(step, timeline):
            if is_named and (rules.arrangement.join or not has_key):
                return (
                    "its clock is set back by an hour; if summer time ends there, give --timezone"
                )
        elif not has_key and (is_named or step.shift > LARGEST_CORRECTION):
            return (
                f"its clock is set back by {step.shift:.4g} s after {step.at:.0f} s, where another "
                "patient's samples may begin; if none do, state clock_was_set = true for it in a "
                "settings file"
            )
    return ""


def _may_end_summer_time(step: ClockStep, timeline: Timeline) -> bool:
    if timeline.is_utc or abs(step.shift - HOUR) > LONGEST_PAUSE:
        return False
    return zones.is_repeated_somewhere(later(timeline.moment_of(step.at), HOUR - LONGEST_PAUSE))


def _unassigned(verdict: Verdict, kept: list[Span]) -> list[Unassigned]:
    source, timeline, found = verdict.source, verdict.timeline, []
    borders = {time for span in (*kept, *(c.span for c in verdict.claims)) for time in span}
    left = spans.without(kept, [claim.span for claim in verdict.counted])
    for start, stop in itertools.pairwise(sorted(borders)):
        if stop - start >= SHORTEST_DOUBT and spans.shared([(start, stop)], left):
            subjects = sorted(c.subject for c in verdict.claims if c.start <= start < c.stop)
            times = (in_iso(timeline.moment_of(seconds), source) for seconds in (start, stop))
            found.append(
                Unassigned(source.fields["bed"], next(times), next(times), tuple(subjects))
            )
    return found
