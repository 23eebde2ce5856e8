"""Fitting what was just read into a catalogue: new, moved, renamed or changed."""

import dataclasses
import logging
from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

from bsdtw_dask.dataflow.ingest_task import Receipt
from bsdtw_dask.readers.discovery import name_sources
from bsdtw_dask.readers.formats.registry import split_name
from bsdtw_dask.storage.catalogue import Problem, RecordingEntry, fingerprint, with_facts_of
from bsdtw_dask.storage.location import Location, safe_name
from bsdtw_dask.storage.series import digest_of

logger = logging.getLogger(__name__)
Entries = list[RecordingEntry]


class Orphan(NamedTuple):
    """A series that a results store holds after its signals were deleted. Its name stays taken."""

    recording: str
    origin: str
    digest: str


class Merged(NamedTuple):
    """The entries that take the place of the old ones."""

    entries: Entries
    problems: list[Problem]
    added: int


def merge(
    old: Entries,
    receipts: list[Receipt],
    offered: Collection[str],
    refresh: bool,
    orphans: Collection[Orphan],
    taken: Collection[str],
) -> Merged:
    """A source that was only touched or moved keeps its recordings, and none counts twice.

    `old` holds at least the sources that were read, and those with the same samples. All others
    have their names among `taken`.
    """
    by_source = defaultdict(list)
    for entry in old:
        by_source[entry.source].append(entry)
    problems, receipts = _follow_moves(by_source, receipts, offered, refresh)
    names, added = _names(by_source, receipts, orphans, taken), 0
    for receipt in receipts:
        url, name = receipt.source, names[Location(receipt.source)]
        before = [entry for entry in by_source[url] if entry.status == "ok"]
        if receipt.status != "ok":
            problems.append(Problem(name, receipt.status, receipt.reason))
            failed = RecordingEntry(
                name, name, url, "", "", "", {}, (), {}, receipt.status, receipt.reason
            )
            by_source[url] = before or [failed]
        elif _samples(before) == _samples(receipt.entries) and _same_labels(
            before, receipt.entries
        ):
            stamp = receipt.entries[0].stamp
            by_source[url] = [dataclasses.replace(e, source=url, stamp=stamp) for e in before]
        elif before and not refresh:
            reason = (
                f"{url}: it has changed since it was read, or is now read with other options; the "
                "old recording is kept, and --refresh replaces it"
            )
            problems.append(Problem(name, "failed", reason))
            by_source[url] = [dataclasses.replace(entry, source=url) for entry in before]
        else:
            by_source[url] = _named(name, receipt.entries, before)
            added += len(receipt.entries)
    entries = sorted((e for es in by_source.values() for e in es), key=lambda entry: entry.name)
    return Merged(entries, problems, added)


def _follow_moves(
    by_source: dict[str, Entries], receipts: list[Receipt], offered: Collection[str], refresh: bool
) -> tuple[list[Problem], list[Receipt]]:
    """Hand a moved source its recordings. Returns the renamed ones, and all other receipts."""
    elsewhere, problems, others = defaultdict(list), [], []
    for url, entries in by_source.items() if receipts else ():
        if url not in offered and entries[0].status == "ok":
            elsewhere[_samples(entries)].append(url)
    for receipt in receipts:
        file, known = Location(receipt.source), by_source.get(receipt.source, [])
        twins = [] if known and known[0].status == "ok" else elsewhere[_samples(receipt.entries)]
        if moved := next((url for url in twins if Location(url).name == file.name), None):
            twins.remove(moved)
            by_source[receipt.source] = by_source.pop(moved)
        elif twins and not Location(twins[0]).exists():
            name = by_source[twins[0]][0].name
            if not refresh:
                reason = (
                    f"{file}: it has the same samples as {name}, whose source is gone, so it is "
                    "not counted again; --refresh takes its new name"
                )
                problems.append(Problem(safe_name(split_name(file.name)[0]), "skipped", reason))
                continue
            logger.warning("%s has the same samples as %s, and takes its place", file, name)
            del by_source[twins.pop(0)]
        others.append(receipt)
    return problems, others


def _names(
    by_source: dict[str, Entries],
    receipts: list[Receipt],
    orphans: Collection[Orphan],
    others: Collection[str],
) -> dict[Location, str]:
    """Known sources keep their names, and so does one whose beats outlived its signals."""
    names = {Location(url): es[0].stem for url, es in by_source.items()}
    by_origin = {orphan.origin: orphan.recording for orphan in orphans}
    by_digest = {(orphan.digest, orphan.recording.rpartition("/")[2]): orphan for orphan in orphans}
    taken = {*names.values(), *others}
    for receipt in receipts if orphans else ():
        file, name = Location(receipt.source), by_origin.get(fingerprint(receipt.source))
        part = receipt.entries[-1].part if receipt.entries else ""
        for entry in receipt.entries:
            stem = entry.part or safe_name(split_name(file.name)[0])
            for channels in (entry.channels, *([one] for one in entry.channels)):
                if orphan := by_digest.get((digest_of(channels), stem)):
                    name, part = orphan.recording, entry.part
        if (
            name
            and file not in names
            and (base := name.rpartition("/")[0] if part else name) not in taken
        ):
            taken.add(names.setdefault(file, base))
    taken |= {name for o in orphans for name in (o.recording, o.recording.rpartition("/")[0])}
    fresh = [file for receipt in receipts if (file := Location(receipt.source)) not in names]
    return names | name_sources(fresh, taken)


def _samples(entries: Entries) -> tuple[object, ...]:
    return tuple(sorted((entry.part, entry.content) for entry in entries))


def _same_labels(before: Entries, now: Entries) -> bool:
    """Format 1 did not keep a header's facts apart, so none is as good as any."""
    earlier = {entry.part: entry for entry in before}
    return all(
        (old := earlier[entry.part]).start == entry.start
        and old.header in ({}, entry.header)
        and [c.units for c in old.channels] == [c.units for c in entry.channels]
        for entry in now
    )


def _named(base: str, entries: Entries, before: Entries) -> Entries:
    """A recording that is replaced keeps what a subject table said of it."""
    earlier, named = {entry.part: entry for entry in before}, []
    for entry in entries:
        name, old = f"{base}/{entry.part}" if entry.part else base, earlier.get(entry.part, entry)
        subject, metadata = old.subject or entry.label or name, with_facts_of(old, entry.header)
        named.append(dataclasses.replace(entry, name=name, subject=subject, metadata=metadata))
    return named
