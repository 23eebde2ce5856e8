"""Taking over the beats, tables and edits of a store that is merged in."""

from collections import defaultdict

from msgspec.structs import replace

from bsdtw_dask.cohort.edits import with_anchors
from bsdtw_dask.cohort.sites import Site
from bsdtw_dask.dataflow.packing import copied
from bsdtw_dask.dataflow.tables.derived import derived_tables
from bsdtw_dask.dataflow.transaction import Transaction
from bsdtw_dask.storage.catalogue.recordings import Recording
from bsdtw_dask.storage.edit_log import Edit
from bsdtw_dask.storage.series import Series, own_digest
from bsdtw_dask.storage.signal_store import channels_behind
from bsdtw_dask.storage.snapshot import Snapshot


def copy_beats(
    transaction: Transaction, theirs: Snapshot, signals: Snapshot, prefix: str
) -> set[str]:
    """Take the series that ours lack, and any slices that fit. Returns their recordings."""
    snapshot = transaction.snapshot
    offered = _by_recording(
        [
            replace(r, recording=prefix + r.recording, subject=prefix + r.subject, entry="")
            for r in theirs.series.rows()
        ]
    )
    ours = _by_recording(snapshot.series.rows(recording=offered))
    recordings = {one.name: one for one in snapshot.catalogue.rows(name=offered)}
    held = {prefix + name for name in signals.catalogue.column("name")}
    rows = []
    for name, own in sorted(offered.items()):
        if recording := recordings.get(name):
            is_wanted = _are_of(own, recording) and not _are_of(ours.get(name, []), recording)
        else:
            is_wanted = name not in held and name not in ours  # its signals are gone
        rows += own if is_wanted else []
    for place, row in enumerate(rows, max(snapshot.series.column("arrival"), default=-1) + 1):
        row.arrival = place
    keys = {key for row in (*rows, *(r for own in ours.values() for r in own)) for key in row.keys}
    definitions = {
        n: t.parts.definition for n, t in theirs.tables.items() if not t.parts.is_derived
    }
    definitions |= {name: one for table in derived_tables() for name, one in table.outputs.items()}
    for name, definition in definitions.items():
        table, other = snapshot.table(name, definition), theirs.table(name, definition)
        slices = other.slices.rows(key=keys - {*table.slices.column("key")})
        snapshot = snapshot.with_tables(
            table.changed(copied(transaction.checkpoints, other.parts, slices))
        )
    transaction.snapshot = snapshot.replace(series=snapshot.series.changed(rows))
    return {row.recording for row in rows}


def _by_recording(rows: list[Series]) -> dict[str, list[Series]]:
    grouped = defaultdict(list)
    for row in rows:
        grouped[row.recording].append(row)
    return dict(grouped)


def _are_of(rows: list[Series], recording: Recording) -> bool:
    """Whether they are the beats of its samples as they are now."""
    found = (row for row in rows if row.status == "ok")
    return any(channels_behind(recording, row.channel, row.signal, row.digest) for row in found)


def copy_edits(
    transaction: Transaction, theirs: Snapshot, signals: Snapshot, site: Site
) -> set[str]:
    """Put a site's edits in place of those that it had. Returns the recordings that they are of.

    One that is here already keeps its number and its place.
    """
    snapshot = transaction.snapshot
    ours, offered = _by_number(snapshot), _by_number(with_anchors(theirs, signals))
    known = {key: number for number, rows in ours.items() for key in _keys(rows)}
    series = theirs.series.rows(recording={*theirs.edits.column("recording")})
    held = {*signals.catalogue.column("name")}
    seen = {(row.recording, own_digest(row.digest)) for row in series if row.recording in held}
    kept, added, latest = set[int](), list[Edit](), snapshot.last_edit
    latest = max(latest, transaction.before.last_edit if transaction.before else 0)
    for _, own in sorted(offered.items()):
        rows = [
            row._replace(
                recording=row.recording and site.prefix + row.recording,
                digest="" if row.anchors and (row.recording, row.digest) in seen else row.digest,
            )
            for row in own
        ]
        if numbers := {known[key] for key in _keys(rows) if key in known}:
            kept |= numbers
        else:
            latest += 1
            added += [row._replace(number=latest, merged_from=site.id) for row in rows]
    undone = {n for n, rows in ours.items() if rows[0].merged_from == site.id and n not in kept}
    log = [
        row for number, rows in sorted(ours.items()) if number not in undone for row in rows
    ] + added
    transaction.change(
        edits=snapshot.edits.replaced(row for row in log if row.recording),
        waiting=snapshot.waiting.replaced(row for row in log if not row.recording),
    )
    return {row.recording for row in (*added, *(r for n in undone for r in ours[n]))} - {""}


def _by_number(snapshot: Snapshot) -> dict[int, list[Edit]]:
    grouped = defaultdict(list)
    for edit in (*snapshot.edits.rows(), *snapshot.waiting.rows()):
        grouped[edit.number].append(edit)
    return dict(grouped)


def _keys(rows: list[Edit]) -> list[object]:
    """Equal for one edit in two stores: by the ends of its samples, or else by its seconds."""
    first = rows[0]
    ends: dict[str, tuple[float, float]] = {}
    for anchor in (anchor for row in rows for anchor in row.anchors):
        start, stop = ends.get(anchor.source, (anchor.start, anchor.stop))
        ends[anchor.source] = min(start, anchor.start), max(stop, anchor.stop)
    samples = [
        (source, round(start, 3), round(stop, 3)) for source, (start, stop) in sorted(ends.items())
    ]
    by_samples = [(first.channel, first.action, first.note, *samples)] if samples else []
    return [*by_samples, *(row[:6] for row in rows if row.recording and not samples)]
