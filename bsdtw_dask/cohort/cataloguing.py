"""Bringing a snapshot's signals up to date with some files."""

import itertools
from collections import defaultdict
from collections.abc import Collection, Iterator
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from bsdtw_dask.cohort import reports
from bsdtw_dask.cohort.arranging import arrange
from bsdtw_dask.cohort.erase import erase, holds_withdrawn
from bsdtw_dask.cohort.intake import Intake
from bsdtw_dask.cohort.naming import Merged, Orphan, merge
from bsdtw_dask.cohort.ownership import Arrangement, Ownership, kept_table, with_keys
from bsdtw_dask.cohort.reading import (
    Job,
    Receipt,
    read_sources,
    skipped_stamp,
)
from bsdtw_dask.cohort.reports import Report
from bsdtw_dask.dataflow import execution
from bsdtw_dask.dataflow.transaction import Transaction
from bsdtw_dask.errors import InputError
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.readers.discovery import Source
from bsdtw_dask.readers.layout import without_ending
from bsdtw_dask.readers.listing import plain_path
from bsdtw_dask.readers.study.admissions import bed_key
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue import Problem, RecordingEntry
from bsdtw_dask.storage.snapshot import Snapshot

EXAMPLES = 200
"""So many files show whether an input is the folder that it was."""
Entries = list[RecordingEntry]


class Catalogued(NamedTuple):
    """What has become of the files."""

    report: Report
    followed: set[str]
    """The recordings that have grown or were joined anew, so that their old beats give way."""


def update(
    transaction: Transaction, intake: Intake, orphans: Collection[Orphan] = ()
) -> Catalogued:
    """Copy what is new, say whose it is, and join it."""
    before = transaction.snapshot
    transaction.snapshot = intake.kept_in(before)
    cataloguer = _Cataloguer(transaction, before, intake, orphans)
    transaction.change(headers=transaction.snapshot.headers.changed(intake.headers))
    for receipts, is_last in cataloguer.read():
        cataloguer.assemble(receipts, is_last)
    cataloguer.sum_up()
    if holds_withdrawn(transaction.snapshot):
        erase(transaction)
    return Catalogued(cataloguer.report, cataloguer.followed)


class _Cataloguer:
    """It takes new files in waves, as if each were the night's, so that its memory is bounded."""

    def __init__(
        self,
        transaction: Transaction,
        before: Snapshot,
        intake: Intake,
        orphans: Collection[Orphan],
    ) -> None:
        self._transaction, self._before, self._start = transaction, before, transaction.snapshot
        self._intake, self._orphans = intake, orphans
        self._ownership = ownership = Ownership(self._start, intake.subjects)
        table = ownership.arrangement.admissions
        self._offered = {
            s.file.url: s
            for s in intake.sources
            if s.reader != "delimited_text" or s.origin != table
        }
        self._is_new_layout = ownership.arrangement.layout != Arrangement.of(before).layout
        if ownership.layout and not self._is_new_layout:
            _check_same_input(self._start, ownership, self._offered)
        self.report, self.followed = Report(), set[str]()
        self._notices, self._has_added = reports.Notices(self._start, ownership, intake), False

    def read(self) -> Iterator[tuple[list[Receipt], bool]]:
        """The receipts of each wave, and whether it is the last.

        That one has the files that the store knows, and any that have taken over their samples.
        """
        unread = _unread(self._start, self._ownership, self._intake, self._offered, self.report)
        earlier = defaultdict(list)
        for entry in self._start.entries(origin=[one.origin for one in unread], status=["ok"]):
            earlier[entry.source].append(entry)
        contents = {entry.content for entries in earlier.values() for entry in entries}
        *waves, last = self._waves([one for one in unread if one.file.url not in earlier])
        held_back: list[Receipt] = []
        for wave in waves:
            receipts: list[Receipt] = []
            for receipt in self._read(wave, earlier):
                is_twin = not contents.isdisjoint(receipt.contents)
                (held_back if is_twin else receipts).append(receipt)
            yield receipts, False
        last += [one for one in unread if one.file.url in earlier]
        yield sorted([*held_back, *self._read(last, earlier)], key=lambda one: one.source), True

    def _waves(self, sources: list[Source]) -> list[list[Source]]:
        """Files that may compete for a name stay together. Numbers in a subject table need all."""
        table, layout = self._intake.subjects or kept_table(self._start), self._ownership.layout
        sizes = [len(wave) for wave in execution.waves(sources)]
        if len(sizes) < 2 or (table and table.has_numbers):
            return [sources]

        def name(source: Source) -> str:
            return without_ending(source.file.url) if layout else source.stem

        rivals = (list(some) for _, some in itertools.groupby(sorted(sources, key=name), name))
        return [
            [s for some in wave for s in some]
            for wave in execution.batched(rivals, len, max(sizes))
        ]

    def _read(self, sources: list[Source], earlier: dict[str, Entries]) -> list[Receipt]:
        ownership, jobs = self._ownership, []
        for source in sorted(sources, key=lambda one: one.file.url):
            fields = ownership.fields_of(ownership.path_of(source)) or {}
            withdrawn = (
                ownership.withdrawn_from(fields) if ownership.arrangement.admissions else None
            )
            jobs.append(Job(source, earlier.get(source.file.url, []), fields, withdrawn))
        receipts = read_sources(self._transaction, self._intake.reading, jobs)
        self._notices.add_receipts(receipts)
        return receipts

    def assemble(self, receipts: list[Receipt], is_last: bool) -> None:
        """Make recordings of one wave. With the last, new rules apply to the other files too."""
        snapshot, ownership, intake = self._transaction.snapshot, self._ownership, self._intake
        old, merged = _merged(snapshot, ownership, intake, self._offered, receipts, self._orphans)
        report = Report(merged.added, merged.grown, merged.changed, problems=merged.problems)
        origins = _to_label_again(self._before, self._start, intake) if is_last else set()
        others = snapshot.entries(origin=origins - {fingerprint(entry.source) for entry in old})
        read = {receipt.source: self._offered[receipt.source] for receipt in receipts}
        placed = self._offered if self._is_new_layout else read
        entries = [_placed(ownership, e, placed.get(e.source)) for e in (*merged.entries, *others)]
        of_beds = [entry for entry in entries if ownership.is_of_a_bed(entry)]
        of_subjects = ownership.labelled(e for e in entries if not ownership.is_of_a_bed(e))
        old, entries = old + others, [ownership.claimed(one) for one in (*of_beds, *of_subjects)]
        is_relabelled = is_last and intake.subjects and self._start.sources.names
        stems = self._start.catalogue.column("stem") if is_relabelled else ()
        joined = arrange(self._transaction, ownership, old, entries, stems)

        self._has_added |= bool(merged.added)
        reports.report_twins([one for one in entries if not ownership.is_joined(one)], merged.added)
        reports.report_subjects(report, ownership, old, entries)
        reports.report_beds(report, ownership, intake, entries)
        self._notices.add_labelled(
            of_subjects + (joined if ownership.arrangement.admissions else [])
        )
        self.report.add(report)
        grown = {*merged.grown}
        names = [e.name for e in (*entries, *joined) if not e.source or e.source in grown]
        self.followed.update(
            self._before.catalogue.select(["name"], name=names)["name"].to_pylist()
        )

    def sum_up(self) -> None:
        """Finish the report, and give the notices that concern all waves."""
        report, ownership = self.report, self._ownership
        self._notices.log()
        if self._has_added and not (ownership.layout or self._start.subjects.names):
            reports.suggest_layout(ownership, [source.path for source in self._offered.values()])
        report.unchanged = len(self._offered) - sum(url in self._offered for url in report.files)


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
        stamp, known = source.stamp, stamps.get(source.origin)
        fits = partial(ownership.fields_of, ownership.path_of(source))
        if url in skipped and known == skipped_stamp(stamp):
            report.problems.append(Problem(skipped[url].name, "skipped", skipped[url].reason, url))
        elif known == stamp and url not in lacking and not (intake.layout and fits() is None):
            continue
        elif known is None and ownership.has_withdrawn(source):
            report.withdrawn.append(url)
        elif fits() is None and not source.refusal:
            refusal = (
                f"its path {ownership.path_of(source)!r} does not fit the layout "
                f"{ownership.arrangement.layout!r}; move it, or give another --layout or input"
            )
            unread.append(replace(source, refusal=refusal))
        else:
            unread.append(source)
    return unread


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
    twins = snapshot.entries(content=[content for one in receipts for content in one.contents])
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


def _to_label_again(before: Snapshot, now: Snapshot, intake: Intake) -> set[str]:
    """The origins of the entries to which new options, a new table or new admissions apply."""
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
    return origins - {fingerprint("")}


def _has_moved(entry: RecordingEntry) -> bool:
    return not plain_path(entry.source).endswith(f"/{entry.path}")


def _placed(ownership: Ownership, entry: RecordingEntry, source: Source | None) -> RecordingEntry:
    """With the fields of its path. One that is not offered, or does not fit, keeps its own."""
    path = ownership.path_of(source) if source else entry.path
    fields = ownership.fields_of(path) if source or not ownership.layout else None
    fields = None if fields is None else with_keys(fields, entry.keys, entry.part)
    if fields is None or (path, fields) == (entry.path, entry.fields):
        return entry
    placed = replace(entry, path=path, fields=fields)
    has_layout = entry.fields and ownership.layout
    if has_layout and entry.stem == without_ending(entry.path) and _has_moved(entry):
        name = entry.name.replace(entry.stem, without_ending(path), 1)
        placed = replace(placed, name=name)
    if fields != entry.fields:
        placed = replace(placed, subject=placed.own_subject, metadata=placed.facts)
    return placed
