"""R peaks of one ECG lead, and the time that each pulse takes to follow its own."""

from collections.abc import Sequence

import numpy as np

from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.kernels.signal.filters import convolve, moving_mean
from bsdtw_dask.kernels.signal.series import running_median
from bsdtw_dask.methods.interface import Beats, Detections, Trace
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps import pacing, qrs
from bsdtw_dask.methods.steps.qrs import RATE
from bsdtw_dask.methods.steps.table import link_beats
from bsdtw_dask.methods.waveform.conditioning import butterworth
from bsdtw_dask.methods.waveform.screening import screen
from bsdtw_dask.methods.waveform.spans import overlaps
from bsdtw_dask.methods.waveform.times import closest, usable_intervals
from bsdtw_dask.names import USABLE_QUALITY

SIMILARITY_TO_QUALITY = (0.6, 0.85, 1.0), (0.0, USABLE_QUALITY, 1.0)
"""How far complexes resemble each other, and the quality that this earns."""
PEAK_SECONDS, PEAK_HZ = 0.07, 35.0
"""The R peak lies this close to the complex's middle, on the lead below this frequency."""
UPRIGHT = 0.4
"""An R wave with this share of the deepest wave's size is the peak; otherwise that wave is."""
DELAYS = np.arange(0.06, 2.0, 0.01)
"""Seconds from an R peak to the steepest rise. A monitor may hold a PPG back for over a cycle."""
SAME_BEAT = 0.12
CLEARLY_BETTER = 0.75
"""A longer delay is believed only if its intervals differ from the heart's by this much less."""
MIN_PAIRS, MIN_IN_STEP = 5, 0.6


def find_beats(traces: Sequence[Trace], settings: Settings) -> Detections:
    """The lead's R peaks, as `time`."""
    if len((trace := traces[0]).samples) < trace.fs:
        return Detections({})
    screened, fs = screen(trace.samples, trace.fs), trace.fs
    points = round(len(trace.samples) / fs * RATE)
    _, found = pacing.detect_qrs_despite_pacing(screened.diffs, fs, points, np.empty(0))
    if len(found.times) < 3:
        return Detections({}, screened)
    usual = qrs.median_complex(found.band, found.times)
    middles = qrs.align_complexes(found.band, found.times, usual)
    times = _r_peaks(screened.diffs, fs, middles / RATE)
    run = moving_mean(found.similarity.astype(np.float32), 2)
    keep = ~overlaps(screened.gaps, times - 0.05, times + 0.05) & (times >= 0)
    keep &= np.diff(times, prepend=-1) > 0.1
    beats = {"time": times[keep], "onset": np.full(keep.sum(), np.nan)}
    similarity = np.minimum(found.similarity + 0.05, run)
    beats["quality"] = np.interp(similarity[keep], *SIMILARITY_TO_QUALITY)
    link_beats(beats, screened.gaps)
    return Detections(beats, screened)


def _r_peaks(diffs: np.ndarray, fs: float, middles: Doubles) -> Doubles:
    """Each complex's own peak, near that of the usual complex."""
    level = convolve(diffs, butterworth(fs, min(PEAK_HZ, 0.4 * fs), 2), 1).cumsum()
    radius, slack = max(round(PEAK_SECONDS * fs), 2), max(round(0.024 * fs), 2)
    rows = qrs.windows_around(level, middles * fs - 1, radius, radius)
    usual = np.median(rows - (rows[:, :1] + rows[:, -1:]) / 2, axis=0)
    sign = 1 if usual.max() >= UPRIGHT * -usual.min() else -1
    guesses = np.round(middles * fs - 1) + (sign * usual).argmax() - radius
    peaks = (
        guesses
        + qrs.peak_positions(sign * qrs.windows_around(level, guesses, slack, slack))
        - slack
    )
    return (peaks + 1) / fs


def add_arrival_times(pulses: Beats, heart: Beats) -> None:
    """Set `arrival_time` and `pulseless`, where the two series keep step."""
    usable = pulses["quality"] >= USABLE_QUALITY
    rises = pulses["max_slope"]
    usable &= ~np.isnan(rises)
    if usable.sum() < MIN_PAIRS or len(heart.get("time", ())) < MIN_PAIRS:
        return
    if (delay := _pulse_delay(rises[usable], heart["time"])) is None:
        return
    peaks, usable_peaks = heart["time"], heart["quality"] >= USABLE_QUALITY
    owners = closest(np.nan_to_num(rises) - delay, peaks)
    lags = rises - peaks[owners]
    near = usable & (np.abs(lags - delay) < 2 * SAME_BEAT)
    if not near.any():
        return
    usual = np.interp(pulses["time"], pulses["time"][near], running_median(lags[near], 15))
    paired = (np.abs(lags - usual) < SAME_BEAT) & usable_peaks[owners]
    paired[1:] &= ~(paired[:-1] & (owners[1:] == owners[:-1]))
    pulses["arrival_time"] = np.where(paired, pulses["onset"] - peaks[owners], np.nan)
    unusable_count = np.cumsum(~usable_intervals(heart))[owners]
    known = usable_intervals(pulses)[1:] & paired[1:] & paired[:-1] & (np.diff(unusable_count) == 0)
    pulses["pulseless"] = np.append(np.nan, np.where(known, np.diff(owners) - 1, np.nan))


def _pulse_delay(rises: Doubles, peaks: Doubles) -> float | None:
    """The usual delay from R peak to pulse.

    Of those that fit, the true one follows the intervals.
    """
    shifted = rises[:: len(rises) // 150 + 1] - DELAYS[:, None]
    in_step = (np.abs(peaks[closest(shifted, peaks)] - shifted) < SAME_BEAT / 2).mean(axis=1)
    best, least, last = None, np.inf, -1.0
    for guess in DELAYS[in_step >= max(MIN_IN_STEP, 0.8 * in_step.max())].tolist():
        if guess > last + 2 * SAME_BEAT:
            last, lags = guess, rises - peaks[closest(rises - guess - SAME_BEAT / 4, peaks)]
            jitter = float(np.minimum(np.abs(np.diff(lags)), SAME_BEAT / 2).mean()) + 0.001
            if jitter < CLEARLY_BETTER * least:
                best, least = float(np.median(lags)), jitter
    return best
