"""Where the blocks of one signal lie on an even grid, by a stamp on each.

Stamps may be rounded or late, so as for rows, a gap is a step in their lateness that lasts.
"""

from typing import Any, NamedTuple

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.recording import ClockStep, Samples, check_gap, check_size
from bsdtw_dask.readers.timing.order import NEIGHBOURS, Pieces, is_unbroken, put_in_order
from bsdtw_dask.readers.timing.spools import Spool
from bsdtw_dask.readers.timing.stamps import lasting_steps, round_rate

RADIUS = 128
"""Blocks either side of a step that must agree."""
LARGEST_DRIFT, RATE_ERROR = 1.0, 0.02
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
    offsets = np.append(0, index[:-1, 1].cumsum()).astype(np.int64)
    fresh = np.sort(np.unique(index, axis=0, return_index=True)[1])
    if len(fresh) < len(index):
        notices.append(f"{len(index) - len(fresh)} blocks were sent again, and count once")
    origin, offsets = float(index[0, 0]), offsets[fresh]
    starts, counts = index[fresh, 0] - origin, index[fresh, 1].astype(np.int64)
    evidence = "stated with each block" if fs else "the stamps and lengths of its blocks"
    fs = fs or _rate_by_stamps(starts, counts)
    check_size(counts.sum(), fs)

    def goes_on(k: int) -> bool:
        end = offsets[k - 1] + counts[k - 1]
        before = samples.read(max(end - NEIGHBOURS, offsets[k - 1] if k < 2 else 0), end)
        return is_unbroken(before, samples.read(offsets[k], offsets[k] + NEIGHBOURS))

    stops = starts + counts / fs
    _check_rate(starts, stops, fs)
    slack = float(np.median(counts)) / fs / 2
    is_early = np.append(False, (np.diff(starts) >= 0) & (starts[1:] < stops[:-1] - slack))
    if (np.diff(starts) >= 0).all():  # blocks that arrive together are no step of the clock
        stops[np.roll(is_early, -1)] = starts[is_early]
    pieces = Pieces(starts, stops, slack, goes_on, lambda k: f"at block {fresh[k] + 1}", clock)
    order, shifts, steps = put_in_order(pieces, notices)
    starts, counts, offsets = (starts + shifts)[order], counts[order], offsets[order]

    lateness = starts - (counts.cumsum() - counts) / fs
    rows, seconds = lasting_steps(lateness, RADIUS, 1.5 / fs)
    backs, lengths = lasting_steps(-lateness, RADIUS, NOTICED_STEP)
    for row, length in zip(backs.tolist(), lengths.tolist(), strict=True):
        if not goes_on(order[row]):
            raise InputError(
                f"its blocks overlap by {length:.4g} s {pieces.place(order[row])}, and other "
                "samples begin there; split the file there"
            )
        steps.append(ClockStep(starts[row - 1] + counts[row - 1] / fs, length))
    if len(backs):
        notices.append(
            f"its clock is set back by {lengths[0]:.4g} s {pieces.place(order[backs[0]])}; the "
            "samples go on unbroken, and later clock times go on from the start"
        )
    if len(rows):
        check_gap(seconds.max(), pieces.place(order[rows[seconds.argmax()]]))
    if len(rows) > max(len(starts) / 2, 4):
        notices.append(
            f"at {fs:g} Hz a gap follows most of its blocks; if none is lost, state the true rate "
            "in a settings file"
        )
    drift = lateness[-1] - lateness[0] - seconds.sum() + lengths.sum()
    jitter = np.delete(np.abs(np.diff(lateness)), np.append(rows, backs) - 1).max(initial=0)
    if abs(drift) > LARGEST_DRIFT + 2 * jitter:
        fs, evidence = fs / (1 + drift * fs / counts[:-1].sum()), "the stamps of its blocks"
        notices.append(
            f"its stated rate is {abs(drift):.3g} s off by the end, so {fs:.6g} Hz is used"
        )
    missing = np.zeros(len(starts), np.int64)
    missing[rows] = np.diff(np.round(seconds.cumsum() * fs), prepend=0)
    check_size(counts.sum() + missing.sum(), fs)
    return Placement(
        fs, origin + starts[0], _runs(missing, offsets, counts), sorted(steps), evidence
    )


def _rate_by_stamps(starts: Samples, counts: Any) -> float:
    order = np.argsort(starts, kind="stable")
    steps, counts = np.diff(starts[order]), counts[order][:-1]
    if not (steps > 0).any():
        raise InputError("its blocks state no rate, and their stamps show none; pass --fs")
    usual = np.median(steps[steps > 0])
    is_whole = steps < 1.5 * usual
    elapsed, error = steps[is_whole].sum(), np.abs(steps[is_whole] - usual).max()
    return round_rate(counts[is_whole].sum() / elapsed, (error + 1e-3) / elapsed)


def _check_rate(starts: Samples, stops: Samples, fs: float) -> None:
    """Blocks that overlap all through are no step of the clock."""
    order = np.argsort(starts, kind="stable")
    if len(order) < 8:
        return
    lag = max(min(len(order) // 4, RADIUS), 1)
    held = np.append(0, (stops - starts)[order].cumsum())
    share = np.median(
        (starts[order[lag:]] - starts[order[:-lag]]) / (held[lag:-1] - held[: -lag - 1])
    )
    steps = np.diff(starts[order]) / (stops - starts)[order[:-1]]
    if share < 1 - RATE_ERROR and (share < 0.6 or np.median(steps) < 1 - RATE_ERROR):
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
