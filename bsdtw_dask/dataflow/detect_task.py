"""The task that finds beats."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

from bsdtw_dask.dataflow.planning import Inputs
from bsdtw_dask.errors import InputError
from bsdtw_dask.methods.engine.epochs import Channel, EpochGrid, epoch_grid, run_epochs
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.readers.channels import units_of
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.remote import AT_ONCE, UnreachableError, at_once
from bsdtw_dask.storage.signals import CHUNK, SignalReader
from bsdtw_dask.storage.staging import Piece, Share, stage


class Work(NamedTuple):
    """Some epochs of a series."""

    share: Share
    inputs: Inputs


class Done(NamedTuple):
    """A task's receipt. Neither samples nor beats go back to the client."""

    pieces: list[Piece]
    failures: dict[str, str]
    """The reason for each series, by key."""


def find_beats(cohort: Location, results: Location, settings: Settings, batch: list[Work]) -> Done:
    """A series that fails is reported in the receipt. Only a store out of reach raises."""
    finished, failures = [], {}
    for first in range(0, len(batch), AT_ONCE):
        works = batch[first : first + AT_ONCE]
        opened = at_once(partial(_open, cohort, epoch_grid(settings)), works, cohort.is_remote)
        for share, _ in works:
            try:
                epochs = range(share.first, share.stop)
                finished.append((share, *run_epochs(opened.pop(0), settings, epochs, share.total)))
            except UnreachableError:
                raise
            except InputError as error:
                failures[share.key] = str(error)
            except (Exception, SystemExit) as error:  # one recording must not stop the cohort
                remedy = f"check {settings.method}, and " if settings.plugin else ""
                failures[share.key] = f"{type(error).__name__}: {error}; {remedy}run it again"
    return Done(stage(results, finished), failures)


def _open(cohort: Location, grid: EpochGrid, work: Work) -> list[Channel]:
    """From a bucket, a short signal is fetched now, beside the others."""
    channels = []
    for entry, kind in work.inputs:
        read = SignalReader(cohort, entry, grid.window(work.share.stop - 1, entry.fs)[1])
        if cohort.is_remote and entry.samples <= CHUNK:
            with suppress(InputError):  # it will be met again
                read(0, 1)
        channels.append(Channel(read, entry.fs, kind, units_of(entry.name, entry.units)))
    return channels
