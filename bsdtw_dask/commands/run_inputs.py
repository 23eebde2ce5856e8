"""The first steps of a run: from files, or a cohort store, to the recordings to be planned."""

from typing import Any, NamedTuple

import pyarrow.compute as pc

from bsdtw_dask.cohort import cataloguing
from bsdtw_dask.cohort.erase import erase, holds_withdrawn
from bsdtw_dask.cohort.intake import Intake
from bsdtw_dask.cohort.naming import Orphan
from bsdtw_dask.cohort.ownership import as_entry, kept_table, token_of, with_table
from bsdtw_dask.cohort.reports import Report
from bsdtw_dask.commands.run_options import Run
from bsdtw_dask.dataflow.series import Follow
from bsdtw_dask.dataflow.tables.beats import Detector
from bsdtw_dask.dataflow.transaction import Transaction
from bsdtw_dask.dataflow.update import Goal, preview
from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.study.subjects import Mismatches, SubjectTable
from bsdtw_dask.storage.series import own_digest
from bsdtw_dask.storage.signal_store import SignalStore
from bsdtw_dask.storage.snapshot import WITH_SIGNALS, Snapshot
from bsdtw_dask.storage.withdrawals import Withdrawals


class Inputs(NamedTuple):
    """The recordings of a run."""

    signals: SignalStore
    policy: Follow
    unsettled: list[str]
    """Those that are new, or have changed, or gave no beats."""
    gone: list[str]
    """Those that leave the store."""
    report: Report


def from_files(transaction: Transaction, intake: Intake, run: Run) -> Inputs:
    """Read the new files. Series whose signals are gone stay, and a new table labels them too."""
    held = transaction.snapshot.catalogue.columns("name")["name"]
    lone = _not_in(transaction.snapshot.series.columns("recording")["recording"], held)
    orphans = [
        Orphan(row.recording, row.origin, own_digest(row.digest), row.start, row.duration or 0)
        for row in transaction.snapshot.series.rows(recording=lone, status=["ok"])
    ]
    report, followed = cataloguing.update(transaction, intake, orphans)
    if intake.subjects and (rows := transaction.snapshot.series.rows(recording=lone)):
        for row, entry in zip(rows, intake.subjects.join([*map(as_entry, rows)]), strict=True):
            row.subject, row.metadata = entry.subject, entry.metadata
        transaction.change(series=transaction.snapshot.series.changed(rows))
        if holds_withdrawn(transaction.snapshot):
            erase(transaction)
    snapshot = transaction.snapshot
    entries = snapshot.catalogue.columns("name", "fingerprint")
    policy = Follow(
        run.settings,
        run.selection.after_intake(),
        has_table=bool(snapshot.subjects.names),
        replaces_all=run.refresh,
        replaces=frozenset(followed),
    )
    unsettled = entries["name"].to_pylist() if intake.subjects else _unsettled(snapshot, entries)
    return Inputs(SignalStore(snapshot), policy, unsettled, _not_in(held, entries["name"]), report)


def from_cohort(transaction: Transaction, signals: SignalStore, run: Run) -> Inputs:
    """A cohort store is the whole input, so what it lacks must go, or the run is refused."""
    cohort, snapshot = signals.snapshot, transaction.snapshot
    if snapshot.has_inner_cohort:
        snapshot = snapshot.replace(**{name: cohort.lists[name] for name in WITH_SIGNALS})
    withdrawn = sorted({*snapshot.withdrawn.rows(), *cohort.withdrawn.rows()})
    snapshot = snapshot.replace(withdrawn=snapshot.withdrawn.replaced(withdrawn))
    transaction.snapshot = with_table(snapshot, run.subjects) if run.subjects else snapshot
    entries = cohort.catalogue.select(["name", "fingerprint"], status=["ok"])
    unsettled = entries["name"].to_pylist() if run.subjects else _unsettled(snapshot, entries)
    table = run.subjects or kept_table(transaction.snapshot)
    refused = _withdrawn_among(transaction.snapshot, signals, unsettled, table)
    if snapshot.recordings_among(refused) or holds_withdrawn(transaction.snapshot):
        erase(transaction, recordings=refused)
    has_table = bool(transaction.snapshot.subjects.names or cohort.subjects.names)
    policy = Follow(run.settings, run.selection, has_table, table, replaces_all=run.refresh)
    gone = _not_in(transaction.snapshot.series.columns("recording")["recording"], entries["name"])
    unsettled = [name for name in unsettled if name not in refused]
    inputs = Inputs(signals, policy, unsettled, gone, Report(withdrawn=sorted(refused)))
    if not run.refresh:
        _check_nothing_is_lost(transaction, inputs)
    return inputs


def _withdrawn_among(
    snapshot: Snapshot, signals: SignalStore, names: list[str], table: SubjectTable | None
) -> set[str]:
    """The recordings of those who have withdrawn. A table that does not fit them is reported."""
    if not (withdrawals := Withdrawals(snapshot.withdrawn.rows())) and not table:
        return set()
    entries = signals.catalogue.rows(name=names)
    if table:
        entries = table.join(entries, signals.catalogue.rows() if table.has_numbers else ())
        (mismatches := Mismatches(table)).add(entries)
        mismatches.log()
    return {entry.name for entry in entries if token_of(entry, withdrawals)}


def _check_nothing_is_lost(transaction: Transaction, inputs: Inputs) -> None:
    def with_beats(names: list[str]) -> list[str]:
        rows = transaction.snapshot.series.select(["recording"], recording=names, status=["ok"])
        return pc.unique(rows["recording"]).to_pylist()

    goal = Goal([], inputs.policy, Detector.of(inputs.policy.settings))
    problems = preview(transaction, with_beats(inputs.unsettled), goal, inputs.signals)
    if lost := {*with_beats(inputs.gone), *(p.recording for p in problems if p.status == "failed")}:
        raise InputError(
            f"{transaction.location}: {len(lost)} of its recordings changed in this cohort or are "
            f"not in it ({', '.join(sorted(lost)[:5])}); choose another output, or, if this cohort "
            "is right, pass --refresh to follow it"
        )


def _unsettled(snapshot: Snapshot, entries: Any) -> list[str]:
    """Of some Arrow rows of a catalogue, those that are new, or have changed, or gave no beats."""
    series = snapshot.series.columns("recording", "entry", "status")
    is_sound = pc.and_(
        pc.equal(series["status"], "ok"), pc.is_in(series["entry"], entries["fingerprint"])
    )
    doubtful = series["recording"].filter(pc.invert(is_sound))
    settled = series["entry"].filter(pc.invert(pc.is_in(series["recording"], doubtful)))
    return entries["name"].filter(pc.invert(pc.is_in(entries["fingerprint"], settled))).to_pylist()


def _not_in(names: Any, others: Any) -> list[str]:
    """The distinct names of one Arrow column that another lacks."""
    return pc.unique(names.filter(pc.invert(pc.is_in(names, others)))).to_pylist()
