"""A run: from a cohort, or from files, to a results store."""

import json
import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

from bsdtw_dask.dataflow import ingesting
from bsdtw_dask.dataflow.changes import Change, changing
from bsdtw_dask.dataflow.finding import algorithm, find_beats
from bsdtw_dask.dataflow.ingesting import Intake
from bsdtw_dask.dataflow.naming import Orphan
from bsdtw_dask.dataflow.planning import plan_series, selection_of
from bsdtw_dask.dataflow.reconciling import Reconciler, as_entry
from bsdtw_dask.dataflow.reviewing import with_series
from bsdtw_dask.errors import InputError
from bsdtw_dask.methods.settings import Settings, parse_settings
from bsdtw_dask.readers.channels import Selection
from bsdtw_dask.readers.study.subjects import SubjectTable
from bsdtw_dask.storage.catalogue import Problem, RecordingEntry
from bsdtw_dask.storage.cohort import Cohort, open_cohort, snapshot_behind
from bsdtw_dask.storage.files import INNER_COHORT
from bsdtw_dask.storage.location import Location, PathLike
from bsdtw_dask.storage.pages import Pages
from bsdtw_dask.storage.root import RESULTS
from bsdtw_dask.storage.series import own_digest
from bsdtw_dask.storage.snapshot import Snapshot
from bsdtw_dask.version import __version__

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger(__name__)
_Plan = tuple[Snapshot, Reconciler, set[str], list[Problem]]
"""The snapshot so far, what to compute, the recordings that leave it, and sources that failed."""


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
    zarr_view: bool | None = None
    """None is as the store has it; a new store has the view."""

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
    """The channels that a run takes."""
    return selection_of(settings.stated() | {"channel": channel, "signal": signal})


def detect_cohort(
    cohort: Cohort | PathLike,
    results: PathLike,
    *,
    signal: str | None = None,
    channel: str | Iterable[str] | None = None,
    chunk_minutes: float | None = None,
    refresh: bool = False,
    overwrite: bool = False,
    zarr_view: bool | None = None,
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
    zarr_view : bool, optional
        Whether to write the arrays that plain ``xarray.open_zarr`` reads. The store remembers it,
        and a new store has them.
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
    selection = selection_for(chosen, channel, signal)
    run = Run(chosen, selection, chunk_minutes, overwrite, refresh, zarr_view=zarr_view)
    execute(
        cohort if isinstance(cohort, Cohort) else open_cohort(cohort), Location.of(results), run
    )
    from bsdtw_dask.storage.dataset import open_results

    return open_results(results)


def execute(source: Cohort | Intake, location: Location, run: Run) -> Outcome:
    """Bring a results store up to date. Files are first copied into a cohort inside it."""
    cohort = Location(source.path) if isinstance(source, Cohort) else location / INNER_COHORT
    with changing(location, RESULTS, "run") as change:
        snapshot = _start(change, _attributes(location, cohort, run), run)
        if isinstance(source, Intake):
            snapshot, reconciler, gone, problems = _from_files(change, snapshot, source, run)
        else:
            snapshot, reconciler, gone, problems = _from_cohort(snapshot, source, run)
        snapshot, computed = find_beats(
            change.work, snapshot, cohort, run.settings, reconciler.waiting, run.chunk_minutes
        )
        rows, more = reconciler.rows()
        problems = list(dict.fromkeys([*problems, *more]))
        snapshot = with_series(change.work, snapshot, rows, gone)
        if "ok" not in snapshot.series.column("status"):
            change.abandon()
            raise ingesting.nothing_done(problems)
        change.commit(snapshot, erase=run.overwrite or bool(gone))
    return Outcome(problems, computed)


def _from_files(change: Change, snapshot: Snapshot, intake: Intake, run: Run) -> _Plan:
    """Series whose signals are gone stay, and a new subject table labels them too."""
    held = {*snapshot.catalogue.column("name")}
    lone = {*snapshot.series.column("recording")} - held
    rows = snapshot.series.rows(recording=lone, status=["ok"])
    orphans = [Orphan(row.recording, row.origin, own_digest(row.digest)) for row in rows]
    snapshot, problems, _ = ingesting.update(change, snapshot, intake, orphans)
    if intake.subjects:
        rows = snapshot.series.rows(recording=lone)
        for row, entry in zip(
            rows, intake.subjects.join([*map(as_entry, rows)], True), strict=True
        ):
            row.subject, row.metadata = entry.subject, entry.metadata
        snapshot = snapshot.replace(series=snapshot.series.changed(rows))
    entries = _unsettled(snapshot, snapshot.catalogue, every=bool(intake.subjects))
    plan = plan_series(entries, run.selection.after_intake(), run.settings)
    reconciler = Reconciler(snapshot, entries, plan, bool(snapshot.subjects.names), run.refresh)
    return snapshot, reconciler, held - {*snapshot.catalogue.column("name")}, problems


def _from_cohort(snapshot: Snapshot, cohort: Cohort, run: Run) -> _Plan:
    """A cohort store is the whole input, so what it lacks must go, or the run is refused."""
    catalogue, subjects = (signals := snapshot_behind(cohort)).catalogue, signals.subjects
    if snapshot.has_inner_cohort:
        snapshot = snapshot.replace(catalogue=catalogue, subjects=subjects)
    entries = [e for e in _unsettled(snapshot, catalogue, bool(run.subjects)) if e.status == "ok"]
    if run.subjects:
        snapshot = snapshot.replace(subjects=snapshot.subjects.replaced(run.subjects.rows))
        labelled = run.subjects.join(entries)
    else:
        labelled = ingesting.with_kept_table(snapshot, catalogue, entries)
    plan, tabled = plan_series(labelled, run.selection, run.settings), snapshot.subjects.names
    reconciler = Reconciler(snapshot, entries, plan, bool(tabled or subjects.names), run.refresh)
    pairs = zip(catalogue.column("name"), catalogue.column("status"), strict=True)
    gone = {*snapshot.series.column("recording")} - {
        name for name, status in pairs if status == "ok"
    }
    rows = snapshot.series.rows(recording=gone, status=["ok"])
    if (lost := {*reconciler.outdated, *(row.recording for row in rows)}) and not run.refresh:
        raise InputError(
            f"{snapshot.location}: {len(lost)} of its recordings changed in this cohort or are not "
            f"in it ({', '.join(sorted(lost)[:5])}); choose another output, or, if this cohort is "
            "right, pass --refresh to follow it"
        )
    return snapshot, reconciler, gone, []


def _unsettled(
    snapshot: Snapshot, catalogue: Pages[RecordingEntry], every: bool
) -> list[RecordingEntry]:
    """The entries that are new, or changed, or gave no beats. The others are not even decoded."""
    if every:
        return catalogue.rows()
    present, series = {*catalogue.column("fingerprint")}, snapshot.series
    rows = list(zip(*map(series.column, ("recording", "entry", "status")), strict=True))
    doubtful = {name for name, entry, status in rows if status != "ok" or entry not in present}
    new = present - {entry for name, entry, _ in rows if name not in doubtful}
    return catalogue.rows(fingerprint=new)


def _attributes(results: Location, cohort: Location, run: Run) -> dict[str, Any]:
    """What a snapshot records of this run, as JSON gives it back."""
    if cohort == results / INNER_COHORT:
        paths = [INNER_COHORT]
    elif cohort.is_local and results.is_local:
        paths = [cohort.url, os.path.relpath(cohort.url, results.url)]
    else:
        paths = [cohort.url]
    choices = {"channel": run.selection.channels, "signal": run.selection.signal}
    settings = json.loads(json.dumps(run.settings.stated() | choices))
    return {"algorithm": algorithm(), "settings": settings, "cohort": paths}


def _start(change: Change, attributes: dict[str, Any], run: Run) -> Snapshot:
    """The snapshot to add to, if this run may; or an empty one, which keeps only the edits."""
    before, location = change.before, change.location
    stored: Any = before.attributes if before else {"zarr_view": True}
    attributes["zarr_view"] = stored["zarr_view"] if run.zarr_view is None else run.zarr_view
    if before is None or run.overwrite:
        empty = change.begin(attributes | {"version": __version__, "libraries": {}})
        return empty.replace(edits=before.edits) if before else empty
    if stored["algorithm"] != attributes["algorithm"]:
        raise InputError(
            f"{location}: its beats are from bsdtw-dask {stored['version']}, and {__version__} "
            f"finds them in another way; `bsdtw upgrade {location}` brings them up to date"
        )
    settings = attributes["settings"]
    differences = [f"{n} {v!r:.100}" for n, v in stored["settings"].items() if v != settings.get(n)]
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
    return before.replace(attributes=stored | attributes)
