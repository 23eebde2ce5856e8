"""The two methods that the Boosted-SpringDTW paper measures itself against."""

from collections.abc import Sequence

import numpy as np

from bsdtw_dask.kernels.dtw import spring_matches
from bsdtw_dask.kernels.filters import moving_mean
from bsdtw_dask.kernels.greedy import threshold_peaks
from bsdtw_dask.kernels.jit import Floats
from bsdtw_dask.kernels.landmarks import steepest
from bsdtw_dask.methods.contract import Findings, Trace
from bsdtw_dask.methods.detectors.paper import BAND, from_cycles
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps import landmarks
from bsdtw_dask.methods.steps.preparation import prepare
from bsdtw_dask.methods.steps.quality import grade_upstrokes
from bsdtw_dask.methods.steps.table import tabulate
from bsdtw_dask.methods.templates.ensemble import BATCH_SECONDS
from bsdtw_dask.methods.templates.patterns import POINTS
from bsdtw_dask.methods.waveform.conditioning import without_drift
from bsdtw_dask.methods.waveform.cycle_length import cycle_lengths

SPREAD_SECONDS = 5.0
"""The signal's size is taken over this long either side."""
SPRING_TOLERANCE = 0.4
"""Sakurai's epsilon, per template point: between the costs of a pulse and of noise."""
THRESHOLD_DECAY = 0.6
"""Per second, as a share of the last peak's height plus the signal's standard deviation."""
REFRACTORY_SHARE = 0.6


def spring(traces: Sequence[Trace], settings: Settings) -> Findings:
    """SPRING (Sakurai et al. 2007): each disjoint match to the prime template is a cycle."""
    pulse = prepare(traces[0], settings)
    band, rate = pulse.slope.band_pass(*BAND), pulse.slope.rate
    length = round(float(np.median(cycle_lengths(band, rate, BATCH_SECONDS).lengths)))
    template = np.interp(np.linspace(0, POINTS - 1, length), np.arange(POINTS), pulse.prime.slope)
    stream = band / _spread(band, rate)
    matches, _ = spring_matches(stream, template.astype(np.float32), SPRING_TOLERANCE * length)
    cycles = matches[matches[:, 1] > matches[:, 0]].astype(np.float64)
    return from_cycles(
        pulse, band, cycles, [pulse.prime], np.zeros(len(cycles), np.int64), settings
    )


def threshold(traces: Sequence[Trace], settings: Settings) -> Findings:
    """Adaptive thresholding (after Shin et al. 2009): peaks above a sinking threshold."""
    pulse = prepare(traces[0], settings)
    band, rate = pulse.slope.band_pass(*BAND), pulse.slope.rate
    level = without_drift(band.cumsum(), rate, 1 / SPREAD_SECONDS)
    peaks = threshold_peaks(level, _spread(level, rate), THRESHOLD_DECAY / rate, REFRACTORY_SHARE)
    reach = round(landmarks.HALF_RISE * rate)
    times = steepest(band, peaks - reach, reach)
    times = times[landmarks.apart(times, rate)]
    if not len(times):
        return Findings({}, pulse.screened, pulse.inverted)
    points = landmarks.against_prime(pulse, times)
    beats = tabulate(pulse, points, grade_upstrokes(pulse, times, settings))
    return Findings(beats, pulse.screened, pulse.inverted)


def _spread(values: Floats, rate: float) -> Floats:
    """The running root mean square; never zero."""
    power = moving_mean(values * values, round(SPREAD_SECONDS * rate))
    return np.sqrt(np.maximum(power, np.float32(1e-30)))
