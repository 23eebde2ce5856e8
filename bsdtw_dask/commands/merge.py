"""Merging the stores of several sites, or of a job array, into one."""

import dataclasses
import itertools
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from msgspec.structs import replace

from bsdtw_dask.cohort.assembly import admissions
from bsdtw_dask.cohort.assembly.reassemble import reassemble
from bsdtw_dask.cohort.assembly.rules import RULES_VERSION, Arrangement, Rules
from bsdtw_dask.cohort.assembly.twins import are_twins, length_of
from bsdtw_dask.cohort.edits import with_anchors
from bsdtw_dask.cohort.erasure.withdrawn import erase_withdrawn, holds_withdrawn
from bsdtw_dask.cohort.intake.naming import numbered
from bsdtw_dask.cohort.intake.probing import take_probes
from bsdtw_dask.cohort.reports import say
from bsdtw_dask.cohort.sites import Holdings, Site, check_names, holdings_of, site_of
from bsdtw_dask.commands.following import follow_catalogue
from bsdtw_dask.commands.merge_beats import copy_beats, copy_edits
from bsdtw_dask.dataflow.checkpoints import Stage
from bsdtw_dask.dataflow.series import available_channels, selection_of
from bsdtw_dask.dataflow.transaction import Transaction, changing
from bsdtw_dask.errors import InputError
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location
from bsdtw_dask.readers.channels import NothingSelected, Selection
from bsdtw_dask.storage import files
from bsdtw_dask.storage.catalogue.channels import StoredArray
from bsdtw_dask.storage.catalogue.sources import Source
from bsdtw_dask.storage.opening import open_store
from bsdtw_dask.storage.root import RESULTS, kind_of_store
from bsdtw_dask.storage.signal_store import SignalStore
from bsdtw_dask.storage.signals.copying import copy_signals
from bsdtw_dask.storage.snapshot import Snapshot, joined_libraries

logger = logging.getLogger(__name__)
TASK_SAMPLES, ARRAY_SAMPLES = 10**8, 10**6


class _Incoming(NamedTuple):
    """A store that is merged in."""

    snapshot: Snapshot
    signals: Snapshot
    """That of the store which has its signals."""
    site: Site
    holdings: Holdings


def merge(
    stores: Sequence[Location],
    output: Location,
    zarr_view: bool | None = None,
    prefixes: Sequence[str] = (),
    same_names: bool = False,
) -> None:
    """Bring `output` up to date with these stores, in one commit. They are only read."""
    if prefixes and len(prefixes) != len(stores):
        raise InputError("give one --prefix for each store, in their order; '' leaves one as it is")
    kind = kind_of_store(stores[0])
    given = dict(itertools.zip_longest(stores, prefixes))
    if given.pop(output, None):
        raise InputError(f"{output}: the output cannot get a prefix; choose another output")
    snapshots = [open_store(store, kind, lambda snapshot: snapshot) for store in given]
    with changing(output, kind, "merge") as transaction:
        before = transaction.before
        _check_alike([*filter(None, [before]), *snapshots])
        if kind == RESULTS and before and not before.has_inner_cohort:
            raise InputError(f"{output}: its signals are in a cohort store; choose another output")
        sites = {site.id: site for site in _sites_of(before)}
        incoming = list(_incoming(snapshots, given.values(), same_names, list(sites.values())))
        sites |= {one.site.id: one.site for one in incoming}
        again = {
            one.site.id
            for one in incoming
            if one.signals.has_signals or not len(one.snapshot.series)
        }
        own = [_own_holdings(before, again)] if before else []
        check_names([*own, *(one.holdings for one in incoming)])

        if not before:
            transaction.begin({})
        if kind == RESULTS:
            every = [*filter(None, [before]), *snapshots]
            transaction.change(attributes=_attributes(every, before, zarr_view))
        merged = [list(site) for site in sorted(sites.values())]
        transaction.change(attributes=transaction.snapshot.attributes | {"merged": merged})
        start = transaction.snapshot = with_anchors(transaction.snapshot, transaction.snapshot)
        _merge_signals(transaction, incoming, again)
        names = set[str]()
        for one in incoming if kind == RESULTS else ():
            names |= copy_beats(transaction, one.snapshot, one.signals, one.site.prefix)
            names |= copy_edits(transaction, one.snapshot, one.signals, one.site)
        if start.withdrawn.rows() != transaction.snapshot.withdrawn.rows() or holds_withdrawn(
            transaction.snapshot
        ):
            erase_withdrawn(transaction, transaction.snapshot.sources.column("origin"))
        for problem in follow_catalogue(transaction, start, names):
            if problem.status == "failed":
                raise InputError(f"nothing was merged, since {problem.reason}")
        transaction.commit()


def _sites_of(snapshot: Snapshot | None) -> list[Site]:
    return [Site(*site) for site in snapshot.attributes.get("merged", ())] if snapshot else []


def _incoming(
    snapshots: list[Snapshot], prefixes: Iterable[str | None], same_names: bool, known: list[Site]
) -> Iterator[_Incoming]:
    """A site keeps the options that it was merged with. Of two copies of one, the first is it."""
    for snapshot, prefix in zip(snapshots, prefixes, strict=True):
        site = site_of(snapshot.location, sorted(known, key=lambda one: -one.number))
        known = [other for other in known if other.id != site.id]
        site = site._replace(
            prefix=site.prefix if prefix is None else prefix,
            has_same_names=site.has_same_names or same_names,
        )
        try:
            signals = SignalStore.of(snapshot).snapshot
        except InputError as error:
            logger.warning("%s", error)
            signals = snapshot
        yield _Incoming(snapshot, signals, site, _holdings(snapshot, signals, site))


def _holdings(snapshot: Snapshot, signals: Snapshot, site: Site) -> Holdings:
    """Results that were made from a cohort store bring what a run on its files would have kept."""
    series = snapshot.series.rows()
    is_separate = signals.location != snapshot.location
    labels = {row.recording: (row.subject, row.metadata) for row in series if is_separate}
    holdings = holdings_of(signals, site, labels)
    withdrawn = (row._replace(prefix=site.prefix + row.prefix) for row in snapshot.withdrawn.rows())
    held, prefix = {*signals.catalogue.column("name")}, site.prefix
    lone = [row for row in series if row.recording not in held and row.status == "ok"]
    holdings = dataclasses.replace(
        holdings,
        location=snapshot.location,
        withdrawn=sorted({*holdings.withdrawn, *withdrawn}),
        lone=[
            replace(row, recording=prefix + row.recording, subject=prefix + row.subject)
            for row in lone
        ],
    )
    if not is_separate:
        return holdings
    used = {p.source for one in signals.catalogue.rows(name=labels) for p in one.portions}
    selection = selection_of(snapshot.attributes["settings"])
    sources = [_as_selected(source, selection) for source in holdings.sources if source.id in used]
    keys = {source.key for source in sources}
    return dataclasses.replace(
        holdings, sources=sources, claims=[c for c in holdings.claims if c.key in keys]
    )


def _as_selected(source: Source, selection: Selection) -> Source:
    available = available_channels(source)
    try:
        kinds = selection.with_motion_channels(available, selection.apply(available, []))
    except NothingSelected as error:
        empty = replace(source, channels=(), numerics=(), probes=(), id="", stamp="")
        return replace(empty, status="skipped", reason=f"{source.name}: {error}")
    return replace(
        source, channels=tuple(replace(source.channels[k], signal=s) for k, s in kinds.items())
    )


def _own_holdings(snapshot: Snapshot, again: set[str]) -> Holdings:
    """What a merged store has, other than from the sites that are merged again."""
    sources = [one for one in snapshot.sources.rows() if not _is_only_from(one, again)]
    keys, held = {source.key for source in sources}, {*snapshot.catalogue.column("name")}
    return Holdings(
        snapshot.location,
        None,
        sources,
        [claim for claim in snapshot.claims.rows() if claim.key in keys],
        [row for row in snapshot.admissions.rows() if row.merged_from not in again],
        snapshot.withdrawn.rows(),
        snapshot.series.rows(
            recording={*snapshot.series.column("recording")} - held, status=["ok"]
        ),
    )


def _is_only_from(source: Source, sites: set[str]) -> bool:
    return bool(source.merged_from) and sites.issuperset(source.merged_from)


def _merge_signals(transaction: Transaction, incoming: list[_Incoming], again: set[str]) -> None:
    """Put the sites' sources and rules in place of those that they had, and assemble them."""
    before = transaction.snapshot
    withdrawn = {*before.withdrawn.rows(), *(r for one in incoming for r in one.holdings.withdrawn)}
    rows = [row for row in before.admissions.rows() if row.merged_from not in again]
    rows += [
        r for one in incoming for r in admissions.with_horizon(one.signals, one.holdings.admissions)
    ]
    snapshot = before.replace(withdrawn=before.withdrawn.replaced(sorted(withdrawn)))
    arrangement = _arrangement([before, *(one.signals for one in incoming)])
    rules = Rules.of(snapshot)
    rows = admissions.with_tokens(rows, rules)
    transaction.snapshot = arrangement.kept_in(
        snapshot.replace(admissions=before.admissions.replaced(rows))
    )

    old = before.sources.rows()
    files_ = _Files(source for source in old if not _is_only_from(source, again))
    stored = {_reading_of(source): source for source in old if source.channels}
    rules, left_out = dataclasses.replace(Rules.of(transaction.snapshot), table=None), 0
    for one in incoming:
        kept = [s for s in one.holdings.sources if rules.bed_of(s) or not rules.forbidden(s)]
        left_out += len(one.holdings.sources) - len(kept)
        taken = files_.add(kept, one.site)
        files_.replace(_with_own_arrays(transaction, one.signals.cohort, taken, stored))
    sources = files_.sources
    changed = {source.origin for source in old} - {source.origin for source in sources}
    known = {source.key: source for source in old}
    changed |= {source.origin for source in sources if known.get(source.key) != source}
    transaction.change(sources=before.sources.replaced(sources))
    changed |= take_probes(transaction)
    if Arrangement.of(before) != arrangement:
        changed |= {source.origin for source in sources}
    reviewed = admissions.affected(before, transaction.snapshot)
    findings = reassemble(
        transaction, Rules.of(transaction.snapshot), before.sources, changed, reviewed
    )
    if findings.forbidden:
        erase_withdrawn(transaction, findings.forbidden, are_new=False)
    transaction.has_erased |= not known.keys() <= {source.key for source in sources}
    if left_out:
        logger.warning("%d files are left out, since their subjects have withdrawn", left_out)
    doubts = transaction.snapshot.catalogue.select(
        ["reason"], origin=changed, subject=[""], status=["failed"]
    )
    say(doubts["reason"].to_pylist())


def _arrangement(every: list[Snapshot]) -> Arrangement:
    """For later runs, the first that any store has of each option."""
    own = [Arrangement.of(one) for one in every]
    first = max(own, key=lambda one: (bool(one.admissions), bool(one.layout)))
    return dataclasses.replace(
        first,
        join=any(one.join for one in own),
        timezone=own[0].timezone if every[0].has_signals else first.timezone,
        version=RULES_VERSION,
    )


class _Files:
    """The sources of the merged store, by file. A file that several stores have is kept once."""

    def __init__(self, sources: Iterable[Source]) -> None:
        self._files = _by_file(sources)
        self._origins = {own[0].stem: origin for origin, own in self._files.items()}

    @property
    def sources(self) -> list[Source]:
        return [source for own in self._files.values() for source in own]

    def add(self, sources: Iterable[Source], site: Site) -> list[Source]:
        """Returns those that it takes: all but any of which it has as much already."""
        taken = []
        for origin, own in _by_file(sources).items():
            stem = own[0].stem
            alike = (self._files.get(one) for one in (origin, self._origins.get(stem, "")))
            if same := next((other for other in alike if other and _is_one_file(other, own)), None):
                sites = same[0].merged_from and tuple(sorted({*same[0].merged_from, site.id}))
                if sum(map(length_of, own)) <= sum(map(length_of, same)):
                    self._files[same[0].origin] = [replace(one, merged_from=sites) for one in same]
                    continue
                free, name = same[0].origin, same[0].stem
            else:
                is_free = origin not in self._files and not site.prefix
                free = origin if is_free else fingerprint(site.id, origin)
                sites, name = (site.id,), numbered(stem, self._origins)
            self._files[free] = [_as_in(one, free, name, sites) for one in own]
            self._origins[name] = free
            taken += self._files[free]
        return taken

    def replace(self, sources: Iterable[Source]) -> None:
        self._files |= _by_file(sources)


def _by_file(sources: Iterable[Source]) -> dict[str, list[Source]]:
    grouped = defaultdict(list)
    for source in sources:
        grouped[source.origin].append(source)
    return dict(grouped)


def _is_one_file(ours: list[Source], theirs: list[Source]) -> bool:
    """A file that failed gives way to any."""
    if not (ours[0].channels and theirs[0].channels):
        return ours[0].stem == theirs[0].stem
    pairs = ((a, b) for a in ours for b in theirs if (a.part, a.start) == (b.part, b.start))
    return any(a.id == b.id or are_twins(a, b) for a, b in pairs)


def _as_in(source: Source, origin: str, stem: str, sites: tuple[str, ...]) -> Source:
    """One that is called after its file stays that subject's, whatever name it gets."""
    moved = replace(
        source, origin=origin, name="/".join(filter(None, [stem, source.part])), merged_from=sites
    )
    is_renamed = moved.own_subject != source.own_subject and not source.place
    return replace(moved, label=source.label or source.own_subject) if is_renamed else moved


def _reading_of(source: Source) -> str:
    numerics = [one.stored.digest for one in source.numerics]
    return fingerprint(source.id, source.content, numerics, source.erased)


def _with_own_arrays(
    transaction: Transaction, cohort: Location, sources: list[Source], stored: dict[str, Source]
) -> list[Source]:
    """With copies of their arrays, unless an earlier merge has made those."""
    known = {
        source.key: stored.pop(key) for source in sources if (key := _reading_of(source)) in stored
    }
    arrays = {f"{cohort}/{a.array}": a for s in sources if s.key not in known for a in s.arrays}
    task = partial(copy_signals, cohort, transaction.snapshot.cohort, transaction.generation)
    stage = Stage(
        "Copying signals", task, StoredArray, lambda a: a.samples + ARRAY_SAMPLES, TASK_SAMPLES
    )
    copied_as = transaction.signal_checkpoints.run(stage, arrays)
    copies = {array.array: copied_as[key] for key, array in arrays.items()}
    return [
        replace(one, channels=old.channels, numerics=old.numerics, probes=old.probes)
        if (old := known.get(one.key))
        else one.with_arrays(copies)
        for one in sources
    ]


def _attributes(every: list[Snapshot], before: Snapshot | None, view: bool | None) -> Any:
    view = (before.attributes["zarr_view"] if before else True) if view is None else view
    libraries = joined_libraries(one.attributes["libraries"] for one in every)
    own = {"cohort": [files.INNER_COHORT], "libraries": libraries, "zarr_view": view}
    shown = before.attributes if before else every[0].shown_attributes
    return shown | own


def _check_alike(every: list[Snapshot]) -> None:
    """Beats, features and measures must mean the same in all."""
    first: dict[str, tuple[Any, Location]] = {}
    for one in every:
        for what, value, remedy in _meanings(one):
            known, store = first.setdefault(what, (value, one.location))
            if value != known:
                both = "" if isinstance(value, dict) else f" ({known!r:.60} and {value!r:.60})"
                raise InputError(f"{store} and {one.location} differ in {what}{both}; {remedy}")


def _meanings(snapshot: Snapshot) -> Iterator[tuple[str, Any, str]]:
    yield "their algorithm", snapshot.attributes.get("algorithm"), "`bsdtw upgrade` both"
    for name, value in snapshot.attributes.get("settings", {}).items():
        yield f"the setting {name}", value, "run one of them again, with the other's settings"
    for name, (parts, _) in snapshot.tables.items():
        if parts.is_derived:
            continue
        yield f"the table {name}", parts.definition, "measure it in one as it was in the other"
        for column in parts.definition.get("names", ()):
            yield f"which table holds {column}", name, "measure it in one under another name"
