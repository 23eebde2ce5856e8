"""Stored beats together with the samples around them."""

import bisect
import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from bsdtw_dask.errors import InputError
from bsdtw_dask.storage.catalogue import ChannelEntry
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.results import BeatReader, Results


class Stretch(NamedTuple):
    """Beats `first` to `stop`, all from one channel."""

    first: int
    stop: int
    channel: ChannelEntry
    recording: str
    series: range
    """All of that channel's beats."""


@dataclass(frozen=True)
class Signals:
    """The channel of every beat, in the order of `reader`."""

    reader: BeatReader
    cohort: Location
    series: Sequence[Stretch]

    @classmethod
    def of(cls, results: Results, stored: bool, first: int = 0) -> "Signals":
        """From beat `first` on, as they are `stored`, or else as they are presented."""
        if (results["signal"] == "multi").any():
            raise InputError(
                f"{results.location}: this needs the beats of one pulse channel; use another method"
            )
        starts = (results.places if stored else results.offsets[:-1]).tolist()
        counts, stretches = results["beat_count"].tolist(), []
        for series in sorted(range(len(results)), key=starts.__getitem__):
            if (
                beats := range(starts[series], starts[series] + counts[series])
            ) and beats.stop > first:
                signal, name = (str(results[n][series]) for n in ("signal", "recording"))
                channel = dataclasses.replace(results.channels(series)[0], signal=signal)
                stretches.append(Stretch(beats.start, beats.stop, channel, name, beats))
        cohort = Location(results.cohort.path) if stretches else results.location
        return cls(results.stored_reader if stored else results.reader, cohort, stretches)

    def between(self, first: int, stop: int) -> "Signals":
        """Only these beats. It is small enough for a task."""
        return dataclasses.replace(self, series=list(self._cut(first, stop)))

    def _cut(self, first: int, stop: int) -> Iterator[Stretch]:
        for index in range(
            bisect.bisect(self.series, first, key=lambda s: s.stop), len(self.series)
        ):
            if (one := self.series[index]).first >= stop:
                return
            yield one._replace(first=max(one.first, first), stop=min(one.stop, stop))
