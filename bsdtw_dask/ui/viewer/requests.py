"""The viewer's routes: each public method of `Request` answers the route of its name."""

import math
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.ui.viewer import editing, numerics, responses
from bsdtw_dask.ui.viewer.doubts import doubt_in, first_doubt
from bsdtw_dask.ui.viewer.episodes import episodes_of, next_episode
from bsdtw_dask.ui.viewer.feature_export import feature_batches
from bsdtw_dask.ui.viewer.figures import Label, Layout, figures
from bsdtw_dask.ui.viewer.listing import Listing, summary_of
from bsdtw_dask.ui.viewer.query import Query
from bsdtw_dask.ui.viewer.recording_list import RecordingList
from bsdtw_dask.ui.viewer.shown import Shown
from bsdtw_dask.ui.viewer.times import seconds_at

MAX_LISTED = 100
Answer = dict[str, Any]


class Request:
    """One query string. Its `recording` is a title in the `RecordingList`."""

    def __init__(self, recording_list: RecordingList, query: Query, defaults: Query) -> None:
        """`defaults` says how the command takes a recording that the query does not name."""
        recording_list.refresh()
        self._recording_list, self._query, self._defaults = recording_list, query, defaults
        self._title, self._backwards = query.get("recording", ""), "backwards" in query

    def changes(self) -> Answer:
        """The list's `version`, and how many recordings have come, changed and gone `since` one."""
        changes = self._recording_list.changes[:]
        counts = sum(changes[int(self._query.number("since")) :], Counter[str]())
        is_listed = self._title in self._recording_list.recordings
        return {"version": len(changes), "counts": counts, "listed": is_listed}

    def recordings(self) -> Answer:
        """The `most` first that pass the filter, and the columns of metadata."""
        titles, every = self._listing.titles, self._recording_list.recordings.values()
        return {
            "rows": self._listing.rows(titles[: int(self._query.number("most")) or MAX_LISTED]),
            "count": len(titles),
            "rank": self._listing.rank,
            "total": len(every),
            "reviewed": sum(listed.is_reviewed for listed in every),
            "columns": sorted(set().union(*(listed.metadata for listed in every))),
        }

    def figures(self) -> Answer:
        """The empty figures for a recording, and their legend."""
        return figures(self._layout)

    def overview(self) -> Answer:
        """All that holds for the whole of a recording."""
        shown = self._shown
        of_its_store = {
            "seen": shown.seen,
            "editable": shown.is_editable,
            "edits": shown.listed_edits(),
            "excluded": [np.ravel(shown.excluded(lane)) for lane in shown.lanes],
            "episodes": self._episodes,
            "numerics": numerics.points(shown.numerics, 0, shown.duration, responses.BINS),
        }
        summary = summary_of(self._title, shown.listed) | {"layout": fingerprint(self._layout)}
        return summary | responses.overview(shown) | of_its_store

    def stretch(self) -> Answer:
        """Every channel from `start` to `stop`."""
        shown, (start, stop) = self._shown, map(self._seconds, ("start", "stop"))
        return {
            "lanes": [responses.stretch(lane, start, max(start, stop)) for lane in shown.lanes],
            "numerics": numerics.points(shown.numerics, start, stop, responses.BINS),
        }

    def beat(self) -> Answer:
        """The beat of `lane` at `time`."""
        return responses.beat(self._shown.lane(self._query.number("lane")), self._seconds("time"))

    def count(self) -> Answer:
        """How many beats an edit from `start` to `stop` would meet, in `lane` or in `all`."""
        shown, limits = self._shown, map(self._seconds, ("start", "stop"))
        lanes = shown.lanes if "all" in self._query else [shown.lane(self._query.number("lane"))]
        return {"beats": shown.count_beats(lanes, *limits)}

    def time(self) -> Answer:
        """The seconds that a `text` means, `near` those in view."""
        shown, text = self._shown, self._query.get("text", "")
        return {"time": seconds_at(text, shown.start, shown.duration, self._seconds("near"))}

    def doubt(self) -> Answer:
        """The next doubt after or before `time`, here or further on in the list."""
        for title in self._listing.onward(self._title, self._backwards):
            if title == self._title:
                found = self._doubt_here()
            else:
                found = first_doubt(self._recording_list, title, self._defaults, self._backwards)
            if found:
                return found | {"recording": title}
        return {"recording": None}

    def episode(self) -> Answer:
        """The next episode after or before `time` and `kind`, here or further on in the list."""
        listed, backwards = self._recording_list.recordings, self._backwards
        onward, only = self._listing.onward(self._title, backwards), self._query.get("episodes", "")
        for commit, group in groupby(onward, lambda title: listed[title].commit):
            titles = {listed[title].name: title for title in group}
            after = math.inf if backwards else -math.inf, 0.0
            if self._title in titles.values():
                after = self._query.number("time"), self._query.number("kind")
            found = commit and next_episode(commit.derived, [*titles], after, backwards, only)
            if found:
                return found | {"recording": titles[found["recording"]]}
        return {"recording": None}

    def edit(self) -> Answer:
        """Save an edit. The answer has its number, if it is a new one."""
        return {"numbers": editing.save(self._shown, self._query)}

    def features(self) -> tuple[str, Iterator[Any]]:
        """A file's name, and the beats of `lane` with their features."""
        lane = self._shown.lane(self._query.number("lane"))
        if not (lane.signal and lane.has_features):
            raise InputError("features need the beats of one pulse channel; choose another lane")
        name = f"{self._shown.listed.name}_{lane.track.name}_features.csv"
        return name, feature_batches(lane.track, lane.signal)

    @cached_property
    def _shown(self) -> Shown:
        return Shown(self._recording_list, self._title, self._query)

    @cached_property
    def _listing(self) -> Listing:
        return Listing(self._recording_list.recordings, self._query)

    @cached_property
    def _episodes(self) -> dict[str, Any] | None:
        commit = self._shown.commit
        return episodes_of(commit.derived, self._shown.listed.name) if commit else None

    @cached_property
    def _layout(self) -> Layout:
        shown, kinds = self._shown, self._episodes["kinds"] if self._episodes else ()
        labels = (
            Label(one.track.name, one.track.units, one.signal, one.site) for one in shown.lanes
        )
        readings = tuple((one.name, one.kind, one.marker) for one in shown.numerics)
        return Layout(tuple(labels), bool(shown.start), kinds, readings, shown.commit is not None)

    def _seconds(self, name: str) -> float:
        return min(max(self._query.number(name), 0), self._shown.duration)

    def _doubt_here(self) -> Answer | None:
        try:
            shown = self._shown
        except InputError:  # the page says why
            return None
        return doubt_in(shown, self._query.number("time"), self._backwards)
