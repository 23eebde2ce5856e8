"""What the viewer's page is sent about one recording. Times are seconds from its start."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.methods.steps.landmarks import LONGEST_SHAPE
from bsdtw_dask.methods.waveform.times import usable_intervals
from bsdtw_dask.names import ARTEFACTS, LANDMARKS, LONGEST_INTERVAL, USABLE_QUALITY
from bsdtw_dask.storage.doubtful import shown_beats
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.signals.coding import extremes
from bsdtw_dask.storage.variables import BEAT
from bsdtw_dask.tables.clocks import parse_clock
from bsdtw_dask.ui.drawing.excerpt import COLOURS, unusable_spans
from bsdtw_dask.ui.viewer.tracks import Track

POINTS, BINS = 6000, 600
"""The points of a curve, which goes a view's width beyond either side; the overview's bins."""
MARKED_SECONDS = 400.0
"""In a longer stretch, single beats cannot be told apart."""
NEAR = 0.4
"""Seconds within which a click means a beat."""
REASONS = {
    "noise": "its shape or its timing does not fit the beats around it",
    "motion": "the accelerometer shows movement that hides the pulse",
    "clipped": "its top lies at the sensor's limit",
    "flush": "the arterial line was being flushed",
    "damped": "the arterial line is damped",
    "implausible": "its pressure is not a patient's, or the signal has turned over",
    "excluded": "a reviewer excluded this stretch",
    "calibration": "a finger cuff held its pressure to calibrate itself",
}
_VALUES = ("time", "ibi", "quality", "sbp", "dbp", "map", "amplitude", "arrival_time")


class Panel(NamedTuple):
    """A channel on the page."""

    track: Track
    signal: str | None
    """The kind of signal as which its beats are shown; None for no beats."""


def recording_info(panels: Sequence[Panel]) -> dict[str, Any]:
    """A recording's channels and length, and its start in milliseconds since 1970."""
    start, tracks = panels[0].track.start, [panel.track for panel in panels]
    return {
        "origin": int(parse_clock(start).astype(np.int64)) / 1000 if start else None,
        "duration": max(track.seconds for track in tracks),
        "growing": any(track.growing for track in tracks),
        "failure": max(track.failure for track in tracks),
        "channels": [
            {"name": t.name, "units": t.units, "fs": t.fs, "signal": signal}
            | {"editable": t.series is not None and signal == t.signal}
            for t, signal in panels
        ],
    }


def overview(panels: Sequence[Panel]) -> dict[str, Any]:
    """Rate, pressure and usable time over the whole recording; `pending` while they are found."""
    duration = max(panel.track.seconds for panel in panels) or 1.0
    count = int(np.clip(duration / 2, 1, BINS))
    overviews = [signal and track.overview(signal) for track, signal in panels]
    return {
        "step": duration / count,
        "lanes": [overview.binned(count, duration) if overview else None for overview in overviews],
        "pending": any(overview and not overview.whole for overview in overviews),
    }


def stretch(panel: Panel, start: float, stop: float) -> dict[str, Any]:
    """A channel's curve, its unusable stretches, its rate, and any landmarks that can be seen."""
    track, signal = panel
    first, step, values = track.curve(start, stop, POINTS)
    drawn: dict[str, Any] = {"first": first, "step": step, "values": values}
    if signal is None:
        return drawn
    if stop - start > MARKED_SECONDS:
        overview = track.overview(signal)
        part = slice(*overview.times.searchsorted([start, stop]))
        times, rates = overview.times[part], overview.rates[part]
        if (size := 4 * len(times) // POINTS) > 2:
            times, rates = times[::size].repeat(2), extremes(rates, size).ravel()
        shaded = overview.shading(start, stop, (stop - start) / POINTS)
        return drawn | {"unusable": shaded.ravel(), "beats": times, "rates": rates}
    beats = track.beats(signal, start - LONGEST_INTERVAL, stop + LONGEST_INTERVAL)
    places = {} if track.is_fused(signal) else shown_beats(beats, False, COLOURS)
    # A beat that a reviewer added has no landmarks.
    places["time"] = beats["time"][np.isnan(beats["max_slope"]) | track.is_fused(signal)]
    samples = track.read(offset := max(int(start * track.fs), 0), int(stop * track.fs) + 2)
    grid = (offset + np.arange(len(samples))) / track.fs
    return drawn | {
        "unusable": unusable_spans(beats, max(start, 0), min(stop, track.seconds)).ravel(),
        "beats": beats["time"],
        "rates": np.where(usable_intervals(beats), 60 / beats["ibi"], np.nan),
        "marks": {
            name: {"x": times, "y": np.interp(times, grid, samples, np.nan, np.nan)}
            for name, times in places.items()
            if len(samples)
        },
    }


def beat(panel: Panel, time: float) -> dict[str, Any]:
    """The beat that a click means, if any, and the time that a beat added there would get."""
    track, signal = panel
    if signal is None:
        return {"time": None}
    beats = track.beats(signal, time - 20, time + 20)
    answer: dict[str, Any] = {"time": None, "suggested": _suggest_beat_time(track, beats, time)}
    distances = np.abs(beats["time"] - time)
    if not len(distances) or distances.min() > NEAR:
        return answer
    one = {name: float(column[distances.argmin()]) for name, column in beats.items()}
    values = {n: one[n] for n in _VALUES if n in one} | {
        f"onset to {name}": one[name] - one["onset"] for name in LANDMARKS[1:]
    }
    reason = ARTEFACTS[int(one.get("artefact", 0))] or "noise"
    verdict = "Usable, premature" if one.get("premature") else "Usable"
    if one["quality"] < USABLE_QUALITY:
        verdict = f"Unusable, {reason}: {REASONS[reason]}"
    return answer | {
        "time": one["time"],
        "verdict": verdict,
        "values": [
            [name.replace("_", " "), f"{value:.3f} {_units(name, track)}".strip()]
            for name, value in values.items()
            if not np.isnan(value)
        ],
        **_shapes(track, one, track.template(signal, time)),
    }


def _units(name: str, track: Track) -> str:
    units = BEAT[name.split()[-1]].units
    return "" if units == "1" else units or track.units


def _shapes(track: Track, one: dict[str, float], slope: Doubles) -> dict[str, Any]:
    """A beat's cycle, the right way up, and its template, both from 0 to 1."""
    onset = np.fmin(one["onset"], one["time"] - (0.1 if np.isnan(one["onset"]) else 0))
    seconds = np.fmin(one["end"] - onset, LONGEST_SHAPE)
    samples = track.read(round(onset * track.fs), round((onset + seconds) * track.fs) + 1)
    peak = np.nan_to_num((one["systolic_peak"] - onset) * track.fs)
    falls = len(samples) > peak and samples[int(peak)] < samples[0]
    shapes = {"cycle": -samples if falls else samples, "template": slope.cumsum() - slope / 2}
    for name, values in shapes.items():
        low, high = extremes(np.append(values, np.nan), len(values) + 1)[0]
        scaled = (values - low) / ((high - low) or 1)
        shapes[name] = {"x": np.linspace(0, seconds, len(values)), "y": scaled}
    return shapes


def _suggest_beat_time(track: Track, beats: Columns, time: float) -> float:
    """The time near `time` at which the signal looks most like the usable beats around it."""
    radius = round(0.25 * track.fs)

    def slope(centre: float, margin: int) -> Doubles:
        middle = round(centre * track.fs)
        samples = track.read(middle - radius - margin, middle + radius + margin + 1)
        return np.nan_to_num(np.diff(samples))

    others = [slope(t, 0) for t in beats["time"][beats["quality"] >= USABLE_QUALITY]]
    others, own = [one for one in others if len(one) == 2 * radius], slope(time, radius)
    if not others or len(own) < 4 * radius:
        return time
    fits = sliding_window_view(own, 2 * radius) @ np.median(others, axis=0)
    return (round(time * track.fs) + int(fits.argmax()) - radius) / track.fs if fits.any() else time


def next_to_review(
    panels: Sequence[Panel], excluded: Sequence[Doubles], time: float, backwards: bool
) -> tuple[int, float, float] | None:
    """The panel, start and stop of the next unusable stretch that has not been excluded."""
    found = []
    for index, (track, signal) in enumerate(panels):
        while signal and not track.overview(signal).whole:
            pass
        spans = track.overview(signal).spans_to_review if signal else np.empty((0, 2))
        for start, stop in excluded[index]:
            spans = spans[(spans[:, 0] < start - 2 * NEAR) | (spans[:, 1] > stop + 5 * NEAR)]
        chosen = spans[spans[:, 0] < time][-1:] if backwards else spans[spans[:, 0] > time][:1]
        found += [(index, start, stop) for start, stop in chosen.tolist()]
    return (max if backwards else min)(found, key=lambda one: one[1], default=None)
