"""Decisions that are made one beat at a time: the paper's rule, and adaptive thresholding."""

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Floats, Indices, kernel


@kernel
def greedy_cycles(
    times: Doubles,
    strengths: Doubles,
    scores: Doubles,
    earliest: float,
    latest: float,
    until: float,
) -> tuple[Indices, int]:
    """Cycles as rows of (start, end) candidates, and the candidate that starts the next one.

    A cycle ends at the best score from `earliest` to `latest` after its start. An earlier
    candidate restarts it, but only if steeper: otherwise every dicrotic notch would.
    """
    cycles = np.empty((len(times), 2), np.int64)
    count = start = 0
    while start < len(times) and times[start] < until:
        end, k = -1, start + 1
        while k < len(times) and times[k] - times[start] <= latest:
            if times[k] - times[start] < earliest:
                start = k if strengths[k] > strengths[start] else start
            elif end < 0 or scores[k] > scores[end]:
                end = k
            k += 1
        if end >= 0:
            cycles[count, 0], cycles[count, 1] = start, end
            count += 1
        start = end if end >= 0 else k
    return cycles[:count], start


@kernel
def threshold_peaks(level: Floats, rms: Floats, decay: float, refractory: float) -> Doubles:
    """Peaks that rise above a threshold which sinks from the last peak.

    It sinks by `decay` times that peak's height plus `rms` each sample. A peak within
    `refractory` times the last interval is passed over.
    """
    peaks = np.empty(len(level))
    count, threshold, height, interval = 0, np.float64(rms[0]), 0.0, 0.0
    for i in range(1, len(level) - 1):
        threshold -= decay * (abs(height) + rms[i])
        if level[i] > threshold and level[i - 1] < level[i] >= level[i + 1]:
            if count and i - peaks[count - 1] < refractory * interval:
                continue
            if count:  # a pause must not lengthen the refractory time enough to halve the rate
                step = i - peaks[count - 1]
                interval = min(step, 1.2 * interval) if interval else step
            peaks[count], threshold, height = i, level[i], level[i]
            count += 1
    return peaks[:count]
