"""What a run says of the files that it was given: lists for a scheduler, and notices."""

import itertools
import logging
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyarrow.compute as pc

from bsdtw_dask.cohort.intake import Intake
from bsdtw_dask.cohort.ownership import Ownership, kept_table
from bsdtw_dask.cohort.reading import Receipt
from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.layout import suggested_layout
from bsdtw_dask.readers.study.subjects import Mismatches
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue import Problem, RecordingEntry
from bsdtw_dask.storage.series import WITH_PRESSURES, pressure_warning
from bsdtw_dask.storage.snapshot import Snapshot

logger = logging.getLogger(__name__)
MAX_NOTICES, MAX_LISTED = 20, 60
KINDS = ("added", "grown", "changed", "reassigned", "withdrawn")
SHORTEST_UNASSIGNED = 0.001
Entries = list[RecordingEntry]


class Unassigned(NamedTuple):
    """Time in a bed that goes to no subject."""

    bed: str
    start: str
    stop: str
    subjects: tuple[str, ...]
    """Those whom the admissions have there at once; none if it is nobody's."""


@dataclass
class Report:
    """What became of the files. Each list has their paths."""

    added: list[str] = field(default_factory=list)
    grown: list[str] = field(default_factory=list)
    changed: list[str] = field(default_factory=list)
    withdrawn: list[str] = field(default_factory=list)
    reassigned: list[str] = field(default_factory=list)
    """The file is as it was, but some of it is another subject's now."""
    unchanged: int = 0
    unassigned: list[Unassigned] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    newly_failed: list[str] = field(default_factory=list)
    """Those that failed, and that no earlier run has reported."""

    def add(self, other: "Report") -> None:
        """Take in the lists of other files."""
        for kind in KINDS:
            setattr(self, kind, sorted([*getattr(self, kind), *getattr(other, kind)]))
        self.unassigned += other.unassigned
        self.problems += other.problems

    @property
    def files(self) -> Iterator[str]:
        """All that it lists. Some may come twice."""
        yield from (file for kind in KINDS for file in getattr(self, kind))
        yield from (problem.source for problem in self.problems)

    def as_json(self) -> dict[str, Any]:
        """The lists of files, and why each failed or was skipped."""
        return {kind: getattr(self, kind) for kind in KINDS} | {
            "failed": self.names("failed"),
            "newly_failed": self.newly_failed,
            "skipped": self.names("skipped"),
            "unchanged": self.unchanged,
            "reasons": {one.source or one.recording: one.reason for one in self.problems},
            "unassigned": [one._asdict() for one in self.unassigned],
        }

    def names(self, status: str) -> list[str]:
        """The files, or else the recordings, that have a problem of this status."""
        found = (one.source or one.recording for one in self.problems if one.status == status)
        return list(dict.fromkeys(found))


def report_subjects(report: Report, ownership: Ownership, old: Entries, entries: Entries) -> None:
    """List the files that are withdrawn, or are another's now."""
    then = {(entry.source, entry.part): (entry.subject, entry.claims) for entry in old}
    kept = [entry for entry in entries if not ownership.withdrawals.find(entry.subject)]
    urls = {entry.source for entry in kept}
    report.withdrawn = sorted({*report.withdrawn, *(e.source for e in entries)} - urls)
    report.added = [url for url in report.added if url in urls]
    moved = {
        entry.source
        for entry in kept
        if then.get((entry.source, entry.part)) not in (None, (entry.subject, entry.claims))
    }
    report.reassigned = sorted(moved - {*report.added, *report.grown, *report.changed})


def report_beds(report: Report, ownership: Ownership, intake: Intake, entries: Entries) -> None:
    """List the time that goes to no subject, in the files that were read or reassigned."""
    compared = []
    for entry in (one for one in entries if one.status == "ok" and ownership.is_of_a_bed(one)):
        if obstacle := ownership.obstacle(entry):
            reason = f"{entry.source}: {obstacle}"
            report.problems.append(Problem(entry.name, "failed", reason, entry.source))
        else:
            compared.append(entry)
    if compared and not intake.admissions:
        logger.warning("the admissions are an earlier run's; if any has changed, give them again")
    if any(map(ownership.lone_zones, compared)):
        logger.warning(
            "of the files and the admissions, only one has a zone, so both are taken as UTC; if "
            "the other is local time, patients are mixed up: write the admissions with their zone"
        )
    new = {*report.added, *report.grown, *report.changed, *report.reassigned}
    report.unassigned = _unassigned_time(entry for entry in compared if entry.source in new)
    say(
        f"{one.bed}: from {one.start} to {one.stop}, the admissions have "
        f"{' and '.join(one.subjects) or 'nobody'} there, so that time goes to no subject"
        for one in report.unassigned
    )


def _unassigned_time(sources: Iterable[RecordingEntry]) -> list[Unassigned]:
    """Of some beds' files, in the order of the clock. What was erased is left out."""
    found = defaultdict(list)
    for source in (source for source in sources if source.start):
        borders = {0.0, source.seconds, *(t for claim in source.claims for t in claim[:2])}
        for start, stop in itertools.pairwise(sorted(borders)):
            claims = {claim[2:] for claim in source.claims if claim.start <= start < claim.stop}
            for span in spans.without([(start, stop)], source.erased) if len(claims) != 1 else ():
                key = source.fields["bed"], tuple(sorted(subject for subject, *_ in claims))
                if span[1] - span[0] >= SHORTEST_UNASSIGNED:
                    found[key].append([spans.after(source.start, seconds) for seconds in span])
    stretches: list[Unassigned] = []
    for (bed, subjects), some in found.items():
        own: list[Unassigned] = []
        for first, last in sorted(some, key=lambda span: spans.instant(span[0])):
            if own and spans.seconds_between(own[-1].stop, first) < 1:
                own[-1] = own[-1]._replace(stop=max(own[-1].stop, last, key=spans.instant))
            else:
                own.append(Unassigned(bed, first, last, subjects))
        stretches += own
    return sorted(stretches, key=lambda one: (one.bed, spans.instant(one.start)))


class Notices:
    """Those that are given once, when all files are read."""

    def __init__(self, snapshot: Snapshot, ownership: Ownership, intake: Intake) -> None:
        table, self._withdrawals = kept_table(snapshot), ownership.withdrawals
        if intake.subjects:
            keys = {*snapshot.subjects.column("key")}
            table = intake.subjects.keeping(lambda row: row.key in keys)
        self._mismatches = Mismatches(table) if table else None
        self._of_files, self._left_out = list[str](), Counter[str]()

    def add_receipts(self, receipts: Iterable[Receipt]) -> None:
        """Note what the readers said, and the waveforms that were not taken."""
        for receipt in receipts:
            self._of_files += [f"{receipt.source}: {notice}" for notice in receipt.notices]
            if receipt.left_out:
                self._left_out.update(receipt.left_out)

    def add_labelled(self, entries: Entries) -> None:
        """Note where the subject table and these entries do not match."""
        if self._mismatches:
            self._mismatches.add(e for e in entries if not self._withdrawals.find(e.subject))

    def log(self) -> None:
        """Give them."""
        say(self._of_files)
        if counts := self._left_out:
            listed = (
                f"{name} ({n} files)" if n > 1 else name
                for name, n in counts.most_common(MAX_LISTED)
            )
            more = f" and {len(counts) - MAX_LISTED} more" if len(counts) > MAX_LISTED else ""
            logger.warning(
                "waveforms left out: %s%s; name any with --channel", ", ".join(listed), more
            )
        if self._mismatches:
            self._mismatches.log()


def report_twins(entries: Entries, new: Collection[str]) -> None:
    """Say which recordings count twice, if one of them is from a `new` file."""
    alike, new = defaultdict(list), set(new)
    for entry in entries:
        alike[frozenset((c.name, c.signal, c.digest) for c in entry.channels)].append(entry)
    groups = [g for key, g in alike.items() if key and g[1:] and any(e.source in new for e in g)]
    names = (", ".join(e.name for e in g[:5]) + (", ..." if g[5:] else "") for g in groups)
    say(f"{listed} have the same samples; `bsdtw remove` takes one out" for listed in names)


def report_pressures(snapshot: Snapshot, recordings: Collection[str]) -> None:
    """Say which lines of some recordings have beats without pressures."""
    lines = snapshot.series.select(
        ["recording", "channel", "detected"], recording=recordings, signal=["abp"]
    )
    lines = lines.append_column("share", pc.struct_field(lines["detected"], "pressure_share"))
    say(
        f"{row['recording']}, {row['channel']}: {pressure_warning(row['share'])}"
        for row in lines.filter(pc.less(lines["share"], WITH_PRESSURES)).to_pylist()
    )


def suggest_layout(ownership: Ownership, paths: list[str]) -> None:
    """For a store in which nothing says whose each file is."""
    if pattern := suggested_layout(paths):
        more = " and --admissions" if "{subject}" not in pattern else ""
        logger.warning(
            "each file counts as a subject of its own, but these paths look like %r; if they are, "
            "pass --layout %r%s, and --join to make each stay one recording",
            pattern,
            pattern,
            more,
        )
    elif ownership.arrangement.join:
        logger.warning("--join needs to know whose each file is; give --layout or --metadata")


def say(notices: Iterable[str]) -> None:
    """Log the first of some notices, and how many more there are."""
    notices = list(notices)
    for notice in notices[:MAX_NOTICES]:
        logger.warning("%s", notice)
    if len(notices) > MAX_NOTICES:
        logger.warning("... and %d more notices", len(notices) - MAX_NOTICES)


def nothing_done(problems: Sequence[Problem]) -> InputError:
    """The error for when no recording was any use."""
    reasons = [problem.reason for problem in problems[:MAX_NOTICES]]
    if len(problems) > MAX_NOTICES:
        reasons.append(f"... and {len(problems) - MAX_NOTICES} more")
    heading = [] if len(reasons) == 1 else ["no recording could be used"]
    return InputError("\n".join([*heading, *reasons]))
