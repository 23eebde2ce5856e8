"""Channels that are shown while a thread still reads them from a file or a monitor."""

import threading
from collections.abc import Callable, Iterable

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.readers.timing.spools import Spool, spool_file
from bsdtw_dask.ui.viewer.tracks import WAIT_SECONDS, Track


class SpooledTrack(Track):
    """A channel that grows in a temporary file."""

    growing = True

    def __init__(self, name: str, signal: str, fs: float, units: str, start: str = "") -> None:
        super().__init__(name, signal, fs, 0)
        self.units, self.start = units, start
        self._spool, self._lock, self.closed = Spool(spool_file(), 1), threading.Lock(), False

    def append(self, samples: Doubles) -> None:
        """Add samples at the end."""
        with self._lock:
            if not self.closed:
                self._spool.append(samples)
                self.samples = self._spool.rows

    def read(self, first: int, stop: int) -> Doubles:
        """Samples `first` to `stop`, as far as they exist."""
        first, stop = max(first, 0), min(stop, self.samples)
        with self._lock:
            if first >= stop or self.closed:
                return np.empty(0)
            return self._spool.read(first, stop)[:, 0]

    def close(self) -> None:
        """Stop the thread at its next block, and delete the temporary file."""
        with self._lock:
            self.closed = True
            self._spool.disk.close()


Opening = Callable[[Callable[[list[SpooledTrack]], None]], Iterable[tuple[int, Doubles]]]
"""Announces its tracks to the given function, and then yields their blocks."""


def spool(opening: Opening) -> list[SpooledTrack]:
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
    while not ready.wait(WAIT_SECONDS) and not tracks:
        pass
    if not any(track.samples or track.growing for track in tracks):
        raise InputError(failures[0] if failures else "it holds no waveform")
    return tracks
