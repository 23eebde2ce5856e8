"""Seeded pulse waveforms whose landmarks are known."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bsdtw_dask.errors import InputError
from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.methods.templates.model_pulse import MODEL_CYCLE, SHAPES, PulseShape, draw

RHYTHMS = ("sinus", "bigeminy", "fibrillation")
BREATHING_HZ = 0.25
ABP_DIASTOLIC, ABP_PULSE = 70.0, 50.0


class Simulation(NamedTuple):
    """A waveform, and the time in seconds of each landmark of its whole beats."""

    samples: Doubles
    fs: float
    landmarks: dict[str, Doubles]


def simulate(
    seconds: float,
    fs: float,
    *,
    signal: str = "ppg",
    rate: ArrayLike = 70.0,
    rhythm: str = "sinus",
    shapes: Sequence[Sequence[float]] | None = None,
    noise: float = 0.01,
    seed: int = 0,
) -> Simulation:
    """Simulate a pulse waveform with breathing and sensor noise, whose landmarks are known.

    Parameters
    ----------
    seconds : float
        The length of the waveform in seconds.
    fs : float
        The sampling rate in Hz.
    signal : {"ppg", "abp", "ipg"}, default "ppg"
        The kind of signal. ABP is in mmHg, and the other pulses have a height of about 1.
    rate : float or array_like, default 70
        Beats a minute. If there are several values, each holds for an equal share of the time.
    rhythm : {"sinus", "bigeminy", "fibrillation"}, default "sinus"
        The heart's rhythm.
    shapes : sequence of sequences of 5 floats, optional
        Pulse shapes to drift through. Each gives the times in seconds of the systolic peak, notch
        and diastolic peak in a cycle of 0.85 s, then the heights of the last two, from 0 to 1.
    noise : float, default 0.01
        The standard deviation of white noise, as a share of the pulse's height.
    seed : int, default 0
        The same seed gives the same waveform.

    Returns
    -------
    Simulation
        A named tuple of ``samples``, ``fs``, and ``landmarks``, which maps each landmark's name to
        its times in seconds.

    Examples
    --------
    >>> import bsdtw_dask
    >>> samples, fs, landmarks = bsdtw_dask.simulate(seconds=10, fs=100, rate=60)
    >>> len(samples), len(landmarks["systolic_peak"])
    (1000, 10)
    """
    if signal not in SHAPES or rhythm not in RHYTHMS:
        raise InputError(f"choose a signal from {', '.join(SHAPES)}, a rhythm from {RHYTHMS}")
    rates = np.atleast_1d(np.asarray(rate, float))
    if not (seconds > 0 and fs > 0 and (rates > 0).all()):
        raise InputError("seconds, fs and rate must be above zero")
    random = np.random.default_rng(seed)
    onsets, usual = _onsets(seconds, rates, rhythm, random)
    knots, heights = _knots(onsets, usual, _drift(shapes or [SHAPES[signal]], onsets / seconds))

    times = np.arange(round(seconds * fs)) / fs
    samples = draw(knots.ravel(), heights.ravel(), times)
    samples += 0.04 * np.sin(2 * np.pi * BREATHING_HZ * times)
    samples += noise * random.standard_normal(len(times))
    if signal == "abp":
        samples = ABP_DIASTOLIC + ABP_PULSE * samples

    onset, peak, notch, diastolic = knots[(knots[:, 0] >= 0) & (knots[:, 3] < seconds)].T
    landmarks = {
        "onset": onset,
        "max_slope": (onset + peak) / 2,
        "systolic_peak": peak,
        "dicrotic_notch": notch,
        "diastolic_peak": diastolic,
    }
    return Simulation(samples, fs, landmarks)


def _onsets(
    seconds: float, rates: Doubles, rhythm: str, random: np.random.Generator
) -> tuple[Doubles, Doubles]:
    """Onsets from before the start to past the end, and the usual cycle length at each."""
    onsets: list[float] = []
    usual = []
    time = -random.uniform(0.2, 0.8) * 60 / rates[0]
    while len(onsets) < 2 or onsets[-2] < seconds:
        cycle = 60 / rates[min(max(int(time / seconds * len(rates)), 0), len(rates) - 1)]
        onsets.append(time)
        usual.append(cycle)
        if rhythm == "bigeminy":
            cycle *= 0.68 if len(onsets) % 2 else 1.32
        elif rhythm == "fibrillation":
            cycle *= 0.58 + random.gamma(3.5, 0.12)
        breathing = 0.025 * np.sin(2 * np.pi * BREATHING_HZ * time)
        time += cycle * (1 + breathing + random.normal(0, 0.008))
    return np.array(onsets), np.array(usual)


def _drift(shapes: Sequence[Sequence[float]], progress: Doubles) -> Doubles:
    """A row of `PulseShape` fields for each beat."""
    stations = np.linspace(0, 1, len(shapes))
    fields = np.array([PulseShape(*shape) for shape in shapes]).T
    return np.stack([np.interp(progress, stations, field) for field in fields], axis=1)


def _knots(onsets: Doubles, usual: Doubles, shapes: Doubles) -> tuple[Doubles, Doubles]:
    """Times and heights of the four turning points of each beat."""
    cycles = np.append(np.diff(onsets), usual[-1])
    # Systole shortens less than the cycle does, but must fit into it.
    natural = (np.minimum(usual, 1.3) / MODEL_CYCLE) ** 0.35
    stretch = np.minimum(natural, 0.8 * cycles / shapes[:, 2])
    knots = onsets[:, None] + stretch[:, None] * np.insert(shapes[:, :3], 0, 0, axis=1)
    # An early beat has had less time to fill, and starts before the last one has run off.
    filling = np.minimum(np.roll(cycles, 1) / usual, 1.1)
    feet = 0.4 * np.maximum(1 - filling, 0)
    sizes = filling**1.5 * (1 + 0.05 * np.cos(2 * np.pi * BREATHING_HZ * onsets))
    shares = np.column_stack([np.zeros(len(onsets)), np.ones(len(onsets)), shapes[:, 3:]])
    return knots, feet[:, None] + sizes[:, None] * shares
