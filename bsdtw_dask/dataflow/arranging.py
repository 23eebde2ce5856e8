"""Putting what was read in its place: as a recording, or as a source of joined ones."""

import dataclasses
import itertools
import logging
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import NamedTuple

from bsdtw_dask.dataflow import joining
from bsdtw_dask.dataflow.jobs import Workplace
from bsdtw_dask.dataflow.overlaps import with_counts
from bsdtw_dask.dataflow.ownership import Ownership
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue import RecordingEntry, fingerprint
from bsdtw_dask.storage.snapshot import Snapshot

logger = logging.getLogger(__name__)
MAX_NOTICES = 20
SHORTEST_UNASSIGNED = 0.001


class Unassigned(NamedTuple):
    """Time in a bed that goes to no subject."""

    bed: str
    start: str
    stop: str
    subjects: tuple[str, ...]
    """Those whom the admissions have there at once; none if it is nobody's."""


def arrange(
    work: Workplace,
    snapshot: Snapshot,
    ownership: Ownership,
    old: list[RecordingEntry],
    entries: list[RecordingEntry],
    stems: Collection[str] = (),
) -> tuple[Snapshot, list[RecordingEntry]]:
    """With `entries` in place of `old`, and the recordings that are joined anew.

    Those are the ones whose sources have changed, and any with these `stems`.
    """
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
    joined = ownership.labelled(with_counts(work, snapshot.cohort, joined, replaced))

    warned = {(entry.name, entry.warning) for entry in (*old, *replaced)}
    new = [e for e in (*plain, *joined) if e.warning and (e.name, e.warning) not in warned]
    say(f"{entry.name}: {entry.warning}" for entry in new)
    return snapshot.replace(catalogue=snapshot.catalogue.changed([*plain, *joined], gone)), joined


def _with_free_name(entry: RecordingEntry, taken: set[str]) -> RecordingEntry:
    """The sources of merged stores may share a name, which shows once they are not joined."""
    if entry.name in taken:
        stems = (f"{entry.stem} #{number}" for number in itertools.count(2))
        names = (entry.name.replace(entry.stem, stem, 1) for stem in stems)
        entry = dataclasses.replace(entry, name=next(n for n in names if n not in taken))
    taken.add(entry.name)
    return entry


def unassigned_time(sources: Iterable[RecordingEntry]) -> list[Unassigned]:
    """Of some beds' files, in the order of the clock. What was erased is left out."""
    found = defaultdict(list)
    for source in (source for source in sources if source.start):
        borders = {0.0, source.seconds, *(t for claim in source.claims for t in claim[:2])}
        for start, stop in itertools.pairwise(sorted(borders)):
            claims = {claim[2:] for claim in source.claims if claim.start <= start < claim.stop}
            for span in spans.without([(start, stop)], source.erased) if len(claims) != 1 else ():
                key = source.fields["bed"], tuple(sorted(subject for subject, *_ in claims))
                if span[1] - span[0] >= SHORTEST_UNASSIGNED:
                    found[key].append([spans.after(source.start, seconds) for seconds in span])
    stretches: list[Unassigned] = []
    for (bed, subjects), some in found.items():
        own: list[Unassigned] = []
        for first, last in sorted(some, key=lambda span: spans.instant(span[0])):
            if own and spans.seconds_between(own[-1].stop, first) < 1:
                own[-1] = own[-1]._replace(stop=max(own[-1].stop, last, key=spans.instant))
            else:
                own.append(Unassigned(bed, first, last, subjects))
        stretches += own
    return sorted(stretches, key=lambda one: (one.bed, spans.instant(one.start)))


def say(notices: Iterable[str]) -> None:
    """Log the first of some notices, and how many more there are."""
    notices = list(notices)
    for notice in notices[:MAX_NOTICES]:
        logger.warning("%s", notice)
    if len(notices) > MAX_NOTICES:
        logger.warning("... and %d more notices", len(notices) - MAX_NOTICES)
