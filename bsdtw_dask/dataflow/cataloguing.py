"""Bringing a snapshot's signals up to date with some files."""

import dataclasses
import logging
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from bsdtw_dask.dataflow import execution
from bsdtw_dask.dataflow.arranging import Unassigned, arrange, say, unassigned_time
from bsdtw_dask.dataflow.changes import Change
from bsdtw_dask.dataflow.erasing import erase, holds_withdrawn
from bsdtw_dask.dataflow.ingest_task import (
    Job,
    Receipt,
    copy_sources,
    crosses_network,
    skipped_stamp,
)
from bsdtw_dask.dataflow.intake import Intake
from bsdtw_dask.dataflow.naming import Merged, Orphan, merge
from bsdtw_dask.dataflow.ownership import Arrangement, Ownership, kept_table
from bsdtw_dask.readers.discovery import Source
from bsdtw_dask.readers.layout import suggested_layout, without_ending
from bsdtw_dask.readers.study.admissions import bed_key
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue import Problem, RecordingEntry, fingerprint
from bsdtw_dask.storage.remote import AT_ONCE
from bsdtw_dask.storage.snapshot import Snapshot

logger = logging.getLogger(__name__)
BATCH_BYTES = 2**25
FILE_BYTES = 2**19
"""Opening a file and creating its arrays costs as much as copying this many bytes."""
Entries = list[RecordingEntry]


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


class Catalogued(NamedTuple):
    """A store's next snapshot, whose signals are in place."""

    snapshot: Snapshot
    report: Report
    followed: set[str]
    """The recordings that have grown or were joined anew, so that their old beats give way."""
    tags: dict[str, str] | None
    """The tags, if anyone's samples were erased from them and from the snapshot."""

    @property
    def has_read_any(self) -> bool:
        """Whether the store holds any signal, or would but for a withdrawal."""
        has_signal = "ok" in self.snapshot.catalogue.column("status") or self.snapshot.sources.names
        return bool(has_signal or self.report.withdrawn)


def update(
    change: Change, before: Snapshot, intake: Intake, orphans: Collection[Orphan] = ()
) -> Catalogued:
    """Copy what is new, say whose it is, and join it."""
    snapshot, report = intake.kept_in(before), Report()
    ownership = Ownership(snapshot, intake.subjects)
    offered = {source.file.url: source for source in intake.sources}
    offered = {
        u: s for u, s in offered.items() if fingerprint(u) != ownership.arrangement.admissions
    }
    unread = _unread(snapshot, ownership, intake, offered, report)
    receipts = _read(change, snapshot, ownership, intake, unread)
    old, merged = _merged(snapshot, ownership, intake, offered, receipts, orphans)
    report.added, report.grown, report.changed = merged.added, merged.grown, merged.changed
    report.problems += merged.problems

    others = _to_label_again(before, snapshot, intake, {fingerprint(e.source) for e in old})
    is_new_layout = ownership.arrangement.layout != Arrangement.of(before).layout
    placed = offered if is_new_layout else {source.file.url: source for source in unread}
    entries = [_placed(ownership, e, placed.get(e.source)) for e in (*merged.entries, *others)]
    of_beds = [entry for entry in entries if ownership.is_of_a_bed(entry)]
    of_subjects = ownership.labelled(e for e in entries if not ownership.is_of_a_bed(e))
    entries = [ownership.claimed(entry) for entry in (*of_beds, *of_subjects)]
    stems = snapshot.catalogue.column("stem") if intake.subjects and snapshot.sources.names else ()
    snapshot, joined = arrange(
        change.signals_work, snapshot, ownership, old + others, entries, stems
    )

    _report_owners(report, ownership, old + others, entries)
    _report_table(
        snapshot,
        ownership,
        intake,
        [*of_subjects, *(joined if ownership.arrangement.admissions else ())],
    )
    _report_twins([entry for entry in entries if not ownership.is_joined(entry)], merged.added)
    if (merged.added or merged.grown) and of_beds and not intake.admissions:
        logger.warning(
            "the admissions are those of an earlier run; if any has changed, give them again"
        )
    if merged.added and not (ownership.layout or snapshot.subjects.names):
        _suggest_layout(ownership, offered.values())
    listed = {*report.added, *report.grown, *report.changed, *report.withdrawn}
    report.unchanged = len(offered.keys() - listed - {one.source for one in report.problems})
    urls = {*merged.grown}
    grown = {entry.name for entry in entries if entry.source in urls}
    followed = {*grown, *(entry.name for entry in joined)} & {*before.catalogue.column("name")}
    if not holds_withdrawn(snapshot):
        return Catalogued(snapshot, report, followed, None)
    erased = erase(change, snapshot)
    return Catalogued(erased.snapshot, report, followed, erased.tags)


def _unread(
    snapshot: Snapshot,
    ownership: Ownership,
    intake: Intake,
    offered: dict[str, Source],
    report: Report,
) -> list[Source]:
    """The sources that are new or may have changed. No file is opened to find them."""
    stamps: dict[str, str] = {}
    for pages in (snapshot.catalogue, snapshot.sources):
        stamps.update(zip(pages.column("origin"), pages.column("stamp"), strict=True))
    lacking = {
        s.source for s in snapshot.sources.rows(has_erased=[True]) if ownership.lacks_samples(s)
    }
    skipped = {entry.source: entry for entry in snapshot.catalogue.rows(status=["skipped"])}
    unread = []
    for url, source in offered.items():
        stamp, known = intake.reading.stamp(source), stamps.get(fingerprint(url))
        fits = partial(ownership.fields_of, ownership.path_of(source))
        if url in skipped and known == skipped_stamp(stamp):
            report.problems.append(Problem(skipped[url].name, "skipped", skipped[url].reason, url))
        elif known == stamp and url not in lacking and not (intake.layout and fits() is None):
            continue
        elif known is None and ownership.has_withdrawn(source, stamp):
            report.withdrawn.append(url)
        elif fits() is None and not source.refusal:
            refusal = (
                f"its path {ownership.path_of(source)!r} does not fit the layout "
                f"{ownership.arrangement.layout!r}; move it, or give another --layout or input"
            )
            unread.append(dataclasses.replace(source, refusal=refusal))
        else:
            unread.append(source)
    return unread


def _read(
    change: Change, snapshot: Snapshot, ownership: Ownership, intake: Intake, sources: list[Source]
) -> list[Receipt]:
    def cost(job: Job) -> float:
        return job.source.size + FILE_BYTES

    earlier, jobs = defaultdict(list), {}
    for entry in snapshot.entries(origin=[fingerprint(s.file.url) for s in sources], status=["ok"]):
        earlier[entry.source].append(entry)
    for source in sources:
        withdrawn = ownership.withdrawn_from(ownership.fields_of(ownership.path_of(source)) or {})
        url, stamp = source.file.url, intake.reading.stamp(source)
        key = fingerprint(url, stamp, withdrawn, bool(earlier[url]), source.refusal)
        jobs[key] = Job(source, earlier[url], withdrawn)
    if not jobs:
        return []
    share = min(sum(map(cost, jobs.values())) / execution.tasks_wanted(), BATCH_BYTES)
    if crosses_network(snapshot.cohort, jobs.values()):  # a task waits for several files at once
        share = max(3 * share, 2 * AT_ONCE * FILE_BYTES)
    task = partial(copy_sources, change.signals_work, snapshot.cohort, intake.reading)
    outcomes = change.signals_work.compute("Reading files", task, jobs, cost, share, isolate=True)
    receipts = [Receipt.from_json(jobs[key].source, outcome) for key, outcome in outcomes.items()]
    say(f"{receipt.source}: {notice}" for receipt in receipts for notice in receipt.notices)
    return receipts


def _merged(
    snapshot: Snapshot,
    ownership: Ownership,
    intake: Intake,
    offered: dict[str, Source],
    receipts: list[Receipt],
    orphans: Collection[Orphan],
) -> tuple[Entries, Merged]:
    """The entries that the receipts concern, and what takes their place.

    What was taken for a source goes once it proves to be a part of one, as a WFDB segment does
    when its master header arrives. So does the failure of a folder that can now be listed.
    """
    twins = snapshot.entries(content=[entry.content for one in receipts for entry in one.entries])
    members = {m.url for one in receipts if one.status == "ok" for m in offered[one.source].members}
    failed = {entry.source for entry in snapshot.catalogue.rows(status=["failed"])} - offered.keys()
    members |= {f for f in failed if any(url.startswith(f"{f}/") for url in offered)}
    urls = {*(one.source for one in receipts), *(entry.source for entry in twins), *members} - {""}
    old = snapshot.entries(origin=list(map(fingerprint, urls)))
    taken = {*snapshot.catalogue.column("stem"), *snapshot.sources.column("stem")}
    taken -= {entry.stem for entry in old}
    paths = {one.source: ownership.path_of(offered[one.source]) for one in receipts}
    wanted = {url: without_ending(path) for url, path in paths.items() if path and ownership.layout}
    kept = [entry for entry in old if entry.source not in members - offered.keys()]
    return old, merge(kept, receipts, offered, intake.refresh, orphans, taken, wanted)


def _to_label_again(before: Snapshot, now: Snapshot, intake: Intake, done: set[str]) -> Entries:
    """The other entries to which new options, a new subject table or new admissions apply."""
    then, arrangement = Arrangement.of(before), Arrangement.of(now)
    origins, sources = set[str](), now.sources
    if then != dataclasses.replace(arrangement, admissions=then.admissions) or (
        bool(then.admissions) != bool(arrangement.admissions)
    ):
        origins = {*now.catalogue.column("origin"), *sources.column("origin")}
    elif intake.subjects:
        pairs = zip(sources.column("origin"), sources.column("subject"), strict=True)
        origins = {*now.catalogue.column("origin"), *(origin for origin, who in pairs if who)}
    since = defaultdict(list)
    for row in {*before.admissions.rows()} ^ {*now.admissions.rows()}:
        since[row.bed].append(spans.instant(row.start))
    keys = {bed: bed_key(bed) for bed in {*sources.column("bed")}}
    for origin, bed, stop in zip(*map(sources.column, ("origin", "bed", "stop")), strict=True):
        if stop and keys[bed] in since and spans.instant(stop) > min(since[keys[bed]]):
            origins.add(origin)
    return now.entries(origin=origins - done - {fingerprint("")})


def _placed(ownership: Ownership, entry: RecordingEntry, source: Source | None) -> RecordingEntry:
    """With the fields of its path. Where that does not fit the layout, it keeps those it had."""
    path = ownership.path_of(source) if source else entry.path
    fields = ownership.fields_of(path) if path else {} if ownership.layout is None else None
    if fields is None or (path, fields) == (entry.path, entry.fields):
        return entry
    placed = dataclasses.replace(entry, path=path, fields=fields)
    if entry.fields and entry.stem == without_ending(entry.path) and path:  # the file has moved
        placed = dataclasses.replace(
            placed, name=entry.name.replace(entry.stem, without_ending(path), 1)
        )
    if fields != entry.fields:
        placed = dataclasses.replace(placed, subject=placed.own_subject, metadata=placed.facts)
    return placed


def _report_owners(report: Report, ownership: Ownership, old: Entries, entries: Entries) -> None:
    """Which files are another's now or are withdrawn, and which time goes to no subject."""
    then, is_unsure = {(entry.source, entry.part): entry for entry in old}, False
    read, reassigned, of_beds = {*report.added, *report.grown, *report.changed}, set(), []
    for entry in entries:
        known = then.get((entry.source, entry.part), entry)
        moved = (known.subject, known.claims) != (entry.subject, entry.claims)
        if entry.subject and ownership.withdrawals.find(entry.subject):
            report.withdrawn.append(entry.source)
        elif moved and entry.source not in read:
            reassigned.add(entry.source)
        if entry.status == "ok" and ownership.is_of_a_bed(entry):
            if obstacle := ownership.obstacle(entry):
                reason = f"{entry.source}: {obstacle}"
                report.problems.append(Problem(entry.name, "failed", reason, entry.source))
                continue
            is_unsure = is_unsure or bool(ownership.lone_zones(entry))
            of_beds += [entry] if moved or entry.source in read else []
    report.withdrawn, report.reassigned = sorted(set(report.withdrawn)), sorted(reassigned)
    kept = {entry.source for entry in entries if not ownership.withdrawals.find(entry.subject)}
    report.added = [url for url in report.added if url in kept]
    if is_unsure:
        logger.warning(
            "of the files and the admissions, only one has a zone, so both are taken as UTC; if "
            "the other is local time, patients are mixed up: write the admissions with their zone"
        )
    report.unassigned = unassigned_time(of_beds)
    say(
        f"{one.bed}: from {one.start} to {one.stop}, the admissions have "
        f"{' and '.join(one.subjects) or 'nobody'} there, so that time goes to no subject"
        for one in report.unassigned
    )


def _report_table(
    snapshot: Snapshot, ownership: Ownership, intake: Intake, entries: Entries
) -> None:
    entries = [entry for entry in entries if not ownership.withdrawals.find(entry.subject)]
    if intake.subjects:
        keys = {*snapshot.subjects.column("key")}
        intake.subjects.keeping(lambda row: row.key in keys).report(entries)
    elif entries and (table := kept_table(snapshot)):
        table.report(entries)


def _report_twins(entries: Entries, new: Collection[str]) -> None:
    alike, new = defaultdict(list), set(new)
    for entry in entries:
        alike[entry.content].append(entry)
    groups = [g for key, g in alike.items() if key and g[1:] and any(e.source in new for e in g)]
    names = (", ".join(e.name for e in g[:5]) + (", ..." if g[5:] else "") for g in groups)
    say(f"{listed} have the same samples; `bsdtw remove` takes one out" for listed in names)


def _suggest_layout(ownership: Ownership, sources: Collection[Source]) -> None:
    if pattern := suggested_layout([source.path for source in sources]):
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
