"""A table with a column for each channel, and perhaps one for time, as a recording."""

import itertools
import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.names import LOWEST_FS
from bsdtw_dask.readers.recording import (
    BLOCK,
    DAY,
    Blocks,
    Recording,
    Samples,
    Waveform,
    check_gap,
    check_size,
    from_unix,
    merge_channels,
    missing_blocks,
    rate_from,
)
from bsdtw_dask.readers.tables.names import TIME_UNITS
from bsdtw_dask.readers.timing.resampling import StampedRows
from bsdtw_dask.readers.timing.stamps import Spool, Timebase, find_timebase, round_rate

HIGHEST_INFERRED_FS = 5000.0
UNIX_SECONDS = (3e8, 3e10)
"""The range of Unix times, from 1979 to 2920. No stamp is in it in two different units."""
SERIAL_DAYS = (2e4, 3e6)
"""Dates as spreadsheets, MATLAB or astronomers count them: each from another day, so no start."""
BACKWARDS_STEPS = 20
"""Usual steps by which a jittered stamp may precede the one before it."""
SPARSE_SHARE, SPARSE_RUN = 0.85, 8
"""A column that fills fewer rows, in shorter runs, has a rate of its own."""


@dataclass
class SampleTable:
    """Columns, in blocks of rows. With `timed`, the first column holds the stamps."""

    names: list[str]
    units: list[str]
    rows: Callable[[], Iterable[Samples]]
    timed: bool = False
    time_unit: float | None = None
    fs: float | None = None
    """A rate that the file states."""
    start: Callable[[], str] = str
    """Asked once all rows have been read."""
    notices: list[str] = field(default_factory=list)
    ticks: bool = False
    """The stamps have no unit that could be guessed."""


def recordings(table: SampleTable, fs: float | None) -> Generator[Recording, None, None]:
    """The table's one recording. It can be read until the next is asked for."""
    if not table.timed:
        rate = rate_from(table.fs, fs, table.notices, "it has no time column and states no rate")
        if not _sparse(itertools.islice(table.rows(), 1)).any():
            yield _recording(table, rate, lambda some: _columns(table.rows(), some), table.start())
            return
        rows = partial(_with_time_column, table.rows, rate)
        table = replace(table, rows=rows, time_unit=1.0, fs=rate)
    with ExitStack() as stack:
        stamps, values = (stack.enter_context(closing(Spool(n))) for n in (1, len(table.names)))
        origin = _spool(table, stamps, values)
        whole, unit = _on_even_grid(table, stamps, values, origin, fs)
        unix = UNIX_SECONDS[0] < origin * unit < UNIX_SECONDS[1] and unit <= 1
        whole.start = table.start() or (from_unix(origin * unit) if unix else "")
        sparse = _sparse(values.blocks(BLOCK // 4))
        parts = [
            _own_rate(table, stamps, values, c, unit, stack)
            for c in np.flatnonzero(sparse).tolist()
        ]
        dense = np.flatnonzero(~sparse).tolist()
        recording = _select_channels(whole, dense)
        yield reduce(lambda one, part: merge_channels(one, *part), parts, recording)


def _on_even_grid(
    table: SampleTable, stamps: Spool, values: Spool, origin: float, fs: float | None
) -> tuple[Recording, float]:
    """The rows on an even grid, and the seconds in the stamps' unit."""
    given = table.fs or fs
    try:
        timebase = find_timebase(stamps)
        unit = table.time_unit or infer_unit(timebase, origin, given, table.notices, table.ticks)
    except InputError:
        if given is None:
            raise
        return _recording(table, given, partial(_with_gaps, values, {}), ""), table.time_unit or 1.0
    rate, precision = 1 / (timebase.step * unit), timebase.precision
    agrees = given is not None and abs(given - rate) <= precision * rate
    rate = rate_from(given if agrees else round_rate(rate, precision), fs, table.notices, "")
    gaps = _gaps(timebase, unit, rate, stamps.rows)
    stamped = StampedRows(stamps, values, timebase, unit)
    if rate < LOWEST_FS / 2 or not ((true := stamped.are_true()) or stamped.are_uneven(gaps, rate)):
        return _recording(table, rate, partial(_with_gaps, values, gaps), ""), unit
    rate = float(round(rate))
    table.notices.append(f"its rows are unevenly spaced, so it is resampled to {rate:g} Hz")
    blocks = partial(stamped.resampled, rate, true or stamped.are_steady())
    return _recording(table, rate, blocks, ""), unit


def _sparse(blocks: Iterable[Samples]) -> Any:
    """Which columns are filled only in every few rows."""
    rows, filled, runs = 0, np.zeros(1), np.zeros(1)
    for block in blocks:
        known = ~np.isnan(block)
        rows, filled = rows + len(block), filled + known.sum(axis=0)
        runs = runs + (known[1:] > known[:-1]).sum(axis=0)
    return (filled < SPARSE_SHARE * rows) & (filled < SPARSE_RUN * runs)


def _with_time_column(rows: Callable[[], Iterable[Samples]], fs: float) -> Iterator[Samples]:
    done = 0
    for block in rows():
        yield np.column_stack([(done + np.arange(len(block))) / fs, block])
        done += len(block)


def _own_rate(
    table: SampleTable, stamps: Spool, values: Spool, column: int, unit: float, stack: ExitStack
) -> tuple[Recording, float]:
    """A sparse column by the stamps of its own rows, and the seconds at which it starts."""
    own = SampleTable([table.names[column]], [table.units[column]], list, True, unit)
    times, filled = (stack.enter_context(closing(Spool(1))) for _ in range(2))
    first = math.nan
    for some, block in zip(stamps.blocks(BLOCK // 4), values.blocks(BLOCK // 4), strict=True):
        if (known := ~np.isnan(block[:, column])).any():
            first = first if times.rows else some[known][0, 0]
            times.append(some[known] - first)
            filled.append(block[known, column])
    mean = times.rows / (unit * times.read(times.rows - 1, times.rows)[0, 0] or math.inf) or 1.0
    try:
        return _on_even_grid(own, times, filled, 0.0, None)[0], first * unit
    except InputError:  # a few readings, at no rate at all
        return _recording(own, min(mean, 1.0), partial(_with_gaps, filled, {}), ""), first * unit


def _select_channels(recording: Recording, kept: list[int]) -> Recording:
    def blocks(chosen: Sequence[int]) -> Blocks:
        for index, samples in recording.blocks([kept[index] for index in chosen]):
            yield kept.index(index), samples

    return replace(recording, waveforms=[recording.waveforms[i] for i in kept], blocks=blocks)


def _recording(
    table: SampleTable, fs: float, blocks: Callable[[Sequence[int]], Blocks], start: str
) -> Recording:
    waveforms = [Waveform(n, fs, u) for n, u in zip(table.names, table.units, strict=True)]
    return Recording(waveforms, blocks, start, notices=table.notices)


def _columns(blocks: Iterable[Samples], chosen: Sequence[int]) -> Blocks:
    for block in blocks:
        yield from ((index, block[:, index]) for index in chosen)


def _spool(table: SampleTable, stamps: Spool, values: Spool) -> float:
    """Copy the rows to spools, and return the first stamp. A row without one shares the last."""
    origin = last = math.nan
    for block in table.rows():
        if not stamps.rows and len(block) and not np.isfinite(block[0, 0]):
            block = block[np.maximum.accumulate(np.isfinite(block[:, 0]))]
            table.notices.append("the rows before its first time stamp are left out")
        if not len(block):
            continue
        times = np.concatenate([[last], block[:, 0]])
        times = times[np.maximum.accumulate(np.arange(len(times)) * np.isfinite(times))]
        if not stamps.rows:
            origin = times[0] = times[1]
        steps = np.diff(times)
        usual = np.median(steps[steps > 0]) if (steps > 0).any() else 0.0
        if (back := steps < -BACKWARDS_STEPS * usual).any() or (steps < 0).mean() > 0.5:
            row = stamps.rows + int(back.argmax()) + 1
            raise InputError(
                f"time runs backwards at data row {row}; sort the rows, or split the file"
            )
        stamps.append(times[1:] - origin)
        values.append(block[:, 1:])
        last = times[-1]
    if not stamps.rows:
        raise InputError("it has no rows of samples; export it again")
    return origin


def infer_unit(
    timebase: Timebase, origin: float, given: float | None, notices: list[str], ticks: bool = False
) -> float:
    """The one unit in which the stamps are Unix times, or give a waveform's rate."""
    units, step = [1.0, 1e-3, 1e-6, 1e-9], timebase.step
    for unit in () if ticks else units:
        if UNIX_SECONDS[0] < origin * unit < UNIX_SECONDS[1] and step * unit < 100:
            return unit
    if given is not None:
        near = (unit for unit in units if math.isclose(step * unit * given, 1, rel_tol=0.05))
        if unit := next(near, 1 / given / step if step == 1 or ticks else 0.0):
            return unit
    if ticks:
        raise InputError("its time column counts ticks of unknown length; pass --fs")
    if step == 1:
        raise InputError(
            "its time column counts in ones, which may be samples, seconds or milliseconds; "
            "pass --fs, or put the unit in its name, as in time_ms"
        )
    if SERIAL_DAYS[0] < origin < SERIAL_DAYS[1]:
        units.append(DAY)
    unit = next((u for u in units if LOWEST_FS <= 1 / (step * u) <= HIGHEST_INFERRED_FS), 1.0)
    if unit != 1:
        notices.append(
            f"its time column has no unit; only {TIME_UNITS[unit].split()[-1]} give a waveform's "
            f"rate, {1 / (step * unit):.6g} Hz"
        )
    return unit


def _gaps(timebase: Timebase, unit: float, fs: float, rows: int) -> dict[int, int]:
    """The number of samples missing before some rows."""
    seconds = timebase.gap_lengths * unit
    if len(seconds):
        check_gap(seconds.max(), f"at data row {timebase.gap_rows[seconds.argmax()] + 1}")
    missing = np.diff(np.round(seconds.cumsum() * fs), prepend=0).astype(np.int64)
    check_size(rows + missing.sum(), fs)
    return dict(zip(timebase.gap_rows.tolist(), missing.tolist(), strict=True))


def _with_gaps(values: Spool, gaps: dict[int, int], chosen: Sequence[int]) -> Blocks:
    borders = sorted({*range(0, values.rows, BLOCK // 4), *gaps, values.rows})
    for first, stop in itertools.pairwise(borders):
        block = values.read(first, stop)
        for index in chosen:
            yield from missing_blocks(index, gaps.get(first, 0))
            yield index, block[:, index]
