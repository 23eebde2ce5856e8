"""A recording's tracks: from a results store, a cohort store, a file, or a live source."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from msgspec.structs import replace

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
from bsdtw_dask.storage.catalogue.recordings import Recording
from bsdtw_dask.storage.results import Results
from bsdtw_dask.ui.viewer.spooling import SpooledTrack, spool
from bsdtw_dask.ui.viewer.tracks import AnalysedTrack, StoredTrack, Track, start_of_axis

Announce = Callable[[list[SpooledTrack]], None]


def of_results(results: Results, name: str, _: float | None) -> list[Track]:
    """The analysed channels, then the cohort's others, then any that only the source holds."""
    tracks: list[Track] = [
        AnalysedTrack(results, series, channel)
        for series in results.find(recording=name).tolist()
        if results["status"][series] == "ok"
        for channel in results.channels(series)
    ]
    if not tracks:
        return []
    entry, analysed = results.signals.entry(name), {track.name for track in tracks}
    others = of_cohort(results.signals.location, entry, None)
    tracks += [track for track in others if track.name not in analysed]
    sources = results.signals.snapshot.sources if results.snapshot.has_inner_cohort else None
    with suppress(InputError, OSError):  # a run on files keeps only what it needs
        for source in sources.rows(origin=[entry.origin], part=[entry.part]) if sources else ():
            if source.origin == fingerprint(source.url):  # or else another file has that path
                file = replace(discover([source.url])[0], stated=json.loads(source.stated))
                tracks += of_file(file, tracks[0].fs, entry.part, tracks)
    return tracks


def of_cohort(cohort: Location, entry: Recording, _: float | None) -> list[Track]:
    """The channels of a catalogue's entry."""
    start = start_of_axis(entry.start, entry.clock_steps)
    return [StoredTrack(cohort, channel, start) for channel in entry.channels]


def of_file(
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


def of_live(file: Path | None, fs: float | None, selection: Selection) -> list[SpooledTrack]:
    """A growing file, or standard input. Waits for its first lines."""

    def opening(announce: Announce) -> Iterator[tuple[int, Doubles]]:
        with registry.errors_naming(Location(str(file or "standard input"))):
            name = file.stem if file else "signal"
            live = LiveSignal(arriving_lines(file, float("inf")), name, fs, selection)
            announce([SpooledTrack(live.name, live.signal, live.fs, live.units)])
            yield from ((0, block) for block in live.blocks())

    return spool(opening)
