"""Bringing a snapshot's sources up to date with some files, and its recordings with those."""

import logging
from collections.abc import Collection, Iterator
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from msgspec.structs import replace

from bsdtw_dask.cohort import reports
from bsdtw_dask.cohort.assembly import admissions
from bsdtw_dask.cohort.assembly.comparing import read_from
from bsdtw_dask.cohort.assembly.reassemble import Findings, reassemble
from bsdtw_dask.cohort.assembly.rules import Arrangement, Rules, with_table
from bsdtw_dask.cohort.assembly.twins import TwinIndex, length_of, stored_twins
from bsdtw_dask.cohort.erasure.erase import Doomed
from bsdtw_dask.cohort.erasure.masking import masked, names_in
from bsdtw_dask.cohort.erasure.withdrawn import erase_withdrawn, holds_withdrawn
from bsdtw_dask.cohort.intake.identity import Circumstances, ReadFile, has_its_file, identify
from bsdtw_dask.cohort.intake.input_files import InputFiles
from bsdtw_dask.cohort.intake.jobs import Job
from bsdtw_dask.cohort.intake.naming import Orphan
from bsdtw_dask.cohort.intake.options import Intake
from bsdtw_dask.cohort.intake.placing import Placer, advice_on_layout
from bsdtw_dask.cohort.intake.probing import take_probes
from bsdtw_dask.cohort.intake.reading import look_at, skipped_stamp
from bsdtw_dask.cohort.intake.refusing import is_withdrawn, lacks_samples, read_allowed
from bsdtw_dask.cohort.reports import Report
from bsdtw_dask.dataflow.executor import execution, progress
from bsdtw_dask.dataflow.transaction import Transaction
from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import safe_name
from bsdtw_dask.readers.discovery import InputFile
from bsdtw_dask.storage.catalogue.recordings import Problem
from bsdtw_dask.storage.catalogue.sources import Source
from bsdtw_dask.storage.pages import Pages, where

logger = logging.getLogger(__name__)


def update(transaction: Transaction, intake: Intake, orphans: Collection[Orphan] = ()) -> Report:
    """Copy what is new, say whose it is, and join it."""
    update = _Update(transaction, intake, orphans)
    update.adopt_options()
    update.read()
    update.forget_absent_files()
    update.check_all_are_given()
    return update.report(update.assemble())


class _Update:
    """It takes new files in waves, so that its memory is bounded."""

    def __init__(
        self, transaction: Transaction, intake: Intake, orphans: Collection[Orphan]
    ) -> None:
        self._transaction, self._intake = transaction, intake
        self._changed = take_probes(transaction)
        """The origins of the sources whose recordings are to be made anew."""
        self._before = transaction.snapshot
        self._arrangement = intake.arrangement_of(self._before)
        self._placer = Placer(self._arrangement.layout)
        rows = intake.files.rows
        is_table = pc.and_(
            pc.equal(rows["reader"], "delimited_text"),
            pc.equal(rows["origin"], self._arrangement.admissions),
        )
        self._offered = intake.files.where(pc.invert(is_table))
        self._given = Circumstances(
            {*self._offered.rows["origin"].to_pylist()},
            self._placer,
            transaction.generation,
            intake.refresh,
            transaction.is_from_scratch and bool(transaction.before),
            orphans,
            partial(read_from, self._before.cohort),
        )
        self._report, self._notices = Report(), reports.Notices()
        self._strangers: list[Doomed] = []
        """Sources of subjects who have withdrawn. They were read, but never enter the store."""

    def adopt_options(self) -> None:
        """Let the snapshot remember the options and the tables, and its sources follow them."""
        transaction, intake, before = self._transaction, self._intake, self._before
        then, now = Arrangement.of(before), self._arrangement
        snapshot = now.kept_in(before).replace(headers=before.headers.changed(intake.headers))
        snapshot = with_table(snapshot, intake.subjects) if intake.subjects else snapshot
        earlier = before.admissions.replaced(
            admissions.with_horizon(before, before.admissions.rows())
        )
        snapshot = snapshot.replace(admissions=earlier)
        if intake.admissions:
            rules = Rules.of(snapshot)
            rows, lacking = admissions.updated(
                snapshot, intake.admissions.rows, rules, intake.refresh
            )
            snapshot = snapshot.replace(admissions=earlier.replaced(rows))
            reports.report_lacking(intake.admissions.file.url, lacking)
        transaction.snapshot = snapshot
        self._rules = Rules.of(snapshot, intake.subjects)
        self._has_new_table = (
            self._given.overwrite or snapshot.subjects.names != before.subjects.names
        )
        has_new_layout = (then.layout, then.version) != (now.layout, now.version)
        if then.layout == now.layout:
            self._placer.check_same_input(snapshot, self._offered)
        has_new_options = any(
            getattr(then, name) != getattr(now, name) for name in ("join", "timezone")
        ) or bool(then.admissions) != bool(now.admissions)
        if has_new_layout or has_new_options or self._has_new_table:
            self._changed.update(snapshot.sources.column("origin"))
        if has_new_layout or has_new_options:
            self._restate(sorted(self._changed), has_new_layout)
        if intake.subjects or self._given.overwrite:
            self._forget_labels()

    def _restate(self, origins: list[str], has_new_layout: bool) -> None:
        for wave in execution.waves(origins):
            stored = self._transaction.snapshot.sources
            sources = stored.rows(origin=wave)
            if has_new_layout:
                files = InputFiles(where(self._offered.rows, "origin", wave)).decoded()
                by_origin = {file.origin: file for file in files}
                sources = [self._placer.placed(one, by_origin.get(one.origin)) for one in sources]
            self._transaction.change(sources=stored.changed(map(self._as_kept, sources)))

    def _forget_labels(self) -> None:
        """A subject table takes the place of what any other has said."""
        stored = self._transaction.snapshot.sources
        rows = stored.columns("origin", "label", "labels")
        has_any = pc.or_(
            pc.not_equal(rows["label"], ""), pc.greater(pc.list_value_length(rows["labels"]), 0)
        )
        sources = stored.rows(origin=rows["origin"].filter(has_any))
        self._transaction.change(
            sources=stored.changed(replace(one, label="", labels=()) for one in sources)
        )
        self._changed.update(source.origin for source in sources)

    def _as_kept(self, source: Source) -> Source:
        """In the store's zone, and without the names of those who have withdrawn.

        What a bed's file says of its patient goes too, since it may speak of any one of them.
        """
        if not source.merged_from and source.zone != self._arrangement.timezone:
            source = replace(source, zone=self._arrangement.timezone)
        if self._rules.bed_of(source):
            keys = {role: cell for role, cell in source.keys.items() if role != "subject"}
            source = replace(source, header={}, keys=keys)
        return masked(source, names_in(source, self._rules))

    def read(self) -> None:
        """The last wave has the files that the store knows, and any with the samples of those."""
        stored, offered = self._transaction.snapshot.sources, self._offered
        known = stored.columns("origin", "stamp")
        stamps = known["stamp"].take(pc.index_in(offered.rows["origin"], known["origin"]))
        new = self._without_members(offered.where(stamps.is_null()))
        self._advise_on_layout(new)
        held_back, done = list[ReadFile](), 0
        for wave in new.waves(bool(self._placer.layout)):
            with progress.as_part(done, len(wave), len(new)):
                files = self._read(list(wave.decoded()))
            done += len(wave)
            is_known = _are_known(files, stored) if done < len(new) else [True] * len(files)
            held_back += [one for one, known in zip(files, is_known, strict=True) if known]
            self._take([one for one, known in zip(files, is_known, strict=True) if not known])
        again = self._read(list(self._to_read_again(stamps)))
        self._take(sorted([*held_back, *again], key=lambda one: one.file.file.url))

    def _without_members(self, new: InputFiles) -> InputFiles:
        """A file that is a part of a stored source, such as a WFDB segment, was read with that."""
        origins = new.rows["origin"]
        wholes = self._transaction.snapshot.sources.rows(members=origins)
        names = {member: whole.stem for whole in wholes for member in whole.members}
        is_member = pc.is_in(origins, pa.array(names, pa.string()))
        for file in new.where(is_member).decoded() if names else ():
            reason = f"it is a part of {names[file.origin]}, and counts with that"
            reason = f"{safe_name(file.file.url)}: {reason}"
            self._report.problems.append(Problem(file.stem, "skipped", reason, file.file.url))
        return new.where(pc.invert(is_member)) if names else new

    def _advise_on_layout(self, new: InputFiles) -> None:
        def says_whose(file: InputFile) -> bool:
            job = Job(file, {}, file.path, self._placer.fields_of(file) or {})
            receipt = look_at(self._before.cohort, self._intake.reading, self._rules, job)
            return any("subject" in one.keys or one.stated_subject for one in receipt.sources)

        arrangement = self._arrangement
        if not new or arrangement.layout is not None or arrangement.admissions or self._rules.table:
            return
        try:
            advice = advice_on_layout(self._offered, says_whose)
        except InputError:
            self._transaction.abandon()
            raise
        if advice:
            logger.warning("%s", advice)
        elif arrangement.join:
            self._notices.needs_subjects = True

    def _read(self, files: list[InputFile]) -> list[ReadFile]:
        found, refused = read_allowed(
            self._transaction, self._intake.reading, self._rules, self._placer, files
        )
        self._report.withdrawn += refused
        return found

    def _to_read_again(self, stamps: Any) -> Iterator[InputFile]:
        """Those that the store has `stamps` of, and that may have changed. No file is opened."""
        offered, stored = self._offered, self._transaction.snapshot.sources
        lacking = {
            one.origin for one in stored.rows(has_erased=[True]) if lacks_samples(one, self._rules)
        }
        is_doubtful = pc.or_(
            pc.not_equal(stamps, offered.rows["stamp"]),
            pc.is_in(offered.rows["origin"], pa.array(lacking, pa.string())),
        ).fill_null(False)
        if self._intake.layout or self._given.overwrite:
            is_doubtful = stamps.is_valid()
        known = (stamp.as_py() for stamp in stamps.filter(is_doubtful))
        for file, stamp in zip(offered.where(is_doubtful).decoded(), known, strict=True):
            has_changed = stamp not in (file.stamp, skipped_stamp(file.stamp))
            fits = self._placer.checked(file) is file
            if has_changed or not fits or self._given.overwrite or file.origin in lacking:
                yield file

    def _take(self, files: list[ReadFile]) -> None:
        """Put what was read among the sources, but for those of subjects who have withdrawn."""
        if not files:
            return
        stored = self._transaction.snapshot.sources
        changes, kept = identify(stored, files, self._given), []
        urls = {file.origin: file.file.url for file, _ in files}
        for source in changes.sources:
            if (
                source.origin in urls
                and self._rules.withdrawals
                and is_withdrawn(source, self._rules)
            ):
                forbidden = self._rules.forbidden(source).items()
                self._strangers += [Doomed(source, seconds, token) for token, seconds in forbidden]
            else:
                kept.append(self._as_kept(source) if source.origin in urls else source)
        self._transaction.change(sources=stored.changed(kept, changes.dropped))
        origins = {source.origin for source in kept}
        self._changed |= origins | changes.dropped
        withdrawn = {url for origin, url in urls.items() if origin not in origins}
        self._notices.add_receipts((f.file.url, r) for f, r in files if f.file.url not in withdrawn)
        added, grown, changed = (
            [url for url in urls if url not in withdrawn]
            for urls in (changes.added, changes.grown, changes.changed)
        )
        problems = [one for one in changes.problems if one.source not in withdrawn]
        self._report.add(Report(added, grown, changed, sorted(withdrawn), problems=problems))

    def forget_absent_files(self) -> None:
        """A copy that was deleted leaves the store, and so does a folder that can now be listed."""
        snapshot, offered = self._transaction.snapshot, self._given.offered
        left_out = snapshot.catalogue.select(["origin"], status=["failed", "skipped"])["origin"]
        absent = snapshot.sources.rows(origin={*left_out.to_pylist()} - {*offered})
        present = [one for one in stored_twins(snapshot.sources, absent) if one.origin in offered]
        originals = TwinIndex(((source, source) for source in present), self._given.read)
        gone = set()
        for source in absent:
            twins = originals.twins_of(source)
            if source.status == "failed":
                is_gone = any(url.startswith(f"{source.url}/") for url in self._offered)
            else:
                is_copy = not source.part and any(length_of(t) >= length_of(source) for t in twins)
                is_gone = is_copy and not has_its_file(source)
            gone |= {source.origin} if is_gone else set()
        self._transaction.change(sources=snapshot.sources.without(gone))
        self._changed |= gone

    def check_all_are_given(self) -> None:
        """Refuse to overwrite a store that has any subject's samples from other files."""
        if self._given.overwrite:
            snapshot = self._transaction.snapshot
            origins = {*snapshot.claims.select(["origin"], counts=[True])["origin"].to_pylist()}
            origins |= self._changed - {*self._before.sources.column("origin")}  # as if set aside
            absent = snapshot.sources.select(["name"], origin=origins - {*self._given.offered})
            if len(absent):
                raise reports.not_among_inputs(snapshot.location, absent["name"].to_pylist())

    def assemble(self) -> Findings:
        """Make the recordings that all this touches, and erase whoever proves to have withdrawn."""
        transaction, before = self._transaction, self._before
        rows = admissions.with_horizon(transaction.snapshot, transaction.snapshot.admissions.rows())
        transaction.change(admissions=before.admissions.replaced(rows))
        rules = Rules.of(transaction.snapshot, self._intake.subjects)
        reviewed = admissions.affected(before, transaction.snapshot)
        has_come_back = holds_withdrawn(transaction.snapshot)
        findings = reassemble(transaction, rules, before.sources, self._changed, reviewed)
        if has_come_back or findings.forbidden or self._strangers:
            erase_withdrawn(
                transaction, findings.forbidden, self._strangers, has_come_back, rules.table
            )
        return findings

    def report(self, findings: Findings) -> Report:
        """Finish the report, and give the notices that concern all waves."""
        report, snapshot, table = self._report, self._transaction.snapshot, self._rules.table
        self._notices.log(snapshot)
        if table:
            given = snapshot.subjects.column("key") if self._has_new_table else []
            findings.mismatches.log(table, given)
        reports.say(findings.warnings)
        reports.report_findings(report, self._before, snapshot, self._given.offered, findings)
        report.unchanged = len(self._offered) - self._offered.count(report.files)
        return report


def _are_known(files: list[ReadFile], stored: Pages[Source]) -> list[bool]:
    """Which files may have the samples of a stored source."""
    related = stored_twins(stored, (source for _, receipt in files for source in receipt.sources))
    if not related:
        return [False] * len(files)
    twins, ids = TwinIndex((source, True) for source in related), {one.id for one in related}
    return [
        any(one.id in ids or any(twins.relatives_of(one)) for one in receipt.sources)
        for _, receipt in files
    ]
