"""Bringing a cohort store up to date with some files."""

import dataclasses
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

from bsdtw_dask.dataflow import execution
from bsdtw_dask.dataflow.ingest_task import JOURNAL, Reading, Receipt, copy_sources, journalled
from bsdtw_dask.errors import InputError
from bsdtw_dask.methods.settings import check_rate
from bsdtw_dask.readers.channels import Selection
from bsdtw_dask.readers.discovery import Source, discover, name_sources
from bsdtw_dask.readers.study.subjects import SubjectTable
from bsdtw_dask.storage.catalogue import Problem, RecordingEntry
from bsdtw_dask.storage.cohort import Cohort, read_catalogue, write_catalogue
from bsdtw_dask.storage.location import Location, PathLike
from bsdtw_dask.storage.lock import Lock
from bsdtw_dask.storage.root import COHORT, check_writable, empty, format_of

logger = logging.getLogger(__name__)
BATCH_BYTES = 2**25
FILE_BYTES = 2**19
"""Opening a file and creating its arrays costs as much as copying this many bytes."""
MOST_NOTICES = 20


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
    ) -> "Intake":
        """From what a user wrote."""
        tables = [] if metadata is None else [Location.of(metadata)]
        subjects = SubjectTable(tables[0]) if tables else None
        reading = Reading(None if fs is None else check_rate(fs), selection)
        return cls(discover(inputs, tables), reading, subjects, refresh)


@dataclass
class Ingested:
    """The cohort after an ingest."""

    entries: list[RecordingEntry]
    problems: list[Problem] = field(default_factory=list)
    added: int = 0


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
) -> Cohort:
    """Copy recordings into a cohort store, on the active Dask client if there is one.

    What the store already holds is left alone. A source that cannot be read is listed in the
    cohort's `failures`.

    Args:
        sources: Files, folders, globs or fsspec URLs.
        cohort: The store to create or add to.
        fs: The sampling rate, in Hz, of files that state none.
        channel: Keep only the channels with these names.
        signal: Keep only "ppg", "abp" or "ipg", or say which an unrecognised channel is.
        metadata: A CSV or xlsx table with a row for each subject or recording.
        refresh: Replace recordings whose source has changed, instead of reporting them.
        overwrite: Discard what the store holds.
    """
    inputs = (
        list(sources)
        if isinstance(sources, Iterable) and not isinstance(sources, str)
        else [sources]
    )
    intake = Intake.of(inputs, fs, Selection.of(channel, signal, False), metadata, refresh)
    location = Location.of(cohort)
    ingested = ingest_store(location, intake, overwrite)
    return Cohort(location.url, ingested.entries, ingested.problems)


def ingest_store(cohort: Location, intake: Intake, overwrite: bool) -> Ingested:
    """`update`, on a store of its own."""
    with writing(cohort, COHORT) as lock:
        if overwrite:
            write_catalogue(cohort, [], complete=False)
            empty(cohort)
        ingested = update(cohort, intake, lock)
        if not ingested.entries:
            empty(cohort)
            (cohort / "zarr.json").remove()
            raise nothing_done(ingested.problems)
    return ingested


@contextmanager
def writing(store: Location, kind: str) -> Iterator[Lock]:
    """Lock a store, and explain a failed write."""
    try:
        check_writable(store, kind)
        with Lock(store) as lock:
            yield lock
    except OSError as error:
        raise InputError(
            f"{store}: cannot write ({error}); check space and permissions, then run the same "
            "command again to resume"
        ) from error


def nothing_done(problems: Sequence[Problem]) -> InputError:
    """The error for when no recording was any use."""
    reasons = [problem.reason for problem in problems[:MOST_NOTICES]]
    if len(problems) > MOST_NOTICES:
        reasons.append(f"... and {len(problems) - MOST_NOTICES} more")
    heading = [] if len(reasons) == 1 else ["no recording could be used"]
    return InputError("\n".join([*heading, *reasons]))


def update(cohort: Location, intake: Intake, lock: Lock) -> Ingested:
    """Copy what is new or changed, and then rewrite the catalogue in one step."""
    old, complete = read_catalogue(cohort) if format_of(cohort) else ([], False)
    current = {(entry.source, entry.stamp) for entry in old}
    recovered = journalled(cohort)
    receipts, unread = [], []
    for source in intake.sources:
        key = source.file.url, intake.reading.stamp(source)
        if key in recovered and key not in current:
            receipts.append(Receipt(key[0], list(recovered[key].values())))
        elif key not in current:
            unread.append(source)
    if unread:
        write_catalogue(cohort, old, complete := False)
        receipts += _copy(cohort, intake.reading, unread)

    ingested = _merge(old, sorted(receipts, key=lambda receipt: receipt.source), intake)
    if intake.subjects:
        ingested.entries = intake.subjects.join(ingested.entries)
    if ingested.entries != old or not complete:
        lock.confirm()
        write_catalogue(cohort, ingested.entries, complete=True)
    (cohort / JOURNAL).remove()
    wanted = {channel.array for entry in ingested.entries for channel in entry.channels}
    for name in set((cohort / "signals").children()) - wanted - {"zarr.json"}:
        (cohort / "signals" / name).remove()
    return ingested


def _copy(cohort: Location, reading: Reading, sources: list[Source]) -> list[Receipt]:
    def cost(source: Source) -> float:
        return source.size + FILE_BYTES

    def killed(source: Source) -> list[Receipt]:
        return [
            Receipt(source.file.url, status="failed", reason=f"{source.file}: {execution.KILLED}")
        ]

    share = sum(map(cost, sources)) / (execution.TASKS_A_THREAD * execution.threads())
    batches = list(execution.batched(sources, cost, min(BATCH_BYTES, share)))
    results = execution.run(
        "Reading files", partial(copy_sources, cohort, reading), batches, killed
    )
    receipts = sorted((r for result in results for r in result), key=lambda r: r.source)
    notices = [(receipt.source, notice) for receipt in receipts for notice in receipt.notices]
    for source, notice in notices[:MOST_NOTICES]:
        logger.warning("%s: %s", source, notice)
    if len(notices) > MOST_NOTICES:
        logger.warning("... and %d more notices", len(notices) - MOST_NOTICES)
    return receipts


def _merge(old: list[RecordingEntry], receipts: list[Receipt], intake: Intake) -> Ingested:
    """Name what is new. A source that was only touched or moved keeps its recordings."""
    by_source = defaultdict(list)
    for entry in old:
        by_source[entry.source].append(entry)
    offered = {source.file.url for source in intake.sources}
    elsewhere = {_identity(url, es): url for url, es in by_source.items() if url not in offered}
    for receipt in receipts:
        identity = _identity(receipt.source, receipt.entries)
        if receipt.source not in by_source and identity in elsewhere:
            by_source[receipt.source] = by_source.pop(elsewhere.pop(identity))

    names = {Location(url): _base_name(entries[0]) for url, entries in by_source.items()}
    fresh = [Location(receipt.source) for receipt in receipts if receipt.source not in by_source]
    names |= name_sources(fresh, set(names.values()))
    ingested = Ingested([])
    for receipt in receipts:
        name, before = names[Location(receipt.source)], by_source.get(receipt.source, [])
        if receipt.status != "ok":
            ingested.problems.append(Problem(name, receipt.status, receipt.reason))
        elif _identity(receipt.source, before) == _identity(receipt.source, receipt.entries):
            changes = {"source": receipt.source, "stamp": receipt.entries[0].stamp}
            by_source[receipt.source] = [dataclasses.replace(e, **changes) for e in before]  # type: ignore[arg-type]
        elif before and not intake.refresh:
            reason = (
                f"{receipt.source}: it has changed since it was read, or is now read with other "
                "options; the old recording is kept, and --refresh replaces it"
            )
            ingested.problems.append(Problem(name, "failed", reason))
        else:
            by_source[receipt.source] = _named(name, receipt.entries, before)
            ingested.added += len(receipt.entries)
    ingested.entries = sorted((e for es in by_source.values() for e in es), key=lambda e: e.name)
    return ingested


def _identity(source: str, entries: list[RecordingEntry]) -> tuple[object, ...]:
    return Location(source).name, *sorted((entry.part, entry.content) for entry in entries)


def _base_name(entry: RecordingEntry) -> str:
    return entry.name[: -len(entry.part) - 1] if entry.part else entry.name


def _named(
    base: str, entries: list[RecordingEntry], before: list[RecordingEntry]
) -> list[RecordingEntry]:
    """A recording that is replaced keeps what a subject table said of it."""
    earlier, named = {entry.part: entry for entry in before}, []
    for entry in entries:
        name, old = f"{base}/{entry.part}" if entry.part else base, earlier.get(entry.part, entry)
        subject, metadata = old.subject or entry.part or name, entry.metadata | old.metadata
        named.append(dataclasses.replace(entry, name=name, subject=subject, metadata=metadata))
    return named
