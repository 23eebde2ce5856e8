"""Reading a results store: a table of series, and their beats end to end."""

import bisect
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.errors import InputError, unknown_name_error
from bsdtw_dask.io.location import Location, PathLike
from bsdtw_dask.names import CHANNEL_JOINER, LABELS, signal_name
from bsdtw_dask.storage.catalogue import ChannelEntry
from bsdtw_dask.storage.cohort import Cohort, cohort_of, find_channel, has_recording, open_cohort
from bsdtw_dask.storage.edit_log import Edit, edits_of
from bsdtw_dask.storage.opening import open_store
from bsdtw_dask.storage.parts import BEATS, Columns
from bsdtw_dask.storage.reading import TableReader
from bsdtw_dask.storage.root import RESULTS
from bsdtw_dask.storage.series import (
    digest_of,
    metadata_cells_of,
    own_digest,
    segments_of,
    variable_of,
)
from bsdtw_dask.storage.snapshot import Snapshot
from bsdtw_dask.storage.variables import BEAT, WEIGHT


class Results:
    """One snapshot of a results store, with its edits. Series are sorted by recording."""

    def __init__(self, snapshot: Snapshot, at: str | None = None) -> None:
        self.snapshot, self.location, self.at = snapshot, snapshot.location, at
        self.attributes = snapshot.attributes
        len(snapshot.edits)  # read now: a commit may replace them
        self._table = snapshot.series.table.sort_by("recording")
        self._series: Columns = {}
        self.segments = segments = segments_of(self._table)
        """An Arrow table of all segments in order, with the `series` of each."""
        self.offsets = np.append(0, self["beat_count"].cumsum())
        """The index of each series' first beat, and the total."""
        self.reader = TableReader.of(
            snapshot.tables[BEATS], segments["reviewed_key"], segments["reviewed_beats"]
        )
        if self.reader.absent.any():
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
        return len(self._table)

    def __getitem__(self, name: str) -> NDArray[Any]:
        """A variable of the series table."""
        if name not in self._series:
            self._series[name] = variable_of(self._table, name, "reviewed")
        return self._series[name]

    @property
    def count(self) -> int:
        """How many beats there are."""
        return int(self.offsets[-1])

    @cached_property
    def columns(self) -> list[str]:
        """The variables that each beat has."""
        fused = self["channel"][self["signal"] == "multi"].tolist()
        weights = max((channel.count(CHANNEL_JOINER) + 1 for channel in fused), default=0)
        return list(filter(self.reader.parts.has, (*BEAT, *list(WEIGHT)[:weights])))

    @cached_property
    def labels(self) -> Columns:
        """What users see of whose each series is. A line's `signal` tells its site."""
        signals = map(signal_name, self["signal"].tolist(), self["site"].tolist())
        labels = {name: self[name].astype(object) for name in LABELS}
        return labels | {"signal": np.array(list(signals), object)}

    @cached_property
    def metadata_cells(self) -> Columns:
        """Each column of subject metadata as text, which is empty where it is unknown."""
        return metadata_cells_of(self._table)

    def has_series_of(self, other: "Results") -> bool:
        """Whether the two differ at most in their edits and features."""
        labels = ["recording", "subject", "channel", "status", "start", "metadata"]
        same_labels = self._table.select(labels).equals(other._table.select(labels))
        return same_labels and self.segments["key"].equals(other.segments["key"])

    def detected(self, table: str = BEATS) -> TableReader:
        """Reads a table's rows for the detector's own beats, as they were before any edit."""
        segments = self.segments
        return TableReader.of(self.snapshot.tables[table], segments["key"], segments["beats"])

    @cached_property
    def edits(self) -> list[Edit]:
        """The log, in the order in which the edits were made."""
        return sorted(self.snapshot.edits.rows(), key=lambda edit: edit.number)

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
    def cohort(self) -> Cohort:
        """The signals."""
        with suppress(InputError):  # a later commit may have replaced the catalogue
            return cohort_of(self.snapshot)
        return open_cohort(self.location.url, at=self.at)

    def channels(self, series: int) -> list[ChannelEntry]:
        """The signals that a series' beats came from."""
        recording, channel = str(self["recording"][series]), str(self["channel"][series])
        names = channel.split(CHANNEL_JOINER) if self["signal"][series] == "multi" else [channel]
        if not has_recording(self.cohort, recording):
            raise InputError(
                f"{self.location}: the signals of {recording} are gone from its cohort; put them "
                "back, or run its source again"
            )
        channels = [find_channel(self.cohort, recording, name) for name in names]
        if digest_of(channels) != own_digest(str(self["digest"][series])):
            raise InputError(
                f"{self.location}: the signal of {recording} has changed since its beats were "
                "found; repeat `bsdtw run` with --refresh"
            )
        return channels
