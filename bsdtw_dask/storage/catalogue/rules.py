"""The rows of the admissions and of the subject table, as a store keeps them."""

import dataclasses
import json
import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from bsdtw_dask.storage.records import RowType

PLACE_ROLES = ("site", "ward", "room", "bed")
"""All that names a bed, from the widest to the narrowest."""


@lru_cache(2**12)
def bed_key(name: str) -> str:
    """Equal for two spellings of one bed or ward, such as `Bed 03` and `bed3`."""
    words = re.findall(r"\d+|[^\W\d_]+", unicodedata.normalize("NFC", name).casefold())
    return " ".join(word.lstrip("0") or "0" for word in words) or name.strip()


class Place(NamedTuple):
    """A bed. Each name is a `bed_key`, and is empty if it is not stated."""

    site: str
    ward: str
    room: str
    bed: str
    prefix: str = ""
    """That of a merged store."""

    @classmethod
    def of(cls, fields: Mapping[str, str], prefix: str = "") -> "Place":
        """From the fields of a path or a file."""
        site, ward, room, bed = (bed_key(fields.get(role, "")) for role in PLACE_ROLES)
        return cls(site, ward, room, bed, prefix)

    @property
    def text(self) -> str:
        """As one cell, which `from_text` takes apart."""
        return "\n".join(self)

    @classmethod
    def from_text(cls, text: str) -> "Place":
        """From its `text`."""
        return cls(*text.split("\n", len(PLACE_ROLES)))

    def __str__(self) -> str:
        return self.prefix + ", ".join(filter(None, (self.site, self.ward, self.room, self.bed)))


class Admission(NamedTuple):
    """Who was in a bed, from one time in ISO 8601 up to another."""

    bed: str
    subject: str
    """Their name; or their token, if they have withdrawn."""
    stay: str
    start: str
    stop: str
    """Empty while they are present."""
    site: str = ""
    ward: str = ""
    room: str = ""
    known_until: str = ""
    """Of a row without a stop: the end of the latest signal when its table was given."""
    prefix: str = ""
    merged_from: str = ""

    @property
    def place(self) -> Place:
        """Its bed."""
        return Place(self.site, self.ward, self.room, self.bed, self.prefix)


class SubjectRow(NamedTuple):
    """One row of a subject table."""

    key: str
    subject: str
    metadata_fields: dict[str, str]
    by_recording: bool


class KnownHeader(NamedTuple):
    """What a WFDB header in a bucket refers to. Files are told by fingerprints, not by names."""

    header: str
    files: list[str]
    numerics: bool


def _subjects_of_format_3(page: Any) -> Any:
    """Each row was a list in JSON."""
    rows = (SubjectRow(*json.loads(text)) for text in page["row"].to_pylist())
    return SUBJECT_ROWS.table_of(rows)


SUBJECT_ROWS = dataclasses.replace(RowType.of(SubjectRow), migrate=_subjects_of_format_3)
ADMISSION_ROWS = RowType.of(Admission)
HEADER_ROWS = RowType.of(KnownHeader)
