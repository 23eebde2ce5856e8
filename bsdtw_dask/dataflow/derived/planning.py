"""The jobs of the derived tables. Each is small enough for a task."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import NamedTuple

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.storage.catalogue import ChannelEntry
from bsdtw_dask.storage.cohort import snapshot_behind
from bsdtw_dask.storage.derived import AFTER, BEFORE, PAUSES, RHYTHM, DerivedKeys, SeriesFacts
from bsdtw_dask.storage.edit_log import EXCLUDE
from bsdtw_dask.storage.parts import Slice
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.series import digest_of, own_digest

SERIES_BEATS = 500
"""Starting on a series costs as much as so many beats."""


class Signal(NamedTuple):
    """Where the samples of a series are."""

    cohort: Location
    channel: ChannelEntry


class Stretch(NamedTuple):
    """Some time of a series, and the beats in it and around it.

    It runs from the five minutes in which one segment's first beat lies, to those of the next's.
    """

    facts: SeriesFacts
    slices: list[Slice]
    first: int | None = None
    following: int | None = None
    """The places of those two among `slices`. None is the series' start, and its end."""
    signal: Signal | None = None

    @property
    def cost(self) -> int:
        """In beats."""
        return SERIES_BEATS + sum(one.rows for one in self.slices[self.first : self.following])


class ChannelJob(NamedTuple):
    """What the episodes of a recording need of one of its series."""

    beats: Stretch
    pauses: list[Slice] | Stretch
    """Those that are stored, or else the detector's beats from which to find them."""
    rhythm: list[Slice] | None
    excluded: list[tuple[float, float]]


class Planner:
    """Makes the jobs of a snapshot's series."""

    def __init__(self, keys: DerivedKeys) -> None:
        self.keys, self._results = keys, keys.results
        self._slices = {True: keys.results.reader.slices, False: keys.results.detected().slices}

    def whole(self, series: int, reviewed: bool = True) -> Stretch:
        """All of a series."""
        records = self._slices[reviewed][self.keys.segments(series, reviewed)]
        return Stretch(self.keys.facts[series], list(map(Slice._make, records.tolist())))

    def segments(self, series: int, reviewed: bool) -> Iterator[Stretch]:
        """A stretch for each of its keys."""
        facts, slices, *_ = self.whole(series, reviewed)
        for k in range(len(slices)):
            before = min(k, BEFORE)
            following = before + 1 if k + 1 < len(slices) else None
            yield Stretch(facts, slices[k - before : k + 1 + AFTER], before or None, following)

    def recordings(self, firsts: Collection[int], stored_pauses: bool) -> list[list[ChannelJob]]:
        """For the recording of each of these series."""
        every = [series for first in firsts for series in self.keys.channels(first)]
        pauses = self.keys.stored(PAUSES, every) if stored_pauses else None
        signals = signals_of(self._results, every) if pauses is None else {}
        rhythms, jobs = self.keys.stored(RHYTHM, every), {}
        for k, series in enumerate(every):
            edits = self._results.applying.get(series, ())
            jobs[series] = ChannelJob(
                self.whole(series),
                pauses[k]
                if pauses
                else self.whole(series, False)._replace(signal=signals.get(series)),
                rhythms[k] if rhythms else None,
                [(e.start, e.stop or float("inf")) for e in edits if e.action == EXCLUDE],
            )
        return [[jobs[series] for series in self.keys.channels(first)] for first in firsts]


def recording_cost(channels: list[ChannelJob]) -> int:
    """In beats."""
    return sum(channel.beats.cost for channel in channels)


def signals_of(results: Results, series: Collection[int]) -> dict[int, Signal]:
    """For those series of one channel whose samples are still there, as they were."""
    found = {}
    with suppress(InputError):
        names, cohort = results["recording"], results.cohort
        entries = snapshot_behind(cohort).catalogue.rows(name={names[one] for one in series})
        channels = {(entry.name, c.name): c for entry in entries for c in entry.channels}
        for one in series:
            channel = channels.get((names[one], results["channel"][one]))
            if channel and digest_of([channel]) == own_digest(results["digest"][one]):
                found[one] = Signal(Location(cohort.path), channel)
    return found
