"""Fitting what was just read among what was read before: new, moved, renamed, grown or changed."""

import itertools
import logging
import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from msgspec.structs import replace

from bsdtw_dask.cohort.reading import Receipt
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location, safe_name
from bsdtw_dask.readers.formats.registry import split_name
from bsdtw_dask.readers.layout import without_ending
from bsdtw_dask.readers.source_names import name_sources
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue import Problem, RecordingEntry, with_facts_of
from bsdtw_dask.storage.series import digest_of

logger = logging.getLogger(__name__)
Entries = list[RecordingEntry]
LARGEST_OVERLAP = 0.1
"""Two files that share less of the shorter one's time are of different times."""
_REPLACED = ".replaced-"


class Orphan(NamedTuple):
    """A series that a results store holds after its signals were deleted. Its name stays taken."""

    recording: str
    origin: str
    digest: str
    start: str
    seconds: float


@dataclass
class Merged:
    """The entries that take the place of the old ones, and the files of each kind."""

    entries: Entries = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    added: list[str] = field(default_factory=list)
    grown: list[str] = field(default_factory=list)
    changed: list[str] = field(default_factory=list)
    """They differ from what was read, whether or not they have replaced it."""


def merge(
    old: Entries,
    receipts: list[Receipt],
    offered: Collection[str],
    refresh: bool,
    orphans: Collection[Orphan],
    taken: Collection[str],
    wanted: dict[str, str],
) -> Merged:
    """A source that was only touched or moved keeps its recordings, and none counts twice.

    `old` holds at least the sources that were read, and those with the same samples. All others
    have their names among `taken`. A new source gets the name that is `wanted` for it, if any.
    """
    by_source, merged = defaultdict(list), Merged()
    for entry in old:
        by_source[entry.source].append(entry)
    wanted = _set_aside_replaced(by_source, receipts) | wanted
    merged.problems, receipts = _follow_moves(by_source, receipts, offered, refresh, wanted)
    names = _names(by_source, receipts, orphans, taken, wanted)
    for receipt in receipts:
        url, name = receipt.source, names[Location(receipt.source)]
        before = [entry for entry in by_source[url] if entry.status == "ok"]
        by_source[url] = [replace(entry, source=url) for entry in before]
        if receipt.status != "ok":
            merged.problems.append(Problem(name, receipt.status, receipt.reason, url))
            failed = RecordingEntry(name, name, url, "", receipt.stamp, "", {}, ())
            failed = replace(failed, status=receipt.status, reason=receipt.reason)
            by_source[url] = by_source[url] or [failed]
        elif before and not receipt.has_grown and _is_same(before, receipt.entries):
            again: Any = {name: getattr(receipt.entries[0], name) for name in ("stamp", "stated")}
            by_source[url] = [replace(entry, **again) for entry in by_source[url]]
        elif before and not (receipt.has_grown or refresh):
            merged.changed.append(url)
            merged.problems.append(Problem(name, "failed", _why_kept(before, receipt), url))
        else:
            kind = merged.grown if receipt.has_grown else merged.changed
            (kind if before else merged.added).append(url)
            by_source[url] = _named(name, receipt.entries, before)
    merged.entries = sorted((e for es in by_source.values() for e in es), key=lambda e: e.name)
    return merged


def _why_kept(before: Entries, receipt: Receipt) -> str:
    then, now = (sum(entry.seconds for entry in some) for some in (before, receipt.entries))
    if now < then:
        return (
            f"{receipt.source}: it has changed, and is shorter than it was ({now:.6g} s, not "
            f"{then:.6g}), as while it is being copied; the old recording is kept, and if the file "
            "is meant to be so, --refresh replaces it"
        )
    return (
        f"{receipt.source}: it has changed since it was read, or is now read with other options; "
        "the old recording is kept, and --refresh replaces it"
    )


def _set_aside_replaced(by_source: dict[str, Entries], receipts: list[Receipt]) -> dict[str, str]:
    """Where another file has taken a source's path, the old recordings stay, under a hidden one.

    It is another if it is of another time, or if the old one has turned up under a new name.
    Returns the name that each such path had.
    """
    if not by_source:
        return {}
    newcomers = {_samples(one.entries) for one in receipts if one.source not in by_source}
    names = {}
    for receipt in (one for one in receipts if one.status == "ok" and not one.has_grown):
        before, now = by_source.get(receipt.source, []), receipt.entries
        contents = [{entry.content for entry in some} for some in (before, now)]
        if not before or before[0].status != "ok" or contents[0] == contents[1]:
            continue
        if _samples(before) in newcomers or all(_are_apart(a, b) for a in before for b in now):
            file = Location(receipt.source)
            url = (file.parent / f"{_REPLACED}{before[0].fingerprint}" / file.name).url
            by_source[url] = [replace(entry, source=url) for entry in before]
            names[receipt.source] = by_source.pop(receipt.source)[0].stem
    return names


def _are_apart(one: RecordingEntry | Orphan, other: RecordingEntry) -> bool:
    if not (one.start and other.start):
        return False
    later = spans.seconds_between(one.start, other.start)
    overlap = min(one.seconds, later + other.seconds) - max(later, 0)
    return overlap < LARGEST_OVERLAP * min(one.seconds, other.seconds)


def _follow_moves(
    by_source: dict[str, Entries],
    receipts: list[Receipt],
    offered: Collection[str],
    refresh: bool,
    wanted: dict[str, str],
) -> tuple[list[Problem], list[Receipt]]:
    """Hand a moved source its recordings. Returns the renamed ones, and all other receipts."""
    elsewhere, problems, others = defaultdict(list), [], []
    for url, entries in by_source.items() if receipts else ():
        if url not in offered and entries[0].status == "ok":
            elsewhere[_samples(entries)].append(url)
    for receipt in receipts:
        file, known = Location(receipt.source), by_source.get(receipt.source, [])
        if not elsewhere or (known and known[0].status == "ok"):
            others.append(receipt)
            continue
        twins = elsewhere[_samples(receipt.entries)]
        alike = (url for url in twins if Location(url).name == file.name or _REPLACED in url)
        others_own = partial(_is_another_subjects, by_source, wanted.get(receipt.source))
        if moved := next(itertools.filterfalse(others_own, alike), None):
            twins.remove(moved)
            by_source[receipt.source] = by_source.pop(moved)
        elif twins and not Location(twins[0]).exists():
            name = by_source[twins[0]][0].name
            if not refresh:
                reason = (
                    f"{file}: it has the same samples as {name}, whose source is gone, so it is "
                    "not counted again; --refresh takes its new name"
                )
                stem = safe_name(split_name(file.name)[0])
                problems.append(Problem(stem, "skipped", reason, file.url))
                continue
            logger.warning("%s has the same samples as %s, and takes its place", file, name)
            del by_source[twins.pop(0)]
        others.append(receipt)
    return problems, others


def _is_another_subjects(by_source: dict[str, Entries], path: str | None, url: str) -> bool:
    """A file that is still there, at another place in the layout, has not been moved."""
    entry = by_source[url][0]
    return (
        bool(path and entry.fields)
        and without_ending(entry.path) != path
        and Location(url).exists()
    )


def _names(
    by_source: dict[str, Entries],
    receipts: list[Receipt],
    orphans: Collection[Orphan],
    others: Collection[str],
    wanted: dict[str, str],
) -> dict[Location, str]:
    """Known sources keep their names, and so does one whose beats outlived its signals."""
    names = {Location(url): es[0].stem for url, es in by_source.items()}
    by_origin = {orphan.origin: orphan for orphan in orphans}
    by_digest = {(orphan.digest, orphan.recording.rpartition("/")[2]): orphan for orphan in orphans}
    taken = {*names.values(), *others}
    for receipt in receipts if orphans else ():
        file, there = Location(receipt.source), by_origin.get(fingerprint(receipt.source))
        is_another = (
            there and receipt.entries and all(_are_apart(there, e) for e in receipt.entries)
        )
        name = there.recording if there and not is_another else None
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
    for file in (file for file in fresh if file.url in wanted):
        stem = re.sub(r" #\d+$", "", wanted[file.url])
        numbered = (f"{stem} #{number}" for number in itertools.count(2))
        names[file] = next(
            n for n in itertools.chain([wanted[file.url]], numbered) if n not in taken
        )
        taken.add(names[file])
    return names | name_sources([file for file in fresh if file not in names], taken)


def _samples(entries: Entries) -> tuple[object, ...]:
    """Two dead lines have the same samples, so the start counts too."""
    return tuple(sorted((entry.part, entry.start, entry.content) for entry in entries))


def _is_same(before: Entries, now: Entries) -> bool:
    """Format 1 did not keep a header's facts apart, so none is as good as any."""
    earlier = {entry.part: entry for entry in before}
    return _samples(before) == _samples(now) and all(
        (old := earlier[entry.part]).header in ({}, entry.header)
        and [(c.units, c.site) for c in old.channels] == [(c.units, c.site) for c in entry.channels]
        and old.keys.items() <= entry.keys.items()
        for entry in now
    )


def _named(base: str, entries: Entries, before: Entries) -> Entries:
    """A recording that is replaced keeps what a subject table said of it."""
    earlier, named = {entry.part: entry for entry in before}, []
    for entry in entries:
        name, old = f"{base}/{entry.part}" if entry.part else base, earlier.get(entry.part, entry)
        subject = (old.subject if old.keys == entry.keys else "") or entry.label or name
        metadata = with_facts_of(old, entry.header)
        entry = replace(entry, path=old.path, fields=old.fields)
        named.append(replace(entry, name=name, subject=subject, metadata=metadata))
    return named
