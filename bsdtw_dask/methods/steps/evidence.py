"""What is known about each upstroke, before deciding which of them are beats."""

from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.bundles import cut, deal, standardise
from bsdtw_dask.kernels.candidates import nearby_maximum, upstrokes
from bsdtw_dask.kernels.dtw import spring
from bsdtw_dask.kernels.jit import Doubles, Floats, Indices
from bsdtw_dask.kernels.series import read_at, running_median
from bsdtw_dask.methods.steps.landmarks import HALF_RISE
from bsdtw_dask.methods.steps.preparation import LANDMARK_HZ, LANDMARK_ORDER, Pulse
from bsdtw_dask.methods.templates.patterns import POINTS, RADIUS, Pattern
from bsdtw_dask.methods.waveform.conditioning import without_drift
from bsdtw_dask.methods.waveform.screening import BLOCK_SECONDS
from bsdtw_dask.methods.waveform.spans import touches

BAND_HZ = (0.4, 5.0)
WEAKEST_CANDIDATE = 0.03
"""Share of the steepest upstroke nearby below which a rise is not even considered."""
USUAL_BLOCKS = 36
"""A minute and a half either side sets the usual steepness."""
FAINT = np.log(10)
"""A tenfold fall in amplitude is still a pulse; below that, doubt grows."""
NOISE_HZ = 8.0
SMOOTH = -0.7
"""Log ratio of noise above the pulse band to signal within it, up to which there is no doubt."""
RISING = 0.7
"""A real upstroke keeps this share of its steepness without the high-pass; ringing does not."""
COST_FLOOR = 0.03
"""Path cost per point that noise alone gives a clean pulse; it keeps the logarithm steady."""


class Candidates(NamedTuple):
    """Upstrokes of the pulse band, in working points."""

    times: Doubles
    feet: Doubles
    strengths: Doubles
    """Log of the steepness."""
    steepness: Doubles
    """The slope likelihood: log steepness against the steepest upstroke nearby."""


def pulse_band(pulse: Pulse) -> Floats:
    """The slope without drift or noise, by gentle filters: ringing looks like a pulse."""
    return without_drift(pulse.slope.low_pass(BAND_HZ[1], 2), pulse.slope.rate, BAND_HZ[0])


def find_candidates(pulse: Pulse, band: Floats) -> Candidates:
    """Every rise of `band` that is not negligible, in a gap or ending in a saturated stretch."""
    slope, gaps, saturated = pulse.slope, pulse.screened.gaps, pulse.screened.saturated
    times, heights, feet = upstrokes(band)
    nearby = nearby_maximum(times, heights, BLOCK_SECONDS * slope.rate, float(len(band)))
    starts, steepest = slope.seconds(feet), slope.seconds(times)
    keep = heights > WEAKEST_CANDIDATE * nearby
    keep &= ~touches(gaps, starts, steepest) & ~touches(saturated, steepest, steepest + HALF_RISE)
    strengths = np.log(heights[keep])
    return Candidates(times[keep], feet[keep], strengths, strengths - np.log(nearby[keep]))


def faintness(pulse: Pulse, candidates: Candidates) -> Doubles:
    """How far each upstroke is below a tenth of the usual ones, in logs: a dead line's ripple."""
    times, _, strengths, steepness = candidates
    grid = np.arange(0, len(pulse.sharp), BLOCK_SECONDS * pulse.slope.rate)
    usual = running_median(np.interp(grid, times, strengths - steepness), USUAL_BLOCKS)
    return np.maximum(np.interp(times, grid, usual) - strengths - FAINT, 0)


def roughness(pulse: Pulse, band: Floats, times: Doubles) -> Doubles:
    """How far the noise above the pulse band exceeds what a pulse can carry, in logs."""
    block = round(pulse.slope.rate)
    same = LANDMARK_HZ[pulse.trace.signal] == NOISE_HZ
    smooth = pulse.sharp if same else pulse.slope.low_pass(NOISE_HZ, LANDMARK_ORDER)
    blocks = np.arange(0, len(band), block)
    parts = [np.add.reduceat(np.abs(v), blocks) for v in (pulse.slope.values - smooth, band)]
    sizes = np.array(parts, np.float64)
    sizes[:, 1:-1] = sizes[:, :-2] + sizes[:, 1:-1] + sizes[:, 2:]
    ratios = np.log((sizes[0] + 1e-30) / (sizes[1] + 1e-30))
    return np.maximum(np.interp(times, blocks + block / 2, ratios) - SMOOTH, 0)


def ringing(pulse: Pulse, candidates: Candidates) -> Doubles:
    """From 0 to 1: how much of each rise is only the filters' answer to a fall."""
    share = read_at(pulse.sharp, candidates.times) / np.exp(candidates.strengths)
    return np.minimum(np.maximum(RISING - share, 0), 1)


def mismatch(
    pulse: Pulse, times: Doubles, spans: Doubles, patterns: list[Pattern], choices: Indices
) -> Doubles:
    """The DTW likelihood: log cost per point of SPRING's best match around each upstroke.

    The match may start anywhere, and ends within `RADIUS` points of where the cycle should. Every
    other point is enough to tell a pulse from a notch.
    """
    slopes, slack = np.array([pattern.slope for pattern in patterns]), RADIUS // 2
    lead = slopes[:, : POINTS // 2].argmax(axis=1)[choices] + RADIUS
    step, length = spans / (POINTS - 1), POINTS // 2 + 2 * slack
    streams = standardise(cut(pulse.sharp, times - lead * step, 2 * (length - 1) * step, length))
    costs = spring(streams, deal(slopes[:, ::2].copy(), choices), 2 * slack + 1)
    return np.log(costs.ravel()[: len(times)].astype(np.float64) / (POINTS // 2) + COST_FLOOR)
