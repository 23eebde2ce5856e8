"""A table with a column for each channel, and perhaps one for time, as a recording."""

import itertools
import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.names import LOWEST_FS
from bsdtw_dask.readers.recording import (
    BLOCK,
    DAY,
    Blocks,
    Numeric,
    Recording,
    Samples,
    Waveform,
    check_gap,
    check_size,
    from_unix,
    merge_channels,
    rate_from,
    select_channels,
    shifted,
    unix_unit,
)
from bsdtw_dask.readers.tables.names import TIME_UNITS
from bsdtw_dask.readers.tables.scaling import Scaling
from bsdtw_dask.readers.timing.dates import SERIAL_DAYS, from_serial_day
from bsdtw_dask.readers.timing.resampling import StampedRows
from bsdtw_dask.readers.timing.rows import TimedRows
from bsdtw_dask.readers.timing.spools import Spool, spool_file
from bsdtw_dask.readers.timing.stamps import Timebase, find_timebase, round_rate

HIGHEST_INFERRED_FS = 5000.0
ANY_SERIAL_DAY = (2e4, 3e6)
"""Dates as spreadsheets, MATLAB or astronomers count them, each from another day."""
MOST_INTERLEAVED, FEWEST_STEPS = 24, 20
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
    usual_unit: float | None = None
    """That of stamps which name none and are no Unix times, if it need not be guessed."""
    is_clock: bool = False
    """They were dates or clock times, and are now seconds."""
    origin: float | None = None
    """The stamp that `start` speaks of, if that is not the first."""
    evidence: str = "stated in the file"
    """For its rate."""
    scalings: dict[int, Scaling] = field(default_factory=dict)
    """What has been done to the numbers of some channels."""


def recordings(table: SampleTable, fs: float | None) -> Generator[Recording, None, None]:
    """The table's one recording. It can be read until the next is asked for."""
    if not table.timed:
        if not (table.fs or fs):
            _refuse_unnamed_time(table)
        rate = rate_from(table.fs, fs, table.notices, "it has no time column and states no rate")
        table = replace(table, evidence=table.evidence if table.fs else "--fs")
        if not sparse(itertools.islice(table.rows(), 1)).any():
            yield _recording(table, rate, lambda some: _columns(table.rows(), some), table.start())
            return
        numbered = partial(_with_time_column, table.rows, rate)
        table = replace(table, rows=numbered, time_unit=1.0, fs=rate, origin=None)
    with spool_file() as disk:
        rows = TimedRows(disk, len(table.names))
        rows.fill(table.rows(), table.notices)
        if not (table.time_unit or unix_unit(rows.origin)):
            table = replace(table, time_unit=table.usual_unit)
        first = rows.origin if table.origin is None else table.origin
        start, unit = table.start(), rough_unit(table, rows.step, rows.origin, fs, [])
        has_few = rows.stamps.rows < 3 and not (table.fs or fs)
        if unit and (has_few or rows.step * unit > 2 / LOWEST_FS):
            recording = _slow(table, rows, unit, fs)
        else:
            clock = shifted(start, (rows.origin - first) * (unit or 1))
            steps = rows.put_in_order(unit or 1, clock, table.notices)
            _refuse_interleaved(rows)
            recording, unit = _fast(table, rows, fs)
            recording.steps = steps
        recording.start = shifted(start, (rows.origin - first) * unit)
        recording.has_stamps = table.is_clock or not start
        if not start:
            recording.start, kind = _date_of(rows.origin, unit, table.notices)
            recording.evidence["start"] = f"its first stamp, as {kind}" if kind else ""
        if table.timed:
            recording.origin, recording.time_unit = rows.origin * unit, unit
        yield recording


def _refuse_unnamed_time(table: SampleTable) -> None:
    """With --fs, the gaps that such a column shows would be closed."""
    for block in itertools.islice(table.rows(), 1 if table.names[1:] else 0):
        steps = np.diff(block, axis=0)
        is_rising = (steps >= 0).all(axis=0) & ((steps > 0).sum(axis=0) > FEWEST_STEPS)
        for column in np.flatnonzero(is_rising & (steps != 1).any(axis=0)).tolist():
            raise InputError(
                f"no column is called as a time is, but {table.names[column]!r} only rises; if it "
                "is the time, give it that name, and otherwise pass --fs"
            )


def _date_of(stamp: float, unit: float, notices: list[str]) -> tuple[str, str]:
    """The date and time that a number stands for, if any, and how it is counted."""
    if unit <= 1 and unix_unit(stamp * unit) == 1:
        return from_unix(stamp * unit), "Unix time"
    for who in SERIAL_DAYS if unit == DAY else ():
        if start := from_serial_day(stamp, who):
            notices.append(f"its times are days as {who} counts them, so it starts on {start}")
            return start, f"a day as {who} counts them"
    return "", ""


def _slow(table: SampleTable, rows: TimedRows, unit: float, fs: float | None) -> Recording:
    """A table of numerics. As waveforms its columns have a rate, if they keep to one."""
    recording = _recording(replace(table, names=[], units=[]), 1.0, partial(_columns, []), "")
    if not rows.goes_back:
        with suppress(InputError):
            quiet = replace(table, notices=[])
            recording = _on_even_grid(quiet, rows.stamps, rows.values, rows.origin, fs)[0]
    numerics = [_numeric(table, rows, column, unit) for column in range(len(table.names))]
    return replace(recording, numerics=numerics, notices=table.notices)


def _fast(table: SampleTable, rows: TimedRows, fs: float | None) -> tuple[Recording, float]:
    """Waveforms, among which a column that is seldom filled has a rate of its own."""
    whole, unit = _on_even_grid(table, rows.stamps, rows.values, rows.origin, fs)
    is_sparse = sparse(rows.values.blocks(BLOCK // 4))
    recording = select_channels(whole, np.flatnonzero(~is_sparse).tolist())
    for column in np.flatnonzero(is_sparse).tolist():
        own, offset = _own_rate(table, rows.stamps, rows.values, column, unit)
        if own.is_slow:
            own.numerics = [_numeric(table, rows, column, unit).later(-offset)]
        recording = merge_channels(recording, own, offset)
    return recording, unit


def _numeric(table: SampleTable, rows: TimedRows, column: int, unit: float) -> Numeric:
    def readings() -> Iterator[Samples]:
        spools = (spool.blocks(BLOCK // 4) for spool in (rows.stamps, rows.values))
        for times, values in zip(*spools, strict=True):
            known = ~np.isnan(values[:, column])
            yield np.column_stack([times[known, 0] * unit, values[known, column]])

    return Numeric(table.names[column], table.units[column], readings)


def _refuse_interleaved(rows: TimedRows) -> None:
    """Rows that share each stamp, and are each nearer to the next of their turn, are several."""
    times, values = (spool.read(0, BLOCK // 32) for spool in (rows.stamps, rows.values))
    sizes = np.diff(np.flatnonzero(np.diff(times[:, 0])))
    if len(sizes) < 50 or not 1 < (turn := int(np.median(sizes))) <= MOST_INTERLEAVED:
        return
    values = values[:, ~np.isnan(values).any(axis=0)]
    near, far = (np.abs(values[lag:] - values[:-lag]).mean(axis=0) for lag in (1, turn))
    if len(near) and (far < near / 2).sum() > len(near) / 2:
        raise InputError(
            f"its rows take turns among {turn} signals or patients; name the column that tells "
            "them apart in a settings file"
        )


def _on_even_grid(
    table: SampleTable, stamps: Spool, values: Spool, origin: float, fs: float | None
) -> tuple[Recording, float]:
    """The rows on an even grid, and the seconds in the stamps' unit."""
    given = table.fs or fs
    try:
        timebase = find_timebase(stamps)
        unit = table.time_unit or infer_unit(
            timebase.step, origin, given, table.notices, table.ticks
        )
    except InputError:
        if given is None:
            raise
        table = replace(table, evidence=table.evidence if table.fs else "--fs")
        return _recording(table, given, partial(_with_gaps, values, {}), ""), table.time_unit or 1.0
    rate, precision = 1 / (timebase.step * unit), timebase.precision
    agrees = given is not None and abs(given - rate) <= precision * rate
    rate = rate_from(given if agrees else round_rate(rate, precision), fs, table.notices, "")
    check_size(0, rate)
    gaps = _gaps(timebase, unit, rate, stamps.rows)
    stamped = StampedRows(stamps, values, timebase, unit)
    table = replace(table, evidence=f"its stamps, {timebase.step * unit:.6g} s apart")
    if rate < LOWEST_FS / 2 or not ((true := stamped.are_true()) or stamped.are_uneven(gaps, rate)):
        return _recording(table, rate, partial(_with_gaps, values, gaps), ""), unit
    rate = float(round(rate))
    table.notices.append(f"its rows are unevenly spaced, so it is resampled to {rate:g} Hz")
    check_size(stamped.times(stamps.rows - 1, stamps.rows)[0] * rate, rate)
    blocks = partial(stamped.resampled, rate, true or stamped.are_steady())
    return _recording(table, rate, blocks, ""), unit


def sparse(blocks: Iterable[Samples]) -> Any:
    """Which columns are filled only in every few rows."""
    rows, filled, runs = 0, np.zeros(1), np.zeros(1)
    for block in blocks:
        known = ~np.isnan(block)
        rows, filled = rows + len(block), filled + known.sum(axis=0)
        runs = runs + (known[1:] > known[:-1]).sum(axis=0) + known[:1].sum(axis=0)
    return (filled < SPARSE_SHARE * rows) & (filled < SPARSE_RUN * runs)


def _with_time_column(rows: Callable[[], Iterable[Samples]], fs: float) -> Iterator[Samples]:
    done = 0
    for block in rows():
        yield np.column_stack([(done + np.arange(len(block))) / fs, block])
        done += len(block)


def _own_rate(
    table: SampleTable, stamps: Spool, values: Spool, column: int, unit: float
) -> tuple[Recording, float]:
    """A sparse column by the stamps of its own rows, and the seconds at which it starts."""
    own = SampleTable([table.names[column]], [table.units[column]], list, True, unit)
    own.scalings = {0: table.scalings.get(column, Scaling())}
    times, filled = Spool(stamps.disk, 1), Spool(stamps.disk, 1)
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


def _recording(
    table: SampleTable, fs: float, blocks: Callable[[Sequence[int]], Blocks], start: str
) -> Recording:
    waveforms = [Waveform(n, fs, u) for n, u in zip(table.names, table.units, strict=True)]
    for column, one in enumerate(waveforms):
        scaling = table.scalings.get(column, Scaling())
        units = scaling.units_of(one.units) if fs >= LOWEST_FS else one.units
        about = {"fs": table.evidence} | ({"scale": scaling.evidence} if scaling.evidence else {})
        waveforms[column] = one._replace(units=units, coding=scaling.as_coding, evidence=about)
    evidence_of_start = {"start": "its first stamp"} if table.timed else {}
    return Recording(waveforms, blocks, start, notices=table.notices, evidence=evidence_of_start)


def _columns(blocks: Iterable[Samples], chosen: Sequence[int]) -> Blocks:
    for block in blocks:
        yield from ((index, block[:, index]) for index in chosen)


def rough_unit(
    table: SampleTable, step: float, origin: float, fs: float | None, notices: list[str]
) -> float | None:
    """The seconds in the unit of stamps about `step` apart; None if that is not known."""
    if table.time_unit or not step > 0:
        return table.time_unit or unix_unit(origin)
    try:
        return infer_unit(step, origin, table.fs or fs, notices, table.ticks)
    except InputError:
        return None


def infer_unit(
    step: float, origin: float, given: float | None, notices: list[str], ticks: bool = False
) -> float:
    """The one unit in which the stamps are Unix times, or give a waveform's rate."""
    units = [1.0, 1e-3, 1e-6, 1e-9]
    if not ticks and (unit := unix_unit(origin)) and step * unit < DAY:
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
    if ANY_SERIAL_DAY[0] < origin < ANY_SERIAL_DAY[1]:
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
    borders = itertools.pairwise(sorted({0, *gaps, values.rows}))
    return values.as_waveforms(((gaps.get(a, 0), a, b) for a, b in borders), chosen)
