"""How the rows are stored of the lists that say what was read, and whose it is."""

import json
from typing import Any, NamedTuple

import pyarrow as pa
from msgspec.structs import asdict

from bsdtw_dask.fingerprints import fingerprint, fingerprint_of_text
from bsdtw_dask.storage.catalogue import RecordingEntry
from bsdtw_dask.storage.records import RowType, from_json, to_json
from bsdtw_dask.storage.spans import after

_TEXT, _TEXTS = pa.string(), pa.list_(pa.string())


class Admission(NamedTuple):
    """Who was in a bed, from one time in ISO 8601 up to another."""

    bed: str
    subject: str
    """Their name; or their token, if they have withdrawn."""
    stay: str
    start: str
    stop: str
    """Empty while they are present."""


class KnownHeader(NamedTuple):
    """What a WFDB header in a bucket refers to. Files are told by fingerprints, not by names."""

    header: str
    files: list[str]
    numerics: bool


def _encode_entry(entry: RecordingEntry) -> dict[str, Any]:
    """The entry as JSON, beside what it is looked up by."""
    row: dict[str, Any] = {n: getattr(entry, n) for n in ("name", "stem", "subject", "stamp")}
    row |= {"status": entry.status, "origin": fingerprint(entry.source), "content": entry.content}
    arrays = entry.arrays
    row["arrays"] = [
        *(one.array for one in arrays),
        *(p.pack for one in arrays if (p := one.packed)),
    ]
    row["packed"] = [asdict(p) | {"samples": one.samples} for one in arrays if (p := one.packed)]
    return row | {"fingerprint": fingerprint_of_text(text := to_json(entry)), "entry": text}


def _encode_source(entry: RecordingEntry) -> dict[str, Any]:
    return _encode_entry(entry) | {
        "bed": entry.fields.get("bed", ""),
        "stop": entry.start and after(entry.start, entry.seconds),
        "claimants": [claim.subject for claim in entry.claims],
        "recordings": [claim.recording for claim in entry.claims],
        "has_erased": bool(entry.erased),
    }


def _decode_entry(row: dict[str, Any]) -> RecordingEntry:
    return from_json(row["entry"], RecordingEntry)


def _from_format_3(page: Any) -> Any:
    """It had no packs."""
    none = pa.array([[]] * len(page), pa.list_(_PACKED))
    return page.add_column(page.column_names.index("arrays") + 1, "packed", none)


def _encode_subject(row: list[Any]) -> dict[str, Any]:
    return {"key": row[0], "row": json.dumps(row)}


def _decode_subject(row: dict[str, Any]) -> Any:
    return json.loads(row["row"])


_PACKED = pa.struct({"pack": _TEXT} | dict.fromkeys(("first", "length", "samples"), pa.int64()))
_NAMED = ("name", "stem", "subject", "stamp", "status", "origin", "content", "fingerprint", "entry")
_ENTRY = dict.fromkeys(_NAMED, _TEXT) | {"arrays": _TEXTS, "packed": pa.list_(_PACKED)}
_SOURCE = {"origin": _TEXT} | _ENTRY | {"bed": _TEXT, "stop": _TEXT}
_SOURCE |= {"claimants": _TEXTS, "recordings": _TEXTS, "has_erased": pa.bool_()}

ENTRY_ROWS = RowType(pa.schema(_ENTRY), _encode_entry, _decode_entry, _from_format_3)
SOURCE_ROWS = RowType(pa.schema(_SOURCE), _encode_source, _decode_entry, _from_format_3)
SUBJECT_ROWS = RowType(pa.schema({"key": _TEXT, "row": _TEXT}), _encode_subject, _decode_subject)
ADMISSION_ROWS = RowType.of(Admission)
HEADER_ROWS = RowType.of(KnownHeader)
