"""Reading a results store: a table of series, and their beats end to end."""

import bisect
import copy
import itertools
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bsdtw_dask.errors import InputError, unknown_name_error
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location, PathLike
from bsdtw_dask.names import CHANNEL_JOINER, LABELS, signal_name
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue.channels import ChannelEntry
from bsdtw_dask.storage.edit_log import REVIEW, Edit, edits_of, spans_of
from bsdtw_dask.storage.lines import line_of
from bsdtw_dask.storage.opening import open_store
from bsdtw_dask.storage.parts import BEATS, Columns
from bsdtw_dask.storage.reading import TableReader
from bsdtw_dask.storage.root import RESULTS
from bsdtw_dask.storage.series import (
    Figures,
    metadata_cells_of,
    own_digest,
    segments_of,
    variable_of,
)
from bsdtw_dask.storage.signal_store import SignalStore, channels_behind
from bsdtw_dask.storage.snapshot import Snapshot
from bsdtw_dask.storage.variables import BEAT, WEIGHT

FEW_SERIES = 2**16
UNSEEN = 1.0
"""Seconds that a review may leave out, such as those by which a stay's channels differ."""
_USUAL_COLUMNS = (
    *("subject", "channel", "signal", "status", "reason", "start", "fs", "duration", "digest"),
    *("units", "site", "metadata", "clock_steps", "warning", "arrival", "algorithm", "segments"),
)
"""Of few series these are decoded together, which is quicker. Of many, that would take memory."""


class Results:
    """One snapshot of a results store, with its edits. Series are sorted by recording."""

    def __init__(self, snapshot: Snapshot, at: str | None = None) -> None:
        self.snapshot, self.location, self.at = snapshot, snapshot.location, at
        self.attributes = snapshot.attributes
        len(snapshot.edits)  # read now: a commit may replace them
        held = _USUAL_COLUMNS if len(snapshot.series) <= FEW_SERIES else ()
        self._table = snapshot.series.columns("recording", "reviewed", *held)
        self.places = pc.sort_indices(self._table["recording"]).to_numpy().astype(np.int64)
        """Where each series is in the snapshot's list."""
        self._series: Columns = {}
        self.segments = segments = segments_of(self.column("segments"))
        """An Arrow table of all segments in order, with the `series` of each."""
        self.offsets = np.append(0, self["beat_count"].cumsum())
        """The index of each series' first beat, and the total."""
        with_beats = segments["reviewed_key"].filter(pc.greater(segments["reviewed_beats"], 0))
        stored = snapshot.tables[BEATS].slices.columns("key")["key"]
        if pc.index_in(with_beats, stored).null_count:
            raise InputError(
                f"{self.location}: some beats are in no part; restore it from a backup"
            )

    @classmethod
    def of(cls, path: PathLike | Location, at: str | None = None) -> "Results":
        """The store as it is now, or as it was at a tag."""
        return open_store(Location.of(path), RESULTS, partial(cls, at=at), at)

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, name: str) -> NDArray[Any]:
        """A variable of the series table."""
        if name not in self._series:
            self._series[name] = variable_of(self.column(name), name)
        return self._series[name]

    def column(self, name: str) -> Any:
        """An Arrow column of the series, or one of their reviewed figures."""
        return self.listed_column(name).take(self.places)

    def listed_column(self, name: str) -> Any:
        """The same, in the order of the snapshot's list."""
        if name in Figures.__struct_fields__:
            return pc.struct_field(self._table["reviewed"], name)
        is_held = name in self._table.schema.names
        return (self._table if is_held else self.snapshot.series.columns(name))[name]

    @cached_property
    def clock_steps(self) -> Any:
        """The Arrow column of that name."""
        return self.column("clock_steps").combine_chunks()

    def with_steady_clocks(self) -> "Results":
        """The same, but that each clock is the start plus the seconds since."""
        steady = copy.copy(self)
        steady.clock_steps = pa.array([[]] * len(self), self.clock_steps.type)
        return steady

    @cached_property
    def reader(self) -> TableReader:
        """Reads the beats, as the edits leave them."""
        keys, rows = self.segments["reviewed_key"], self.segments["reviewed_beats"]
        return TableReader.of(self.snapshot.tables[BEATS], keys, rows)

    @cached_property
    def analysed(self) -> NDArray[np.bool_]:
        """Which series were analysed, and so have rows in the derived tables."""
        return np.bincount(self.segments["series"].to_numpy(), minlength=len(self)) > 0

    @cached_property
    def lines(self) -> Columns:
        """The columns `units` and `site`."""
        facts = ("signal", "units", "site", "pressure_share", "mean_systole")
        lines = map(line_of, *(self[name].tolist() for name in facts))
        units, sites = np.fromiter(itertools.chain.from_iterable(lines), object).reshape(-1, 2).T
        return {"units": units, "site": sites}

    @property
    def count(self) -> int:
        """How many beats there are."""
        return int(self.offsets[-1])

    @cached_property
    def columns(self) -> list[str]:
        """The variables that each beat has."""
        fused = self["channel"][self["signal"] == "multi"].tolist()
        weights = max((channel.count(CHANNEL_JOINER) + 1 for channel in fused), default=0)
        return list(filter(self.snapshot.tables[BEATS].parts.has, (*BEAT, *list(WEIGHT)[:weights])))

    @cached_property
    def labels(self) -> Columns:
        """What users see of whose each series is."""
        return {
            name: self.shown_signals if name == "signal" else self[name].copy() for name in LABELS
        }

    @cached_property
    def shown_signals(self) -> NDArray[Any]:
        """The `signal` of each series as users see it, which tells a line's site."""
        signals, lines = self["signal"].copy(), self["site"] != ""
        signals[lines] = list(map(signal_name, signals[lines], self["site"][lines]))
        return signals

    @cached_property
    def metadata_cells(self) -> Columns:
        """Each column of subject metadata as text, which is empty where it is unknown."""
        return metadata_cells_of(self.column("metadata"))

    def has_series_of(self, other: "Results") -> bool:
        """Whether the two differ at most in their edits and features."""
        labels = ["recording", "subject", "channel", "status", "start", "clock_steps", "metadata"]
        same_labels = all(self.column(name).equals(other.column(name)) for name in labels)
        return same_labels and self.segments["key"].equals(other.segments["key"])

    def detected(self, table: str = BEATS) -> TableReader:
        """Reads a table's rows for the detector's own beats, as they were before any edit."""
        segments = self.segments
        return TableReader.of(self.snapshot.tables[table], segments["key"], segments["beats"])

    @cached_property
    def edits(self) -> list[Edit]:
        """The log, in the order in which the edits were made. One that was cut has several rows."""
        rows = self.snapshot.edits.rows()
        return sorted(rows, key=lambda edit: (edit.number, edit.recording, edit.start))

    @cached_property
    def applying(self) -> dict[int, list[Edit]]:
        """The edits of each series that has any."""
        by_recording = defaultdict(list)
        for edit in self.edits:
            by_recording[edit.recording].append(edit)
        return {
            series: own
            for name, edits in by_recording.items()
            for series in self.series_of(name)
            if (own := edits_of(edits, self["channel"][series], ())[0])
        }

    @cached_property
    def reviewed(self) -> NDArray[np.bool_]:
        """Which series are of a recording that a person has reviewed, all of it as it is now."""
        reviews, found = defaultdict(list), np.zeros(len(self), bool)
        for edit in (edit for edit in self.edits if edit.action == REVIEW):
            reviews[edit.recording].append(edit)
        pieces = self.column("pieces").to_pylist() if reviews else []
        for name, own in reviews.items():
            series = self.series_of(name)
            digests = set(map(self.seen_digest, series))
            seen = spans_of((edit for edit in own if edit.digest in digests), REVIEW)
            held = [(one["start"], one["stop"]) for s in series for one in pieces[s]]
            held += [(0.0, self["duration"][s]) for s in series if not pieces[s]]
            unseen = spans.without(spans.union(held), seen)
            found[series] = bool(seen) and all(stop - start < UNSEEN for start, stop in unseen)
        return found

    def seen_digest(self, series: int) -> str:
        """For an edit: that of a series' own samples or, if it has none, of the reason."""
        is_ok = self["status"][series] == "ok"
        return own_digest(self["digest"][series]) if is_ok else fingerprint(self["reason"][series])

    def detected_times(self, series: int) -> NDArray[Any]:
        """Those of the detector's own beats."""
        detected, owners = self.detected(), self.segments["series"].to_numpy()
        first, stop = detected.starts[owners.searchsorted([series, series + 1])]
        return detected.read(["time"], first, stop)["time"]

    def series_of(self, recording: str) -> range:
        """The series of one recording; none if there is no such recording."""
        names = self["recording"]
        return range(bisect.bisect_left(names, recording), bisect.bisect_right(names, recording))

    def beats(self, columns: Iterable[str], first: int, stop: int) -> Columns:
        """Some columns of beats `first` to `stop`."""
        return self.reader.read(columns, int(first), int(stop))

    def segments_in(self, series: NDArray[np.int64]) -> NDArray[np.int64]:
        """The places of the segments of some series, in the order of those."""
        owners = self.segments["series"].to_numpy()
        firsts, stops = owners.searchsorted([series, series + 1])
        counts = stops - firsts
        return np.arange(counts.sum()) + (stops - counts.cumsum()).repeat(counts)

    def find(self, **wanted: str | Iterable[str] | None) -> NDArray[np.int64]:
        """The series with the given `recording`, `subject` or `channel`."""
        chosen = np.ones(len(self), bool)
        for name, value in wanted.items():
            if value is not None:
                matches = np.zeros(len(self), bool)
                for one in [value] if isinstance(value, str) else value:
                    if not (match := chosen & (self[name] == str(one))).any():
                        names = sorted(set(self[name][chosen].tolist()))
                        raise unknown_name_error(name, str(one), names, self.location.url)
                    matches |= match
                chosen = matches
        return np.flatnonzero(chosen)

    @cached_property
    def signals(self) -> SignalStore:
        """The signals, or an error if they are gone."""
        with suppress(InputError):  # a later commit may have replaced the catalogue
            return SignalStore.of(self.snapshot)
        return SignalStore.open(self.location, self.at)

    @cached_property
    def has_signals(self) -> NDArray[np.bool_]:
        """Which series still have the samples that their beats came from."""
        found = np.zeros(len(self), bool)
        for series in range(len(self)) if self.signals_if_any else ():
            with suppress(InputError):
                found[series] = bool(self.channels(series))
        return found

    def check_has_one_channel(self, series: Any = slice(None)) -> None:
        """Refuse series that fuse channels, for work that needs the samples of each beat."""
        if np.any(self["signal"][series] == "multi"):
            raise InputError(
                f"{self.location}: this needs the beats of one pulse channel; use another method"
            )

    @property
    def signals_if_any(self) -> SignalStore | None:
        """The signals, or None if they are gone."""
        with suppress(InputError):
            return self.signals
        return None

    def channels(self, series: int) -> list[ChannelEntry]:
        """The signals that a series' beats came from."""
        if (recording := self["recording"][series]) not in self.signals:
            raise InputError(
                f"{self.location}: the signals of {recording} are gone from its cohort; put them "
                "back, or run its source again"
            )
        about = (self[name][series] for name in ("channel", "signal", "digest"))
        if not (channels := channels_behind(self.signals.entry(recording), *about)):
            raise InputError(
                f"{self.location}: the signal of {recording} has changed since its beats were "
                "found; repeat `bsdtw run` with --refresh"
            )
        return channels
