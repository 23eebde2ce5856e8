"""Pieces of a signal whose stamps step back: they are out of order, or the clock was set.

Sorting mends the first and ruins the second. Pieces that overlap once they are sorted were not out
of order, and are joined only if their samples go on unbroken.
"""

import datetime
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.recording import Samples
from bsdtw_dask.readers.timing.zones import is_repeated_somewhere
from bsdtw_dask.storage.spans import ClockStep

HOUR, LONGEST_PAUSE = 3600.0, 60.0
"""Seconds by which summer time moves a clock, and that may be lost as it does."""
CHANGING_HOURS = range(5)
NEIGHBOURS, BEND = 256, 2.0
"""A signal goes on if it bends at most twice as sharply as it does in so many samples nearby."""


class Pieces(NamedTuple):
    """Unbroken stretches in the order of their file, in seconds from the start of the first."""

    starts: Samples
    stops: Samples
    slack: float
    """How far two may overlap by the error of their stamps."""
    goes_on: Callable[[int], bool]
    """Whether the samples of one continue those of the one before."""
    place: Callable[[int], str]
    """Where one begins in the file, in words."""
    clock: str = ""
    """The date and time of the first, if known."""


class Order(NamedTuple):
    """How to put them on one steady clock."""

    indices: NDArray[np.intp]
    shifts: Samples
    """Seconds to add to the stamps of each, in the order of the file."""
    steps: list[ClockStep]


def put_in_order(pieces: Pieces, notices: list[str]) -> Order:
    """Raises if stamps overlap, and the samples do not show that the clock was set."""
    shifts = np.zeros(len(pieces.starts))
    for index, shift in _summer_time(pieces):
        shifts[index] = shift
        change = "ends" if shift > 0 else "begins"
        notices.append(f"summer time {change} {pieces.place(index)}")
    starts, stops = (times + shifts.cumsum() for times in pieces[:2])
    indices = np.arange(len(starts))
    back = np.flatnonzero((starts[1:] < starts[:-1]) | (starts[1:] < stops[:-1] - pieces.slack)) + 1
    by_time = np.argsort(starts, kind="stable")
    if len(back) and (starts[by_time[1:]] >= stops[by_time[:-1]] - pieces.slack).all():
        notices.append(f"its samples are out of order, as {pieces.place(back[0])}, and are sorted")
        indices, back = by_time, back[:0]
    found = [(index, stops[index - 1] - starts[index]) for index in back.tolist()]
    for index, step in found:
        check_step(pieces, index, step)
        shifts[index] += step
    notices += steps_back(pieces, found)
    total = shifts.cumsum()
    steps = [
        ClockStep(float(pieces.stops[k - 1] + total[k - 1]), float(shifts[k]))
        for k in shifts.nonzero()[0]
    ]
    return Order(indices, total, steps)


def check_step(pieces: Pieces, index: int, seconds: float) -> None:
    """Refuse a step back unless the samples go on. One to the first stamp is a new beginning."""
    is_restart = abs(pieces.starts[index]) <= pieces.slack < seconds
    if is_restart or not pieces.goes_on(index):
        raise InputError(
            f"time runs backwards by {seconds:.4g} s {pieces.place(index)}, and other samples "
            "begin there; if a column says whose they are, name it in a settings file, and "
            "otherwise split the file there"
        )


def steps_back(pieces: Pieces, steps: Sequence[tuple[int, float]]) -> list[str]:
    """A notice, if the clock is set back at any piece."""
    more = f" and at {len(steps) - 1} other places" if steps[1:] else ""
    return [
        f"its clock is set back by {seconds:.4g} s {pieces.place(index)}{more}"
        for index, seconds in steps[:1]
    ]


def _summer_time(pieces: Pieces) -> Iterator[tuple[int, float]]:
    """The pieces at which it changes. Among shuffled pieces, an hour's step is chance."""
    jumps, error = pieces.starts[1:] - pieces.stops[:-1], 2 * pieces.slack
    if np.count_nonzero(jumps < -LONGEST_PAUSE) > 1:
        return
    for k in np.flatnonzero((jumps > -HOUR - error) & (jumps < LONGEST_PAUSE - HOUR)).tolist():
        if _is_changing_hour(pieces, k, LONGEST_PAUSE) or pieces.goes_on(k + 1):
            yield k + 1, HOUR
    for k in np.flatnonzero((jumps >= LONGEST_PAUSE - HOUR) & (jumps < -LONGEST_PAUSE)).tolist():
        if _is_in_repeated_hour(pieces, k):  # it ended in a gap
            yield k + 1, HOUR
    for k in np.flatnonzero(np.abs(jumps - HOUR) < error).tolist():
        if _is_changing_hour(pieces, k, error) and pieces.goes_on(k + 1):
            yield k + 1, -HOUR


def _is_in_repeated_hour(pieces: Pieces, index: int) -> bool:
    """Whether a piece ends at a time that comes twice in some zone, and the next begins at one."""
    if not pieces.clock or (start := datetime.datetime.fromisoformat(pieces.clock)).tzinfo:
        return False
    times = pieces.stops[index] - 1, pieces.starts[index + 1]
    return all(is_repeated_somewhere(start + datetime.timedelta(seconds=t)) for t in times)


def _is_changing_hour(pieces: Pieces, index: int, error: float) -> bool:
    """Whether a piece ends on a whole hour of the night, on a clock without a zone."""
    if not pieces.clock or (start := datetime.datetime.fromisoformat(pieces.clock)).tzinfo:
        return False
    seconds = HOUR * start.hour + 60 * start.minute + start.second + start.microsecond / 1e6
    hour = round((end := seconds + pieces.stops[index]) / HOUR)
    return bool(hour % 24 in CHANGING_HOURS and abs(end - hour * HOUR) <= error)


def is_unbroken(before: Samples, after: Samples) -> bool:
    """Whether each column of some rows goes smoothly on into the next rows."""
    border = len(before) - 2
    bends = np.abs(np.diff(np.concatenate([before, after]), 2, axis=0))
    if border < 1 or len(after) < 3:
        return False
    own, others = bends[border : border + 2].max(axis=0), np.delete(bends, [border, border + 1], 0)
    known = ~np.isnan(own)
    return bool(known.any() and (own <= BEND * np.fmax.reduce(others, axis=0))[known].all())


def on_steady_clock(readings: Iterable[Samples], steps: Sequence[ClockStep]) -> Iterator[Samples]:
    """Rows of a time and a value, in the order of their file, with a waveform's `steps` undone."""
    has_passed, last = [False] * len(steps), [-np.inf] * len(steps)
    for rows in (rows.copy() for rows in readings if len(rows)):
        for k, step in enumerate(steps):
            times, at, shift = rows[:, 0], step.at, step.shift
            goes_back = (np.diff(times, prepend=last[k]) <= 0) & (times >= at - shift - 1)
            is_after = np.logical_or.accumulate((times >= at) | goes_back | has_passed[k])
            has_passed[k], last[k] = bool(is_after[-1]), times[-1]
            times += shift * is_after
        yield rows
