"""Keeping a snapshot's files free of what no one uses, so that erasing is deleting."""

from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bsdtw_dask.dataflow.checkpoints import Checkpoints, Stage
from bsdtw_dask.errors import InputError
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location
from bsdtw_dask.storage import files
from bsdtw_dask.storage.catalogue.channels import StoredArray
from bsdtw_dask.storage.pages import Pages
from bsdtw_dask.storage.parts import LARGEST_PART, Parts, Slice
from bsdtw_dask.storage.reading import read_each
from bsdtw_dask.storage.series import Series, keys_of
from bsdtw_dask.storage.signals.array_reader import ArrayReader
from bsdtw_dask.storage.signals.chunk_cache import ChunkCache
from bsdtw_dask.storage.signals.packs import Packer, placed_in
from bsdtw_dask.storage.signals.writer import flush_signals
from bsdtw_dask.storage.snapshot import Snapshot, StoredTable

TASK_CELLS, TASK_PACKS = 80 * LARGEST_PART, 64


def packed_tables(
    checkpoints: Checkpoints, snapshot: Snapshot, base: Snapshot, bears_damage: bool
) -> Snapshot:
    """Drop the slices that no series refers to, and write the rest of their parts again.

    `base` is a snapshot without any such slice, so only the pages that differ from it are searched.
    Rows that lie in an earlier format are copied in the same way, which is the migration.
    """
    unused = _unused_keys(snapshot, base)
    for table in snapshot.tables.values():
        slices = table.slices.without(unused)
        if not all(slices.names) or slices is not table.slices:
            table = table._replace(slices=slices)
            moving = slices.rows(file=_files_to_rewrite(table))
            snapshot = snapshot.with_tables(
                table.changed(copied(checkpoints, table.parts, moving, bears_damage))
            )
    return snapshot


def _unused_keys(snapshot: Snapshot, base: Snapshot) -> Any:
    """A key is in doubt if its slice is new, or if a series that used it has changed or gone."""

    def used_by(series: Pages[Series]) -> Any:
        return keys_of(series.columns("segments", "derived"))

    def without(keys: Any, others: Any) -> Any:
        return keys.filter(pc.invert(pc.is_in(keys, others)))

    known = {name for table in base.tables.values() for name in table.slices.names}
    doubtful = used_by(base.series.only_pages_not_in(snapshot.series.names)).chunks
    for table in snapshot.tables.values():
        doubtful += table.slices.only_pages_not_in(known).columns("key")["key"].chunks
    changed = snapshot.series.only_pages_not_in(base.series.names)
    doubtful = without(pa.chunked_array(doubtful, pa.string()), used_by(changed))
    if not len(doubtful):
        return doubtful
    used = used_by(snapshot.series)  # recordings with the same samples share their keys
    return without(doubtful, used.filter(pc.is_in(used, doubtful)))


def _files_to_rewrite(table: StoredTable) -> list[str]:
    slices = table.slices.columns("file", "rows", "file_rows")
    coded = slices["file"].combine_chunks().dictionary_encode()
    numbers = coded.indices.to_numpy()
    names = coded.dictionary.to_pylist()
    used = np.bincount(numbers, slices["rows"].to_numpy())
    sparse = np.unique(numbers[used[numbers] < slices["file_rows"].to_numpy()])
    earlier = [name for name in names if name and files.generation_of(name) is None]
    return [*(names[number] for number in sparse), *earlier]


def copied(
    checkpoints: Checkpoints, source: Parts, slices: Iterable[Slice], bears_damage: bool = False
) -> list[Slice]:
    """Copy slices into new parts of the store: one for each part that they come from.

    With `bears_damage`, those of a damaged part go to a missing one, so that it can be deleted.
    """
    by_file = defaultdict(list)
    for one in sorted(slices, key=lambda one: one.offset):
        by_file[one.file].append(one)
    empty = by_file.pop("", [])
    jobs = {fingerprint(source.store.url, source.table, some): some for some in by_file.values()}
    target = Parts(checkpoints.writer.store, source.table, source.definition)
    task = partial(_copy, source, target, checkpoints.writer.generation, bears_damage)
    budget = TASK_CELLS / len(source.types)
    stage = Stage("Writing parts", task, list[Slice], lambda some: some[0].file_rows, budget)
    return empty + [one for some in checkpoints.run(stage, jobs).values() for one in some]


def _copy(
    source: Parts, target: Parts, generation: int, bears_damage: bool, jobs: list[list[Slice]]
) -> list[list[Slice]]:
    outcomes = []
    for slices in jobs:
        keys = (one.key for one in slices)
        try:
            rows = zip(keys, read_each(source, slices, source.types), strict=True)
            pairs = zip(target.write(generation, rows, slices[0].file_rows), slices, strict=True)
            outcomes.append([new._replace(failed=old.failed) for new, old in pairs])
        except InputError:
            if not bears_damage:
                raise
            file, count = f"{files.new_array(generation)}.parquet", sum(one.rows for one in slices)
            outcomes.append([one._replace(file=file, file_rows=count) for one in slices])
    return outcomes


def packed_signals(checkpoints: Checkpoints, snapshots: list[Snapshot]) -> dict[str, StoredArray]:
    """Write the packs again that hold samples which none of a store's kept snapshots uses.

    Returns where the signals that they do use then lie, by their names.
    """
    snapshots = [one for one in snapshots if not one.is_converted]  # format 3 has no packs
    if not (sparse := _sparse_packs(snapshots) if snapshots else []):
        return {}
    jobs: dict[str, dict[str, StoredArray]] = {pack: {} for pack in sparse}
    for array in (array for one in snapshots for array in one.arrays({*sparse}).values()):
        jobs[array.folder][array.array] = array
    task = partial(_repack, snapshots[0].cohort, checkpoints.writer.generation)
    stage = Stage("Packing signals", task, dict[str, StoredArray], lambda _: 1, TASK_PACKS)
    keyed = {
        fingerprint(pack, sorted(arrays)): list(arrays.values()) for pack, arrays in jobs.items()
    }
    return {
        name: array
        for some in checkpoints.run(stage, keyed).values()
        for name, array in some.items()
    }


def _sparse_packs(snapshots: list[Snapshot]) -> list[str]:
    """Several recordings or snapshots may use one signal, and it counts once."""
    members = pa.concat_tables(one.sources.columns("packed") for one in snapshots)["packed"]
    members = pc.list_flatten(members).combine_chunks()
    coded = members.field("pack").dictionary_encode()
    packs = coded.indices.to_numpy().astype(np.int64)
    first, samples, length = (members.field(n).to_numpy() for n in ("first", "samples", "length"))
    _, distinct = np.unique(packs * (length.max(initial=0) + 1) + first, return_index=True)
    used = np.bincount(packs[distinct], samples[distinct])
    return coded.dictionary.take(np.unique(packs[used[packs] < length])).to_pylist()


def _repack(
    cohort: Location, generation: int, jobs: list[list[StoredArray]]
) -> list[dict[str, StoredArray]]:
    """A damaged pack goes too. Its signals are then missing, until `upgrade` reads them again."""
    outcomes = []
    for arrays in jobs:
        packer, cache = Packer(cohort, generation), ChunkCache()
        try:
            for array in arrays:
                packer.add(array, ArrayReader(cohort, array, cache=cache).stored())
        except InputError:
            outcomes.append(placed_in(files.new_array(generation), arrays))
        else:
            outcomes.append(packer.close())
    flush_signals(cohort, (array for packed in outcomes for array in packed.values()))
    return outcomes
