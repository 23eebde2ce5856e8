"""What a run is asked to do, and what that takes: from files, or from a cohort store."""

from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

from bsdtw_dask.cohort import cataloguing
from bsdtw_dask.cohort.erase import erase, holds_withdrawn
from bsdtw_dask.cohort.intake import Intake
from bsdtw_dask.cohort.naming import Orphan
from bsdtw_dask.cohort.ownership import kept_table, token_of, with_table
from bsdtw_dask.cohort.reports import Report
from bsdtw_dask.dataflow.planning import plan_series
from bsdtw_dask.dataflow.reconciling import Reconciler, as_entry
from bsdtw_dask.dataflow.transaction import Change
from bsdtw_dask.errors import InputError
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.readers.channels import Selection
from bsdtw_dask.readers.study.subjects import SubjectTable
from bsdtw_dask.storage.catalogue import RecordingEntry
from bsdtw_dask.storage.cohort import Cohort, snapshot_behind
from bsdtw_dask.storage.pages import Pages
from bsdtw_dask.storage.series import own_digest
from bsdtw_dask.storage.snapshot import WITH_SIGNALS, Snapshot
from bsdtw_dask.storage.withdrawals import Withdrawals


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
    dry_run: bool = False

    def __post_init__(self) -> None:
        minutes = self.chunk_minutes
        if minutes is not None and not (isinstance(minutes, Real) and 0 < minutes < float("inf")):
            raise InputError(f"chunk minutes must be a number above zero, not {minutes!r}")


class RunPlan(NamedTuple):
    """A store's next snapshot so far, and the series that it still needs."""

    snapshot: Snapshot
    reconciler: Reconciler
    gone: set[str]
    """The recordings that leave the store."""
    report: Report
    tags: dict[str, str] | None
    """The tags, if anything was erased."""


def plan_from_files(change: Change, snapshot: Snapshot, intake: Intake, run: Run) -> RunPlan:
    """Series whose signals are gone stay, and a new subject table labels them too."""
    held = {*snapshot.catalogue.column("name")}
    lone = {*snapshot.series.column("recording")} - held
    rows = snapshot.series.rows(recording=lone, status=["ok"])
    orphans = [
        Orphan(row.recording, row.origin, own_digest(row.digest), row.start, row.duration or 0)
        for row in rows
    ]
    snapshot, report, followed, tags = cataloguing.update(change, snapshot, intake, orphans)
    if intake.subjects:
        rows = snapshot.series.rows(recording=lone)
        for row, entry in zip(rows, intake.subjects.join([*map(as_entry, rows)]), strict=True):
            row.subject, row.metadata = entry.subject, entry.metadata
        snapshot = snapshot.replace(series=snapshot.series.changed(rows))
        if rows and holds_withdrawn(snapshot):
            snapshot, tags, *_ = erase(change, snapshot)
    entries = _unsettled(snapshot, snapshot.catalogue, every=bool(intake.subjects))
    plan = plan_series(entries, run.selection.after_intake(), run.settings)
    replaced = snapshot.recordings if run.refresh else followed
    reconciler = Reconciler(snapshot, entries, plan, bool(snapshot.subjects.names), replaced)
    return RunPlan(snapshot, reconciler, held - {*snapshot.catalogue.column("name")}, report, tags)


def plan_from_cohort(change: Change, snapshot: Snapshot, cohort: Cohort, run: Run) -> RunPlan:
    """A cohort store is the whole input, so what it lacks must go, or the run is refused."""
    catalogue, subjects = (signals := snapshot_behind(cohort)).catalogue, signals.subjects
    if snapshot.has_inner_cohort:
        snapshot = snapshot.replace(**{name: signals.lists[name] for name in WITH_SIGNALS})
    withdrawn = sorted({*snapshot.withdrawn.rows(), *signals.withdrawn.rows()})
    snapshot = snapshot.replace(withdrawn=snapshot.withdrawn.replaced(withdrawn))
    snapshot = with_table(snapshot, run.subjects) if run.subjects else snapshot
    entries = [e for e in _unsettled(snapshot, catalogue, bool(run.subjects)) if e.status == "ok"]
    labelled, withdrawals = entries, Withdrawals(snapshot.withdrawn.rows())
    if table := run.subjects or kept_table(snapshot):
        labelled = table.join(entries, catalogue.rows() if table.has_numbers else ())
        table.report(labelled)
    refused, tags = {entry.name for entry in labelled if token_of(entry, withdrawals)}, None
    if refused & snapshot.recordings or holds_withdrawn(snapshot):
        snapshot, tags, *_ = erase(change, snapshot, recordings=refused)
    entries, labelled = ([e for e in some if e.name not in refused] for some in (entries, labelled))

    plan, tabled = plan_series(labelled, run.selection, run.settings), snapshot.subjects.names
    replaced = snapshot.recordings if run.refresh else set()
    reconciler = Reconciler(snapshot, entries, plan, bool(tabled or subjects.names), replaced)
    pairs = zip(catalogue.column("name"), catalogue.column("status"), strict=True)
    present = {name for name, status in pairs if status == "ok"}
    known = {*snapshot.series.column("recording")}
    rows = snapshot.series.rows(recording=known - present, status=["ok"])
    if (lost := {*reconciler.refused, *(row.recording for row in rows)}) and not run.refresh:
        raise InputError(
            f"{snapshot.location}: {len(lost)} of its recordings changed in this cohort or are not "
            f"in it ({', '.join(sorted(lost)[:5])}); choose another output, or, if this cohort is "
            "right, pass --refresh to follow it"
        )
    report = _report(reconciler, known, present, refused)
    return RunPlan(snapshot, reconciler, known - present, report, tags)


def _report(
    reconciler: Reconciler, known: set[str], present: set[str], refused: set[str]
) -> Report:
    """Of a cohort store, it lists recordings in place of files."""
    report = Report(withdrawn=sorted(refused))
    for name in sorted(new := {one.row.recording for one in reconciler.waiting}):
        kind = report.grown if name in reconciler.grown else report.changed
        (kind if name in known else report.added).append(name)
    report.unchanged = len(present - new - refused)
    return report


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
