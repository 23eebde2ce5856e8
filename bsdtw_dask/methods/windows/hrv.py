"""Pulse rate and heart rate variability (HRV) in windows.

From a pulse signal this is strictly pulse rate variability (PRV). An interval belongs to the window
in which it ends.
"""

import numpy as np

from bsdtw_dask.kernels.beats.intervals import time_domain_hrv, window_sums
from bsdtw_dask.kernels.beats.nonlinear import dfa_exponent, sample_entropy
from bsdtw_dask.kernels.jit import Doubles, Flags, Indices, kernel
from bsdtw_dask.kernels.signal.series import detrended
from bsdtw_dask.kernels.signal.spectrum import periodograms
from bsdtw_dask.methods.interface import Beats
from bsdtw_dask.methods.windows.definitions import AVERAGED, MIN_COVERAGE, NONLINEAR, SPREADS
from bsdtw_dask.methods.windows.grid import BeatBatch, borders_among
from bsdtw_dask.names import USABLE_QUALITY

NEARLY_WHOLE = 0.8
"""The `SPECTRAL` and `NONLINEAR` measures need normal intervals to cover this share of a window."""
VLF_HZ, LF_HZ, HF_HZ, TOP_HZ = 0.0033, 0.04, 0.15, 0.4
"""The edges of the bands (Task Force 1996)."""
SHORTEST_SPECTRUM, SHORTEST_VLF = 120.0, 300.0
"""Seconds: five cycles at the lower edge of `lf`, and one at that of `vlf`."""
LONGEST_STRETCH, LONGEST_VLF_STRETCH = 300.0, 1200.0
"""A longer window gets the mean spectrum of stretches that overlap by half."""
FEWEST_NONLINEAR, ENTROPY_TOLERANCE, DFA_BOXES = 100, 0.2, (4, 11)
"""Intervals, a share of their standard deviation, and beats. The last two are NeuroKit2's."""


def means(beats: BeatBatch, borders: Indices, seconds: float) -> Beats:
    """Counts and means, however little of a window they cover. `finish` decides on those."""
    usable = beats["quality"] >= USABLE_QUALITY
    timed = covered = window_sums(beats["ibi"], beats.usable, borders)
    if "tracked_rate" in beats.columns:
        timed = window_sums(beats["ibi"], beats.usable | ~np.isnan(beats["tracked_rate"]), borders)
    found = {
        "beats": window_sums(beats["time"], usable, borders)[0].astype(np.int64),
        "coverage": np.minimum(covered[1] / seconds, 1),
        "timed_intervals": timed[0],
        "timed_seconds": timed[1],
        "beating_seconds": window_sums(beats["ibi"], np.ones_like(usable), borders)[1],
    }
    for name in beats.columns.keys() & AVERAGED:
        known, total = window_sums(beats[name], usable, borders)
        found[name] = total / np.where(known > 0, known, np.nan)
    return found


def pressure_spread(beats: BeatBatch, name: str, borders: Indices) -> Doubles:
    """The standard deviation of one pressure over the usable beats."""
    usable = beats["quality"] >= USABLE_QUALITY
    known, total = window_sums(beats[name], usable, borders)
    squares = window_sums(beats[name] ** 2, usable, borders)[1]
    with np.errstate(all="ignore"):
        return np.sqrt(np.maximum(squares - total**2 / known, 0) / (known - 1))


def time_domain(beats: BeatBatch, normal: Flags, borders: Indices, seconds: float) -> Beats:
    """`ectopic` and the `SPREADS`."""
    intervals = 1000 * beats["ibi"]
    count, total = window_sums(intervals, normal, borders)
    with np.errstate(all="ignore"):
        spreads = time_domain_hrv(intervals, normal, borders, total / count)
        ectopic = 1 - count / window_sums(intervals, beats.usable, borders)[0]
    spreads[:, total < MIN_COVERAGE * 1000 * seconds] = np.nan
    return dict(zip(SPREADS, spreads, strict=True)) | {"ectopic": ectopic}


def frequency_domain(beats: BeatBatch, normal: Flags, borders: Indices, seconds: float) -> Beats:
    """The `SPECTRAL` measures."""
    powers = np.full((3, len(borders)), np.nan)
    if seconds >= SHORTEST_SPECTRUM:
        whole = _nearly_whole(beats, normal, borders, seconds)
        times, intervals = beats["time"][normal], 1000 * beats["ibi"][normal]
        powers[:, whole] = _band_powers(times, intervals, borders_among(normal, borders[whole]))
    vlf, lf, hf = powers
    with np.errstate(all="ignore"):
        ratio = lf / hf
    vlf = np.where(seconds >= SHORTEST_VLF, vlf, np.nan)
    return {"lf": lf, "hf": hf, "lf_hf": ratio, "vlf": vlf}


def nonlinear(beats: BeatBatch, normal: Flags, borders: Indices, seconds: float) -> Beats:
    """Sample entropy and DFA, of the normal intervals end to end."""
    found, intervals = np.full((2, len(borders)), np.nan), beats["ibi"][normal]
    places = borders_among(normal, borders)
    enough = np.diff(places)[:, 0] >= FEWEST_NONLINEAR
    for window in np.flatnonzero(enough & _nearly_whole(beats, normal, borders, seconds)).tolist():
        own = intervals[places[window, 0] : places[window, 1]]
        found[:, window] = _nonlinear(own, own[:-2].argsort())
    return dict(zip(NONLINEAR, found, strict=True))


def _nearly_whole(beats: BeatBatch, normal: Flags, borders: Indices, seconds: float) -> Flags:
    return window_sums(beats["ibi"], normal, borders)[1] >= NEARLY_WHOLE * seconds


@kernel
def _nonlinear(intervals: Doubles, order: Indices) -> tuple[float, float]:
    deviation = intervals.std() * np.sqrt(len(intervals) / (len(intervals) - 1))
    if deviation < 1e-9:  # equal intervals differ only in their last bits
        return np.nan, np.nan
    entropy = sample_entropy(intervals, order, ENTROPY_TOLERANCE * deviation)
    return entropy, dfa_exponent(intervals, DFA_BOXES[0], DFA_BOXES[1])


@kernel
def _band_powers(times: Doubles, intervals: Doubles, borders: Indices) -> Doubles:
    """Three rows: `vlf`, `lf` and `hf`. Each step divides its bands, and is finer than a line."""
    powers = np.empty((3, len(borders)))
    for window in range(len(borders)):
        first, stop = borders[window, 0], borders[window, 1]
        own = times[first:stop], intervals[first:stop]
        span = min(times[stop - 1] - times[first], LONGEST_VLF_STRETCH)
        step = (LF_HZ - VLF_HZ) / np.ceil(1.5 * span * (LF_HZ - VLF_HZ))
        powers[0, window] = _spectrum(own[0], own[1], span, VLF_HZ, LF_HZ, step).sum()
        span = min(span, LONGEST_STRETCH)
        step = 0.01 / np.ceil(0.015 * span)
        spectrum, edge = _spectrum(own[0], own[1], span, LF_HZ, TOP_HZ, step), HF_HZ - LF_HZ
        powers[1, window] = spectrum[: round(edge / step)].sum()
        powers[2, window] = spectrum[round(edge / step) :].sum()
    return powers


@kernel
def _spectrum(
    times: Doubles, intervals: Doubles, span: float, lowest: float, highest: float, step: float
) -> Doubles:
    """The power in each step, by tapered periodograms at the beats' own times."""
    power, weight = np.zeros(round((highest - lowest) / step)), 0.0
    stretches = int(2 * (times[-1] - times[0]) / span - 1 + 1e-9)
    first = stop = 0
    for stretch in range(stretches):
        start = times[0] + stretch * (times[-1] - span - times[0]) / max(stretches - 1, 1)
        while times[first] < start:
            first += 1
        while stop < len(times) and times[stop] < start + span:
            stop += 1
        if stop - first > 2:
            elapsed = times[first:stop] - start
            values = detrended(elapsed, intervals[first:stop])
            for k in range(len(values)):
                taper = np.sin(np.pi / span * elapsed[k]) ** 2
                values[k], weight = values[k] * taper, weight + taper * taper
            rows = values.reshape(1, len(values))
            found = periodograms(elapsed, rows, lowest + step / 2, step, len(power))
            for k in range(len(power)):
                power[k] += found[0, k]
    cycle = intervals.mean() / 1000
    for k in range(len(power)):  # beyond half the pulse rate, the spectrum only mirrors
        is_mirror = lowest + step * (k + 0.5) > 0.5 / cycle
        power[k] = 0.0 if is_mirror else 2 * cycle * step * power[k] / weight
    return power
