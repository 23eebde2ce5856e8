"""R peaks of an ECG, from its best lead."""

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
ALIKE, IN_PLACE = 0.9, 1.5
"""An odd complex that comes early is ectopic, and no artefact, if those on either side have this
similarity and lie this many cycles apart. An artefact would fall between two ordinary beats."""
GOOD_LEAD, CLEARLY_BETTER = 0.9, 0.1
"""Below this usable share other leads are tried, and one is taken if it has this much more."""
QRS_HZ = 11.0, 23.0
"""The mean frequency of most complexes' slope. T waves lie below, and pacing spikes above."""
SAME_WAVE_SECONDS = 0.15


def find_beats(traces: Sequence[Trace], settings: Settings) -> Detections:
    """R peaks, as `time`: those of the first lead, unless another is clearly better."""
    own = best = _lead_beats(traces[0])
    seconds = max(len(traces[0].samples) / traces[0].fs, 1.0)
    share = _usable_seconds(own.beats) / seconds
    in_doubt = len(traces) > 1 and share > 0 and not _marks_a_qrs(own, traces[0].fs)
    if share >= GOOD_LEAD and not in_doubt:
        return own
    needed = share + CLEARLY_BETTER
    for trace in traces[1:]:
        other = _lead_beats(trace)
        share = _usable_seconds(other.beats) / seconds
        overrules = in_doubt and share > 0.5 and _marks_a_qrs(other, trace.fs)
        if overrules and np.median(np.abs(_lags(own.beats, other.beats))) > SAME_WAVE_SECONDS:
            return other
        if share > needed:
            best, needed = other, share
    if best is not own and own.beats:
        best.beats["time"] += _offset(best.beats, own.beats)
    return best


def _marks_a_qrs(found: Detections, fs: float) -> bool:
    """Whether the usual marked wave is as sharp as most complexes are."""
    assert found.screened is not None
    peaks, radius = found.beats["time"][found.beats["quality"] >= USABLE_QUALITY], round(0.08 * fs)
    wave = np.median(qrs.windows_around(found.screened.diffs, peaks * fs, radius, radius), axis=0)
    power = np.abs(np.fft.rfft(wave * np.hanning(len(wave)), round(fs))[:40]) ** 2  # by hertz
    return bool(QRS_HZ[0] < power @ np.arange(len(power)) / (power.sum() + 1e-30) < QRS_HZ[1])


def _usable_seconds(beats: Beats) -> float:
    return float(beats["ibi"][usable_intervals(beats)].sum()) if beats else 0.0


def _lags(own: Beats, other: Beats) -> Doubles:
    """How much later each usable peak comes than the closest in another lead."""
    peaks = own["time"][own["quality"] >= USABLE_QUALITY]
    return peaks - other["time"][closest(peaks, other["time"])]


def _offset(other: Beats, own: Beats) -> float:
    """How much later a complex peaks in the first lead. Arrival times must not jump by that."""
    lags = _lags(own, other)
    lags = lags[np.abs(lags) < PEAK_SECONDS]
    return max(float(np.median(lags)), -other["time"][0]) if len(lags) >= 10 else 0.0


def _lead_beats(trace: Trace) -> Detections:
    if len(trace.samples) < trace.fs:
        return Detections({})
    screened, fs = screen(trace.samples, trace.fs), trace.fs
    points = round(len(trace.samples) / fs * RATE)
    _, found = pacing.detect_qrs_despite_pacing(screened.diffs, fs, points, np.empty(0))
    if len(found.times) < 3:
        return Detections({}, screened)
    usual = qrs.median_complex(found.band, found.times)
    middles = qrs.align_complexes(found.band, found.times, usual)
    times = _r_peaks(screened.diffs, fs, middles / RATE)
    keep = ~overlaps(screened.gaps, times - 0.05, times + 0.05) & (times >= 0)
    keep &= np.diff(times, prepend=-1) > 0.1
    beats = {"time": times[keep], "onset": np.full(keep.sum(), np.nan)}
    beats["quality"] = _quality(found)[keep]
    link_beats(beats, screened.gaps)
    return Detections(beats, screened)


def _quality(found: qrs.Complexes) -> Doubles:
    """From each complex's similarity, and that of the five around it."""
    similarity, intervals = found.similarity.copy(), np.diff(found.times)
    cycles = running_median(intervals, 7)[1:]
    ectopic = np.minimum(similarity[:-2], similarity[2:]) > ALIKE
    ectopic &= (intervals[:-1] < cycles) & (intervals[:-1] + intervals[1:] > IN_PLACE * cycles)
    similarity[1:-1] = np.maximum(similarity[1:-1], ectopic * SIMILARITY_TO_QUALITY[0][1])
    run = moving_mean(similarity.astype(np.float32), 2)
    return np.interp(np.minimum(similarity + 0.05, run), *SIMILARITY_TO_QUALITY)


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
