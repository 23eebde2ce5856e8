"""Bringing a cohort store up to date with some files."""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from bsdtw_dask.dataflow import execution
from bsdtw_dask.dataflow.changes import Change, changing
from bsdtw_dask.dataflow.ingest_task import Reading, Receipt, copy_sources, crosses_network
from bsdtw_dask.dataflow.jobs import Workplace
from bsdtw_dask.dataflow.naming import Orphan, merge
from bsdtw_dask.errors import InputError
from bsdtw_dask.methods.settings import check_rate
from bsdtw_dask.readers.channels import Selection
from bsdtw_dask.readers.discovery import Source, discover
from bsdtw_dask.readers.study.subjects import SubjectTable
from bsdtw_dask.storage.catalogue import Problem, RecordingEntry, fingerprint
from bsdtw_dask.storage.cohort import Cohort
from bsdtw_dask.storage.files import CHECKPOINTS, INNER_COHORT
from bsdtw_dask.storage.location import Location, PathLike
from bsdtw_dask.storage.pages import Pages
from bsdtw_dask.storage.remote import AT_ONCE
from bsdtw_dask.storage.root import COHORT
from bsdtw_dask.storage.snapshot import Snapshot

logger = logging.getLogger(__name__)
BATCH_BYTES = 2**25
FILE_BYTES = 2**19
"""Opening a file and creating its arrays costs as much as copying this many bytes."""
MAX_NOTICES = 20


@dataclass
class Intake:
    """Sources, found and checked before any cluster is started."""

    sources: list[Source]
    reading: Reading
    subjects: SubjectTable | None
    refresh: bool = False

    @classmethod
    def of(
        cls,
        inputs: Sequence[PathLike],
        fs: float | None,
        selection: Selection,
        metadata: PathLike | None,
        refresh: bool = False,
        key: str | None = None,
    ) -> "Intake":
        """From what a user wrote."""
        tables = [] if metadata is None else [Location.of(metadata)]
        subjects = SubjectTable.read(tables[0], key) if tables else None
        reading = Reading(None if fs is None else check_rate(fs), selection)
        return cls(discover(inputs, tables), reading, subjects, refresh)


class Ingested(NamedTuple):
    """A store's next snapshot, whose signals are in place."""

    snapshot: Snapshot
    problems: list[Problem]
    added: int


def ingest(
    sources: PathLike | Iterable[PathLike],
    cohort: PathLike,
    *,
    fs: float | None = None,
    channel: str | Iterable[str] | None = None,
    signal: str | None = None,
    metadata: PathLike | None = None,
    refresh: bool = False,
    overwrite: bool = False,
    key: str | None = None,
) -> Cohort:
    """Copy recordings into a cohort store, on the active Dask client if there is one.

    What the store already holds is left alone. A source that cannot be read does not stop the
    others, and is listed in the cohort's ``failures``.

    Parameters
    ----------
    sources : path or iterable of paths
        Files, folders, globs or fsspec URLs.
    cohort : path
        The store to create or add to.
    fs : float, optional
        The sampling rate in Hz of files that state none.
    channel : str or iterable of str, optional
        Keep only the channels with these names.
    signal : {"ppg", "abp", "ipg"}, optional
        Keep only channels of this kind, or say which kind an unrecognised channel is.
    metadata : path, optional
        A CSV or xlsx table with a row for each subject or recording.
    refresh : bool, default False
        Replace a recording whose source has changed, instead of reporting it.
    overwrite : bool, default False
        Replace what the store holds, once the new cohort is complete.
    key : str, optional
        The column of ``metadata`` that the files are named by, if its name is unusual.

    Returns
    -------
    Cohort
        The recordings that the store now holds.

    Examples
    --------
    >>> import bsdtw_dask
    >>> cohort = bsdtw_dask.ingest("recordings", "cohort.zarr", metadata="subjects.csv")
    >>> len(cohort), cohort.failures
    (12, {})
    """
    inputs = (
        list(sources)
        if isinstance(sources, Iterable) and not isinstance(sources, str)
        else [sources]
    )
    intake = Intake.of(inputs, fs, Selection.of(channel, signal, False), metadata, refresh, key)
    ingested = ingest_store(Location.of(cohort), intake, overwrite)
    return Cohort(ingested.snapshot, ingested.problems)


def ingest_store(cohort: Location, intake: Intake, overwrite: bool) -> Ingested:
    """`update`, on a store of its own."""
    with changing(cohort, COHORT, "ingest") as change:
        snapshot = change.before if change.before and not overwrite else change.begin({})
        ingested = update(change, snapshot, intake)
        if "ok" not in ingested.snapshot.catalogue.column("status"):
            change.abandon()
            raise nothing_done(ingested.problems)
        return ingested._replace(snapshot=change.commit(ingested.snapshot))


def nothing_done(problems: Sequence[Problem]) -> InputError:
    """The error for when no recording was any use."""
    reasons = [problem.reason for problem in problems[:MAX_NOTICES]]
    if len(problems) > MAX_NOTICES:
        reasons.append(f"... and {len(problems) - MAX_NOTICES} more")
    heading = [] if len(reasons) == 1 else ["no recording could be used"]
    return InputError("\n".join([*heading, *reasons]))


def signals_workplace(change: Change) -> Workplace:
    """Checkpoints of signals name their sources, so they lie with the signals."""
    inner = "" if change.manifest.format == COHORT else f"{INNER_COHORT}/"
    return Workplace(change.location, change.generation, inner + CHECKPOINTS)


def update(
    change: Change, snapshot: Snapshot, intake: Intake, orphans: Collection[Orphan] = ()
) -> Ingested:
    """Copy the sources that are new or changed, and enter them in the catalogue."""
    catalogue, reading = snapshot.catalogue, intake.reading
    current = set(zip(catalogue.column("origin"), catalogue.column("stamp"), strict=True))
    unread = [
        s for s in intake.sources if (fingerprint(s.file.url), reading.stamp(s)) not in current
    ]
    receipts = _copy(signals_workplace(change), snapshot.cohort, reading, unread)

    twins = catalogue.rows(content=[entry.content for one in receipts for entry in one.entries])
    read = {receipt.source for receipt in receipts}
    old = catalogue.rows(origin=[fingerprint(url) for url in read | {e.source for e in twins}])
    offered = {source.file.url for source in intake.sources}
    taken = {*catalogue.column("stem")} - {entry.stem for entry in old}
    entries, problems, added = merge(old, receipts, offered, intake.refresh, orphans, taken)
    if added:
        _report_twins(entries, read)
    replaced = {entry.name for entry in old}
    if intake.subjects:
        snapshot = snapshot.replace(subjects=snapshot.subjects.replaced(intake.subjects.rows))
        entries += catalogue.rows(name={*catalogue.column("name")} - replaced)
        entries = intake.subjects.join(sorted(entries, key=lambda entry: entry.name))
    else:
        entries = with_kept_table(snapshot, catalogue, entries)
    return Ingested(
        snapshot.replace(catalogue=catalogue.changed(entries, replaced)), problems, added
    )


def with_kept_table(
    snapshot: Snapshot, catalogue: Pages[RecordingEntry], entries: list[RecordingEntry]
) -> list[RecordingEntry]:
    """Label some entries by the store's subject table, if it has one."""
    if not (entries and snapshot.subjects.names):
        return entries
    table = SubjectTable(snapshot.subjects.rows())
    return table.join(entries, beside=catalogue.rows() if table.has_numbers else ())


def _report_twins(entries: list[RecordingEntry], new: Collection[str]) -> None:
    alike = defaultdict(list)
    for entry in entries:
        alike[entry.content].append(entry)
    groups = [g for key, g in alike.items() if key and g[1:] and any(e.source in new for e in g)]
    for group in groups[:MAX_NOTICES]:
        listed = ", ".join(entry.name for entry in group[:5]) + ", ..." * (len(group) > 5)
        logger.warning("%s have the same samples; `bsdtw remove` takes one out", listed)


def _copy(
    work: Workplace, cohort: Location, reading: Reading, sources: list[Source]
) -> list[Receipt]:
    def cost(source: Source) -> float:
        return source.size + FILE_BYTES

    if not sources:
        return []
    share = min(sum(map(cost, sources)) / execution.tasks_wanted(), BATCH_BYTES)
    if crosses_network(cohort, sources):  # a task waits for several files at once
        share = max(3 * share, 2 * AT_ONCE * FILE_BYTES)
    jobs = {fingerprint(source.file.url, reading.stamp(source)): source for source in sources}
    task = partial(copy_sources, work, cohort, reading)
    outcomes = work.compute("Reading files", task, jobs, cost, share, isolate=True)
    receipts = [Receipt.from_json(jobs[key], outcome) for key, outcome in outcomes.items()]
    notices = [(receipt.source, notice) for receipt in receipts for notice in receipt.notices]
    for source, notice in notices[:MAX_NOTICES]:
        logger.warning("%s: %s", source, notice)
    if len(notices) > MAX_NOTICES:
        logger.warning("... and %d more notices", len(notices) - MAX_NOTICES)
    return receipts
