"""Reading the beats of some series end to end, as users see them."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.names import USABLE_QUALITY
from bsdtw_dask.storage.doubtful import OF_INTERVAL, needed_columns, shown_beats
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.reading import TableReader
from bsdtw_dask.storage.results import Results


@dataclass(frozen=True, eq=False)
class Runs:
    """Rows that lie series by series."""

    series: NDArray[np.int64]
    offsets: NDArray[np.int64]
    """The first row of each of those series, and the row after the last."""

    @classmethod
    def of(cls, series: NDArray[np.int64], counts: NDArray[np.int64]) -> "Runs":
        """From the number of rows of each series."""
        return cls(series, np.append(0, counts.cumsum()))

    def __len__(self) -> int:
        return int(self.offsets[-1])

    def between(self, first: int, stop: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The series of rows `first` to `stop`, and how many of those rows each has."""
        left, right = self.offsets.searchsorted(first, "right") - 1, self.offsets.searchsorted(stop)
        counts = np.diff(self.offsets[left : right + 1].clip(first, stop))
        return self.series[left : left + len(counts)], counts

    def owners(self, first: int, stop: int) -> NDArray[np.int64]:
        """The series of each of rows `first` to `stop`."""
        return np.repeat(*self.between(first, stop))


@dataclass(frozen=True, eq=False)
class BeatReader:
    """It has the edits applied, and opens only the parts of its own series."""

    stored: TableReader
    runs: Runs
    keep_doubtful: bool

    @classmethod
    def of(cls, results: Results, series: NDArray[np.int64], keep_doubtful: bool) -> "BeatReader":
        """For these series, in this order."""
        runs = Runs.of(series, results["beat_count"][series])
        return cls(results.reader.take(results.segments_in(series)), runs, keep_doubtful)

    @property
    def token(self) -> str:
        """A name that is equal only where the values are."""
        places = self.stored.slices[["key", "file"]].tolist()
        return fingerprint(self.stored.parts.store.url, places, self.keep_doubtful)

    def read(self, names: Collection[str], first: int, stop: int) -> Columns:
        """Some columns of rows `first` to `stop`."""
        beats = self.stored.read(needed_columns(names, self.keep_doubtful), first, stop)
        has_intervals = not self.keep_doubtful and any(name in OF_INTERVAL for name in names)
        follows_usable = has_intervals and first < stop and self._follows_usable(first)
        return shown_beats(beats, self.keep_doubtful, names, follows_usable)

    def _follows_usable(self, row: int) -> bool:
        if row == self.runs.offsets[self.runs.offsets.searchsorted(row)]:
            return False
        return bool(self.stored.read(["quality"], row - 1, row)["quality"][0] >= USABLE_QUALITY)
