"""Where the key that goes to the next doubt leads."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.storage.edit_log import EXCLUDE, spans_of
from bsdtw_dask.storage.spans import Span
from bsdtw_dask.ui.drawing.overview import Overview, read_overview
from bsdtw_dask.ui.viewer.query import Query
from bsdtw_dask.ui.viewer.recording_list import RecordingList
from bsdtw_dask.ui.viewer.shown import Shown
from bsdtw_dask.ui.viewer.stores import Commit

BEFORE, AFTER = 0.8, 2.0
"""Seconds by which an exclusion makes the time around it unusable too."""
Channels = Iterator[tuple[str, Overview, list[Span]]]
"""The name of each that has beats, those, and what is excluded of it."""


def doubt_in(shown: Shown, time: float, backwards: bool) -> dict[str, Any] | None:
    """The next unusable stretch after or before a time, unless it has been excluded."""
    return _nearest(_shown_channels(shown), time, backwards)


def first_doubt(
    recording_list: RecordingList, title: str, taken: Query, backwards: bool
) -> dict[str, Any] | None:
    """Of another recording. A warning or a failure is one too, and is at its start."""
    listed = recording_list.find(title)
    as_a_whole = {"start": 0} if listed.warnings or listed.status == "failed" else None
    if as_a_whole and not backwards:
        return as_a_whole
    try:
        if listed.commit:  # its signals need not be opened
            channels = _stored_channels(listed.commit, listed.name)
        else:
            channels = _shown_channels(Shown(recording_list, title, taken))
        return _nearest(channels, np.inf if backwards else -np.inf, backwards) or as_a_whole
    except InputError:  # that is a reason to look at it
        return {"start": 0}


def _shown_channels(shown: Shown) -> Channels:
    for lane in shown.lanes:
        if lane.signal:
            while not (overview := lane.track.overview(lane.signal)).whole:
                pass
            yield lane.track.name, overview, shown.excluded(lane)


def _stored_channels(commit: Commit, recording: str) -> Channels:
    results = commit.results
    for series in results.series_of(recording):
        if results["status"][series] == "ok":
            excluded = spans_of(results.applying.get(series, ()), EXCLUDE)
            yield results["channel"][series], read_overview(results, series), excluded


def _nearest(channels: Channels, time: float, backwards: bool) -> dict[str, Any] | None:
    found = []
    for name, overview, excluded in channels:
        spans = overview.spans_to_review
        for start, stop in excluded:
            spans = spans[(spans[:, 0] < start - BEFORE) | (spans[:, 1] > stop + AFTER)]
        chosen = spans[spans[:, 0] < time][-1:] if backwards else spans[spans[:, 0] > time][:1]
        found += [{"channel": name, "start": a, "stop": b} for a, b in chosen.tolist()]
    return (max if backwards else min)(found, key=lambda one: one["start"], default=None)
