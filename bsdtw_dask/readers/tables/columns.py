"""A table with a column for each channel, and perhaps one for time, as a recording."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.names import LOWEST_FS
from bsdtw_dask.readers.recording import (
    BLOCK,
    Blocks,
    Recording,
    Samples,
    Waveform,
    check_gap,
    check_size,
    from_unix,
    gap,
    rate_from,
)
from bsdtw_dask.readers.timing.stamps import Spool, Timebase, find_timebase, roundest

_UNITS = {
    1.0: "s sec secs second seconds",
    1e-3: "ms msec millis millisecond milliseconds",
    1e-6: "us µs μs micros microsecond microseconds",
    1e-9: "ns nanos nanosecond nanoseconds",
    60.0: "min minute minutes",
}
_TIME_WORDS = {
    "time",
    "timer",
    "times",
    "timestamp",
    "timestamps",
    "datetime",
    "elapsed",
    "t",
    "ts",
}
_TIME_WORDS |= {"zeit", "temps", "tiempo", "tempo", "tijd", "unix", "epoch", "clock", "date"}
_COUNTER = re.compile(
    r"(index|idx|samples?|n|no|nr|row|frame|id|unnamed: \d+|__index_level_\d+__)\W*"
)
RATE_NAME = re.compile(r"(fs|sr|srate|sfreq|sampl(e|ing)[ _]?(rate|freq(uency)?))([ _]?hz)?", re.I)
HIGHEST_INFERRED_FS = 5000.0
UNIX_SECONDS = (3e8, 3e10)
"""From 1979 to 2920, so that no stamp fits two units."""
BACKWARDS_STEPS = 20
"""Usual steps by which a jittered stamp may precede the one before it."""


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def time_unit(name: str) -> float | None:
    """The seconds in the unit that a column's name mentions."""
    words = _words(name)
    return next((unit for unit, names in _UNITS.items() if words & set(names.split())), None)


def is_time(name: str) -> bool:
    """Whether a column is called as a time is."""
    words = _words(name)
    return bool(words & _TIME_WORDS or (len(words) == 1 and time_unit(name)))


def is_counter(name: str) -> bool:
    """Whether a column is called as a row number is."""
    return bool(_COUNTER.fullmatch(name.strip().lower()))


@dataclass
class Table:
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


def recordings(table: Table, fs: float | None) -> Iterator[Recording]:
    """The table's one recording. It can be read until the next is asked for."""
    if not table.timed:
        rate = rate_from(table.fs, fs, table.notices, "it has no time column and states no rate")
        yield _recording(table, rate, lambda chosen: _columns(table.rows(), chosen), table.start())
        return
    with closing(Spool(1)) as stamps, closing(Spool(len(table.names))) as values:
        origin = _spool(table, stamps, values)
        given = table.fs or fs
        try:
            timebase = find_timebase(stamps)
            unit = table.time_unit or infer_unit(timebase, origin, given, table.notices)
        except InputError:
            if given is None:
                raise
            timebase, unit = Timebase(1 / given, 0, 0, np.empty(0, np.int64), np.empty(0)), 1.0
        rate, precision = 1 / (timebase.step * unit), timebase.precision
        agrees = given is not None and abs(given - rate) <= precision * rate
        rate = rate_from(given if agrees else roundest(rate, precision), fs, table.notices, "")
        gaps = _gaps(timebase, unit, rate, stamps.rows)
        _note_straying(stamps, gaps, unit, rate, table.notices)
        unix = UNIX_SECONDS[0] < origin * unit < UNIX_SECONDS[1]
        start = table.start() or (from_unix(origin * unit) if unix else "")
        yield _recording(table, rate, lambda chosen: _with_gaps(values, gaps, chosen), start)


def _recording(
    table: Table, fs: float, blocks: Callable[[Sequence[int]], Blocks], start: str
) -> Recording:
    waveforms = [Waveform(n, fs, u) for n, u in zip(table.names, table.units, strict=True)]
    return Recording(waveforms, blocks, start, notices=table.notices)


def _columns(blocks: Iterable[Samples], chosen: Sequence[int]) -> Blocks:
    for block in blocks:
        yield from ((index, block[:, index]) for index in chosen)


def _spool(table: Table, stamps: Spool, values: Spool) -> float:
    """Returns the first stamp. A row without one shares the last."""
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


def infer_unit(timebase: Timebase, origin: float, given: float | None, notices: list[str]) -> float:
    """The one unit in which the stamps are Unix times, or give a waveform's rate."""
    units, step = (1.0, 1e-3, 1e-6, 1e-9), timebase.step
    for unit in units:
        if UNIX_SECONDS[0] < origin * unit < UNIX_SECONDS[1] and step * unit < 100:
            return unit
    if given is not None:
        near = (unit for unit in units if math.isclose(step * unit * given, 1, rel_tol=0.05))
        if unit := next(near, 1 / given if step == 1 else 0.0):
            return unit
    if step == 1:
        raise InputError(
            "its time column counts in ones, which may be samples, seconds or milliseconds; "
            "pass --fs, or put the unit in its name, as in time_ms"
        )
    unit = next((u for u in units if LOWEST_FS <= 1 / (step * u) <= HIGHEST_INFERRED_FS), 1.0)
    if unit != 1:
        notices.append(
            f"its time column has no unit; only {_UNITS[unit].split()[-1]} give a waveform's "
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


def _note_straying(
    stamps: Spool, gaps: dict[int, int], unit: float, fs: float, notices: list[str]
) -> None:
    """A file whose rate changes has no one rate; say so, since its times will be off."""
    rows, skipped = np.array([-1, *gaps]), np.cumsum([0, *gaps.values()])
    worst = 0.0
    for first in range(0, stamps.rows, BLOCK):
        times = stamps.read(first, first + BLOCK)[:, 0] * unit
        fresh = np.flatnonzero(np.diff(times) > 0) + 1
        placed = first + fresh + skipped[np.searchsorted(rows, first + fresh, "right") - 1]
        worst = max(worst, np.abs(times[fresh] - placed / fs).max(initial=0))
    if worst > 1.5:
        notices.append(
            f"its time stamps stray by up to {worst:.1f} s from a constant {fs:g} Hz, and so may "
            "its beats; resample it if its rate changes"
        )


def _with_gaps(values: Spool, gaps: dict[int, int], chosen: Sequence[int]) -> Blocks:
    borders = sorted({*range(0, values.rows, BLOCK // 4), *gaps, values.rows})
    for first, stop in itertools.pairwise(borders):
        block = values.read(first, stop)
        for index in chosen:
            yield from gap(index, gaps.get(first, 0))
            yield index, block[:, index]
