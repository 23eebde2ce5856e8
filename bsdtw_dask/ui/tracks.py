"""Channels that the viewer can show any stretch of at once, however long they are."""

import threading
from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np

from bsdtw_dask.analysis.selection import beats_between
from bsdtw_dask.errors import InputError
from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.methods.engine.epochs import Channel, grid_of, join, run_epochs
from bsdtw_dask.methods.settings import Settings, check_rate
from bsdtw_dask.methods.steps.landmarks import LONGEST_INTERVAL
from bsdtw_dask.methods.waveform.instants import during
from bsdtw_dask.readers.channels import units_of
from bsdtw_dask.readers.timing.stamps import Spool
from bsdtw_dask.storage.catalogue import ChannelEntry
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.results import Columns, Results
from bsdtw_dask.storage.signals import SignalReader


class Track:
    """A channel whose beats are found on demand, one epoch of the usual grid at a time."""

    growing = False
    failure = units = ""

    def __init__(self, name: str, signal: str, fs: float, samples: int) -> None:
        self.name, self.signal, self.fs, self.samples = name, signal, fs, samples
        self._epoch = lru_cache(16)(self._analyse)

    def read(self, first: int, stop: int) -> Doubles:
        """Some samples, as far as there are any."""
        raise NotImplementedError

    def is_fused(self, signal: str) -> bool:
        """Whether `beats` gives those of several channels together."""
        return False

    def beats(self, signal: str, start: float, stop: float) -> Columns:
        """The beats from `start` to `stop`, with the channel taken as `signal`."""
        grid, samples = grid_of(Settings()), self.samples
        total = max(grid.count(samples / check_rate(self.fs)), 1)
        first, last = (
            min(int(max(t, 0) // grid.length), total - 1) for t in (start, stop + LONGEST_INTERVAL)
        )
        seen = [min(samples, grid.window(epoch, self.fs)[1]) for epoch in range(first, last + 1)]
        beats = join(
            [
                self._epoch(signal, epoch, n, epoch == total - 1)
                for epoch, n in enumerate(seen, first)
            ]
        )
        return during(beats, start, stop)

    def _analyse(self, signal: str, epoch: int, samples: int, last: bool) -> Columns:
        channel = Channel(
            lambda first, stop: self.read(first, min(stop, samples)),
            self.fs,
            signal,
            units_of(self.name, self.units),
        )
        return run_epochs([channel], Settings(), range(epoch, epoch + 1), epoch + 2 - last)[0]

    def close(self) -> None:
        """Stop any reading that goes on."""


class StoredTrack(Track):
    """A channel of a cohort store, with its beats from a results store if that has them."""

    def __init__(
        self, cohort: Location, entry: ChannelEntry, found: tuple[Results, int] | None = None
    ) -> None:
        signal = str(found[0]["signal"][found[1]]) if found else entry.signal
        super().__init__(entry.name, signal, entry.fs, entry.samples)
        self.units = entry.units
        self._reader, self._found, self._lock = SignalReader(cohort, entry), found, threading.Lock()

    def read(self, first: int, stop: int) -> Doubles:
        """Some samples, as far as there are any."""
        with self._lock:
            return self._reader(first, stop)

    def is_fused(self, signal: str) -> bool:
        """Whether `beats` gives those of several channels together, or R peaks."""
        return bool(self._found) and signal == self.signal and signal in ("multi", "ecg")

    def beats(self, signal: str, start: float, stop: float) -> Columns:
        """The stored beats, unless the channel is to be taken as another kind."""
        if self._found and signal == self.signal:
            return beats_between(*self._found, start, stop)
        return super().beats(signal, start, stop)


class SpooledTrack(Track):
    """A channel that a thread is still reading from a file or a monitor, into a temporary file."""

    growing = True

    def __init__(self, name: str, signal: str, fs: float, units: str = "") -> None:
        super().__init__(name, signal, fs, 0)
        self.units = units
        self._spool, self._lock, self.closed = Spool(1), threading.Lock(), False

    def append(self, samples: Doubles) -> None:
        """Add samples at the end."""
        with self._lock:
            if not self.closed:
                self._spool.append(samples)
                self.samples = self._spool.rows

    def read(self, first: int, stop: int) -> Doubles:
        """Some samples, as far as there are any."""
        first, stop = max(first, 0), min(stop, self.samples)
        with self._lock:
            return (
                self._spool.read(first, stop)[:, 0]
                if first < stop and not self.closed
                else np.empty(0)
            )

    def close(self) -> None:
        """Stop the thread at its next block, and delete the temporary file."""
        with self._lock:
            self.closed = True
            self._spool.close()


Opening = Callable[[Callable[[list[SpooledTrack]], None]], Iterable[tuple[int, Doubles]]]
"""Announces its tracks to the given function, and then yields their blocks."""


def spool(opening: Opening, patience: float) -> list[SpooledTrack]:
    """Read in the background. Returns once there is something to show, or raises why not."""
    tracks: list[SpooledTrack] = []
    failures, ready = list[str](), threading.Event()

    def fill() -> None:
        try:
            for index, block in opening(tracks.extend):
                if tracks[index].closed:
                    break
                tracks[index].append(block)
                if all(track.samples for track in tracks):
                    ready.set()
        except InputError as error:
            failures.append(str(error))
        finally:
            for track in tracks:
                track.growing, track.failure = False, "".join(failures)
            ready.set()

    threading.Thread(target=fill, daemon=True).start()
    while not ready.wait(patience) and not tracks:
        pass
    if not any(track.samples or track.growing for track in tracks):
        raise InputError(failures[0] if failures else "it holds no waveform")
    return tracks
