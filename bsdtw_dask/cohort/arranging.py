"""Putting what was read in its place: as a recording, or as a source of joined ones."""

import itertools
from collections.abc import Collection

from msgspec.structs import replace

from bsdtw_dask.cohort import joining
from bsdtw_dask.cohort.overlaps import with_counts
from bsdtw_dask.cohort.ownership import Ownership
from bsdtw_dask.cohort.reports import say
from bsdtw_dask.dataflow.transaction import Transaction
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.storage.catalogue import RecordingEntry


def arrange(
    transaction: Transaction,
    ownership: Ownership,
    old: list[RecordingEntry],
    entries: list[RecordingEntry],
    stems: Collection[str] = (),
) -> list[RecordingEntry]:
    """Put `entries` in place of `old`, and return the recordings that are joined anew.

    Those are the ones whose sources have changed, and any with these `stems`.
    """
    snapshot = transaction.snapshot
    sources = [entry for entry in entries if ownership.is_joined(entry)]
    origins = [fingerprint(entry.source) for entry in old]
    before = snapshot.sources.rows(origin=origins)
    changed = {entry.fingerprint: entry for entry in before}
    for entry in sources:
        if changed.pop(key := entry.fingerprint, None) is None:
            changed[key] = entry
    stems = {*stems, *(claim.recording for entry in changed.values() for claim in entry.claims)}

    replaced = [entry for entry in snapshot.catalogue.rows(stem=stems) if not entry.source]
    gone = {*(e.name for e in snapshot.catalogue.rows(origin=origins)), *(e.name for e in replaced)}
    taken = {*snapshot.catalogue.column("name")} - gone
    plain = [_with_free_name(entry, taken) for entry in entries if not ownership.is_joined(entry)]
    snapshot = snapshot.replace(sources=snapshot.sources.changed(sources, origins))
    joined = joining.join(snapshot.sources.rows(recordings=stems), stems, taken)
    joined = ownership.labelled(with_counts(transaction, joined, replaced))

    warned = {(entry.name, entry.warning) for entry in (*old, *replaced)}
    new = [e for e in (*plain, *joined) if e.warning and (e.name, e.warning) not in warned]
    say(f"{entry.name}: {entry.warning}" for entry in new)
    catalogue = snapshot.catalogue.changed([*plain, *joined], gone)
    transaction.change(catalogue=catalogue, sources=snapshot.sources)
    return joined


def _with_free_name(entry: RecordingEntry, taken: set[str]) -> RecordingEntry:
    """The sources of merged stores may share a name, which shows once they are not joined."""
    if entry.name in taken:
        stems = (f"{entry.stem} #{number}" for number in itertools.count(2))
        names = (entry.name.replace(entry.stem, stem, 1) for stem in stems)
        entry = replace(entry, name=next(n for n in names if n not in taken))
    taken.add(entry.name)
    return entry
