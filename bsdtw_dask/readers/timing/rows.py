"""A table's rows on disk, each counted once and in the order of a steady clock."""

import bisect
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.recording import BLOCK, Samples
from bsdtw_dask.readers.timing.order import HOUR, NEIGHBOURS, Pieces, is_unbroken, put_in_order
from bsdtw_dask.readers.timing.spools import Spool
from bsdtw_dask.storage.spans import ClockStep

BACKWARDS_STEPS = 20
"""Usual steps by which a jittered stamp may precede the one before it."""
MAX_PIECES, FEWEST_STEPS = 10**5, 8
SHORTEST_PACKET, MOST_COPIES = 8, 4
SAME_STEP = 0.005
_ROWS = BLOCK // 4


class TimedRows:
    """Stamps that count from `origin`, in the unit of the file, and the values beside them."""

    def __init__(self, disk: IO[bytes], width: int) -> None:
        self.stamps, self.values = Spool(disk, 1), Spool(disk, width)
        self.origin = 0.0
        self._step_backs: list[int] = []
        self._last, self._copies, self._longest_step = 0.0, 0, 0.0
        self._repeats_rows = self._is_shuffled = False
        self._copied: int | None = None
        """The row that the next would repeat, while rows are being sent again."""

    def fill(self, blocks: Iterable[Samples], notices: list[str]) -> None:
        """Take rows of a stamp and values. A row without a stamp shares the last."""
        for block in _whole_packets(_stamped(blocks, notices)):
            self.origin = self.origin if self.stamps.rows else float(block[0, 0])
            from_origin = block.astype(np.float64)
            from_origin[:, 0] -= self.origin
            self._add(from_origin)
        if not self.stamps.rows:
            raise InputError("it has no rows of samples; export it again")
        if self._copies:
            notices.append(f"{self._copies} rows were sent again, and count once")
        self._stamp_between_ends()

    def _stamp_between_ends(self) -> None:
        """VitalDB stamps only the first two rows and the last. Those must agree on the rate."""
        rows = self.stamps.rows
        if rows <= FEWEST_STEPS or not 0 < self._stamp_at(1) == self._stamp_at(rows - 2):
            return
        if math.isclose(step := self._last / (rows - 1), self._stamp_at(1), rel_tol=SAME_STEP):
            self.stamps, self._longest_step = Spool(self.stamps.disk, 1), step
            for first in range(0, rows, _ROWS):
                self.stamps.append(step * np.arange(first, min(first + _ROWS, rows), dtype=float))

    @property
    def step(self) -> float:
        """Roughly the time from one row to the next."""
        return usual_step(self.stamps.read(0, _ROWS)[:, 0])

    @property
    def goes_back(self) -> bool:
        """Whether any stamp precedes the one before it by more than jitter."""
        return self._is_shuffled or bool(self._step_backs)

    def put_in_order(self, unit: float, clock: str, notices: list[str]) -> list[ClockStep]:
        """Sort pieces that came late, or undo the steps of the clock, which are returned."""
        if self._is_shuffled or len(self._step_backs) > MAX_PIECES:
            raise InputError(
                "time runs backwards all through its rows; if they are of one signal, sort them by "
                "time, and otherwise name the column that tells them apart in a settings file"
            )
        if not self._step_backs and abs(self._longest_step * unit) < HOUR:
            return []
        borders, step = self._borders(), self.step
        starts, lasts = (self._stamps_at(rows) for rows in (borders[:-1], borders[1:] - 1))
        stops = lasts + [self._last_packet(*piece) or step for piece in itertools.pairwise(borders)]
        pieces = Pieces(
            starts * unit,
            stops * unit,
            BACKWARDS_STEPS * step * unit / 2,
            lambda index: self._goes_on(borders[index]),
            lambda index: f"at data row {borders[index] + 1}",
            clock,
        )
        indices, shifts, steps = put_in_order(pieces, notices)
        if not steps and (np.diff(indices) == 1).all():
            return []
        stamps, values, earliest = self.stamps, self.values, starts[indices[0]]
        self.stamps, self.values = Spool(stamps.disk, 1), Spool(stamps.disk, values.width)
        for index in indices:
            for first in range(borders[index], borders[index + 1], _ROWS):
                stop = min(first + _ROWS, borders[index + 1])
                self.stamps.append(stamps.read(first, stop) + (shifts[index] / unit - earliest))
                self.values.append(values.read(first, stop))
        self.origin += earliest
        return steps

    def _add(self, block: Samples) -> None:
        if ((steps := np.diff(block[:, 0], prepend=self._last)) > 0)[1:].all() and steps[0] >= 0:
            self._take(block, 0.0)
            return
        count, block = len(block), block[~self._sent_twice(block)]
        self._copies += count - len(block)
        limit = BACKWARDS_STEPS * usual_step(block[:, 0])
        steps = np.diff(block[:, 0], prepend=self._last)
        back = -steps[steps < 0]
        is_far = len(back) > 0.6 * len(block) or (len(back) and np.median(back) > limit)
        if (len(back) > max(len(block) / 4, FEWEST_STEPS) and is_far) or self._is_shuffled:
            self._is_shuffled = True
            self._take(block, np.inf)
            return
        borders = np.flatnonzero((steps < -limit) | ((steps < 0) & _repeats_a_row(block)))
        for piece in np.split(block, borders):
            self._take(piece, limit)

    def _take(self, rows: Samples, limit: float) -> None:
        """Rows among which time does not step back. Those at their start may be copies."""
        if len(rows) and rows[0, 0] < self._last and self._copied is None and limit < np.inf:
            run = range(self._step_backs[-1] if self._step_backs else 0, self.stamps.rows)
            stamp = rows[0, 0]
            self._copied = run.start + bisect.bisect_left(run, stamp, key=self._stamp_at)
        if len(rows) and self._copied is not None:
            known = [
                s.read(self._copied, self._copied + len(rows)) for s in (self.stamps, self.values)
            ]
            same = _equal_rows(np.hstack(known), rows[: len(known[0])])
            count = int(np.append(same, False).argmin())
            self._copies, rows = self._copies + count, rows[count:]
            self._copied = None if len(rows) or not count else self._copied + count
            if self._copied is not None and self._copied >= self.stamps.rows:
                self._copied = None
        if not len(rows):
            return
        if rows[0, 0] < self._last - limit:
            self._step_backs.append(self.stamps.rows)
        longest = np.diff(rows[:, 0], prepend=self._last).max()
        self._last, self._longest_step = rows[-1, 0], max(self._longest_step, longest)
        self.stamps.append(rows[:, :1])
        self.values.append(rows[:, 1:])

    def _sent_twice(self, block: Samples) -> Any:
        """Which rows repeat those just before them under the same stamp: a packet, or a single row.

        Equal neighbours in a packet are samples. They are copies only if stamps have one value.
        """
        firsts = np.flatnonzero(np.diff(block[:, 0], prepend=np.nan) != 0)
        sizes, rows = np.diff(firsts, append=len(block)), np.arange(len(block))
        within, half = rows - firsts.repeat(sizes), sizes.repeat(sizes) // 2
        is_constant = np.logical_and.reduceat(_equal_rows(block, block[rows - within]), firsts)
        twins = _equal_rows(block, block[np.where(within < half, rows, rows - half)])
        is_doubled = np.logical_and.reduceat(twins, firsts) & ~is_constant & (sizes % 2 == 0)
        copies = (is_doubled & (sizes >= SHORTEST_PACKET)).repeat(sizes) & (within >= half)
        is_repeated = is_constant & (sizes > 1) & (sizes <= MOST_COPIES)
        has_signal = not _equal_rows(block[:, 1:], block[:1, 1:]).all()
        if has_signal:
            self._repeats_rows = is_repeated.sum() > 10 * np.count_nonzero(~is_constant)
        if self._repeats_rows:
            copies |= is_repeated.repeat(sizes) & (within > 0)
        return copies

    def _borders(self) -> Any:
        """The first row of each unbroken piece, and the number of rows."""
        borders, limit = {0, self.stamps.rows, *self._step_backs}, BACKWARDS_STEPS * self.step
        for first in range(0, self.stamps.rows, BLOCK):
            steps = np.diff(self.stamps.read(first, first + BLOCK + 1)[:, 0])
            usual = np.median(steps[steps > 0]) if (steps > 0).any() else 0.0
            borders.update((first + 1 + np.flatnonzero(steps > max(limit, 1.5 * usual))).tolist())
        return np.array(sorted(borders))

    def _last_packet(self, first: int, stop: int) -> float:
        """How long the rows last that share the last stamp of a piece."""
        times = self.stamps.read(max(stop - _ROWS // 16, first), stop)[:, 0]
        count = int(np.count_nonzero(times == times[-1]))
        return count * usual_step(times[: len(times) - count + 1])

    def _stamp_at(self, row: int) -> float:
        return float(self.stamps.read(row, row + 1)[0, 0])

    def _stamps_at(self, rows: Iterable[int]) -> Samples:
        return np.array(list(map(self._stamp_at, rows)))

    def _goes_on(self, row: int) -> bool:
        before = self.values.read(max(row - NEIGHBOURS, 0), row)
        return is_unbroken(before, self.values.read(row, row + NEIGHBOURS))


def usual_step(times: Samples) -> float:
    """The mean step without gaps, in any order. Rows of one packet may share a stamp."""
    steps = np.diff(np.sort(times))
    if not (steps > 0).any():
        return 0.0
    return float(steps[steps <= 10 * np.median(steps[steps > 0])].mean())


def _stamped(blocks: Iterable[Samples], notices: list[str]) -> Iterator[Samples]:
    last = np.nan
    for block in blocks:
        if np.isnan(last) and len(block) and not np.isfinite(block[0, 0]):
            block = block[np.maximum.accumulate(np.isfinite(block[:, 0]))]
            notices.append("the rows before its first time stamp are left out")
        if not np.isfinite(block[:, 0]).all():
            times = np.concatenate([[last], block[:, 0]])
            times = times[np.maximum.accumulate(np.arange(len(times)) * np.isfinite(times))]
            block = np.column_stack([times[1:], block[:, 1:]])
        if len(block):
            last = block[-1, 0]
            yield block


def _whole_packets(blocks: Iterable[Samples]) -> Iterator[Samples]:
    """The same rows, cut so that those which share a stamp stay together."""
    held = None
    for block, following in itertools.pairwise(itertools.chain(blocks, [None])):
        assert block is not None
        block, held = block if held is None else np.concatenate([held, block]), None
        if following is not None and following[0, 0] == block[-1, 0]:
            cut = len(block) - int(np.argmax(block[::-1, 0] != block[-1, 0]))
            block, held = block[:cut], block[cut:]
        yield block


def _equal_rows(left: Samples, right: Samples) -> Any:
    return ((left == right) | (np.isnan(left) & np.isnan(right))).all(axis=1)


def _repeats_a_row(block: Samples) -> Any:
    """Which rows equal the first that has their stamp, or may equal one in an earlier block."""
    firsts = np.maximum.accumulate(block[:, 0]).searchsorted(block[:, 0])
    return _equal_rows(block[firsts], block) | (block[:, 0] < block[0, 0])
