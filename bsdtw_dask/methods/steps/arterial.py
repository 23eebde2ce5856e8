"""What an arterial line shows that is not the patient's pressure. All limits are in mmHg."""

import math

import numpy as np

from bsdtw_dask.kernels.beats.landmarks import beat_pressures
from bsdtw_dask.kernels.jit import Doubles, Flags, kernel
from bsdtw_dask.kernels.signal.series import running_median
from bsdtw_dask.kernels.signal.spans import overlapping
from bsdtw_dask.methods.interface import END, ONSET, SYSTOLIC_PEAK, TIME, BeatTable

LINE_ARTEFACTS = ("flush", "implausible", "damped")
FLUSHED, FLUSH_SECONDS = 185.0, 1.0
"""No diastole stays this high; the flush bag, at about 300, does."""
ZEROED, ZERO_SECONDS = 8.0, 0.5
SETTLING_SECONDS = 2.0
"""Either side of a flush or a zeroing, the tap is turning or the line rings."""
LOWEST_DIASTOLE, LOWEST_MEAN, HIGHEST_SYSTOLE = 10.0, 20.0, 300.0
"""A lower mean is a vein's, a pulmonary artery's or the air's. A dying heart's stays above it."""
JUMP = 40.0
"""One heartbeat cannot move the mean this far from that of its neighbours."""
DAMPED_SHARE, ROUNDED_SHARE, ROUNDED_RISE = 0.11, 0.2, 0.2
"""Pulse pressure over the mean that is damped; or if the rise takes this many seconds."""
SHOCK = 55.0
"""At a lower mean even the narrowest pulse may be real, unless it is rounded too."""
NEIGHBOURS = 4


def pressures_of(table: BeatTable, samples: Doubles, fs: float, scale: float) -> Doubles:
    """Three rows: each beat's systolic, diastolic and mean pressure, times `scale`."""
    places = table[: END + 1] * fs
    return beat_pressures(samples, places[ONSET], places[SYSTOLIC_PEAK], places[END]) * scale


@kernel
def line_artefacts(
    table: BeatTable, pressures: Doubles, samples: Doubles, fs: float, scale: float
) -> tuple[Flags, Flags, Flags]:
    """Which beats have each of `LINE_ARTEFACTS`. `scale` turns the samples into mmHg."""
    sbp = pressures[0]
    dbp = pressures[1]
    means = pressures[2].copy()
    shares = np.empty_like(table[0])
    for k in range(len(means)):
        high, low = (100.0, 60.0) if np.isnan(sbp[k]) else (sbp[k], dbp[k])
        means[k] = (high + 2 * low) / 3 if np.isnan(means[k]) else means[k]
        shares[k] = (high - low) / max(means[k], 1.0)
    usual, shares = running_median(means, NEIGHBOURS), running_median(shares, NEIGHBOURS)
    rises = running_median(np.fmax(table[SYSTOLIC_PEAK] - table[ONSET], 0.0), NEIGHBOURS)
    flushed = _near_excursion(samples, 1.0, FLUSHED / scale, FLUSH_SECONDS, fs, table[TIME])
    zeroed = _near_excursion(samples, -1.0, ZEROED / scale, ZERO_SECONDS, fs, table[TIME])
    absurd = (dbp < LOWEST_DIASTOLE) | (usual < LOWEST_MEAN) | (sbp > HIGHEST_SYSTOLE)
    slow = (rises > 1.5 * ROUNDED_RISE) | ((rises > ROUNDED_RISE) & (usual >= SHOCK))
    damped = (slow & (shares < ROUNDED_SHARE)) | ((shares < DAMPED_SHARE) & (usual > SHOCK))
    return flushed, absurd | zeroed | (np.abs(means - usual) > JUMP), damped


@kernel
def _near_excursion(
    samples: Doubles, side: float, limit: float, seconds: float, fs: float, times: Doubles
) -> Flags:
    """The beats around each stretch that stays past a limit for so long."""
    shortest = max(math.ceil(seconds * fs), 1)
    spans, count, probe = np.empty((len(samples) // shortest + 1, 2)), 0, shortest - 1
    while probe < len(samples):  # any such stretch holds a probe, so most samples are skipped
        first = stop = probe
        while stop < len(samples) and side * samples[stop] > side * limit:
            stop += 1
        while 0 < first < stop and side * samples[first - 1] > side * limit:
            first -= 1
        if stop - first >= shortest:
            spans[count, 0] = first / fs - SETTLING_SECONDS
            spans[count, 1] = stop / fs + SETTLING_SECONDS
            count += 1
        probe = stop + shortest
    return overlapping(spans[:count], times, times)
