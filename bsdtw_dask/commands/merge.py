"""Merging the stores of several sites, or of a job array, into one."""

import dataclasses
import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from msgspec.structs import replace

from bsdtw_dask.cohort.erase import erase, holds_withdrawn
from bsdtw_dask.cohort.moving_edits import with_edits_moved
from bsdtw_dask.cohort.ownership import Arrangement, as_entry, token_of, with_tokens
from bsdtw_dask.dataflow.checkpoints import Stage
from bsdtw_dask.dataflow.packing import copied
from bsdtw_dask.dataflow.series import available_channels, selection_of
from bsdtw_dask.dataflow.tables.derived import derived_tables
from bsdtw_dask.dataflow.transaction import Transaction, changing
from bsdtw_dask.dataflow.update import Goal, update_tables
from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.readers.study.admissions import by_bed
from bsdtw_dask.storage import files
from bsdtw_dask.storage.catalogue import ChannelEntry, RecordingEntry
from bsdtw_dask.storage.opening import open_store
from bsdtw_dask.storage.root import RESULTS, kind_of_store
from bsdtw_dask.storage.series import Series
from bsdtw_dask.storage.signal_store import SignalStore
from bsdtw_dask.storage.signals.copying import copy_signals
from bsdtw_dask.storage.snapshot import Snapshot, joined_libraries
from bsdtw_dask.storage.withdrawals import Withdrawals

logger = logging.getLogger(__name__)
TASK_SAMPLES, ARRAY_SAMPLES = 10**8, 10**6


def merge(stores: Sequence[Location], output: Location, zarr_view: bool | None = None) -> None:
    """Copy what `output` lacks of these stores into it, in one commit. They are only read."""
    kind = kind_of_store(stores[0])
    others = [store for store in dict.fromkeys(stores) if store != output]
    sources = [open_store(store, kind, lambda snapshot: snapshot) for store in others]
    with changing(output, kind, "merge") as transaction:
        before = transaction.before
        every = [*filter(None, [before]), *sources]
        _check_alike(every)
        if kind == RESULTS and before and not before.has_inner_cohort:
            raise InputError(f"{output}: its signals are in a cohort store; choose another output")
        withdrawals = Withdrawals(row for one in every for row in one.withdrawn.rows())
        refused = [_withdrawn_in(one, withdrawals) for one in every]
        chosen = _chosen(every, refused)[len(every) - len(sources) :]
        if not before:
            transaction.begin({})
        if kind == RESULTS:
            transaction.change(attributes=_attributes(every, before, zarr_view))
        transaction.change(withdrawn=transaction.snapshot.withdrawn.replaced(withdrawals.rows))
        transaction.snapshot = _with_arrangement(transaction.snapshot, every, withdrawals)
        for source, names in zip(sources, refused[len(every) - len(sources) :], strict=True):
            transaction.snapshot = _with_edits(transaction.snapshot, source, names)
        for source, names in zip(sources, chosen, strict=True):
            _copy_signals(transaction, source, names)
            if kind == RESULTS:
                _copy_beats(transaction, source, names)
        if count := len(set().union(*refused)):
            logger.warning("%d recordings are left out, since their subjects have withdrawn", count)
        has_more = before and before.withdrawn.rows() != transaction.snapshot.withdrawn.rows()
        if has_more or holds_withdrawn(transaction.snapshot):  # also from beds' files
            erase(transaction, recordings=refused[0] if before else ())
        transaction.commit()


def _withdrawn_in(snapshot: Snapshot, withdrawals: Withdrawals) -> set[str]:
    """Its recordings whose subjects have withdrawn, from this store or from another."""
    if not withdrawals:
        return set()
    lone = snapshot.series.rows(
        recording=snapshot.recordings - {*snapshot.catalogue.column("name")}
    )
    entries = [*snapshot.catalogue.rows(), *map(as_entry, lone)]
    return {entry.name for entry in entries if token_of(entry, withdrawals)}


def _with_arrangement(
    snapshot: Snapshot, every: list[Snapshot], withdrawals: Withdrawals
) -> Snapshot:
    """For later runs: a layout, and the admissions to each bed on which all stores agree."""
    own = [Arrangement.of(one) for one in every]
    arrangement = max(own, key=lambda one: (bool(one.admissions), bool(one.layout)))
    arrangement = dataclasses.replace(arrangement, join=any(one.join for one in own))
    accounts = defaultdict(set)
    for one in every:
        for bed, rows in by_bed(with_tokens(one.admissions.rows(), withdrawals)).items():
            accounts[bed].add(tuple(rows))
    if doubtful := sorted(bed for bed, some in accounts.items() if len(some) > 1):
        logger.warning(
            "the stores differ on who was in %s, so a run on the merged one needs --admissions",
            ", ".join(doubtful[:10]),
        )
    rows = [row for some in accounts.values() if len(some) == 1 for row in min(some)]
    return arrangement.kept_in(snapshot.replace(admissions=snapshot.admissions.replaced(rows)))


def _attributes(every: list[Snapshot], before: Snapshot | None, view: bool | None) -> Any:
    view = (before.attributes["zarr_view"] if before else True) if view is None else view
    libraries = joined_libraries(one.attributes["libraries"] for one in every)
    own = {"cohort": [files.INNER_COHORT], "libraries": libraries, "zarr_view": view}
    return every[0].attributes | own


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


class _Held(NamedTuple):
    """A recording in one of the stores."""

    store: int
    identity: set[Any]
    """Whose samples it holds; nothing if it failed."""
    pieces: set[Any]

    def extends(self, other: "_Held") -> bool:
        """Whether it is the same recording, and has grown since."""
        return other.pieces < self.pieces


def _chosen(every: list[Snapshot], refused: list[set[str]]) -> list[set[str]]:
    """The recordings to take from each: those that no earlier one has analysed, or not as far."""
    holders: dict[str, _Held] = {}
    subjects = defaultdict(set)
    for index, snapshot in enumerate(every):
        for name, held in _recordings(snapshot, index).items():
            if name in refused[index]:
                continue
            known = holders.setdefault(name, held)
            if (held.identity and not known.identity) or held.extends(known):
                holders[name] = held
            elif held.identity and held.identity != known.identity and not known.extends(held):
                raise InputError(
                    f"{name} is one recording in {every[known.store].location} and another in "
                    f"{snapshot.location}: their samples, starts or subjects differ; remove it "
                    "from one, or run it there under another name"
                )
    for held in holders.values():
        for subject, *_ in held.identity:
            subjects[subject].add(held.store)
    if shared := sorted(subject for subject, stores in subjects.items() if len(stores) > 1):
        logger.warning(
            "%d subjects have recordings from several stores, and count as one person each: %s",
            len(shared),
            ", ".join(shared[:10]),
        )
    return [{n for n, held in holders.items() if held.store == k} for k in range(len(every))]


def _recordings(snapshot: Snapshot, index: int) -> dict[str, _Held]:
    found: dict[str, _Held] = defaultdict(lambda: _Held(index, set(), set()))
    for row in snapshot.series.rows():
        held = found[row.recording]
        if row.segments:
            held.identity.add((row.subject, row.start, row.identity))
            held.pieces.update((row.subject, row.start, one.key) for one in row.all_pieces)
    for entry in snapshot.catalogue.rows() if snapshot.kind != RESULTS else ():
        held = found[entry.name]
        for channel in entry.channels:
            held.identity.add((entry.subject, entry.start, channel.digest))
            held.pieces.update((entry.subject, entry.start, one.key) for one in channel.all_pieces)
    return found


def _copy_signals(transaction: Transaction, source: Snapshot, names: set[str]) -> None:
    """Take over some entries, under the labels of their beats, with copies of their arrays."""
    snapshot = transaction.snapshot
    try:
        signals = SignalStore.of(source).snapshot
    except InputError as error:
        logger.warning("%s", error)
        transaction.change(catalogue=snapshot.catalogue.without(names))
        return
    entries = signals.catalogue.rows(name=names)
    if source.kind == RESULTS:
        rows = {row.recording: row for row in source.series.rows(recording=names)}
        entries = [_as_analysed(source, entry, rows[entry.name]) for entry in entries]
    sources = signals.sources.rows(recordings={entry.stem for entry in entries if not entry.source})
    arrays = {
        f"{signals.cohort}/{stored.array}": stored
        for entry in (*entries, *sources)
        for stored in entry.arrays
    }
    task = partial(copy_signals, signals.cohort, snapshot.cohort, transaction.generation)
    stage = Stage(
        "Copying signals", task, ChannelEntry, lambda one: one.samples + ARRAY_SAMPLES, TASK_SAMPLES
    )
    copied_as = transaction.signal_checkpoints.run(stage, arrays)
    copies = {one.array: copied_as[key] for key, one in arrays.items()}
    transaction.change(
        catalogue=snapshot.catalogue.changed((one.with_arrays(copies) for one in entries), names),
        sources=snapshot.sources.changed(one.with_arrays(copies) for one in sources),
    )


def _as_analysed(source: Snapshot, entry: RecordingEntry, row: Series) -> RecordingEntry:
    """The entry that a run on files would have made: only the channels that it chose."""
    entry = replace(entry, subject=row.subject, metadata=row.metadata)
    if source.has_inner_cohort:
        return entry
    if row.status == "skipped":
        return replace(
            entry, channels=(), numerics=(), stamp="", status=row.status, reason=row.reason
        )
    selection = selection_of(source.attributes["settings"])
    available = available_channels(entry)
    kinds = selection.with_motion_channels(available, selection.apply(available, []))
    channels = [replace(entry.channels[i], signal=kind) for i, kind in kinds.items()]
    return replace(entry, channels=tuple(channels))


def _copy_beats(transaction: Transaction, source: Snapshot, names: set[str]) -> None:
    """Take over some series, and any slices that fit a series of ours. Then apply all edits."""
    snapshot, tables = transaction.snapshot, derived_tables()
    rows = sorted(source.series.rows(recording=names), key=lambda row: row.recording)
    for place, row in enumerate(rows, max(snapshot.series.column("arrival"), default=-1) + 1):
        row.arrival = place
    rows += snapshot.series.rows(recording={*source.series.column("recording")} - names)
    keys = {key for row in rows for key in row.keys}
    definitions = {
        n: t.parts.definition for n, t in source.tables.items() if not t.parts.is_derived
    }
    for name, definition in (
        definitions | {n: d for t in tables for n, d in t.outputs.items()}
    ).items():
        ours = snapshot.table(name, definition)
        theirs = source.table(name, definition)
        slices = theirs.slices.rows(key=keys - {*ours.slices.column("key")})
        snapshot = snapshot.with_tables(
            ours.changed(copied(transaction.checkpoints, theirs.parts, slices))
        )
    snapshot = with_edits_moved(snapshot, snapshot.series, rows, (), may_lose=True)
    transaction.snapshot = snapshot.replace(series=snapshot.series.changed(rows))
    recordings = {row.recording for row in rows}
    signals = SignalStore.if_any(transaction.snapshot)
    for problem in update_tables(transaction, recordings, Goal(tables), signals).problems:
        raise InputError(f"{source.location}: nothing was merged, since {problem.reason}")


def _with_edits(snapshot: Snapshot, source: Snapshot, refused: set[str]) -> Snapshot:
    """Those of its edits that the log lacks."""
    edits = snapshot.edits.rows()
    known = {edit[:6] for edit in edits}
    latest = max((e.number for e in edits), default=0)
    theirs = source.edits.rows(recording=source.recordings - refused)
    new = sorted((edit for edit in theirs if edit[:6] not in known), key=lambda edit: edit.number)
    edits += [edit._replace(number=number) for number, edit in enumerate(new, latest + 1)]
    return snapshot.replace(edits=snapshot.edits.changed(edits))
