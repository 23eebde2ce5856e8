"""The edits that the page asks for. Each is of the recording as the reviewer saw it, or refused."""

from functools import partial

from bsdtw_dask.commands.edit import AlreadyUndoneError, EditRow, change_log
from bsdtw_dask.errors import InputError
from bsdtw_dask.storage.edit_log import REVIEW
from bsdtw_dask.storage.results import Results
from bsdtw_dask.tables.arguments import writable
from bsdtw_dask.ui.viewer.query import Query
from bsdtw_dask.ui.viewer.shown import Shown
from bsdtw_dask.ui.viewer.stores import content_of

_CHANGED = "this recording has changed since you looked at it; look again, and repeat the edit"


def save(shown: Shown, query: Query) -> list[int]:
    """Make an edit, `undo` some, or `annotate` one. Returns the number of any that is new.

    An edit is `on` the lane of that name, unless it is of `all`.
    """
    if not shown.commit:
        raise InputError("only a results store can be edited; `bsdtw run` makes one")
    location, name = writable(shown.commit.results), shown.listed.name
    undo, annotated = (_own_numbers(shown, query, field) for field in ("undo", "annotate"))
    if undo or annotated:
        change_log(location, name, (), undo, dict.fromkeys(annotated, query.get("note", "")))
        return []
    if query.get("seen") != shown.seen:
        raise InputError(_CHANGED)
    check = partial(_check_is_unchanged, shown)
    return [
        edit.number for edit in change_log(location, name, [_line(shown, query)], check=check).new
    ]


def _own_numbers(shown: Shown, query: Query, field: str) -> set[int]:
    own = {str(edit.number): edit.number for edit in shown.edits}
    if not own.keys() >= {*(numbers := query.get(field, "").split())}:
        raise AlreadyUndoneError("that edit is already undone")
    return {own[number] for number in numbers}


def _line(shown: Shown, query: Query) -> EditRow:
    line = {name: query.get(name) for name in ("start", "stop", "action", "note")}
    if "all" not in query and line["action"] != REVIEW:
        series = {lane.track.name: lane.series for lane in shown.lanes}.get(query.get("on", ""))
        if series is None or not shown.commit:
            raise InputError("that channel has no stored beats; choose another")
        line["channel"] = str(shown.commit.results["channel"][series])
    return line | {"recording": shown.listed.name}


def _check_is_unchanged(shown: Shown, results: Results) -> None:
    """A run may have committed since the request began."""
    if content_of(results, results.series_of(shown.listed.name)) != shown.listed.content:
        raise InputError(_CHANGED)
