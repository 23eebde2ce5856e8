"""What an arterial line shows that is not the patient's pressure. All limits are in mmHg."""

import math

import numpy as np

from bsdtw_dask.kernels.arrays import put, scaled
from bsdtw_dask.kernels.jit import Doubles, Flags, kernel
from bsdtw_dask.kernels.landmarks import pressures
from bsdtw_dask.kernels.series import running_median
from bsdtw_dask.kernels.spans import overlapping
from bsdtw_dask.methods.contract import END, ONSET, PEAK, TIME, Table

FAULTS = ("flush", "implausible", "damped")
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


@kernel
def pressures_of(table: Table, samples: Doubles, fs: float, scale: float) -> Doubles:
    """Three rows: systolic, diastolic and mean. `scale` turns the samples into mmHg."""
    onsets, peaks = scaled(table[ONSET], fs, 0.0), scaled(table[PEAK], fs, 0.0)
    found = pressures(samples, onsets, peaks, scaled(table[END], fs, 0.0))
    for row in found:
        put(row, scaled(row, scale, 0.0))
    return found


@kernel
def faults_of_line(
    table: Table, found: Doubles, samples: Doubles, fs: float, scale: float
) -> Flags:
    """A row for each of `FAULTS`, which says whom it spoils."""
    count = table.shape[1]
    means, shares, rises = np.empty(count), np.empty(count), np.empty(count)
    for k in range(count):
        sbp, dbp = (found[0, k], found[1, k]) if found[0, k] == found[0, k] else (100.0, 60.0)
        means[k] = found[2, k] if found[2, k] == found[2, k] else (sbp + 2 * dbp) / 3
        shares[k], rise = (sbp - dbp) / max(means[k], 1.0), table[PEAK, k] - table[ONSET, k]
        rises[k] = rise if rise == rise else 0.0
    usual = running_median(means, NEIGHBOURS)
    shares, rises = running_median(shares, NEIGHBOURS), running_median(rises, NEIGHBOURS)
    faults = np.empty((len(FAULTS), count), np.bool_)
    put(faults[0], _near(samples, 1.0, FLUSHED / scale, FLUSH_SECONDS, fs, table[TIME]))
    zeroed = _near(samples, -1.0, ZEROED / scale, ZERO_SECONDS, fs, table[TIME])
    for k in range(count):
        absurd = (
            found[1, k] < LOWEST_DIASTOLE or usual[k] < LOWEST_MEAN or found[0, k] > HIGHEST_SYSTOLE
        )
        faults[1, k] = absurd or abs(means[k] - usual[k]) > JUMP or zeroed[k]
        rounded = shares[k] < ROUNDED_SHARE and rises[k] > ROUNDED_RISE * (
            1 + (usual[k] < SHOCK) / 2
        )
        faults[2, k] = rounded or (shares[k] < DAMPED_SHARE and usual[k] > SHOCK)
    return faults


@kernel
def _near(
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
            spans[count, 0], spans[count, 1] = (
                first / fs - SETTLING_SECONDS,
                stop / fs + SETTLING_SECONDS,
            )
            count += 1
        probe = stop + shortest
    return overlapping(spans[:count], times, times)
