"""Telling a lead's QRS complexes from the spikes of a pacemaker or a balloon pump.

A median removes a spike as the device made it. The monitor's filter may have widened it to the
size of a narrow QRS, though, so the sharpest waves are also cut out, to see what remains.
"""

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Floats
from bsdtw_dask.kernels.signal.filters import convolve, moving_mean
from bsdtw_dask.kernels.signal.series import linear_at
from bsdtw_dask.methods.steps import qrs
from bsdtw_dask.methods.steps.qrs import RATE, Complexes
from bsdtw_dask.methods.waveform.conditioning import butterworth
from bsdtw_dask.methods.waveform.spans import true_runs
from bsdtw_dask.methods.waveform.times import closest

SHARP_HZ, LOWEST_FS = 30.0, 200.0
SPIKE_THRESHOLD = 0.4
"""Share of the usual peak above `SHARP_HZ` from which a wave is cut out."""
CUT_SECONDS = 0.04
SAME_EVENT_SECONDS = 0.1
"""Seconds. A complex closer than this to a spike is the same event."""
MIN_QRS_SIZE = 0.5
"""What remains is no T wave if it has this share of the cut waves' size in the QRS band. Half as
much will do where they have `SURE_SPIKE_ENERGY`, which no QRS has."""
LATEST_ARRIVAL = 0.3
"""Seconds from a QRS to the arterial onset."""
MIN_SPIKE_ENERGY, SURE_SPIKE_ENERGY = 0.25, 0.6
"""A spike's share of slope energy above `SHARP_HZ`."""
MIN_SIMILARITY, MAX_SPIKES = 0.95, 2.2
"""Paced complexes resemble each other, and each has two spikes at most; noise has more."""


def detect_qrs_despite_pacing(
    diffs: Floats, fs: float, points: int, onsets: Doubles
) -> tuple[Floats, Complexes]:
    """A lead's slope at `RATE`, and its heartbeats. `onsets` are the arterial ones, if any."""
    slope, found = qrs.detect_qrs(diffs, fs, points)
    if fs < LOWEST_FS or len(found.times) < 10:
        return slope, found
    sharp = diffs - convolve(diffs, butterworth(fs, SHARP_HZ, 4), 1)
    spans = _spike_spans(sharp, fs)
    cut = diffs.copy()
    for first, stop in spans.tolist():
        cut[first:stop] = cut[first:stop].mean()
    other, rest = qrs.detect_qrs(cut, fs, points)
    spikes = spans.mean(axis=1) * RATE / fs
    if min(len(spikes), len(rest.times)) < 10:
        return slope, found
    apart = np.abs(spikes[closest(rest.times, spikes)] - rest.times) > SAME_EVENT_SECONDS * RATE
    size, spike_size = (np.median(linear_at(found.envelope, t)) for t in (rest.times, spikes))
    peaks = np.array([first + np.abs(sharp[first:stop]).argmax() for first, stop in spans.tolist()])
    radius = round(CUT_SECONDS * fs)
    windows = [qrs.windows_around(one, peaks, radius, radius) for one in (sharp, diffs)]
    energies = [(one**2).sum(axis=1) for one in windows]
    energy = np.median(energies[0] / energies[1])
    large = size > MIN_QRS_SIZE * spike_size / (2 if energy > SURE_SPIKE_ENERGY else 1)
    few = len(spikes) < MAX_SPIKES * len(rest.times)
    alike = few and np.median(rest.similarity) > MIN_SIMILARITY
    late = (
        _median_arrival_time(rest.times, onsets)
        < LATEST_ARRIVAL
        < _median_arrival_time(found.times, onsets)
    )
    paced = apart.mean() > 0.5 and energy > MIN_SPIKE_ENERGY and alike and (late or large)
    paced &= spike_size > MIN_QRS_SIZE * size  # or else the spikes misled nothing
    return (other, rest) if paced else (slope, found)


def _spike_spans(sharp: Floats, fs: float) -> np.ndarray:
    """(first, stop) of the samples around each of the sharpest waves."""
    size = np.abs(sharp)
    usual = np.median(np.maximum.reduceat(size, np.arange(0, len(size), round(2 * fs))))
    marked = (size > SPIKE_THRESHOLD * usual).astype(np.float32)
    return true_runs(moving_mean(marked, round(CUT_SECONDS * fs)) > 0)


def _median_arrival_time(times: Doubles, onsets: Doubles) -> float:
    """The usual seconds from the last of `times` to each onset; NaN without enough of them."""
    last = np.searchsorted(times / RATE, onsets - 0.02) - 1
    known = last >= 0
    return float(np.median((onsets - times[last] / RATE)[known])) if known.sum() >= 10 else np.nan
