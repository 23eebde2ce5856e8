"""What a withdrawal erases, and what the store learns so that it stays erased."""

import dataclasses
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence

from bsdtw_dask.cohort.assembly.admissions import with_tokens
from bsdtw_dask.cohort.assembly.beds import Beds, possible_seconds, sure_seconds
from bsdtw_dask.cohort.assembly.rules import (
    Rules,
    file_key,
    kept_table,
    labels_of,
    recorded_beds,
    together,
    with_table,
)
from bsdtw_dask.cohort.erasure.blanking import Blanks
from bsdtw_dask.cohort.erasure.erase import Doomed, Erased, erase
from bsdtw_dask.cohort.erasure.masking import names_in, without_names
from bsdtw_dask.dataflow.transaction import Transaction
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.readers.layout import without_ending
from bsdtw_dask.readers.study.subjects import SubjectTable
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue.sources import Claim, Source
from bsdtw_dask.storage.catalogue.withdrawals import FILE, SAMPLES, TABLE_KEY, TOKEN, Withdrawals
from bsdtw_dask.storage.snapshot import Snapshot
from bsdtw_dask.storage.spans import ALWAYS


def subjects_of(snapshot: Snapshot) -> set[str]:
    """All who have anything in it, or are named by its admissions."""
    lists = (snapshot.series, snapshot.catalogue, snapshot.claims, snapshot.admissions)
    names = {name for pages in lists for name in pages.column("subject")}
    return {name for name in names if name and not name.startswith(TOKEN)}


def holds_withdrawn(snapshot: Snapshot) -> bool:
    """Whether it still has the name of a subject who has withdrawn."""
    withdrawals = Withdrawals(snapshot.withdrawn.rows())
    return bool(withdrawals) and any(map(withdrawals.find, subjects_of(snapshot)))


def erase_withdrawn(
    transaction: Transaction,
    suspects: Collection[str] = (),
    strangers: Sequence[Doomed] = (),
    are_new: bool = True,
    table: SubjectTable | None = None,
    recordings: Collection[str] = (),
) -> Erased:
    """Erase those who have withdrawn from a transaction's snapshot and tags.

    `suspects` are the origins of sources that hold their samples. `strangers` are sources of
    theirs that have been read, but are in no snapshot. If any withdrawals `are_new`, every
    name and bed is looked at too. `table` is one that was just given, and `recordings` are
    theirs by another store's word.
    """
    withdrawals = Withdrawals(transaction.snapshot.withdrawn.rows())
    for tag in transaction.tagged().values():  # its table may have known them by other keys
        _learn_keys(tag, withdrawals)
    _learn_keys(transaction.snapshot, withdrawals)
    return erase(
        transaction, _Withdrawal(withdrawals, suspects, strangers, are_new, table, recordings)
    )


def _learn_keys(snapshot: Snapshot, withdrawals: Withdrawals) -> None:
    for row in snapshot.subjects.rows():
        if token := withdrawals.find(row.subject or row.key) or withdrawals.find(row.key):
            withdrawals.learn(token, row.key, TABLE_KEY)


@dataclasses.dataclass
class _Withdrawal:
    """A `Choice`, by hashes."""

    withdrawals: Withdrawals
    suspects: Collection[str]
    strangers: Sequence[Doomed]
    are_new: bool
    table: SubjectTable | None
    recordings: Collection[str]
    is_withdrawal: bool = True

    def includes(self, subject: str) -> bool:
        return bool(self.withdrawals.find(subject))

    def _rules(self, snapshot: Snapshot, is_present: bool) -> Rules:
        rules = Rules.of(snapshot, self.table if is_present else None)
        return dataclasses.replace(rules, withdrawals=self.withdrawals)

    def recordings_in(self, snapshot: Snapshot) -> set[str]:
        """A series without signals that is called after its file may be known by a table's key."""
        names = snapshot.recordings_among(self.recordings)
        for pages, name in ((snapshot.series, "recording"), (snapshot.catalogue, "name")):
            subjects = list(filter(self.includes, {*pages.column("subject")}))
            names.update(pages.select([name], subject=subjects)[name].to_pylist())
        lone = {*snapshot.series.column("recording")} - {*snapshot.catalogue.column("name")}
        unlabelled = lone.intersection(snapshot.series.column("subject"))
        return names | {name for name in unlabelled if self.withdrawals.find(name, TABLE_KEY)}

    def sources_in(self, snapshot: Snapshot, is_present: bool) -> list[Doomed]:
        rules, claims = self._rules(snapshot, is_present), defaultdict(list)
        origins = {*self.suspects} if is_present else set()
        theirs = list(filter(self.includes, {*snapshot.claims.column("subject")}))
        origins.update(snapshot.claims.select(["origin"], subject=theirs)["origin"].to_pylist())
        origins |= _by_name_or_bed(snapshot, rules) if self.are_new else set()
        for claim in snapshot.claims.rows(origin=origins):
            claims[claim.key].append(claim)
        named = [row for row in rules.beds.rows if not row.subject.startswith(TOKEN)]
        newly = [row for row in named if rules.token_for(row.subject)]
        unsure = dataclasses.replace(rules, beds=Beds(newly))
        if not is_present:  # what an earlier withdrawal left in a tag was known to be another's
            rules = dataclasses.replace(rules, beds=Beds(named, recorded_beds(snapshot)))
        sources = snapshot.sources.rows(origin=origins)
        doomed = [one for s in sources for one in self._doomed(s, claims[s.key], rules, unsure)]
        return doomed + list(self.strangers if is_present else ())

    def _doomed(
        self, source: Source, claims: list[Claim], rules: Rules, unsure: Rules
    ) -> Iterator[Doomed]:
        """Of a bed, what only may be theirs goes too, unless it counts as someone else's."""
        claimed = together(
            *({t: [c.span]} for c in claims if (t := self.withdrawals.find(c.subject)))
        )
        if not rules.bed_of(source):
            whole = {token: [(0.0, ALWAYS)] for token in claimed}
            yield from (
                Doomed(source, some, t) for t, some in (whole or rules.forbidden(source)).items()
            )
            return
        sure = together(
            claimed, rules.recognised(source), rules.withdrawn_from_bed(source, sure_seconds)
        )
        for token, seconds in sure.items():
            if left := spans.without(spans.shared(seconds, [(0.0, source.seconds)]), source.erased):
                yield Doomed(source, left, token)
        others = [c.span for c in claims if c.counts and not self.includes(c.subject)]
        possible = spans.without(unsure.possibly_withdrawn(source, source.seconds), others)
        for seconds in (possible, *rules.withdrawn_from_bed(source, possible_seconds).values()):
            if left := spans.without(seconds, source.erased):
                yield Doomed(source, left, is_lasting=False)

    def note(self, doomed: Iterable[Doomed]) -> None:
        """Their samples are known again by their probes, and one person's file by its stamp."""
        learn = self.withdrawals.learn
        for source, seconds, token, *_ in (one for one in doomed if one.token and one.is_lasting):
            for span in spans.shared(seconds, [(0.0, source.seconds)]):
                for key in (source.id, *(source.probes or ())[-1:]):
                    learn(token, str(key), SAMPLES, span)
            if not source.place:
                if source.stamp and not source.part:
                    learn(token, file_key(source), FILE, *seconds[:1])
                if source.channels and not source.probes:
                    learn(token, fingerprint(source.content, source.start), FILE)

    def tidied(self, snapshot: Snapshot, is_present: bool, blanks: Blanks) -> Snapshot:
        """With tokens in its admissions, and without their rows of its table or their names."""
        rules = self._rules(snapshot, False)
        snapshot = snapshot.replace(
            withdrawn=snapshot.withdrawn.replaced(self.withdrawals.rows),
            admissions=snapshot.admissions.replaced(with_tokens(snapshot.admissions.rows(), rules)),
        )
        snapshot = with_table(snapshot, table) if (table := kept_table(snapshot)) else snapshot
        origins = {*snapshot.sources.select(["origin"], has_erased=[True])["origin"].to_pylist()}
        if self.are_new:
            origins.update(
                source.origin for source in labels_of(snapshot) if names_in(source, rules)
            )
        return without_names(snapshot, origins, rules, blanks)


def _by_name_or_bed(snapshot: Snapshot, rules: Rules) -> set[str]:
    """The origins of the sources that may be theirs, as far as that shows without decoding any."""
    beds = [
        place.text
        for place in recorded_beds(snapshot)
        if any(rules.token_for(row.subject) for row in rules.beds.rows_of(place))
    ]
    origins = {*snapshot.sources.select(["origin"], bed=beds)["origin"].to_pylist()}
    for source in (source for source in labels_of(snapshot) if not rules.bed_of(source)):
        subject = rules.owner_of(source).subject
        if rules.token_of(source, subject, without_ending(source.path), source.prefix):
            origins.add(source.origin)
    return origins
