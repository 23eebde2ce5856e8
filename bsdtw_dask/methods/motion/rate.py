"""The heart's rate through motion, from the spectra of the PPGs and the accelerometer."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from bsdtw_dask.kernels.jit import Doubles, Floats, Indices
from bsdtw_dask.kernels.signal.filters import convolve, moving_mean
from bsdtw_dask.kernels.signal.series import linear_at
from bsdtw_dask.kernels.signal.spectrum import track_ridge
from bsdtw_dask.methods.interface import Trace
from bsdtw_dask.methods.waveform.conditioning import butterworth

RATE = 12.5
"""Hz. Enough for the fundamental of any pulse."""
WINDOW, HOP, PADDED = 100, 25, 512
"""Points: 8 s every 2 s."""
STEP = 60 * RATE / PADDED
"""Beats a minute from one line of a spectrum to the next."""
BINS = slice(round(40 / STEP), round(220 / STEP))
TILT = 0.2
"""A slope's spectrum is divided by the frequency to this power, or it would favour harmonics."""
HARD, GENTLE = (0.8, 12.0), (0.2, 1.0)
"""The share of the fitted motion that is subtracted; and how much less a line then counts where
the accelerometer has its strongest."""
MAX_CORRECTION = 9.0
"""Beats a minute by which the gentle pass may correct the hard one."""
MIN_UNEXPLAINED = 0.04
"""If the accelerometer explains all but this share of a PPG, it shows no pulse."""
RIDGE = 0.05
"""Keeps the fit steady where two axes move alike."""
FLOOR, USUAL_CHANGE = 0.02, 3.2
"""The least that any line counts, and beats a minute from one window to the next."""
STILL = 0.03
"""Acceleration in the pulse band, as a share of gravity, below which the wrist is at rest."""
HARMONIC_GAIN, DOUBTING_GAIN = 2.0, 32.0
"""A line's second harmonic counts for it, up to this many times the line's own size. More would let
noise win. So if half the rate wins only by the second gain, neither rate is sure."""
NEAR_BINS, SMOOTHING_WINDOWS = 5, 4
TAPER = np.sqrt(np.hanning(WINDOW + 2)[1:-1]).astype(np.float32)


class TrackedRate(NamedTuple):
    """The pulse rate through motion, with one entry for each window."""

    seconds: Doubles
    """The time of the window's middle."""
    rates: Doubles
    """Beats a minute."""
    confidence: Doubles
    """The share of the discounted spectrum that lies at that rate, here and nearby."""
    moving: Doubles
    """How much the wrist moves, from 0 at rest to 1."""
    purity: Doubles
    """The share of the first PPG's own spectrum that lies at that rate."""
    phases: Doubles
    """Cycles of the pulse's fundamental at the middle, from 0 at its steepest rise."""


def track_rate(pulses: Sequence[Floats], axes: Sequence[Trace]) -> TrackedRate:
    """`pulses` are slopes at `RATE`, of which the first is the channel itself."""
    points = len(pulses[0])
    moved = np.array([downsampled_slope(axis, points) for axis in axes])
    spectra = _spectra(np.array([*pulses, *moved]))
    light, motion = spectra[: len(pulses)], _power(spectra[len(pulses) :])
    moving = _moving(axes, motion)
    weights = moving[:, None].astype(np.float32)
    explained = weights * _explained(light, spectra[len(pulses) :])
    shaking = weights * _scaled(_scaled(motion).sum(axis=0))

    def scores_after(cancelled: float, discount: float) -> Floats:
        power = _scaled(_power(light - cancelled * explained)).sum(axis=0)
        return _scaled(power / (1 + discount * shaking))

    # Suppressing hard finds the heart, but bends its line where the stride comes close.
    scores = scores_after(*HARD)
    path, lower = (
        _ridge(np.log(_with_harmonics(scores, gain) + FLOOR))
        for gain in (HARMONIC_GAIN, DOUBTING_GAIN)
    )
    away = np.abs(np.arange(scores.shape[1]) - path[:, None]).astype(np.float32) * STEP
    path = _ridge(np.log(scores_after(*GENTLE) + FLOOR) - (away / MAX_CORRECTION) ** 4)
    windows, lines = np.arange(len(path)), path + BINS.start
    near = np.abs(np.arange(scores.shape[1]) - path[:, None]) <= NEAR_BINS
    confidence, purity = (
        (v * near).sum(axis=1) / (v.sum(axis=1) + 1e-30) for v in (scores, _power(light[0]))
    )
    own = _power(light[0] - explained[0]).sum(axis=1) / (_power(light[0]).sum(axis=1) + 1e-30)
    has_pulse = moving_mean(own, SMOOTHING_WINDOWS) > MIN_UNEXPLAINED
    confidence, purity = np.where(has_pulse, [confidence, purity], 0)
    confidence[lines > 1.5 * (lower + BINS.start)] = 0
    pulse = (light[0] - GENTLE[0] * explained[0])[windows, path]
    return TrackedRate(
        seconds=windows * HOP / RATE,
        rates=STEP * moving_mean(lines.astype(np.float32), 1).astype(np.float64),
        confidence=moving_mean(confidence, SMOOTHING_WINDOWS).astype(np.float64),
        moving=moving,
        purity=purity.astype(np.float64),
        phases=np.angle(pulse) / (2 * np.pi) + lines * (WINDOW / 2) / PADDED,
    )


def downsampled_slope(trace: Trace, points: int) -> Floats:
    """A channel's slope at `RATE`. Where it is missing, it is level."""
    diffs = np.nan_to_num(np.diff(trace.samples), posinf=0, neginf=0).astype(np.float32)
    if len(diffs) <= trace.fs:
        return np.zeros(points, np.float32)
    return resampled(diffs, trace.fs, points, 0.5 / trace.fs)


def resampled(diffs: Floats, fs: float, points: int, origin: float) -> Floats:
    """A slope at `fs` whose first value lies at `origin` seconds, as `points` at `RATE`."""
    stride = max(int(fs / (2 * RATE)), 1)
    smooth = convolve(diffs, butterworth(fs, 0.35 * RATE, 3), stride)
    values = linear_at(smooth, (np.arange(points) / RATE - origin) * fs / stride) * fs
    values[round(len(diffs) / fs * RATE) :] = 0
    return values.astype(np.float32)


def _spectra(slopes: Floats) -> np.ndarray:
    """(channel, window, line)."""
    padded = np.pad(slopes, ((0, 0), (WINDOW // 2, WINDOW // 2)))
    windows = sliding_window_view(padded, WINDOW, axis=1)[:, ::HOP]
    lines = np.arange(BINS.start, BINS.stop, dtype=np.float32)
    return scipy.fft.rfft(windows * TAPER, PADDED)[..., BINS] / (lines * STEP / 60) ** TILT


def _with_harmonics(scores: Floats, gain: float) -> Floats:
    """A pulse's second harmonic may be the stronger line. Then the half of that rate should win."""
    doubles = 2 * np.arange(BINS.start, BINS.stop) - BINS.start
    doubles = doubles[doubles < scores.shape[1] - 1]
    above = np.max([scores[:, doubles + step] for step in (-1, 0, 1)], axis=0)
    weighed = scores.copy()
    weighed[:, : len(doubles)] += np.minimum(above, gain * scores[:, : len(doubles)])
    return weighed


def _ridge(scores: Floats) -> Indices:
    return track_ridge(scores, 0.5 * (STEP / USUAL_CHANGE) ** 2, round(3 * USUAL_CHANGE / STEP))


def _power(spectra: np.ndarray) -> Floats:
    return spectra.real**2 + spectra.imag**2


def _explained(light: np.ndarray, motion: np.ndarray) -> np.ndarray:
    """What a gain and a phase for each axis make of the PPGs, by least squares in each window."""
    axes = (motion / np.sqrt(_power(motion).sum(axis=2, keepdims=True) + 1e-30)).swapaxes(0, 1)
    turned = axes.conj()
    gram = turned @ axes.swapaxes(1, 2) + RIDGE * np.eye(len(motion), dtype=np.float32)
    gains = np.linalg.solve(gram, turned @ light.transpose(1, 2, 0))
    return (gains.swapaxes(1, 2) @ axes).swapaxes(0, 1)


def _scaled(powers: Floats) -> Floats:
    return powers / (powers.max(axis=-1, keepdims=True) + np.float32(1e-30))


def _moving(axes: Sequence[Trace], motion: Floats) -> Doubles:
    """Gravity gives the accelerometer's scale, whatever its units."""
    sizes = [np.abs(axis.samples[:: max(round(axis.fs), 1)]) for axis in axes]
    count = min(map(len, sizes))
    norms = np.sqrt(sum(size[:count] ** 2 for size in sizes))
    gravity = np.median(norms[np.isfinite(norms)]) if np.isfinite(norms).any() else np.inf
    hertz = np.arange(BINS.start, BINS.stop, dtype=np.float32) * STEP / 60
    power = (motion.sum(axis=0) * hertz ** (2 * TILT - 2)).sum(axis=1, dtype=np.float64)
    size = np.sqrt(2 * power / (PADDED * (TAPER * TAPER).sum())) / (2 * np.pi)
    return np.clip(size / (STILL * gravity + 1e-30) - 1, 0, 1)
