"""Merging the stores of several sites, or of a job array, into one."""

import dataclasses
import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from bsdtw_dask.dataflow.changes import changing
from bsdtw_dask.dataflow.finding import joined_libraries
from bsdtw_dask.dataflow.ingesting import signals_workplace
from bsdtw_dask.dataflow.jobs import Outcomes, Workplace
from bsdtw_dask.dataflow.packing import copied
from bsdtw_dask.dataflow.planning import available_channels, selection_of
from bsdtw_dask.dataflow.reviewing import with_series
from bsdtw_dask.errors import InputError
from bsdtw_dask.storage import files
from bsdtw_dask.storage.catalogue import RecordingEntry
from bsdtw_dask.storage.cohort import snapshot_behind
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.opening import open_store
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.root import RESULTS, kind_of_store
from bsdtw_dask.storage.series import Series
from bsdtw_dask.storage.signals import copy_signal, flush_signals
from bsdtw_dask.storage.snapshot import Snapshot, Table

logger = logging.getLogger(__name__)
TASK_SAMPLES, ARRAY_SAMPLES = 10**8, 10**6


def merge(stores: Sequence[Location], output: Location, zarr_view: bool | None = None) -> None:
    """Copy what `output` lacks of these stores into it, in one commit. They are only read."""
    kind = kind_of_store(stores[0])
    others = [store for store in dict.fromkeys(stores) if store != output]
    sources = [open_store(store, kind, lambda snapshot: snapshot) for store in others]
    with changing(output, kind, "merge") as change:
        every = [*filter(None, [change.before]), *sources]
        _check_alike(every)
        if kind == RESULTS and change.before and not change.before.has_inner_cohort:
            raise InputError(f"{output}: its signals are in a cohort store; choose another output")
        chosen = _chosen(every)[len(every) - len(sources) :]
        snapshot = change.before or change.begin({})
        if kind == RESULTS:
            snapshot = snapshot.replace(attributes=_attributes(every, change.before, zarr_view))
        for source, names in zip(sources, chosen, strict=True):
            snapshot = _with_signals(signals_workplace(change), snapshot, source, names)
            snapshot = _with_beats(change.work, snapshot, source, names)
        change.commit(snapshot)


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
        yield f"the table {name}", parts.definition, "measure it in one as it was in the other"
        for column in parts.definition.get("names", ()):
            yield f"which table holds {column}", name, "measure it in one under another name"


def _chosen(every: list[Snapshot]) -> list[set[str]]:
    """The recordings to take from each: those that no earlier one has analysed."""
    holder: dict[str, tuple[int, set[Any]]] = {}
    subjects = defaultdict(set)
    for index, snapshot in enumerate(every):
        for name, identity in _identities(snapshot).items():
            earlier, known = holder.setdefault(name, (index, identity))
            if identity and known and identity != known:
                raise InputError(
                    f"{name} is one recording in {every[earlier].location} and another in "
                    f"{snapshot.location}: their samples, starts or subjects differ; remove it "
                    "from one, or run it there under another name"
                )
            if not known and identity:
                holder[name] = index, identity
    for index, identity in holder.values():
        for subject, *_ in identity:
            subjects[subject].add(index)
    if shared := sorted(subject for subject, stores in subjects.items() if len(stores) > 1):
        logger.warning(
            "%d subjects have recordings from several stores, and count as one person each: %s",
            len(shared),
            ", ".join(shared[:10]),
        )
    return [{n for n, (at, _) in holder.items() if at == index} for index in range(len(every))]


def _identities(snapshot: Snapshot) -> dict[str, set[Any]]:
    """Whose samples each recording holds; nothing for one that failed."""
    found: dict[str, set[Any]] = defaultdict(set)
    for row in snapshot.series.rows():
        found[row.recording] |= {(row.subject, row.start, row.identity)} if row.segments else set()
    for entry in snapshot.catalogue.rows() if snapshot.kind != RESULTS else ():
        found[entry.name] |= {(entry.subject, entry.start, c.digest) for c in entry.channels}
    return found


def _with_signals(
    work: Workplace, snapshot: Snapshot, source: Snapshot, names: set[str]
) -> Snapshot:
    """Their entries, under the labels that their beats have, with copies of their arrays."""
    try:
        signals = snapshot_behind(Results(source).cohort) if source.kind == RESULTS else source
    except InputError as error:
        logger.warning("%s", error)
        return snapshot.replace(catalogue=snapshot.catalogue.changed(drop=names))
    entries = signals.catalogue.rows(name=names)
    if source.kind == RESULTS:
        rows = {row.recording: row for row in source.series.rows(recording=names)}
        entries = [_as_analysed(source, entry, rows[entry.name]) for entry in entries]
    channels = {f"{signals.cohort}/{c.array}": c for entry in entries for c in entry.channels}
    task = partial(_copy_signals, signals.cohort, snapshot.cohort, work.generation)
    arrays = work.compute(
        "Copying signals", task, channels, lambda c: c.samples + ARRAY_SAMPLES, TASK_SAMPLES
    )
    copies = {c.array: dataclasses.replace(c, **arrays[key]) for key, c in channels.items()}
    moved = (entry.with_arrays(copies[c.array] for c in entry.channels) for entry in entries)
    return snapshot.replace(catalogue=snapshot.catalogue.changed(moved, names))


def _as_analysed(source: Snapshot, entry: RecordingEntry, row: Series) -> RecordingEntry:
    """The entry that a run on files would have made: only the channels that it chose."""
    entry = dataclasses.replace(entry, subject=row.subject, metadata=row.metadata)
    if source.has_inner_cohort:
        return entry
    if row.status == "skipped":
        return dataclasses.replace(
            entry, channels=(), stamp="", status=row.status, reason=row.reason
        )
    selection, available = selection_of(source.attributes["settings"]), available_channels(entry)
    kinds = selection.with_motion_channels(available, selection.apply(available, []))
    channels = [dataclasses.replace(entry.channels[i], signal=kind) for i, kind in kinds.items()]
    return dataclasses.replace(entry, channels=tuple(channels))


def _copy_signals(source: Location, target: Location, generation: int, jobs: Any) -> Outcomes:
    copies = {key: copy_signal(source, one, target, generation) for key, one in jobs.items()}
    flush_signals(target, copies.values())
    return {key: {"array": copy.array} for key, copy in copies.items()}


def _with_beats(work: Workplace, snapshot: Snapshot, source: Snapshot, names: set[str]) -> Snapshot:
    """Their series, and any of its slices and edits that fit a series of ours."""
    rows = sorted(source.series.rows(recording=names), key=lambda row: row.recording)
    for row in rows:
        row.arrival = None
    rows += snapshot.series.rows(recording={*source.series.column("recording")} - names)
    keys = {key for row in rows for one in row.segments for key in (one.key, one.reviewed_key)}
    for name, table in source.tables.items():
        ours = snapshot.tables.get(name) or Table.of(work.store, name, table.parts.definition)
        slices = table.slices.rows(key=keys - {*ours.slices.column("key")})
        snapshot = snapshot.with_tables(ours.changed(copied(work, table.parts, slices)))
    edits = snapshot.edits.rows()
    known, latest = {edit[:6] for edit in edits}, max((e.number for e in edits), default=0)
    new = sorted((e for e in source.edits.rows() if e[:6] not in known), key=lambda e: e.number)
    edits += [edit._replace(number=number) for number, edit in enumerate(new, latest + 1)]
    return with_series(work, snapshot.replace(edits=snapshot.edits.changed(edits)), rows)
