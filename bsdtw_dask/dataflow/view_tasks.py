"""After a commit, tasks write the chunks of the Zarr view that it has changed.

They are the only files that are ever replaced. So a writer that finds a later commit when it is
done marks the view as incomplete, and whoever next sees that mark writes all of it again.
"""

import itertools
from functools import partial

from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.io.location import Location, flush
from bsdtw_dask.storage import view
from bsdtw_dask.storage.arrays import Metadata
from bsdtw_dask.storage.manifests import Manifest
from bsdtw_dask.storage.root import RESULTS, read_root, write_root
from bsdtw_dask.storage.snapshot import Snapshot
from bsdtw_dask.storage.view_arrays import Block

FEWEST_CELLS, MOST_CELLS = 2**23, 2**25
"""That one task writes."""
ROUND_BYTES = 2**23
"""Of the blocks that the command holds at once."""
INCOMPLETE = {"status": "incomplete"}


def write_view(
    manifest: Manifest, snapshot: Snapshot, attributes: Metadata, shown: Snapshot | None
) -> None:
    """Make the view that of a commit: from that of `shown`, or from whatever is there."""
    store = snapshot.location
    update = view.Update(snapshot, shown)
    rounds = execution.batched(update.blocks(), lambda block: block.inputs.nbytes, ROUND_BYTES)
    first = next(rounds, [])
    if update.changes_anything:
        write_root(store, RESULTS, attributes | INCOMPLETE, {})
    root = read_root(store)
    for blocks in itertools.chain([first], rounds):
        share = sum(block.cells for block in blocks) / execution.tasks_wanted() if blocks else 0
        budget = min(max(share, FEWEST_CELLS), MOST_CELLS)
        batches = list(execution.batched(blocks, lambda block: block.cells, budget))
        list(execution.run("Writing the Zarr view", partial(_write, manifest, store), batches))
    if manifest.is_latest(store):
        update.tidy()
        if read_root(store) != root:
            return write_view(manifest, snapshot, attributes, None)
        update.complete(attributes)
    return _mark_if_overtaken(manifest, store)


def _write(manifest: Manifest, store: Location, blocks: list[Block]) -> None:
    """A task that runs late, after another commit, writes nothing."""
    if manifest.is_latest(store):
        flush([file for block in blocks for file in block.write(store)])
        _mark_if_overtaken(manifest, store)


def _mark_if_overtaken(manifest: Manifest, store: Location) -> None:
    if not manifest.is_latest(store):
        write_root(store, RESULTS, INCOMPLETE, {})
