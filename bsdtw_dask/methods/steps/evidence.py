"""What is known about each upstroke, before deciding which of them are beats."""

import math
from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels import traits
from bsdtw_dask.kernels.arrays import (
    above,
    evenly,
    filled,
    interpolated,
    put,
    scaled,
    taken,
    within,
)
from bsdtw_dask.kernels.bundles import cut, deal, standardise
from bsdtw_dask.kernels.candidates import nearby_maximum, upstrokes
from bsdtw_dask.kernels.dtw import spring
from bsdtw_dask.kernels.filters import convolve, rough_shares
from bsdtw_dask.kernels.jit import Doubles, Floats, Indices, kernel
from bsdtw_dask.kernels.lanes import LANES
from bsdtw_dask.kernels.series import read_at, running_median
from bsdtw_dask.kernels.spans import overlapping
from bsdtw_dask.methods.steps.landmarks import HALF_RISE
from bsdtw_dask.methods.steps.preparation import LANDMARK_ORDER, Pulse
from bsdtw_dask.methods.templates.patterns import POINTS, RADIUS
from bsdtw_dask.methods.waveform.conditioning import Slope, butterworth, without_drift
from bsdtw_dask.methods.waveform.cycle_length import SPECTRUM_SECONDS, cycle_lengths
from bsdtw_dask.methods.waveform.screening import BLOCK_SECONDS

BAND_HZ = (0.4, 5.0)
WEAKEST_CANDIDATE = 0.03
"""Share of the steepest upstroke nearby below which a rise is not even considered."""
ROUNDING = 1e-10
"""Share of the window's steepest slope below which a rise is what filters leave of a flat line."""
USUAL_BLOCKS = 36
"""A minute and a half either side sets the usual steepness."""
NOISE_HZ = 8.0
NEAR = np.array([-8, -6, -4, -3, -2, -1, 0, 1, 2, 3, 4, 5, 6, 8, 10]) / 30
FURTHER = (
    np.array([-39, -34, -29, -25, -21, -18, -15, -12, -10, 12, 14, 16, 19, 22, 26, 30, 35]) / 30
)
"""Seconds from a candidate at which the network sees the slope: sharp nearby, smooth further."""
CYCLES_AWAY = np.array([-2, -1, -0.5, 0.5, 1, 2])


class Candidates(NamedTuple):
    """Upstrokes of the pulse band, in working points."""

    times: Doubles
    feet: Doubles
    heights: Doubles
    """The slope at the steepest point."""
    nearby: Doubles
    """That of the steepest upstroke nearby."""


STEEPNESS, STRENGTH, ROUGHNESS, RINGING, RISE, PERIODICITY, CYCLE, ROOM, PRESSURE, SHARED = range(
    10
)
"""The first rows of a candidate's traits, which every later judgement sees too, and their number.

- `STEEPNESS`, the slope likelihood: against the steepest upstroke nearby.
- `STRENGTH`: against the usual upstroke of these minutes. A dead line's ripple has none.
- `ROUGHNESS`: the share of noise above the pulse band.
- `RINGING`: how much of the rise remains without the high-pass, which answers each fall with one.
- `RISE`, `CYCLE` and `ROOM`: seconds from the foot, by the autocorrelation, and to the nearer end.
"""
_NEAR_ROW = SHARED + traits.NEIGHBOUR_ROWS
_FURTHER_ROW = _NEAR_ROW + len(NEAR)
_CYCLES_ROW = _FURTHER_ROW + len(FURTHER)


class Scene(NamedTuple):
    """What compiled code needs of a `Pulse` to describe its upstrokes."""

    slope: Slope
    sharp: Floats
    low: Floats
    quiet: Floats
    """The taps that leave the pulse band, and those that leave all but noise."""
    gaps: Doubles
    saturated: Doubles
    pressure: bool

    @classmethod
    def of(cls, pulse: Pulse) -> "Scene":
        """With the filters for its rate."""
        rate, screened = pulse.slope.rate, pulse.screened
        filters = butterworth(rate, BAND_HZ[1], 2), butterworth(rate, NOISE_HZ, LANDMARK_ORDER)
        spans = screened.gaps, screened.saturated
        return cls(pulse.slope, pulse.sharp, *filters, *spans, pulse.trace.signal == "abp")


@kernel
def describe(scene: Scene) -> tuple[Candidates, Floats]:
    """The candidates and their traits: the shared ones, their neighbours, and the slope."""
    slope, sharp, low, quiet, gaps, saturated, pressure = scene
    # The filters are gentle, since ringing looks like a pulse.
    rate, band = slope.rate, without_drift(convolve(slope.values, low, 1), slope.rate, BAND_HZ[0])
    times, _, heights, nearby = candidates = _candidates(band, slope, gaps, saturated)
    rows = np.empty((_CYCLES_ROW + len(CYCLES_AWAY), len(times)), np.float32)
    if not len(times):
        return candidates, rows
    spectrum = cycle_lengths(band, rate, SPECTRUM_SECONDS)
    cycles = interpolated(times, spectrum.middles, running_median(spectrum.lengths, 1))
    smooth = convolve(slope.values, quiet, 1) if pressure else sharp
    _own_traits(candidates, sharp, cycles, rate, pressure, rows)
    put(rows[ROUGHNESS], _roughness(slope, smooth, band, times))
    put(rows[PERIODICITY], interpolated(times, spectrum.middles, spectrum.periodicity))
    seconds = filled(len(times), rate)
    traits.neighbours(times, heights, rate, rows[SHARED:])
    traits.surroundings(sharp, times, NEAR, seconds, nearby, rows[_NEAR_ROW:])
    traits.surroundings(band, times, FURTHER, seconds, nearby, rows[_FURTHER_ROW:])
    traits.surroundings(band, times, CYCLES_AWAY, cycles, nearby, rows[_CYCLES_ROW:])
    return candidates, rows


@kernel
def _candidates(band: Floats, slope: Slope, gaps: Doubles, saturated: Doubles) -> Candidates:
    """Every rise of `band` that is not negligible, in a gap or ending in a saturated stretch."""
    rises, pace = upstrokes(band), 1 / slope.rate
    times, heights, feet = rises[0], rises[1], rises[2]
    nearby = nearby_maximum(times, heights, BLOCK_SECONDS * slope.rate, float(len(band)))
    steepest = scaled(times, pace, slope.origin)
    broken = overlapping(gaps, scaled(feet, pace, slope.origin), steepest)
    cut_off = overlapping(saturated, steepest, scaled(steepest, 1.0, HALF_RISE))
    margins = np.empty(len(times))
    for k in range(len(times)):
        margin = heights[k] - max(WEAKEST_CANDIDATE * nearby[k], ROUNDING)
        margins[k] = 0.0 if broken[k] | cut_off[k] else margin
    return some(Candidates(times, feet, heights, nearby), above(margins, 0.0))


@kernel
def some(candidates: Candidates, kept: Indices) -> Candidates:
    """Those at the given places."""
    times, feet, heights, nearby = candidates
    return Candidates(
        taken(times, kept), taken(feet, kept), taken(heights, kept), taken(nearby, kept)
    )


@kernel
def _own_traits(
    candidates: Candidates,
    sharp: Floats,
    cycles: Doubles,
    rate: float,
    pressure: bool,
    rows: Floats,
) -> None:
    times, feet, heights, nearby = candidates
    grid = evenly(0.0, BLOCK_SECONDS * rate, math.ceil(len(sharp) / (BLOCK_SECONDS * rate)))
    usual = interpolated(
        times, grid, running_median(interpolated(grid, times, nearby), USUAL_BLOCKS)
    )
    unfiltered = read_at(sharp, times)
    for k in range(len(times)):
        rows[STEEPNESS, k] = heights[k] / nearby[k]
        rows[STRENGTH, k] = min(math.sqrt(math.sqrt(heights[k] / usual[k])), 2.0)
        rows[RINGING, k] = within(unfiltered[k] / heights[k], -1.0, 2.0)
        rows[RISE, k] = min((times[k] - feet[k]) / rate, 0.5)
        rows[CYCLE, k], rows[PRESSURE, k] = cycles[k] / rate, pressure
        rows[ROOM, k] = min(min(times[k], len(sharp) - times[k]) / rate, 2.0)


@kernel
def _roughness(slope: Slope, smooth: Floats, band: Floats, times: Doubles) -> Doubles:
    block = round(slope.rate)
    shares = rough_shares(slope.values, smooth, band, block)
    return interpolated(times, evenly(block / 2, float(block), len(shares)), shares)


@kernel
def mismatch(
    sharp: Floats, times: Doubles, spans: Doubles, slopes: Floats, choices: Indices
) -> Doubles:
    """The DTW likelihood: root cost per point of SPRING's best match around each upstroke.

    The match may start anywhere, and ends within `RADIUS` points of where the cycle should. Every
    other point is enough to tell a pulse from a notch.
    """
    slack, halves = RADIUS // 2, np.empty((len(slopes), POINTS // 2), np.float32)
    length, steepest = POINTS // 2 + 2 * slack, np.zeros(len(slopes), np.int64)
    for row in range(len(slopes)):
        for point in range(POINTS // 2):
            halves[row, point] = slopes[row, 2 * point]
            steepest[row] = (
                point if slopes[row, point] > slopes[row, steepest[row]] else steepest[row]
            )
    starts, lengths = np.empty(len(times)), np.empty(len(times))
    for k in range(len(times)):
        step = spans[k] / (POINTS - 1)
        starts[k] = times[k] - (steepest[choices[k]] + RADIUS) * step
        lengths[k] = 2 * (length - 1) * step
    streams = standardise(cut(sharp, starts, lengths, length))
    costs, found = spring(streams, deal(halves, choices), 2 * slack + 1), np.empty(len(times))
    for k in range(len(times)):
        found[k] = math.sqrt(costs[k // LANES, k % LANES] / (POINTS // 2))
    return found
