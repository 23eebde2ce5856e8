"""Telling a lead's QRS complexes from the spikes of a pacemaker or a balloon pump.

A median removes a spike as the device made it. The monitor's filter may have widened it to the
size of a narrow QRS, though, so the sharpest waves are also cut out, to see what remains.
"""

import numpy as np

from bsdtw_dask.kernels.filters import convolve, moving_mean
from bsdtw_dask.kernels.jit import Doubles, Floats
from bsdtw_dask.kernels.series import read_at
from bsdtw_dask.methods.steps import qrs
from bsdtw_dask.methods.steps.qrs import RATE, Complexes
from bsdtw_dask.methods.waveform.conditioning import butterworth
from bsdtw_dask.methods.waveform.instants import closest
from bsdtw_dask.methods.waveform.spans import runs_of

SHARP_HZ, LOWEST_FS = 30.0, 200.0
SHARPEST = 0.4
"""Share of the usual peak above `SHARP_HZ` from which a wave is cut out."""
CUT_SECONDS = 0.04
APART = 0.1
"""Seconds. A complex closer than this to a spike is the same event."""
STRONG = 0.5
"""What remains is no T wave if it has this share of the cut waves' size in the QRS band."""
LATEST_ARRIVAL = 0.3
"""Seconds from a QRS to the arterial onset."""
SPIKY = 0.25
"""A spike's least share of slope energy above `SHARP_HZ`."""
ALIKE, MOST_SPIKES = 0.95, 2.2
"""Paced complexes resemble each other, and each has two spikes at most; noise has more."""


def complexes_of(
    steps: Floats, fs: float, points: int, onsets: Doubles
) -> tuple[Floats, Complexes]:
    """A lead's slope at `RATE`, and its heartbeats. `onsets` are the arterial ones, if any."""
    slope, found = qrs.of_steps(steps, fs, points)
    if fs < LOWEST_FS or len(found.times) < 10:
        return slope, found
    sharp = steps - convolve(steps, butterworth(fs, SHARP_HZ, 4), 1)
    spans = _sharpest(sharp, fs)
    cut = steps.copy()
    for first, stop in spans.tolist():
        cut[first:stop] = cut[first:stop].mean()
    other, rest = qrs.of_steps(cut, fs, points)
    spikes = spans.mean(axis=1) * RATE / fs
    if min(len(spikes), len(rest.times)) < 10:
        return slope, found
    apart = np.abs(spikes[closest(rest.times, spikes)] - rest.times) > APART * RATE
    size, spike_size = (np.median(read_at(found.envelope, t)) for t in (rest.times, spikes))
    peaks = np.array([first + np.abs(sharp[first:stop]).argmax() for first, stop in spans.tolist()])
    reach = round(CUT_SECONDS * fs)
    energies = [(qrs.around(v, peaks, reach, reach) ** 2).sum(axis=1) for v in (sharp, steps)]
    spiky = np.median(energies[0] / energies[1]) > SPIKY
    alike = np.median(rest.likeness) > ALIKE and len(spikes) < MOST_SPIKES * len(rest.times)
    late = _arrival(rest.times, onsets) < LATEST_ARRIVAL < _arrival(found.times, onsets)
    paced = apart.mean() > 0.5 and spiky and alike and (late or size > STRONG * spike_size)
    paced &= spike_size > STRONG * size  # or else the spikes misled nothing
    return (other, rest) if paced else (slope, found)


def _sharpest(sharp: Floats, fs: float) -> np.ndarray:
    """(first, stop) of the samples around each of the sharpest waves."""
    size = np.abs(sharp)
    usual = np.median(np.maximum.reduceat(size, np.arange(0, len(size), round(2 * fs))))
    marked = (size > SHARPEST * usual).astype(np.float32)
    return runs_of(moving_mean(marked, round(CUT_SECONDS * fs)) > 0)


def _arrival(times: Doubles, onsets: Doubles) -> float:
    """The usual seconds from the last of `times` to each onset; NaN without enough of them."""
    last = np.searchsorted(times / RATE, onsets - 0.02) - 1
    known = last >= 0
    return float(np.median((onsets - times[last] / RATE)[known])) if known.sum() >= 10 else np.nan
