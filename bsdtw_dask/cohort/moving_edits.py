"""Keeping each edit with its samples, as recordings are renamed, joined, cut and extended."""

import logging
from collections import defaultdict
from collections.abc import Collection, Sequence

from bsdtw_dask.dataflow.transaction import Transaction
from bsdtw_dask.errors import InputError
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue import Span
from bsdtw_dask.storage.edit_log import Edit
from bsdtw_dask.storage.pages import Pages
from bsdtw_dask.storage.series import Series, own_digest
from bsdtw_dask.storage.snapshot import Snapshot

logger = logging.getLogger(__name__)
MOMENT = 1e-3
"""Seconds that an edit of one beat is taken to last."""


def move_edits(
    transaction: Transaction, changed: Collection[str], gone: Collection[str], refresh: bool
) -> list[str]:
    """Let the edits follow a run that has `changed` some recordings, and lost those `gone`.

    Returns the recordings whose edits may be other ones now.
    """
    snapshot = transaction.snapshot
    if not (edited := {*snapshot.edits.column("recording")}) or not transaction.before:
        return []
    earlier, is_new = transaction.before.series, transaction.is_from_scratch
    gone = earlier.column("recording") if is_new else gone
    if edited.isdisjoint(changed) and edited.isdisjoint(gone):
        return []
    rows = snapshot.series.rows(recording=changed)
    transaction.snapshot = with_edits_moved(snapshot, earlier, rows, gone, refresh or is_new)
    return sorted((edited | {*transaction.snapshot.edits.column("recording")}) & {*changed})


def with_edits_moved(
    snapshot: Snapshot,
    earlier: Pages[Series],
    rows: Sequence[Series],
    gone: Collection[str],
    may_lose: bool,
) -> Snapshot:
    """With the edits that were made of `earlier` series in their places among `rows`.

    Unless it `may_lose` them, it is an error if an edited recording goes and no other takes them.
    """
    if not len(snapshot.edits):
        return snapshot
    new, old, holders = defaultdict(list), defaultdict(list), defaultdict(list)
    for row in (row for row in rows if row.status == "ok"):
        new[row.recording].append(row)
        for key in {piece.key for piece in row.all_pieces}:
            holders[key].append(row)
    gone = {*gone} - {row.recording for row in rows}
    touched = {*snapshot.edits.column("recording")} & {*new, *gone}
    for row in earlier.rows(recording=touched, status=["ok"]):
        old[row.recording].append(row)

    moved, lost = [], []
    for edit in snapshot.edits.rows(recording=touched):
        then = [row for row in old[edit.recording] if edit.channel in ("", row.channel)]
        places = _places(edit, then, new[edit.recording], holders)
        moved += places
        lost += [] if places else [edit]
    if (vanished := sorted({edit.recording for edit in lost} & gone)) and not may_lose:
        raise InputError(
            f"{snapshot.location}: {', '.join(vanished[:5])} would leave the store, with their "
            "edits; check the admissions and the files, or save the edits with `bsdtw export "
            "--table edits` and pass --refresh"
        )
    if lost:
        logger.warning("%d edits leave the store with their samples", len(lost))
    moved += snapshot.edits.rows(recording={edit.recording for edit in moved} - touched)
    log = sorted(set(moved), key=lambda edit: (edit.number, edit.recording, edit.start))
    return snapshot.replace(edits=snapshot.edits.changed(log, touched))


def _places(
    edit: Edit, then: list[Series], now: list[Series], holders: dict[str, list[Series]]
) -> list[Edit]:
    """The edit in each recording that has some of the samples that it was made on."""
    if {row.identity for row in then} <= {row.identity for row in now}:
        return [edit] if now else []
    meant = [(edit.start, edit.start + MOMENT if edit.stop is None else edit.stop)]
    found: dict[str, tuple[Series, Series, list[Span]]] = {}
    for old in then:
        keys = {p.key for p in old.all_pieces if spans.shared([p.span], meant)}
        for row in {id(row): row for key in keys for row in holders[key]}.values():
            if seconds := spans.shared(_in_both(old, row), meant):
                found.setdefault(row.recording, (old, row, seconds))
    if not found:
        return _in_own_recording(edit, then, now, bool(keys))
    covered, places = list[Span](), []
    for name in sorted(found, key=lambda name: name != edit.recording):  # a copy gets none
        old, row, seconds = found[name]
        if any(stop - start > MOMENT / 2 for start, stop in spans.without(seconds, covered)):
            places.append(_shifted(edit, old, row, _is_current(edit, then)))
        covered += seconds
    return places


def _in_own_recording(
    edit: Edit, then: list[Series], now: list[Series], had_samples: bool
) -> list[Edit]:
    """An edit of a gap stays. So does one of samples that were replaced, which gets a warning."""
    alike = [(old, row) for old in then for row in now if row.channel == old.channel]
    related = [(old, row) for old, row in alike if _in_both(old, row) or old.pieces or row.pieces]
    if not related:
        return [edit] if now else []
    old, row = related[0]
    edit = _shifted(edit, old, row, not had_samples and _is_current(edit, then))
    where = (
        [piece.span for piece in row.all_pieces] if had_samples else [(0.0, row.duration or 0.0)]
    )
    stop = edit.start + MOMENT if edit.stop is None else edit.stop
    return [edit] if spans.shared([(edit.start, stop)], where) else []


def _is_current(edit: Edit, rows: list[Series]) -> bool:
    return any(edit.digest == own_digest(row.digest) for row in rows)


def _lag(old: Series, new: Series) -> float:
    """The seconds by which the same instant is later in the new series."""
    return spans.seconds_between(new.start, old.start) if old.start and new.start else 0.0


def _in_both(old: Series, new: Series) -> list[Span]:
    """The seconds of an old series whose samples a new one has too, at the same time."""
    lag, now = _lag(old, new), defaultdict(list)
    for piece in new.all_pieces:
        now[piece.key].append((piece.start - lag, piece.stop - lag))
    return [span for piece in old.all_pieces for span in spans.shared([piece.span], now[piece.key])]


def _shifted(edit: Edit, old: Series, new: Series, is_current: bool) -> Edit:
    lag = _lag(old, new)
    start, stop = edit.start + lag, None if edit.stop is None else edit.stop + lag
    return edit._replace(
        recording=new.recording,
        channel=edit.channel and new.channel,
        start=start if stop is None else max(start, 0.0),
        stop=stop,
        digest=own_digest(new.digest) if is_current else edit.digest,
    )
