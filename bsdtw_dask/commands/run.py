"""The command `run`: from files, or from a cohort store, to a results store."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from bsdtw_dask.cohort.intake.options import Intake, inputs_of
from bsdtw_dask.cohort.reports import Report, nothing_done, report_pressures, say
from bsdtw_dask.commands import run_inputs
from bsdtw_dask.commands.following import follow_edits
from bsdtw_dask.commands.known_failures import KnownFailures
from bsdtw_dask.commands.run_inputs import Inputs
from bsdtw_dask.commands.run_options import Run, begin_run, prepare_run
from bsdtw_dask.commands.settings_file import read_settings
from bsdtw_dask.dataflow.executor.cluster import connected
from bsdtw_dask.dataflow.planner import lacking_recordings
from bsdtw_dask.dataflow.tables.beats import Detector
from bsdtw_dask.dataflow.tables.derived import derived_tables
from bsdtw_dask.dataflow.transaction import Transaction, changing
from bsdtw_dask.dataflow.update import Goal, Updated, update_tables
from bsdtw_dask.io.location import Location, PathLike
from bsdtw_dask.storage.catalogue.recordings import Problem
from bsdtw_dask.storage.cohort import Cohort, signals_of
from bsdtw_dask.storage.root import RESULTS
from bsdtw_dask.storage.signal_store import SignalStore

if TYPE_CHECKING:
    import xarray as xr

    from bsdtw_dask.readers.arrays.presenting import Labelled


@dataclass(frozen=True)
class Outcome:
    """What a run did, or would do."""

    report: Report
    computed: int
    """How many series needed the engine."""
    recordings: Sequence[str] = ()
    """Those that got new beats."""
    removed: Sequence[str] = ()

    @property
    def problems(self) -> list[Problem]:
        """The files and recordings that failed, or were skipped."""
        return self.report.problems

    def as_json(self) -> dict[str, Any]:
        """As `--json` prints it."""
        lists = {"recordings": self.recordings, "removed": self.removed}
        return self.report.as_json() | lists | {"computed": self.computed}


def execute(source: SignalStore | Intake, location: Location, run: Run) -> Outcome:
    """Bring a results store up to date."""
    with changing(location, RESULTS, "run", run.dry_run) as transaction:
        begin_run(transaction, source, run)
        failures = KnownFailures(transaction)
        tables = derived_tables()
        lacking = lacking_recordings(transaction.snapshot, tables)

        # Read the sources that are new or changed, and assemble the recordings that they touch.
        if isinstance(source, Intake):
            inputs = run_inputs.from_files(transaction, source, run)
            failures.note_files(source.take_files(), inputs.report)
        else:
            inputs = run_inputs.from_cohort(transaction, source, run)
        transaction.change(series=transaction.snapshot.series.without(inputs.gone))

        # Plan the keys that they lack in every table, and compute those.
        detector = Detector.of(run.settings, run.chunk_minutes)
        goal = Goal(tables, inputs.policy, detector, run.chunk_minutes)
        recordings = {*inputs.unsettled, *transaction.snapshot.recordings_among(lacking)}
        updated = update_tables(transaction, recordings, goal, inputs.signals)
        if before := transaction.before:
            touched = {*inputs.unsettled, *inputs.gone}
            updated.problems += follow_edits(transaction, inputs.signals, before.series, touched)

        # Commit. Then tasks write the view.
        report = _report(transaction, source, inputs, updated)
        _check_is_of_use(transaction, run, report)
        transaction.has_erased |= bool(inputs.gone)
        transaction.commit()
        failures.update(report, updated.searched)
    return Outcome(report, updated.series, updated.searched, sorted(inputs.gone))


def _report(
    transaction: Transaction, source: SignalStore | Intake, inputs: Inputs, updated: Updated
) -> Report:
    """Of a cohort store, it lists recordings in place of files."""
    report = inputs.report
    report.problems = list(dict.fromkeys([*report.problems, *updated.problems]))
    report_pressures(transaction.snapshot, updated.searched)
    if isinstance(source, SignalStore):
        earlier = None if transaction.is_from_scratch else transaction.before
        known = {*earlier.series.column("recording")} if earlier else set()
        grown = {*updated.grown}
        for name in updated.searched:
            kind = report.grown if name in grown else report.changed
            (kind if name in known else report.added).append(name)
        present = len(source.catalogue.select(["name"], status=["ok"]))
        report.unchanged = present - len(updated.searched) - len(report.withdrawn)
    return report


def _check_is_of_use(transaction: Transaction, run: Run, report: Report) -> None:
    """Refuse to commit a store without beats, unless whose its samples are explains that."""
    snapshot = transaction.snapshot
    has_beats = len(snapshot.series.select(["status"], status=["ok"]))
    owned = snapshot.claims.select(["origin"], counts=[True])["origin"]
    is_nobodys = not len(owned) and len(snapshot.sources.select(["origin"], status=["ok"]))
    is_explained = report.withdrawn or transaction.has_erased or is_nobodys
    if not has_beats and (run.overwrite or not is_explained):
        transaction.abandon()
        raise nothing_done(report.problems)


def run(
    inputs: "PathLike | Iterable[PathLike] | Labelled",
    results: PathLike,
    *,
    config: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    dry_run: bool = False,
    keep_doubtful: bool = False,
    **options: Any,
) -> Any:
    """Find the beats of every pulse channel in some files, as the command ``bsdtw run`` does.

    A second call resumes the first, and computes only what is new or has grown. A recording that
    fails does not stop the others. It is logged, and has its ``status`` in `recordings`.

    Parameters
    ----------
    inputs : path, iterable of paths, or xarray object
        Files, folders, globs or fsspec URLs; or anything that `detect_cohort` takes.
    results : path
        The results store to create, resume or add to.
    config : path, optional
        A TOML settings file. The arguments win over it.
    workers : int, optional
        Start a local cluster of so many processes. A script must then make this call under
        ``if __name__ == "__main__":``. By default the active Dask client is used, or else threads.
    scheduler : str, optional
        The address of a running Dask scheduler, to use instead.
    dry_run : bool, default False
        Write nothing, and return what would be done.
    keep_doubtful : bool, default False
        As for `open_results`. The store keeps those values either way.
    **options
        Any option of `ingest`, such as ``fs``, ``metadata`` and ``layout``; or of `detect_cohort`,
        such as ``method``, ``ecg`` and ``zarr_view``.

    Returns
    -------
    xarray.Dataset or dict
        The results, as from `open_results`. A dry run gives the lists that ``--json`` prints.

    Examples
    --------
    >>> import bsdtw_dask
    >>> beats = bsdtw_dask.run("recordings", "all.zarr", metadata="subjects.csv")
    >>> len(set(beats.subject.values))
    12
    >>> bsdtw_dask.run("recordings", "all.zarr", dry_run=True)["unchanged"]
    12
    """
    options = (read_settings(config) if config else {}) | {
        n: v for n, v in options.items() if v is not None
    }
    in_file = options.pop("workers", None), options.pop("scheduler", None)
    if workers is None and scheduler is None:
        workers, scheduler = in_file
    location = Location.of(results)
    source, job = prepare_run(inputs_of(inputs), store=location, dry_run=dry_run, **options)
    with connected(workers, scheduler, small=True, detecting=not dry_run):
        outcome = execute(source, location, job)
    return outcome.as_json() if dry_run else _results(outcome, results, keep_doubtful)


def detect_cohort(
    cohort: "Cohort | PathLike | Labelled",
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
    cohort : path, Cohort, xarray.DataArray, xarray.Dataset or xarray.DataTree
        Your own Zarr store, a cohort store, or labelled arrays, lazy or not. Your Zarr is read
        where it lies, and must stay there. So is an array that ``xarray.open_zarr`` gave, if you
        have not changed it. The samples of any other array are copied into the results.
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
        Find all beats anew, and replace the old ones once those are complete.
    zarr_view : bool, optional
        Whether to write the arrays that plain ``xarray.open_zarr`` reads. The store remembers it,
        and a new store has them.
    keep_doubtful : bool, default False
        As for `open_results`. The store keeps those values either way.
    **settings
        As for `detect`. With ``ecg=True``, R peaks and pulse arrival times are found too. For your
        own arrays, also the options of `ingest`, such as ``fs``, ``rows`` and ``metadata``.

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
    given: dict[str, Any] = {"signal": signal, "channel": channel, "chunk_minutes": chunk_minutes}
    given |= {"refresh": refresh, "overwrite": overwrite, "zarr_view": zarr_view}
    path = cohort.path if isinstance(cohort, Cohort) else cohort
    source, job = prepare_run(inputs_of(path), store=Location.of(results), **given, **settings)
    source = signals_of(cohort) if isinstance(cohort, Cohort) else source
    return _results(execute(source, Location.of(results), job), results, keep_doubtful)


def _results(outcome: Outcome, results: PathLike, keep_doubtful: bool) -> "xr.Dataset":
    from bsdtw_dask.tables.dataset import open_results

    say(f"{problem.status}: {problem.reason}" for problem in outcome.problems)
    return open_results(results, keep_doubtful=keep_doubtful)
