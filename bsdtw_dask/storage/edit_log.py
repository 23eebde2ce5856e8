"""The log of a reviewer's edits. The detector's own beats are kept, so each can be undone."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from bsdtw_dask.storage.records import RowType

ACTIONS = EXCLUDE, ADD, DELETE = "exclude", "add", "delete"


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


EDIT_ROWS = RowType.of(Edit)


def edits_of(
    edits: Sequence[Edit], channel: str, leads: Collection[str]
) -> tuple[list[Edit], list[Edit]]:
    """Of a recording's edits: a channel's own, and those of the ECG that it was timed against."""
    own = [edit for edit in edits if edit.channel in ("", channel)]
    return own, [edit for edit in edits if edit.channel in leads and edit.channel != channel]
