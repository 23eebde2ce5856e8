"""The viewer's routes: each public method of `Request` answers the route of its name."""

import math
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np

from bsdtw_dask.commands.edit import change_log
from bsdtw_dask.errors import InputError
from bsdtw_dask.methods.settings import check_rate, check_signal
from bsdtw_dask.names import PULSE_SIGNALS
from bsdtw_dask.storage.edit_log import EXCLUDE, Edit
from bsdtw_dask.tables.arguments import writable
from bsdtw_dask.ui.viewer import numerics, responses
from bsdtw_dask.ui.viewer.episodes import episodes_of, next_episode
from bsdtw_dask.ui.viewer.feature_export import feature_batches
from bsdtw_dask.ui.viewer.figures import Label, figures
from bsdtw_dask.ui.viewer.recording_list import RecordingList
from bsdtw_dask.ui.viewer.responses import Panel
from bsdtw_dask.ui.viewer.tracks import Track

MAX_LISTED = 100
Answer = dict[str, Any]


class Request:
    """One query string. Its `recording` is a number in the `RecordingList`."""

    def __init__(self, recording_list: RecordingList, query: dict[str, str]) -> None:
        self._recording_list, self._query = recording_list, query
        self._recording = int(self._number("recording"))

    def recordings(self) -> Answer:
        """The recordings whose name or subject holds `search`; or the one with `name`."""
        text, name = self._query.get("search", "").casefold(), self._query.get("name")
        matches = [
            (number, listed)
            for number, listed in enumerate(self._recording_list.recordings)
            if name in (None, listed.name) and text in f"{listed.name} {listed.subject}".casefold()
        ]
        shown = matches[max(int(self._number("skip")), 0) :][:MAX_LISTED]
        rows = [listed.summary() | {"number": number} for number, listed in shown]
        return {"rows": rows, "count": len(matches)}

    def figures(self) -> Answer:
        """The empty figures for a recording."""
        panels = self._panels(self._recording)
        labels = tuple(Label(track.name, track.units, signal) for track, signal in panels)
        has_episodes = self._recording_list.recordings[self._recording].store is not None
        has_pressures = any(one.kind == numerics.PRESSURE for one in self._numerics())
        return figures(labels, bool(panels[0].track.start), has_episodes, has_pressures)

    def overview(self) -> Answer:
        """All that holds for the whole of a recording."""
        panels = self._panels(self._recording)
        listed = self._recording_list.recordings[self._recording]
        edits = [edit._replace(anchors=())._asdict() for edit in self._edits(self._recording)]
        excluded = [spans.ravel() for spans in self._excluded(self._recording, panels)]
        known: Answer = listed.summary() | {"edits": edits, "excluded": excluded}
        known |= responses.recording_info(panels)
        known["episodes"] = listed.store and episodes_of(listed.store.derived, listed.name)
        known["numerics"] = numerics.points(self._numerics(), 0, known["duration"], responses.BINS)
        return known | responses.overview(panels)

    def stretch(self) -> Answer:
        """Every channel from `start` to `stop`."""
        panels = self._panels(self._recording)
        longest = max(panel.track.seconds for panel in panels)
        start, stop = (min(max(self._number(n), 0), longest) for n in ("start", "stop"))
        return {
            "lanes": [responses.stretch(panel, start, max(start, stop)) for panel in panels],
            "numerics": numerics.points(self._numerics(), start, stop, responses.BINS),
        }

    def beat(self) -> Answer:
        """The beat of `panel` at `time`."""
        panel = self._panel()
        return responses.beat(panel, min(max(self._number("time"), 0), panel.track.seconds))

    def doubt(self) -> Answer:
        """The next unusable stretch after or before `time`; or a recording that has warnings."""
        backwards, time = "backwards" in self._query, self._number("time")
        end, step = (-1, -1) if backwards else (len(self._recording_list.recordings), 1)
        for number in range(self._recording, end, step):
            summary = self._recording_list.recordings[number].summary()
            here = number == self._recording
            if not here and summary["warnings"] and not backwards:
                return {"number": number, "start": 0}
            try:
                panels = self._panels(number)
            except InputError:  # that is a reason to look at it
                return {"number": number, "start": 0}
            after = time if here else -step * np.inf
            if found := responses.next_to_review(
                panels, self._excluded(number, panels), after, backwards
            ):
                return {"number": number} | dict(zip(("lane", "start", "stop"), found, strict=True))
            if not here and summary["warnings"]:
                return {"number": number, "start": 0}
        return {"number": None}

    def episode(self) -> Answer:
        """The next episode after or before `time` and `kind`, here or in another recording."""
        backwards, after = "backwards" in self._query, (self._number("time"), self._number("kind"))
        listed = self._recording_list.recordings
        numbers = range(self._recording, *((-1, -1) if backwards else (len(listed), 1)))
        if self._recording not in range(len(listed)):
            raise InputError("there is no such recording; pick one from the list")
        for store, group in groupby(numbers, lambda number: listed[number].store):
            names = {listed[number].name: number for number in group}
            here = self._recording in names.values()
            since = after if here else (math.inf if backwards else -math.inf, 0)
            if store and (found := next_episode(store.derived, list(names), since, backwards)):
                return found | {"number": names[found["recording"]]}
        return {"number": None}

    def edit(self) -> Answer:
        """Add an edit of `panel`, or of all channels without one, or `undo` one."""
        self._recording_list.tracks(self._recording, None)
        if not (store := (listed := self._recording_list.recordings[self._recording]).store):
            raise InputError("only a results store can be edited; `bsdtw run` makes one")
        line = {name: self._query.get(name) for name in ("start", "stop", "action", "note")}
        if "lane" in self._query:
            if (series := self._panel().track.series) is None:
                raise InputError("that channel was not analysed; choose another")
            line["channel"] = str(store.results["channel"][series])
        undo = {int(self._number("undo"))} if "undo" in self._query else set()
        lines = [] if undo else [line | {"recording": listed.name}]
        return {"edits": len(change_log(writable(store.results), listed.name, lines, undo))}

    def features(self) -> Iterator[Any]:
        """One channel's beats with their features."""
        _, track, signal = self._chosen(self._recording)
        if track.is_fused(signal):
            raise InputError("features need the beats of one pulse channel; choose a signal type")
        return feature_batches(track, signal)

    def _number(self, name: str, default: float = 0) -> float:
        try:
            if math.isfinite(value := float(self._query.get(name, default))):
                return value
        except ValueError:
            pass
        raise InputError(f"{name} must be a number")

    def _chosen(self, number: int) -> tuple[list[Track], Track, str]:
        """A recording's channels, the one that `channel` names, and its kind or `signal`."""
        fs = check_rate(self._number("fs")) if "fs" in self._query else None
        tracks, name = list(self._recording_list.tracks(number, fs)), self._query.get("channel", "")
        named = [track for track in tracks if track.name.casefold() == name.casefold()]
        pulses = [t for t in tracks if t.series is not None or t.signal in PULSE_SIGNALS]
        track = (named or pulses or tracks)[0]
        if "signal" in self._query:
            return tracks, track, check_signal(self._query["signal"])[0]
        known = track.series is not None or track.signal in PULSE_SIGNALS
        return tracks, track, track.signal if known else "ppg"

    def _panels(self, number: int) -> list[Panel]:
        """A recording's panels.

        A results store shows only its own beats, unless others are asked for.
        """
        tracks, chosen, signal = self._chosen(number)
        stored = self._recording_list.recordings[number].store is not None
        return [
            Panel(track, signal if track is chosen else track.signal if shown else None)
            for track in sorted(tracks, key=lambda track: track.signal != "ecg")
            for shown in [track.series is not None if stored else track.signal in PULSE_SIGNALS]
        ]

    def _panel(self) -> Panel:
        panels = self._panels(self._recording)
        if not 0 <= (index := int(self._number("lane"))) < len(panels):
            raise InputError("there is no such channel; click on one")
        return panels[index]

    def _numerics(self) -> list[numerics.Readings]:
        listed = self._recording_list.recordings[self._recording]
        return listed.store.numerics(listed.name) if listed.store else []

    def _edits(self, number: int) -> list[Edit]:
        listed = self._recording_list.recordings[number]
        log = listed.store.results.edits if listed.store else []
        return [edit for edit in log if edit.recording == listed.name]

    def _excluded(self, number: int, panels: list[Panel]) -> list[Any]:
        store = self._recording_list.recordings[number].store
        applying: dict[Any, list[Edit]] = store.results.applying if store else {}
        return [
            np.reshape(
                [e[2:4] for e in applying.get(panel.track.series, ()) if e.action == EXCLUDE],
                (-1, 2),
            )
            for panel in panels
        ]
