"""Taking subjects and recordings out of a snapshot and all tags, with every sample of theirs."""

import logging
from collections import defaultdict
from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

from msgspec.structs import replace

from bsdtw_dask.cohort.ownership import as_entry, file_keys, with_table, with_tokens
from bsdtw_dask.dataflow.checkpoints import Stage
from bsdtw_dask.dataflow.transaction import Transaction
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location
from bsdtw_dask.readers.study.subjects import SubjectTable
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue import ChannelEntry, RecordingEntry, Span
from bsdtw_dask.storage.series import own_digest
from bsdtw_dask.storage.signals import numerics
from bsdtw_dask.storage.signals.coding import CHUNK
from bsdtw_dask.storage.signals.updating import rewritten, sample_ranges
from bsdtw_dask.storage.snapshot import Snapshot
from bsdtw_dask.storage.withdrawals import FILE, Withdrawals

logger = logging.getLogger(__name__)
TASK_SAMPLES = 10**8
Ranges = dict[str, list[tuple[int, int]]]
"""By the name of an array, the samples that are to go."""


class Erased(NamedTuple):
    """What an erasure has taken out."""

    recordings: list[str]
    """Those that went, from the snapshot or from any tag."""
    sources: list[str]
    """The files that they had in the snapshot."""


class _Choice(NamedTuple):
    """What goes from one snapshot."""

    names: set[str]
    sources: list[tuple[RecordingEntry, list[Span]]]
    """Each with the seconds that go."""


class _People(NamedTuple):
    """Whose recordings go."""

    subjects: frozenset[str]
    withdrawals: Withdrawals

    def include(self, subject: str) -> bool:
        """Whether a subject is one of them."""
        return subject in self.subjects or bool(self.withdrawals.find(subject))

    def recordings(self, snapshot: Snapshot) -> set[str]:
        """The names of theirs. Only a withdrawal needs a look at every subject."""
        names = set()
        for pages, name in ((snapshot.series, "recording"), (snapshot.catalogue, "name")):
            subjects = (
                {*filter(self.include, {*pages.column("subject")})}
                if self.withdrawals
                else self.subjects
            )
            names.update(pages.select([name], subject=subjects)[name].to_pylist())
        return names


def subjects_of(snapshot: Snapshot) -> set[str]:
    """All who have anything in it, or are named by its admissions."""
    admitted = {*snapshot.admissions.column("subject")} - {*snapshot.withdrawn.column("token")}
    return {subject for _, subject in _labels(snapshot)} | _claimants(snapshot) | admitted


def _claimants(snapshot: Snapshot) -> set[str]:
    return {name for names in snapshot.sources.column("claimants") for name in names}


def holds_withdrawn(snapshot: Snapshot) -> bool:
    """Whether a subject who has withdrawn has any recording or sample in it."""
    if not (withdrawals := Withdrawals(snapshot.withdrawn.rows())):
        return False
    return any(map(withdrawals.find, subjects_of(snapshot)))


def erase(
    transaction: Transaction,
    subjects: Collection[str] = (),
    recordings: Collection[str] = (),
) -> Erased:
    """Take these out of a transaction's snapshot and tags, and those who have withdrawn."""
    snapshot, transaction.has_erased = transaction.snapshot, True
    withdrawals = Withdrawals(snapshot.withdrawn.rows())
    people = _People(frozenset(subjects), withdrawals)
    present = _chosen(snapshot, people, {*recordings})
    ranges = _ranges(present, snapshot.catalogue.rows(name=present.names))
    tags = transaction.tagged()
    in_tag = partial(_in_tag, snapshot, present, people, {*recordings}, ranges)
    choices = [present, *map(in_tag, tags.values())]
    every = list(zip([snapshot, *tags.values()], choices, strict=True))
    gone = [entry for one, choice in every for entry in _entries(one, choice)]
    for entry in gone:
        for key in file_keys(entry) if (token := withdrawals.find(entry.subject)) else ():
            withdrawals.learn(token, key, FILE)

    withdrawn, left = snapshot.withdrawn.replaced(withdrawals.rows), []
    for one, choice in reversed(every):  # a tag's table may have known them by other keys
        left.append(_without(one.replace(withdrawn=withdrawn), choice, gone, people))
        withdrawn = left[-1].withdrawn
    blanked = _blank_arrays(transaction, left, choices)
    rest, *others = (one.with_arrays(blanked) for one in reversed(left))
    transaction.snapshot = rest
    for file, one in zip(tags, others, strict=True):
        transaction.replace_tagged(file, one)
    files = {entry.source for entry in snapshot.catalogue.rows(name=present.names)} - {""}
    names = {name for one, choice in every for name in one.recordings_among(choice.names)}
    asked = {name for one, _ in every[1:] for name in people.recordings(one)}
    if others_lost := sorted(rest.recordings_among(names - asked - {*recordings})):
        notice = "tags lose %s, which in them had samples that are erased; the store keeps them"
        logger.warning(notice, ", ".join(others_lost[:10]))
    return Erased(
        sorted(names - {*others_lost}),
        sorted(files | {source.source for source, _ in present.sources}),
    )


def _labels(snapshot: Snapshot) -> list[tuple[str, str]]:
    """The name and the subject of every series, and of every entry."""
    series, entries = snapshot.series, snapshot.catalogue
    names = series.column("recording") + entries.column("name")
    return list(zip(names, series.column("subject") + entries.column("subject"), strict=True))


def _chosen(snapshot: Snapshot, people: _People, names: set[str]) -> _Choice:
    """Of a stay that is several recordings, one can go by itself."""
    names = names | people.recordings(snapshot)
    joined = [entry for entry in snapshot.catalogue.rows(name=names) if not entry.source]
    stems = {entry.stem for entry in joined}
    in_part = {
        entry.stem for entry in snapshot.catalogue.rows(stem=stems) if entry.name not in names
    }
    theirs = snapshot.sources.rows(claimants=list(filter(people.include, _claimants(snapshot))))
    sources = {(s.source, s.part): s for s in (*theirs, *snapshot.sources.rows(recordings=stems))}
    chosen = []
    for source in sources.values():
        seconds = [
            claim[:2]
            for claim in source.claims
            if people.include(claim.subject) or claim.recording in stems - in_part
        ]
        for entry in (e for e in joined if e.stem in in_part and {*e.arrays} & {*source.arrays}):
            first = spans.seconds_between(source.start, entry.start)
            own = [claim[:2] for claim in source.claims if claim.recording == entry.stem]
            seconds += spans.shared(own, [(first, first + entry.seconds)])
        chosen += [(source, spans.union(seconds))] if seconds else []
    return _Choice(names, chosen)


def _ranges(choice: _Choice, entries: Collection[RecordingEntry] = ()) -> Ranges:
    """Those of the chosen sources, and all of each entry that is a whole file."""
    ranges = defaultdict(list)
    for stored in (stored for entry in entries if entry.source for stored in entry.arrays):
        ranges[stored.array].append((0, stored.samples))
    for source, seconds in choice.sources:
        for channel in source.channels:
            for piece in channel.all_pieces:
                origin, length = piece.at - piece.first, piece.stored.samples
                within = [(a - origin, b - origin) for a, b in sample_ranges(seconds, channel.fs)]
                ranges[piece.stored.array] += [(a, b) for a, b in within if a < length and b > 0]
    return {array: some for array, some in ranges.items() if some}


def _in_tag(
    snapshot: Snapshot,
    present: _Choice,
    people: _People,
    recordings: set[str],
    ranges: Ranges,
    tag: Snapshot,
) -> _Choice:
    """A tag may hold their samples under another subject, or under a name that they have lost.

    Where it shares a source with the snapshot, the snapshot knows better whose each second is.
    """
    samples = {own_digest(row.digest) for row in snapshot.series.rows(recording=present.names)}
    samples |= {entry.content for entry in snapshot.catalogue.rows(name=present.names)}
    held = [*map(own_digest, tag.series.column("digest")), *tag.catalogue.column("content")]
    pairs = zip(_labels(tag), held, strict=True)
    renamed = {name for (name, _), one in pairs if one and one in samples} - snapshot.recordings
    own = _chosen(tag, people, recordings | present.names | renamed)

    seconds = {key: some for source, some in present.sources for key in _identities(source)}
    claimed = {(source.source, source.part): some for source, some in own.sources}
    origins = [fingerprint(source.source) for source, _ in (*own.sources, *present.sources)]
    theirs = [*tag.sources.rows(origin=origins), *tag.sources.rows(arrays=ranges)]
    arrays = [stored.array for source in theirs for stored in source.arrays]
    ours = [*snapshot.entries(origin=origins), *snapshot.entries(arrays=arrays)]
    known = {key for entry in ours for key in _identities(entry)}
    choice = _Choice(own.names, [])
    for place, source in {(one.source, one.part): one for one in theirs}.items():
        keys = _identities(source)
        if keys & seconds.keys():
            choice.sources.append((source, seconds[min(keys & seconds.keys())]))
        elif any(stored.array in ranges for stored in source.arrays):  # a whole file goes
            choice.sources.append((source, [(0.0, source.seconds)]))
        else:
            choice.sources.append((source, [] if keys & known else claimed.get(place, [])))
    lost = ranges | _ranges(choice)
    whole_files = tag.catalogue.rows(origin=origins)
    choice.names.update(one.name for one in whole_files if _identities(one) & seconds.keys())
    for entry in tag.catalogue.rows(arrays=lost):
        for piece in (piece for channel in entry.channels for piece in channel.all_pieces):
            used = [(piece.first, piece.first + piece.samples)]
            if spans.shared(used, lost.get(piece.stored.array, ())):
                choice.names.add(entry.name)
    return choice


def _identities(entry: RecordingEntry) -> set[str]:
    """Two readings of one file share its path and start or, if it was moved, some array."""
    arrays = {stored.array for stored in entry.arrays} if entry.source else set()
    return {fingerprint(entry.source, entry.part, entry.start), *arrays}


def _entries(snapshot: Snapshot, choice: _Choice) -> list[RecordingEntry]:
    rows = snapshot.series.rows(recording=choice.names)
    whole = [source for source, seconds in choice.sources if source.subject and seconds]
    return [*snapshot.catalogue.rows(name=choice.names), *map(as_entry, rows), *whole]


def _without(
    snapshot: Snapshot,
    choice: _Choice,
    gone: list[RecordingEntry],
    people: _People,
) -> Snapshot:
    """A bed's file stays, so that it is not read again. Its arrays are still to be blanked."""
    lists = {
        n: snapshot.lists[n].changed(drop=choice.names) for n in ("catalogue", "series", "edits")
    }
    seconds = {(source.source, source.part): some for source, some in choice.sources}
    origins, sources = [fingerprint(url) for url, _ in seconds], []
    for source in snapshot.sources.rows(origin=origins):
        erased = spans.union([*source.erased, *seconds.get((source.source, source.part), ())])
        claims = [c for c in source.claims if spans.without([c[:2]], erased)]
        claims = [claim for claim in claims if not people.include(claim.subject)]
        channels = tuple(replace(one, array="", pieces=one.all_pieces) for one in source.channels)
        if claims or not source.subject:
            source = replace(source, erased=tuple(erased), claims=tuple(claims))
            sources.append(replace(source, channels=channels))
    rest = snapshot.replace(sources=snapshot.sources.changed(sources, origins), **lists)
    return _without_their_rows(rest, gone, people)


def _without_their_rows(rest: Snapshot, gone: list[RecordingEntry], people: _People) -> Snapshot:
    """A tag's subject table may have a row for a recording that came only later."""
    if rest.admissions.names:
        withdrawals = Withdrawals(rest.withdrawn.rows())
        none_left = {entry.subject for entry in gone} - {subject for _, subject in _labels(rest)}
        rows = with_tokens(rest.admissions.rows(), withdrawals)
        going = {name for _, name, *_ in rows if name in none_left or people.include(name)}
        rows = [row for row in rows if row.subject not in going or withdrawals.find(row.subject)]
        rest = rest.replace(admissions=rest.admissions.replaced(rows))
    if not rest.subjects.names:
        return rest
    rest = with_table(rest, SubjectTable(rest.subjects.rows()))
    table = SubjectTable(rest.subjects.rows())
    unnamed = any(not subject for _, subject, *_ in table.rows)  # such a row may serve anyone
    among = {} if unnamed else {"subject": {entry.subject for entry in gone}}
    kept = rest.entries(**among) or list(map(as_entry, rest.series.rows(**among)))
    left = {row[0] for row in table.without(gone, kept).rows}
    return rest.replace(subjects=rest.subjects.changed(drop={row[0] for row in table.rows} - left))


def _blank_arrays(
    transaction: Transaction, snapshots: list[Snapshot], choices: list[_Choice]
) -> dict[str, ChannelEntry]:
    """For each array that stays, but holds samples that go, a copy without them."""
    ranges: Ranges = defaultdict(list)
    for array, some in (pair for choice in choices for pair in _ranges(choice).items()):
        ranges[array] += some
    sources = [source for one in snapshots for source in one.sources.rows(arrays=ranges)]
    arrays = {one.array: one for source in sources for one in source.arrays if one.array in ranges}
    jobs = {fingerprint(name, ranges[name]): (one, ranges[name]) for name, one in arrays.items()}
    if transaction.dry_run:
        return {}
    copies = _blanked(transaction, "Erasing samples", rewritten, jobs)
    return copies | _blank_numerics(transaction, snapshots, choices)


def _blank_numerics(
    transaction: Transaction, snapshots: list[Snapshot], choices: list[_Choice]
) -> dict[str, ChannelEntry]:
    """Likewise. Readings beyond the ends of a source's signals may be anyone's, so they go too."""
    kept: dict[ChannelEntry, list[Span]] = {}
    for source, seconds in (pair for choice in choices for pair in choice.sources if pair[1]):
        for stored in (one.stored for one in source.numerics):
            kept[stored] = spans.without(kept.get(stored, [(0.0, source.seconds)]), seconds)
    names = [stored.array for stored in kept]
    staying = {a.array for one in snapshots for e in one.entries(arrays=names) for a in e.arrays}
    jobs = {
        fingerprint(one.array, some): (one, some)
        for one, some in kept.items()
        if one.array in staying
    }
    return _blanked(transaction, "Erasing numerics", numerics.erased, jobs)


def _blanked(
    transaction: Transaction,
    name: str,
    rewrite: Callable[..., ChannelEntry],
    jobs: dict[str, tuple[ChannelEntry, Any]],
) -> dict[str, ChannelEntry]:
    """By the name of the array of each job, what tasks `rewrite` it as."""
    task = partial(_blank, rewrite, transaction.snapshot.cohort, transaction.generation)
    stage = Stage(name, task, ChannelEntry, lambda job: job[0].samples + CHUNK, TASK_SAMPLES)
    copies = transaction.signal_checkpoints.run(stage, jobs)
    return {array.array: copies[key] for key, (array, _) in jobs.items()}


def _blank(
    rewrite: Callable[..., ChannelEntry], cohort: Location, generation: int, jobs: list[Any]
) -> list[ChannelEntry]:
    return [rewrite(cohort, generation, *job) for job in jobs]
