"""Bringing a cohort store up to date with some files."""

import dataclasses
import logging
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

from bsdtw_dask.dataflow import execution
from bsdtw_dask.dataflow.ingest_task import (
    Reading,
    Receipt,
    copy_sources,
    crosses_network,
    journalled,
)
from bsdtw_dask.dataflow.naming import Orphan, merge
from bsdtw_dask.errors import InputError
from bsdtw_dask.methods.settings import check_rate
from bsdtw_dask.readers.channels import Selection
from bsdtw_dask.readers.discovery import Source, discover
from bsdtw_dask.readers.study.subjects import SubjectTable
from bsdtw_dask.storage.catalogue import Problem, RecordingEntry, fingerprint
from bsdtw_dask.storage.cohort import (
    Catalogue,
    Cohort,
    begin_cohort,
    commit_catalogue,
    read_catalogue,
    sweep_cohort,
)
from bsdtw_dask.storage.location import Location, PathLike
from bsdtw_dask.storage.lock import Lock
from bsdtw_dask.storage.remote import AT_ONCE, UnreachableError
from bsdtw_dask.storage.root import COHORT, check_writable, discard, format_of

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


@dataclass
class Ingested:
    """A cohort's next edition, whose signals are in place."""

    location: Location
    present: Catalogue
    next: Catalogue
    problems: list[Problem] = field(default_factory=list)
    added: int = 0

    def commit(self, lock: Lock) -> None:
        """Make it the present edition."""
        lock.confirm()
        self.present = commit_catalogue(self.location, self.present, self.next)

    def sweep(self) -> None:
        """Delete what the present edition does not use."""
        sweep_cohort(self.location, self.present)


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
    location = Location.of(cohort)
    ingested = ingest_store(location, intake, overwrite)
    return Cohort(location.url, ingested.present, ingested.problems)


def ingest_store(cohort: Location, intake: Intake, overwrite: bool) -> Ingested:
    """`update`, on a store of its own."""
    with writing(cohort, COHORT) as lock:
        ingested = update(cohort, intake, overwrite)
        if not any(entry.status == "ok" for entry in ingested.next.entries):
            ingested.sweep()
            if not ingested.present.complete and not ingested.present.entries:
                discard(cohort)
            raise nothing_done(ingested.problems)
        ingested.commit(lock)
        ingested.sweep()
    return ingested


@contextmanager
def writing(store: Location, kind: str) -> Iterator[Lock]:
    """Lock a store, and explain a failed write."""
    try:
        check_writable(store, kind)
        with Lock(store) as lock:
            yield lock
    except UnreachableError as error:
        raise InputError(f"{error}; the same command resumes once it is back") from None
    except OSError as error:
        raise InputError(
            f"{store}: cannot write ({error}); check space and permissions, then run the same "
            "command again to resume"
        ) from error


def nothing_done(problems: Sequence[Problem]) -> InputError:
    """The error for when no recording was any use."""
    reasons = [problem.reason for problem in problems[:MAX_NOTICES]]
    if len(problems) > MAX_NOTICES:
        reasons.append(f"... and {len(problems) - MAX_NOTICES} more")
    heading = [] if len(reasons) == 1 else ["no recording could be used"]
    return InputError("\n".join([*heading, *reasons]))


def update(
    cohort: Location, intake: Intake, overwrite: bool = False, orphans: Collection[Orphan] = ()
) -> Ingested:
    """Copy what is new or changed. Until `Ingested.commit`, the cohort shows none of it."""
    if not format_of(cohort):
        begin_cohort(cohort)
    present = read_catalogue(cohort)
    old = Catalogue() if overwrite else present
    reading = dataclasses.replace(intake.reading, salt=fingerprint(present.pages) * overwrite)
    current = {(entry.source, entry.stamp) for entry in old.entries}
    recovered, receipts, unread = journalled(cohort), [], []
    for source in intake.sources:
        key = source.file.url, reading.stamp(source)
        if key in recovered and key not in current:
            receipts.append(Receipt(key[0], list(recovered[key].values())))
        elif key not in current:
            unread.append(source)
    receipts = sorted([*receipts, *_copy(cohort, reading, unread)], key=lambda r: r.source)
    offered = {source.file.url for source in intake.sources}
    entries, problems, added = merge(old.entries, receipts, offered, intake.refresh, orphans)
    table = intake.subjects or (None if old.subjects is None else SubjectTable(old.subjects))
    if table and (intake.subjects or receipts):
        entries = table.join(entries)
    if added:
        _report_twins(entries, {receipt.source for receipt in receipts})
    return Ingested(
        cohort, present, Catalogue(entries, table.rows if table else None), problems, added
    )


def _report_twins(entries: list[RecordingEntry], new: Collection[str]) -> None:
    alike = defaultdict(list)
    for entry in entries:
        alike[entry.content].append(entry)
    groups = [g for key, g in alike.items() if key and g[1:] and any(e.source in new for e in g)]
    for group in groups[:MAX_NOTICES]:
        listed = ", ".join(entry.name for entry in group[:5]) + ", ..." * (len(group) > 5)
        logger.warning("%s have the same samples; `bsdtw remove` takes one out", listed)


def _copy(cohort: Location, reading: Reading, sources: list[Source]) -> list[Receipt]:
    def cost(source: Source) -> float:
        return source.size + FILE_BYTES

    def killed(source: Source) -> list[Receipt]:
        return [
            Receipt(source.file.url, status="failed", reason=f"{source.file}: {execution.KILLED}")
        ]

    share = min(sum(map(cost, sources)) / execution.tasks_wanted(), BATCH_BYTES)
    if crosses_network(cohort, sources):  # a task waits for several files at once
        share = max(3 * share, 2 * AT_ONCE * FILE_BYTES)
    batches = list(execution.batched(sources, cost, share))
    results = execution.run(
        "Reading files", partial(copy_sources, cohort, reading), batches, killed
    )
    receipts = sorted((r for result in results for r in result), key=lambda r: r.source)
    notices = [(receipt.source, notice) for receipt in receipts for notice in receipt.notices]
    for source, notice in notices[:MAX_NOTICES]:
        logger.warning("%s: %s", source, notice)
    if len(notices) > MAX_NOTICES:
        logger.warning("... and %d more notices", len(notices) - MAX_NOTICES)
    return receipts
