"""What the viewer's page is sent about one recording. Times are seconds from its start."""

from typing import Any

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
from bsdtw_dask.ui.viewer.shown import Lane, Shown
from bsdtw_dask.ui.viewer.tracks import Track

POINTS, BINS = 6000, 600
"""The points of a curve, which goes a view's width beyond either side; the overview's bins."""
MARKED_SECONDS = 400.0
"""In a longer stretch, single beats cannot be told apart."""
NEAR, LEAD = 0.4, 0.1
"""Seconds within which a click that is in no beat means one, and by which a beat without an onset
begins before its time."""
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


def overview(shown: Shown) -> dict[str, Any]:
    """A recording's channels, and their rate, pressure and usable time over all of it.

    Its `origin` is in milliseconds since 1970. It is `pending` while beats are still being found.
    """
    lanes, duration = shown.lanes, shown.duration or 1.0
    count = int(np.clip(duration / 2, 1, BINS))
    overviews = [signal and track.overview(signal) for track, signal in lanes]
    return {
        "origin": int(parse_clock(shown.start).astype(np.int64)) / 1000 if shown.start else None,
        "duration": shown.duration,
        "growing": any(lane.track.growing for lane in lanes),
        "failure": max((lane.track.failure for lane in lanes), default=""),
        "channels": [_channel(lane, shown.is_editable) for lane in lanes],
        "step": duration / count,
        "lanes": [overview.binned(count, duration) if overview else None for overview in overviews],
        "pending": any(overview and not overview.whole for overview in overviews),
    }


def _channel(lane: Lane, is_editable: bool) -> dict[str, Any]:
    return {
        "name": lane.track.name,
        "units": lane.track.units,
        "signal": lane.signal,
        "site": lane.site,
        "editable": is_editable and lane.series is not None,
        "features": lane.has_features,
    }


def stretch(lane: Lane, start: float, stop: float) -> dict[str, Any]:
    """A channel's curve, its unusable stretches, its rate, and any landmarks that can be seen."""
    track, signal = lane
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


def beat(lane: Lane, time: float) -> dict[str, Any]:
    """The beat that a click means, if any, and the `spot` at which one would be added there."""
    track, signal = lane
    if signal is None:
        return {"beat": None, "spot": time}
    beats = track.beats(signal, time - 20, time + 20)
    firsts = np.where(np.isnan(beats["onset"]), beats["time"] - LEAD, beats["onset"])
    ends = np.where(np.isnan(beats["end"]), firsts + LONGEST_SHAPE, beats["end"])
    lasts = np.minimum(ends, np.append(firsts[1:], np.inf)[: len(firsts)])
    distances = np.where((firsts <= time) & (time < lasts), -1, np.abs(beats["time"] - time))
    spot = _suggest_beat_time(track, beats, time)
    if not len(distances) or distances[row := distances.argmin()] > NEAR:
        return {"beat": None, "spot": spot}
    one = {name: float(column[row]) for name, column in beats.items()}
    values = {n: one[n] for n in _VALUES if n in one} | {
        f"onset to {name}": one[name] - one["onset"] for name in LANDMARKS[1:]
    }
    reason = ARTEFACTS[int(one.get("artefact", 0))] or "noise"
    verdict = "Usable, premature" if one.get("premature") else "Usable"
    if one["quality"] < USABLE_QUALITY:
        verdict = f"Unusable, {reason}: {REASONS[reason]}"
    described = {
        "time": one["time"],
        "limits": [firsts[row], max(lasts[row], one["time"])],
        "verdict": verdict,
        "values": [
            [name.replace("_", " "), f"{value:.3f} {_units(name, track)}".strip()]
            for name, value in values.items()
            if not np.isnan(value)
        ],
    }
    return {"beat": described | _shapes(track, one, track.template(signal, time)), "spot": spot}


def _units(name: str, track: Track) -> str:
    units = BEAT[name.split()[-1]].units
    return "" if units == "1" else units or track.units


def _shapes(track: Track, one: dict[str, float], slope: Doubles) -> dict[str, Any]:
    """A beat's cycle, the right way up, and its template, both from 0 to 1."""
    onset = np.fmin(one["onset"], one["time"] - (LEAD if np.isnan(one["onset"]) else 0))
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
