"""The rules that say whose samples are: a store's options, its tables and its withdrawals."""

import dataclasses
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from bsdtw_dask.cohort.assembly.beds import Beds, can_be_compared, possible_seconds
from bsdtw_dask.cohort.assembly.timeline import Timeline, timeline_of
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.readers.layout import without_ending
from bsdtw_dask.readers.study.subjects import Named, SubjectTable, possible_keys
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue.recordings import Recording
from bsdtw_dask.storage.catalogue.rules import Admission, Place
from bsdtw_dask.storage.catalogue.sources import Source
from bsdtw_dask.storage.catalogue.withdrawals import FILE, NAME, SAMPLES, TABLE_KEY, Withdrawals
from bsdtw_dask.storage.series import Series
from bsdtw_dask.storage.snapshot import Snapshot
from bsdtw_dask.storage.spans import ALWAYS, Span

RULES_VERSION = 1
"""Raise it when the same sources and rules give other recordings, so that stores follow."""
MOST_WORDS = 5
"""Of a name that is looked for within a path."""
_WORD = re.compile(r"[^\W_]+")
Forbidden = dict[str, list[Span]]
"""By the token of each subject who has withdrawn, their seconds of a source."""
Covered = Callable[[Admission, Timeline, str], list[Span]]


@dataclass(frozen=True)
class Arrangement:
    """The options by which files become recordings. A store remembers them."""

    layout: str | None = None
    """Empty if the user has said that each file is its own subject."""
    join: bool = False
    admissions: str = ""
    """The fingerprint of the table's path, if there is a table. That file is no recording."""
    timezone: str = ""
    date_order: str = ""
    version: int = 0
    """The `RULES_VERSION` by which all of the store was assembled."""

    @classmethod
    def of(cls, snapshot: Snapshot) -> "Arrangement":
        """A store's own. Format 3 did not tell an empty layout from none."""
        own = cls(**snapshot.attributes.get("arrangement", {}))
        return own if own.version else dataclasses.replace(own, layout=own.layout or None)

    def kept_in(self, snapshot: Snapshot) -> Snapshot:
        """A snapshot that remembers it."""
        own = {"arrangement": dataclasses.asdict(self)}
        return snapshot.replace(attributes=snapshot.attributes | own)


class Owner(NamedTuple):
    """Whose all of a source is said to be."""

    subject: str
    is_named: bool
    """A path, a key or a table names them. Otherwise they are only called after the file."""


@dataclass(frozen=True)
class Rules:
    """All that `assemble` knows besides the sources."""

    arrangement: Arrangement
    beds: Beds
    table: SubjectTable | None
    withdrawals: Withdrawals

    @classmethod
    def of(cls, snapshot: Snapshot, table: SubjectTable | None = None) -> "Rules":
        """A snapshot's. A `table` that was just given still has the rows of those who withdrew."""
        rows = snapshot.admissions.rows()
        beds = Beds(rows, recorded_beds(snapshot) if rows else ())
        if (table := table or kept_table(snapshot)) and table.has_numbers:
            table.note_levels(one for one in labels_of(snapshot) if not one.stated_subject)
        return cls(Arrangement.of(snapshot), beds, table, Withdrawals(snapshot.withdrawn.rows()))

    @classmethod
    def with_only(cls, withdrawals: Withdrawals) -> "Rules":
        """Without any option or table."""
        return cls(Arrangement(), Beds(()), None, withdrawals)

    def of_withdrawals_alone(self) -> "Rules":
        """Without the subject table, and with only the admissions of those who have withdrawn."""
        rows = [row for row in self.beds.rows if self.withdrawals and self.token_for(row.subject)]
        return dataclasses.replace(self, beds=Beds(rows), table=None)

    def bed_of(self, source: Source) -> Place | None:
        """Its bed, if the admissions say whose it is."""
        return source.place if self.arrangement.admissions else None

    def owner_of(self, source: Source) -> Owner:
        """For one that is not a bed's."""
        row = self.table.row_of(source) if self.table and not source.label else None
        named = source.label or (row.subject if row else "") or source.stated_subject
        return Owner(named or source.own_subject, bool(named) or source.own_subject != source.name)

    def token_for(self, subject: str) -> str:
        """That of a subject who has withdrawn, by their name or by their key in a subject table."""
        return self.withdrawals.find(subject) or self.withdrawals.find(subject, TABLE_KEY)

    def token_of(self, named: Named, subject: str, path: str = "", prefix: str = "") -> str:
        """That of the withdrawn subject whose file or recording this is; empty if there is none.

        If a path, a key or a table names its subject, that decides. Otherwise its own name may.
        """
        find = self.withdrawals.find
        if named.stated_subject:
            return find(subject) or self.token_for(named.stated_subject)
        if subject != named.own_subject:
            return find(subject)
        name = named.name.removeprefix(prefix)
        words = (w for w in words_in(f"{path}/{name}") if is_distinctive(w) or name.startswith(w))
        keys = possible_keys(named)
        texts = [(subject, NAME), *((prefix + word, NAME) for word in words)]
        texts += [(keys[0], TABLE_KEY), *((prefix + key, TABLE_KEY) for key in keys[1:])]
        return next(filter(None, (find(*pair) for pair in texts)), "")

    def forbidden(self, source: Source) -> Forbidden:
        """The seconds that are not to be kept. With any of them, all of one person's file goes."""
        if not self.withdrawals:
            return {}
        if self.bed_of(source):
            return together(
                self.recognised(source), self.withdrawn_from_bed(source, possible_seconds)
            )
        subject = self.owner_of(source).subject
        token = self.token_of(source, subject, without_ending(source.path), source.prefix)
        return {token: [(0.0, ALWAYS)]} if token else self.recognised(source)

    def recognised(self, source: Source) -> Forbidden:
        """The seconds that have been erased before, from this file or from any with its samples."""
        texts = [(str(probe), SAMPLES) for probe in (source.id, *(source.probes or ()))]
        texts += [(file_key(source), FILE)] if source.stamp and not source.part else []
        if source.channels and (source.probes or not source.stated_subject):  # as format 3 has it
            texts.append((fingerprint(source.content, source.start), FILE))
        rows = (row for pair in texts for row in self.withdrawals.rows_for(*pair))
        return together(*({row.token: [(row.start, row.stop)]} for row in rows))

    def withdrawn_from_bed(self, source: Source, covered: Covered) -> Forbidden:
        """The seconds of a bed's source that withdrawn subjects' admissions have `covered`."""
        place, timeline = self.bed_of(source), timeline_of(source)
        if not (place and source.start) or self.beds.doubt_of(place):
            return {}
        return together(
            *(
                {token: covered(row, timeline, source.zone)}
                for row in self.beds.rows_of(place)
                if (token := self.token_for(row.subject))
                and can_be_compared(row, timeline, source.zone)
            )
        )

    def possibly_withdrawn(self, source: Source, seconds: float) -> list[Span]:
        """Of so many seconds of a bed's source, all that are theirs in any reading of its times."""
        place, timeline = self.bed_of(source), timeline_of(source, seconds)
        rows = self.beds.rows_of(place) if place and self.withdrawals else []
        return spans.union(
            span
            for row in rows
            if self.token_for(row.subject)
            for span in (
                possible_seconds(row, timeline, source.zone) if source.start else [(0.0, seconds)]
            )
        )


def together(*several: Forbidden) -> Forbidden:
    """Each subject's seconds in any of them."""
    found: Forbidden = defaultdict(list)
    for token, seconds in (pair for one in several for pair in one.items()):
        found[token] += seconds
    return {token: spans.union(seconds) for token, seconds in found.items() if seconds}


def all_of(forbidden: Forbidden) -> list[Span]:
    """The seconds of all subjects together."""
    return spans.union(span for seconds in forbidden.values() for span in seconds)


def file_key(source: Source) -> str:
    """What a file is known by without being opened, until it changes."""
    return fingerprint(source.url, source.stamp)


def words_in(path: str) -> Iterator[str]:
    """Each stretch of a path that could be a subject's name, such as `p017` and `p017-night`."""
    for name in path.split("/"):
        words = list(_WORD.finditer(name))
        for place, first in enumerate(words):
            yield from (name[first.start() : w.end()] for w in words[place : place + MOST_WORDS])
        yield from re.findall(r"(?<=[^\W\d_])\d{5,}", name)


def is_distinctive(name: str) -> bool:
    """Whether a name in a path is unlikely to be a number of something else, or a stray letter."""
    return len(name.lstrip("0")) > 4 if name.isdecimal() else len(name) > 2


def recorded_beds(snapshot: Snapshot) -> list[Place]:
    """Those of its sources."""
    return [Place.from_text(text) for text in sorted({*snapshot.sources.column("bed")} - {""})]


def labels_of(snapshot: Snapshot) -> Iterator[Source]:
    """Its sources with only their names, paths and keys, which is quicker."""
    names = "origin", "url", "name", "part", "path", "fields", "keys", "prefix", "label"
    return iter(snapshot.sources.partly(*names))


def as_recording(row: Series) -> Recording:
    """One whose signals are gone. A table can still know it by its name or its subject."""
    url = f"{row.subject}/{row.recording.rpartition('/')[2]}.csv"
    return Recording(
        row.recording,
        row.subject,
        metadata=row.metadata,
        facts=row.header,
        own_subject=row.recording,
        url=url,
    )


def kept_table(snapshot: Snapshot) -> SubjectTable | None:
    """A store's subject table, if it has one."""
    return SubjectTable(snapshot.subjects.rows()) if snapshot.subjects.names else None


def with_table(snapshot: Snapshot, table: SubjectTable) -> Snapshot:
    """A snapshot that keeps a subject table, less the rows of those who have withdrawn."""
    withdrawals, gone = Withdrawals(snapshot.withdrawn.rows()), set()
    for row in table.rows if withdrawals else ():
        if token := withdrawals.find(row.subject or row.key) or withdrawals.find(row.key):
            withdrawals.learn(token, row.key, TABLE_KEY)
            gone.add(row.key)
    return snapshot.replace(
        subjects=snapshot.subjects.replaced(row for row in table.rows if row.key not in gone),
        withdrawn=snapshot.withdrawn.replaced(withdrawals.rows),
    )


def without_rows_of(snapshot: Snapshot, gone: Iterable[tuple[Named, str]]) -> Snapshot:
    """Less the subject table's rows of some recordings or sources, each given with its subject.

    A row stays if any that is left needs it.
    """
    if not (table := kept_table(snapshot)):
        return snapshot
    gone = list(gone)
    is_open = any(not row.subject for row in table.rows)  # such a row may serve anyone
    among = {} if is_open else {"subject": {subject for _, subject in gone}}
    claims = snapshot.claims.rows(**among)
    sources = {one.key: one for one in snapshot.sources.rows(origin={c.origin for c in claims})}
    recordings = snapshot.catalogue.rows(**among) or map(
        as_recording, snapshot.series.rows(**among)
    )
    kept: list[tuple[Named, str]] = [(sources[claim.key], claim.subject) for claim in claims]
    kept += [(recording, recording.subject) for recording in recordings]
    keys = {row.key for row in table.rows} - {row.key for row in table.without(gone, kept).rows}
    return snapshot.replace(subjects=snapshot.subjects.changed(drop=keys))
