"""The log of a reviewer's edits. The detector's own beats are kept, so each can be undone."""

import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import msgspec

from bsdtw_dask.storage import spans
from bsdtw_dask.storage.records import RowType

CORRECTIONS = EXCLUDE, ADD, DELETE = "exclude", "add", "delete"
REVIEW = "review"
"""It changes no beat, and says that a person has looked. Of a recording that gave no beats, it has
no stop, and its digest is that of the reason."""
ACTIONS = (*CORRECTIONS, REVIEW)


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
    """A store never gives the same one to another edit."""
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
    """Of a recording's corrections: a channel's own, and those of the ECG it was timed against."""
    edits = [edit for edit in edits if edit.action != REVIEW]
    own = [edit for edit in edits if edit.channel in ("", channel)]
    return own, [edit for edit in edits if edit.channel in leads and edit.channel != channel]


def spans_of(edits: Iterable[Edit], action: str) -> list[spans.Span]:
    """The time that those with one action cover."""
    return spans.union((e.start, e.stop or math.inf) for e in edits if e.action == action)
