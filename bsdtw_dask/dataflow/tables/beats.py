"""Beats: the one table that follows from the samples alone. Its segments key all the others."""

import dataclasses
import hashlib
import math
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from bsdtw_dask import version
from bsdtw_dask.dataflow.job import Job, Search, SeriesJob
from bsdtw_dask.dataflow.workspace import Workspace
from bsdtw_dask.errors import InputError, reason_of
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.remote import AT_ONCE, UnreachableError, at_once
from bsdtw_dask.methods.engine.counts import TimeCounts
from bsdtw_dask.methods.engine.epochs import (
    Channel,
    EpochGrid,
    epoch_grid,
    run_stretches,
    warm_up_epochs,
)
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.waveform.networks import shipped_networks
from bsdtw_dask.readers.channels import site_of, units_of
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.parts import BEATS, row_count
from bsdtw_dask.storage.series import Figures, Segment, Tally
from bsdtw_dask.storage.signals.coding import CHUNK

SHORTEST_SEGMENT, SEGMENT = 600.0, 3600.0
"""Seconds of signal."""
REACH = 1260.0
"""Seconds after a segment on which its rows depend. A user's measure sees farthest: the beats just
after the ten minutes that follow, and those depend on the whole of their own epoch."""
GAP_MARGIN = 30.0
"""Seconds. An epoch sees no sample that is farther from it."""


def algorithm() -> str:
    """Equal for releases that find the same beats: its version, and a hash of its weights."""
    weights = b"".join(network.weights.tobytes() for network in shipped_networks().values())
    return f"{version.ALGORITHM_VERSION}-{hashlib.sha256(weights).hexdigest()[:12]}"


class Detector(NamedTuple):
    """How beats are found, and in segments of how many epochs."""

    settings: Settings
    algorithm: str
    recipe: str
    """The fingerprint of those two."""
    epochs: int

    @classmethod
    def of(cls, settings: Settings, chunk_minutes: float | None = None) -> "Detector":
        """Segments last an hour, unless tasks are to be shorter."""
        seconds = (
            min(max(60 * chunk_minutes, SHORTEST_SEGMENT), SEGMENT) if chunk_minutes else SEGMENT
        )
        how = algorithm()
        return cls(
            settings,
            how,
            fingerprint(how, repr(settings)),
            round(seconds / epoch_grid(settings).length),
        )

    @property
    def grid(self) -> EpochGrid:
        """That of its epochs."""
        return epoch_grid(self.settings)


class _Used(NamedTuple):
    """The samples of one array that one input has."""

    seconds: float
    """When they begin."""
    rank: int
    """Where pieces overlap, the lowest gives the value."""
    channel: int
    array: str
    first: int
    at: int
    stop: int


def searches(series: SeriesJob, detector: Detector) -> Iterator[Search]:
    """Its segments. Each has a key that follows from all samples up to `REACH` after it, alone."""
    row = series.row
    grid = detector.grid
    channels = [one.channel for one in series.inputs]
    duration = row.duration or 0.0
    pieces = [(k, p) for k, c in enumerate(channels) for p in c.pieces]
    later = deque(
        sorted(
            _Used(piece.at / channels[k].fs, rank, k, piece.key, piece.first, piece.at, piece.stop)
            for rank, (k, piece) in enumerate(pieces)
        )
    )
    gaps = spans.gaps(
        [(one.seconds, one.stop / channels[one.channel].fs) for one in later], duration
    )
    kinds = [(one.channel.fs, one.kind) for one in series.inputs]
    key = fingerprint(detector.recipe, row.name, row.units, row.site, kinds)
    reaching = []
    total = max(grid.count(duration), 1)
    for epochs, is_gap in _segments(total, detector, gaps):
        start, stop = epochs.start * grid.length, epochs.stop * grid.length
        ends = [
            min(math.ceil((stop + REACH) * channel.fs), channel.samples) for channel in channels
        ]
        while later and later[0].seconds < stop + REACH:
            reaching.append(later.popleft())
        used = [
            (one.channel, one.array, one.first, one.at, min(one.stop, ends[one.channel]))
            for one in sorted(reaching, key=lambda one: one.rank)
        ]
        reaching = [one for one in reaching if one.stop > ends[one.channel]]
        key = fingerprint(key, epochs.stop, ends, used)
        seconds = grid.length if is_gap else min(stop, duration) - start
        yield Search(
            key, epochs, total, seconds, bool(row.pieces) and stop + REACH > duration, is_gap
        )


def _segments(
    total: int, detector: Detector, gaps: list[tuple[float, float]]
) -> Iterator[tuple[range, bool]]:
    """Their epochs, and whether they are a gap. One that is at least a segment long is one."""
    grid, first = detector.grid, 0
    for start, stop in gaps:
        begins = grid.count(start + GAP_MARGIN) + warm_up_epochs(
            grid
        )  # the last beat is held so long
        ends = int((stop - GAP_MARGIN) // grid.length)
        if ends - begins >= detector.epochs:
            yield from ((epochs, False) for epochs in _on_grid(first, begins, detector.epochs))
            yield range(begins, ends), True
            first = ends
    yield from ((epochs, False) for epochs in _on_grid(first, total, detector.epochs))


def _on_grid(first: int, stop: int, size: int) -> Iterator[range]:
    """Some epochs, cut at each multiple of `size`."""
    for start in range(first // size * size, stop, size):
        yield range(max(start, first), min(start + size, stop))


class _Run(NamedTuple):
    """Searches that follow one another in a series, so that one engine makes them."""

    job: Job
    series: SeriesJob
    searches: list[Search]


def find_beats(
    jobs: Sequence[Job], detector: Detector, workspace: Workspace, part_rows: int
) -> None:
    """Make the searches that are waiting. A series that fails does so alone."""
    runs = [
        _Run(job, s, some) for job in jobs for s in job.series for some in _consecutive(s.waiting)
    ]
    for first in range(0, len(runs), AT_ONCE):
        some = runs[first : first + AT_ONCE]
        opened = at_once(
            partial(_open, workspace, detector.grid), some, workspace.signals.is_remote
        )
        for run, channels in zip(some, opened, strict=True):
            try:
                if run.series.row.status == "ok":
                    _search(run, channels, detector.settings, workspace, part_rows)
            except UnreachableError:
                raise
            except (Exception, SystemExit) as error:
                remedy = (
                    f"check {detector.settings.method}, and " if detector.settings.plugin else ""
                )
                run.job.fail(reason_of(error, f"{remedy}run it again"), run.series.row.channel)


def _consecutive(waiting: list[Search]) -> list[list[Search]]:
    runs: list[list[Search]] = []
    for search in waiting:
        last = runs[-1][-1] if runs else None
        if last and not last.is_gap and last.epochs.stop == search.epochs.start:
            runs[-1].append(search)
        else:
            runs.append([search])
    return runs


def _open(workspace: Workspace, grid: EpochGrid, run: _Run) -> list[Channel]:
    """From a bucket, a short signal is fetched now, beside the others."""
    channels = []
    for entry, kind in run.series.inputs:
        read = workspace.samples(entry, grid.window(run.searches[-1].epochs[-1], entry.fs)[1])
        if workspace.signals.is_remote and entry.samples <= CHUNK:
            with suppress(InputError):  # it will be met again
                read(0, 1)
        units = units_of(entry.name, entry.units)
        site = entry.site or site_of(entry.name)
        channels.append(Channel(read, entry.fs, kind, units, site=site))
    return channels


def _search(
    run: _Run, channels: list[Channel], settings: Settings, workspace: Workspace, part_rows: int
) -> None:
    """One epoch of a gap stands for all.

    Segments that the next run may replace share no part with those that it will keep. A long run
    has parts of its own, since its series will lie between other neighbours later.
    """
    epochs = [search.epochs[:1] if search.is_gap else search.epochs for search in run.searches]
    found = run_stretches(channels, settings, epochs, run.searches[0].total)
    lasting = [search for search in run.searches if not search.may_change]
    is_long = len(lasting) > 1 and sum(search.seconds for search in lasting) > part_rows / 4
    for search, (beats, counts) in zip(run.searches, found, strict=True):
        if search.is_gap:
            times = {
                state: len(search.epochs) * time for state, time in counts.milliseconds.items()
            }
            counts = TimeCounts(times)
        tally = Tally(search.inputs, row_count(beats), counts)
        if tally.beats:
            group = "changing" if search.may_change else lasting[0].inputs if is_long else ""
            run.job.add(BEATS, workspace.put(BEATS, tally.key, beats, group=group))
        run.series.tallies[search.inputs] = tally
        run.job.progress.tallies.append(tally)


def sum_up(series: SeriesJob, detector: Detector) -> None:
    """Give a series its segments and figures, once all its searches are made."""
    row, counts, tallies = series.row, TimeCounts(), []
    for tally in (series.tallies[search.inputs] for search in series.searches):
        if tally.counts.template_milliseconds <= counts.template_milliseconds:  # it is never chosen
            tally = Tally(tally.inputs, tally.beats, dataclasses.replace(tally.counts, template=[]))
        counts.add(tally.counts)
        tallies.append(tally)
    row.segments = [Segment.unedited(one.key, one.beats) for one in tallies if one.beats]
    row.segments = row.segments or [Segment.unedited(tallies[0].key, 0)]
    row.detected = row.reviewed = Figures(
        beat_count=sum(one.beats for one in tallies),
        usable_intervals=counts.usable_intervals,
        rise_seconds=counts.rise_milliseconds / 1000,
        pulseless_beats=counts.pulseless,
        pressure_share=_ratio(counts.pressure_beats, counts.usable_intervals),
        unsettled_share=_ratio(counts.unsettled, counts.usable_intervals),
        mean_systole=_ratio(counts.systolic_sum, counts.pressure_beats),
        **{f"{state}_seconds": time / 1000 for state, time in counts.milliseconds.items()},
    )
    row.tallies, row.template = tallies[:-1], counts.template or None
    row.found_by, row.algorithm = version.__version__, detector.algorithm
    series.searches, series.tallies = [], {}


def _ratio(total: int, count: int) -> float | None:
    return total / count if count else None
