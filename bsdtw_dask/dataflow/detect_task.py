"""The task that finds beats."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

from bsdtw_dask.dataflow.jobs import FAILURE, Outcomes
from bsdtw_dask.dataflow.planning import Inputs
from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.io.remote import AT_ONCE, UnreachableError, at_once
from bsdtw_dask.methods.engine.epochs import Channel, EpochGrid, epoch_grid, run_stretches
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.readers.channels import site_of, units_of
from bsdtw_dask.storage.parts import Columns, Parts, row_count
from bsdtw_dask.storage.pieces import SignalReader
from bsdtw_dask.storage.signals import CHUNK


class Work(NamedTuple):
    """The epochs of one segment, out of a series' `total`."""

    epochs: range
    total: int
    inputs: Inputs
    may_change: bool
    """It is near the end of a series that has grown or was joined, and may well go on."""


def find_beats(
    cohort: Location,
    settings: Settings,
    parts: Parts,
    generation: int,
    size: int,
    jobs: dict[str, Work],
) -> Outcomes:
    """A series that fails is reported in its outcome. Only a store out of reach raises."""
    runs, beats, outcomes = _consecutive(jobs), {}, Outcomes()
    for first in range(0, len(runs), AT_ONCE):
        some = runs[first : first + AT_ONCE]
        lasts = [jobs[keys[-1]] for keys in some]
        opened = at_once(partial(_open, cohort, epoch_grid(settings)), lasts, cohort.is_remote)
        for keys, last in zip(some, lasts, strict=True):
            try:
                found = run_stretches(
                    opened.pop(0), settings, [jobs[k].epochs for k in keys], last.total
                )
                for key, (beats[key], counts) in zip(keys, found, strict=True):
                    outcomes[key] = {"counts": vars(counts), "slice": None}
            except UnreachableError:
                raise
            except (Exception, SystemExit) as error:  # one recording must not stop the cohort
                remedy = f"check {settings.method}, and " if settings.plugin else ""
                reason = f"{type(error).__name__}: {error}; {remedy}run it again"
                reason = str(error) if isinstance(error, InputError) else reason
                outcomes |= {key: {FAILURE: reason} for key in keys if key not in outcomes}
    for keys in _written_together(runs, jobs, beats, size):
        for one in parts.write(generation, ((key, beats[key]) for key in keys), size):
            outcomes[one.key]["slice"] = one
    return outcomes


def _written_together(
    runs: list[list[str]], jobs: dict[str, Work], beats: dict[str, Columns], size: int
) -> list[list[str]]:
    """Segments that the next run may replace share no part with those that it will keep.

    A long run has parts of its own, since its series will lie between other neighbours later.
    """
    own, shared = [], []
    for run in runs:
        keys = [key for key in run if key in beats and not jobs[key].may_change]
        if sum(row_count(beats[key]) for key in keys) > size / 4 and len(keys) > 1:
            own.append(keys)
        else:
            shared += keys
    return [*own, shared, [key for key in beats if jobs[key].may_change]]


def _consecutive(jobs: dict[str, Work]) -> list[list[str]]:
    """The keys of segments that follow one another in a series, which one engine can run."""
    runs: list[list[str]] = []
    for key, work in jobs.items():
        last = jobs[runs[-1][-1]] if runs else None
        if last and (last.inputs, last.epochs.stop) == (work.inputs, work.epochs.start):
            runs[-1].append(key)
        else:
            runs.append([key])
    return runs


def _open(cohort: Location, grid: EpochGrid, work: Work) -> list[Channel]:
    """From a bucket, a short signal is fetched now, beside the others."""
    channels = []
    for entry, kind in work.inputs:
        read = SignalReader(cohort, entry, grid.window(work.epochs[-1], entry.fs)[1])
        if cohort.is_remote and entry.samples <= CHUNK:
            with suppress(InputError):  # it will be met again
                read(0, 1)
        units, site = units_of(entry.name, entry.units), entry.site or site_of(entry.name)
        channels.append(Channel(read, entry.fs, kind, units, site=site))
    return channels
