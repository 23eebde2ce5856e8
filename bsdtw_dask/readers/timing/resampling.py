"""Rows whose stamps are the truth, put on an even grid.

A camera stamps each frame as it is taken, at no constant rate. A converter samples evenly, and its
stamps only say when the samples arrived. The samples are smoother against the true one.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from bsdtw_dask.readers.recording import BLOCK, Blocks, Samples
from bsdtw_dask.readers.timing.spools import Spool
from bsdtw_dask.readers.timing.stamps import Timebase

LONGEST_DROPOUT = 0.15
"""Seconds. A few frames that were dropped hide no beat, and are no gap."""
SLOW_FS = 65.0
"""At a higher rate, one lost row is shorter than the engine's own bridge."""
SMOOTHED_ROWS = 255


class StampedRows(NamedTuple):
    """A table's stamps, from zero and in seconds of `unit`, and its values."""

    stamps: Spool
    values: Spool
    timebase: Timebase
    unit: float

    def times(self, first: int, stop: int) -> Samples:
        """The stamps of some rows, in seconds."""
        return self.stamps.read(first, stop)[:, 0] * self.unit

    def are_true(self) -> bool:
        """Whether uneven stamps place each row better than its number does."""
        times, values = self.times(0, BLOCK // 8), self.values.read(0, BLOCK // 8)
        before, after = np.diff(times)[:-1], np.diff(times)[1:]
        usual = self.timebase.step * self.unit
        near = (np.minimum(before, after) > 0) & (np.maximum(before, after) < 1.5 * usual)
        if near.sum() < max(len(times) / 2, 30) or np.abs(after - before)[near].mean() < usual / 10:
            return False
        steps = np.diff(values, axis=0)
        share = (before / np.maximum(before + after, 1e-30))[:, None]
        stamped, counted = (
            np.nansum((steps[:-1] - s * (steps[:-1] + steps[1:]))[near] ** 2, axis=0)
            for s in (share, 0.5)
        )
        return bool((stamped < 0.9 * counted).any())

    def are_steady(self) -> bool:
        """Whether each step is much as the last, so that there is no jitter to smooth away."""
        steps = np.diff(self.times(0, BLOCK // 8))
        return bool(np.median(np.abs(np.diff(steps))) < np.median(steps) / 10)

    def are_uneven(self, gaps: dict[int, int], fs: float) -> bool:
        """Whether the rate changes, or rows are lost too often to be left as missing samples."""
        holes = sum(0 < missing <= LONGEST_DROPOUT * fs for missing in gaps.values())
        if holes > (0 if fs <= SLOW_FS else self.stamps.rows / 20):
            return True
        rows, skipped = np.array([-1, *gaps]), np.cumsum([0, *gaps.values()])
        allowed = np.clip(0.002 * self.stamps.rows / fs, 0.1, 1.5)
        for first in range(0, self.stamps.rows, BLOCK):
            times = self.times(first, first + BLOCK)
            stop = first + len(times)
            lost = skipped.repeat(np.diff(rows.clip(first, stop), append=stop))
            strays = np.abs(times - (np.arange(first, stop) + lost) / fs)[1:]
            stray = strays.max(initial=0, where=np.diff(times) > 0.25 / fs)
            if stray > allowed + 3 * self.timebase.jitter * self.unit:
                return True
        return False

    def resampled(self, fs: float, true: bool, chosen: Sequence[int]) -> Blocks:
        """Straight lines between the rows. Stamps that are not `true` are smoothed first."""
        done, longest = 0, max(LONGEST_DROPOUT, 2.5 / fs)
        for first in range(0, max(self.stamps.rows - 1, 1), BLOCK // 4):
            stop = min(first + BLOCK // 4 + 1, self.stamps.rows)
            times = self.times(first, stop) if true else self._smoothed(first, stop)
            times, values = np.maximum.accumulate(times), self.values.read(first, stop)
            for points in _blocks(done, end := int(times[-1] * fs + 1e-6) + 1):
                grid = points / fs
                after = times.searchsorted(grid).clip(1, len(times) - 1)
                within = (grid > times[after - 1] + 0.5 / fs) & (grid < times[after] - 0.5 / fs)
                lost = within & (times[after] - times[after - 1] > longest)
                for index in chosen:
                    yield index, np.where(lost, np.nan, np.interp(grid, times, values[:, index]))
            done = max(done, end)

    def _smoothed(self, first: int, stop: int) -> Samples:
        left, base = max(first - 2 * SMOOTHED_ROWS, 0), self.timebase
        times = self.times(left, stop + 2 * SMOOTHED_ROWS)
        rows = left + np.arange(len(times))
        lost = np.append(0, base.gap_lengths.cumsum())[base.gap_rows.searchsorted(rows, "right")]
        even = (rows * base.step + lost) * self.unit
        fresh = np.diff(times, prepend=-np.inf) > base.step * self.unit / 4
        late = np.interp(rows, rows[fresh], (times - even)[fresh])
        radius = min(SMOOTHED_ROWS // 2, len(late) - 1)
        smooth = scipy.ndimage.uniform_filter1d(
            np.pad(late, radius, "reflect", reflect_type="odd"), 2 * radius + 1
        )
        return np.asarray(even + smooth[radius:][: len(late)])[first - left : stop - left]


def _blocks(first: int, stop: int) -> Iterator[Samples]:
    for start in range(first, stop, BLOCK):
        yield np.arange(start, min(start + BLOCK, stop), dtype=np.float64)
