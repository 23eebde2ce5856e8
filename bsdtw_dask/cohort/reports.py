"""What a run says of the files that it was given: lists for a scheduler, and notices."""

import logging
import os
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import pyarrow.compute as pc

from bsdtw_dask.cohort.assembly.claims import Unassigned
from bsdtw_dask.cohort.assembly.reassemble import Findings
from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue.recordings import Problem
from bsdtw_dask.storage.catalogue.rules import Admission
from bsdtw_dask.storage.catalogue.sources import Source
from bsdtw_dask.storage.records import url_from_cell
from bsdtw_dask.storage.series import WITH_PRESSURES, pressure_warning
from bsdtw_dask.storage.snapshot import Snapshot

logger = logging.getLogger(__name__)
MAX_NOTICES, MAX_LISTED = 20, 60
KINDS = ("added", "grown", "changed", "reassigned", "withdrawn")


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


def report_findings(
    report: Report, before: Snapshot, now: Snapshot, offered: Collection[str], findings: Findings
) -> None:
    """List the files that are another's now or in doubt, and the time that goes to no subject.

    A file that was not `offered` is listed only when something has changed for it.
    """
    read = {*report.added, *report.grown, *report.changed}
    known = (
        findings.reassigned.intersection(before.sources.column("origin"))
        | findings.unassigned.keys()
    )
    rows = now.sources.select(["origin", "url"], origin=known).to_pydict()
    urls = dict(zip(rows["origin"], map(url_from_cell, rows["url"]), strict=True))
    report.reassigned = sorted({urls[one] for one in findings.reassigned & urls.keys()} - read)

    listed = {problem.source for problem in report.problems}
    earlier = {
        *before.catalogue.select(["reason"], status=["failed", "skipped"])["reason"].to_pylist()
    }
    for row in now.catalogue.rows(status=["failed", "skipped"]):
        if row.url not in listed and (row.origin in offered or row.reason not in earlier):
            report.problems.append(Problem(row.name, row.status, row.reason, row.url))

    new = (
        o
        for o in findings.unassigned.keys() & urls.keys()
        if urls[o] in read or o in findings.reassigned
    )
    report.unassigned = _joined(one for origin in new for one in findings.unassigned[origin])
    say(
        f"{one.bed}: from {one.start} to {one.stop}, the admissions have "
        f"{' and '.join(one.subjects) or 'nobody'} there, so that time goes to no subject"
        for one in report.unassigned
    )


def _joined(stretches: Iterable[Unassigned]) -> list[Unassigned]:
    """As one where they follow each other, by bed and in the order of the clock."""
    found: dict[tuple[str, tuple[str, ...]], list[Unassigned]] = defaultdict(list)
    for one in sorted(stretches, key=lambda one: spans.instant(one.start)):
        own = found[one.bed, one.subjects]
        if own and spans.seconds_between(own[-1].stop, one.start) < 1:
            own[-1] = own[-1]._replace(stop=max(own[-1].stop, one.stop, key=spans.instant))
        else:
            own.append(one)
    every = (one for own in found.values() for one in own)
    return sorted(every, key=lambda one: (one.bed, spans.instant(one.start)))


def report_lacking(table: str, rows: Sequence[Admission]) -> None:
    """Say which admissions stay, though a new table lacks them."""
    if rows:
        logger.warning(
            "%s lacks %d earlier admissions, such as that of %s to %s on %s; they stay with their "
            "beats, and --refresh lets them go",
            *(table, len(rows), rows[0].subject, rows[0].place, rows[0].start),
        )


class _Receipt(Protocol):
    notices: list[str]
    left_out: list[str]
    sources: list[Source]


class Notices:
    """Those that are given once, when all files are read."""

    def __init__(self) -> None:
        self.needs_subjects = False
        """Files are to be joined, and neither a layout nor a table says whose they are."""
        self._of_files, self._left_out = list[str](), Counter[str]()
        self._in_place = set[str]()

    def add_receipts(self, receipts: Iterable[tuple[str, _Receipt]]) -> None:
        """Note what the readers said of each URL, and the waveforms that were not taken."""
        for url, receipt in receipts:
            self._of_files += [f"{url}: {notice}" for notice in receipt.notices]
            arrays = (array for source in receipt.sources for array in source.arrays)
            self._in_place.update(array.in_place.url for array in arrays if array.in_place)
            if receipt.left_out:
                self._left_out.update(receipt.left_out)

    def log(self, snapshot: Snapshot) -> None:
        """Give them."""
        say(self._of_files)
        if self._in_place:
            shared = "/".join(os.path.commonprefix([url.split("/") for url in self._in_place]))  # noqa: RUF071 - of lists
            logger.warning(
                "%s: its samples were not copied, so it must stay there for features, plots and "
                "the viewer; `bsdtw ingest` makes a copy",
                shared,
            )
        if counts := self._left_out:
            listed = (
                f"{name} ({n} files)" if n > 1 else name
                for name, n in counts.most_common(MAX_LISTED)
            )
            more = f" and {len(counts) - MAX_LISTED} more" if len(counts) > MAX_LISTED else ""
            logger.warning(
                "waveforms left out: %s%s; name any with --channel", ", ".join(listed), more
            )
        if self.needs_subjects and not any(snapshot.claims.column("is_named")):
            logger.warning("--join needs to know whose each file is; give --layout or --metadata")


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


def not_among_inputs(store: Location, names: Collection[str]) -> InputError:
    """The error for an overwrite that would drop some recordings or files."""
    return InputError(
        f"{store}: --overwrite would drop {', '.join(sorted(names)[:5])}"
        f"{f' and {len(names) - 5} more' if len(names) > 5 else ''}, which are not among these "
        "inputs; give them too, take them out with `bsdtw remove`, or choose another output"
    )
