"""Progressive DTW (Pielmus et al. 2020): how a pulse is warped against a reference pulse."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import uniform_filter1d

from bsdtw_dask.kernels.dtw.warping import align
from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.kernels.lanes import LANES
from bsdtw_dask.kernels.signal.series import cubic_at
from bsdtw_dask.methods.features.contours import MARGIN_SECONDS, smoothed

POINTS = 100
BANDS = ((0.05, 1.0), (1.0, 3.0), (3.0, 10.0), (10.0, 25.0), (25.0, 50.0))
"""Hz. Each warp may shift a point by half a period of its band's lowest frequency."""
SLOPE_SHARE, LEVEL_WEIGHT = 0.25, 0.1
SAMPLED_POINTS = 10
_GRID = np.arange(POINTS, dtype=np.float64)


def cut_pulses(
    read: Callable[[int, int], Doubles], fs: float, onsets: Doubles, ends: Doubles
) -> Doubles:
    """A row of `POINTS` for each beat, from onset to end, above the line that joins the two."""
    first = max(int((onsets[0] - MARGIN_SECONDS) * fs), 0)
    samples = smoothed(read(first, int((ends[-1] + MARGIN_SECONDS) * fs)), fs, BANDS[-1][1])
    steps = np.linspace(0, 1, POINTS)
    places = (onsets[:, None] + (ends - onsets)[:, None] * steps) * fs - first
    pulses = cubic_at(samples, places.ravel()).reshape(places.shape)
    return _standardised(pulses - pulses[:, :1] - (pulses[:, -1:] - pulses[:, :1]) * steps)


def warp_paths(pulses: Doubles, reference: Doubles, cycle: float, fs: float, warp: str) -> Doubles:
    """For each point of the `reference` pulse, the matching point of each of `pulses`.

    Both are as `cut_pulses` gives them, and the reference lasts `cycle` seconds. Bands above half
    of `fs` are left out. `warp` is "pdtw", or plain "dtw", or "ddtw" on the derivative.
    """
    if warp == "dtw":
        return _path(pulses, reference, POINTS)
    if warp == "ddtw":
        return _path(np.gradient(pulses, axis=1), np.gradient(reference), POINTS)
    paths = np.tile(_GRID, (len(pulses), 1))
    for lowest, highest in (band for band in BANDS if band[1] <= fs / 2):
        rough = _up_to(reference[None], highest, cycle)
        warped = _at(_with_slope(_up_to(pulses, highest, cycle)), paths)
        radius = min(max(int(POINTS / cycle / (2 * lowest)), 1), POINTS)
        step = _path(warped, _with_slope(rough)[0], radius)
        paths = _at(paths, _smoothed(step, rough[0], round(POINTS / cycle / highest)))
    return paths


def deviations(paths: Doubles) -> Doubles:
    """The paths' distance from the diagonal at ten points, in hundredths of the cycle."""
    places = (np.arange(SAMPLED_POINTS) + 0.5) / SAMPLED_POINTS * (POINTS - 1)
    return (_at(paths, np.tile(places, (len(paths), 1))) - places) * 100 / (POINTS - 1)


def terms(deviation: Doubles) -> Doubles:
    """Each deviation, its square, and its logarithm, which keeps its sign and is zero at zero."""
    return np.hstack([deviation, deviation**2, np.sign(deviation) * np.log1p(np.abs(deviation))])


def _standardised(rows: Doubles) -> Doubles:
    centred = rows - rows.mean(axis=-1, keepdims=True)
    return centred / (centred.std(axis=-1, keepdims=True) + 1e-300)


def _up_to(pulses: Doubles, highest: float, cycle: float) -> Doubles:
    """Low-pass the pulses at `highest` Hz. The edge is soft, so some pulse is left below 1 Hz."""
    spectrum = np.fft.rfft(pulses[:, :-1])
    gain = 1 / (1 + (np.arange(spectrum.shape[1]) / cycle / highest) ** 4)
    periods = np.fft.irfft(spectrum * gain, POINTS - 1)
    return np.hstack([periods, periods[:, :1]])


def _with_slope(pulses: Doubles) -> Doubles:
    """Mix the slope into each pulse. On a plateau, a change of height would look like a shift."""
    slopes = _standardised(np.gradient(pulses, axis=1))
    return (1 - SLOPE_SHARE) * _standardised(pulses) + SLOPE_SHARE * slopes


def _smoothed(paths: Doubles, reference: Doubles, period: int) -> Doubles:
    """A band cannot resolve a warp faster than its period, nor any where the pulse is level."""
    weights = np.gradient(reference) ** 2
    weights /= weights.mean()
    width = max(min(period, POINTS // 2), 3) | 1
    shifts, total = (
        uniform_filter1d(v, width, mode="constant") for v in ((paths - _GRID) * weights, weights)
    )
    return np.maximum.accumulate(_GRID + shifts / (total + LEVEL_WEIGHT), axis=1)


def _at(rows: Doubles, places: Doubles) -> Doubles:
    places = np.clip(places, 0, POINTS - 1)
    left = np.minimum(places.astype(np.int64), POINTS - 2)
    before, after = (np.take_along_axis(rows, left + k, axis=1) for k in (0, 1))
    return before + (places - left) * (after - before)


def _path(pulses: Doubles, reference: Doubles, radius: int) -> Doubles:
    padded = np.pad(_standardised(pulses), ((0, -len(pulses) % LANES), (0, 0)))
    bundles = np.ascontiguousarray(padded.reshape(-1, LANES, POINTS).transpose(0, 2, 1), np.float32)
    templates = np.empty_like(bundles)
    templates[:] = _standardised(reference)[:, None]
    paths = align(bundles, templates, radius, POINTS)[1]
    return paths.transpose(0, 2, 1).reshape(-1, POINTS)[: len(pulses)].astype(np.float64)
