"""Keeping a snapshot's claims and recordings what `assemble` would make of all of its sources.

Tasks assemble only what a change touches: first the claims of those sources, and then the
recordings of the subjects whom those concern.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
from msgspec.structs import replace

from bsdtw_dask.cohort.assembly.assemble import assemble, free_name
from bsdtw_dask.cohort.assembly.claims import Unassigned
from bsdtw_dask.cohort.assembly.comparing import read_from
from bsdtw_dask.cohort.assembly.overlaps import known_counts, with_counts
from bsdtw_dask.cohort.assembly.rules import Rules
from bsdtw_dask.cohort.assembly.twins import TwinGroups, source_keys
from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.dataflow.transaction import Transaction
from bsdtw_dask.io.location import Location
from bsdtw_dask.readers.study.subjects import Mismatches
from bsdtw_dask.storage.catalogue.recordings import RECORDING_ROWS, Recording
from bsdtw_dask.storage.catalogue.sources import CLAIM_ROWS, SOURCE_ROWS, Source
from bsdtw_dask.storage.pages import Pages, where

FEWEST_SOURCES = 1024
"""For one task."""
_OWNERSHIP = ["origin", "start", "stop", "subject", "stay", "counts"]
_COMPARED = ["name", "warning", "fingerprint"]


@dataclass
class Findings:
    """What assembling has shown."""

    reassigned: set[str] = field(default_factory=set)
    """The origins of the sources that are another subject's now, in whole or in part."""
    forbidden: set[str] = field(default_factory=set)
    """Those of the sources that hold samples of a subject who has withdrawn."""
    unassigned: dict[str, list[Unassigned]] = field(default_factory=dict)
    """By origin."""
    mismatches: Mismatches = field(default_factory=Mismatches)
    warnings: list[str] = field(default_factory=list)
    """Those that recordings did not have before."""

    def add(self, other: "Findings") -> None:
        """Take in those of other sources."""
        self.forbidden |= other.forbidden
        self.unassigned |= other.unassigned
        self.mismatches.add(other.mismatches)


class _Request(NamedTuple):
    """What one task assembles. The tables are Arrow rows."""

    sources: Any
    subjects: Collection[str] = ()
    earlier: Any = None
    """Their recordings so far, whose overlaps need not be counted again."""


class _Answer(NamedTuple):
    claims: Any
    recordings: Any
    findings: Findings


def reassemble(
    transaction: Transaction,
    rules: Rules,
    earlier: Pages[Source],
    changed: Collection[str],
    reviewed: Collection[str] = (),
    losers: Collection[str] = (),
) -> Findings:
    """Follow a change to the sources, which were the `earlier` ones, or to the rules.

    Both lists hold origins. The recordings of sources that have `changed` are made anew, and those
    of the `reviewed` ones only if their claims come out differently. `losers` are subjects who
    have lost claims already.
    """
    findings, catalogue = Findings(), transaction.snapshot.catalogue
    if not (changed or reviewed):
        return findings
    twins = TwinGroups(earlier, transaction.snapshot.sources)
    changed = twins.with_twins(changed)
    origins = sorted(changed | twins.with_twins(reviewed))
    subjects, left_out = _update_claims(transaction, rules, twins, origins, changed, findings)
    subjects = sorted({*subjects, *losers})
    made = _recordings(transaction, rules, twins, subjects, findings)
    old = [
        catalogue.select(_COMPARED, subject=subjects, status=["ok"]),
        catalogue.select(_COMPARED, origin=origins, status=["failed", "skipped"]),
    ]
    new = pa.concat_tables([RECORDING_ROWS.table([]), *made, *left_out])
    transaction.change(catalogue=_replaced(catalogue, pa.concat_tables(old), new, findings))
    return findings


def _update_claims(
    transaction: Transaction,
    rules: Rules,
    twins: TwinGroups,
    origins: list[str],
    changed: set[str],
    findings: Findings,
) -> tuple[Collection[str], list[Any]]:
    """Returns the subjects whose recordings are to be made anew, and the rows that are left out.

    All sources that have twins go to one task.
    """
    subjects, left_out = set[str](), []
    with_twins = [origin for origin in origins if origin in twins]
    for wave in [*execution.waves([one for one in origins if one not in twins]), with_twins]:
        snapshot = transaction.snapshot
        sources = snapshot.sources.select(origin=wave)
        size = len(wave) if wave is with_twins else _budget(len(wave))
        shares = execution.batched(wave, lambda _: 1, size)
        requests = [_Request(where(sources, "origin", share)) for share in shares]
        claims, recordings = _answers(transaction, rules, requests, findings)
        left_out.append(recordings)
        old = snapshot.claims.select(origin=wave)
        known = where(claims, "origin", old["origin"])
        differing = _differing(old, known, CLAIM_ROWS.schema.names)
        findings.reassigned |= _differing(old, known, _OWNERSHIP)
        first_claimed = {*claims["origin"].to_pylist()} - {*known["origin"].to_pylist()}
        findings.reassigned |= first_claimed
        differing |= first_claimed
        touched = pa.array(differing | changed.intersection(wave), pa.string())
        for rows in (old, claims):
            subjects.update(where(rows, "origin", touched)["subject"].to_pylist())
        put = where(claims, "origin", differing)
        transaction.change(claims=snapshot.claims.without(differing).put(put))
    return subjects, left_out


def _differing(old: Any, new: Any, columns: list[str]) -> set[str]:
    """The origins whose claims differ in some columns."""
    then, now = (
        {*zip(*rows.select(columns).to_pydict().values(), strict=True)} for rows in (old, new)
    )
    return {origin for origin, *_ in then ^ now}


def _recordings(
    transaction: Transaction,
    rules: Rules,
    twins: TwinGroups,
    subjects: list[str],
    findings: Findings,
) -> Iterator[Any]:
    """Those of some subjects, as Arrow rows."""
    snapshot = transaction.snapshot
    for wave in execution.waves(subjects):
        claims = snapshot.claims.select(["subject", "origin", "part"], subject=wave, counts=[True])
        keys = defaultdict(set)
        for subject, key in zip(
            claims["subject"].to_pylist(), source_keys(claims).to_pylist(), strict=True
        ):
            keys[subject].add(key)
        sources = snapshot.sources.select(origin=twins.with_twins(claims["origin"].to_pylist()))
        earlier = snapshot.catalogue.select(subject=wave, origin=[""])
        requests = [
            _Request(
                _with_keys(sources, twins.with_twins(key for who in share for key in keys[who])),
                share,
                where(earlier, "subject", share),
            )
            for share in _shares(keys, _budget(len(claims)))
        ]
        yield _answers(transaction, rules, requests, findings)[1]


def _with_keys(sources: Any, keys: set[str]) -> Any:
    """Only some sources of their files, since one file may hold a whole cohort."""
    return sources.filter(pc.is_in(source_keys(sources), pa.array(keys, pa.string())))


def _shares(keys: dict[str, set[str]], budget: float) -> Iterator[list[str]]:
    return execution.batched(sorted(keys), lambda subject: len(keys[subject]), budget)


def _budget(sources: int) -> float:
    if sources <= FEWEST_SOURCES:
        return FEWEST_SOURCES
    return max(sources / execution.tasks_wanted(), FEWEST_SOURCES)


def _answers(
    transaction: Transaction, rules: Rules, requests: list[_Request], findings: Findings
) -> tuple[Any, Any]:
    """The claims and the recordings that tasks make, as Arrow rows."""
    task = partial(_assemble, transaction.snapshot.cohort, rules)
    answers = list(execution.run_in_order("Assembling recordings", task, [[r] for r in requests]))
    for answer in answers:
        findings.add(answer.findings)
    return (
        pa.concat_tables([CLAIM_ROWS.table([]), *(one.claims for one in answers)]),
        pa.concat_tables([RECORDING_ROWS.table([]), *(one.recordings for one in answers)]),
    )


def _assemble(cohort: Location, rules: Rules, requests: list[_Request]) -> _Answer:
    """Without subjects, it gives the claims and the sources that are left out."""
    (request,), read, findings = requests, partial(read_from, cohort), Findings()
    assembly = assemble(SOURCE_ROWS.records(request.sources), rules, read, request.subjects)
    if request.subjects:
        known = known_counts(RECORDING_ROWS.records(request.earlier))
        recordings = [r if r.origin else with_counts(r, read, known) for r in assembly.recordings]
        if rules.table and rules.arrangement.admissions:
            for recording in recordings:
                findings.mismatches.note(rules.table, recording)
        return _Answer(CLAIM_ROWS.table([]), RECORDING_ROWS.table_of(recordings), findings)
    for verdict in assembly.verdicts:
        source = verdict.source
        findings.forbidden |= {source.origin} if verdict.has_forbidden else set()
        if verdict.unassigned:
            findings.unassigned.setdefault(source.origin, []).extend(verdict.unassigned)
        if rules.table and verdict.claims and not (rules.bed_of(source) or source.labels):
            findings.mismatches.note(rules.table, source, needs_one=bool(verdict.counted))
    claims = CLAIM_ROWS.table_of(claim for one in assembly.verdicts for claim in one.claims)
    return _Answer(claims, RECORDING_ROWS.table_of(assembly.left_out), findings)


def _replaced(
    catalogue: Pages[Recording], old: Any, new: Any, findings: Findings
) -> Pages[Recording]:
    """Those that came out as they were stay in their pages."""
    gone = old.filter(pc.invert(pc.is_in(old["fingerprint"], new["fingerprint"])))
    new = new.filter(pc.invert(pc.is_in(new["fingerprint"], old["fingerprint"])))
    warned, earlier = (rows.filter(pc.field("warning") != "") for rows in (new, gone))
    findings.warnings += sorted({*_warnings(warned)} - {*_warnings(earlier)})
    catalogue = catalogue.without(gone["name"])
    return catalogue.put(_with_free_names(new, catalogue))


def _warnings(rows: Any) -> Iterable[str]:
    return map("{}: {}".format, rows["name"].to_pylist(), rows["warning"].to_pylist())


def _with_free_names(rows: Any, catalogue: Pages[Recording]) -> Any:
    """One subject's stay may be called as another's file is."""
    names = rows["name"]
    if len(pc.unique(names)) == len(names) and not len(catalogue.select(["name"], name=names)):
        return rows
    taken, recordings = {*catalogue.column("name")}, []
    for recording in RECORDING_ROWS.records(rows):
        taken.add(name := free_name(recording.name, taken))
        recordings.append(replace(recording, name=name))
    return RECORDING_ROWS.table_of(recordings)
