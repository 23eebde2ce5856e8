"""The part of a merge that brings each site's sources and rules, with copies of the signals."""

import dataclasses
import logging
from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from bsdtw_dask.cohort.assembly import admissions
from bsdtw_dask.cohort.assembly.reassemble import reassemble
from bsdtw_dask.cohort.assembly.rules import RULES_VERSION, Arrangement, Rules
from bsdtw_dask.cohort.assembly.twins import are_twins, length_of
from bsdtw_dask.cohort.erasure.withdrawn import erase_withdrawn
from bsdtw_dask.cohort.intake.naming import numbered
from bsdtw_dask.cohort.intake.probing import take_probes
from bsdtw_dask.cohort.reports import say
from bsdtw_dask.cohort.sites import Holdings, Site
from bsdtw_dask.dataflow.checkpoints import Stage
from bsdtw_dask.dataflow.transaction import Transaction
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location
from bsdtw_dask.storage.catalogue.channels import StoredArray
from bsdtw_dask.storage.catalogue.sources import Source
from bsdtw_dask.storage.signals.copying import copy_signals
from bsdtw_dask.storage.snapshot import Snapshot

logger = logging.getLogger(__name__)
TASK_SAMPLES, ARRAY_SAMPLES = 10**8, 10**6


class Incoming(NamedTuple):
    """A store that is merged in."""

    snapshot: Snapshot
    signals: Snapshot
    """That of the store which has its signals."""
    site: Site
    holdings: Holdings


def is_only_from(source: Source, sites: set[str]) -> bool:
    """Whether these sites alone have brought it."""
    return bool(source.merged_from) and sites.issuperset(source.merged_from)


def merge_signals(transaction: Transaction, incoming: list[Incoming], again: set[str]) -> None:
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
    held = _Files(source for source in old if not is_only_from(source, again))
    stored = {_reading_of(source): source for source in old if source.channels}
    rules, left_out = dataclasses.replace(Rules.of(transaction.snapshot), table=None), 0
    for one in incoming:
        kept = [s for s in one.holdings.sources if rules.bed_of(s) or not rules.forbidden(s)]
        left_out += len(one.holdings.sources) - len(kept)
        taken = held.add(kept, one.site)
        held.replace(_with_own_arrays(transaction, one.signals.cohort, taken, stored))
    sources = held.sources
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
