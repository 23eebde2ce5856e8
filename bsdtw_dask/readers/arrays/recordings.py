"""From labelled arrays to recordings. This is the one way in for every format of arrays."""

import dataclasses
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing
from functools import partial
from typing import NamedTuple

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.arrays.branches import Branch, branches
from bsdtw_dask.readers.arrays.dimensions import structure_of
from bsdtw_dask.readers.arrays.model import Tree, as_text
from bsdtw_dask.readers.arrays.rows import Row, rows_of
from bsdtw_dask.readers.arrays.samples import SampleReader
from bsdtw_dask.readers.arrays.signals import Signals
from bsdtw_dask.readers.arrays.spans import InterleavedError, with_spans
from bsdtw_dask.readers.arrays.structure import Structure
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import Recording
from bsdtw_dask.readers.tables.combining import on_one_clock
from bsdtw_dask.storage.signals.chunk_cache import ChunkCache
from bsdtw_dask.storage.signals.tiles import SHARED_BYTES


class Found(NamedTuple):
    """A recording that has not been opened; or several, whose samples take turns."""

    part: str
    subject: str
    open: Callable[[], Iterator[Recording]]
    is_one: bool = True


def read_arrays(tree: Tree, options: ReadOptions) -> Iterator[Recording]:
    """The recordings of a tree. Each can be read until the next is asked for."""
    for found in find_recordings(tree, options):
        yield from found.open()


def find_recordings(tree: Tree, options: ReadOptions) -> Iterator[Found]:
    """Decide which arrays are signals, what their dimensions are, and whose each row is."""
    cache, parts = ChunkCache(SHARED_BYTES), set()
    for branch in branches(tree, options.rows):
        for found in _in_branch(branch, options, cache):
            if found.part in parts:
                raise InputError(f"two of its recordings are called {found.part!r}; rename one")
            parts.add(found.part)
            yield found


def _in_branch(branch: Branch, options: ReadOptions, cache: ChunkCache) -> Iterator[Found]:
    signals = Signals(branch.tree, options.columns)
    excerpt = SampleReader(signals.tree, options, cache).excerpt
    structure = structure_of(signals, options, excerpt, branch.labels)
    try:
        structure = with_spans(structure)
    except InterleavedError as error:
        if branch.labels or structure.of_recordings or structure.groups[1:]:
            raise
        reader = SampleReader(structure.tree, options, cache)
        yield Found("", "", partial(reader.interleaved, structure, error.keys), is_one=False)
        return
    reader = SampleReader(structure.tree, options, cache)
    for row in rows_of(branch, structure):
        opener = partial(_recording, reader, structure, row)
        yield Found(row.owner.part, row.owner.keys.get("subject", ""), opener)


def _recording(
    reader: SampleReader, structure: Structure, row: Row
) -> Generator[Recording, None, None]:
    """The signals of one row, at their own rates, on one clock."""
    with ExitStack() as stack:
        opened = (reader.recordings(structure, group, row) for group in structure.groups)
        whole = on_one_clock([next(stack.enter_context(closing(one))) for one in opened])
        metadata = dict(row.metadata)
        stamps = structure.groups[0][0].stamps
        if stamps and structure.tree[stamps].is_coordinate and not whole.start:
            metadata["time_offset"] = as_text(round(whole.origin or 0.0, 9))
        yield dataclasses.replace(
            whole,
            part=row.owner.part,
            keys=dict(row.owner.keys),
            metadata=metadata,
            evidence=whole.evidence | row.owner.evidence | {"structure": str(structure)},
            notices=list(dict.fromkeys([*structure.notices, *whole.notices])),
        )
