"""A run: from a cohort, or from files, to a results store."""

import json
import logging
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from bsdtw_dask.cohort.intake import Intake
from bsdtw_dask.cohort.moving_edits import with_edits_moved
from bsdtw_dask.cohort.reports import Report, report_pressures
from bsdtw_dask.commands import ingest as ingesting
from bsdtw_dask.commands.known_failures import KnownFailures
from bsdtw_dask.dataflow.finding import algorithm, find_beats
from bsdtw_dask.dataflow.planning import selection_of
from bsdtw_dask.dataflow.reviewing import with_series
from bsdtw_dask.dataflow.run_plans import Run, plan_from_cohort, plan_from_files
from bsdtw_dask.dataflow.transaction import Change, changing
from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location, PathLike
from bsdtw_dask.methods.settings import Settings, parse_settings
from bsdtw_dask.readers.channels import Selection
from bsdtw_dask.storage.catalogue import Problem
from bsdtw_dask.storage.cohort import Cohort, open_cohort
from bsdtw_dask.storage.files import INNER_COHORT
from bsdtw_dask.storage.root import RESULTS
from bsdtw_dask.storage.snapshot import Snapshot
from bsdtw_dask.version import __version__

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    """What a run did, or would do."""

    report: Report
    computed: int
    """How many series needed work."""
    recordings: Sequence[str] = ()
    """Those that they belong to."""
    removed: Sequence[str] = ()

    @property
    def problems(self) -> list[Problem]:
        """The files and recordings that failed, or were skipped."""
        return self.report.problems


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
    keep_doubtful: bool = False,
    **settings: Any,
) -> "xr.Dataset":
    """Find the beats of every pulse channel, on the active Dask client if there is one.

    A second call does only what is missing. A recording that fails does not stop the others, and
    has its ``status`` and ``reason`` in `recordings`.

    Parameters
    ----------
    cohort : Cohort or path
        The cohort store.
    results : path
        The results store to create, resume or add to.
    signal : {"ppg", "abp", "pap", "cvp", "ipg"}, optional
        Keep only channels of this kind, or say which kind an unrecognised channel is.
    channel : str or iterable of str, optional
        Keep only the channels with these names.
    chunk_minutes : float, optional
        The minutes of signal for each task. This changes the speed, and never the beats.
    refresh : bool, default False
        Replace the beats of recordings that changed in the cohort or left it. One that has only
        grown is followed without it.
    overwrite : bool, default False
        Replace what the store holds, once the new results are complete.
    zarr_view : bool, optional
        Whether to write the arrays that plain ``xarray.open_zarr`` reads. The store remembers it,
        and a new store has them.
    keep_doubtful : bool, default False
        As for `open_results`. The store keeps those values either way.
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
    >>> bsdtw_dask.recordings(results).sel(status="ok").sizes["series"]
    3
    """
    chosen = parse_settings(settings)
    selection = selection_for(chosen, channel, signal)
    run = Run(chosen, selection, chunk_minutes, overwrite, refresh, zarr_view=zarr_view)
    execute(
        cohort if isinstance(cohort, Cohort) else open_cohort(cohort), Location.of(results), run
    )
    from bsdtw_dask.tables.dataset import open_results

    return open_results(results, keep_doubtful=keep_doubtful)


def execute(source: Cohort | Intake, location: Location, run: Run) -> Outcome:
    """Bring a results store up to date. Files are first copied into a cohort inside it."""
    with changing(location, RESULTS, "run", run.dry_run) as change:
        failures = KnownFailures(change)
        snapshot, tags, outcome = _with_new_beats(change, source, run)
        change.commit(
            snapshot, tags, erase=run.overwrite or bool(outcome.removed) or tags is not None
        )
        sources = source.sources if isinstance(source, Intake) else ()
        failures.update(outcome.report, sources, outcome.recordings)
    return outcome


def _with_new_beats(
    change: Change, source: Cohort | Intake, run: Run
) -> tuple[Snapshot, dict[str, str] | None, Outcome]:
    """The next snapshot, and its tags if anything was erased."""
    location = change.location
    cohort = Location(source.path) if isinstance(source, Cohort) else location / INNER_COHORT
    snapshot = _start(change, _attributes(location, cohort, run), run)
    if isinstance(source, Intake):
        plan = plan_from_files(change, snapshot, source, run)
    else:
        plan = plan_from_cohort(change, snapshot, source, run)
    snapshot, reconciler, gone, report, tags = plan
    computed = len(waiting := reconciler.waiting)
    if not run.dry_run:
        snapshot, computed = find_beats(
            change.work, snapshot, cohort, run.settings, waiting, run.chunk_minutes
        )
    report_pressures(one.row for one in waiting)
    rows, more = reconciler.rows()
    report.problems = list(dict.fromkeys([*report.problems, *more]))
    earlier = change.before.series if change.before else snapshot.series
    leaving = earlier.column("recording") if run.overwrite else gone
    snapshot = with_edits_moved(snapshot, earlier, rows, leaving, run.refresh or run.overwrite)
    if not run.dry_run:
        snapshot = with_series(change.work, snapshot, rows, gone)
    has_beats = "ok" in snapshot.series.column("status") or (run.dry_run and waiting)
    is_explained = report.withdrawn or tags is not None or snapshot.sources.names
    if not has_beats and (run.overwrite or not is_explained):
        change.abandon()
        raise ingesting.nothing_done(report.problems)
    recordings = sorted({one.row.recording for one in waiting})
    return snapshot, tags, Outcome(report, computed, recordings, sorted(gone))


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
    """The snapshot to add to, if this run may; or an empty one."""
    before, location = change.before, change.location
    stored: Any = before.attributes if before else {"zarr_view": True}
    attributes["zarr_view"] = stored["zarr_view"] if run.zarr_view is None else run.zarr_view
    if before is None or run.overwrite:
        return change.begin(attributes | {"version": __version__, "libraries": {}})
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
