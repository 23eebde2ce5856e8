"""The two methods that the Boosted-SpringDTW paper measures itself against."""

from collections.abc import Sequence

import numpy as np

from bsdtw_dask.kernels.beats.greedy import threshold_peaks
from bsdtw_dask.kernels.beats.landmarks import steepest_points
from bsdtw_dask.kernels.dtw.warping import spring_matches
from bsdtw_dask.kernels.jit import Floats
from bsdtw_dask.kernels.signal.filters import moving_mean
from bsdtw_dask.methods.detectors.paper import BAND, beats_from_cycles
from bsdtw_dask.methods.interface import Detections, Trace
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps import landmarks
from bsdtw_dask.methods.steps.preprocessing import preprocess
from bsdtw_dask.methods.steps.quality import quality_of_upstrokes
from bsdtw_dask.methods.steps.table import build_table
from bsdtw_dask.methods.templates.ensemble import BATCH_SECONDS
from bsdtw_dask.methods.templates.template import POINTS
from bsdtw_dask.methods.waveform.conditioning import remove_drift
from bsdtw_dask.methods.waveform.cycle_length import cycle_lengths

RMS_SECONDS = 5.0
"""The signal's size is taken over this long either side."""
SPRING_TOLERANCE = 0.4
"""Sakurai's epsilon, per template point: between the costs of a pulse and of noise."""
THRESHOLD_DECAY = 0.6
"""Per second, as a share of the last peak's height plus the signal's standard deviation."""
REFRACTORY_SHARE = 0.6


def spring(traces: Sequence[Trace], settings: Settings) -> Detections:
    """SPRING (Sakurai et al. 2007): each disjoint match to the prime template is a cycle."""
    pulse = preprocess(traces[0], settings)
    band, rate = pulse.slope.band_pass(*BAND), pulse.slope.rate
    length = round(float(np.median(cycle_lengths(band, rate, BATCH_SECONDS).lengths)))
    template = np.interp(np.linspace(0, POINTS - 1, length), np.arange(POINTS), pulse.prime.slope)
    stream = band / _running_rms(band, rate)
    matches, _ = spring_matches(stream, template.astype(np.float32), SPRING_TOLERANCE * length)
    cycles = matches[matches[:, 1] > matches[:, 0]].astype(np.float64)
    return beats_from_cycles(
        pulse, band, cycles, [pulse.prime], np.zeros(len(cycles), np.int64), settings
    )


def threshold(traces: Sequence[Trace], settings: Settings) -> Detections:
    """Adaptive thresholding (after Shin et al. 2009): peaks above a sinking threshold."""
    pulse = preprocess(traces[0], settings)
    band, rate = pulse.slope.band_pass(*BAND), pulse.slope.rate
    level = remove_drift(band.cumsum(), rate, 1 / RMS_SECONDS)
    rms = _running_rms(level, rate)
    peaks = threshold_peaks(level, rms, THRESHOLD_DECAY / rate, REFRACTORY_SHARE)
    radius = round(landmarks.HALF_RISE * rate)
    times = steepest_points(band, peaks - radius, radius)
    times = times[landmarks.far_enough_apart(times, rate)]
    if not len(times):
        return Detections({}, pulse.screened, pulse.inverted)
    points = landmarks.landmarks_from_prime(pulse, times)
    beats = build_table(pulse, points, quality_of_upstrokes(pulse, times, settings))
    return Detections(beats, pulse.screened, pulse.inverted)


def _running_rms(values: Floats, rate: float) -> Floats:
    """The running root mean square; never zero."""
    power = moving_mean(values * values, round(RMS_SECONDS * rate))
    return np.sqrt(np.maximum(power, np.float32(1e-30)))
