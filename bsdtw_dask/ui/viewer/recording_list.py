"""The recordings that a viewer lists: from stores, from files, live, or uploaded."""

import threading
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.readers.channels import Selection
from bsdtw_dask.readers.discovery import discover
from bsdtw_dask.readers.source_names import name_sources
from bsdtw_dask.storage.root import COHORT, RESULTS, format_of
from bsdtw_dask.ui.viewer import opening
from bsdtw_dask.ui.viewer.stores import ListedRecording, WatchedStore, has_samples_of
from bsdtw_dask.ui.viewer.tracks import AnalysedTrack, Track

OPEN_RECORDINGS = 3


class RecordingList:
    """Recordings by their titles. The last few that were looked at stay open.

    A title is a recording's name. In any store but the first input, the input's number follows, so
    that a title never passes to another store's patient.
    """

    def __init__(self) -> None:
        self.recordings: dict[str, ListedRecording] = {}
        self.changes: list[Counter[str]] = []
        """For each commit that it has followed: how many were added, changed and removed."""
        self._inputs: list[WatchedStore | list[ListedRecording]] = []
        self._open: dict[tuple[str, float | None], tuple[ListedRecording, Sequence[Track]]] = {}
        self._live: list[Track] = []
        self._lock = threading.RLock()

    def add(self, path: str, at: str | None = None) -> None:
        """List the recordings of a store, or of one of its tags; or of a file or a folder."""
        if (kind := format_of(location := Location.of(path))) in (RESULTS, COHORT):
            self._add(WatchedStore(location, kind, at))
            return
        if at is not None:
            raise InputError(f"{path}: only a store has tags; leave out --at")
        sources = discover([path])
        names = name_sources([source.file for source in sources], {*self.recordings})
        self._add([ListedRecording(names[s.file], partial(opening.of_file, s)) for s in sources])

    def add_upload(self, file: Path) -> str:
        """List an uploaded file, and return its title."""
        (source,) = discover([file])
        with self._lock:
            is_taken = file.name in self.recordings
            title = f"{file.name} ({len(self._inputs) + 1})" if is_taken else file.name
            self._add([ListedRecording(title, partial(opening.of_file, source))])
        return title

    def add_live(self, file: Path | None, fs: float | None, selection: Selection) -> None:
        """Start following a growing file, or standard input. Waits for its first lines."""
        self._live += (tracks := opening.of_live(file, fs, selection))
        name = f"{file.name if file else 'standard input'} (live)"
        self._add([ListedRecording(name, lambda _: tracks)])

    def refresh(self) -> None:
        """Follow the stores."""
        with self._lock:
            for store in self._inputs:
                if isinstance(store, WatchedStore) and store.refresh():
                    self._follow()

    def find(self, title: str) -> ListedRecording:
        """The recording, or an error."""
        if (listed := self.recordings.get(title)) is None:
            raise InputError(f"there is no recording {title}; pick one from the list")
        return listed

    def tracks(self, title: str, fs: float | None) -> tuple[ListedRecording, Sequence[Track]]:
        """A recording as it is now, and its channels. `fs` is for a file that states no rate."""
        with self._lock:
            listed = self.find(title)
            known = self._open.pop((title, fs), None)
            self._open[title, fs] = found = known or (listed, listed.open(fs))
            if len(self._open) > OPEN_RECORDINGS:
                self._close(next(iter(self._open)))
        return found

    def _add(self, recordings: WatchedStore | list[ListedRecording]) -> None:
        self._inputs.append(recordings)
        self.recordings = self._by_title()

    def _by_title(self) -> dict[str, ListedRecording]:
        titled: dict[str, ListedRecording] = {}
        for number, one in enumerate(self._inputs, 1):
            if isinstance(one, WatchedStore):
                suffix = f" ({number})" if number > 1 else ""
                titled |= {listed.name + suffix: listed for listed in one.recordings}
            else:
                titled |= {listed.name: listed for listed in one}
        return titled

    def _follow(self) -> None:
        """The open tracks follow an edit. After any other change, they are closed."""
        old, self.recordings = self.recordings, self._by_title()
        new, both = self.recordings, self.recordings.keys() & old.keys()
        changed = sum(old[title].content != new[title].content for title in both)
        self.changes.append(
            Counter(added=len(new) - len(both), changed=changed, removed=len(old) - len(both))
        )
        for key, (then, tracks) in list(self._open.items()):
            if (now := new.get(key[0])) is then:
                continue
            results = now.commit.results if now and now.commit else None
            if not (
                now and results and then.commit and has_samples_of(results, then.commit.results)
            ):
                self._close(key)
                continue
            self._open[key] = now, tracks
            for track in tracks:
                if isinstance(track, AnalysedTrack):
                    track.follow(results)

    def _close(self, key: tuple[str, float | None]) -> None:
        for track in self._open.pop(key)[1]:
            if track not in self._live:
                track.close()
