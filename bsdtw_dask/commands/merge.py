"""Merging the stores of several sites, or of a job array, into one."""

import dataclasses
import itertools
import logging
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from msgspec.structs import replace

from bsdtw_dask.cohort.edits import with_anchors
from bsdtw_dask.cohort.erasure.withdrawn import erase_withdrawn, holds_withdrawn
from bsdtw_dask.cohort.sites import Holdings, Site, check_names, holdings_of, site_of
from bsdtw_dask.commands.following import follow_catalogue
from bsdtw_dask.commands.merge_beats import copy_beats, copy_edits
from bsdtw_dask.commands.merge_signals import Incoming, is_only_from, merge_signals
from bsdtw_dask.dataflow.series import available_channels, selection_of
from bsdtw_dask.dataflow.transaction import changing
from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.readers.channels import NothingSelected, Selection
from bsdtw_dask.storage import files
from bsdtw_dask.storage.catalogue.sources import Source
from bsdtw_dask.storage.opening import open_store
from bsdtw_dask.storage.root import RESULTS, kind_of_store
from bsdtw_dask.storage.signal_store import SignalStore
from bsdtw_dask.storage.snapshot import Snapshot, joined_libraries

logger = logging.getLogger(__name__)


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
        merge_signals(transaction, incoming, again)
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
) -> Iterator[Incoming]:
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
        yield Incoming(snapshot, signals, site, _holdings(snapshot, signals, site))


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
    sources = [one for one in snapshot.sources.rows() if not is_only_from(one, again)]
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
