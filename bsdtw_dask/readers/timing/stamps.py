"""From a time stamp on each row to a constant rate and its gaps.

Stamps may be rounded, shared by a packet or jittered, so a single long step proves nothing. A gap
is a step that lasts: every stamp after it is later, against a constant rate, than any before.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.recording import BLOCK, Samples
from bsdtw_dask.readers.timing.spools import Spool

LONGEST_PACKET = 128
MIN_ROWS = 256
"""Rows either side of a step that must agree, or more where many share one stamp."""
Rows = slice | NDArray[np.intp]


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
        steps, sizes = lasting_steps(lateness, radius, step / 2)
        own = (first <= left + steps) & (left + steps < stop)
        rows += (left + steps[own]).tolist()
        lengths += sizes[own].tolist()
        earlier, later, count = _spans(times, step, steps, first - left, stop - left)
        elapsed += (times[later] - times[earlier]).sum()
        counted += count
        jitter = max(jitter, float(np.abs(lateness[later] - lateness[earlier]).max(initial=0)))
    if counted:
        step = elapsed / counted
    precision = (step / 100 + jitter) * np.sqrt(len(rows) + 1) / (elapsed or step)
    return Timebase(step, precision, jitter, np.array(rows, np.int64), np.array(lengths))


def _spans(
    times: Samples, step: float, gaps: NDArray[np.intp], first: int, stop: int
) -> tuple[Rows, Rows, int]:
    """Rows between which time passes without a gap, and how many rows that is in all.

    Each span ends between the rows `first` and `stop`.
    """
    is_fresh = np.diff(times) > step / 4
    if is_fresh.all() and not len(gaps):  # the usual case, which needs no list of rows
        first, stop = max(first, 1), min(stop, len(times))
        return slice(first - 1, stop - 1), slice(first, stop), stop - first
    # Only the first stamp of a packet says when its own row was sampled.
    fresh = np.flatnonzero(np.append(True, is_fresh))
    earlier, later = fresh[:-1], fresh[1:]
    whole = ~np.isin(later, gaps) & (later >= first) & (later < stop)
    if len(fresh) > 2 and 2 * len(fresh) < len(times):  # a packet may have begun earlier
        whole &= ~np.isin(earlier, [0, *gaps])
    return earlier[whole], later[whole], int((later - earlier)[whole].sum())


def lasting_steps(lateness: Samples, radius: int, least: float) -> tuple[NDArray[np.intp], Samples]:
    """The rows from which all within `radius` are later than any before, and by how much."""
    if not (np.diff(lateness) > least).any():  # each such row is later than the one before it
        return np.empty(0, np.intp), np.empty(0)
    highest = scipy.ndimage.maximum_filter1d(
        lateness, radius, origin=(radius - 1) // 2, mode="nearest"
    )
    lowest = scipy.ndimage.minimum_filter1d(lateness, radius, origin=-(radius // 2), mode="nearest")
    rows = np.flatnonzero(lowest[1:] - highest[:-1] > least) + 1
    borders, sizes = np.concatenate([[0], rows, [len(lateness)]]), []
    for before, row, after in zip(borders, rows, borders[2:], strict=False):
        earlier = lateness[max(before, row - radius) : row]
        later = lateness[row : min(after, row + radius)]
        sizes.append((later.max() + later.min() - earlier.max() - earlier.min()) / 2)
    return rows, np.array(sizes)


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
