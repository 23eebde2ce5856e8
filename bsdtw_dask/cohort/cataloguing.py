"""Bringing a snapshot's signals up to date with some files."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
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
from bsdtw_dask.cohort.sources import Sources
from bsdtw_dask.dataflow.executor import progress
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
    for sources, receipts, is_last in cataloguer.read():
        cataloguer.assemble({source.file.url: source for source in sources}, receipts, is_last)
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
        rows, table = intake.sources.rows, ownership.arrangement.admissions
        is_table = pc.and_(
            pc.equal(rows["reader"], "delimited_text"), pc.equal(rows["origin"], table)
        )
        self._offered = intake.sources.where(pc.invert(is_table))
        self._is_new_layout = ownership.arrangement.layout != Arrangement.of(before).layout
        if ownership.layout and not self._is_new_layout:
            _check_same_input(self._start, ownership, self._offered)
        self.report, self.followed = Report(), set[str]()
        self._notices = reports.Notices(self._start, ownership, intake)
        self._has_added = False

    def read(self) -> Iterator[tuple[list[Source], list[Receipt], bool]]:
        """The sources of each wave, their receipts, and whether it is the last.

        That one has the files that the store knows, and any that have taken over their samples.
        """
        start, ownership, offered = self._start, self._ownership, self._offered
        known = pa.concat_tables(
            p.columns("origin", "stamp") for p in (start.sources, start.catalogue)
        )
        stamps = known["stamp"].take(pc.index_in(offered.rows["origin"], known["origin"]))
        again = _to_read_again(start, ownership, self._intake, offered, stamps, self.report)
        earlier = defaultdict(list)
        for entry in start.entries(origin=[one.origin for one in again], status=["ok"]):
            earlier[entry.source].append(entry)
        contents = {entry.content for entries in earlier.values() for entry in entries}
        new = offered.where(stamps.is_null())
        table = self._intake.subjects or kept_table(start)
        # Whether a number in a path means a subject is judged by all paths together.
        waves = iter([new]) if table and table.has_numbers else new.waves(bool(ownership.layout))
        held_back: list[Receipt] = []
        done = 0
        for wave, is_last in _with_last(waves):
            sources = self._to_read(wave) + (again if is_last else [])
            with progress.as_part(done, len(wave), len(new)):
                receipts = self._read(sources, earlier)
            done += len(wave)
            if is_last:
                receipts = sorted([*held_back, *receipts], key=lambda one: one.source)
                yield sources + [offered[one.source] for one in held_back], receipts, True
            else:
                held_back += [one for one in receipts if not contents.isdisjoint(one.contents)]
                yield sources, [one for one in receipts if contents.isdisjoint(one.contents)], False

    def _to_read(self, new: Sources) -> list[Source]:
        """Those that are not known, without being opened, to be of a subject who has withdrawn."""
        sources = []
        for source in new.decoded():
            if self._ownership.has_withdrawn(source):
                self.report.withdrawn.append(source.file.url)
            else:
                sources.append(_refused_unless_it_fits(self._ownership, source))
        return sources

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

    def assemble(self, read: dict[str, Source], receipts: list[Receipt], is_last: bool) -> None:
        """Make recordings of one wave. With the last, new rules apply to the other files too."""
        snapshot, ownership, intake = self._transaction.snapshot, self._ownership, self._intake
        old, merged = _merged(
            snapshot, ownership, intake, self._offered, read, receipts, self._orphans
        )
        report = Report(merged.added, merged.grown, merged.changed, problems=merged.problems)
        origins = _to_label_again(self._before, self._start, intake) if is_last else set()
        others = snapshot.entries(origin=origins - {fingerprint(entry.source) for entry in old})
        placed: Mapping[str, Source] = self._offered if self._is_new_layout else read
        entries = [_placed(ownership, e, placed.get(e.source)) for e in (*merged.entries, *others)]
        of_beds = [entry for entry in entries if ownership.is_of_a_bed(entry)]
        of_subjects = ownership.labelled(e for e in entries if not ownership.is_of_a_bed(e))
        old = old + others
        entries = [ownership.claimed(one) for one in (*of_beds, *of_subjects)]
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
            reports.suggest_layout(ownership, self._offered.rows["path"].to_pylist())
        report.unchanged = len(self._offered) - self._offered.count(report.files)


def _check_same_input(snapshot: Snapshot, ownership: Ownership, offered: Sources) -> None:
    """From another folder the layout may still fit, and take a date for a subject."""
    for entry in snapshot.entries(origin=offered.rows["origin"][:: len(offered) // EXAMPLES + 1]):
        path = offered[entry.source].path
        if not path or not entry.fields or (fields := ownership.fields_of(path)) is None:
            continue
        if with_keys(fields, entry.keys, entry.part) != entry.fields:
            raise InputError(
                f"{entry.source}: the layout {ownership.arrangement.layout!r} has described it as "
                f"{entry.path!r}, and below this input it is {path!r}; give the same input as "
                "before, or a --layout that suits this one"
            )


def _with_last(waves: Iterator[Sources]) -> Iterator[tuple[Sources, bool]]:
    wave = next(waves)
    for following in waves:
        yield wave, False
        wave = following
    yield wave, True


def _to_read_again(
    snapshot: Snapshot,
    ownership: Ownership,
    intake: Intake,
    offered: Sources,
    stamps: Any,
    report: Report,
) -> list[Source]:
    """Those that the store has `stamps` of, and that may have changed. No file is opened."""
    erased = snapshot.sources.rows(has_erased=[True])
    lacking = {fingerprint(one.source) for one in erased if ownership.lacks_samples(one)}
    skipped = {entry.source: entry for entry in snapshot.catalogue.rows(status=["skipped"])}
    is_doubtful = pc.or_(
        pc.not_equal(stamps, offered.rows["stamp"]),
        pc.is_in(offered.rows["origin"], pa.array(lacking, pa.string())),
    )
    is_doubtful = stamps.is_valid() if intake.layout else is_doubtful.fill_null(False)
    sources = []
    known = (stamp.as_py() for stamp in stamps.filter(is_doubtful))
    for source, stamp in zip(offered.where(is_doubtful).decoded(), known, strict=True):
        url = source.file.url
        checked = _refused_unless_it_fits(ownership, source)
        if url in skipped and stamp == skipped_stamp(source.stamp):
            report.problems.append(Problem(skipped[url].name, "skipped", skipped[url].reason, url))
        elif (
            stamp != source.stamp
            or source.origin in lacking
            or (intake.layout and checked != source)
        ):
            sources.append(checked)
    return sources


def _refused_unless_it_fits(ownership: Ownership, source: Source) -> Source:
    if source.refusal or ownership.fields_of(path := ownership.path_of(source)) is not None:
        return source
    refusal = (
        f"its path {path!r} does not fit the layout {ownership.arrangement.layout!r}; move it, or "
        "give another --layout or input"
    )
    return replace(source, refusal=refusal)


def _merged(
    snapshot: Snapshot,
    ownership: Ownership,
    intake: Intake,
    offered: Sources,
    read: dict[str, Source],
    receipts: list[Receipt],
    orphans: Collection[Orphan],
) -> tuple[Entries, Merged]:
    """The entries that the receipts concern, and what takes their place.

    What was taken for a source goes once it proves to be a part of one, as a WFDB segment does
    when its master header arrives. So does the failure of a folder that can now be listed.
    """
    twins = snapshot.entries(content=[content for one in receipts for content in one.contents])
    members = {m.url for one in receipts if one.status == "ok" for m in read[one.source].members}
    failed = {entry.source for entry in snapshot.catalogue.rows(status=["failed"])} - offered.keys()
    members |= {f for f in failed if any(url.startswith(f"{f}/") for url in offered)}
    urls = {*(one.source for one in receipts), *(entry.source for entry in twins), *members} - {""}
    old = snapshot.entries(origin=list(map(fingerprint, urls)))
    taken = {*snapshot.catalogue.column("stem"), *snapshot.sources.column("stem")}
    taken -= {entry.stem for entry in old}
    paths = {one.source: ownership.path_of(read[one.source]) for one in receipts}
    wanted = {url: without_ending(path) for url, path in paths.items() if path and ownership.layout}
    kept = [entry for entry in old if entry.source not in members or entry.source in offered]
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
