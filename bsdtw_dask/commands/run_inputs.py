"""The first steps of a run: from files, or a cohort store, to the recordings to be planned."""

from collections.abc import Collection
from typing import Any, NamedTuple

import pyarrow.compute as pc

from bsdtw_dask.cohort.assembly.rules import Rules, as_recording, kept_table, with_table
from bsdtw_dask.cohort.edits import with_anchors, without_erased
from bsdtw_dask.cohort.erasure.withdrawn import erase_withdrawn, holds_withdrawn
from bsdtw_dask.cohort.intake.naming import Orphan
from bsdtw_dask.cohort.intake.options import Intake
from bsdtw_dask.cohort.intake.update import update
from bsdtw_dask.cohort.reports import Report, not_among_inputs
from bsdtw_dask.commands.following import not_in, with_renamed_series
from bsdtw_dask.commands.run_options import Run
from bsdtw_dask.dataflow.series import Follow
from bsdtw_dask.dataflow.tables.beats import Detector
from bsdtw_dask.dataflow.transaction import Transaction
from bsdtw_dask.dataflow.update import Goal, preview
from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.study.subjects import Mismatches, SubjectTable
from bsdtw_dask.storage.catalogue.withdrawals import Withdrawals
from bsdtw_dask.storage.series import own_digest
from bsdtw_dask.storage.signal_store import SignalStore
from bsdtw_dask.storage.snapshot import WITH_SIGNALS, Snapshot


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
    before, stored = transaction.snapshot, transaction.before or transaction.snapshot
    transaction.change(edits=with_anchors(stored, stored).edits)
    held = before.catalogue.columns("name")["name"]
    lone = not_in(stored.series.columns("recording")["recording"], held)
    orphans = [
        Orphan(row.recording, row.origin, own_digest(row.digest), row.start, row.duration or 0)
        for row in before.series.rows(recording=lone, status=["ok"])
    ]
    report = update(transaction, intake, orphans)
    if intake.subjects and (rows := transaction.snapshot.series.rows(recording=lone)):
        for row in rows:
            labelled = intake.subjects.labelled(as_recording(row))
            row.subject, row.metadata = labelled.subject, labelled.metadata
        transaction.change(series=transaction.snapshot.series.changed(rows))
        if holds_withdrawn(transaction.snapshot):
            erase_withdrawn(transaction)
    snapshot = transaction.snapshot = with_renamed_series(before, transaction.snapshot)
    entries = snapshot.catalogue.columns("name", "fingerprint")
    if run.overwrite:
        _check_all_are_given(transaction, {*lone} - {*entries["name"].to_pylist()})
    unsettled = _unsettled(snapshot, entries)
    policy = Follow(
        run.settings,
        run.selection.after_intake(),
        has_table=bool(snapshot.subjects.names),
        replaces_all=run.refresh,
        lone=frozenset(lone),
    )
    gone = not_in(
        stored.series.columns("recording")["recording"] if run.overwrite else held, entries["name"]
    )
    return Inputs(SignalStore(snapshot), policy, unsettled, gone, report)


def from_cohort(transaction: Transaction, signals: SignalStore, run: Run) -> Inputs:
    """A cohort store is the whole input, so what it lacks must go, or the run is refused."""
    cohort, snapshot = signals.snapshot, transaction.snapshot
    stored = transaction.before or snapshot
    snapshot = snapshot.replace(
        edits=with_anchors(stored, stored if stored.has_signals else cohort).edits
    )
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
        erase_withdrawn(transaction, recordings=refused)
    transaction.snapshot = without_erased(transaction.snapshot, cohort)
    has_table = bool(transaction.snapshot.subjects.names or cohort.subjects.names)
    policy = Follow(run.settings, run.selection, has_table, table, replaces_all=run.refresh)
    series = (stored if run.overwrite else transaction.snapshot).series
    gone = not_in(series.columns("recording")["recording"], entries["name"])
    unsettled = [name for name in unsettled if name not in refused]
    inputs = Inputs(signals, policy, unsettled, gone, Report(withdrawn=sorted(refused)))
    if run.overwrite and not run.refresh:
        _check_all_are_given(transaction, gone)
    elif not run.refresh:
        _check_nothing_is_lost(transaction, inputs)
    return inputs


def _withdrawn_among(
    snapshot: Snapshot, signals: SignalStore, names: list[str], table: SubjectTable | None
) -> set[str]:
    """The recordings of those who have withdrawn. A table that does not fit them is reported."""
    if not (withdrawals := Withdrawals(snapshot.withdrawn.rows())) and not table:
        return set()
    recordings, rules = signals.catalogue.rows(name=names), Rules.with_only(withdrawals)
    if table:
        table.note_levels(signals.entries() if table.has_numbers else ())
        recordings, mismatches = list(map(table.labelled, recordings)), Mismatches()
        for recording in recordings:
            mismatches.note(table, recording)
        mismatches.log(table, [row.key for row in table.rows if table.file])
    return {one.name for one in recordings if withdrawals and rules.token_of(one, one.subject)}


def _check_all_are_given(transaction: Transaction, lacking: Collection[str]) -> None:
    """Refuse to overwrite a store with inputs that lack any of its recordings with beats."""
    stored, withdrawals = transaction.before, Withdrawals(transaction.snapshot.withdrawn.rows())
    rows = stored.series.rows(recording=lacking, status=["ok"]) if stored else []
    if names := {row.recording for row in rows if not withdrawals.find(row.subject)}:
        raise not_among_inputs(transaction.location, names)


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
