"""Turning staged pieces, and what an earlier run published, into the finished store."""

import itertools
import logging
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from bsdtw_dask.dataflow import detect_task, execution
from bsdtw_dask.dataflow.planning import Ledger, Series, key_of
from bsdtw_dask.storage import publishing, staging
from bsdtw_dask.storage.arrays import Metadata
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.lock import Lock
from bsdtw_dask.storage.publishing import CHUNK, Slice
from bsdtw_dask.storage.results import Columns, Results

logger = logging.getLogger(__name__)


def carried(key: str) -> str:
    """The key under which a published series is staged again."""
    return f"{key} carried"


def published_series(results: Results | None) -> dict[str, int]:
    """The index of each finished series, by key."""
    if results is None:
        return {}
    names = zip(
        *(results[n].tolist() for n in ("recording", "channel", "signal", "digest")), strict=True
    )
    return {key_of(*name): i for i, name in enumerate(names) if results["status"][i] == "ok"}


def publish(
    location: Location,
    attributes: dict[str, Any],
    plan: Sequence[Series],
    ledger: Ledger,
    earlier: Results | None,
    lock: Lock,
) -> None:
    """Write the store, unless it already holds just this. The old one stands until the end."""
    published = published_series(earlier)
    finished = [series for series in plan if series.row.status == "ok"]
    for series in finished:
        if earlier and series.key in published:
            series.row.beat_count = int(earlier["beat_count"][published[series.key]])
            series.row.tally = publishing.published_tally(earlier, published[series.key])
        else:
            for piece in _chain(ledger, series):
                series.row.beat_count += piece.stored.count
                series.row.tally.add(piece.tally)
    table = publishing.series_table([series.row for series in plan])
    if earlier and _holds(earlier, table, attributes):
        (location / staging.FOLDER).remove()
        return
    if earlier:
        _carry_over(
            earlier, {s.key: published[s.key] for s in finished if s.key in published}, ledger
        )
        if (location / "features").exists():
            logger.warning("%s: its beats change, so run `bsdtw features` again", location)

    lock.confirm()
    publishing.begin(location, attributes)
    pieces = [
        (piece.stored, index)
        for index, series in enumerate(plan)
        if series.row.status == "ok"
        for piece in _chain(ledger, series)
    ]
    widest = max(
        (len(series.inputs) for series in finished if series.row.signal == "multi"), default=0
    )
    arrays = publishing.beat_arrays(int(table["beat_count"].sum()), widest)
    for _ in execution.run(
        "Writing results", partial(_write, location, arrays), list(_chunks(pieces))
    ):
        pass
    lock.confirm()
    publishing.finish(location, attributes, arrays, table)


def _chain(ledger: Ledger, series: Series) -> list[staging.Piece]:
    key = series.key
    return ledger.chain(carried(key) if ledger.is_whole(carried(key)) else key)


def _holds(results: Results, table: Columns, attributes: dict[str, Any]) -> bool:
    return attributes.items() <= results.attributes.items() and all(
        np.array_equal(values, results[name], equal_nan=values.dtype.kind == "f")
        for name, values in table.items()
    )


def _carry_over(earlier: Results, indices: dict[str, int], ledger: Ledger) -> None:
    shares = [
        (share, index)
        for key, index in sorted(indices.items(), key=lambda item: item[1])
        for share in ledger.missing(carried(key), int(earlier["beat_count"][index]) + 1, CHUNK)
    ]
    by_chunk = itertools.groupby(shares, lambda s: (earlier.offsets[s[1]] + s[0].first) // CHUNK)
    batches = [list(batch) for _, batch in by_chunk]
    for pieces in execution.run(
        "Keeping beats", partial(detect_task.carry_over, earlier.location), batches
    ):
        ledger.add(pieces)


def _chunks(pieces: Sequence[tuple[staging.Stored, int]]) -> Iterator[list[tuple[int, Slice]]]:
    """The slices that fill each chunk, with the place where each goes."""
    batch, position = [], 0
    for stored, series in pieces:
        first = 0
        while first < stored.count:
            stop = min(stored.count, first + CHUNK - position % CHUNK)
            batch.append((position, Slice(stored, first, stop, series)))
            position, first = position + stop - first, stop
            if position % CHUNK == 0:
                yield batch
                batch = []
    if batch:
        yield batch


def _write(location: Location, arrays: dict[str, Metadata], batch: list[tuple[int, Slice]]) -> None:
    publishing.write_beats(location, arrays, batch[0][0], [part for _, part in batch])
