"""The beats as edits leave them. They are stored, so that readers need know nothing of edits."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from bsdtw_dask.dataflow.job import Job
from bsdtw_dask.dataflow.workspace import Workspace
from bsdtw_dask.names import ECG
from bsdtw_dask.storage.edit_log import Edit, edits_of
from bsdtw_dask.storage.parts import BEATS, Slice
from bsdtw_dask.storage.revisions import NEEDED, edits_key, revise
from bsdtw_dask.storage.series import Series

COST = 0.05


class Review(NamedTuple):
    """A series whose stored beats do not follow the log."""

    row: Series
    own: list[Edit]
    of_the_lead: list[Edit]


def reviews(job: Job) -> Iterator[Review]:
    """Those that are due. A stretch has none, since an edit may reach across segments."""
    leads = {one.row.channel for one in job.series if one.row.signal == ECG}
    for row in [] if job.is_stretch else [one.row for one in job.analysed]:
        own, of_the_lead = edits_of(job.edits, row.channel, leads)
        is_lost = any(
            s.reviewed_beats and s.reviewed_key not in job.slices[BEATS] for s in row.segments
        )
        if is_lost or row.edits != edits_key(own, of_the_lead):
            yield Review(row, own, of_the_lead)


def apply_edits(workspace: Workspace, jobs: Iterable[Job]) -> None:
    """From the detector's own beats. A segment that comes out as it was is not written again."""
    due = [(job, review) for job in jobs for review in reviews(job)]
    for job, (row, own, of_the_lead) in due:
        stored = job.slices[BEATS]
        detected = {s.key: stored[s.key] if s.beats else Slice.empty(s.key) for s in row.segments}
        parts = list(workspace.read(BEATS, detected.values(), NEEDED))
        beats = {name: np.concatenate([part[name] for part in parts]) for name in NEEDED}
        segments, revisions, figures = revise(row, beats, own, of_the_lead)
        for key, (segment, revision) in revisions.items():
            if segment.reviewed_beats and key not in stored:
                (whole,) = workspace.read(
                    BEATS, [detected[segment.key]], workspace.parts[BEATS].types
                )
                job.add(BEATS, workspace.put(BEATS, key, revision.apply(whole), group="edited"))
        row.segments = segments
        row.reviewed = figures
        row.edits = edits_key(own, of_the_lead)
