"""Writing the segments that edits touch, so that readers need know nothing of edits."""

from collections import defaultdict
from collections.abc import Collection
from functools import partial
from typing import NamedTuple

from bsdtw_dask.dataflow.jobs import Outcomes, Workplace
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.names import ECG
from bsdtw_dask.storage.edit_log import Edit, edits_of
from bsdtw_dask.storage.parts import BEATS, Parts, Slice, part_rows
from bsdtw_dask.storage.reading import read_each, read_slices
from bsdtw_dask.storage.revisions import NEEDED, edits_key, revise
from bsdtw_dask.storage.series import Segment, Series
from bsdtw_dask.storage.snapshot import Snapshot

TASK_BEATS = 2**19


class _Review(NamedTuple):
    series: Series
    slices: list[Slice]
    edits: tuple[list[Edit], list[Edit]]


def with_series(
    work: Workplace, snapshot: Snapshot, rows: list[Series], drop: Collection[str] = ()
) -> Snapshot:
    """With `rows` in place of all series of their recordings, and none of those in `drop`.

    New series take the last places in the view, and edits are applied to their beats.
    """
    arrivals = [row for row in rows if row.arrival is None]
    latest = max(snapshot.series.column("arrival"), default=-1) if arrivals else 0
    for place, row in enumerate(arrivals, latest + 1):
        row.arrival = place
    snapshot = snapshot.replace(series=snapshot.series.changed(rows, drop))
    if not len(snapshot.edits):
        return snapshot
    return with_edits_applied(work, snapshot, {row.recording for row in rows})


def with_edits_applied(
    work: Workplace, snapshot: Snapshot, recordings: Collection[str]
) -> Snapshot:
    """Bring the beats of these recordings in line with the log, from the detector's own."""
    rows, beats = snapshot.series.rows(recording=recordings), snapshot.tables[BEATS]
    edits, leads, jobs = defaultdict(list), defaultdict(set), {}
    for edit in sorted(snapshot.edits.rows(recording=recordings), key=lambda edit: edit.number):
        edits[edit.recording].append(edit)
    for row in (row for row in rows if row.signal == ECG):
        leads[row.recording].add(row.channel)
    slices = {
        one.key: one for one in beats.slices.rows(key=[s.key for r in rows for s in r.segments])
    }
    for row in (row for row in rows if row.segments):
        own = edits_of(edits[row.recording], row.channel, leads[row.recording])
        if row.edits != (key := edits_key(*own)):
            detected, row.edits = [slices[s.key] for s in row.segments if s.beats], key
            jobs[fingerprint(row.segments, key)] = _Review(row, detected, own)
    size = part_rows(sum(beats.slices.column("rows")))
    task, written = partial(_revise, work, beats.parts, size), []
    outcomes = work.compute(
        "Applying edits", task, jobs, lambda job: job.series.detected["beat_count"], TASK_BEATS
    )
    for key, outcome in outcomes.items():
        jobs[key].series.segments = [Segment(*segment) for segment in outcome["segments"]]
        jobs[key].series.reviewed = outcome["figures"]
        written += [Slice(*one) for one in outcome["slices"]]
    return snapshot.with_tables(beats.changed(written)).replace(
        series=snapshot.series.changed(rows)
    )


def _revise(work: Workplace, parts: Parts, size: int, jobs: dict[str, _Review]) -> Outcomes:
    """A segment that these edits leave as the last ones did is not written again."""
    outcomes = {}
    for key, (series, slices, edits) in jobs.items():
        segments, revisions, figures = revise(series, read_slices(parts, slices, NEEDED), *edits)
        known, where = {s.reviewed_key for s in series.segments}, {s.key: s for s in slices}
        new = {name: pair for name, pair in revisions.items() if name not in known}
        sources = [where.get(s.key, Slice(s.key, "", 0, 0, 0, 0)) for s, _ in new.values()]
        revised = (
            (name, revision.apply(next(read_each(parts, [source], parts.types))))
            for (name, (_, revision)), source in zip(new.items(), sources, strict=True)
        )
        written = parts.write(work.generation, revised, size)
        outcomes[key] = {"segments": segments, "figures": figures, "slices": written}
    return outcomes
