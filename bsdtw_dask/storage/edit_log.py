"""The log of a reviewer's edits. The detector's own beats are kept, so each can be undone."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import msgspec

from bsdtw_dask.storage.records import RowType

ACTIONS = EXCLUDE, ADD, DELETE = "exclude", "add", "delete"


class Anchor(msgspec.Struct, frozen=True, order=True):
    """Some seconds of a source that an edit was made on."""

    source: str
    """Its id."""
    start: float
    stop: float
    piece: str = ""
    """For an edit of one channel: the key of a piece of it, since its name may change."""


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
    """Of the samples that the reviewer saw; empty on its way to a recording that has those."""
    anchors: tuple[Anchor, ...] = ()
    """Where those samples lie in their sources; none if that is not known."""
    merged_from: str = ""


def _encode(edit: Edit) -> dict[str, Any]:
    return edit._asdict() | {"anchors": msgspec.to_builtins(edit.anchors)}


def _decode(row: dict[str, Any]) -> Edit:
    return Edit(**row)._replace(anchors=msgspec.convert(row.get("anchors", ()), tuple[Anchor, ...]))


def _with_defaults(page: Any) -> Any:
    return EDIT_ROWS.with_defaults(page)


EDIT_ROWS = RowType(RowType.of(Edit).schema, _encode, _decode, _with_defaults)


def edits_of(
    edits: Sequence[Edit], channel: str, leads: Collection[str]
) -> tuple[list[Edit], list[Edit]]:
    """Of a recording's edits: a channel's own, and those of the ECG that it was timed against."""
    own = [edit for edit in edits if edit.channel in ("", channel)]
    return own, [edit for edit in edits if edit.channel in leads and edit.channel != channel]
