"""Knowing a file again by its content: it is new or the same, or has grown, moved or changed."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec.structs import replace

from bsdtw_dask.cohort.assembly.comparing import Read
from bsdtw_dask.cohort.assembly.twins import TwinIndex, are_twins, length_of, stored_twins
from bsdtw_dask.cohort.intake.jobs import Receipt
from bsdtw_dask.cohort.intake.naming import Orphan, Unnamed, are_apart, new_names, still_fits
from bsdtw_dask.cohort.intake.placing import Placer, owning
from bsdtw_dask.cohort.intake.reading import is_restored
from bsdtw_dask.errors import InputError
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location, safe_name
from bsdtw_dask.readers.discovery import InputFile
from bsdtw_dask.readers.formats.wfdb_header import read_header
from bsdtw_dask.readers.layout import without_ending
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue.recordings import Problem
from bsdtw_dask.storage.catalogue.sources import Portion, Source
from bsdtw_dask.storage.pages import Pages

Sources = list[Source]
"""Those of one file."""


class ReadFile(NamedTuple):
    """A file, and what became of it."""

    file: InputFile
    receipt: Receipt


class Circumstances(NamedTuple):
    """What a run brings to all of its files."""

    offered: Collection[str]
    """Their origins."""
    placer: Placer
    generation: int
    refresh: bool
    overwrite: bool
    orphans: Collection[Orphan]
    read: Read


@dataclass
class Changes:
    """What is to become of a list of sources, and the URLs of the files of each kind."""

    sources: Sources = field(default_factory=list)
    dropped: set[str] = field(default_factory=set)
    """The origins of the old sources, whose place those take."""
    problems: list[Problem] = field(default_factory=list)
    added: list[str] = field(default_factory=list)
    grown: list[str] = field(default_factory=list)
    changed: list[str] = field(default_factory=list)
    """They differ from what was read, whether or not they have replaced it."""


def identify(stored: Pages[Source], files: list[ReadFile], given: Circumstances) -> Changes:
    """Fit what was just read among what was read before."""
    known: dict[str, Sources] = defaultdict(list)
    members = [m for _, receipt in files for source in receipt.sources[:1] for m in source.members]
    related = stored.rows(origin=[*(file.origin for file, _ in files), *members])
    related += stored_twins(stored, (source for _, receipt in files for source in receipt.sources))
    for source in {source.key: source for source in related}.values():
        known[source.origin].append(source)
    changes = Changes(dropped=set(known))
    taken = _stems(stored) - {sources[0].stem for sources in known.values()}

    freed = _set_aside_replaced(known, files, given.read)
    moved = _follow_moves(known, files, given)
    ids = TwinIndex(
        ((source, source.id) for sources in known.values() for source in sources), given.read
    )
    absorbed = {
        file.origin: list(_absorbed(known, file, r, given)) for file, r in files if r.sources
    }
    names = _names(known, files, given, taken, freed, moved)
    for file, receipt in files:
        before = [source for source in known.pop(file.origin, ()) if source.status == "ok"]
        sources = _outcome(file, receipt, before, names[file.origin], given, changes)
        for source in sources:
            is_first_met = source.arrival == given.generation
            changes.sources.append(
                replace(
                    source,
                    name="/".join(filter(None, [names[file.origin], source.part])),
                    id=next(ids.twins_of(source), source.id) if is_first_met else source.id,
                    contains=(*source.contains, *absorbed.get(file.origin, ())),
                )
            )
    changes.sources += [source for sources in known.values() for source in sources]
    return changes


def _stems(stored: Pages[Source]) -> set[str]:
    names = zip(stored.column("name"), stored.column("part"), strict=True)
    return {name.removesuffix(f"/{part}") if part else name for name, part in names}


def _is_continued(before: Sources, now: Sources, read: Read) -> bool:
    """Whether a file has the samples of another, as far as the shorter one goes."""
    earlier = {source.part: source for source in before}
    pairs = ((earlier[source.part], source) for source in now if source.part in earlier)
    return any(are_twins(old, new, read) or _is_the_same_line(old, new) for old, new in pairs)


def _is_the_same_line(old: Source, new: Source) -> bool:
    """Two dead lines have the same samples, so the start counts too."""
    return (old.digests, old.start) == (new.digests, new.start)


def _set_aside_replaced(
    known: dict[str, Sources], files: list[ReadFile], read: Read
) -> dict[str, str]:
    """Where another file has taken a source's path, the source stays, under another origin.

    It is another if it is of another time, or if the old one has turned up elsewhere. Returns the
    name that each such origin had.
    """
    replaced = [
        (file.origin, before, receipt.sources)
        for file, receipt in files
        if receipt.sources and not receipt.has_grown
        if (before := known.get(file.origin)) and before[0].status == "ok"
        if not _is_continued(before, receipt.sources, read)
    ]
    every = (source for _, receipt in files for source in receipt.sources) if replaced else ()
    elsewhere, names = TwinIndex(((source, source.origin) for source in every), read), {}
    for origin, before, now in replaced:
        has_turned_up = any(other != origin for one in before for other in elsewhere.twins_of(one))
        if has_turned_up or all(are_apart(old, new) for old in before for new in now):
            aside = fingerprint(origin, before[0].id)
            known[aside] = [replace(source, origin=aside) for source in known.pop(origin)]
            names[origin] = before[0].stem
    return names


def _follow_moves(
    known: dict[str, Sources], files: list[ReadFile], given: Circumstances
) -> set[str]:
    """Give each source whose file has moved the origin of that file, and return those."""
    absent = [
        s for origin, own in known.items() if origin not in given.offered for s in own if s.channels
    ]
    twins, same = TwinIndex(((s, s.origin) for s in absent), given.read), defaultdict(list)
    for source in absent:
        same[*source.digests, source.start].append(source.origin)
    moves = []
    for file, receipt in files if absent else ():
        if not any(source.status == "ok" for source in known.get(file.origin, ())):
            for new in receipt.sources:
                origins = {*twins.twins_of(new), *same[*new.digests, new.start]}
                moves += [_Move.of(known[origin], receipt.sources, file) for origin in origins]
    taken = set[str]()
    for move in sorted(moves):
        is_free = move.old in known and move.new not in taken
        is_a_part = move.is_renamed and move.is_shorter
        if is_free and not is_a_part and _has_moved(known[move.old][0], move.source):
            known[move.new] = [replace(source, origin=move.new) for source in known.pop(move.old)]
            taken.add(move.new)
    return taken


@dataclass(order=True)
class _Move:
    """One that a file may have made. Among copies, the likeliest sorts first."""

    is_renamed: bool
    is_shorter: bool
    gain: int
    """Samples."""
    old: str
    new: str
    """The origins."""
    source: Source = field(compare=False)

    @classmethod
    def of(cls, before: Sources, now: Sources, file: InputFile) -> "_Move":
        gain = sum(map(length_of, now)) - sum(map(length_of, before))
        is_renamed = Location(before[0].url).name != file.file.name
        return cls(is_renamed, gain < 0, gain, before[0].origin, file.origin, now[0])


def _has_moved(old: Source, new: Source) -> bool:
    """If the old file is still there, the new one is a copy, unless all but its folder agrees."""
    if Location(old.url).name == Location(new.url).name:
        if (owning(old.fields), old.start) == (owning(new.fields), new.start):
            return True
    elif not new.probes:
        return False
    return not has_its_file(old)


def has_its_file(source: Source) -> bool:
    """Whether it was read from a file that is still there. One that is out of reach may be."""
    try:
        return source.origin == fingerprint(source.url) and Location(source.url).exists()
    except (InputError, OSError):
        return True


def _absorbed(
    known: dict[str, Sources], file: InputFile, receipt: Receipt, given: Circumstances
) -> Iterator[Portion]:
    """Take out the sources that prove to be parts of this file, as WFDB segments do of a record."""
    members = [m for m in receipt.sources[0].members if m in known and m not in given.offered]
    parts = [source for member in members for source in known.pop(member) if source.channels]
    shifts: dict[str, float] = {}
    with suppress(InputError, OSError):
        if parts and file.reader == "wfdb_record":
            header, frames = read_header(file.file), 0
            for name, length in header.segments:
                shifts.setdefault(
                    fingerprint((file.file.parent / f"{name}.hea").url), frames / header.fs
                )
                frames += length
    return (
        Portion(one.id, 0.0, one.seconds, shifts[one.origin])
        for one in parts
        if one.origin in shifts
    )


def _names(
    known: dict[str, Sources],
    files: list[ReadFile],
    given: Circumstances,
    taken: set[str],
    freed: dict[str, str],
    moved: set[str],
) -> dict[str, str]:
    """The stem of each file's sources. A known one keeps its own, unless it was renamed."""
    names = {origin: sources[0].stem for origin, sources in known.items()}
    unnamed = []
    for file, receipt in files:
        old = known.get(file.origin)
        if old and (file.origin not in moved or still_fits(old[0], file.file)):
            continue
        names.pop(file.origin, None)
        path = given.placer.path_of(file) if given.placer.layout else ""
        wanted = file.name or without_ending(path) or freed.get(file.origin, "")
        unnamed.append(Unnamed(file, receipt.sources, wanted))
    return names | new_names(unnamed, taken | {*names.values()}, given.orphans)


def _outcome(
    file: InputFile,
    receipt: Receipt,
    before: Sources,
    name: str,
    given: Circumstances,
    changes: Changes,
) -> Sources:
    """The sources that a file is to have. What it had gives way only to more, or on request."""
    url, now = file.file.url, receipt.sources
    if not now:
        changes.problems.append(Problem(name, receipt.status, receipt.reason, url))
        if before and not (given.overwrite and receipt.status == "skipped"):
            return before
        failed = Source(
            file.origin, url, stamp=receipt.stamp, status=receipt.status, reason=receipt.reason
        )
        return [given.placer.placed(failed, file)]
    if not before:
        changes.added.append(url)
        return [replace(source, arrival=given.generation) for source in now]
    earlier = {source.part: source for source in before}
    is_same = _is_same(earlier, now)
    if receipt.has_grown or _has_grown_elsewhere(earlier, now, given.read):
        changes.grown.append(url)
    elif is_same and not given.overwrite and not is_restored(before, now):
        now = [_with_arrays_of(earlier[source.part], source) for source in now]
    elif not is_same:
        changes.changed.append(url)
        if reason := _why_kept(file, earlier, now, given):
            changes.problems.append(Problem(name, "failed", f"{safe_name(url)}: {reason}", url))
            return [replace(source, url=url) for source in before]
    return [_succeeding(earlier.get(one.part), one, receipt.has_grown, given) for one in now]


def _is_same(earlier: dict[str, Source], now: Sources) -> bool:
    """It may have gained a start. Format 1 did not keep a header's facts apart."""

    def signals(source: Source) -> list[tuple[str, ...]]:
        return sorted((one.digest, one.signal, one.units, one.site) for one in source.channels)

    return earlier.keys() == {source.part for source in now} and all(
        signals(old := earlier[new.part]) == signals(new)
        and old.start in ("", new.start)
        and old.header in ({}, new.header)
        and old.keys.items() <= new.keys.items()
        for new in now
    )


def _has_grown_elsewhere(earlier: dict[str, Source], now: Sources, read: Read) -> bool:
    """A file that has moved was not compared as it was read."""
    if next(iter(earlier.values())).url == now[0].url or _is_shorter(earlier, now):
        return False
    pairs = [(earlier[new.part], new) for new in now if new.part in earlier]
    is_longer = sum(map(length_of, now)) > sum(map(length_of, earlier.values()))
    return is_longer and all(
        old.start == new.start and are_twins(old, new, read) for old, new in pairs
    )


def _is_shorter(earlier: dict[str, Source], now: Sources) -> bool:
    """Whether it has lost a recording, or samples of a channel. An only one may be renamed."""
    left = {source.part: source.channels for source in now}
    return not earlier.keys() <= left.keys() or any(
        new.samples < old.samples
        for part, source in earlier.items()
        for old in source.channels
        for new in left[part]
        if new.name == old.name or len(source.channels) == len(left[part]) == 1
    )


def _why_kept(
    file: InputFile, earlier: dict[str, Source], now: Sources, given: Circumstances
) -> str:
    """Why a file that has changed does not replace its sources; empty if it does."""
    may_replace = given.refresh or given.overwrite
    if _is_shorter(earlier, now) and not (may_replace and file.is_named):
        then, left = (sum(one.seconds for one in some) for some in (earlier.values(), now))
        return (
            f"it has changed, and is shorter than it was ({left:.6g} s, not {then:.6g}), as while "
            "it is being copied; the old recording is kept, and if the file is meant to be so, "
            "give it by itself with --refresh"
        )
    if not may_replace:
        return (
            "it has changed since it was read, or is now read with other options; the old "
            "recording is kept, and --refresh replaces it"
        )
    return ""


def _with_arrays_of(old: Source, new: Source) -> Source:
    """A file with the samples that the store has already. An array in place may have moved."""
    stored = {channel.digest: channel for channel in old.channels}
    channels = tuple(
        one if one.is_in_place else replace(stored[one.digest], name=one.name)
        for one in new.channels
    )
    return replace(new, channels=channels, numerics=old.numerics, erased=old.erased)


def _succeeding(old: Source | None, new: Source, has_grown: bool, given: Circumstances) -> Source:
    """With what the store knows of the source whose place it takes.

    Seconds that the old one had are not erased by leaving them unread: tags have them too.
    """
    if old is None:
        return replace(new, arrival=given.generation)
    if old.start == new.start:
        stored = spans.without([(0.0, old.seconds)], old.erased)
        new = replace(new, erased=tuple(spans.without(new.erased, stored)))
    if has_grown or _is_continued([old], [new], given.read):
        new = replace(new, id=old.id, contains=old.contains)
    if old.keys.items() <= new.keys.items() and owning(old.fields) == owning(new.fields):
        new = replace(new, prefix=old.prefix, label=old.label, labels=old.labels)
    return replace(new, arrival=old.arrival)
