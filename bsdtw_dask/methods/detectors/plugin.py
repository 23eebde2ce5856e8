"""A user's detector: it gives the times, between our screening and our landmarks and quality."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.kernels.beats.landmarks import steepest_points
from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.methods.interface import TIME, Beats, Detections, Trace
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps import landmarks
from bsdtw_dask.methods.steps.preprocessing import PulseSignal, preprocess
from bsdtw_dask.methods.steps.quality import quality_of_upstrokes
from bsdtw_dask.methods.steps.table import build_table, link_beats
from bsdtw_dask.methods.waveform.spans import overlaps

MIN_SECONDS = 5.0
"""A detector is not troubled with less signal than this among gaps."""
WIDEST_OFFSET, NEAR = 0.35, 0.1
"""Seconds from its times to the upstrokes, and by which one beat may differ from the rest."""


def find_beats(traces: Sequence[Trace], settings: Settings) -> Detections:
    """`time` is the detector's own. One that marks no upstroke is kept, with quality zero."""
    assert settings.plugin
    pulse = preprocess(trace := traces[0], settings)
    seconds, gaps = len(trace.samples) / trace.fs, pulse.screened.gaps
    beats: Beats = {}
    if not len(gaps) or seconds - np.diff(gaps).sum() >= MIN_SECONDS:
        answer = settings.plugin.load()(_samples_for_plugin(pulse), trace.fs)
        times = _check_times(answer, seconds, settings.method)
        if len(times := times[~overlaps(gaps, times, times)]):
            beats = _beats_at(pulse, times, settings)
    return Detections(beats, pulse.screened, pulse.inverted)


def _samples_for_plugin(pulse: PulseSignal) -> Doubles:
    """A copy of the samples, the right way up, with straight lines across the gaps."""
    samples = pulse.trace.samples * (-1.0 if pulse.inverted else 1.0)
    for first, stop in (pulse.screened.gaps * pulse.trace.fs).round().astype(int).tolist():
        samples[first + 1 : stop] = np.nan
    if (missing := ~np.isfinite(samples)).any():
        known = np.flatnonzero(~missing)
        samples[missing] = np.interp(np.flatnonzero(missing), known, samples[known])
    return samples


def _check_times(answer: Any, seconds: float, name: str) -> Doubles:
    wanted = "it must return the time of each beat, in seconds from the first sample given"
    try:
        times = np.asarray(answer, np.float64)
    except (TypeError, ValueError):
        times = None
    if answer is None or times is None or sum(size > 1 for size in times.shape) > 1:
        raise InputError(f"{name} returned a {type(answer).__name__}; {wanted}")
    times = np.unique(times[~np.isnan(times)])
    if len(times) and (times[0] < -1 or times[-1] > seconds + 1):
        outside = times[0] if times[0] < -1 else times[-1]
        raise InputError(f"{name} returned {outside:g} for {seconds:g} s of signal; {wanted}")
    return times[(times >= 0) & (times <= seconds)]


def _beats_at(pulse: PulseSignal, times: Doubles, settings: Settings) -> Beats:
    upstrokes = _upstrokes(pulse, pulse.slope.points(times))
    own = np.flatnonzero(landmarks.far_enough_apart(upstrokes, pulse.slope.rate))
    points = landmarks.landmarks_from_prime(pulse, upstrokes[own])
    points[TIME] = pulse.slope.points(times[own])
    marked = build_table(pulse, points, quality_of_upstrokes(pulse, upstrokes[own], settings))
    rows = np.searchsorted((times[1:] + times[:-1]) / 2, marked["time"])
    beats = {name: np.full(len(times), np.nan) for name in marked}
    beats["quality"][:] = beats["artefact"][:] = 0
    for name, column in marked.items():
        beats[name][rows] = column
    beats["time"] = times
    link_beats(beats, pulse.screened.gaps)
    if "map" in beats:
        beats["map"][np.isnan(beats["end"])] = np.nan
    return beats


def _upstrokes(pulse: PulseSignal, points: Doubles) -> Doubles:
    """The upstroke of each point.

    A detector may mark feet, slopes or peaks, but all beats alike.
    """
    rate = pulse.slope.rate
    cycle = np.median(np.diff(points)) if len(points) > 1 else np.inf
    radius = max(round(min(WIDEST_OFFSET * rate, 0.45 * cycle)), 1)
    offset = np.median(
        points - steepest_points(pulse.smooth_slope, (points - radius / 4).clip(0), radius)
    )
    return steepest_points(pulse.smooth_slope, (points - offset).clip(0), round(NEAR * rate))
