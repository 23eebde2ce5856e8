"""A run: from a cohort, or from files, to a results store."""

import json
import os
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

from bsdtw_dask.dataflow import ingesting
from bsdtw_dask.dataflow.committing import Change, libraries
from bsdtw_dask.dataflow.ingesting import Intake
from bsdtw_dask.dataflow.merging import Merger
from bsdtw_dask.dataflow.naming import Orphan
from bsdtw_dask.dataflow.planning import plan_series
from bsdtw_dask.errors import InputError
from bsdtw_dask.methods.settings import Settings, parse_settings
from bsdtw_dask.names import MULTI_CHANNEL_METHODS
from bsdtw_dask.readers.channels import Selection
from bsdtw_dask.readers.study.subjects import SubjectTable
from bsdtw_dask.storage import staging
from bsdtw_dask.storage.catalogue import Problem
from bsdtw_dask.storage.cohort import (
    Cohort,
    entries_of,
    has_subject_table,
    open_cohort,
    read_catalogue,
    subject_pages,
)
from bsdtw_dask.storage.location import Location, PathLike
from bsdtw_dask.storage.pages import read_pages
from bsdtw_dask.storage.results import INNER_COHORT, Results, own_digest
from bsdtw_dask.storage.root import RESULTS, discard, format_of, read_root, write_root
from bsdtw_dask.storage.rows import Row, rows_of
from bsdtw_dask.version import __version__

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Run:
    """What to compute, and how to cut it up."""

    settings: Settings
    selection: Selection
    chunk_minutes: float | None = None
    overwrite: bool = False
    refresh: bool = False
    subjects: SubjectTable | None = None
    """For a cohort store; it stands in for the cohort's own."""

    def __post_init__(self) -> None:
        minutes = self.chunk_minutes
        if minutes is not None and not (isinstance(minutes, Real) and 0 < minutes < float("inf")):
            raise InputError(f"chunk minutes must be a number above zero, not {minutes!r}")


@dataclass(frozen=True)
class Outcome:
    """What a run did."""

    problems: list[Problem]
    computed: int
    """How many series needed work."""


def selection_for(
    settings: Settings, channel: str | Iterable[str] | None, signal: str | None
) -> Selection:
    """A multi-channel method tells channels apart by their signal, so it is given all."""
    return Selection.of(channel, signal, settings.method not in MULTI_CHANNEL_METHODS, settings.ecg)


def detect_cohort(
    cohort: Cohort | PathLike,
    results: PathLike,
    *,
    signal: str | None = None,
    channel: str | Iterable[str] | None = None,
    chunk_minutes: float | None = None,
    refresh: bool = False,
    overwrite: bool = False,
    **settings: Any,
) -> "xr.Dataset":
    """Find the beats of every pulse channel, on the active Dask client if there is one.

    A second call does only what is missing. A recording that fails does not stop the others, and
    has its ``status`` and ``reason`` in the results.

    Parameters
    ----------
    cohort : Cohort or path
        The cohort store.
    results : path
        The results store to create, resume or add to.
    signal : {"ppg", "abp", "ipg"}, optional
        Keep only channels of this kind, or say which kind an unrecognised channel is.
    channel : str or iterable of str, optional
        Keep only the channels with these names.
    chunk_minutes : float, optional
        The minutes of signal for each task. This changes the speed, and never the beats.
    refresh : bool, default False
        Replace the beats of recordings that changed in the cohort or left it.
    overwrite : bool, default False
        Replace what the store holds, once the new results are complete.
    **settings
        As for `detect`. With ``ecg=True``, R peaks and pulse arrival times are found too.

    Returns
    -------
    xarray.Dataset
        The results, as from `open_results`.

    Examples
    --------
    >>> import bsdtw_dask
    >>> cohort = bsdtw_dask.ingest("recordings", "cohort.zarr")
    >>> results = bsdtw_dask.detect_cohort(cohort, "abp.zarr", signal="abp")
    >>> int((results.status == "ok").sum())
    3
    """
    chosen = parse_settings(settings)
    run = Run(chosen, selection_for(chosen, channel, signal), chunk_minutes, overwrite, refresh)
    execute(
        cohort if isinstance(cohort, Cohort) else open_cohort(cohort), Location.of(results), run
    )
    from bsdtw_dask.storage.dataset import open_results

    return open_results(results)


def execute(source: Cohort | Intake, location: Location, run: Run) -> Outcome:
    """Bring a results store up to date. Files are first copied into a cohort inside it."""
    cohort = Location(source.path) if isinstance(source, Cohort) else location / INNER_COHORT
    attributes = _attributes(location, cohort, run)
    with ingesting.writing(location, RESULTS) as lock:
        change = Change(location, _claim(location, attributes, run), lock)
        old = [] if run.overwrite else rows_of(change.earlier)
        ingested, table, stored_table = None, run.subjects, None
        if isinstance(source, Intake):
            ingested = ingesting.update(cohort, source, run.overwrite, _orphans(cohort, old))
            entries, table = ingested.next.entries, source.subjects
            selection = run.selection.after_intake()  # it was applied on the way in
            tabled = ingested.next.subjects is not None
            dropped = {e.name for e in ingested.present.entries} - {e.name for e in entries}
            old = [row for row in old if row.recording not in dropped]
        else:
            stored_table = table or (None if run.overwrite else _kept_table(change.earlier))
            entries = stored_table.join(entries_of(source)) if stored_table else entries_of(source)
            selection, tabled = run.selection, bool(stored_table) or has_subject_table(source)
        plan = plan_series(entries, selection, run.settings)
        merger = Merger(old, plan, tabled, run.refresh)
        if not ingested:
            merger.follow_cohort(location)
        computed = change.find_beats(cohort, run.settings, merger.waiting, run.chunk_minutes)
        rows, problems = merger.rows(table)
        problems = list(dict.fromkeys([*(ingested.problems if ingested else ()), *problems]))
        if not any(row.status == "ok" for row in rows):
            if change.earlier is None and not staging.staged(location):
                discard(location)
            elif ingested and change.earlier:
                ingested.sweep()
            raise ingesting.nothing_done(problems)

        attributes["libraries"] = libraries(rows, change.earlier)
        known = change.earlier and change.earlier.attributes.get("subjects")
        attributes["subjects"] = subject_pages(
            location, stored_table.rows if stored_table else None, known or ()
        )
        edition = change.write(rows, erase=run.overwrite)
        if ingested:
            ingested.commit(lock)
        edition.commit(attributes, erase=table is not None)
        if ingested:
            ingested.sweep()
        elif run.overwrite and cohort.parent != location:
            (location / INNER_COHORT).remove()
    return Outcome(problems, computed)


def _orphans(cohort: Location, rows: list[Row]) -> list[Orphan]:
    held = {e.name for e in read_catalogue(cohort).entries} if rows and format_of(cohort) else ()
    lone = [row for row in rows if row.recording not in held and row.status == "ok"]
    return [Orphan(row.recording, row.origin, own_digest(row.digest)) for row in lone]


def _kept_table(results: Results | None) -> SubjectTable | None:
    if results is None or (pages := results.attributes.get("subjects")) is None:
        return None
    return SubjectTable(read_pages(results.location, pages))


def _attributes(results: Location, cohort: Location, run: Run) -> dict[str, Any]:
    """What the root records, as JSON gives it back."""
    if cohort.parent == results:
        paths = [cohort.name]
    elif cohort.is_local and results.is_local:
        paths = [cohort.url, os.path.relpath(cohort.url, results.url)]
    else:
        paths = [cohort.url]
    choices = {"channel": run.selection.channels, "signal": run.selection.signal}
    settings = run.settings.stated() | choices
    return dict(
        json.loads(json.dumps({"version": __version__, "settings": settings, "cohort": paths}))
    )


def _claim(location: Location, attributes: dict[str, Any], run: Run) -> Results | None:
    """Start a store, or check that this run may add to it. Returns its edition, if it has one."""
    stored = read_root(location, RESULTS)["attributes"] if format_of(location) else {}
    if stored.get("status") != "complete":
        write_root(location, RESULTS, attributes | {"status": "incomplete"}, {})
        return None
    if run.overwrite:
        return Results(location)
    if stored["version"] != __version__:
        raise InputError(
            f"{location}: its beats are from bsdtw-dask {stored['version']}, and this is "
            f"{__version__}; `bsdtw upgrade {location}` brings them up to date"
        )
    differences = [
        f"{name} {value!r:.100}"
        for name, value in stored["settings"].items()
        if value != attributes["settings"].get(name)
    ]
    if (stored["cohort"] == [INNER_COHORT]) != (attributes["cohort"] == [INNER_COHORT]):
        differences.append("files" if stored["cohort"] == [INNER_COHORT] else stored["cohort"][0])
    if differences:
        raise InputError(
            f"{location}: it was made with other settings or input ({', '.join(differences)}); "
            "use those, or choose another output"
        )
    return Results(location)
