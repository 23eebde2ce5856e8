"""Correcting beats: checking a reviewer's edits, and adding them to a store's log."""

import logging
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from functools import partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import pyarrow as pa

from bsdtw_dask.analysis.tables import edits_table
from bsdtw_dask.cohort.edits import with_anchors
from bsdtw_dask.commands.new_edits import new_edits
from bsdtw_dask.dataflow.transaction import Transaction, changing
from bsdtw_dask.errors import InputError, unknown_name_error
from bsdtw_dask.io.location import Location, PathLike
from bsdtw_dask.readers.study.spreadsheets import normalise_name, read_sheet
from bsdtw_dask.storage.edit_log import ACTIONS, ADD, DELETE, EXCLUDE, REVIEW, Edit
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.root import RESULTS
from bsdtw_dask.storage.signal_store import SignalStore
from bsdtw_dask.storage.snapshot import Snapshot
from bsdtw_dask.tables.arguments import ResultsLike, writable
from bsdtw_dask.tables.arrow import ArrowTable
from bsdtw_dask.tables.clocks import Clocks

if TYPE_CHECKING:
    import pandas as pd

logger = logging.getLogger(__name__)

MAX_EDITS, LONGEST_NOTE = 100_000, 2000
EditRow = Mapping[str, Any]


class AlreadyUndoneError(InputError):
    """The store had an edit of that number, and no longer has it."""


class Changed(NamedTuple):
    """The log after a change, and those of its edits that the change made."""

    log: list[Edit]
    new: list[Edit]


def edit(
    results: ResultsLike,
    edits: "PathLike | pd.DataFrame | Iterable[EditRow] | None" = None,
    *,
    undo: int | Iterable[int] = (),
) -> "pd.DataFrame":
    """Exclude stretches, add or delete beats, mark recordings as reviewed, or undo such edits.

    All take effect, or none.

    Parameters
    ----------
    results : path or xarray.Dataset
        The results store, or what `open_results` returned.
    edits : path, DataFrame or iterable of dict, optional
        A CSV or xlsx file, a data frame or dictionaries, with ``recording``, ``channel``,
        ``start``, ``stop``, ``action`` ("exclude", "add", "delete" or "review") and ``note``.
        Times are seconds from the recording's start, or clock times.
    undo : int or iterable of int, optional
        The numbers of edits to take back.

    Returns
    -------
    pandas.DataFrame
        The store's log of edits, with the ``number`` of each.

    Examples
    --------
    >>> import bsdtw_dask
    >>> flush = {"recording": "subject04", "start": 10, "stop": 20, "action": "exclude"}
    >>> bsdtw_dask.edit("results.zarr", [flush]).number.tolist()
    [1]
    >>> len(bsdtw_dask.edit("results.zarr", undo=1))
    0
    """
    location = writable(results)
    numbers = set(undo) if isinstance(undo, Iterable) else {undo}
    log = edits_table(change_log(location, *_edit_rows(edits), numbers).log)
    return pa.table(ArrowTable(log).of_series).to_pandas()


def change_log(
    location: Location,
    where: str,
    lines: Sequence[EditRow] = (),
    undo: Set[int] = frozenset(),
    notes: Mapping[int, str] = MappingProxyType({}),
    check: Callable[[Results], None] | None = None,
) -> Changed:
    """Add `lines`, `undo` some edits, and give others new `notes`.

    `where` says in errors what those came from. `check` sees the store once nothing can change it.
    """
    if not (lines or undo or notes):
        return Changed(Results.of(location).edits, [])
    with changing(location, RESULTS, "edit") as transaction:
        results = Results(snapshot := transaction.snapshot)
        if check:
            check(results)
        meant = {*undo, *notes}
        _check_numbers(snapshot, meant)
        names = {one.recording for one in results.edits if one.number in meant}
        log, waiting = (
            [_noted(one, notes, where) for one in rows if one.number not in undo]
            for rows in (results.edits, snapshot.waiting.rows())
        )
        if len(log) + len(lines) > MAX_EDITS:
            raise InputError(f"{where}: a store holds at most {MAX_EDITS:,} edits; give fewer")
        numbered = enumerate(lines, 1)
        given = [_check_edit(results, line, f"{where}, edit {k}") for k, line in numbered]
        new = new_edits(results, log, given, where)
        if len(new) < len(given):
            logger.warning("%d of these edits were made before", len(given) - len(new))
        new = [
            one._replace(number=number) for number, one in enumerate(new, snapshot.last_edit + 1)
        ]
        log += new
        names |= {one.recording for one in new}
        edits = snapshot.edits.changed((one for one in log if one.recording in names), names)
        transaction.change(edits=edits, waiting=snapshot.waiting.replaced(waiting))
        if signals := results.signals_if_any:
            transaction.snapshot = with_anchors(transaction.snapshot, signals.snapshot)
        _apply(transaction, names, results.signals_if_any)
        transaction.commit()
    return Changed(log, new)


def _check_numbers(snapshot: Snapshot, numbers: Set[int]) -> None:
    held = {*snapshot.edits.column("number"), *snapshot.waiting.column("number")}
    for number in sorted(numbers - held):
        if 0 < number <= snapshot.last_edit:
            raise AlreadyUndoneError(
                f"{snapshot.location}: edit {number} is already undone, or left with its samples"
            )
        raise InputError(f"{snapshot.location}: there is no edit {number}; `bsdtw edit` lists all")


def _noted(edit: Edit, notes: Mapping[int, str], where: str) -> Edit:
    return edit._replace(note=_check_note(notes.get(edit.number, edit.note), where))


def _check_note(note: str, where: str) -> str:
    if len(note) > LONGEST_NOTE:
        raise InputError(f"{where}: its note is over {LONGEST_NOTE} characters; shorten it")
    return note


def _apply(transaction: Transaction, recordings: set[str], signals: SignalStore | None) -> None:
    from bsdtw_dask.dataflow.tables.derived import derived_tables
    from bsdtw_dask.dataflow.update import Goal, update_tables

    for problem in update_tables(transaction, recordings, Goal(derived_tables()), signals).problems:
        raise InputError(f"{transaction.location}: no edit was made, since {problem.reason}")


def _edit_rows(edits: Any) -> tuple[str, list[EditRow]]:
    if isinstance(edits, str | os.PathLike):
        rows = read_sheet(file := Location.of(edits), ["action"], ["recording", "channel", "note"])
        rows = [
            row | {n: row[t] for n in ("start", "stop") if (t := f"{n}_as_typed") in row}
            for row in rows
        ]
        # An export puts an apostrophe before text that a spreadsheet would run.
        return file.url, [{n: re.sub(r"^'(?=[=+\-@])", "", c) for n, c in r.items()} for r in rows]
    lines = edits.to_dict("records") if hasattr(edits, "to_dict") else edits or []
    lines = [lines] if isinstance(lines, Mapping) else list(lines)
    if not all(isinstance(line, Mapping) for line in lines):
        raise InputError("edits must be a file, a data frame, or a dictionary for each")
    return "edits", [{normalise_name(str(n)): cell for n, cell in row.items()} for row in lines]


def _check_edit(results: Results, line: EditRow, where: str) -> Edit:
    """An edit that names things which exist, at times within them."""
    recording, channel, action, note = (
        _text(line.get(name)) for name in ("recording", "channel", "action", "note")
    )
    if (action := action.lower()) not in ACTIONS:
        raise unknown_name_error("action", action, ACTIONS, where)
    if not (chosen := results.series_of(recording)):
        raise unknown_name_error(
            "recording", recording, sorted(set(results["recording"].tolist())), where
        )
    channels = {str(results["channel"][s]): s for s in chosen if results["status"][s] == "ok"}
    _check_note(note, where)
    if action == REVIEW and channel:
        raise InputError(f"{where}: a review is of all channels; leave the channel empty")
    if action == REVIEW and not channels:
        return Edit(recording, "", 0.0, None, action, note, 0, results.seen_digest(chosen[0]))
    if not channels:
        raise InputError(f"{where}: {recording} was not analysed; leave it out")
    if channel and channel not in channels:
        alike = [name for name in channels if name.casefold() == channel.casefold()]
        if len(alike) != 1:
            raise unknown_name_error("channel", channel, list(channels), where)
        channel = alike[0]
    if not channel and action in (ADD, DELETE):
        if len(channels) > 1:
            raise InputError(f"{where}: say whose beat it is: {' or '.join(channels)}")
        (channel,) = channels
    meant = [channels[channel]] if channel else list(channels.values())
    clock = partial(Clocks.of, results, meant[:1])
    duration = float(results["duration"][meant].max())
    start, stop = (_seconds(_text(line.get(n)), clock, where) for n in ("start", "stop"))
    digest = results.seen_digest(meant[0])
    return Edit(
        recording, channel, *_stretch(action, start, stop, duration, where), action, note, 0, digest
    )


def _stretch(
    action: str, start: float | None, stop: float | None, duration: float, where: str
) -> tuple[float, float | None]:
    if action in (EXCLUDE, REVIEW) and (start is None) == (stop is None):
        start, stop = (0.0, duration) if start is None else (max(start, 0.0), stop)
    elif action in (EXCLUDE, REVIEW):
        raise InputError(f"{where}: give both start and stop, or neither for all of the recording")
    elif stop == start:
        stop = None
    if start is None or (action == ADD and stop is not None):
        raise InputError(f"{where}: give the beat's time as start, and leave stop empty")
    if not 0 <= start < duration or (stop is not None and stop <= start):
        stretch = f"{start:.10g} s" if stop is None else f"{start:.10g} to {stop:.10g} s"
        raise InputError(f"{where}: {stretch} is not within the signal's {duration:g} s; check it")
    return start, stop


def _text(cell: Any) -> str:
    """A cell as text. A missing value gives an empty text, however pandas writes it."""
    missing = cell is None or (not isinstance(cell, str) and str(cell) in ("nan", "NaT", "<NA>"))
    return "" if missing else str(cell).strip()


def _seconds(cell: str, clock: Callable[[], Clocks], where: str) -> float | None:
    if not cell:
        return None
    try:
        seconds = float(cell)
    except ValueError:
        try:
            seconds, latest = (float(one[0]) for one in clock().seconds_of(cell))
        except InputError as error:
            raise InputError(f"{where}: {error}, or as seconds") from None
        if latest > seconds:
            raise InputError(
                f"{where}: that recording's clock shows {cell} twice; give {seconds:.10g} or "
                f"{latest:.10g}, in seconds"
            ) from None
    if not math.isfinite(seconds):
        raise InputError(f"{where}: {cell!r} cannot be placed in that recording; give seconds")
    return seconds
