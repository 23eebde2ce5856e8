"""One recording as the page shows it: its lanes, and what its store says of it."""

from collections import Counter
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.methods.settings import check_rate, check_signal
from bsdtw_dask.methods.waveform.units import mmhg_per_unit
from bsdtw_dask.names import PULSE_SIGNALS, SYSTEMIC
from bsdtw_dask.readers.channels import site_of
from bsdtw_dask.storage.edit_log import EXCLUDE, REVIEW, Edit, spans_of
from bsdtw_dask.storage.revisions import apply_in_turn
from bsdtw_dask.storage.spans import Span
from bsdtw_dask.ui.viewer.numerics import Readings
from bsdtw_dask.ui.viewer.query import Query
from bsdtw_dask.ui.viewer.recording_list import RecordingList
from bsdtw_dask.ui.viewer.tracks import Track


class Lane(NamedTuple):
    """A channel on the page."""

    track: Track
    signal: str | None
    """The kind of signal as which its beats are shown; None for no beats."""

    @property
    def series(self) -> int | None:
        """Its place in the results store, if the beats that it shows are the stored ones."""
        return self.track.series if self.signal == self.track.signal else None

    @property
    def has_features(self) -> bool:
        """Whether its beats are those of one pulse channel."""
        return self.signal in PULSE_SIGNALS

    @property
    def site(self) -> str:
        """That of the monitor's pressures that are drawn on it; empty for none."""
        site, units = site_of(self.track.name), self.track.units
        is_in_mmhg = mmhg_per_unit(units or "mmHg") == 1
        return site or SYSTEMIC if is_in_mmhg and (self.signal == "abp" or site) else ""


class Shown:
    """`taken` may give the rate `fs` of a file, and a `channel` that is taken as a `signal`."""

    def __init__(self, recording_list: RecordingList, title: str, taken: Query) -> None:
        fs = check_rate(taken.number("fs")) if "fs" in taken else None
        self.listed, self._tracks = recording_list.tracks(title, fs)
        self.commit, self._taken = self.listed.commit, taken

    @cached_property
    def lanes(self) -> list[Lane]:
        """A results store shows only its own beats, unless others are asked for."""
        tracks, name = self._tracks, self._taken.get("channel", "").casefold()
        pulses = [t for t in tracks if t.series is not None or t.signal in PULSE_SIGNALS]
        signals = {t: t.signal for t in pulses if t.series is not None or not self.commit}
        named = [track for track in tracks if track.name.casefold() == name]
        if candidates := named or pulses or tracks:
            chosen, asked = candidates[0], self._taken.get("signal")
            own = chosen.signal if chosen in pulses else "ppg"
            signals[chosen] = check_signal(asked)[0] if asked else own
        return [Lane(t, signals.get(t)) for t in sorted(tracks, key=lambda t: t.signal != "ecg")]

    def lane(self, number: float) -> Lane:
        """One of them, or an error."""
        if not 0 <= number < len(self.lanes):
            raise InputError("there is no such channel; click on one")
        return self.lanes[int(number)]

    @property
    def duration(self) -> float:
        """That of its longest channel so far."""
        return max((track.seconds for track in self._tracks), default=0.0)

    @property
    def start(self) -> str:
        """The date and time at which its axis begins; empty if that shows the time since."""
        return self.lanes[0].track.start if self.lanes else ""

    @property
    def seen(self) -> str:
        """The page gives it back with each edit, which is then known to be of these samples."""
        return fingerprint(self.listed.content)

    @property
    def is_editable(self) -> bool:
        """A tag is not."""
        return bool(self.commit and self.commit.results.at is None)

    @property
    def numerics(self) -> list[Readings]:
        """The monitor's rates and pressures."""
        return self.commit.numerics(self.listed.name) if self.commit and self.lanes else []

    @property
    def edits(self) -> list[Edit]:
        """Its part of the log."""
        log = self.commit.results.edits if self.commit else []
        return [edit for edit in log if edit.recording == self.listed.name]

    def excluded(self, lane: Lane) -> list[Span]:
        """The stretches of one of its lanes that a reviewer has excluded."""
        applying: dict[Any, list[Edit]] = self.commit.results.applying if self.commit else {}
        spans = spans_of(applying.get(lane.series, ()), EXCLUDE)
        return [(start, min(stop, self.duration)) for start, stop in spans]

    def listed_edits(self) -> list[dict[str, Any]]:
        """Each with the number of `beats` that it met, in all of its channels."""
        if not self.commit:
            return []
        results, met = self.commit.results, Counter[Edit]()
        for series in results.series_of(self.listed.name):
            if own := results.applying.get(series):
                counts = apply_in_turn(results.detected_times(series), own).met
                met.update(dict(zip(own, counts, strict=True)))
        fields = ("number", "action", "channel", "start", "stop", "note")
        return [
            {name: getattr(edit, name) for name in fields}
            | {"beats": None if edit.action == REVIEW else met[edit]}
            for edit in self.edits
        ]

    def count_beats(self, lanes: list[Lane], start: float, stop: float) -> int:
        """The stored ones that some of its lanes have in a stretch."""
        tracks = {lane.track.series: lane.track for lane in lanes if lane.track.series is not None}
        times = (track.overview(track.signal).times for track in tracks.values())
        return sum(int(np.ptp(own.searchsorted([start, stop]))) for own in times)
