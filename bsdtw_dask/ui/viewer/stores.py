"""What the list says of each recording, and how it follows a store that changes."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, lru_cache, partial
from itertools import groupby
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from bsdtw_dask.analysis.derived import DerivedTables
from bsdtw_dask.analysis.recordings import recording_columns
from bsdtw_dask.dataflow.tables.episodes import EPISODES
from bsdtw_dask.io.location import Location
from bsdtw_dask.methods.episodes.definitions import KINDS, SENSOR_FAULT
from bsdtw_dask.storage.cohort import open_cohort, signals_of
from bsdtw_dask.storage.opening import state_of
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.root import RESULTS
from bsdtw_dask.ui.viewer import opening
from bsdtw_dask.ui.viewer.numerics import Readings, read_comparable
from bsdtw_dask.ui.viewer.tracks import Track

EpisodeCounts = Mapping[str, Counter[str]]
"""By recording, how many of each kind it has. Sensor faults are not the patient's, and left out."""


class ListedRecording(NamedTuple):
    """A recording in the list."""

    name: str
    open: Callable[[float | None], Sequence[Track]]
    """Given the rate of a file that states none."""
    subject: str = ""
    metadata: Mapping[str, str] = MappingProxyType({})
    content: str = ""
    """It is different once the name stands for other samples, or for another subject's."""
    commit: "Commit | None" = None
    """The rest is known only of the recordings of a results store."""
    status: str = "ok"
    reason: str = ""
    usable: float | None = None
    """The share of its least usable channel."""
    warnings: Sequence[str] = ()
    is_reviewed: bool = False


class Commit:
    """A results store as one commit left it."""

    def __init__(self, results: Results) -> None:
        self.results, self.derived = results, DerivedTables(results)
        self.numerics = lru_cache(1)(self._read_numerics)
        """A recording's rates and pressures. The last ones are kept, since every view asks."""

    def recordings(self) -> Iterator[ListedRecording]:
        """All, with those that failed or were skipped."""
        results, table = self.results, recording_columns(self.results)
        table["usable"] = np.nan_to_num(table["usable"])
        cells = {name: column.tolist() for name, column in table.items()}
        metadata = {name: column.tolist() for name, column in results.metadata_cells.items()}
        for name, group in groupby(range(len(results)), cells["recording"].__getitem__):
            first, *_ = series = list(group)
            statuses = [cells["status"][s] for s in series]
            shares = [cells["usable"][s] for s in series if cells["status"][s] == "ok"]
            warned = [s for s in series if cells["warnings"][s]]
            yield ListedRecording(
                name=name,
                open=partial(opening.of_results, results, name),
                subject=cells["subject"][first],
                metadata={column: own[first] for column, own in metadata.items() if own[first]},
                content=content_of(results, series),
                commit=self,
                status=next(one for one in ("failed", "ok", "skipped") if one in statuses),
                reason="\n".join(filter(None, (cells["reason"][s] for s in series))),
                usable=min(shares, default=None),
                warnings=[f"{cells['channel'][s]}: {cells['warnings'][s]}" for s in warned],
                is_reviewed=cells["reviewed"][first],
            )

    @cached_property
    def episode_counts(self) -> EpisodeCounts:
        """Those of all recordings."""
        return self.count_episodes({*self.results["recording"].tolist()})

    def count_episodes(self, names: Iterable[str]) -> EpisodeCounts:
        """Those of some. A store that lacks the table computes it only for these."""
        series = [s for name in names for s in self.results.series_of(name)]
        rows = self.derived.read(EPISODES, ["kind"], series)
        counts: dict[str, Counter[str]] = defaultdict(Counter)
        own = rows["kind"] != SENSOR_FAULT
        recordings = self.results["recording"][rows["series"][own]]
        for name, kind in zip(recordings.tolist(), rows["kind"][own].tolist(), strict=True):
            counts[name][KINDS[kind]] += 1
        return dict(counts)

    def _read_numerics(self, name: str) -> list[Readings]:
        return read_comparable(self.results, self.results.series_of(name)[0])


class WatchedStore:
    """A results store or a cohort store, which is opened again whenever it has changed."""

    def __init__(self, location: Location, kind: str, at: str | None) -> None:
        self._location, self._kind, self._at = location, kind, at
        self._state: object = None
        self._results: Results | None = None
        self.recordings: list[ListedRecording] = []
        self.refresh()

    def refresh(self) -> bool:
        """Follow any edit, run or removal. Returns whether there was one."""
        if (state := state_of(self._location)) == self._state:
            return False
        self.recordings = list(self._of_results() if self._kind == RESULTS else self._of_cohort())
        self._state = state
        return True

    def _of_results(self) -> Iterator[ListedRecording]:
        old, new = self._results, Results.of(self._location, self._at)
        if old and has_samples_of(new, old) and (signals := old.signals_if_any):
            new.signals = signals
        self._results = new
        return Commit(new).recordings()

    def _of_cohort(self) -> Iterator[ListedRecording]:
        for entry in signals_of(open_cohort(self._location.url, at=self._at)).entries():
            tracks = partial(opening.of_cohort, self._location, entry)
            content = " ".join([entry.subject, *(channel.digest for channel in entry.channels)])
            yield ListedRecording(entry.name, tracks, entry.subject, entry.metadata, content)


def content_of(results: Results, series: Iterable[int]) -> str:
    """For `ListedRecording.content`."""
    return "\n".join(
        results[n][s] for s in series for n in ("subject", "start", "digest", "reason")
    )


def has_samples_of(now: Results, then: Results) -> bool:
    """Whether two commits differ at most in their edits and features."""
    is_in_place = now.snapshot.catalogue.names == then.snapshot.catalogue.names
    return now is then or (is_in_place and now.has_series_of(then))
