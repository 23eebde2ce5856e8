"""Whose samples a source holds: by its path, by the admissions, or by the subject table."""

import dataclasses
import datetime
import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from msgspec.structs import replace

from bsdtw_dask.errors import InputError
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.readers.discovery import Source
from bsdtw_dask.readers.layout import Layout
from bsdtw_dask.readers.listing import plain_path
from bsdtw_dask.readers.study.admissions import bed_key, by_bed
from bsdtw_dask.readers.study.subjects import SubjectTable, possible_keys
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue import Claim, RecordingEntry, Span
from bsdtw_dask.storage.lists import Admission
from bsdtw_dask.storage.series import Series
from bsdtw_dask.storage.snapshot import Snapshot
from bsdtw_dask.storage.withdrawals import FILE, NAME, TABLE_KEY, Withdrawals


@dataclass(frozen=True)
class Arrangement:
    """How files become recordings. A store remembers it."""

    layout: str = ""
    join: bool = False
    admissions: str = ""
    """The fingerprint of the table's path, if there is a table. That file is no recording."""

    @classmethod
    def of(cls, snapshot: Snapshot) -> "Arrangement":
        """A store's own."""
        return cls(**snapshot.attributes.get("arrangement", {}))

    def kept_in(self, snapshot: Snapshot) -> Snapshot:
        """A snapshot that remembers it."""
        attributes = {n: value for n, value in snapshot.attributes.items() if n != "arrangement"}
        own = {} if self == Arrangement() else {"arrangement": dataclasses.asdict(self)}
        return snapshot.replace(attributes=attributes | own)


class Ownership:
    """Applies a snapshot's layout, admissions, subject table and withdrawals."""

    def __init__(self, snapshot: Snapshot, table: SubjectTable | None = None) -> None:
        """`table` is one that was just given, and still has the rows of those who withdrew."""
        self._snapshot, self.arrangement = snapshot, Arrangement.of(snapshot)
        self.layout = Layout(self.arrangement.layout) if self.arrangement.layout else None
        self.withdrawals = Withdrawals(snapshot.withdrawn.rows())
        self._table, self._beds = table, by_bed(snapshot.admissions.rows())

    def path_of(self, source: Source) -> str:
        """Of a file that was given by itself, the layout takes the end."""
        if source.path or not self.layout:
            return source.path
        return self.layout.end_of(plain_path(source.file.url))

    def fields_of(self, path: str) -> dict[str, str] | None:
        """None if the path does not fit the layout."""
        return self.layout.fields_of(path) if self.layout else {}

    def has_withdrawn(self, source: Source) -> bool:
        """Whether a new file is known to be theirs without being opened."""
        if not self.withdrawals:
            return False
        fields = self.fields_of(self.path_of(source)) or {}
        entry = RecordingEntry(
            source.stem, "", source.file.url, "", source.stamp, "", {}, (), fields=fields
        )
        entry = replace(entry, subject=entry.own_subject)
        with suppress(InputError):  # that is reported once it has been read
            (entry,) = self._table.join([entry]) if self._table else [entry]
        return not self.is_of_a_bed(entry) and bool(token_of(entry, self.withdrawals))

    def withdrawn_from(self, fields: dict[str, str]) -> list[Admission]:
        """The admissions whose samples are not to be kept: to a source's bed, or else to any."""
        beds = [bed_key(fields["bed"])] if "bed" in fields else self._beds
        rows = (row for bed in beds if self.withdrawals for row in self._beds.get(bed, ()))
        return [row for row in rows if self.withdrawals.find(row.subject)]

    def lacks_samples(self, source: RecordingEntry) -> bool:
        """Whether some that were erased are now those of someone who has not withdrawn."""
        if not self.is_of_a_bed(source):
            return bool(source.erased)
        wanted = [claim[:2] for claim in self._claims(source)]
        blank = seconds_of(self.withdrawn_from(source.fields), source.start)
        return bool(spans.shared(spans.without(source.erased, blank), wanted))

    def is_of_a_bed(self, entry: RecordingEntry) -> bool:
        """Whether the admissions say whose it is."""
        has_bed = "bed" in entry.fields and "subject" not in entry.fields
        return has_bed and bool(self.arrangement.admissions)

    def is_joined(self, entry: RecordingEntry) -> bool:
        """Whether it is a source of recordings, and not one itself."""
        joined = self.arrangement.join and bool(entry.start)
        return entry.status == "ok" and (joined or bool(entry.erased) or self.is_of_a_bed(entry))

    def labelled(self, entries: Iterable[RecordingEntry]) -> list[RecordingEntry]:
        """With their subjects and metadata, by the subject table if there is one."""
        if not (entries := list(entries)) or not (
            table := self._table or kept_table(self._snapshot)
        ):
            return entries
        unsure = table.has_numbers and any("subject" not in entry.fields for entry in entries)
        others = self._snapshot.entries() if unsure else []
        return table.join(entries, [one for one in others if not self.is_of_a_bed(one)])

    def claimed(self, entry: RecordingEntry) -> RecordingEntry:
        """With claims on its time, if it is joined. A withdrawn subject's gets their token."""
        if (
            self.is_of_a_bed(entry) and entry.status == "ok"
        ):  # its header may speak of any one patient
            keys = {role: cell for role, cell in entry.keys.items() if role != "subject"}
            entry = replace(entry, subject="", header={}, metadata={}, keys=keys)
        elif token := token_of(entry, self.withdrawals):
            entry = replace(entry, subject=token)
        warning = "its file has no start time, so it is not joined"
        unjoined = self.arrangement.join and not entry.start and entry.status == "ok"
        claims = tuple(self._claims(entry)) if self.is_joined(entry) else ()
        return replace(entry, claims=claims, warning=warning if unjoined else "")

    def obstacle(self, source: RecordingEntry) -> str:
        """Why a bed's file cannot be set against the admissions; empty if it can."""
        if not source.start:
            return "it has no start time, so the admissions cannot say whose it is; give it one"
        if any(self.lone_zones(source)):
            return (
                "either its times or those of the admissions have no zone, so it is not known "
                "whose it is; write the admissions' times as the file has its own"
            )
        return ""

    def lone_zones(self, source: RecordingEntry) -> set[datetime.timedelta]:
        """Their offsets from UTC, if only a bed's file or only its admissions have a zone."""
        rows = self._beds.get(bed_key(source.fields["bed"]), ())
        offsets = {spans.utc_offset(one) for one in (source.start, *(row.start for row in rows))}
        return {offset for offset in offsets if offset is not None and None in offsets}

    def _claims(self, entry: RecordingEntry) -> list[Claim]:
        def claim(span: Span, subject: str, stay: str) -> Claim:
            names = subject, stay, "" if self.arrangement.join else entry.name
            return Claim(*span, subject, stay, "/".join(filter(None, names)))

        whole, stay = (0.0, entry.seconds), entry.fields.get("stay", "")
        if not self.is_of_a_bed(entry):
            return [claim(whole, entry.subject, stay)]
        rows = [] if self.obstacle(entry) else self._beds.get(bed_key(entry.fields["bed"]), [])
        return [
            claim(span, row.subject, row.stay or stay)
            for row in rows
            for span in spans.shared(seconds_of([row], entry.start), [whole])
            if spans.without([span], entry.erased) or not self.withdrawals.find(row.subject)
        ]


def with_keys(fields: dict[str, str], keys: dict[str, str], part: str) -> dict[str, str]:
    """The fields of a recording's path, with what its file says of it.

    Among several recordings of a file the keys decide. Of the only one, the path does, and a
    subject that nothing else speaks of is left as a label that a subject table may replace.
    """
    keys = {role: cell for role, cell in keys.items() if role not in ("device", "recording")}
    if re.fullmatch(
        r"(?i)(bed)?\W*[a-z]?\d*[a-z]?", keys.get("bed", "no bed")
    ):  # each ward has one
        keys["bed"] = " ".join(keys[role] for role in ("ward", "room", "bed") if role in keys)
    if part:
        return fields | keys
    if "bed" in fields or "bed" not in keys:
        keys.pop("subject", None)
    return keys | fields


def seconds_of(rows: Iterable[Admission], start: str) -> list[Span]:
    """The time of some admissions, from a source's start. It ends a year later at most."""
    return spans.union(
        (
            max(spans.seconds_between(start, row.start), 0.0),
            spans.seconds_between(start, row.stop) if row.stop else float(2**25),
        )
        for row in (rows if start else ())
    )


def token_of(entry: RecordingEntry, withdrawals: Withdrawals) -> str:
    """That of the withdrawn subject whose recording this is; empty if there is none.

    If a layout or a table names its subject, that decides. Otherwise its file may be known.
    """
    if not withdrawals:
        return ""
    keys = possible_keys(entry)
    texts = [(key, TABLE_KEY) for key in keys] + [(key, FILE) for key in file_keys(entry)]
    if "subject" in entry.fields:
        texts = [(keys[0], NAME), (keys[0], TABLE_KEY)]
    elif entry.subject != entry.own_subject:
        texts = []
    found = (withdrawals.find(*pair) for pair in [(entry.subject, NAME), *texts])
    return next(filter(None, found), "")


def file_keys(entry: RecordingEntry) -> list[str]:
    """What a file is known by: its samples if it is moved, and its place until it changes.

    The place says nothing of one recording among several.
    """
    keys = [fingerprint(entry.content, entry.start)] if entry.content and entry.source else []
    return keys + (
        [fingerprint(entry.source, entry.stamp)] if entry.stamp and not entry.part else []
    )


def as_entry(row: Series) -> RecordingEntry:
    """A recording whose signals are gone. A table can still know it by name or subject."""
    source = f"{row.subject}/{row.recording.rpartition('/')[2]}.csv"
    return RecordingEntry(
        row.recording, row.subject, source, "", "", "", row.metadata, (), row.header
    )


def kept_table(snapshot: Snapshot) -> SubjectTable | None:
    """A store's subject table, if it has one."""
    return SubjectTable(snapshot.subjects.rows()) if snapshot.subjects.names else None


def with_table(snapshot: Snapshot, table: SubjectTable) -> Snapshot:
    """A snapshot that keeps a subject table, less the rows of those who have withdrawn."""
    withdrawals, gone = Withdrawals(snapshot.withdrawn.rows()), set()
    for key, subject, *_ in table.rows if withdrawals else ():
        if token := withdrawals.find(subject or key) or withdrawals.find(key):
            withdrawals.learn(token, key, TABLE_KEY)
            gone.add(key)
    return snapshot.replace(
        subjects=snapshot.subjects.replaced(row for row in table.rows if row[0] not in gone),
        withdrawn=snapshot.withdrawn.replaced(withdrawals.rows),
    )


def with_tokens(rows: Iterable[Admission], withdrawals: Withdrawals) -> list[Admission]:
    """Sorted admissions, in which those who have withdrawn have no name and no stay's number."""
    pairs = ((row, withdrawals.find(row.subject)) for row in rows)
    return sorted({row._replace(subject=token, stay="") if token else row for row, token in pairs})


def with_admissions(snapshot: Snapshot, rows: Sequence[Admission]) -> Snapshot:
    """A snapshot that keeps these admissions, with tokens for those who have withdrawn.

    If the rows leave out such a subject, their time stays theirs until another's begins.
    """
    withdrawals = Withdrawals(snapshot.withdrawn.rows())
    beds = by_bed(kept := with_tokens(rows, withdrawals))
    listed = {row.subject for row in kept}
    for old in snapshot.admissions.rows() if withdrawals else ():
        if withdrawals.find(old.subject) and old.subject not in listed:
            others = seconds_of(beds.get(old.bed, ()), old.start)
            free = min((start for start, _ in others), default=math.inf)
            if free >= (spans.seconds_between(old.start, old.stop) if old.stop else math.inf):
                kept.append(old)
            elif free > 0:
                kept.append(old._replace(stop=spans.after(old.start, free)))
    return snapshot.replace(admissions=snapshot.admissions.replaced(sorted(set(kept))))
