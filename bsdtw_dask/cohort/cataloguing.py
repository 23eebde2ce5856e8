"""Bringing a snapshot's signals up to date with some files."""

import dataclasses
from collections import defaultdict
from collections.abc import Collection
from functools import partial
from typing import NamedTuple

from bsdtw_dask.cohort import reports
from bsdtw_dask.cohort.arranging import arrange
from bsdtw_dask.cohort.erase import erase, holds_withdrawn
from bsdtw_dask.cohort.intake import Intake
from bsdtw_dask.cohort.naming import Merged, Orphan, merge
from bsdtw_dask.cohort.ownership import Arrangement, Ownership, with_keys
from bsdtw_dask.cohort.reading import (
    Job,
    Receipt,
    copy_sources,
    crosses_network,
    skipped_stamp,
)
from bsdtw_dask.cohort.reports import Report, say
from bsdtw_dask.dataflow import execution
from bsdtw_dask.dataflow.transaction import Change
from bsdtw_dask.errors import InputError
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.remote import AT_ONCE
from bsdtw_dask.readers.discovery import Source
from bsdtw_dask.readers.layout import without_ending
from bsdtw_dask.readers.listing import plain_path
from bsdtw_dask.readers.study.admissions import bed_key
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue import Problem, RecordingEntry
from bsdtw_dask.storage.snapshot import Snapshot

BATCH_BYTES = 2**25
FILE_BYTES = 2**17
"""Opening a file and creating its arrays costs as much as copying this many bytes."""
EXAMPLES = 200
"""So many files show whether an input is the folder that it was."""
Entries = list[RecordingEntry]


class Catalogued(NamedTuple):
    """A store's next snapshot, whose signals are in place."""

    snapshot: Snapshot
    report: Report
    followed: set[str]
    """The recordings that have grown or were joined anew, so that their old beats give way."""
    tags: dict[str, str] | None
    """The tags, if anyone's samples were erased from them and from the snapshot."""


def update(
    change: Change, before: Snapshot, intake: Intake, orphans: Collection[Orphan] = ()
) -> Catalogued:
    """Copy what is new, say whose it is, and join it."""
    snapshot, report = intake.kept_in(before), Report()
    ownership = Ownership(snapshot, intake.subjects)
    table = ownership.arrangement.admissions
    offered = {
        s.file.url: s
        for s in intake.sources
        if s.reader != "delimited_text" or fingerprint(s.file.url) != table
    }
    is_new_layout = ownership.arrangement.layout != Arrangement.of(before).layout
    if ownership.layout and not is_new_layout:
        _check_same_input(snapshot, ownership, offered)
    unread = _unread(snapshot, ownership, intake, offered, report)
    receipts = _read(change, snapshot, ownership, intake, unread)
    old, merged = _merged(snapshot, ownership, intake, offered, receipts, orphans)
    report.added, report.grown, report.changed = merged.added, merged.grown, merged.changed
    report.problems += merged.problems

    others = _to_label_again(before, snapshot, intake, {fingerprint(e.source) for e in old})
    placed = offered if is_new_layout else {source.file.url: source for source in unread}
    entries = [_placed(ownership, e, placed.get(e.source)) for e in (*merged.entries, *others)]
    of_beds = [entry for entry in entries if ownership.is_of_a_bed(entry)]
    of_subjects = ownership.labelled(e for e in entries if not ownership.is_of_a_bed(e))
    old, entries = old + others, [ownership.claimed(entry) for entry in (*of_beds, *of_subjects)]
    stems = snapshot.catalogue.column("stem") if intake.subjects and snapshot.sources.names else ()
    snapshot, joined = arrange(change.signals_work, snapshot, ownership, old, entries, stems)

    reports.report_subjects(report, ownership, old, entries)
    reports.report_beds(report, ownership, intake, entries)
    reports.report_table(snapshot, ownership, intake, of_subjects + (joined if table else []))
    reports.report_twins([one for one in entries if not ownership.is_joined(one)], merged.added)
    if merged.added and not (ownership.layout or snapshot.subjects.names):
        reports.suggest_layout(ownership, [source.path for source in offered.values()])
    listed = {*report.added, *report.grown, *report.changed, *report.withdrawn, *report.reassigned}
    report.unchanged = len(offered.keys() - listed - {one.source for one in report.problems})

    grown = {*merged.grown}
    followed = {
        entry.name for entry in (*entries, *joined) if not entry.source or entry.source in grown
    }
    followed &= {*before.catalogue.column("name")}
    if not holds_withdrawn(snapshot):
        return Catalogued(snapshot, report, followed, None)
    erased = erase(change, snapshot)
    return Catalogued(erased.snapshot, report, followed, erased.tags)


def _check_same_input(snapshot: Snapshot, ownership: Ownership, offered: dict[str, Source]) -> None:
    """From another folder the layout may still fit, and take a date for a subject."""
    examples = list(offered)[:: len(offered) // EXAMPLES + 1]
    for entry in snapshot.entries(origin=list(map(fingerprint, examples))):
        path = offered[entry.source].path
        if not path or not entry.fields or (fields := ownership.fields_of(path)) is None:
            continue
        if with_keys(fields, entry.keys, entry.part) != entry.fields:
            raise InputError(
                f"{entry.source}: the layout {ownership.arrangement.layout!r} has described it as "
                f"{entry.path!r}, and below this input it is {path!r}; give the same input as "
                "before, or a --layout that suits this one"
            )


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
        fields = ownership.fields_of(ownership.path_of(source)) or {}
        withdrawn = ownership.withdrawn_from(fields) if ownership.arrangement.admissions else None
        url, stamp = source.file.url, intake.reading.stamp(source)
        key = fingerprint(url, stamp, withdrawn, fields, bool(earlier[url]), source.refusal)
        jobs[key] = Job(source, earlier[url], fields, withdrawn)
    if not jobs:
        return []
    share = min(sum(map(cost, jobs.values())) / execution.tasks_wanted(), BATCH_BYTES)
    if crosses_network(snapshot.cohort, jobs.values()):  # a task waits for several files at once
        share = max(3 * share, 8 * AT_ONCE * FILE_BYTES)
    task = partial(copy_sources, change.signals_work, snapshot.cohort, intake.reading)
    outcomes = change.signals_work.compute("Reading files", task, jobs, cost, share, isolate=True)
    receipts = [Receipt.from_json(jobs[key].source, outcome) for key, outcome in outcomes.items()]
    say(f"{receipt.source}: {notice}" for receipt in receipts for notice in receipt.notices)
    reports.report_left_out(receipt.left_out for receipt in receipts)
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
    then, options = (
        (one.layout, one.join, bool(one.admissions)) for one in map(Arrangement.of, (before, now))
    )
    origins, sources = set[str](), now.sources
    if then != options:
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


def _has_moved(entry: RecordingEntry) -> bool:
    return not plain_path(entry.source).endswith(f"/{entry.path}")


def _placed(ownership: Ownership, entry: RecordingEntry, source: Source | None) -> RecordingEntry:
    """With the fields of its path. One that is not offered, or does not fit, keeps its own."""
    path = ownership.path_of(source) if source else entry.path
    fields = ownership.fields_of(path) if source or not ownership.layout else None
    fields = None if fields is None else with_keys(fields, entry.keys, entry.part)
    if fields is None or (path, fields) == (entry.path, entry.fields):
        return entry
    placed = dataclasses.replace(entry, path=path, fields=fields)
    has_layout = entry.fields and ownership.layout
    if has_layout and entry.stem == without_ending(entry.path) and _has_moved(entry):
        name = entry.name.replace(entry.stem, without_ending(path), 1)
        placed = dataclasses.replace(placed, name=name)
    if fields != entry.fields:
        placed = dataclasses.replace(placed, subject=placed.own_subject, metadata=placed.facts)
    return placed
