"""The recordings that a viewer offers: of a store, of files, of a live source, or uploaded."""

import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

from bsdtw_dask.errors import InputError
from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.names import LOWEST_FS
from bsdtw_dask.readers.channels import Selection, kind_of
from bsdtw_dask.readers.discovery import Source, discover, name_sources
from bsdtw_dask.readers.formats import registry
from bsdtw_dask.readers.live import LiveSignal, arriving_lines
from bsdtw_dask.storage.catalogue import RecordingEntry
from bsdtw_dask.storage.cohort import entries_of, open_cohort
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.root import COHORT, RESULTS, format_of
from bsdtw_dask.ui.tracks import SpooledTrack, StoredTrack, Track, spool

OPEN_RECORDINGS = 3
PATIENCE_SECONDS = 0.5
Opener = Callable[[float | None], Sequence[Track]]
Announce = Callable[[list[SpooledTrack]], None]


class Library:
    """Recordings by number. The last few that were looked at stay open."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self._openers: list[Opener] = []
        self._open: dict[tuple[int, float | None], Sequence[Track]] = {}
        self._live: list[SpooledTrack] = []
        self._lock = threading.Lock()

    def add(self, path: str) -> None:
        """Offer a store, a file or a folder."""
        location = Location.of(path)
        if (kind := format_of(location)) == RESULTS:
            results = Results(location)
            cohort, series = Location(results.cohort.path), dict[str, list[int]]()
            for index, name in enumerate(results["recording"].tolist()):
                if results["status"][index] == "ok":
                    series.setdefault(name, []).append(index)
            for name, indices in series.items():
                self._offer(name, partial(_of_results, results, cohort, indices))
        elif kind == COHORT:
            for entry in entries_of(open_cohort(path)):
                self._offer(entry.name, partial(_of_cohort, location, entry))
        else:
            sources = discover([path])
            names = name_sources([source.file for source in sources], set(self.names))
            for source in sources:
                self._offer(names[source.file], partial(_of_file, source))

    def add_upload(self, file: Path) -> int:
        """Offer an uploaded file under its own name."""
        (source,) = discover([file])
        self._offer(file.name, partial(_of_file, source))
        return len(self.names) - 1

    def add_live(self, file: Path | None, fs: float | None, selection: Selection) -> None:
        """Start following a growing file, or standard input. Waits for its first lines."""

        def opening(announce: Announce) -> Iterator[tuple[int, Doubles]]:
            with registry.naming(Location(str(file or "standard input"))):
                name = file.stem if file else "signal"
                live = LiveSignal(arriving_lines(file, float("inf")), name, fs, selection)
                announce([SpooledTrack(live.name, live.signal, live.fs, live.units)])
                yield from ((0, block) for block in live.blocks())

        tracks = spool(opening, PATIENCE_SECONDS)
        self._live += tracks
        self._offer(f"{file.name if file else 'standard input'} (live)", lambda _: tracks)

    def tracks(self, number: int, fs: float | None) -> Sequence[Track]:
        """A recording's channels. `fs` is the rate of a file that states none."""
        if not 0 <= number < len(self.names):
            raise InputError("there is no such recording; pick one from the list")
        with self._lock:
            tracks = self._open.pop((number, fs), None) or self._openers[number](fs)
            self._open[number, fs] = tracks
            if len(self._open) > OPEN_RECORDINGS:
                for track in self._open.pop(next(iter(self._open))):
                    if track not in self._live:
                        track.close()
        return tracks

    def _offer(self, name: str, opener: Opener) -> None:
        self._openers.append(opener)
        self.names.append(name)


def _of_results(
    results: Results, cohort: Location, indices: list[int], _: float | None
) -> list[Track]:
    return [
        StoredTrack(cohort, entry, (results, i)) for i in indices for entry in results.channels(i)
    ]


def _of_cohort(cohort: Location, entry: RecordingEntry, _: float | None) -> list[Track]:
    return [StoredTrack(cohort, channel) for channel in entry.channels]


def _of_file(source: Source, fs: float | None) -> list[SpooledTrack]:
    def opening(announce: Announce) -> Iterator[tuple[int, Doubles]]:
        with registry.naming(source.file):
            for recording in registry.read(source.file, source.reader, fs):
                chosen = [
                    i for i, waveform in enumerate(recording.waveforms) if waveform.fs >= LOWEST_FS
                ]
                waveforms = [recording.waveforms[index] for index in chosen]
                announce([SpooledTrack(w.name, kind_of(w.name), w.fs, w.units) for w in waveforms])
                yield from (
                    (chosen.index(index), block) for index, block in recording.blocks(chosen)
                )
                return

    return spool(opening, PATIENCE_SECONDS)
