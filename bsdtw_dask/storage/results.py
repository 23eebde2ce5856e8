"""Reading a results store: a table of series, and their beats end to end."""

import bisect
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.errors import InputError, unknown_name_error
from bsdtw_dask.names import APPENDED_COLUMNS, CHANNEL_JOINER, COUNTED_STATES
from bsdtw_dask.storage.arrays import (
    Metadata,
    Ranges,
    chunk_rows,
    read_all,
    read_rows,
    reading,
)
from bsdtw_dask.storage.catalogue import ChannelEntry, fingerprint
from bsdtw_dask.storage.cohort import Cohort, cohort_of, find_channel, has_recording
from bsdtw_dask.storage.location import Location, PathLike
from bsdtw_dask.storage.remote import at_once
from bsdtw_dask.storage.root import RESULTS, read_root, read_whole
from bsdtw_dask.storage.variables import BEAT, OWNER, SERIES, WEIGHT

if TYPE_CHECKING:
    import xarray as xr

ResultsLike: TypeAlias = "xr.Dataset | PathLike"
Columns = dict[str, NDArray[Any]]

INNER_COHORT = "cohort"
"""Where a run on files keeps the signals that it read, inside its results."""
DIGEST_JOINER = "+"
"""Between the fingerprint of a series' own samples and that of its companions'."""
ADDED = -1
"""The place of a beat that a reviewer added, and that is stored nowhere."""
RESHAPED = "features"
"""Among patches: the beats whose cycle has another end now, so that no measure of it holds."""
REPAIR = "`bsdtw upgrade` on the store computes that part again"
_NUMBER = re.compile(r"([-+]?(0|[1-9]\d{0,14}|(?=\.\d))(\.\d*([eE][-+]?\d+)?)?)?")
HIDDEN = ("found_by", "origin", "header")
"""Variables of the series that only writers need. Metadata may use their names."""
_RESERVED = {*SERIES, *BEAT, *WEIGHT, *COUNTED_STATES, *APPENDED_COLUMNS, OWNER.name} - {*HIDDEN}
_RESERVED |= {"series", "beat", "point"}


@dataclass(frozen=True)
class BeatReader:
    """Reads one edition's beats. It is small, so tasks take it and never the table of series."""

    location: Location
    arrays: dict[str, Metadata]
    lineage: str | None
    starts: NDArray[np.int64]
    """Where each run of beats that are stored together begins, as presented; and the total."""
    places: NDArray[np.int64]
    """Where each of those runs is stored, or `ADDED`."""
    patches: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    """For a column, rows of (first, stop, value) by which edits override it."""

    def read(self, names: Iterable[str], first: int, stop: int) -> Columns:
        """Some columns of beats `first` to `stop`."""
        ranges = self.ranges(first, stop)
        columns = self.gather(names, [one for one in ranges if one[0] != ADDED])
        added = self.starts[:-1][self.places == ADDED]
        added = added[(added >= first) & (added < stop)] - first
        for name, column in columns.items() if self.patches else ():
            blank = np.nan if column.dtype.kind == "f" else 0
            column = np.insert(column, added - np.arange(len(added)), blank)
            columns[name] = self.patched(name, column, first)
        return columns

    def patched(self, name: str, values: NDArray[Any], first: int) -> NDArray[Any]:
        """Rows from `first` on, with the edits' values written into them."""
        rows = self.patches.get(name, np.empty((0, 3))) - [first, first, 0]
        for start, stop, value in rows[(rows[:, 1] > 0) & (rows[:, 0] < len(values))].tolist():
            values[max(int(start), 0) : int(stop)] = value
        return values

    def gather(self, names: Iterable[str], ranges: Ranges) -> Columns:
        """Some columns of some ranges of stored rows, end to end."""
        columns = {}
        with self.unchanged():
            for name in names:
                with reading(self.location / name, REPAIR):
                    columns[name] = read_rows(self.location / name, self.arrays[name], ranges)
        return columns

    def ranges(self, first: int, stop: int) -> list[tuple[int, int]]:
        """Where those beats are stored."""
        borders = self.starts.clip(first, max(first, stop))
        runs = np.flatnonzero(np.diff(borders))
        shifts = self.places[runs] - self.starts[runs]
        return list(
            zip(
                (borders[runs] + shifts).tolist(),
                (borders[runs + 1] + shifts).tolist(),
                strict=True,
            )
        )

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """What is read within belongs to this edition: additions leave its rows where they are."""
        try:
            yield
        finally:
            if read_root(self.location, RESULTS)["attributes"].get("lineage") != self.lineage:
                raise InputError(
                    f"{self.location}: beats were removed or replaced since it was opened; open "
                    "it again"
                ) from None


class Results:
    """One edition of a results store, as the detector wrote it. Series are sorted by recording."""

    def __init__(self, location: Location) -> None:
        self.location = location
        read_whole(location, RESULTS, self._load)
        self.order = np.argsort(self.stored["recording"], kind="stable")
        """The stored row of each series."""
        self._series: Columns = {"field": self.stored["field"]}
        counts = self.stored["beat_count"]
        self.places = (counts.cumsum() - counts)[self.order]
        """Where each series' beats are stored."""
        self.offsets = np.append(0, self["beat_count"].cumsum())
        """The index of each series' first beat, and the total."""
        starts, count = self.offsets[:-1], self.count
        runs = np.flatnonzero(np.diff(self.places - starts, prepend=-count - 1))
        about = location, self.arrays, self.attributes.get("lineage")
        self.reader = BeatReader(*about, np.append(starts[runs], count), self.places[runs])
        self.stored_reader = BeatReader(*about, np.array([0, count]), np.array([0]))

    def _load(self, root: Metadata) -> None:
        self.attributes = root["attributes"]
        if self.attributes["status"] != "complete":
            raise InputError(
                f"{self.location}: the run that writes it has not finished; "
                "run the same command again to resume"
            )
        self.arrays: dict[str, Metadata] = root["consolidated_metadata"]["metadata"]
        absent = {"rise_seconds": np.nan, "pulseless_beats": np.nan, "origin": "", "header": "{}"}
        absent["found_by"] = self.attributes["version"]  # format 1 has none of these
        self.stored: Columns = {name: np.full(len(self), value) for name, value in absent.items()}
        """The table of series, in the order in which they were added."""
        names = [name for name in SERIES if name in self.arrays]
        columns = at_once(self._column, names, self.location.is_remote)
        self.stored.update(zip(names, columns, strict=True))

    def _column(self, name: str) -> NDArray[Any]:
        place, metadata = self.location / name, self.arrays[name]
        with reading(place, "restore it, or run its cohort into another output"):
            return read_all(place, metadata)

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        return int(self.arrays["recording"]["shape"][0])

    def __getitem__(self, name: str) -> NDArray[Any]:
        """A variable of the series table."""
        if name not in self._series:
            self._series[name] = self.stored[name][self.order]
        return self._series[name]

    @property
    def count(self) -> int:
        """How many beats there are."""
        return int(self.offsets[-1])

    @property
    def chunk(self) -> int:
        """How many beats are best read together."""
        return chunk_rows(self.arrays["time"])

    @property
    def columns(self) -> list[str]:
        """The variables that each beat has."""
        return [name for name in (*BEAT, *WEIGHT) if name in self.arrays]

    def series_of(self, recording: str) -> range:
        """The series of one recording; none if there is no such recording."""
        names = self["recording"]
        return range(bisect.bisect_left(names, recording), bisect.bisect_right(names, recording))

    def beats(self, columns: Iterable[str], first: int, stop: int) -> Columns:
        """Some columns of beats `first` to `stop`."""
        return self.reader.read(columns, int(first), int(stop))

    def owners(self, first: int, stop: int) -> NDArray[np.int32]:
        """The series of beats `first` to `stop`."""
        return np.arange(len(self), dtype=np.int32).repeat(np.diff(self.offsets.clip(first, stop)))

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

    def metadata(self, taken: Iterable[str] = ()) -> Columns:
        """Each column of subject metadata: numbers if all its cells are, and else text.

        One that has the name of a variable, or one of `taken`, gets the prefix `metadata_`.
        """
        used, columns = {*_RESERVED, *taken}, {}
        for name, cells in zip(self["field"].tolist(), self["metadata"].T.tolist(), strict=True):
            while name.lower() in used:
                name = f"metadata_{name}"
            used.add(name.lower())
            if all(map(_NUMBER.fullmatch, set(cells))):  # not an identifier with leading zeros
                columns[name] = np.array([float(cell or "nan") for cell in cells])
            else:
                columns[name] = np.array([cell or None for cell in cells], object)
        return columns

    @cached_property
    def cohort(self) -> Cohort:
        """The signals."""
        return cohort_of(self.location, self.attributes["cohort"])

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


def digest_of(channels: Iterable[ChannelEntry]) -> str:
    """One fingerprint for the samples of a series."""
    return fingerprint([channel.digest for channel in channels])


def own_digest(digest: str) -> str:
    """A series' fingerprint without its companions'."""
    return digest.partition(DIGEST_JOINER)[0]
