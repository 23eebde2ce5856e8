"""The log of a reviewer's edits. It lies beside the detector's beats, which it never alters."""

import logging
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from bsdtw_dask.storage.pages import read_pages, write_pages
from bsdtw_dask.storage.results import Results, own_digest
from bsdtw_dask.storage.rows import Row

logger = logging.getLogger(__name__)

ACTIONS = EXCLUDE, ADD, DELETE = "exclude", "add", "delete"
COLUMNS = ("recording", "channel", "start", "stop", "action", "note")
"""Those of a table of edits, in or out."""


class Edit(NamedTuple):
    """One line of the log. Times are seconds from the recording's start."""

    recording: str
    channel: str
    """Empty for all of the recording's."""
    start: float
    stop: float | None
    action: str
    note: str
    number: int = 0
    digest: str = ""
    """Of the samples that the reviewer saw."""


def read_log(results: Results | None) -> list[Edit]:
    """The edits of an edition, in the order in which they were made."""
    pages = results.attributes.get("edits", ()) if results else ()
    return [Edit(*line) for line in read_pages(results.location, pages)] if results else []


def write_log(results: Results, edits: Iterable[Edit]) -> list[str]:
    """Store them, and return the pages that the next root must name."""
    known = results.attributes.get("edits", ())
    return write_pages(results.location, ((str(e.number), list(e)) for e in edits), known)


def carried_over(earlier: Results | None, rows: Sequence[Row]) -> list[str]:
    """The log for the edition that holds `rows`. It follows a recording that was renamed."""
    if not earlier or not (edits := read_log(earlier)):
        return []
    names = {row.recording for row in rows}
    arrivals = {own_digest(row.digest): row.recording for row in rows if row.stored is None}
    kept = [
        edit if edit.recording in names else edit._replace(recording=arrivals[edit.digest])
        for edit in edits
        if edit.recording in names or edit.digest in arrivals
    ]
    if len(kept) < len(edits):
        logger.warning("%d edits leave the store with their recordings", len(edits) - len(kept))
    return write_log(earlier, kept)
