"""The tables that have a row for each beat: `beats`, `features`, and each measure of a user's."""

import dataclasses
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.errors import InputError
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.names import CHANNEL_JOINER, PRESSURES
from bsdtw_dask.storage.beats import BeatReader
from bsdtw_dask.storage.doubtful import shown_columns
from bsdtw_dask.storage.features import FEATURE_BEATS, FeatureReader
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.results import Results
from bsdtw_dask.tables.clocks import Clocks
from bsdtw_dask.tables.columns import BEATS, Declared, declare
from bsdtw_dask.tables.subset import Subset
from bsdtw_dask.tables.table import Block, LazyTable

logger = logging.getLogger(__name__)
BLOCK_BEATS = 2**17
ROW = declare("beat", ("beat", "int64", "", "the place of the beat among all of the store"))
"""A column that `beats` can give, but does not list."""
_WORKED_OUT_FROM = {"clock": "time", "landmark_channel": "landmark_index"}


@dataclass(frozen=True, eq=False)
class BeatRows:
    """The rows of the table `beats` for some series. It is small enough for a task."""

    reader: BeatReader
    clocks: Clocks
    channels: NDArray[Any]
    places: NDArray[np.int64]
    """For each of its series, its clock, its channel, and its first beat's place in the store."""

    @classmethod
    def of(cls, results: Results, series: NDArray[np.int64], keep_doubtful: bool) -> "BeatRows":
        """For series in rising order."""
        reader = BeatReader.of(results, series, keep_doubtful)
        clocks, channels = Clocks.of(results, series), results["channel"][series]
        return cls(reader, clocks, channels, results.offsets[series])

    @property
    def token(self) -> str:
        """A name that is equal only where the values are."""
        return fingerprint(self.reader.token, self.clocks.token, self.channels.tolist())

    def read(self, names: Sequence[str], first: int, stop: int) -> Columns:
        """Some columns of rows `first` to `stop`."""
        stored = {_WORKED_OUT_FROM.get(name, name) for name in names} - ROW.keys()
        beats, runs = self.reader.read(stored, first, stop), self.reader.runs
        series, counts = runs.between(first, stop)
        own = runs.series.searchsorted(series)
        if "beat" in names:
            shifts = self.places[own] - runs.offsets[own]
            beats["beat"] = np.arange(first, stop) + shifts.repeat(counts)
        if "clock" in names:
            beats["clock"] = self.clocks.at(own.repeat(counts), beats["time"])
        if "landmark_channel" in names:
            numbers = beats["landmark_index"]
            beats["landmark_channel"] = landmark_channels(self.channels[own], counts, numbers)
        return beats

    def block(self, names: Sequence[str], first: int, stop: int) -> Columns:
        """Those columns, and the `series` of each row."""
        return self.read(names, first, stop) | {"series": self.reader.runs.owners(first, stop)}


def landmark_channels(
    channels: NDArray[Any], counts: NDArray[np.int64], numbers: NDArray[np.float64]
) -> NDArray[Any]:
    """The name of the channel that gave each beat's landmarks; None if none did."""
    names, first = np.empty(len(numbers), object), 0
    for channel, count in zip(channels.tolist(), counts.tolist(), strict=True):
        choices = np.array([None, *channel.split(CHANNEL_JOINER)], object)
        own = slice(first, first := first + count)
        names[own] = choices[np.nan_to_num(numbers[own]).astype(np.intp)]
    return names


def beat_columns(results: Results) -> Declared:
    """The columns that the beats of this store have."""
    names = {*shown_columns(results.columns), "clock"}
    if "landmark_index" in names and (results["signal"] == "multi").any():
        names.add("landmark_channel")
    return {name: column for name, column in BEATS.items() if name in names}


def beats_table(subset: Subset, keep_doubtful: bool) -> LazyTable:
    """The table `beats`."""

    def blocks(names: Sequence[str], series: NDArray[np.int64]) -> Iterator[Block]:
        rows = BeatRows.of(subset.results, series, keep_doubtful)
        for first, stop in pairwise(rows.reader.stored.borders(BLOCK_BEATS)):
            yield partial(rows.block, names, first, stop)

    return LazyTable.of(subset, beat_columns(subset.results), blocks)


def with_places(beats: LazyTable) -> LazyTable:
    """The table `beats` with the column `beat` too."""
    return dataclasses.replace(beats, columns=beats.columns | ROW)


def features_table(subset: Subset, measure: str | None, keep_doubtful: bool) -> LazyTable:
    """The table `features`, or that of one `measure`. A channel that lacks any is left out."""
    results = subset.results
    every = FeatureReader(results, measure)
    if not every.places or (results.count and not results["beat_count"][every.measured([])].any()):
        raise InputError(f"{results.location}: it has no features yet; run `bsdtw features` first")

    def block(reader: FeatureReader, names: Sequence[str], first: int, stop: int) -> Columns:
        beats = reader.beats.read([name for name in names if name not in every.places], first, stop)
        beats["series"] = reader.beats.runs.owners(first, stop)
        return beats | reader.read([name for name in names if name in every.places], first, stop)

    def blocks(names: Sequence[str], series: NDArray[np.int64]) -> Iterator[Block]:
        is_measured = every.measured(name for name in names if name in every.places)[series]
        if waiting := np.count_nonzero(results["beat_count"][series[~is_measured]]):
            logger.warning(
                "%s: %d channels have no features yet and are left out; `bsdtw features` measures "
                "them, and `map_beats` your own",
                results.location,
                waiting,
            )
        reader = FeatureReader(results, measure, series[is_measured], keep_doubtful)
        count = len(reader.beats.runs)
        for first in range(0, count, FEATURE_BEATS):
            yield partial(block, reader, names, first, min(first + FEATURE_BEATS, count))

    features = declare("beat", *((name, every.dtype(name), "", "") for name in every.places))
    taken = {name.lower() for name in features}  # a user's model may estimate an `sbp`
    beside = [n for n in ("time", "quality", *PRESSURES) if n in results.columns and n not in taken]
    return LazyTable.of(subset, {name: BEATS[name] for name in beside} | features, blocks)
