"""Keeping each edit with its samples, as recordings are renamed, joined, cut and extended.

An edit is anchored to seconds of sources. It is in whichever recordings hold those, and waits
while none does.
"""

import itertools
import logging
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import pyarrow.compute as pc
from msgspec.structs import replace

from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue.recordings import Recording
from bsdtw_dask.storage.edit_log import REVIEW, Anchor, Edit
from bsdtw_dask.storage.pages import Pages
from bsdtw_dask.storage.series import Series, own_digest
from bsdtw_dask.storage.signal_store import channels_behind
from bsdtw_dask.storage.snapshot import Snapshot
from bsdtw_dask.storage.spans import Span

logger = logging.getLogger(__name__)
MOMENT = 1e-3
"""Seconds that an edit of one beat is taken to last."""
ROUNDING = 1e-6


class _Analysed(NamedTuple):
    """A recording, and the series that were found from it as it is now."""

    recording: Recording
    series: list[Series]

    @property
    def seconds(self) -> list[Span]:
        """Those that it has from any source."""
        return spans.union(_shifted(one.span, one.shift) for one in self.recording.portions)


def _analysed(series: Pages[Series], recordings: Iterable[Recording]) -> dict[str, _Analysed]:
    by_name = {recording.name: recording for recording in recordings}
    found: dict[str, _Analysed] = {}
    for row in series.rows(recording=by_name, status=["ok"]):
        recording = by_name[row.recording]
        if row.start == recording.start and channels_behind(
            recording, row.channel, row.signal, row.digest
        ):
            found.setdefault(row.recording, _Analysed(recording, [])).series.append(row)
    return found


def with_anchors(snapshot: Snapshot, signals: Snapshot) -> Snapshot:
    """Anchor the edits that lack it, if their series are of what the catalogue of `signals` has."""
    rows = snapshot.edits.columns("recording", "anchors")
    names = rows["recording"].filter(pc.equal(pc.list_value_length(rows["anchors"]), 0))
    if not len(names):
        return snapshot
    analysed, edits = _analysed(snapshot.series, signals.catalogue.rows(name=names)), []
    for edit in snapshot.edits.rows(recording=analysed):
        edits.append(
            edit._replace(anchors=edit.anchors or _anchors_of(edit, analysed[edit.recording]))
        )
    return snapshot.replace(edits=snapshot.edits.changed(edits))


def _anchors_of(edit: Edit, analysed: _Analysed) -> tuple[Anchor, ...]:
    pieces = [p for row in analysed.series if row.channel == edit.channel for p in row.all_pieces]
    anchors = []
    for portion in analysed.recording.portions:
        for span in spans.shared([_shifted(_span_of(edit), -portion.shift)], [portion.span]):
            keys = (
                p.key for p in pieces if spans.shared([p.span], [_shifted(span, portion.shift)])
            )
            anchors.append(Anchor(portion.source, *span, next(keys, "")))
    return _joined(anchors)


def move_edits(
    snapshot: Snapshot, signals: Snapshot, earlier: Pages[Series], touched: Collection[str]
) -> tuple[Snapshot, list[str]]:
    """Let the edits follow some recordings that are new, changed or gone.

    `earlier` are the series that they were made on. Also returns the recordings whose edits may
    be other ones now.
    """
    edits, waiting = snapshot.edits.rows(recording=touched), snapshot.waiting.rows()
    if not (edits or waiting):
        return snapshot, []
    ids = {anchor.source for edit in (*edits, *waiting) for anchor in edit.anchors}
    holders = signals.catalogue.select(["name"], name=touched, sources=ids)["name"].to_pylist()
    names = {*holders, *(edit.recording for edit in edits)}
    analysed = _analysed(snapshot.series, signals.catalogue.rows(name=names))
    with_beats = snapshot.series.select(["recording"], recording=names, status=["ok"])
    outdated = {*with_beats["recording"].to_pylist()} - analysed.keys()  # they keep their edits
    mover = _Mover(
        analysed, earlier.rows(recording=names, status=["ok"]), _kept_seconds(signals, ids)
    )
    failed = snapshot.recordings_among(names) - outdated - analysed.keys()
    by_number = defaultdict(list)
    for edit in (edit for edit in (*edits, *waiting) if edit.recording not in outdated):
        if edit.action != REVIEW or edit.stop is not None:
            by_number[edit.number].append(edit)
        elif edit.recording in failed:  # the review of a failure has no samples to follow
            mover.placed.append(edit)
    for rows in by_number.values():
        mover.move(rows)

    changed = {edit.recording for edit in (*edits, *mover.placed)} - outdated
    log = [*mover.placed, *snapshot.edits.rows(recording=changed - {*touched})]
    log.sort(key=lambda edit: (edit.number, edit.recording, edit.start))
    if newly := {edit.number for edit in mover.waiting} - {edit.number for edit in waiting}:
        logger.warning(
            "%d edits are of samples that are nobody's now; they wait for an owner", len(newly)
        )
    if lost := by_number.keys() - {edit.number for edit in (*mover.placed, *mover.waiting)}:
        logger.warning("%d edits leave the store with their samples", len(lost))
    snapshot = snapshot.replace(
        edits=snapshot.edits.changed(log, changed), waiting=snapshot.waiting.replaced(mover.waiting)
    )
    return snapshot, sorted(changed & analysed.keys())


def without_erased(snapshot: Snapshot, signals: Snapshot) -> Snapshot:
    """Less the waiting edits of samples that `signals` no longer has."""
    waiting = snapshot.waiting.rows()
    kept = _kept_seconds(signals, {anchor.source for edit in waiting for anchor in edit.anchors})
    waiting = [edit._replace(anchors=_within(edit.anchors, kept)) for edit in waiting]
    return snapshot.replace(
        waiting=snapshot.waiting.replaced(one for one in waiting if one.anchors)
    )


def _kept_seconds(signals: Snapshot, ids: Collection[str]) -> dict[str, list[Span]]:
    """For each of these sources that is in the store, the seconds that are not erased."""
    rows = signals.sources.columns("origin", "contains")
    wholes = rows["origin"].filter(pc.greater(pc.list_value_length(rows["contains"]), 0))
    kept: dict[str, list[Span]] = defaultdict(list)
    for source in (
        *signals.sources.rows(id=ids),
        *signals.sources.rows(origin=wholes if ids else ()),
    ):
        seconds = spans.without([(0.0, math.inf)], source.erased)
        kept[source.id] += seconds
        for part in source.contains:
            kept[part.source] += [_shifted(span, -part.shift) for span in seconds]
    return dict(kept)


class _Mover:
    """Gathers the edits in their new places, and those that have none."""

    def __init__(
        self, analysed: dict[str, _Analysed], earlier: list[Series], kept: dict[str, list[Span]]
    ) -> None:
        self.placed, self.waiting = list[Edit](), list[Edit]()
        self._analysed, self._kept = analysed, kept
        self._earlier = {row.recording: row for row in earlier}
        self._seen = {(row.recording, own_digest(row.digest)) for row in earlier}
        self._holders: dict[str, set[str]] = defaultdict(set)
        for name, one in analysed.items():
            for portion in one.recording.portions:
                self._holders[portion.source].add(name)

    def move(self, rows: Sequence[Edit]) -> None:
        """The rows of one edit. One whose samples lie where they did stays exactly as it is.

        If it had the warning that its samples were replaced, it keeps its digest, and so that too.
        """
        first = rows[0]
        stale = "" if (first.recording, first.digest) in self._seen else first.digest
        self.placed += [self._by_the_clock(row) for row in rows if self._stays_by_the_clock(row)]
        left = anchors = _joined(
            a for row in rows if not self._stays_by_the_clock(row) for a in row.anchors
        )
        for name in sorted({name for anchor in anchors for name in self._holders[anchor.source]}):
            for edit in _in_recording(first, anchors, self._analysed[name]):
                same = (
                    row for row in rows if row.recording == name and self._is_unmoved(row, edit)
                )
                old = next(same, edit)
                self.placed.append(
                    edit._replace(start=old.start, stop=old.stop, digest=stale or edit.digest)
                )
                left = _without(left, edit.anchors)
        waited = (a for row in rows if not row.recording for a in row.anchors)
        away = [anchor for anchor in waited if anchor.source not in self._kept]  # it may come back
        if left := _joined([*_within(left, self._kept), *away]):
            nowhere = first._replace(recording="", start=0.0, stop=first.stop and 0.0)
            self.waiting.append(nowhere._replace(digest=stale, anchors=left))

    def _is_unmoved(self, old: Edit, new: Edit) -> bool:
        now = _anchors_of(old, self._analysed[old.recording])
        pairs = itertools.permutations([old.anchors, now, new.anchors], 2)
        return not any(_without(one, other) for one, other in pairs)

    def _stays_by_the_clock(self, edit: Edit) -> bool:
        """Whether it is an edit of a gap, or of samples that others have replaced."""
        if edit.recording not in self._analysed:
            return False
        if all(anchor.source in self._kept for anchor in edit.anchors):
            return not edit.anchors
        return bool(_without(self._by_the_clock(edit).anchors, edit.anchors))

    def _by_the_clock(self, edit: Edit) -> Edit:
        """The seconds of a whole file stay as they are, even if its clock is corrected."""
        old, new = self._earlier.get(edit.recording), self._analysed[edit.recording].series[0]
        has_moved = old and old.start and new.start and (old.pieces or new.pieces)
        lag = spans.seconds_between(new.start, old.start) if old and has_moved else 0.0
        start, stop = edit.start + lag, None if edit.stop is None else edit.stop + lag
        edit = edit._replace(start=start if stop is None else max(start, 0.0), stop=stop)
        return edit._replace(anchors=_anchors_of(edit, self._analysed[edit.recording]))


def _in_recording(edit: Edit, anchors: Sequence[Anchor], analysed: _Analysed) -> Iterator[Edit]:
    """An edit, once for each stretch of a recording that has its samples, across any gaps."""
    places = sorted(
        (_shifted(span, portion.shift), replace(anchor, start=span[0], stop=span[1]))
        for portion in analysed.recording.portions
        for anchor in anchors
        if anchor.source == portion.source
        for span in spans.shared([(anchor.start, anchor.stop)], [portion.span])
        if span[1] - span[0] > ROUNDING
    )
    row = _series_of(edit, [anchor for _, anchor in places], analysed.series)
    stretches: list[tuple[Span, list[Anchor]]] = []
    for (start, stop), anchor in places if row else ():
        between = (
            spans.shared([(stretches[-1][0][1], start)], analysed.seconds) if stretches else []
        )
        if stretches and not any(b - a > ROUNDING for a, b in between):
            (first, last), own = stretches.pop()
            stretches.append(((first, max(last, stop)), [*own, anchor]))
        else:
            stretches.append(((start, stop), [anchor]))
    for (start, stop), own in stretches:
        assert row
        yield edit._replace(
            recording=row.recording,
            channel=edit.channel and row.channel,
            start=max(start, 0.0),
            stop=None if edit.stop is None else stop,
            digest=own_digest(row.digest),
            anchors=_joined(own),
        )


def _series_of(edit: Edit, anchors: Sequence[Anchor], series: Sequence[Series]) -> Series | None:
    """That of its channel, which may be called differently in a stay than in its file."""
    keys = {anchor.piece for anchor in anchors}
    named = (row for row in series if edit.channel.casefold() in ("", row.channel.casefold()))
    made_of = (row for row in series if any(piece.key in keys for piece in row.all_pieces))
    return next(named, None) or next(made_of, None)


def _span_of(edit: Edit) -> Span:
    return edit.start, edit.start + MOMENT if edit.stop is None else edit.stop


def _shifted(span: Span, seconds: float) -> Span:
    return span[0] + seconds, span[1] + seconds


def _joined(anchors: Iterable[Anchor]) -> tuple[Anchor, ...]:
    """The same seconds, in as few anchors as can be."""
    seconds = defaultdict(list)
    for anchor in anchors:
        seconds[anchor.source, anchor.piece].append((anchor.start, anchor.stop))
    return tuple(
        Anchor(source, *span, piece)
        for (source, piece), own in sorted(seconds.items())
        for span in spans.union(own)
    )


def _without(anchors: Iterable[Anchor], others: Sequence[Anchor]) -> tuple[Anchor, ...]:
    return tuple(
        replace(anchor, start=start, stop=stop)
        for anchor in anchors
        for start, stop in spans.without(
            [(anchor.start, anchor.stop)],
            [(other.start, other.stop) for other in others if other.source == anchor.source],
        )
        if stop - start > ROUNDING
    )


def _within(anchors: Iterable[Anchor], kept: dict[str, list[Span]]) -> tuple[Anchor, ...]:
    return tuple(
        replace(anchor, start=start, stop=stop)
        for anchor in anchors
        for start, stop in spans.shared([(anchor.start, anchor.stop)], kept.get(anchor.source, ()))
        if stop - start > ROUNDING
    )
