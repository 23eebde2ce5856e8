"""Finishing an epoch's table, and joining it to the last one's."""

from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.arrays import copy_into
from bsdtw_dask.kernels.beats.intervals import premature_beats
from bsdtw_dask.kernels.jit import Doubles, Flags, kernel, stage
from bsdtw_dask.kernels.signal.spans import length_within
from bsdtw_dask.methods.interface import (
    END,
    IBI,
    MAX_SLOPE,
    ONSET,
    QUALITY,
    SYSTOLIC_PEAK,
    TIME,
    BeatTable,
)
from bsdtw_dask.methods.steps.table import ARTEFACT_QUALITY
from bsdtw_dask.names import ARTEFACTS, LONGEST_INTERVAL, USABLE_QUALITY

CLEARANCE = 0.1
"""Seconds between a seam and the nearest beat, so that both epochs put it on the same side."""
_NOISE = ARTEFACTS.index("noise")


class EpochBounds(NamedTuple):
    """An epoch's place in its recording, in seconds."""

    offset: float
    """Where its window begins."""
    last_seam: float
    stop: float
    counted: tuple[float, float]
    """The part of the window whose time it accounts for."""


@kernel
def finish_epoch(
    held: BeatTable,
    table: BeatTable,
    heights: Doubles,
    derived: tuple[int, int],
    spans: tuple[Doubles, Doubles, Doubles],
    bounds: EpochBounds,
    revise: bool,
) -> tuple[BeatTable, int, float, tuple[int, ...], Flags]:
    """Flag an epoch's beats, count its time, and stitch the beats to the one that was `held` back.

    `derived` are the rows of `artefact` and `premature`, and `spans` what is missing, flat and
    clipped. Returns the results of `_stitch`, `_count_time` and `_flag_beats`.
    """
    usable = _flag_beats(table, heights, table[derived[0]], table[derived[1]])
    (missing, flat, clipped), (start, stop) = spans, bounds.counted
    spent = _count_time(table, usable, missing, flat, clipped, start, stop)
    for row in range(END + 1):
        copy_into(table[row], table[row] + bounds.offset)
    if revise and held.shape[1]:
        _revise(held, table, derived[0])
    beats, final, seam = _stitch(held, table, bounds.last_seam, bounds.stop)
    return beats, final, seam, spent, usable


@stage
def _flag_beats(
    table: BeatTable, heights: Doubles, artefacts: Doubles, premature: Doubles
) -> Flags:
    """Fill in `artefacts` and `premature`. Returns which beats end a usable interval."""
    usable, quality = np.empty(len(artefacts), np.bool_), table[QUALITY]
    for k in range(len(usable)):
        artefacts[k] = artefacts[k] if artefacts[k] > 0 else 0.0
        if quality[k] < USABLE_QUALITY:
            quality[k], artefacts[k] = min(quality[k], ARTEFACT_QUALITY), artefacts[k] or _NOISE
        both = k > 0 and min(quality[k], quality[k - 1]) >= USABLE_QUALITY
        usable[k] = both and not np.isnan(table[IBI, k])
    copy_into(premature, premature_beats(table[IBI], heights, usable))
    return usable


@stage
def _count_time(
    table: BeatTable,
    usable: Flags,
    missing: Doubles,
    flat: Doubles,
    clipped: Doubles,
    start: float,
    stop: float,
) -> tuple[int, int, int, int, int, int, int]:
    """The milliseconds of each of `STATES`; the usable intervals, and their beats' rises.

    What is neither usable nor explained is noise.
    """
    seconds, count, rises = 0.0, 0, 0.0
    for k in range(len(usable)):
        time, rise = table[TIME, k], table[SYSTOLIC_PEAK, k] - table[ONSET, k]
        if usable[k]:
            seconds += max(min(time, stop) - max(time - table[IBI, k], start), 0.0)
            if start <= time < stop:
                count, rises = count + 1, rises + (rise if rise > 0 else 0.0)
    left = round(1000 * max(stop - start, 0.0))
    missing_ms = min(round(1000 * length_within(missing, start, stop)), left)
    flat_ms = min(round(1000 * length_within(flat, start, stop)), left - missing_ms)
    left -= missing_ms + flat_ms
    usable_ms = min(round(1000 * seconds), left)
    clipped_ms = min(round(1000 * length_within(clipped, start, stop)), left - usable_ms)
    noise_ms = left - usable_ms - clipped_ms
    return usable_ms, missing_ms, flat_ms, clipped_ms, noise_ms, count, round(1000 * rises)


@stage
def _revise(held: BeatTable, table: BeatTable, artefact: int) -> None:
    """Take the later view of the held beat, but for its onset, which ended the beat before."""
    time, onset, interval = held[TIME, 0], held[ONSET, 0], held[IBI, 0]
    for k in range(table.shape[1]):
        if abs(table[TIME, k] - time) < CLEARANCE and not table[MAX_SLOPE, k] < onset:
            for row in range(len(table)):
                held[row, 0] = table[row, k]
            held[ONSET, 0], held[IBI, 0] = onset, interval + (table[TIME, k] - time)
            return
    held[QUALITY, 0] = min(held[QUALITY, 0], ARTEFACT_QUALITY)
    held[artefact, 0] = held[artefact, 0] or _NOISE


@stage
def _stitch(
    held: BeatTable, table: BeatTable, last_seam: float, stop: float
) -> tuple[BeatTable, int, float]:
    """The held beat and this epoch's own; how many of them are final; and the next seam.

    The last beat's `end` may lie in the next epoch, so it waits.
    """
    first, last, seam = 0, 0, stop
    for k in range(table.shape[1]):
        seam = table[TIME, k] + CLEARANCE if abs(table[TIME, k] - stop) < CLEARANCE else seam
    for time in table[TIME]:
        first, last = first + (time < last_seam), last + (time < seam)
    if held.shape[1] and first < last and table[TIME, first] - held[TIME, 0] < CLEARANCE:
        first += 1  # the held beat itself
    waiting, count = held.shape[1], held.shape[1] + last - first
    beats = np.empty((len(table), count))
    for row in range(len(table)):
        copy_into(beats[row], held[row])
        copy_into(beats[row, waiting:], table[row, first:last])
    if count > waiting:
        _link(beats, waiting)
    if count and seam - beats[TIME, -1] > LONGEST_INTERVAL:
        beats[END, -1] = np.nan
        return beats, count, seam
    return beats, max(count - 1, 0), seam


@kernel
def _link(beats: BeatTable, first: int) -> None:
    """An epoch's first beat to the one before it, if no gap lies between them."""
    if not first:
        beats[IBI, 0] = np.nan
        return
    interval, seen = beats[TIME, 1] - beats[TIME, 0], beats[IBI, 1]
    # Each epoch knows if its own side is free of gaps, unless this one saw the whole interval.
    clear = seen > interval - CLEARANCE or (seen > 0 and beats[END, 0] > 0)
    linked = clear and interval <= LONGEST_INTERVAL
    beats[IBI, 1] = interval if linked else np.nan
    beats[END, 0] = beats[ONSET, 1] if linked else np.nan
