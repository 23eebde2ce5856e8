"""From a time stamp on each row to a constant rate and its gaps.

Stamps may be rounded, shared by a packet or jittered, so a single long step proves nothing. A gap
is a step that lasts: every stamp after it is later, against a constant rate, than any before.
"""

import tempfile
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.recording import BLOCK, Samples

LONGEST_PACKET = 128
MIN_ROWS = 256
"""Rows either side of a step that must agree, or more where many share one stamp."""


class Spool:
    """Rows of numbers in a temporary file, so that a table is parsed once and read twice."""

    def __init__(self, width: int) -> None:
        self._file, self._width = tempfile.TemporaryFile(prefix="bsdtw-"), width  # noqa: SIM115
        self.rows = 0

    def append(self, rows: Samples) -> None:
        """Add rows at the end."""
        self._file.seek(8 * self._width * self.rows)
        self._file.write(np.ascontiguousarray(rows, np.float64).tobytes())
        self.rows += len(rows)

    def read(self, first: int, stop: int) -> Samples:
        """Rows `first` to `stop`."""
        self._file.seek(8 * self._width * first)
        data = self._file.read(8 * self._width * (stop - first))
        return np.frombuffer(data).reshape(-1, self._width)

    def blocks(self, rows: int) -> Iterator[Samples]:
        """All rows, so many at a time."""
        return (self.read(first, first + rows) for first in range(0, self.rows, rows))

    def close(self) -> None:
        """Delete the file."""
        self._file.close()


class Timebase(NamedTuple):
    """The step and the gaps of a column of time stamps, in the stamps' own unit."""

    step: float
    precision: float
    """How far off `step` might be, as a share of it."""
    jitter: float
    gap_rows: NDArray[np.int64]
    """The row after each gap."""
    gap_lengths: Samples


def find_timebase(stamps: Spool) -> Timebase:
    """Analyse stamps that do not run backwards."""
    step, radius = _first_guess(stamps)
    rows, lengths, jitter = [], [], 0.0
    elapsed = counted = 0.0
    for first, stop, left, times in _overlapping(stamps, radius):
        lateness = times - times[0] - step * np.arange(len(times))
        highest = scipy.ndimage.maximum_filter1d(
            lateness, radius, origin=(radius - 1) // 2, mode="nearest"
        )
        lowest = scipy.ndimage.minimum_filter1d(
            lateness, radius, origin=-(radius // 2), mode="nearest"
        )
        steps = np.flatnonzero(lowest[1:] - highest[:-1] > step / 2) + 1
        borders = np.concatenate([[0], steps, [len(times)]])
        for before, row, after in zip(borders, steps, borders[2:], strict=False):
            if first <= left + row < stop:
                earlier = lateness[max(before, row - radius) : row]
                later = lateness[row : min(after, row + radius)]
                rows.append(left + row)
                lengths.append((later.max() + later.min() - earlier.max() - earlier.min()) / 2)
        # Only the first stamp of a packet says when its own row was sampled.
        fresh = np.flatnonzero(np.diff(times, prepend=-np.inf) > step / 4)
        whole = ~np.isin(fresh[1:], steps) & (left + fresh[1:] >= first) & (left + fresh[1:] < stop)
        if len(fresh) > 2 and 2 * len(fresh) < len(times):  # a packet may have begun earlier
            whole &= ~np.isin(fresh[:-1], borders)
        elapsed += np.diff(times[fresh])[whole].sum()
        counted += np.diff(fresh)[whole].sum()
        jitter = max(jitter, float(np.abs(np.diff(lateness[fresh])[whole]).max(initial=0)))
    if counted:
        step = elapsed / counted
    precision = (step / 100 + jitter) * np.sqrt(len(rows) + 1) / (elapsed or step)
    return Timebase(step, precision, jitter, np.array(rows, np.int64), np.array(lengths))


def _overlapping(stamps: Spool, radius: int) -> Iterator[tuple[int, int, int, Samples]]:
    """Each block's rows, and its stamps with a margin that begins at the third number."""
    for first in range(0, stamps.rows, BLOCK):
        left = max(first - 2 * radius, 0)
        yield first, first + BLOCK, left, stamps.read(left, first + BLOCK + 2 * radius)[:, 0]


def _first_guess(stamps: Spool) -> tuple[float, int]:
    """The step, closely enough to find gaps with, and how many rows to compare."""
    times = stamps.read(0, BLOCK)[:, 0]
    steps = np.diff(times)
    fresh = np.flatnonzero(steps > 0) + 1
    usual = np.median(steps) if len(fresh) else 0.0
    ordinary = steps < 1.5 * usual
    # Short runs of close stamps, with most of the time between them, are packets and not gaps.
    long = steps[~ordinary]
    packets = len(long) * LONGEST_PACKET > len(steps) > 0 and len(long) > 3
    packets = packets and len(long) * np.median(long) > steps[ordinary].sum()
    if usual > 0 and (steps < usual / 2).mean() < 0.001 and ordinary.mean() > 0.85 and not packets:
        return float(steps[ordinary].mean()), MIN_ROWS
    if packets and usual > 0:
        fresh = np.flatnonzero(steps > np.median(long) / 2) + 1
    if len(fresh) < 3:
        raise InputError(
            "its time column hardly advances, so the sampling rate is unknown; pass --fs"
        )
    lag = max(min(len(fresh) // 8, 4096 * len(fresh) // len(times)), 1)
    slopes = (times[fresh[lag:]] - times[fresh[:-lag]]) / (fresh[lag:] - fresh[:-lag])
    return float(np.median(slopes)), max(MIN_ROWS, 3 * int(np.diff(fresh).max()))


def round_rate(rate: float, precision: float) -> float:
    """The rate with the fewest decimals that is within `precision` of `rate`."""
    candidates = (round(rate, decimals) for decimals in range(3))
    return float(next((c for c in candidates if abs(c - rate) <= precision * rate), rate))
