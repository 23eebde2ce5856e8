"""What is known about each upstroke, before deciding which of them are beats."""

from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels import traits
from bsdtw_dask.kernels.bundles import cut, deal, standardise
from bsdtw_dask.kernels.candidates import nearby_maximum, upstrokes
from bsdtw_dask.kernels.dtw import spring
from bsdtw_dask.kernels.filters import rough_shares
from bsdtw_dask.kernels.jit import Doubles, Floats, Indices
from bsdtw_dask.kernels.series import read_at, running_median
from bsdtw_dask.methods.steps.landmarks import HALF_RISE
from bsdtw_dask.methods.steps.preparation import LANDMARK_HZ, LANDMARK_ORDER, Pulse
from bsdtw_dask.methods.templates.patterns import POINTS, RADIUS, Pattern
from bsdtw_dask.methods.waveform.conditioning import without_drift
from bsdtw_dask.methods.waveform.cycle_length import cycle_lengths
from bsdtw_dask.methods.waveform.screening import BLOCK_SECONDS
from bsdtw_dask.methods.waveform.spans import touches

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


class Evidence(NamedTuple):
    """The traits of a candidate that every later judgement sees too."""

    steepness: Floats
    """The slope likelihood: against the steepest upstroke nearby."""
    strength: Floats
    """Against the usual upstroke of these minutes. A dead line's ripple has none."""
    roughness: Floats
    """The share of noise above the pulse band."""
    ringing: Floats
    """How much of the rise remains without the high-pass, which answers each fall with one."""
    rise: Floats
    """Seconds from the foot."""
    periodicity: Floats
    cycle: Floats
    """Seconds, by the autocorrelation."""
    room: Floats
    """Seconds to the nearer end of the signal, up to two."""
    pressure: Floats


SHARED = len(Evidence._fields)
_BORDERS = np.cumsum(
    [SHARED, traits.NEIGHBOUR_ROWS, *map(len, (NEAR, FURTHER, CYCLES_AWAY))]
).tolist()


def pulse_band(pulse: Pulse) -> Floats:
    """The slope without drift or noise, by gentle filters: ringing looks like a pulse."""
    return without_drift(pulse.slope.low_pass(BAND_HZ[1], 2), pulse.slope.rate, BAND_HZ[0])


def find_candidates(pulse: Pulse, band: Floats) -> Candidates:
    """Every rise of `band` that is not negligible, in a gap or ending in a saturated stretch."""
    slope, gaps, saturated = pulse.slope, pulse.screened.gaps, pulse.screened.saturated
    times, heights, feet = upstrokes(band)
    nearby = nearby_maximum(times, heights, BLOCK_SECONDS * slope.rate, float(len(band)))
    keep = heights > np.maximum(WEAKEST_CANDIDATE * nearby, ROUNDING)
    if len(gaps) or len(saturated):
        starts, steepest = slope.seconds(feet), slope.seconds(times)
        keep &= ~touches(gaps, starts, steepest)
        keep &= ~touches(saturated, steepest, steepest + HALF_RISE)
    kept = np.flatnonzero(keep)
    return Candidates(times[kept], feet[kept], heights[kept], nearby[kept])


def describe(pulse: Pulse) -> tuple[Candidates, Floats] | None:
    """The candidates, if any, and their traits: `Evidence`, their neighbours, and the slope."""
    band = pulse_band(pulse)
    times, feet, heights, nearby = candidates = find_candidates(pulse, band)
    if not len(times):
        return None
    rate, spectrum = pulse.slope.rate, cycle_lengths(band, pulse.slope.rate)
    cycles = np.interp(times, spectrum.middles, running_median(spectrum.lengths, 1))
    sizes = _BORDERS
    rows = np.empty((sizes[-1], len(times)), np.float32)

    seen = Evidence(*rows[:SHARED])
    seen.steepness[:] = heights / nearby
    seen.strength[:] = _strength(pulse, candidates)
    seen.roughness[:] = _roughness(pulse, band, times)
    seen.ringing[:] = np.minimum(np.maximum(read_at(pulse.sharp, times) / heights, -1), 2)
    seen.rise[:] = np.minimum((times - feet) / rate, 0.5)
    seen.periodicity[:] = np.interp(times, spectrum.middles, spectrum.periodicity)
    seen.cycle[:] = cycles / rate
    seen.room[:] = np.minimum(np.minimum(times, len(band) - times) / rate, 2)
    seen.pressure[:] = pulse.trace.signal == "abp"

    seconds = np.full(len(times), rate)
    traits.neighbours(times, heights, rate, rows[sizes[0] : sizes[1]])
    traits.surroundings(pulse.sharp, times, NEAR, seconds, nearby, rows[sizes[1] : sizes[2]])
    traits.surroundings(band, times, FURTHER, seconds, nearby, rows[sizes[2] : sizes[3]])
    traits.surroundings(band, times, CYCLES_AWAY, cycles, nearby, rows[sizes[3] :])
    return candidates, rows


def _strength(pulse: Pulse, candidates: Candidates) -> Doubles:
    times, _, heights, nearby = candidates
    grid = np.arange(0, len(pulse.sharp), BLOCK_SECONDS * pulse.slope.rate)
    usual = running_median(np.interp(grid, times, nearby), USUAL_BLOCKS)
    return np.minimum(np.sqrt(np.sqrt(heights / np.interp(times, grid, usual))), 2)


def _roughness(pulse: Pulse, band: Floats, times: Doubles) -> Doubles:
    block = round(pulse.slope.rate)
    same = LANDMARK_HZ[pulse.trace.signal] == NOISE_HZ
    smooth = pulse.sharp if same else pulse.slope.low_pass(NOISE_HZ, LANDMARK_ORDER)
    shares = rough_shares(pulse.slope.values, smooth, band, block)
    return np.interp(times, block * np.arange(0.5, len(shares)), shares)


def mismatch(
    pulse: Pulse, times: Doubles, spans: Doubles, patterns: list[Pattern], choices: Indices
) -> Doubles:
    """The DTW likelihood: root cost per point of SPRING's best match around each upstroke.

    The match may start anywhere, and ends within `RADIUS` points of where the cycle should. Every
    other point is enough to tell a pulse from a notch.
    """
    slopes, slack = np.array([pattern.slope for pattern in patterns]), RADIUS // 2
    lead = slopes[:, : POINTS // 2].argmax(axis=1)[choices] + RADIUS
    step, length = spans / (POINTS - 1), POINTS // 2 + 2 * slack
    streams = standardise(cut(pulse.sharp, times - lead * step, 2 * (length - 1) * step, length))
    costs = spring(streams, deal(slopes[:, ::2].copy(), choices), 2 * slack + 1)
    return np.sqrt(costs.ravel()[: len(times)].astype(np.float64) / (POINTS // 2))
