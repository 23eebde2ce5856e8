"""Tracks: the viewer's channels, of which any stretch can be shown at once."""

import math
import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.io.location import Location
from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.methods.engine.counts import TimeCounts
from bsdtw_dask.methods.engine.epochs import Channel, concatenate_beats, epoch_grid, run_epochs
from bsdtw_dask.methods.settings import Settings, check_rate
from bsdtw_dask.methods.waveform.times import beats_during
from bsdtw_dask.names import ECG, LONGEST_INTERVAL
from bsdtw_dask.readers.channels import site_of, units_of
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue.channels import ChannelEntry
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.signals.coding import CHUNK, OUTLINE, extremes
from bsdtw_dask.storage.signals.pieces import SignalReader
from bsdtw_dask.storage.spans import ALWAYS, ClockStep
from bsdtw_dask.ui.drawing.overview import COLUMNS, Overview, read_overview

_GRID = epoch_grid(Settings())
WAIT_SECONDS = 0.5
"""The longest that one request works on an overview, or waits for a file."""


class Track:
    """A channel whose beats are found on demand, one epoch of the usual grid at a time."""

    growing = False
    failure = units = start = ""
    series: int | None = None
    """The index of its series in the results store, if it has stored beats."""

    def __init__(self, name: str, signal: str, fs: float, samples: int) -> None:
        self.name, self.signal, self.fs, self.samples = name, signal, fs, samples
        self._epoch = lru_cache(16)(self._analyse)
        self._outline: NDArray[Any] = np.empty((0, 2))
        self._overviews: dict[str, Overview] = {}
        self._epochs: dict[str, list[Columns]] = defaultdict(list)
        self._summary_lock = threading.Lock()

    @property
    def seconds(self) -> float:
        """Its length so far."""
        return self.samples / self.fs

    def read(self, first: int, stop: int) -> Doubles:
        """Samples `first` to `stop`, as far as they exist."""
        raise NotImplementedError

    def curve(self, start: float, stop: float, points: int) -> tuple[float, float, Doubles]:
        """A first time, a step and values: samples or, of a long stretch, extremes in turn."""
        first, last = max(int(start * self.fs), 0), min(int(stop * self.fs) + 2, self.samples)
        if (size := 2 * (last - first) // points) < 3:
            return first / self.fs, 1 / self.fs, self.read(first, last)
        size = 2 ** math.ceil(math.log2(size))  # so that the picture holds still as it moves
        first -= first % size
        if size < OUTLINE // 2:
            pairs = extremes(self.read(first, last), size)
        else:
            size, first = max(size, OUTLINE), first - first % OUTLINE
            rows = self.outline()[first // OUTLINE : -(-last // OUTLINE)]
            pairs = extremes(rows.ravel(), 2 * size // OUTLINE)
        return first / self.fs, size / self.fs / 2, pairs.ravel()

    def outline(self) -> NDArray[Any]:
        """`extremes` of each `OUTLINE` samples."""
        with self._summary_lock:
            if len(self._outline) * OUTLINE < self.samples or self.growing:
                kept = self._outline[:-1]
                starts = range(len(kept) * OUTLINE, self.samples, CHUNK)
                more = [extremes(self.read(first, first + CHUNK), OUTLINE) for first in starts]
                self._outline = np.concatenate([kept, *more])
            return self._outline

    def is_fused(self, signal: str) -> bool:
        """Whether `beats` gives those of several channels together."""
        return False

    def beats(self, signal: str, start: float, stop: float) -> Columns:
        """The beats from `start` to `stop`, with the channel taken as `signal`."""
        epochs = range(self._epoch_at(start), self._epoch_at(stop + LONGEST_INTERVAL) + 1)
        return beats_during(
            concatenate_beats([self._found(signal, epoch)[0] for epoch in epochs]), start, stop
        )

    def template(self, signal: str, time: float) -> Doubles:
        """The slope of the cycle that was learned; no values if none was."""
        return np.array(self._found(signal, self._epoch_at(time))[1].template)

    def overview(self, signal: str) -> Overview:
        """The overview as far as it is known. Each call takes it further."""
        deadline, total = time.monotonic() + WAIT_SECONDS, self._epoch_at(np.inf) + 1
        with self._summary_lock:
            known, parts = self._overviews.get(signal), self._epochs[signal]
            if known and known.whole and known.seconds == self.seconds:
                return known
            del parts[-2:]  # more samples may have come
            least = min(len(parts) + 3, total)
            while len(parts) < least or (len(parts) < total and time.monotonic() < deadline):
                beats = self._found(signal, len(parts))[0]
                parts.append({name: beats[name] for name in COLUMNS if name in beats})
            seconds = min(len(parts) * _GRID.length, self.seconds)
            beats = concatenate_beats(parts)
            self._overviews[signal] = Overview(beats, seconds, len(parts) == total)
            return self._overviews[signal]

    def _epoch_at(self, time: float) -> int:
        last = max(_GRID.count(self.samples / check_rate(self.fs)) - 1, 0)
        return int(min(max(time, 0) / _GRID.length, last))

    def _found(self, signal: str, epoch: int) -> tuple[Columns, TimeCounts]:
        seen = min(self.samples, _GRID.window(epoch, self.fs)[1])
        return self._epoch(signal, epoch, seen, epoch == self._epoch_at(np.inf))

    def _analyse(
        self, signal: str, epoch: int, samples: int, last: bool
    ) -> tuple[Columns, TimeCounts]:
        channel = Channel(
            lambda first, stop: self.read(first, min(stop, samples)),
            self.fs,
            signal,
            units_of(self.name, self.units),
            site=site_of(self.name),
        )
        total = epoch + (1 if last else 2)
        return run_epochs([channel], Settings(), range(epoch, epoch + 1), total)

    def close(self) -> None:
        """Stop any reading that goes on."""


def start_of_axis(start: str, steps: Sequence[ClockStep]) -> str:
    """As the wall clock showed it. An axis cannot step, so where that clock does, it has none."""
    if not start or any(step.at > -ALWAYS for step in steps):
        return ""
    return spans.after(spans.instant(start).isoformat(), -sum(step.shift for step in steps))


class StoredTrack(Track):
    """A channel of a cohort store."""

    def __init__(self, cohort: Location, entry: ChannelEntry, start: str) -> None:
        super().__init__(entry.name, entry.signal, entry.fs, entry.samples)
        self.units, self.start = entry.units, start
        self._reader, self._lock = SignalReader(cohort, entry), threading.Lock()

    def read(self, first: int, stop: int) -> Doubles:
        """Samples `first` to `stop`, as far as they exist."""
        with self._lock:
            return self._reader(first, stop)

    def outline(self) -> NDArray[Any]:
        """The stored one, if there is one."""
        if not len(self._outline):
            self._outline = self._reader.outline()
        return super().outline()


class AnalysedTrack(StoredTrack):
    """A channel with the beats of a results store, unless it is to be taken as another kind."""

    series: int

    def __init__(self, results: Results, series: int, entry: ChannelEntry) -> None:
        steps = [ClockStep(**step) for step in results.clock_steps[series].as_py()]
        start = start_of_axis(str(results["start"][series]), steps)
        super().__init__(results.signals.location, entry, start)
        self.signal, self.series = str(results["signal"][series]), series
        self.follow(results)

    def follow(self, results: Results) -> None:
        """Show the same series with other edits."""
        self._results, self._overview = results, cache(self._stored_overview)

    def is_fused(self, signal: str) -> bool:
        """Whether `beats` gives those of several channels together, or R peaks."""
        return signal == self.signal and signal in ("multi", ECG)

    def beats(self, signal: str, start: float, stop: float) -> Columns:
        """The stored beats from `start` to `stop`. Only their chunks are read."""
        if signal != self.signal:
            return super().beats(signal, start, stop)
        first, last = self._overview().times.searchsorted([start, stop])
        offset = self._results.offsets[self.series]
        return self._results.beats(self._results.columns, offset + first, offset + last)

    def template(self, signal: str, time: float) -> Doubles:
        """The one that the store keeps for the series."""
        if signal != self.signal:
            return super().template(signal, time)
        slope = self._results["template"][self.series].astype(np.float64)
        return slope[~np.isnan(slope)]

    def overview(self, signal: str) -> Overview:
        """The overview of the stored beats, which is complete at once."""
        return self._overview() if signal == self.signal else super().overview(signal)

    def _stored_overview(self) -> Overview:
        return read_overview(self._results, self.series)
