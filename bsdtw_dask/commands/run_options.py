"""What a run is asked to do. All that can be checked is, before a cluster is started."""

import json
import logging
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

from bsdtw_dask.cohort.intake.options import Inputs, Intake
from bsdtw_dask.dataflow.series import selection_for
from bsdtw_dask.dataflow.tables.beats import algorithm
from bsdtw_dask.dataflow.transaction import Transaction
from bsdtw_dask.errors import InputError, unknown_name_error
from bsdtw_dask.io.location import Location
from bsdtw_dask.methods.settings import PAPER_RANGES, Settings, parse_settings
from bsdtw_dask.readers.channels import Selection
from bsdtw_dask.readers.study.spreadsheets import table_at
from bsdtw_dask.readers.study.subjects import SubjectTable
from bsdtw_dask.storage.cohort import open_cohort, signals_of
from bsdtw_dask.storage.files import INNER_COHORT
from bsdtw_dask.storage.root import format_of
from bsdtw_dask.storage.signal_store import SignalStore
from bsdtw_dask.version import __version__

logger = logging.getLogger(__name__)

SMALL_SECONDS, CHANNEL_SECONDS = 4 * 3600, 600
"""A cohort below the first is done before workers could start. Each channel adds the second."""
ARRANGING = ("layout", "join", "admissions", "timezone", "date_order")
READING = ("fs", "metadata", "key", "refresh", "files", "rows", *ARRANGING)
"""The options that say how files are read."""


@dataclass(frozen=True)
class Run:
    """What to compute, and how to cut it up."""

    settings: Settings
    selection: Selection
    chunk_minutes: float | None = None
    overwrite: bool = False
    refresh: bool = False
    zarr_view: bool | None = None
    """None is as the store has it; a new store has the view."""
    dry_run: bool = False
    subjects: SubjectTable | None = None
    """For a cohort store; it stands in for the cohort's own."""

    def __post_init__(self) -> None:
        minutes = self.chunk_minutes
        if minutes is not None and not (isinstance(minutes, Real) and 0 < minutes < float("inf")):
            raise InputError(f"chunk minutes must be a number above zero, not {minutes!r}")


def run_of(
    *,
    channel: str | Iterable[str] | None = None,
    signal: str | None = None,
    chunk_minutes: float | None = None,
    overwrite: bool = False,
    zarr_view: bool | None = None,
    dry_run: bool = False,
    **options: Any,
) -> Run:
    """From all options but those that say how files are read."""
    known = [field.name for field in fields(Settings) if field.name != "plugin"]
    for name in sorted(options.keys() - {*known}):
        every = [*READING, *known, "channel", "signal", "chunk_minutes", "overwrite", "zarr_view"]
        raise unknown_name_error("option", name, every, "run")
    settings = parse_settings(options)
    selection = selection_for(settings, channel, signal)
    return Run(settings, selection, chunk_minutes, overwrite, False, zarr_view, dry_run)


def prepare_run(
    inputs: Inputs, *, store: Location | None = None, **options: Any
) -> tuple[SignalStore | Intake, Run]:
    """The input of a run, and its options. The `store` is only asked which headers it knows."""
    reading = {name: options.pop(name) for name in READING if name in options}
    run = replace(run_of(**options), refresh=reading.get("refresh", False))
    given = inputs if isinstance(inputs, Sequence) else []
    paths = [one for one in given if isinstance(one, str | os.PathLike)]
    if not (stores := [path for path in paths if format_of(Location.of(path))]):
        return Intake.of(inputs, run.selection, store, in_place=True, **reading), run
    if len(paths) > 1:
        raise InputError(f"{stores[0]}: a store must be the only input; `bsdtw ingest` adds to one")
    for name in (name for name in ARRANGING if reading.get(name) is not None):
        option = name.replace("_", "-")
        raise InputError(f"{stores[0]}: it is a store already; give --{option} to `bsdtw ingest`")
    signals = signals_of(open_cohort(stores[0]))
    metadata = reading.get("metadata")
    for name in (name for name in ("fs", "rows") if reading.get(name) is not None):
        logger.warning("--%s has no effect on a cohort store", name)
    if reading.get("files"):
        logger.warning("[[files]] has no effect on a cohort store; give it to `bsdtw ingest`")
    table = None if metadata is None else SubjectTable.read(table_at(metadata), reading.get("key"))
    return signals, replace(run, subjects=table)


def is_small(source: SignalStore | Intake) -> bool:
    """Whether threads in this process will do."""
    if isinstance(source, Intake):
        return source.is_small
    if len(source.names) * CHANNEL_SECONDS >= SMALL_SECONDS:
        return False
    channels = (channel for entry in source.entries() for channel in entry.channels)
    return sum(channel.seconds + CHANNEL_SECONDS for channel in channels) < SMALL_SECONDS


def begin_run(transaction: Transaction, source: SignalStore | Intake, run: Run) -> None:
    """Go on from the store's snapshot, if this run may; or else begin with an empty one."""
    before, location = transaction.before, transaction.location
    attributes = _attributes(location, source, run)
    stored: Any = before.attributes if before else {"zarr_view": True}
    attributes["zarr_view"] = stored["zarr_view"] if run.zarr_view is None else run.zarr_view
    if before is None or run.overwrite:
        keeps_sources = isinstance(source, Intake)
        transaction.begin(attributes | {"version": __version__, "libraries": {}}, keeps_sources)
        return
    if stored["algorithm"] != attributes["algorithm"]:
        raise InputError(
            f"{location}: its beats are from bsdtw-dask {stored['version']}, and {__version__} "
            f"finds them in another way; `bsdtw upgrade {location}` brings them up to date"
        )
    settings = attributes["settings"]
    differences = [f"{n} {v!r:.100}" for n, v in stored["settings"].items() if v != settings.get(n)]
    differences += [
        f"the default {n}" for n in PAPER_RANGES if n in settings.keys() - stored["settings"]
    ]
    if before.has_inner_cohort != (attributes["cohort"] == [INNER_COHORT]):
        differences.append("files" if before.has_inner_cohort else stored["cohort"][0])
    if differences == ["ecg False"]:
        raise InputError(f"{location}: it has no ECG yet; `bsdtw upgrade {location} --ecg` adds it")
    if differences:
        raise InputError(
            f"{location}: it was made with other settings or input ({', '.join(differences)}); "
            "use those, or choose another output"
        )
    if (plugin := run.settings.plugin) and plugin.unseen:
        logger.warning("%s; give the function a `__version__`", plugin.unseen)
    transaction.change(attributes=stored | attributes)


def _attributes(results: Location, source: SignalStore | Intake, run: Run) -> dict[str, Any]:
    """What a snapshot records of this run, as JSON gives it back."""
    if isinstance(source, Intake) or source.location == results / INNER_COHORT:
        paths = [INNER_COHORT]
    elif source.location.is_local and results.is_local:
        paths = [source.location.url, os.path.relpath(source.location.url, results.url)]
    else:
        paths = [source.location.url]
    choices = {"channel": run.selection.channels, "signal": run.selection.signal}
    settings = json.loads(json.dumps(run.settings.stated() | choices))
    return {"algorithm": algorithm(), "settings": settings, "cohort": paths}
