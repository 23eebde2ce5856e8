"""Joining a table of subjects to the recordings."""

import dataclasses
import logging
import re
from collections.abc import Iterable, Iterator

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.formats.registry import split_name
from bsdtw_dask.readers.study.spreadsheets import Row, read_sheet
from bsdtw_dask.storage.catalogue import RecordingEntry
from bsdtw_dask.storage.location import Location

logger = logging.getLogger(__name__)
SUBJECT_COLUMNS = ("subject", "subject_id", "patient", "patient_id")
RECORDING_COLUMNS = ("recording", "record", "file", "filename")


class SubjectTable:
    """Rows keyed by a `recording` column or, where that is absent or empty, by `subject`."""

    def __init__(self, file: Location) -> None:
        self._file = file
        self._rows: dict[str, tuple[str, str, Row]] = {}
        for row in read_sheet(file, (*SUBJECT_COLUMNS, *RECORDING_COLUMNS)):
            subject = next((row.pop(name) for name in SUBJECT_COLUMNS if name in row), "")
            recording = next((row.pop(name) for name in RECORDING_COLUMNS if name in row), "")
            stem, reader = split_name(recording)
            key = (stem if reader else recording) or subject
            entry = key, subject, {name: cell for name, cell in row.items() if cell}
            if self._rows.setdefault(key.casefold(), entry)[1:] != entry[1:] and key:
                raise InputError(
                    f"{file}: {key!r} has two different rows; keep one, or add a recording column"
                )

    def join(self, entries: Iterable[RecordingEntry]) -> list[RecordingEntry]:
        """The recordings with their subject and metadata. What did not match is reported."""
        joined, matched, bare = [], set(), []
        for entry in entries:
            key = next((k for k in map(str.casefold, _keys(entry)) if k and k in self._rows), None)
            if key is None:
                bare.append(entry.name)
                joined.append(entry)
                continue
            matched.add(key)
            _, subject, facts = self._rows[key]
            changes = {"subject": subject or entry.subject, "metadata": entry.metadata | facts}
            joined.append(dataclasses.replace(entry, **changes))  # type: ignore[arg-type]
        unmatched = [row[0] or "(empty)" for key, row in self._rows.items() if key not in matched]
        for names, what in (
            (unmatched, "rows match no recording"),
            (bare, "recordings have no row"),
        ):
            if names:
                listed = ", ".join(names[:10]) + (", ..." if len(names) > 10 else "")
                logger.warning("%s: %d %s: %s", self._file, len(names), what, listed)
        return joined


def _keys(entry: RecordingEntry) -> Iterator[str]:
    """What a row may call a recording: its name, a beginning of that, or a folder above it."""
    *folders, file = entry.source.replace("\\", "/").split("/")
    stem = split_name(file)[0]
    yield from (entry.name, entry.part, stem)
    yield from (stem[: mark.start()] for mark in reversed(list(re.finditer(r"[-_. ]", stem))))
    yield from reversed(folders[-3:])
