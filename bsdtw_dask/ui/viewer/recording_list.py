"""The recordings that a viewer lists: from a store, from files, live, or uploaded."""

import json
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from bsdtw_dask.analysis.derived import DerivedTables
from bsdtw_dask.analysis.recordings import recording_columns
from bsdtw_dask.errors import InputError
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location
from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.names import LOWEST_FS
from bsdtw_dask.readers.channels import Selection, kind_of
from bsdtw_dask.readers.companions import read_source
from bsdtw_dask.readers.discovery import InputFile, discover
from bsdtw_dask.readers.formats import registry
from bsdtw_dask.readers.live import LiveSignal, arriving_lines
from bsdtw_dask.readers.source_names import name_sources
from bsdtw_dask.storage.catalogue.recordings import Recording
from bsdtw_dask.storage.cohort import open_cohort, signals_of
from bsdtw_dask.storage.opening import state_of
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.root import COHORT, RESULTS, format_of
from bsdtw_dask.ui.viewer.numerics import Readings, read_comparable
from bsdtw_dask.ui.viewer.spooling import SpooledTrack, spool
from bsdtw_dask.ui.viewer.tracks import AnalysedTrack, StoredTrack, Track, start_of_axis

OPEN_RECORDINGS = 3

Announce = Callable[[list[SpooledTrack]], None]


class WatchedStore:
    """A results store, which is opened again whenever it has changed."""

    def __init__(self, location: Location, at: str | None = None) -> None:
        self._state = state_of(location)
        self._numerics: tuple[Any, list[Readings]] = None, []
        self._adopt(Results.of(location, at))
        self.results.signals  # noqa: B018 - without its signals there is nothing to show

    def refresh(self) -> None:
        """Follow any edit, addition or removal."""
        old = self.results
        if (state := state_of(old.location)) != self._state:
            new = Results.of(old.location, old.at)
            if (
                new.has_series_of(old)
                and new.snapshot.catalogue.names == old.snapshot.catalogue.names
            ):
                new.signals = old.signals
            self._state = state
            self._adopt(new)

    def summary(self, name: str) -> dict[str, Any]:
        """A recording's subject, least usable share and warnings."""
        rows = [s for s in self.results.series_of(name) if self._table["status"][s] == "ok"]
        warned = [s for s in rows if self._table["warnings"][s]]
        return {
            "subject": "".join(self._table["subject"][rows[:1]]),
            "usable": float(np.nan_to_num(self._table["usable"][rows]).min(initial=1)),
            "warnings": [
                f"{self._table['channel'][s]}: {self._table['warnings'][s]}" for s in warned
            ],
        }

    def numerics(self, name: str) -> list[Readings]:
        """A recording's rates and pressures. The last ones are kept, since every view asks."""
        results, (key, readings) = self.results, self._numerics
        if key != (wanted := (name, results.signals.catalogue.names)):
            readings = [r for s in results.series_of(name)[:1] for r in read_comparable(results, s)]
            self._numerics = wanted, readings
        return readings

    def _adopt(self, results: Results) -> None:
        self.results, self._table = results, recording_columns(results)
        self.derived = DerivedTables(results)


class ListedRecording(NamedTuple):
    """A recording in the list."""

    name: str
    open: Callable[[float | None], Sequence[Track]]
    """Given the rate of a file that states none."""
    store: WatchedStore | None = None
    subject: str = ""

    def summary(self) -> dict[str, Any]:
        """What the list says of it."""
        known = self.store.summary(self.name) if self.store else {}
        return {"name": self.name, "subject": self.subject, "usable": None, "warnings": []} | known


class RecordingList:
    """Recordings by number. The last few that were looked at stay open."""

    def __init__(self) -> None:
        self.recordings: list[ListedRecording] = []
        self._open: dict[tuple[int, float | None], tuple[Sequence[Track], Results | None]] = {}
        self._live: list[SpooledTrack] = []
        self._lock = threading.Lock()

    def add(self, path: str, at: str | None = None) -> None:
        """List the recordings of a store, or of one of its tags; or of a file or a folder."""
        location = Location.of(path)
        if (kind := format_of(location)) == RESULTS:
            store = WatchedStore(location, at)
            analysed = store.results["status"] == "ok"
            labels = (store.results[n][analysed].tolist() for n in ("recording", "subject"))
            for name, subject in dict(zip(*labels, strict=True)).items():
                self.recordings.append(
                    ListedRecording(name, partial(_of_results, store, name), store, subject)
                )
        elif kind == COHORT:
            for entry in signals_of(open_cohort(path, at=at)).entries():
                opener = partial(_of_cohort, location, entry)
                self.recordings.append(ListedRecording(entry.name, opener, subject=entry.subject))
        elif at is not None:
            raise InputError(f"{path}: only a store has tags; leave out --at")
        else:
            sources = discover([path])
            taken = {listed.name for listed in self.recordings}
            names = name_sources([source.file for source in sources], taken)
            self.recordings += [
                ListedRecording(names[one.file], partial(_of_file, one)) for one in sources
            ]

    def add_upload(self, file: Path) -> int:
        """List an uploaded file under its own name."""
        (source,) = discover([file])
        self.recordings.append(ListedRecording(file.name, partial(_of_file, source)))
        return len(self.recordings) - 1

    def add_live(self, file: Path | None, fs: float | None, selection: Selection) -> None:
        """Start following a growing file, or standard input. Waits for its first lines."""

        def opening(announce: Announce) -> Iterator[tuple[int, Doubles]]:
            with registry.errors_naming(Location(str(file or "standard input"))):
                name = file.stem if file else "signal"
                live = LiveSignal(arriving_lines(file, float("inf")), name, fs, selection)
                announce([SpooledTrack(live.name, live.signal, live.fs, live.units)])
                yield from ((0, block) for block in live.blocks())

        tracks = spool(opening)
        self._live += tracks
        name = f"{file.name if file else 'standard input'} (live)"
        self.recordings.append(ListedRecording(name, lambda _: tracks))

    def tracks(self, number: int, fs: float | None) -> Sequence[Track]:
        """A recording's channels. `fs` is the rate of a file that states none."""
        if not 0 <= number < len(self.recordings):
            raise InputError("there is no such recording; pick one from the list")
        listed = self.recordings[number]
        with self._lock:
            if listed.store:
                listed.store.refresh()
            now = listed.store.results if listed.store else None
            tracks, then = self._open.pop((number, fs), ((), None))
            if now and then and now is not then:
                tracks = self._followed(tracks, then, now)
            self._open[number, fs] = (tracks := tracks or listed.open(fs)), now
            if len(self._open) > OPEN_RECORDINGS:
                self._close(self._open.pop(next(iter(self._open)))[0])
        return tracks

    def _followed(self, tracks: Sequence[Track], then: Results, now: Results) -> Sequence[Track]:
        """The tracks, following a store that changed.

        After any change but an edit, they are closed.
        """
        if not now.has_series_of(then):
            self._close(tracks)
            return ()
        for track in tracks:
            if isinstance(track, AnalysedTrack):
                track.follow(now)
        return tracks

    def _close(self, tracks: Sequence[Track]) -> None:
        for track in tracks:
            if track not in self._live:
                track.close()


def _of_results(store: WatchedStore, name: str, _: float | None) -> list[Track]:
    """The analysed channels, then the cohort's others, then any that only the source holds."""
    results = store.results
    tracks: list[Track] = [
        AnalysedTrack(results, series, channel)
        for series in results.find(recording=name).tolist()
        if results["status"][series] == "ok"
        for channel in results.channels(series)
    ]
    entry, analysed = results.signals.entry(name), {track.name for track in tracks}
    others = _of_cohort(results.signals.location, entry, None)
    tracks += [track for track in others if track.name not in analysed]
    sources = results.signals.snapshot.sources if results.snapshot.has_inner_cohort else None
    with suppress(InputError, OSError):  # a run on files keeps only what it needs
        for source in sources.rows(origin=[entry.origin], part=[entry.part]) if sources else ():
            if source.origin == fingerprint(source.url):  # or else another file has that path
                file = replace(discover([source.url])[0], stated=json.loads(source.stated))
                tracks += _of_file(file, tracks[0].fs, entry.part, tracks)
    return tracks


def _of_cohort(cohort: Location, entry: Recording, _: float | None) -> list[Track]:
    start = start_of_axis(entry.start, entry.clock_steps)
    return [StoredTrack(cohort, channel, start) for channel in entry.channels]


def _of_file(
    source: InputFile, fs: float | None, part: str = "", stored: Sequence[Track] = ()
) -> list[SpooledTrack]:
    """A file's waveforms except the `stored` ones. The first of those shows if the file changed."""

    def opening(announce: Announce) -> Iterator[tuple[int, Doubles]]:
        with registry.errors_naming(source.file):
            parts = read_source(source, fs)
            if (recording := next((r for r in parts if part in ("", r.part)), None)) is None:
                return
            waveforms, known = recording.waveforms, [track.name for track in stored]
            chosen = [
                i for i, w in enumerate(waveforms) if w.fs >= LOWEST_FS and w.name not in known
            ]
            checked_channel = [i for i, w in enumerate(waveforms) if w.name in known[:1]]
            if not chosen or (stored and not checked_channel):
                return
            about = [
                (w.name, w.signal or kind_of(w.name, w.units), w.fs, w.units) for w in waveforms
            ]
            announce(
                [
                    SpooledTrack(*about[index], start_of_axis(recording.start, recording.steps))
                    for index in chosen
                ]
            )
            checked = False
            for index, block in recording.blocks(sorted([*checked_channel, *chosen])):
                if index in chosen:
                    yield chosen.index(index), block
                elif not checked:
                    if not np.array_equal(block, stored[0].read(0, len(block)), equal_nan=True):
                        raise InputError("it has changed since the run; repeat that with --refresh")
                    checked = True

    return spool(opening)
