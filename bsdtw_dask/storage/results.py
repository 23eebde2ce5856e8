"""Reading a results store: a table of series, and their beats end to end."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.errors import InputError, no_such
from bsdtw_dask.names import CHANNEL_JOINER, TALLIED
from bsdtw_dask.storage.arrays import Metadata, StrictStore, array_at, read_rows, reading, store_at
from bsdtw_dask.storage.catalogue import ChannelEntry, fingerprint
from bsdtw_dask.storage.cohort import Cohort, find_channel, read_catalogue
from bsdtw_dask.storage.location import Location, PathLike
from bsdtw_dask.storage.root import COHORT, RESULTS, format_of, read_root
from bsdtw_dask.storage.variables import BEAT, OWNER, SERIES, WEIGHT

if TYPE_CHECKING:
    import xarray as xr

ResultsLike: TypeAlias = "xr.Dataset | PathLike"
Columns = dict[str, NDArray[Any]]

INNER_COHORT = "cohort"
"""Where a run on files keeps the signals that it read, inside its results."""
_REMEDY = "repeat `bsdtw run` with --overwrite"
_NUMBER = re.compile(r"([-+]?(0|[1-9]\d{0,14}|(?=\.\d))(\.\d*([eE][-+]?\d+)?)?)?")
_RESERVED = (*SERIES, *BEAT, *WEIGHT, *TALLIED, OWNER.name, "series", "beat", "point")


@dataclass(frozen=True)
class BeatReader:
    """Reads a store's beats. It is small, so tasks take it and never the table of series."""

    location: Location
    arrays: dict[str, Metadata]

    def read(self, names: Iterable[str], first: int, stop: int) -> Columns:
        """Some columns of beats `first` to `stop`."""
        columns = {}
        for name in names:
            with reading(self.location / name, _REMEDY):
                columns[name] = read_rows(self.location / name, self.arrays[name], first, stop)
        return columns


class Results:
    """A finished results store, read without xarray."""

    def __init__(self, location: Location) -> None:
        root = read_root(location, RESULTS)
        self.location, self.attributes = location, root["attributes"]
        if self.attributes["status"] != "complete":
            raise InputError(
                f"{location}: the run that writes it has not finished; "
                "run the same command again to resume"
            )
        self.arrays: dict[str, Metadata] = root["consolidated_metadata"]["metadata"]
        self.reader = BeatReader(location, self.arrays)
        self._series: Columns = {}

    @classmethod
    def of(cls, results: ResultsLike) -> "Results":
        """From a path, or from what `open_results` returned."""
        if isinstance(results, str | os.PathLike):
            return cls(Location.of(results))
        if source := getattr(results, "encoding", {}).get("source"):
            opened = cls(Location.of(source))
            if (results.sizes.get("beat"), results.sizes.get("series")) == (
                opened.count,
                len(opened),
            ):
                return opened
        raise InputError("give the path of a results store, or all of what open_results returned")

    def __len__(self) -> int:
        return int(self.arrays["recording"]["shape"][0])

    def __getitem__(self, name: str) -> NDArray[Any]:
        """A variable of the series table."""
        if name == "rise_seconds" and name not in self.arrays:  # format 1
            return np.full(len(self), np.nan)
        if name not in self._series:
            with reading(self.location / name, _REMEDY):
                self._series[name] = np.asarray(
                    array_at(self.location / name, self.arrays[name])[:]
                )
        return self._series[name]

    @property
    def count(self) -> int:
        """How many beats there are."""
        return int(self.arrays["time"]["shape"][0])

    @property
    def chunk(self) -> int:
        """How many beats are stored together."""
        return int(self.arrays["time"]["chunk_grid"]["configuration"]["chunk_shape"][0])

    @property
    def columns(self) -> list[str]:
        """The variables that each beat has."""
        return [name for name in (*BEAT, *WEIGHT) if name in self.arrays]

    @cached_property
    def offsets(self) -> NDArray[np.int64]:
        """The index of each series' first beat, and the total."""
        return np.append(0, self["beat_count"].cumsum())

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
                        raise no_such(name, str(one), names, self.location.url)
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
        """The signals. A cohort is also found if it was moved together with the results."""
        for path in self.attributes["cohort"]:
            whole = "://" in path or Path(path).is_absolute()
            location = Location.of(path if whole else (self.location / path).url)
            if format_of(location) == COHORT:
                return Cohort(location.url, read_catalogue(location)[0])
        raise InputError(
            f"{self.location}: its signals were in {self.attributes['cohort'][0]}, "
            "which is gone; put that cohort store back"
        )

    def channels(self, series: int) -> list[ChannelEntry]:
        """The signals that a series' beats came from."""
        recording, channel = str(self["recording"][series]), str(self["channel"][series])
        names = channel.split(CHANNEL_JOINER) if self["signal"][series] == "multi" else [channel]
        channels = [find_channel(self.cohort, recording, name) for name in names]
        if digest_of(channels) != self["digest"][series]:
            raise InputError(
                f"{self.location}: the signal of {recording} has changed since its beats were "
                "found; repeat `bsdtw run` with --refresh"
            )
        return channels


def digest_of(channels: Iterable[ChannelEntry]) -> str:
    """One fingerprint for the samples of a series."""
    return fingerprint([channel.digest for channel in channels])


def open_results(path: PathLike) -> "xr.Dataset":
    """Open a results store lazily.

    Beats lie end to end on the dimension `beat`. The dimension `series` has one entry for each
    channel of each recording, with the subject's metadata; `series_index` links the two.
    """
    import xarray as xr

    results = Results(Location.of(path))
    store = StrictStore(store_at(results.location))
    dataset: xr.Dataset = xr.open_zarr(store, zarr_format=3, drop_variables=list(SERIES))
    series: dict[str, Any] = {name: ("series", cells) for name, cells in results.metadata().items()}
    for name, variable in SERIES.items():
        if "field" not in variable.dims:
            values = results[name].astype(object) if variable.dtype == "string" else results[name]
            series[name] = (variable.dims, values, variable.attributes)
    for name in results.columns:
        if (variable := (BEAT | WEIGHT)[name]).words:
            words = dataset[name].data.map_blocks(variable.spelt, meta=variable.spelt(np.empty(0)))
            series[name] = (variable.dims, words, variable.attributes)
    dataset = dataset.assign(series).set_coords(["recording", "subject", "channel"])
    dataset.encoding["source"] = results.location.url
    return dataset
