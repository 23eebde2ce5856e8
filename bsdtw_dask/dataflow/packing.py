"""Keeping a snapshot's parts free of rows that it does not use, so that erasing is deleting."""

from collections import defaultdict
from collections.abc import Iterable
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bsdtw_dask.dataflow.jobs import Outcomes, Workplace
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.storage import files
from bsdtw_dask.storage.parts import LARGEST_PART, Parts, Slice
from bsdtw_dask.storage.reading import read_each
from bsdtw_dask.storage.series import segments_of
from bsdtw_dask.storage.snapshot import Snapshot, Table


def packed(work: Workplace, snapshot: Snapshot) -> Snapshot:
    """Drop the slices of segments that are gone, and write the rest of their parts again.

    Rows that lie in an earlier format are copied in the same way, which is the migration. The
    derived tables have keys of their own, and have dropped their slices before.
    """
    segments = segments_of(snapshot.series.table)
    keys = pa.chunked_array(
        [*segments["key"].chunks, *segments["reviewed_key"].chunks], pa.string()
    )
    for table in snapshot.tables.values():
        if not table.parts.is_derived:
            held = table.slices.table["key"]
            table = table.changed(drop=held.filter(pc.invert(pc.is_in(held, keys))).to_pylist())
        moving = table.slices.rows(file=_files_to_rewrite(table))
        snapshot = snapshot.with_tables(table.changed(copied(work, table.parts, moving)))
    return snapshot


def _files_to_rewrite(table: Table) -> list[str]:
    slices = table.slices.table.filter(pc.field("file") != "")
    coded = slices["file"].combine_chunks().dictionary_encode()
    used = np.bincount(numbers := coded.indices.to_numpy(), slices["rows"].to_numpy())
    sparse = slices["file"].filter(used[numbers] < slices["file_rows"].to_numpy())
    earlier = [name for name in coded.dictionary.to_pylist() if files.generation_of(name) is None]
    return [*pc.unique(sparse).to_pylist(), *earlier]


def copied(work: Workplace, source: Parts, slices: Iterable[Slice]) -> list[Slice]:
    """Copy slices into new parts of our store: one for each part that they come from."""
    by_file = defaultdict(list)
    for one in sorted(slices, key=lambda one: one.offset):
        by_file[one.file].append(one)
    empty = by_file.pop("", [])
    jobs = {fingerprint(source.store.url, source.table, some): some for some in by_file.values()}
    task, budget = partial(_copy, work, source), 80 * LARGEST_PART / len(source.types)
    outcomes = work.compute("Writing parts", task, jobs, lambda s: s[0].file_rows, budget)
    return empty + [Slice(*one) for outcome in outcomes.values() for one in outcome["slices"]]


def _copy(work: Workplace, source: Parts, jobs: dict[str, list[Slice]]) -> Outcomes:
    target, outcomes = Parts(work.store, source.table, source.definition), {}
    for key, slices in jobs.items():
        segments = zip(
            (s.key for s in slices), read_each(source, slices, source.types), strict=True
        )
        written = target.write(work.generation, segments, slices[0].file_rows)
        pairs = zip(written, slices, strict=True)
        outcomes[key] = {"slices": [new._replace(failed=old.failed) for new, old in pairs]}
    return outcomes
