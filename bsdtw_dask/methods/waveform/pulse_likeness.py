"""How much a signal of unknown origin looks like a pulse, by a network on windows of it.

The engine cannot say so: it finds usable beats in anything that repeats, such as an ECG.
"""

from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.kernels.jit import Doubles, Floats
from bsdtw_dask.kernels.networks.dense import Network, forward_pass, sigmoid
from bsdtw_dask.kernels.networks.inputs import LIKENESS_BANDS, LIKENESS_EDGES, LIKENESS_SECONDS
from bsdtw_dask.methods.waveform import networks

FILE = Path(__file__).with_name("pulse_likeness.npz")
WINDOW_SECONDS, SHORTEST_SECONDS, RATE = 8.0, 1.5, 64.0
"""Each window is brought to this rate."""
CYCLE_SECONDS = (0.22, 2.5)
FEWEST_CHANGES = 10
"""A window with fewer is flat, as that of a sensor that is off."""
_SIZE = round(WINDOW_SECONDS * RATE)
_HERTZ = np.fft.rfftfreq(_SIZE, 1 / RATE)
_TINY = 1e-12
Spectra = NDArray[np.complex128]
"""A row for each window."""


def pulse_likeness(samples: Doubles, fs: float) -> Doubles:
    """For each window that has a signal: near 1 for a pulse, 0 for another kind, 0.5 for noise."""
    return sigmoid(forward_pass(likeness_inputs(samples, fs), shipped_network()))


@cache
def shipped_network() -> Network:
    """`python -m pipelines.fit_pulse_likeness` fits it."""
    return networks.load(FILE)["likeness"]


def likeness_inputs(samples: Doubles, fs: float) -> Floats:
    """A column for each window. No input depends on the signal's size, level or sign."""
    windows = _windows(samples, fs)
    native = np.fft.rfft(windows, round(WINDOW_SECONDS * fs))[:, : len(_HERTZ)]
    level = np.pad(native, ((0, 0), (0, len(_HERTZ) - native.shape[1])))
    slope = 1j * _HERTZ * level
    sign = np.where(_moment(_band(slope, *LIKENESS_BANDS[1]), 3) < 0, -1, 1)[:, None]
    level, slope = sign * level, sign * slope

    power = np.add.reduceat(np.abs(slope) ** 2, _HERTZ.searchsorted(LIKENESS_EDGES), axis=1)
    inputs = [*np.log(power / (power.sum(axis=1, keepdims=True) + _TINY) + 1e-4).T]
    for band in LIKENESS_BANDS:
        for filtered in (_band(level, *band), _band(slope, *band)):
            inputs += [np.arcsinh(_moment(filtered, 3)), np.log(_moment(filtered, 4) + _TINY)]
    shape, steepness = _band(level, *LIKENESS_BANDS[0]), _band(slope, *LIKENESS_BANDS[1])
    inputs += [*_shape_around(steepness, shape), *_shape_around(-steepness, shape)]
    inputs += _repetition(steepness)
    inputs += [np.full(len(windows), np.log(n)) for n in (windows.shape[1] / fs, min(fs, RATE))]
    return np.array(inputs, np.float32)


def _windows(samples: Doubles, fs: float) -> Doubles:
    """Those that are mostly known and not flat, each less the line between its ends."""
    if len(samples) < SHORTEST_SECONDS * fs:
        return np.empty((0, 2))
    size = min(round(WINDOW_SECONDS * fs), len(samples))
    windows = np.array(samples[: len(samples) // size * size], np.float64).reshape(-1, size)
    is_known = np.abs(windows) < 1e100
    for row in np.flatnonzero(is_known.any(axis=1) & ~is_known.all(axis=1)):
        places = np.flatnonzero(is_known[row])
        windows[row] = np.interp(np.arange(size), places, windows[row, places])
    windows = windows[is_known.mean(axis=1) > 0.5]
    windows = windows[np.count_nonzero(np.diff(windows), axis=1) >= FEWEST_CHANGES]
    heights = np.ptp(windows, axis=1, keepdims=True)
    return (windows - np.linspace(windows[:, 0], windows[:, -1], size, axis=1)) / heights


def _band(spectra: Spectra, low: float, high: float) -> Doubles:
    """The signal between two frequencies, with a mean square of one."""
    gain = _HERTZ**4 / (_HERTZ**4 + low**4) / (1 + (_HERTZ / high) ** 4)
    filtered = np.fft.irfft(gain * spectra)
    return filtered / (filtered.std(axis=1, keepdims=True) + _TINY)


def _moment(signal: Doubles, order: int) -> Doubles:
    squares = signal * signal
    return np.mean(squares * (signal if order == 3 else squares), axis=1)


def _correlation(one: Doubles, other: Doubles) -> Doubles:
    """At each lag of the other."""
    return np.fft.irfft(np.fft.rfft(one).conj() * np.fft.rfft(other))


def _shape_around(slope: Doubles, shape: Doubles) -> Doubles:
    """The mean shape around the steepest rises, with a row for each of `LIKENESS_SECONDS`."""
    weights = np.square(np.square(np.maximum(slope, 0)))
    weights /= weights.sum(axis=1, keepdims=True) + _TINY
    return _correlation(weights, shape)[:, np.round(RATE * LIKENESS_SECONDS).astype(int)].T


def _repetition(slope: Doubles) -> list[Doubles]:
    """How well it repeats at best, and the logarithm of that cycle's length."""
    shortest, longest = (round(RATE * seconds) for seconds in CYCLE_SECONDS)
    likeness = _correlation(slope, slope)[:, shortest:longest] / _SIZE
    return [likeness.max(axis=1), np.log((shortest + likeness.argmax(axis=1)) / RATE)]
