"""What a task does with those jobs: it reads beats and samples, and returns rows."""

import math
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bsdtw_dask.dataflow.derived.planning import ChannelJob, Stretch
from bsdtw_dask.dataflow.execution import batched
from bsdtw_dask.errors import InputError
from bsdtw_dask.io.remote import UnreachableError, at_once
from bsdtw_dask.kernels.signal.series import block_summaries
from bsdtw_dask.methods.episodes import pauses, trends
from bsdtw_dask.methods.episodes.definitions import Thresholds
from bsdtw_dask.methods.episodes.naming import Channel
from bsdtw_dask.methods.episodes.pauses import STRETCH_SECONDS, Pause
from bsdtw_dask.methods.episodes.recording import SeriesTables, find_episodes
from bsdtw_dask.methods.waveform.units import mmhg_per_unit
from bsdtw_dask.methods.windows import fibrillation
from bsdtw_dask.methods.windows.definitions import MEASURES, Windowing
from bsdtw_dask.methods.windows.grid import BeatBatch, Grid
from bsdtw_dask.methods.windows.measuring import measure_windows, needed_columns
from bsdtw_dask.names import SYSTEMIC
from bsdtw_dask.readers.channels import units_of
from bsdtw_dask.storage.derived import PAUSES, RHYTHM
from bsdtw_dask.storage.parts import BEATS, Columns, Parts, Slice, row_count
from bsdtw_dask.storage.pieces import SignalReader
from bsdtw_dask.storage.reading import read_each, read_slices

BATCH_BEATS, PIECE_BEATS = 2**16, 2**19
"""So many beats are measured together, which suits the processor's cache; and are read together."""
REMOTE_SEGMENTS = 4
"""From a bucket, the samples of so many are fetched in turn, and such runs side by side."""


class Excerpt(NamedTuple):
    """A stretch that has been read. Its last one has no stop."""

    job: Stretch
    beats: Columns
    start: float
    stop: float


def _excerpts(parts: Parts, jobs: Sequence[Stretch], names: Collection[str]) -> Iterator[Excerpt]:
    """Each with the beats within five minutes of it. A job's slices follow each other."""
    slices = list({one.key: one for job in jobs for one in job.slices}.values())
    beats = read_slices(parts, slices, names)
    firsts = np.cumsum([0, *(one.rows for one in slices)]).tolist()
    places, times = dict(zip((one.key for one in slices), firsts, strict=False)), beats["time"]
    for job in jobs:
        rows = [places[one.key] for one in job.slices]
        start, stop = (
            end if k is None else max(times[rows[k]], 0) // STRETCH_SECONDS * STRETCH_SECONDS
            for k, end in ((job.first, 0.0), (job.following, math.inf))
        )
        around = times[rows[0] : rows[-1] + job.slices[-1].rows]
        first, last = rows[0] + around.searchsorted(
            [start - STRETCH_SECONDS, stop + STRETCH_SECONDS]
        )
        yield Excerpt(job, {name: c[first:last] for name, c in beats.items()}, start, stop)


def windows_of(
    parts: Parts, windowing: Windowing, wanted: Collection[str], jobs: Sequence[Stretch]
) -> Columns:
    """The unfinished windows of whole series, with the `place` of each one's job."""
    found, first = [], 0
    for batch in _batches(parts, jobs, needed_columns(wanted)):
        grid, timed_as = _grid(batch, windowing), [one.job.facts.timed_as for one in batch]
        beats = BeatBatch([one.beats for one in batch])
        measures = measure_windows(beats, grid, wanted, timed_as, windowing.keep_ectopic)
        found.append(measures | {"place": first + grid.series})
        first += len(batch)
    return {name: np.concatenate([part[name] for part in found]) for name in found[0]}


def windows_and_rhythm(parts: Parts, jobs: Sequence[Stretch]) -> Iterator[tuple[Columns, Columns]]:
    """For each job, its default windows, and the chance of fibrillation in each half minute."""
    for batch in _batches(parts, jobs, needed_columns(MEASURES)):
        beats, grid = BeatBatch([one.beats for one in batch]), _grid(batch, Windowing())
        chances = _chances(batch, beats)
        counts = np.bincount(grid.series, minlength=len(batch)).tolist()
        rows = np.concatenate([own[:count] for own, count in zip(chances, counts, strict=True)])
        known = {"fibrillation": fibrillation.window_chances(rows)}
        timed_as = [one.job.facts.timed_as for one in batch]
        measures, first = measure_windows(beats, grid, MEASURES, timed_as, known=known), 0
        for own, count in zip(chances, counts, strict=True):
            yield (
                {n: c[first : first + count] for n, c in measures.items()},
                {"chance": own.ravel()},
            )
            first += count


def _batches(parts: Parts, jobs: Sequence[Stretch], names: list[str]) -> Iterator[list[Excerpt]]:
    return batched(_excerpts(parts, jobs, names), lambda one: row_count(one.beats), BATCH_BEATS)


def _grid(batch: Sequence[Excerpt], windowing: Windowing) -> Grid:
    starts = []
    for job, _, start, stop in batch:
        count = min(windowing.count(job.facts.duration), stop / windowing.step)
        starts.append(windowing.step * np.arange(round(start / windowing.step), round(count)))
    return Grid.of(starts, windowing.seconds)


def _chances(batch: Sequence[Excerpt], beats: BeatBatch) -> list[np.ndarray]:
    """For each, a row of half minutes for each five minutes, up to the series' end."""
    length, starts = fibrillation.SEGMENT_SECONDS, []
    for job, _, start, stop in batch:
        end = max(math.ceil(job.facts.duration / STRETCH_SECONDS), 1) * STRETCH_SECONDS
        starts.append(np.arange(start, min(stop, end), length))
    chances = fibrillation.segment_chances(beats, Grid.of(starts, length))
    parts = np.split(chances, np.cumsum([len(some) for some in starts[:-1]], dtype=int))
    return [part.reshape(-1, round(STRETCH_SECONDS / length)) for part in parts]


def pauses_of(parts: Parts, shortest: float, jobs: Sequence[Stretch]) -> list[list[Pause] | None]:
    """For each job; None if it has a pause, and its signal cannot be read."""
    runs: list[list[Excerpt]] = []
    for one in _excerpts(parts, jobs, pauses.NEEDED_COLUMNS):
        if runs and one.job.signal and one.job.signal == runs[-1][0].job.signal:
            runs[-1].append(one)
        else:
            runs.append([one])
    if is_remote := any(job.signal and job.signal.cohort.is_remote for job in jobs):
        runs = [some for run in runs for some in batched(run, lambda _: 1, REMOTE_SEGMENTS)]
    found = at_once(partial(_pauses_of_one_signal, shortest), runs, is_remote)
    return [one for some in found for one in some]


def _pauses_of_one_signal(shortest: float, run: list[Excerpt]) -> list[list[Pause] | None]:
    found: list[list[Pause] | None] = []
    source, facts = None, run[0].job.facts
    for job, beats, start, stop in run:
        times = pauses.pulse_times(beats, facts.in_mmhg)
        if not pauses.pauses_between(times, facts.duration, start, stop, shortest):
            found.append([])
            continue
        if job.signal and source is None:
            channel = job.signal.channel
            mmhg = mmhg_per_unit(units_of(channel.name, channel.units)) or 1.0
            about = facts.duration, facts.signal, mmhg if facts.in_mmhg else None, facts.site
            source = pauses.Source(SignalReader(*job.signal), channel.fs, *about)
        try:
            found.append(
                source and list(pauses.describe_pauses(source, beats, start, stop, shortest))
            )
        except UnreachableError:
            raise
        except InputError:  # it is damaged, which `check` reports and `upgrade` repairs
            found.append(None)
    return found


def episodes_of(
    tables: dict[str, Parts], thresholds: Thresholds, jobs: Sequence[list[ChannelJob]]
) -> Iterator[tuple[SeriesTables, bool]]:
    """For each series of each recording, its rows, and whether its pauses could be described."""
    every = [job for recording in jobs for job in recording]
    signs, chances = _signs(tables, thresholds, every), _rhythms(tables, every)
    found = zip(every, _trends(tables[BEATS], every, thresholds), signs, chances, strict=True)
    for recording in jobs:
        channels, known = [], []
        for _, (job, trend, own, chance) in zip(recording, found, strict=False):
            signal, _, in_mmhg, site, _ = job.beats.facts
            is_artery = in_mmhg and site == SYSTEMIC
            channels.append(
                Channel(signal, in_mmhg, is_artery, trend, own or [], chance, job.excluded)
            )
            known.append(own is not None)
        yield from zip(find_episodes(channels, thresholds), known, strict=True)


def _signs(
    tables: dict[str, Parts], thresholds: Thresholds, jobs: list[ChannelJob]
) -> list[list[Pause] | None]:
    if stretches := [job.pauses for job in jobs if isinstance(job.pauses, Stretch)]:
        shortest = min(thresholds.pause_seconds, Thresholds().pause_seconds)
        return pauses_of(tables[BEATS], shortest, stretches)
    stored = [job.pauses for job in jobs if isinstance(job.pauses, list)]
    return [
        list(map(Pause, *(column.tolist() for column in rows.values())))
        for rows in _read_grouped(tables[PAUSES], stored, Pause._fields)
    ]


def _rhythms(tables: dict[str, Parts], jobs: list[ChannelJob]) -> Iterator[np.ndarray]:
    if stored := [job.rhythm for job in jobs if job.rhythm is not None]:
        yield from (rows["chance"] for rows in _read_grouped(tables[RHYTHM], stored, ["chance"]))
        return
    wholes = [job.beats for job in jobs]
    for batch in _batches(tables[BEATS], wholes, needed_columns(["fibrillation"])):
        yield from (one.ravel() for one in _chances(batch, BeatBatch([e.beats for e in batch])))


def _read_grouped(
    parts: Parts, groups: list[list[Slice]], names: Sequence[str]
) -> Iterator[Columns]:
    columns, first = read_slices(parts, [one for group in groups for one in group], names), 0
    for group in groups:
        stop = first + sum(one.rows for one in group)
        yield {name: columns[name][first:stop] for name in names}
        first = stop


def _trends(parts: Parts, jobs: list[ChannelJob], thresholds: Thresholds) -> Iterator[trends.Trend]:
    """The beats of a long series are never all in memory."""
    pieces = batched(
        (one for job in jobs for one in job.beats.slices), lambda s: s.rows, PIECE_BEATS
    )
    segments = (one for piece in pieces for one in read_each(parts, piece, trends.NEEDED_COLUMNS))
    for job in jobs:
        facts = job.beats.facts
        trend = trends.Trend(facts.duration, facts.in_mmhg, thresholds.pause_seconds)
        for _, beats in zip(job.beats.slices, segments, strict=False):
            trend.add(beats)
        yield trend


def compile_kernels(beats: Columns, samples: np.ndarray) -> None:
    """Call each kernel that the tasks need for a PPG, on five minutes of one."""
    measure_windows(BeatBatch([beats]), Grid.of([[0]], STRETCH_SECONDS), MEASURES, ["ppg"])
    trend = trends.Trend(STRETCH_SECONDS, False, Thresholds().pause_seconds)
    trend.add({name: beats.get(name, np.nan * beats["time"]) for name in trends.NEEDED_COLUMNS})
    trend.rates(1)
    block_summaries(samples, 1.0)
