"""Joining a table of subjects to the recordings."""

import logging
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from msgspec.structs import replace

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location, safe_name
from bsdtw_dask.readers.formats.registry import split_name
from bsdtw_dask.readers.overrides import NOTHING_STATED, ReadOptions
from bsdtw_dask.readers.study.ids import unpadded
from bsdtw_dask.readers.tables.names import match_key
from bsdtw_dask.readers.tables.numbers import without_decimal
from bsdtw_dask.storage.catalogue.recordings import Recording
from bsdtw_dask.storage.catalogue.rules import SubjectRow
from bsdtw_dask.storage.catalogue.sources import Source

if TYPE_CHECKING:
    from bsdtw_dask.readers.study.spreadsheets import Sheet

logger = logging.getLogger(__name__)
SUBJECT_COLUMNS = ("subject", "subject_id", "patient", "patient_id")
RECORDING_COLUMNS = ("recording", "record", "file", "filename")
OTHER_SUBJECT_COLUMNS = ("participant_id", "participant", "mrn", "pid", "subj", "subj_id")
OTHER_RECORDING_COLUMNS = ("case_id", "case", "record_id", "recording_id", "record_name")
"""These are keys only in a table without the first, and `id` in one without any."""
KEYS = (
    *SUBJECT_COLUMNS,
    *RECORDING_COLUMNS,
    *OTHER_SUBJECT_COLUMNS,
    *OTHER_RECORDING_COLUMNS,
    "id",
)
_BREAK = re.compile(r"[-_. ]")


Named = Source | Recording
"""A table can tell whose either is."""


class SubjectTable:
    """Rows keyed by a `recording` column or, where that is absent or empty, by `subject`."""

    def __init__(self, rows: Iterable[SubjectRow], file: "Sheet | None" = None) -> None:
        """Without `file`, it is the table that a store has kept."""
        self.file = file and file.url
        self._rows = {row.key.casefold(): row for row in rows}
        alike = Counter(map(unpadded, self._rows))
        self._padded = {unpadded(key): key for key in self._rows if alike[unpadded(key)] == 1}
        self._numbered = set[int]()

    @classmethod
    def read(
        cls, file: "Sheet", column: str | None, options: ReadOptions = NOTHING_STATED
    ) -> "SubjectTable":
        """Read a CSV or xlsx file. If `column` is given, the recordings' files are named by it."""
        from bsdtw_dask.readers.study.spreadsheets import read_sheet

        rows: dict[str, SubjectRow] = {}
        wanted = [column] if column else ["subject", "recording", *KEYS]
        sheet = read_sheet(file, wanted, KEYS, options=options)
        keys = key_columns([name for cells in sheet for name in cells], column)
        for cells in sheet:
            subject, recording = (without_decimal(cells.pop(name, "")) for name in keys)
            stem, reader = split_name(recording)
            key = (stem if reader else recording) or subject
            row = SubjectRow(key, subject, {n: c for n, c in cells.items() if c}, bool(recording))
            if rows.setdefault(key.casefold(), row)[1:3] != row[1:3] and key:
                raise InputError(
                    f"{file}: {key!r} has two different rows; keep one, or add a recording column"
                )
        return cls(rows.values(), file)

    @property
    def rows(self) -> list[SubjectRow]:
        """As a store keeps them."""
        return list(self._rows.values())

    def without(
        self, gone: Iterable[tuple[Named, str]], kept: Iterable[tuple[Named, str]]
    ) -> "SubjectTable":
        """Less the rows of the recordings that are `gone`, and of subjects who have none left.

        Each recording comes with its subject.
        """
        gone, kept = list(gone), list(kept)
        keys, needed = (
            {k for one, _ in some for k in self.keys_met_by(one)} for some in (gone, kept)
        )
        subjects = {who.casefold() for _, who in gone} - {who.casefold() for _, who in kept}
        return SubjectTable(
            row
            for key, row in self._rows.items()
            if key not in keys - needed and row.subject.casefold() not in subjects
        )

    @property
    def has_numbers(self) -> bool:
        """Whether any key is a number, which a visit's or a day's in a path could be taken for."""
        return any(map(str.isdigit, self._rows))

    def note_levels(self, recordings: Iterable[Named]) -> None:
        """Learn at which levels of their paths a number can mean a subject."""
        for found in map(self._matches, recordings if self.has_numbers else ()):
            self._numbered |= {level for level, key in found.items() if key.isdigit()}

    def row_of(self, recording: Named) -> SubjectRow | None:
        """The one that is meant for it, if any is."""
        found = self._matches(recording)
        return self._rows[self._only(recording, found)] if found else None

    def labelled(self, recording: Recording) -> Recording:
        """With this table's subject and metadata, in place of any other table's."""
        row = self.row_of(recording) or SubjectRow("", "", {}, False)
        metadata = recording.facts | row.metadata_fields
        return replace(recording, subject=row.subject or recording.own_subject, metadata=metadata)

    def keys_met_by(self, entry: Named) -> Iterable[str]:
        """Those of the rows that could be a recording's, in lower case."""
        return self._matches(entry).values()

    @property
    def name(self) -> str:
        """What messages call it."""
        return str(self.file or "the store's subject table")

    def _matches(self, entry: Named) -> dict[int, str]:
        """The key that each level of its path meets. A row that names the recording comes first."""
        if entry.stated_subject:
            return self._matches_stated(entry)
        levels = [list(map(self._key, level)) for level in _levels(entry)]
        path = [level[0] for level in levels[1:] if level]
        tails = ["/".join(reversed(path[:depth])) for depth in range(len(path), 1, -1)]
        for key in (entry.name.casefold(), *tails):
            if key in self._rows and (self._rows[key].by_recording or key not in path):
                return {-1: key}
        keys = (next((key for key in level if key in self._rows), None) for level in levels)
        found = {level: key for level, key in enumerate(keys) if key}
        named = {level: key for level, key in found.items() if self._rows[key].by_recording}
        return dict(list(named.items())[:1]) or found

    def _matches_stated(self, entry: Named) -> dict[int, str]:
        """If the subject is known, nothing is guessed, and no other subject's row is taken."""
        subject = self._key(entry.stated_subject.casefold())
        stem = split_name(Location(entry.url).name)[0].casefold()
        for key in filter(None, (entry.name.casefold(), entry.stem.casefold(), stem)):
            row = self._rows.get(key)
            if row and row.by_recording and row.subject.casefold() in ("", subject):
                return {-1: key}
        return {-1: subject} if subject in self._rows else {}

    def _key(self, name: str) -> str:
        return name if name in self._rows else self._padded.get(unpadded(name), name)

    def _only(self, entry: Named, found: dict[int, str]) -> str:
        """The key of a recording's row. Raises if its path could mean another subject too."""
        (level, key), *others = found.items()
        rivals = [other for _, other in others if other != key]
        if key.isdigit() and level >= 0:
            levels = _levels(entry)
            rivals += [
                f"{number} (which has no row)"
                for other in self._numbered - found.keys()
                for number in (levels[other][:1] if 0 <= other < len(levels) else ())
                if number.isdigit()
            ]
        if rivals:
            both = (
                f"{k} {self._rows[k].metadata_fields}" if k in self._rows else k
                for k in (key, rivals[0])
            )
            raise InputError(
                f"{self.name}: {entry.url} could belong to {' or to '.join(both)}; add a "
                f"column `recording` with names such as {entry.name!r}, and give the table "
                "with --metadata"
            )
        return key


@dataclass
class Mismatches:
    """The recordings that have no row, and the rows that some recording has."""

    met: set[str] = field(default_factory=set)
    bare: dict[str, None] = field(default_factory=dict)

    def note(self, table: SubjectTable, recording: Named, needs_one: bool = True) -> None:
        """Set a recording against the table. One that gives no beats needs no row."""
        self.met.update(keys := table.keys_met_by(recording))
        if needs_one and not keys:
            self.bare[recording.own_subject] = None

    def add(self, other: "Mismatches") -> None:
        """Take in those of other recordings."""
        self.met |= other.met
        self.bare |= other.bare

    def log(self, table: SubjectTable, keys: Iterable[str] = ()) -> None:
        """Name the recordings without a row, and those of some `keys` that no recording met."""
        unmet = [key or "(empty)" for key in keys if key.casefold() not in self.met]
        for names, what in (
            (unmet, "rows match no recording"),
            (sorted(self.bare), "recordings have no row"),
        ):
            if names:
                listed = ", ".join(names[:10]) + (", ..." if len(names) > 10 else "")
                logger.warning("%s: %d %s: %s", table.name, len(names), what, listed)


def key_columns(names: list[str], chosen: str | None) -> tuple[str, str]:
    """The names of the subject's column and the recording's column; empty if there is none."""
    known = {match_key(name): name for name in reversed(names)}

    def first(wanted: Iterable[str]) -> str:
        return next((known[name] for name in map(match_key, wanted) if name in known), "")

    subject, recording = first(SUBJECT_COLUMNS), first(RECORDING_COLUMNS)
    if chosen:
        own = first([chosen])
        return (own, "") if subject in ("", own) else (subject, own)
    if not recording and subject not in SUBJECT_COLUMNS:  # VitalDB has caseid and subjectid
        recording = first(OTHER_RECORDING_COLUMNS)
    others = OTHER_SUBJECT_COLUMNS if recording else (*OTHER_SUBJECT_COLUMNS, "id")
    return subject or first(others), recording


def possible_keys(entry: Named) -> list[str]:
    """All that a row could call a recording."""
    if entry.stated_subject:
        return [entry.stated_subject]
    return [entry.name, *(key for level in _levels(entry) for key in level)]


def _levels(entry: Named) -> list[list[str]]:
    """What a row may call a recording: its part; its stem, or a beginning of that; its folders."""
    source = safe_name(entry.url).replace("\\", "/").casefold()
    *folders, file = source.replace(".zip!/", "/").split("/")
    stem = split_name(file)[0]
    label = entry.part if entry.own_subject == entry.name else entry.own_subject
    stems = [stem, *(stem[: mark.start()] for mark in reversed(list(_BREAK.finditer(stem))))]
    return [
        [label.casefold()] if label else [],
        stems,
        *([f] for f in folders[:-4:-1]),
    ]
