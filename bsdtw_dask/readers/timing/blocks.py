"""Where the blocks of one signal lie on an even grid, by a stamp on each.

Stamps may be rounded or late, so as for rows, a gap is a step in their lateness that lasts.
"""

from typing import Any, NamedTuple

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.recording import Samples, check_gap, check_size
from bsdtw_dask.readers.timing.order import (
    NEIGHBOURS,
    Pieces,
    check_step,
    is_unbroken,
    put_in_order,
    steps_back,
)
from bsdtw_dask.readers.timing.spools import Spool
from bsdtw_dask.readers.timing.stamps import lasting_steps, round_rate
from bsdtw_dask.storage.spans import ClockStep

RADIUS, EXACT_RADIUS = 128, 4
"""Blocks either side of a step that must agree: if stamps jitter, and if they do not."""
JITTERS, FEWEST_BLOCKS = 4.0, 4
LARGEST_DRIFT, RATE_ERROR = 1.0, 0.1
"""Seconds by which a stated rate may run from the stamps, and the share by which it may differ."""
NOTICED_STEP = 0.25


class Placement(NamedTuple):
    """Runs of samples in a spool, each after so many missing ones."""

    fs: float
    origin: float
    """The stamp of the first sample."""
    runs: list[tuple[int, int, int]]
    """The number that are missing, and the first and the stop of the run."""
    steps: list[ClockStep]
    evidence: str


def place_blocks(
    index: Samples, samples: Spool, fs: float | None, clock: str, notices: list[str]
) -> Placement:
    """`index` has a row for each block: its stamp in seconds, its length and its checksum."""
    numbers = np.sort(np.unique(index, axis=0, return_index=True)[1])
    if len(numbers) < len(index):
        notices.append(f"{len(index) - len(numbers)} blocks were sent again, and count once")
    offsets = np.append(0, index[:-1, 1].cumsum()).astype(np.int64)[numbers]
    starts, counts = index[numbers, 0] - index[0, 0], index[numbers, 1].astype(np.int64)
    evidence = "stated with each block" if fs else "the stamps and lengths of its blocks"
    fs = fs or _rate_by_stamps(starts, counts)
    check_size(counts.sum(), fs)
    _check_rate(starts, counts / fs, fs)

    def goes_on(k: int) -> bool:
        end = offsets[k - 1] + counts[k - 1]
        before = samples.read(max(end - NEIGHBOURS, 0), end)
        return is_unbroken(before, samples.read(offsets[k], offsets[k] + NEIGHBOURS))

    stops = starts + counts / fs
    if (np.diff(starts) >= 0).all():  # blocks that arrive together are in order all the same
        stops[:-1] = np.minimum(stops[:-1], starts[1:])
    slack = float(np.median(counts)) / fs / 2
    pieces = Pieces(starts, stops, slack, goes_on, lambda k: f"at block {numbers[k] + 1}", clock)
    order, shifts, steps = put_in_order(pieces, notices)
    times, lengths = (starts + shifts)[order], counts[order]
    jumps, drift = _jumps(times - (lengths.cumsum() - lengths) / fs, fs)

    backs, gaps = np.flatnonzero(jumps < 0).tolist(), np.maximum(jumps, 0)
    for row in backs:
        check_step(pieces, order[row], -jumps[row])
        steps.append(ClockStep(float(times[row] - jumps[row]), float(-jumps[row])))
    notices += steps_back(pieces, [(order[row], -jumps[row]) for row in backs])
    check_gap(gaps.max(), pieces.place(order[gaps.argmax()]))
    if np.count_nonzero(gaps) > max(len(gaps) / 2, FEWEST_BLOCKS):
        notices.append(
            f"at {fs:g} Hz a gap follows most of its blocks; if none is lost, state the true rate "
            "in a settings file"
        )
    if drift and (seconds := lengths[:-1].sum() / fs) + drift > 0:
        fs, evidence = fs * seconds / (seconds + drift), "the stamps of its blocks"
        notices.append(f"its stated rate is {abs(drift):.3g} s off by the end; {fs:.6g} Hz is used")
    check_size(lengths.sum() + gaps.sum() * fs, fs)
    missing = np.diff(np.round(gaps.cumsum() * fs), prepend=0).astype(np.int64)
    runs = _runs(missing, offsets[order], lengths)
    return Placement(fs, index[0, 0] + times[0], runs, sorted(steps), evidence)


def _jumps(lateness: Samples, fs: float) -> tuple[Samples, float]:
    """The seconds by which the clock jumps before each block, and by which it drifts in all.

    A gap only makes stamps later, so how much earlier they get shows their jitter.
    """
    changes, jumps = np.diff(lateness, prepend=lateness[0]), np.zeros(len(lateness))
    jitter = max(np.percentile(-changes, 80, method="lower"), 0.0)
    radius = EXACT_RADIUS if jitter < 0.5 / fs else RADIUS
    for sign, least in ((1, 1.5 / fs), (-1, NOTICED_STEP)):
        rows, sizes = lasting_steps(sign * lateness, radius, least)
        jumps[rows] = np.where(sizes > JITTERS * jitter, sign * sizes, 0.0)
    drift = float(lateness[-1] - lateness[0] - jumps.sum())
    return jumps, drift if abs(drift) > LARGEST_DRIFT + np.ptp(changes[jumps == 0]) else 0.0


def _rate_by_stamps(starts: Samples, counts: Any) -> float:
    order = np.argsort(starts, kind="stable")
    steps, counts = np.diff(starts[order]), counts[order][:-1]
    if not (steps > 0).any():
        raise InputError("its blocks state no rate, and their stamps show none; pass --fs")
    usual = np.median(steps[steps > 0])
    is_whole = steps < 1.5 * usual
    elapsed, error = steps[is_whole].sum(), np.abs(steps[is_whole] - usual).max()
    return round_rate(counts[is_whole].sum() / elapsed, (error + 1e-3) / elapsed)


def _check_rate(starts: Samples, durations: Samples, fs: float) -> None:
    """Blocks that are in order, and overlap all through, are no step of the clock."""
    if len(starts) < 2 * FEWEST_BLOCKS or (np.diff(starts) < 0).mean() > 0.1:
        return
    lag, ends = min(len(starts) // 4, RADIUS), durations.cumsum() - durations
    shares = (starts[lag:] - starts[:-lag]) / (ends[lag:] - ends[:-lag])
    if np.percentile(shares, 75) < 1 - RATE_ERROR:
        raise InputError(
            f"at {fs:g} Hz its blocks overlap all through; in a settings file, state the true rate "
            "if they are of one signal, and otherwise name the column that tells them apart"
        )


def _runs(missing: Any, offsets: Any, counts: Any) -> list[tuple[int, int, int]]:
    stops = offsets + counts
    firsts = np.flatnonzero(np.append(True, (missing[1:] > 0) | (offsets[1:] != stops[:-1])))
    lasts = np.append(firsts[1:], len(stops)) - 1
    return list(
        zip(*(a.tolist() for a in (missing[firsts], offsets[firsts], stops[lasts])), strict=True)
    )
