"""The task that finds beats."""

from typing import NamedTuple

from bsdtw_dask.dataflow.planning import Inputs
from bsdtw_dask.errors import InputError
from bsdtw_dask.methods.engine.epochs import Channel, run_epochs
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.readers.channels import units_of
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.signals import SignalReader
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
    """A series that fails is reported in the receipt. Only a failed write raises."""
    finished, failures = [], {}
    for share, inputs in batch:
        try:
            channels = [
                Channel(
                    SignalReader(cohort, entry), entry.fs, kind, units_of(entry.name, entry.units)
                )
                for entry, kind in inputs
            ]
            epochs = range(share.first, share.stop)
            finished.append((share, *run_epochs(channels, settings, epochs, share.total)))
        except InputError as error:
            failures[share.key] = str(error)
        except (Exception, SystemExit) as error:  # one recording must not stop the cohort
            remedy = f"check {settings.method}, and " * bool(settings.plugin)
            failures[share.key] = f"{type(error).__name__}: {error}; {remedy}run it again"
    return Done(stage(results, finished), failures)
