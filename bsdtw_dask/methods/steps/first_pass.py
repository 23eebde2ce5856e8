"""The first pass: find the candidate upstrokes, and compute the first network's inputs."""

import math
from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.arrays import copy_into, interpolate
from bsdtw_dask.kernels.beats.candidates import find_upstrokes, nearby_maximum
from bsdtw_dask.kernels.jit import Doubles, Floats, Indices, stage
from bsdtw_dask.kernels.networks.beat_inputs import fill_neighbours, fill_samples
from bsdtw_dask.kernels.networks.inputs import (
    CYCLES_AWAY,
    FAR_SECONDS,
    INPUTS,
    NEAR_SECONDS,
    Upstroke,
    row_of,
)
from bsdtw_dask.kernels.signal.filters import convolve, noise_shares
from bsdtw_dask.kernels.signal.series import linear_at, running_median
from bsdtw_dask.kernels.signal.spans import overlapping
from bsdtw_dask.methods.steps.landmarks import HALF_RISE
from bsdtw_dask.methods.steps.preprocessing import LANDMARK_ORDER, PulseSignal
from bsdtw_dask.methods.waveform.conditioning import Slope, butterworth, remove_drift
from bsdtw_dask.methods.waveform.cycle_length import SPECTRUM_SECONDS, cycle_lengths
from bsdtw_dask.methods.waveform.screening import BLOCK_SECONDS

BAND_HZ = (0.4, 5.0)
"""The pulse band. Its filters are gentle, because ringing looks like a pulse."""
WEAKEST_CANDIDATE = 0.03
"""A rise with less than this share of the steepest slope nearby is no candidate."""
ROUNDING = 1e-10
"""A rise with less than this share of the epoch's steepest slope is a filter's rounding error."""
USUAL_BLOCKS = 36
"""Blocks either side, a minute and a half, that set the usual slope."""
NOISE_HZ = 8.0
_ROWS, _NEIGHBOURS = len(INPUTS["first"]), row_of("first", "neighbours")
_NEAR, _FAR, _CYCLES = (row_of("first", f"{name}_slope") for name in ("near", "far", "cycle"))


class Candidates(NamedTuple):
    """Upstrokes of the pulse band that might be beats. Times are in working points."""

    times: Doubles
    feet: Doubles
    heights: Doubles
    """The slope at the steepest point."""
    nearby: Doubles
    """The slope of the steepest upstroke nearby."""


class EpochSignal(NamedTuple):
    """What compiled code needs of a `PulseSignal`, with the filters for its rate."""

    slope: Slope
    smooth_slope: Floats
    band_filter: Floats
    noise_filter: Floats
    gaps: Doubles
    saturated: Doubles
    is_pressure: bool

    @classmethod
    def of(cls, pulse: PulseSignal) -> "EpochSignal":
        """Take the parts of a preprocessed signal."""
        rate, screened = pulse.slope.rate, pulse.screened
        filters = butterworth(rate, BAND_HZ[1], 2), butterworth(rate, NOISE_HZ, LANDMARK_ORDER)
        spans = screened.gaps, screened.saturated
        return cls(pulse.slope, pulse.smooth_slope, *filters, *spans, pulse.trace.signal == "abp")


@stage
def first_pass_inputs(signal: EpochSignal) -> tuple[Candidates, Floats]:
    """The candidates, and a column of the first network's inputs for each."""
    slope = signal.slope
    band = remove_drift(convolve(slope.values, signal.band_filter, 1), slope.rate, BAND_HZ[0])
    candidates = _candidates(band, slope, signal.gaps, signal.saturated)
    rows = np.empty((_ROWS, len(candidates.times)), np.float32)
    if len(candidates.times):
        _fill_inputs(candidates, signal, band, rows)
    return candidates, rows


@stage
def select(candidates: Candidates, kept: Indices) -> Candidates:
    """The candidates with the given indices."""
    times, feet, heights, nearby = candidates
    return Candidates(times[kept], feet[kept], heights[kept], nearby[kept])


@stage
def _candidates(band: Floats, slope: Slope, gaps: Doubles, saturated: Doubles) -> Candidates:
    """Each rise of the pulse band that is not tiny, in a gap, or ending in saturation."""
    rises, period = find_upstrokes(band), 1 / slope.rate
    times, heights, feet = rises[0], rises[1], rises[2]
    nearby = nearby_maximum(times, heights, BLOCK_SECONDS * slope.rate, float(len(band)))
    seconds = slope.origin + times * period
    in_gap = overlapping(gaps, slope.origin + feet * period, seconds)
    cut_off = overlapping(saturated, seconds, seconds + HALF_RISE)
    steep = heights > np.maximum(WEAKEST_CANDIDATE * nearby, ROUNDING)
    kept = np.flatnonzero(steep & ~(in_gap | cut_off))
    return select(Candidates(times, feet, heights, nearby), kept)


@stage
def _fill_inputs(candidates: Candidates, signal: EpochSignal, band: Floats, rows: Floats) -> None:
    times, feet, heights, nearby = candidates
    slope, smooth_slope, rate = signal.slope.values, signal.smooth_slope, signal.slope.rate
    spectrum = cycle_lengths(band, rate, SPECTRUM_SECONDS)
    cycles = interpolate(times, spectrum.middles, running_median(spectrum.lengths, 1))
    blocks = np.arange(0.0, len(band), BLOCK_SECONDS * rate)
    usual = running_median(interpolate(blocks, times, nearby), USUAL_BLOCKS)
    usual, unfiltered = interpolate(times, blocks, usual), linear_at(smooth_slope, times)
    for k in range(len(times)):
        rows[Upstroke.STEEPNESS.value, k] = heights[k] / nearby[k]
        rows[Upstroke.STRENGTH.value, k] = min(math.sqrt(math.sqrt(heights[k] / usual[k])), 2.0)
        rows[Upstroke.RINGING.value, k] = min(max(unfiltered[k] / heights[k], -1.0), 2.0)
        rows[Upstroke.RISE_TIME.value, k] = min((times[k] - feet[k]) / rate, 0.5)
        rows[Upstroke.CYCLE_LENGTH.value, k] = cycles[k] / rate
        rows[Upstroke.EDGE_DISTANCE.value, k] = min(min(times[k], len(band) - times[k]) / rate, 2.0)
        rows[Upstroke.IS_PRESSURE.value, k] = signal.is_pressure
    denoised = convolve(slope, signal.noise_filter, 1) if signal.is_pressure else smooth_slope
    noise = noise_shares(slope, denoised, band, round(rate))
    middles = round(rate) * (0.5 + np.arange(len(noise)))
    periodicity = interpolate(times, spectrum.middles, spectrum.periodicity)
    copy_into(rows[Upstroke.NOISE_SHARE.value], interpolate(times, middles, noise))
    copy_into(rows[Upstroke.PERIODICITY.value], periodicity)

    second = np.full(len(times), rate)
    fill_neighbours(times, heights, rate, rows[_NEIGHBOURS:])
    fill_samples(smooth_slope, times, NEAR_SECONDS, second, nearby, rows[_NEAR:])
    fill_samples(band, times, FAR_SECONDS, second, nearby, rows[_FAR:])
    fill_samples(band, times, CYCLES_AWAY, cycles, nearby, rows[_CYCLES:])
