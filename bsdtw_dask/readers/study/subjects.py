"""Joining a table of subjects to the recordings."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from msgspec.structs import replace

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location, safe_name
from bsdtw_dask.readers.formats.registry import split_name
from bsdtw_dask.readers.tables.names import match_key
from bsdtw_dask.storage.catalogue import RecordingEntry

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


class SubjectRow(NamedTuple):
    """One row of a subject table."""

    key: str
    subject: str
    metadata_fields: dict[str, str]
    by_recording: bool


class SubjectTable:
    """Rows keyed by a `recording` column or, where that is absent or empty, by `subject`."""

    def __init__(self, rows: Iterable[Sequence[Any]], file: Location | None = None) -> None:
        """Without `file`, it is the table that a store has kept."""
        self.file, self._rows = file, {row[0].casefold(): SubjectRow(*row) for row in rows}
        alike = Counter(map(_unpadded, self._rows))
        self._padded = {_unpadded(key): key for key in self._rows if alike[_unpadded(key)] == 1}

    @classmethod
    def read(cls, file: Location, column: str | None = None) -> "SubjectTable":
        """Read a CSV or xlsx file. If `column` is given, the recordings' files are named by it."""
        from bsdtw_dask.readers.study.spreadsheets import read_sheet

        rows: dict[str, SubjectRow] = {}
        sheet = read_sheet(file, [column] if column else ["subject", "recording", *KEYS], KEYS)
        keys = _key_columns([name for cells in sheet for name in cells], column)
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
    def rows(self) -> list[Any]:
        """The rows as plain lists, as a store keeps them."""
        return [list(row) for row in self._rows.values()]

    def without(self, gone: list[RecordingEntry], kept: list[RecordingEntry]) -> "SubjectTable":
        """Less the rows of the recordings that are `gone`, and of subjects who have none left."""
        keys, needed = ({k for e in es for k in self._matches(e).values()} for es in (gone, kept))
        subjects = {e.subject.casefold() for e in gone} - {e.subject.casefold() for e in kept}
        return SubjectTable(
            row
            for key, row in self._rows.items()
            if key not in keys - needed and row.subject.casefold() not in subjects
        )

    @property
    def has_numbers(self) -> bool:
        """Whether any key is a number, which a visit's or a day's in a path could be taken for."""
        return any(map(str.isdigit, self._rows))

    def join(
        self, entries: Sequence[RecordingEntry], beside: Iterable[RecordingEntry] = ()
    ) -> list[RecordingEntry]:
        """The recordings, with this table's subject and metadata in place of any other table's.

        The recordings `beside` them show at which levels of a path numbers can mean a subject.
        """
        matches = [self._matches(entry) for entry in entries]
        every = [*matches, *map(self._matches, beside)]
        numbered = {level: key for found in every for level, key in found.items() if key.isdigit()}
        joined = []
        for entry, found in zip(entries, matches, strict=True):
            subject, metadata = entry.own_subject, entry.facts
            if found:
                row = self._rows[self._only(entry, found, numbered)]
                subject, metadata = row.subject or subject, metadata | row.metadata_fields
            if (subject, metadata) != (entry.subject, entry.metadata):
                entry = replace(entry, subject=subject, metadata=metadata)
            joined.append(entry)
        return joined

    def keys_met_by(self, entry: RecordingEntry) -> Iterable[str]:
        """Those of the rows that could be a recording's, in lower case."""
        return self._matches(entry).values()

    def keeping(self, is_kept: Callable[[SubjectRow], bool]) -> "SubjectTable":
        """With only some of its rows."""
        return SubjectTable([row for row in self._rows.values() if is_kept(row)], self.file)

    @property
    def name(self) -> str:
        """What messages call it."""
        return str(self.file or "the store's subject table")

    def _matches(self, entry: RecordingEntry) -> dict[int, str]:
        """The key that each level of its path meets. A row that names the recording comes first."""
        if "subject" in entry.fields:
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

    def _matches_stated(self, entry: RecordingEntry) -> dict[int, str]:
        """If the subject is known, nothing is guessed, and no other subject's row is taken."""
        subject = self._key(entry.fields["subject"].casefold())
        stem = split_name(Location(entry.source).name)[0].casefold()
        for key in filter(None, (entry.name.casefold(), entry.stem.casefold(), stem)):
            row = self._rows.get(key)
            if row and row.by_recording and row.subject.casefold() in ("", subject):
                return {-1: key}
        return {-1: subject} if subject in self._rows else {}

    def _key(self, name: str) -> str:
        return name if name in self._rows else self._padded.get(_unpadded(name), name)

    def _only(self, entry: RecordingEntry, found: dict[int, str], numbered: dict[int, str]) -> str:
        """The key of a recording's row. Raises if its path could mean another subject too."""
        (level, key), *others = found.items()
        rivals = [other for _, other in others if other != key]
        if key.isdigit() and level >= 0:
            levels = _levels(entry)
            rivals += [
                f"{number} (which has no row)"
                for other in numbered.keys() - found.keys()
                for number in (levels[other][:1] if 0 <= other < len(levels) else ())
                if number.isdigit()
            ]
        if rivals:
            both = (
                f"{k} {self._rows[k].metadata_fields}" if k in self._rows else k
                for k in (key, rivals[0])
            )
            raise InputError(
                f"{self.name}: {entry.source} could belong to {' or to '.join(both)}; add a "
                f"column `recording` with names such as {entry.name!r}, and give the table "
                "with --metadata"
            )
        return key


class Mismatches:
    """The recordings that have no row and, of a table that was just given, the unmet rows."""

    def __init__(self, table: SubjectTable) -> None:
        self._table, self._met, self._bare = table, set[str](), dict[str, None]()

    def add(self, entries: Iterable[RecordingEntry]) -> None:
        """Set some recordings against the table."""
        for entry in entries:
            self._met.update(keys := self._table.keys_met_by(entry))
            if entry.status == "ok" and not keys:
                self._bare[entry.own_subject] = None

    def log(self) -> None:
        """Name them."""
        rows = self._table.rows if self._table.file else []
        unmet = [key or "(empty)" for key, *_ in rows if key.casefold() not in self._met]
        for names, what in (
            (unmet, "rows match no recording"),
            ([*self._bare], "recordings have no row"),
        ):
            if names:
                listed = ", ".join(names[:10]) + (", ..." if len(names) > 10 else "")
                logger.warning("%s: %d %s: %s", self._table.name, len(names), what, listed)


def _key_columns(names: list[str], chosen: str | None) -> tuple[str, str]:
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


def without_decimal(key: str) -> str:
    """Take `.0` off a key, since a spreadsheet writes 12 as 12.0."""
    return re.sub(r"^(\d+)[.,]0$", r"\1", key)


def _unpadded(key: str) -> str:
    return key.lstrip("0") or "0" if key.isdecimal() else key


def possible_keys(entry: RecordingEntry) -> list[str]:
    """All that a row could call a recording."""
    if "subject" in entry.fields:
        return [entry.fields["subject"]]
    return [entry.name, *(key for level in _levels(entry) for key in level)]


def _levels(entry: RecordingEntry) -> list[list[str]]:
    """What a row may call a recording: its part; its stem, or a beginning of that; its folders."""
    source = safe_name(entry.source).replace("\\", "/").casefold()
    *folders, file = source.replace(".zip!/", "/").split("/")
    stem = split_name(file)[0]
    stems = [stem, *(stem[: mark.start()] for mark in reversed(list(_BREAK.finditer(stem))))]
    return [
        [label] if (label := (entry.label or entry.part).casefold()) else [],
        stems,
        *([f] for f in folders[:-4:-1]),
    ]
