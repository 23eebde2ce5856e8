"""The stores that are merged: their sources under a prefix, and the names that they share."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from msgspec.structs import replace

from bsdtw_dask.cohort.assembly.beds import may_be_same
from bsdtw_dask.cohort.assembly.rules import Arrangement, Rules
from bsdtw_dask.cohort.assembly.twins import TwinIndex
from bsdtw_dask.errors import InputError
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location
from bsdtw_dask.storage import manifests, spans
from bsdtw_dask.storage.catalogue.rules import Admission, Place
from bsdtw_dask.storage.catalogue.sources import Claim, Label, Source
from bsdtw_dask.storage.catalogue.withdrawals import TOKEN, Withdrawals, Withdrawn
from bsdtw_dask.storage.series import Series, digest_of, own_digest
from bsdtw_dask.storage.snapshot import Snapshot

MAX_NAMED = 5


class Site(NamedTuple):
    """A store that has been merged, as the merged one remembers it."""

    id: str
    number: int
    writer: str
    """Those of the commit that was merged last. A store whose log has that commit is this one."""
    prefix: str = ""
    has_same_names: bool = False


def site_of(store: Location, known: Iterable[Site]) -> Site:
    """At its latest commit. One of format 1 or 2 has no commits, and is a new site each time."""
    if (latest := manifests.latest(store)) is None:
        return Site(fingerprint(store.url), 0, "")
    for site in known:
        if (
            0 < site.number <= latest.number
            and manifests.read(store, site.number).writer == site.writer
        ):
            return site._replace(number=latest.number, writer=latest.writer)
    return Site(fingerprint(store.url, latest.writer), latest.number, latest.writer)


@dataclass
class Holdings:
    """What one store brings to a merge, under the names that it is to have there."""

    location: Location
    site: Site | None
    """None for the merged store itself."""
    sources: list[Source]
    claims: list[Claim]
    admissions: list[Admission]
    withdrawn: list[Withdrawn]
    lone: list[Series] = field(default_factory=list)
    """The series whose signals are gone."""

    @cached_property
    def by_key(self) -> dict[tuple[str, str], Source]:
        """Its sources."""
        return {source.key: source for source in self.sources}

    @cached_property
    def claims_of(self) -> dict[tuple[str, str], list[Claim]]:
        """By the key of their source."""
        claims = defaultdict(list)
        for claim in self.claims:
            claims[claim.key].append(claim)
        return claims

    @cached_property
    def recorded(self) -> set[Place]:
        """The beds whose sources its admissions cut."""
        return {source.place for source in self.sources if source.place and self.admissions}

    @cached_property
    def beds(self) -> dict[Place, set[tuple[str, str]]]:
        """Those that its admissions speak of or cut, each with its subjects and their starts."""
        beds: dict[Place, set[tuple[str, str]]] = defaultdict(set)
        beds |= {place: set() for place in self.recorded}
        for row in self.admissions:
            beds[row.place].add((row.subject, row.start))
        return beds

    @cached_property
    def names(self) -> set[tuple[str, str]]:
        """Those of its subjects and recordings."""
        names = {("recording", s.name) for s in self.sources if s.channels and not s.place}
        names |= {("subject", c.subject) for c in self.claims if self.by_key[c.key].channels}
        return names | {name for row in self.lone for name in _names_of(row)}


def _names_of(row: Series) -> set[tuple[str, str]]:
    return {("recording", row.recording), ("subject", row.subject)}


def holdings_of(
    signals: Snapshot, site: Site, labels: dict[str, tuple[str, dict[str, str]]]
) -> Holdings:
    """What a store's signals bring. Each source takes along what its subject table has said.

    `labels` has the subject and the metadata of each recording, where results have their own.
    """
    prefix, has_beds = site.prefix, bool(Arrangement.of(signals).admissions)
    said: dict[str, dict[str, dict[str, str]]] = defaultdict(dict)
    called = {}
    for recording in signals.catalogue.rows():
        subject, metadata = labels.get(recording.name, (recording.subject, recording.metadata))
        added = {name: cell for name, cell in metadata.items() if recording.facts.get(name) != cell}
        called[recording.subject] = subject
        for id_ in {portion.source for portion in recording.portions} or [recording.origin]:
            said[id_][prefix + subject] = added
    claims = [
        c._replace(subject=prefix + called.get(c.subject, c.subject)) for c in signals.claims.rows()
    ]
    subjects = {claim.key: claim.subject for claim in claims}
    sources = []
    for source in signals.sources.rows():
        own = said.get(source.id or source.origin, {}).items()
        moved = replace(
            source,
            name=prefix + source.name,
            prefix=prefix + source.prefix,
            merged_from=(site.id,),
            label="",
            labels=tuple(Label(subject, added) for subject, added in own if added),
        )
        subject = subjects.get(source.key, moved.own_subject)
        if not (has_beds and source.place) and (moved.place or subject != moved.own_subject):
            moved = replace(moved, label=subject)
        sources.append(moved)
    admissions = [
        row._replace(
            subject=row.subject
            if row.subject.startswith(TOKEN)
            else prefix + called.get(row.subject, row.subject),
            prefix=prefix + row.prefix,
            merged_from=site.id,
        )
        for row in signals.admissions.rows()
    ]
    withdrawn = [row._replace(prefix=prefix + row.prefix) for row in signals.withdrawn.rows()]
    return Holdings(signals.location, site, sources, claims, admissions, withdrawn)


def check_names(every: Sequence[Holdings]) -> None:
    """Refuse a name that two stores use, unless something shows that it means the same in both."""
    for one, other in itertools.combinations(every, 2):
        _check_owners(one, other)
        if not (other.site and other.site.has_same_names):
            clashes = sorted(
                {*_clashes(one, other), *_withdrawn(one, other), *_withdrawn(other, one)}
            )
            if clashes:
                listed = ", ".join(f"the {kind} {name!r}" for kind, name in clashes[:MAX_NAMED])
                raise InputError(
                    f"{one.location} and {other.location} both have {listed}"
                    f"{', and more' * bool(clashes[MAX_NAMED:])}, with other samples; if those are "
                    "different ones, give a --prefix for each store, and if they are the same, "
                    "give --same-names"
                )


def _clashes(one: Holdings, other: Holdings) -> Iterator[tuple[str, str]]:
    """A name means the same if both stores have some of the same samples under it.

    So it does if they have the same admission, to a bed that only one of them has recorded.
    """
    names, beds = one.names & other.names, set[Place | None]()
    for ours, theirs in _twins(one, other):
        both = [{c.subject for c in h.claims_of[s.key]} for h, s in ((one, ours), (other, theirs))]
        names -= {("subject", subject) for subject in both[0] & both[1]}
        names -= {("recording", ours.name)} if ours.name == theirs.name else set()
        beds |= {ours.place, theirs.place}
    for lone, rest in ((one, other), (other, one)):
        digests = (
            {digest_of([c]) for source in rest.sources for c in source.channels}
            if lone.lone
            else set()
        )
        digests |= {own_digest(row.digest) for row in rest.lone}
        names -= {
            n for row in lone.lone if own_digest(row.digest) in digests for n in _names_of(row)
        }
    alike = [(a, b) for a, b in itertools.product(one.beds, other.beds) if may_be_same(a, b)]
    for a, b in alike:
        if (shared := one.beds[a] & other.beds[b]) and not (
            a in one.recorded and b in other.recorded
        ):
            names -= {("subject", subject) for subject, _ in shared}
            beds |= {a, b}
    yield from (one for one in names if one[0] == "subject" or ("subject", one[1]) not in names)
    for pair in alike:
        if not any(may_be_same(pair[0], known) for known in beds if known):
            yield "bed", str(pair[0])


def _twins(one: Holdings, other: Holdings) -> Iterator[tuple[Source, Source]]:
    index, ids = TwinIndex((source, source) for source in one.sources), defaultdict(list)
    for source in one.sources:
        ids[source.id].append(source)
    for theirs in (source for source in other.sources if source.channels):
        found = {ours.key: ours for ours in (*index.twins_of(theirs), *ids[theirs.id])}
        yield from ((ours, theirs) for ours in found.values())


def _check_owners(one: Holdings, other: Holdings) -> None:
    for ours, theirs in _twins(one, other):
        for a, b in itertools.product(one.claims_of[ours.key], other.claims_of[theirs.key]):
            are_named = (a.is_named and b.is_named) or ours.name == theirs.name
            if (
                a.counts
                and b.counts
                and are_named
                and a.subject != b.subject
                and spans.shared([a.span], [b.span])
            ):
                raise InputError(
                    f"the samples of {ours.name} are {a.subject}'s in {one.location} and "
                    f"{b.subject}'s in {other.location}; correct one of the two, or take that file "
                    "out of it with `bsdtw remove --file`"
                )


def _withdrawn(one: Holdings, other: Holdings) -> Iterator[tuple[str, str]]:
    """The subjects of one store whose names, but no samples, were withdrawn from another."""
    if not (withdrawals := Withdrawals(one.withdrawn)):
        return
    rules, recognised = Rules.with_only(withdrawals), defaultdict[str, bool](bool)
    for claim in (claim for claim in other.claims if withdrawals.find(claim.subject)):
        recognised[claim.subject] |= bool(rules.recognised(other.by_key[claim.key]))
    yield from (("subject", subject) for subject, is_same in recognised.items() if not is_same)
