"""Keeping a snapshot's parts free of rows that it does not use, so that erasing is deleting."""

from collections import defaultdict
from collections.abc import Iterable
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bsdtw_dask.dataflow.checkpoints import Checkpoints, Stage
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.storage import files
from bsdtw_dask.storage.parts import LARGEST_PART, Parts, Slice
from bsdtw_dask.storage.reading import read_each
from bsdtw_dask.storage.series import keys_of
from bsdtw_dask.storage.snapshot import Snapshot, StoredTable

TASK_CELLS = 80 * LARGEST_PART


def packed(checkpoints: Checkpoints, snapshot: Snapshot) -> Snapshot:
    """Drop the slices that no series refers to, and write the rest of their parts again.

    Rows that lie in an earlier format are copied in the same way, which is the migration.
    """
    for table in _without_unused(snapshot):
        if not all(table.slices.names) or table is not snapshot.tables[table.parts.table]:
            moving = table.slices.rows(file=_files_to_rewrite(table))
            snapshot = snapshot.with_tables(table.changed(copied(checkpoints, table.parts, moving)))
    return snapshot


def _without_unused(snapshot: Snapshot) -> list[StoredTable]:
    tables = list(snapshot.tables.values())
    held = pa.concat_tables(table.slices.columns("key") for table in tables)["key"]
    used = keys_of(snapshot.series.columns("segments", "derived"))
    unused = held.filter(pc.invert(pc.is_in(held, used)))
    return [
        table._replace(slices=table.slices.without(unused)) if len(unused) else table
        for table in tables
    ]


def _files_to_rewrite(table: StoredTable) -> list[str]:
    slices = table.slices.columns("file", "rows", "file_rows")
    coded = slices["file"].combine_chunks().dictionary_encode()
    numbers, names = coded.indices.to_numpy(), coded.dictionary.to_pylist()
    used = np.bincount(numbers, slices["rows"].to_numpy())
    sparse = np.unique(numbers[used[numbers] < slices["file_rows"].to_numpy()])
    earlier = [name for name in names if name and files.generation_of(name) is None]
    return [*(names[number] for number in sparse), *earlier]


def copied(checkpoints: Checkpoints, source: Parts, slices: Iterable[Slice]) -> list[Slice]:
    """Copy slices into new parts of the store: one for each part that they come from."""
    by_file = defaultdict(list)
    for one in sorted(slices, key=lambda one: one.offset):
        by_file[one.file].append(one)
    empty = by_file.pop("", [])
    jobs = {fingerprint(source.store.url, source.table, some): some for some in by_file.values()}
    target = Parts(checkpoints.writer.store, source.table, source.definition)
    task = partial(_copy, source, target, checkpoints.writer.generation)
    budget = TASK_CELLS / len(source.types)
    stage = Stage("Writing parts", task, list[Slice], lambda some: some[0].file_rows, budget)
    return empty + [one for some in checkpoints.run(stage, jobs).values() for one in some]


def _copy(
    source: Parts, target: Parts, generation: int, jobs: list[list[Slice]]
) -> list[list[Slice]]:
    outcomes = []
    for slices in jobs:
        rows = zip(
            (one.key for one in slices), read_each(source, slices, source.types), strict=True
        )
        pairs = zip(target.write(generation, rows, slices[0].file_rows), slices, strict=True)
        outcomes.append([new._replace(failed=old.failed) for new, old in pairs])
    return outcomes
