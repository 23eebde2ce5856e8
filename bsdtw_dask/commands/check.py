"""Reading every byte of a store, and writing none."""

import logging
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.storage import manifests, view
from bsdtw_dask.storage.catalogue.channels import StoredArray
from bsdtw_dask.storage.manifests import Manifest
from bsdtw_dask.storage.opening import UnfinishedError, check_is_latest, check_is_store, snapshot_of
from bsdtw_dask.storage.parts import REPAIR, Parts, Slice
from bsdtw_dask.storage.root import FORMAT_VERSION, RESULTS, kind_of_store, read_root
from bsdtw_dask.storage.signals.array_reader import ArrayReader
from bsdtw_dask.storage.signals.in_place import InPlaceReader
from bsdtw_dask.storage.snapshot import Snapshot, StoredTable

logger = logging.getLogger(__name__)
Item = TypeVar("Item")
TASK_VALUES, FILE_VALUES = 10**8, 10**6
"""A task reads so many numbers, and opening a file costs as much as so many."""


def check(location: Location) -> list[str]:
    """What is damaged, each with its remedy. If a commit comes between, it starts again."""
    check_is_store(location)
    kind = kind_of_store(location)
    while True:
        shown = read_root(location)
        numbers = manifests.numbers(location)
        damage = list(dict.fromkeys(_damage(location, kind, shown, numbers)))
        if not damage or (numbers, shown) == (manifests.numbers(location), read_root(location)):
            return damage


def _damage(location: Location, kind: str, shown: Any, numbers: list[int]) -> Iterator[str]:
    every = list(range(1, max(numbers, default=0) + 1))
    yield from _failures(partial(manifests.read, location), every).values()
    checked: set[str] = set()
    try:
        manifest = manifests.read(location, numbers[-1]) if numbers else Manifest(kind)
        snapshot = snapshot_of(location, kind, manifest if numbers else None)
        check_is_latest(location, manifest, shown)
        yield from (found := list(_damage_of(snapshot, checked)))
        for tag, name in manifest.tags.items():
            damage = _damage_of(manifest.open(location, name), checked)
            yield from (f"in the tag {tag}, {one}" for one in damage)
    except UnfinishedError:
        raise
    except InputError as error:
        yield str(error)
        return

    def check_recent(name: str) -> None:
        for table in manifest.open(location, name).tables.values():
            for reason in damaged_parts(table, checked).values():
                raise InputError(reason)

    for reason in _failures(check_recent, manifest.recent).values():
        yield f"{reason.partition('; ')[0]}; no table needs it now, and `bsdtw upgrade` lets it go"
    if kind == RESULTS and not snapshot.has_inner_cohort:
        logger.warning("the signals are in %s; check that too", snapshot.attributes["cohort"][0])
    elif kind == RESULTS and not snapshot.has_signals and len(snapshot.series):
        logger.warning("its folder of signals has been deleted")
    if numbers and snapshot.attributes.get("zarr_view") and not found:
        about = shown["attributes"]
        is_whole = (
            about.get("status") == "complete" and about.get("format_version") == FORMAT_VERSION
        )
        if is_whole and about.get("lineage") == manifest.snapshot:
            yield from view.differences(snapshot)
        else:
            logger.warning("the Zarr view is not up to date; the next change writes it again")


def _damage_of(snapshot: Snapshot, checked: set[str]) -> Iterator[str]:
    for pages in snapshot.lists.values():
        len(pages)
    owners = {
        key: row.recording
        for row in snapshot.series.rows()
        for segment in row.segments
        for key in (segment.key, segment.reviewed_key)
    }
    for table in snapshot.tables.values():
        for file, reason in damaged_parts(table, checked).items():
            if table.parts.is_derived:
                yield f"{table.parts.table}: {reason}"
                continue
            names = sorted({owners[one.key] for one in table.slices.rows(file=[file])})
            listed = ", ".join(names[:5]) + ", ..." * (len(names) > 5)
            yield f"{table.parts.table} of {listed}: {reason}"
    damaged = damaged_signals(snapshot, checked)
    for source in snapshot.sources.rows(arrays=damaged):
        called = {piece.stored.array: c.name for c in source.channels for piece in c.pieces}
        for array in (stored.array for stored in source.arrays if stored.array in damaged):
            yield f"the signal {called.get(array, 'numerics')} of {source.name}: {damaged[array]}"


def damaged_parts(table: StoredTable, checked: set[str]) -> dict[str, str]:
    """What is wrong with each file, of those that are not yet `checked`."""
    examples = {one.file: one for one in table.slices.rows() if one.file not in checked}
    examples.pop("", None)
    checked.update(one.file for one in examples.values() if one.file_bytes)
    found = _run(
        "Checking tables", partial(_check_part, table.parts), examples, lambda s: s.file_bytes
    )
    return {one.file: reason for one, reason in found.items()}


def damaged_signals(snapshot: Snapshot, checked: set[str]) -> dict[str, str]:
    """Likewise for each array of the store's own signals."""
    entries = snapshot.sources.rows()
    channels = {c.array: c for entry in entries for c in entry.arrays if c.array not in checked}
    checked.update(channels)
    check = partial(_check_signal, snapshot.cohort)
    found = _run("Checking signals", check, channels, lambda channel: channel.samples)
    return {channel.array: reason for channel, reason in found.items()}


def _check_part(parts: Parts, where: Slice) -> None:
    try:
        parts.check(where)
    except InputError as error:
        raise InputError(f"{str(error).partition('; ')[0]}; {REPAIR}") from None


def _check_signal(cohort: Location, channel: StoredArray) -> None:
    (InPlaceReader(channel) if channel.in_place else ArrayReader(cohort, channel)).check()


def _run(
    stage: str, check: Callable[[Item], object], items: dict[str, Item], cost: Callable[[Item], int]
) -> dict[Item, str]:
    batches = list(execution.batched(items.values(), lambda i: cost(i) + FILE_VALUES, TASK_VALUES))
    found = execution.run_in_order(stage, partial(_failures, check), batches)
    return {item: reason for failures in found for item, reason in failures.items()}


def _failures(check: Callable[[Item], object], items: list[Item]) -> dict[Item, str]:
    failures = {}
    for item in items:
        try:
            check(item)
        except InputError as error:
            failures[item] = str(error)
    return failures
