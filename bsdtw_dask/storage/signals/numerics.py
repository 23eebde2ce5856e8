"""A source's numerics, in one array beside its signals: a number, a time and a value for each."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.storage.catalogue.channels import NumericsEntry, StoredArray
from bsdtw_dask.storage.files import new_array
from bsdtw_dask.storage.signals.array_reader import ArrayReader
from bsdtw_dask.storage.signals.coding import CHUNK, Coding, Samples
from bsdtw_dask.storage.signals.updating import UpdatingWriter
from bsdtw_dask.storage.signals.writer import SignalWriter, flush_signals
from bsdtw_dask.storage.spans import Span

_CODING, _STEP = Coding(dtype="float64"), 3 * (CHUNK // 4)
SAME_INSTANT = 0.01
"""Seconds. Where two files overlap, a reading this near to the earlier file's last is the same."""


def write_numerics(
    cohort: Location,
    generation: int | None,
    names: Sequence[tuple[str, str]],
    blocks: Iterable[Samples],
    kept: Sequence[Span] | None = None,
) -> tuple[NumericsEntry, ...]:
    """Those within the spans `kept`, if any are given. Without a generation nothing is written."""
    writer = UpdatingWriter(cohort, generation, 1.0, _CODING, None)
    for rows in blocks:
        writer.append((rows if kept is None else rows[_within(rows, kept)]).reshape(-1))
    if not writer.samples:
        return ()
    channel = writer.close("", "", "")
    unwritten = StoredArray("", 1.0, channel.samples, 0, channel.digest)
    return (NumericsEntry(channel.pieces[0].stored if channel.pieces else unwritten, tuple(names)),)


def erased(cohort: Location, generation: int, stored: StoredArray, kept: list[Span]) -> StoredArray:
    """A copy of the array, with NaN in all rows outside some spans.

    Of a damaged array, the copy is only a name, so that it is still known to need repair.
    """
    writer = SignalWriter(cohort, generation, 1.0, _CODING)
    try:
        for rows in _rows(cohort, stored):
            writer.append(np.where(_within(rows, kept)[:, None], rows, np.nan).reshape(-1))
    except InputError:
        writer.discard()
        return replace(stored, array=new_array(generation))
    flush_signals(cohort, [copy := writer.close()])
    return copy


def read_numerics(
    cohort: Location, entries: Iterable[NumericsEntry]
) -> Iterator[tuple[str, str, Samples, Samples]]:
    """A name, its units, some times on the recording's clock, and their values."""
    covered: dict[str, float] = {}
    for entry in entries:
        latest = dict(covered)
        for rows in _rows(cohort, entry.stored):
            rows = rows[_within(rows, [(entry.start, entry.stop)])]
            for number in np.unique(rows[:, 0]).tolist():
                (name, units), own = entry.names[int(number)], rows[rows[:, 0] == number]
                times = own[:, 1] + entry.shift
                is_new = times > covered.get(name, -np.inf) + SAME_INSTANT
                latest[name] = max(latest.get(name, -np.inf), times.max())
                yield name, units, times[is_new], own[is_new, 2]
        covered = latest


def _rows(cohort: Location, stored: StoredArray) -> Iterator[Samples]:
    read = ArrayReader(cohort, stored)
    return (read(first, first + _STEP).reshape(-1, 3) for first in range(0, stored.samples, _STEP))


def _within(rows: Samples, kept: Sequence[Span]) -> Any:
    """As for samples, clocks count in microseconds."""
    times = rows[:, 1] + 1e-6
    return np.any(
        [np.zeros(len(rows), bool), *((times >= a) & (times < b) for a, b in kept)], axis=0
    )
