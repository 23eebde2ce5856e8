"""What some edits make of one series' beats."""

import bisect
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import asdict, replace
from numpy.typing import NDArray

from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.methods.waveform.times import usable_intervals
from bsdtw_dask.names import ARTEFACTS, LONGEST_INTERVAL
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.edit_log import ADD, DELETE, EXCLUDE, Edit, spans_of
from bsdtw_dask.storage.parts import Columns, blank
from bsdtw_dask.storage.series import Figures, Segment, Series
from bsdtw_dask.storage.spans import Span
from bsdtw_dask.storage.variables import BEAT, DETECTED_ROW

ADDED = -1
"""The detected row of a beat that a reviewer added, or whose cycle has another end now."""
SAME_BEAT = 0.15
"""Seconds within which an edit's time means a beat that is there."""
LATEST_PULSE = 2.0
"""Seconds after an edited R peak within which a pulse may have been timed against it."""
NEEDED = ("time", "onset", "systolic_peak", "ibi", "quality", "pulseless")


Patch = tuple[str, int, int, float]
"""A column, rows from a first to a stop, and their value. Later ones win."""


class Revision(NamedTuple):
    """How a segment differs from the detector's. Its size follows the edits, and not the beats."""

    runs: list[tuple[int, int]]
    """The first detected row, or `ADDED`, and the length of each run of beats."""
    patches: list[Patch]

    def apply(self, detected: Columns) -> Columns:
        """The segment's beats, with the row of each among the detected ones."""
        rows = np.concatenate([np.arange(first, first + n) for first, n in [(0, 0), *self.runs]])
        beats = {n: np.append(c, blank(c.dtype.name, 1))[rows] for n, c in detected.items()}
        beats[DETECTED_ROW.name] = rows.astype(np.float64)
        for name, first, stop, value in self.patches:
            if name not in beats:
                beats[name] = blank(BEAT[name].dtype, len(rows))
            beats[name][first:stop] = value
        return beats


def edits_key(edits: Sequence[Edit], of_the_lead: Sequence[Edit]) -> str:
    """Equal for edits that do the same to a series; empty for none."""
    what = [[(e.start, e.stop, e.action) for e in some] for some in (edits, of_the_lead)]
    return fingerprint(what) if edits or of_the_lead else ""


def revise(
    series: Series, stored: Columns, edits: Sequence[Edit], of_the_lead: Sequence[Edit]
) -> tuple[list[Segment], dict[str, tuple[Segment, Revision]], Figures]:
    """A series' segments, what makes each one that was edited, by its key, and its figures.

    `stored` holds the `NEEDED` columns of all of the detector's beats.
    """
    sources, beats, patches = _edited(stored, edits, of_the_lead)
    firsts = np.cumsum([0, *(segment.beats for segment in series.segments)])[:-1]
    borders = [0, *beats["time"].searchsorted(stored["time"][firsts[1:]]).tolist(), len(sources)]
    local: list[list[Patch]] = [[] for _ in firsts]
    for name, first, stop, value in patches:
        for k in range(bisect.bisect(borders, first) - 1, bisect.bisect_left(borders, stop)):
            local[k].append((name, max(first - borders[k], 0), stop - borders[k], value))
    segments, revisions = [], {}
    for k, segment in enumerate(series.segments):
        key, count = segment.key, segment.beats
        rows = sources[borders[k] : borders[k + 1]]
        rows = np.where(rows == ADDED, ADDED, rows - firsts[k])
        cuts = np.flatnonzero(np.append(_breaks(rows), True)).tolist()
        revision = Revision([(int(rows[a]), b - a) for a, b in pairwise(cuts)], local[k])
        if revision == ([(0, count)] if count else [], []):
            segments.append(Segment.unedited(key, count))
        else:
            segments.append(Segment(key, count, fingerprint(key, revision), len(rows)))
            revisions[segments[-1].reviewed_key] = segments[-1], revision
    figures = _reviewed(series.detected, _figures(stored), _figures(beats))
    excluded = spans.shared(spans_of(edits, EXCLUDE), [(0.0, series.duration or 0.0)])
    seconds = _excluded_noise(excluded, stored, series.detected, figures)
    return segments, revisions, replace(figures, excluded_seconds=seconds)


def _excluded_noise(excluded: list[Span], beats: Columns, before: Figures, after: Figures) -> float:
    """The seconds by which noise is less if the `excluded` stretches do not count as noise.

    They take the intervals across their ends with them. Their time without any beat is taken to be
    missing or flat, as far as the series has such time.
    """
    linked = ~np.isnan(beats["ibi"])
    stops, lengths = beats["time"][linked], beats["ibi"][linked]
    is_usable = usable_intervals(beats)[linked]
    seconds = beatless = 0.0
    is_lost = np.zeros(len(stops), bool)
    for start, stop in excluded:
        met = slice(stops.searchsorted(start), stops.searchsorted(stop) + 1)
        inside = stops[met].clip(start, stop) - (stops[met] - lengths[met]).clip(start, stop)
        is_lost[met] |= is_usable[met] & (inside > 0)
        seconds += inside[~is_usable[met]].sum()
        beatless += stop - start - inside.sum()
    seconds += lengths[is_lost].sum()
    seconds += max(beatless - before.missing_seconds - before.flat_seconds, 0)
    return round(float(min(seconds, after.noise_seconds)), 3)


def _reviewed(detected: Figures, before: dict[str, float], after: dict[str, float]) -> Figures:
    figures = asdict(detected)
    for name in (name for name in after if figures[name] is not None):
        figures[name] = float(max(round(figures[name] + after[name] - before[name], 3), 0))
    figures["inverted_seconds"] *= figures["usable_seconds"] / (detected.usable_seconds or 1)
    return Figures(**figures)


def _edited(
    stored: Columns, edits: Sequence[Edit], of_the_lead: Sequence[Edit]
) -> tuple[NDArray[np.int64], Columns, list[Patch]]:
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
            patch("map", row - 1, row, np.nan)
            patch(DETECTED_ROW.name, row - 1, row, ADDED)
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
    return sources, beats, patches


class Beats(NamedTuple):
    """The beats that additions and deletions leave."""

    sources: NDArray[np.int64]
    """The stored row of each, or `ADDED`."""
    times: NDArray[np.float64]
    vouched: NDArray[np.bool_]
    met: list[int]
    """For each edit, how many beats it met."""


def apply_in_turn(detected: NDArray[np.float64], edits: Sequence[Edit]) -> Beats:
    """Each acts on what the earlier ones left. Adding a beat that is there vouches for it."""
    kept, vouched = np.ones(len(detected), bool), set[float]()
    added, met = list[float](), list[int]()
    for edit in edits:
        start, stop = edit.start, edit.stop
        if stop is None:
            start, stop = start - SAME_BEAT, np.nextafter(start + SAME_BEAT, np.inf)
        first, last = detected.searchsorted([start, stop])
        rows = first + np.flatnonzero(kept[first:last])
        others = slice(bisect.bisect_left(added, start), bisect.bisect_left(added, stop))
        if edit.action == EXCLUDE:
            met.append(len(rows) + len(added[others]))
            continue
        meant = {*detected[rows].tolist(), *added[others]}
        if edit.stop is None and meant:
            meant = {min(sorted(meant), key=lambda time: abs(time - edit.start))}
        met.append(len(meant))
        if edit.action == DELETE:
            kept[[row for row in rows if detected[row] in meant]] = False
            added[others] = [time for time in added[others] if time not in meant]
        elif edit.action == ADD and meant:
            vouched |= meant
        else:
            bisect.insort(added, edit.start)
    times = np.append(detected[kept], added)
    order = times.argsort(kind="stable")
    sources = np.append(np.flatnonzero(kept), np.full(len(added), ADDED))[order]
    is_vouched = (sources == ADDED) | np.isin(times[order], list(vouched))
    return Beats(sources, times[order], is_vouched, met)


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
        "pulseless_beats": np.nansum(beats["pulseless"][sound]),
    }
