"""Taking the probes of sources that an earlier release has read."""

from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.dataflow.transaction import Transaction
from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.storage.catalogue.sources import Source
from bsdtw_dask.storage.signals import probes
from bsdtw_dask.storage.signals.chunk_cache import ChunkCache
from bsdtw_dask.storage.signals.pieces import SignalReader

TASK_SOURCES = 256


def take_probes(transaction: Transaction) -> set[str]:
    """Give each source that lacks them its probes, and return the origins of those."""
    rows = transaction.snapshot.sources.columns("origin", "probes")
    origins = {*rows["origin"].filter(rows["probes"].is_null()).to_pylist()}
    task = partial(_with_probes, transaction.snapshot.cohort)
    for wave in execution.waves(sorted(origins)):
        stored = transaction.snapshot.sources
        batches = list(execution.batched(stored.rows(origin=wave), lambda _: 1, TASK_SOURCES))
        probed = execution.run_in_order("Probing signals", task, batches)
        transaction.change(sources=stored.changed(one for batch in probed for one in batch))
    return origins


def _with_probes(cohort: Location, sources: list[Source]) -> list[Source]:
    """A damaged channel gives none."""
    cache, probed = ChunkCache(), []
    for source in sources:
        found = {}
        for channel in probes.probed(source.channels):
            with suppress(InputError):
                read = SignalReader(cohort, channel, cache=cache)
                found[channel.name] = probes.probes_of(read, channel.samples)
        probed.append(replace(source, probes=probes.of_source(source.channels, found)))
    return probed
