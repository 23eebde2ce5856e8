"""Erasing some seconds of sources from a snapshot and all tags, with all that came of them."""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

import pyarrow.compute as pc
from msgspec.structs import replace

from bsdtw_dask.cohort.assembly.reassemble import reassemble
from bsdtw_dask.cohort.assembly.rules import Rules, as_recording, without_rows_of
from bsdtw_dask.cohort.assembly.twins import TwinIndex, stored_twins
from bsdtw_dask.cohort.edits import without_erased
from bsdtw_dask.cohort.erasure.blanking import Blanks
from bsdtw_dask.dataflow.transaction import Transaction
from bsdtw_dask.readers.study.subjects import Named
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue.sources import Source
from bsdtw_dask.storage.pages import Pages
from bsdtw_dask.storage.series import own_digest
from bsdtw_dask.storage.snapshot import Snapshot
from bsdtw_dask.storage.spans import Span

logger = logging.getLogger(__name__)
Key = tuple[str, str]


class Doomed(NamedTuple):
    """Some seconds of a source that are to go."""

    source: Source
    seconds: list[Span]
    token: str = ""
    """That of the subject whose withdrawal they go for. All of one person's file then goes."""
    is_lasting: bool = True
    """Otherwise they only may be that subject's, and are read again if they prove not to be."""
    is_whole_file: bool = False
    """The store forgets the source, even if it is a bed's."""


class Choice(Protocol):
    """What a command wants erased."""

    is_withdrawal: bool
    """Then the same samples go under any name, and only a named patient can keep any."""

    def includes(self, subject: str) -> bool:
        """Whether all of someone's goes."""

    def sources_in(self, snapshot: Snapshot, is_present: bool) -> list[Doomed]:
        """What one snapshot says is theirs."""

    def recordings_in(self, snapshot: Snapshot) -> set[str]:
        """The names of those that go whatever their sources are, or without having any."""

    def note(self, doomed: Iterable[Doomed]) -> None:
        """Be told what goes from one snapshot."""

    def tidied(self, snapshot: Snapshot, is_present: bool, blanks: Blanks) -> Snapshot:
        """One from which all that has gone, without their names in any other place."""


class Erased(NamedTuple):
    """What an erasure has taken out."""

    recordings: list[str]
    """Those that went, from the snapshot or from any tag."""
    sources: list[str]
    """The files that they had in the snapshot."""


class _Left(NamedTuple):
    """What is left of one snapshot."""

    snapshot: Snapshot
    origins: set[str]
    """Those of the sources that have changed."""
    subjects: set[str]
    """Those who had claims on them."""
    gone: list[tuple[Named, str]]
    """The sources and the recordings that went, each with its subject."""


def erase(transaction: Transaction, choice: Choice) -> Erased:
    """Take a choice out of a transaction's snapshot and tags.

    Where they differ on whose some samples are, the snapshot knows better. Its other recordings
    that lose samples are assembled anew, and a tag loses them.
    """
    present, tags = transaction.snapshot, transaction.tagged()
    own = choice.sources_in(present, True)
    in_tags = {file: choice.sources_in(tag, False) for file, tag in tags.items()}
    others = _without_spared(present, own, [d for some in in_tags.values() for d in some], choice)
    doomed = [*own, *others]
    spreading = doomed if choice.is_withdrawal else _without_surviving_twins(present, doomed)

    blanks, names = Blanks(), choice.recordings_in(present)
    found = [*own, *_matches(present, others, spreading if choice.is_withdrawal else ())]
    rest = _without(present, found, [], names, choice, blanks)
    digests = {own_digest(row.digest) for row in present.series.rows(recording=names)}
    left, asked, lost = {}, set(names), set[str]()
    for file, tag in tags.items():
        found_there, named = list(_matches(tag, doomed, spreading)), choice.recordings_in(tag)
        holding = _holding(tag, found_there + in_tags[file]) | _with_digests(
            tag, digests, rest.snapshot
        )
        gone = tag.recordings_among(names | named | holding)
        left[file] = _without(tag, found_there, in_tags[file], gone, choice, blanks)
        asked, lost = asked | named, lost | gone

    every = [one for some in (rest, *left.values()) for one in some.gone]
    kept = {
        f: choice.tidied(without_rows_of(one.snapshot, every), False, blanks)
        for f, one in left.items()
    }
    snapshot = choice.tidied(without_rows_of(rest.snapshot, every), True, blanks)
    copies = blanks.copies(transaction, [snapshot, *kept.values()])
    transaction.snapshot = snapshot.with_arrays(copies)
    reassemble(
        transaction,
        Rules.of(transaction.snapshot),
        present.sources,
        rest.origins,
        losers=rest.subjects,
    )
    for file, tag in kept.items():
        without_edits = without_erased(tag, tag) if tags[file].has_signals else tag
        transaction.replace_tagged(file, without_edits.with_arrays(copies))
    transaction.has_erased = transaction.bears_damage = True

    lost |= _holding(present, found)
    stay = {*transaction.snapshot.catalogue.select(["name"], name=lost)["name"].to_pylist()} - asked
    if in_tags_alone := sorted(
        {name for tag in tags.values() for name in tag.recordings_among(stay)}
    ):
        notice = "tags lose %s, which in them had samples that are erased; the store keeps them"
        logger.warning(notice, ", ".join(in_tags_alone[:10]))
    return Erased(sorted(asked | lost - stay), sorted({one.source.url for one in found}))


def _matches(
    snapshot: Snapshot, doomed: Sequence[Doomed], spreading: Sequence[Doomed]
) -> Iterator[Doomed]:
    """The same seconds in a snapshot's sources: other readings of those files, and any twins."""
    by_mark = defaultdict(list)
    for one in doomed:
        for mark in _marks(one.source):
            by_mark[mark].append(one)
    for one in spreading:
        by_mark[one.source.id].append(one)
        for part in one.source.contains:
            seconds = [(a - part.shift, b - part.shift) for a, b in one.seconds]
            by_mark[part.source].append(one._replace(seconds=spans.shared(seconds, [part.span])))
    twins = TwinIndex((one.source, one) for one in spreading)
    has_token = any(one.token for one in spreading)
    stored, sources = snapshot.sources, [one.source for one in doomed]
    near = stored.rows(origin={source.origin for source in sources})
    near += stored.rows(arrays={array.array for source in sources for array in source.arrays})
    near += stored.rows(id={part.source for one in spreading for part in one.source.contains})
    near += stored_twins(stored, (one.source for one in spreading))
    for source in {source.key: source for source in near}.values():
        marked = (
            one for mark in (*_marks(source), source.id or None) for one in by_mark.get(mark, ())
        )
        alike = twins.relatives_of(source) if has_token else twins.twins_of(source)
        for one in {id(one): one for one in (*marked, *alike)}.values():
            if one.seconds or not source.channels:
                yield one._replace(source=source)


def _by_source(doomed: Iterable[Doomed]) -> dict[Key, list[Span]]:
    seconds: dict[Key, list[Span]] = defaultdict(list)
    for one in doomed:
        seconds[one.source.key] += spans.shared(one.seconds, [(0.0, one.source.seconds)])
    return seconds


def _marks(source: Source) -> list[object]:
    """Two readings of one file share its origin and start or, if it was moved, some array."""
    return [(source.key, source.start), *(array.array for array in source.arrays if array.array)]


def _without_spared(
    present: Snapshot, own: list[Doomed], of_tags: list[Doomed], choice: Choice
) -> list[Doomed]:
    """What tags say is theirs, less the seconds that the present snapshot gives to others."""
    if not of_tags:
        return []
    numbered = [one._replace(token=str(number)) for number, one in enumerate(of_tags)]
    same = list(_matches(present, numbered, numbered))
    going, given = _by_source(own), _by_source(())
    for claim in present.claims.rows(origin={one.source.origin for one in same}, counts=[True]):
        if not choice.includes(claim.subject) and (claim.is_named or not choice.is_withdrawal):
            given[claim.key] += spans.without([claim.span], going[claim.key])
    spared: dict[int, list[Span]] = defaultdict(list)
    for one in same:
        spared[int(one.token)] += given[one.source.key]
    left = (
        one._replace(
            seconds=spans.without(spans.shared(one.seconds, [(0.0, one.source.seconds)]), spared[k])
        )
        if spared[k]
        else one
        for k, one in enumerate(of_tags)
    )
    return [one for one in left if one.seconds]


def _without_surviving_twins(present: Snapshot, doomed: list[Doomed]) -> list[Doomed]:
    """A file that is removed leaves any copy of it alone, in tags too."""
    keys = {one.source.key for one in doomed}
    others = (
        s
        for s in stored_twins(present.sources, (one.source for one in doomed))
        if s.key not in keys
    )
    survivors = TwinIndex((source, True) for source in others)
    return [one for one in doomed if not any(survivors.twins_of(one.source))]


def _holding(snapshot: Snapshot, doomed: Sequence[Doomed]) -> set[str]:
    """The recordings that have any of those seconds, or stand for those sources."""
    seconds: dict[str, list[Span]] = defaultdict(list)
    arrays = set[str]()
    for one in doomed:
        seconds[one.source.id] += one.seconds
        arrays.update(array.array for array in one.source.arrays)
    names = {
        recording.name
        for recording in snapshot.catalogue.rows(arrays=arrays)
        if any(spans.shared([one.span], seconds.get(one.source, ())) for one in recording.portions)
    }
    keys = {one.source.key for one in doomed}
    alone = snapshot.catalogue.rows(
        origin={origin for origin, _ in keys}, status=["failed", "skipped"]
    )
    return names | {one.name for one in alone if (one.origin, one.part) in keys}


def _with_digests(tag: Snapshot, digests: Collection[str], present: Snapshot) -> set[str]:
    """A tag without signals of its own may have their beats under a name that they have lost."""
    pairs = zip(tag.series.column("recording"), tag.series.column("digest"), strict=True)
    names = {name for name, digest in pairs if digest and own_digest(digest) in digests}
    return names - present.recordings_among(names) - {*tag.catalogue.column("name")}


def _without(
    snapshot: Snapshot,
    doomed: Sequence[Doomed],
    disowned: Sequence[Doomed],
    names: set[str],
    choice: Choice,
    blanks: Blanks,
) -> _Left:
    """A snapshot less some seconds and recordings.

    One person's file is forgotten once nothing of it is left, or if it is among the `disowned`. A
    bed's stays, so that it is not read again, and its arrays are among the `blanks`.
    """
    choice.note(doomed)
    rules, seconds = Rules.of(snapshot), _by_source(doomed)
    forgotten = {one.source.key for one in (*doomed, *disowned) if _is_forgotten(one, rules)}
    origins = {origin for origin, _ in (*seconds, *forgotten)}
    sources, gone = [], list[tuple[Named, str]]()
    claims = snapshot.claims.rows(origin=origins | {*(one.source.origin for one in disowned)})
    subjects = {claim.key: claim.subject for claim in claims}
    for source in snapshot.sources.rows(origin=origins):
        erased = spans.union([*source.erased, *seconds.get(source.key, ())])
        is_empty = source.key in seconds and not spans.without([(0.0, source.seconds)], erased)
        if source.key in forgotten or (is_empty and not rules.bed_of(source)):
            forgotten.add(source.key)
            gone.append((source, subjects.get(source.key, "")))
        else:
            blanks.add(source, spans.without(erased, source.erased))
            sources.append(replace(source, erased=tuple(erased)))
    kept_claims = [
        claim._replace(start=start, stop=stop)
        for claim in claims
        if claim.key not in forgotten and not choice.includes(claim.subject)
        for start, stop in (
            spans.without([claim.span], seconds[claim.key])
            if claim.key in seconds
            else [claim.span]
        )
    ]
    recordings = [
        *snapshot.catalogue.rows(name=names),
        *map(as_recording, snapshot.series.rows(recording=names)),
    ]
    rest = snapshot.replace(
        sources=_without_labels(snapshot.sources.changed(sources, origins), choice),
        claims=snapshot.claims.changed(kept_claims, {claim.origin for claim in claims}),
        **{name: snapshot.lists[name].without(names) for name in ("catalogue", "series", "edits")},
    )
    gone += [(one, one.subject) for one in recordings]
    return _Left(rest, origins, {claim.subject for claim in claims}, gone)


def _without_labels(stored: Pages[Source], choice: Choice) -> Pages[Source]:
    """A bed's source may carry what another store's table has said of its patients."""
    rows = stored.columns("origin", "labels")
    subjects = pc.struct_field(pc.list_flatten(rows["labels"]), "subject").to_pylist()
    origins = rows["origin"].take(pc.list_parent_indices(rows["labels"])).to_pylist()
    gone = set(filter(choice.includes, {*subjects}))
    theirs = {origin for origin, subject in zip(origins, subjects, strict=True) if subject in gone}
    return stored.changed(
        replace(source, labels=tuple(one for one in source.labels if one.subject not in gone))
        for source in stored.rows(origin=theirs)
    )


def _is_forgotten(doomed: Doomed, rules: Rules) -> bool:
    is_a_persons = not rules.bed_of(doomed.source)
    is_all = not spans.without(
        [(0.0, doomed.source.seconds)], [*doomed.seconds, *doomed.source.erased]
    )
    return doomed.is_whole_file or (is_a_persons and (bool(doomed.token) or is_all))
