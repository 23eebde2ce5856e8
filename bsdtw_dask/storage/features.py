"""Reading the tables of features and of users' measures, beside the beats as edits left them."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.storage.beats import BeatReader
from bsdtw_dask.storage.doubtful import of_usable_beats
from bsdtw_dask.storage.lazy import lazy_rows
from bsdtw_dask.storage.parts import BEATS, Columns
from bsdtw_dask.storage.reading import TableReader
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.revisions import ADDED
from bsdtw_dask.storage.snapshot import Snapshot
from bsdtw_dask.storage.variables import DETECTED_ROW

FEATURE_BEATS = 2**14
"""How many beats' features are measured together, and read together."""


def families(snapshot: Snapshot) -> list[str]:
    """The names of the stored families of our own features."""
    others = BEATS, *measures(snapshot)
    return [n for n, t in snapshot.tables.items() if n not in others and not t.parts.is_derived]


def measures(snapshot: Snapshot) -> list[str]:
    """The names of the tables that a user's functions made."""
    return [name for name, table in snapshot.tables.items() if "function" in table.parts.definition]


@dataclass(frozen=True, eq=False)
class BeatValues:
    """One table that has a row for each detected beat, read beside the beats as edits left them."""

    beats: BeatReader
    table: TableReader
    """It has the same segments as `beats`."""
    edited: NDArray[np.bool_]
    """Which of those segments edits have changed."""

    def block(self, first: int, stop: int) -> NDArray[Any]:
        """Beats `first` to `stop`, with a column for each of its values."""
        names = self.table.parts.definition["names"]
        return np.column_stack(list(self.read(names, first, stop).values()))

    def read(self, names: Sequence[str], first: int, stop: int) -> Columns:
        """Some columns of beats `first` to `stop`."""
        values = self._edited_rows(names, first, stop)
        if self.beats.keep_doubtful:
            return values
        (quality,) = self.beats.read(["quality"], first, stop).values()
        about = self.table.parts.definition
        failed = about["names"][-1] if "function" in about else None  # it is no measurement
        return {n: c if n == failed else of_usable_beats(c, quality) for n, c in values.items()}

    def _edited_rows(self, names: Sequence[str], first: int, stop: int) -> Columns:
        reader, shown = self.table, np.arange(first, stop)
        if not self.edited.any() or first >= stop:
            return reader.read(names, first, stop)
        segments = self.beats.stored.starts.searchsorted(shown, "right") - 1
        rows = shown - self.beats.stored.starts[segments]
        if (edited := self.edited[segments]).any():
            (stated,) = self.beats.stored.read([DETECTED_ROW.name], first, stop).values()
            rows[edited] = stated[edited]
        left, right = reader.starts[[segments[0], segments[-1] + 1]]
        rows = np.where(rows == ADDED, ADDED, rows + reader.starts[segments] - left)
        stored = reader.read(names, left, right)
        return {name: np.append(c, c.dtype.type(np.nan))[rows] for name, c in stored.items()}


class FeatureReader:
    """Reads features by name. They are stored for the detector's beats, and follow the edits."""

    def __init__(
        self,
        results: Results,
        only: str | None = None,
        series: NDArray[np.int64] | None = None,
        keep_doubtful: bool = False,
    ) -> None:
        """With `only`, of one user's measure, under the names that its function gave.

        Its rows are the beats of all series, or of some `series` in their order.
        """
        names = [only] if only else [*families(results.snapshot), *measures(results.snapshot)]
        series = np.arange(len(results)) if series is None else series
        self.beats = BeatReader.of(results, series, keep_doubtful)
        segments = results.segments_in(series)
        self.tables = {name: results.detected(name).take(segments) for name in names}
        self._owners = results.segments["series"].to_numpy()[segments]
        self._count = len(results)
        self._edited = (
            results.segments["key"].to_numpy()[segments] != self.beats.stored.slices["key"]
        )
        self.places = {
            name: (table, column)
            for table, reader in self.tables.items()
            for about in [reader.parts.definition]
            for name, column in zip(
                about["given" if only else "names"], about["names"], strict=True
            )
        }
        """The table and the column of each feature."""

    def dtype(self, name: str) -> str:
        """That of a feature."""
        return self.tables[self.places[name][0]].parts.dtype

    def measured(self, names: Iterable[str]) -> NDArray[np.bool_]:
        """Whether each series has all of these features; with none named, any."""
        named, whole = {self.places[name][0] for name in names}, []
        for table in named or self.tables:
            owners = self._owners[self.tables[table].absent]
            whole.append(np.bincount(owners, minlength=self._count) == 0)
        return np.all(whole, axis=0) if named else np.any(whole, axis=0)

    def lazily(self, table: str) -> Any:
        """A table as a Dask array of (beat, feature)."""
        reader = self.tables[table]
        names = reader.parts.definition["names"]
        name = f"{table}-{fingerprint(self.beats.token, reader.slices['file'].tolist())}"
        shape = (len(self.beats.runs), len(names))
        read = self._values(table).block
        return lazy_rows(read, shape, reader.parts.dtype, FEATURE_BEATS, name)

    def read(self, names: Iterable[str], first: int, stop: int) -> Columns:
        """Some features of beats `first` to `stop`; NaN for those that are not measured."""
        wanted: dict[str, dict[str, str]] = defaultdict(dict)
        for name in names:
            wanted[self.places[name][0]][self.places[name][1]] = name
        return {
            given[column]: values
            for table, given in wanted.items()
            for column, values in self._values(table).read(list(given), first, stop).items()
        }

    def _values(self, table: str) -> BeatValues:
        return BeatValues(self.beats, self.tables[table], self._edited)
