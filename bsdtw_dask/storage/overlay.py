"""What some edits make of one series' beats."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.methods.waveform.times import usable_intervals
from bsdtw_dask.names import ARTEFACTS, LONGEST_INTERVAL
from bsdtw_dask.storage.edit_log import ADD, DELETE, EXCLUDE, Edit
from bsdtw_dask.storage.results import ADDED, RESHAPED, Columns

SAME_BEAT = 0.15
"""Seconds within which an edit's time means a beat that is there."""
LATEST_PULSE = 2.0
"""Seconds after an edited R peak within which a pulse may have been timed against it."""
NEEDED = ("time", "onset", "systolic_peak", "ibi", "quality", "pulseless")


class Overlay(NamedTuple):
    """How a series differs from the stored one. Its size follows the edits, and not the beats."""

    runs: list[tuple[int, int]]
    """The first stored row, or `ADDED`, and the length of each run of beats."""
    patches: list[tuple[str, int, int, float]]
    """A column, rows from a first to a stop, and their value. Later ones win."""
    figures: dict[str, float]
    """What is added to the series' own."""


def overlay(stored: Columns, edits: Sequence[Edit], of_the_lead: Sequence[Edit]) -> Overlay:
    """`of_the_lead` are the edits of the ECG against which these pulses were timed."""
    sources, times, vouched, _ = apply_in_turn(stored["time"], edits)
    beats = {name: np.append(column, np.nan)[sources] for name, column in stored.items()}
    patches = []

    def patch(name: str, first: int, stop: int, value: float) -> None:
        if first < stop:
            patches.append((name, int(first), int(stop), float(value)))
            beats.get(name, np.empty(0))[first:stop] = value

    for row in np.flatnonzero(vouched).tolist():
        for name, value in (("time", times[row]), ("quality", 1), ("artefact", 0)):
            patch(name, row, row + 1, value)
    for row, linked in _new_neighbours(stored, sources, times):
        if row < len(times):
            patch("ibi", row, row + 1, times[row] - times[row - 1] if linked else np.nan)
            for name, value in (("premature", 0), ("pulseless", np.nan), ("tracked_rate", np.nan)):
                patch(name, row, row + 1, value)
        if row:
            patch("end", row - 1, row, beats["onset"][row] if linked else np.nan)
            for name in ("map", RESHAPED):
                patch(name, row - 1, row, np.nan)
    for edit in (edit for edit in edits if edit.action == EXCLUDE):
        first, stop = times.searchsorted([edit.start, edit.stop or np.inf])
        patch("quality", first, stop, 0)
        patch("artefact", first, stop, ARTEFACTS.index("excluded"))
        after = min(stop + 1, len(times))  # that beat's interval reaches into the stretch
        patch("tracked_rate", first, after, np.nan)
        if first == stop:
            patch("ibi", first, after, np.nan)
    for edit in of_the_lead:
        reach = [edit.start - SAME_BEAT, (edit.stop or edit.start) + LATEST_PULSE]
        first, stop = times.searchsorted(reach)
        for name in ("arrival_time", "pulseless"):
            patch(name, first, stop, np.nan)

    before = _figures(stored)
    borders = np.flatnonzero(np.append(_breaks(sources), True))
    return Overlay(
        [(int(sources[first]), int(stop - first)) for first, stop in pairwise(borders)],
        patches,
        {name: value - before[name] for name, value in _figures(beats).items()},
    )


def _nearest(times: NDArray[np.float64], time: float) -> list[int]:
    """The beat that a time means, if there is one."""
    after = int(times.searchsorted(time))
    near = [k for k in (after - 1, after) if 0 <= k < len(times)]
    near = sorted(near, key=lambda k: abs(times[k] - time))
    return [k for k in near[:1] if abs(times[k] - time) <= SAME_BEAT]


class Beats(NamedTuple):
    """The beats that additions and deletions leave."""

    sources: NDArray[np.int64]
    """The stored row of each, or `ADDED`."""
    times: NDArray[np.float64]
    vouched: NDArray[np.bool_]
    in_vain: list[Edit]
    """Deletions that met no beat."""


def apply_in_turn(times: NDArray[np.float64], edits: Sequence[Edit]) -> Beats:
    """Adding a beat that is there already vouches for it."""
    sources, vouched, in_vain = np.arange(len(times)), np.zeros(len(times), bool), list[Edit]()
    for edit in edits:
        meant = _nearest(times, edit.start)
        if edit.action == DELETE:
            gone = range(*times.searchsorted([edit.start, edit.stop])) if edit.stop else meant
            in_vain += [edit] * (not gone)
            sources, times = np.delete(sources, gone), np.delete(times, gone)
            vouched = np.delete(vouched, gone)
        elif edit.action == ADD and meant:
            vouched[meant] = True
        elif edit.action == ADD:
            place = times.searchsorted(edit.start)
            sources, times = np.insert(sources, place, ADDED), np.insert(times, place, edit.start)
            vouched = np.insert(vouched, place, True)
    return Beats(sources, times, vouched, in_vain)


def _breaks(sources: NDArray[np.int64]) -> NDArray[np.bool_]:
    """The beats that do not follow the one that they follow in the store."""
    breaks = np.ones(len(sources), bool)
    breaks[1:] = (np.diff(sources) != 1) | (sources[:-1] == ADDED)
    return breaks


def _new_neighbours(stored: Columns, sources: Any, times: Any) -> list[tuple[int, bool]]:
    """Each row that has another beat before it now, and whether no gap lies between the two.

    The row after the last is among them if the series ends on another beat.
    """
    count, gaps = len(stored["time"]), np.cumsum(np.isnan(stored["ibi"]))
    pairs = [(0, False)] if len(times) and sources[0] != 0 else []
    for row in np.flatnonzero(_breaks(sources))[1:].tolist():
        left = max(stored["time"].searchsorted(times[row - 1], "right") - 1, 0)
        right = min(stored["time"].searchsorted(times[row]), count - 1)
        clear = sources[row - 1] == sources[row] == ADDED or gaps[left] == gaps[right]
        pairs.append((row, clear and times[row] - times[row - 1] <= LONGEST_INTERVAL))
    return pairs + [(len(times), False)] * bool(len(times) and sources[-1] != count - 1)


def _figures(beats: Columns) -> dict[str, float]:
    sound = usable_intervals(beats)
    seconds, rises = beats["ibi"][sound].sum(), (beats["systolic_peak"] - beats["onset"])[sound]
    return {
        "beat_count": len(sound),
        "usable_intervals": sound.sum(),
        "usable_seconds": seconds,
        "noise_seconds": -seconds,
        "rise_seconds": np.nansum(rises),
        "pulseless_beats": np.nansum(beats["pulseless"][sound]) if "pulseless" in beats else 0,
    }
