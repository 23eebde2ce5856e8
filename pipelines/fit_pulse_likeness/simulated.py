"""Signals that the open sets lack or have few of. Each is a function of times in seconds."""

import numpy as np
from numpy.random import Generator
from scipy import signal

import bsdtw_dask
from pipelines.fit_networks.augmentation import between


def _cycles(
    times: np.ndarray, rates: tuple[float, float], random: Generator
) -> tuple[np.ndarray, float]:
    """The seconds since each time's cycle began, and the usual length of one."""
    cycle = 60 / between(random, *rates)
    lengths = cycle * random.normal(1, between(random, 0.001, 0.06), int(times[-1] / cycle) + 6)
    starts = np.cumsum(np.append(-random.uniform(0, cycle), lengths))
    return times - starts[starts.searchsorted(times, "right") - 1], cycle


def _bump(since: np.ndarray, at: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((since - at) / width) ** 2)


def model_pulse(times: np.ndarray, random: Generator) -> np.ndarray:
    """The simulator's."""
    return bsdtw_dask.simulate(
        len(times) * times[1],
        1 / times[1],
        signal=random.choice(["ppg", "abp", "ipg"]),
        rate=between(random, 35, 200),
        rhythm=random.choice(["sinus", "sinus", "sinus", "bigeminy", "fibrillation"]),
        noise=between(random, 0.001, 0.05),
        seed=random.integers(2**31),
    ).samples


def drawn_pulse(times: np.ndarray, random: Generator) -> np.ndarray:
    """Two bumps, as people make one to try a program."""
    since, cycle = _cycles(times, (45, 160), random)
    scale, width = min(cycle, 1.0), random.uniform(0.06, 0.11)
    second = _bump(since, scale * random.uniform(0.45, 0.65), scale * random.uniform(0.07, 0.14))
    return _bump(since, scale * 0.24, scale * width) + random.uniform(0.1, 0.6) * second


def ecg(times: np.ndarray, random: Generator) -> np.ndarray:
    """Its T wave may be broad, turned over, and taller than its R wave."""
    since, cycle = _cycles(times, (35, 190), random)
    scale, width = min(cycle / 0.8, 1.0), between(random, 0.007, 0.025)
    waves = [
        (random.uniform(0, 0.25), 0.07, 0.022),
        (-random.uniform(0, 0.3), 0.22 - 2.2 * width, width),
        (1.0, 0.22, width),
        (-random.uniform(0, 0.8), 0.22 + 2.2 * width, width),
        (random.normal(0, 0.12), 0.32, 0.04),
        (random.normal(0.1, 0.45), random.uniform(0.42, 0.54), random.uniform(0.035, 0.08)),
    ]
    return sum(height * _bump(since, scale * at, scale * wide) for height, at, wide in waves)


def airway(times: np.ndarray, random: Generator) -> np.ndarray:
    """A ventilator's volume, flow or pressure, or exhaled carbon dioxide."""
    since, cycle = _cycles(times, (8, 60), random)
    drive, fs = since < cycle * random.uniform(0.25, 0.5), 1 / times[1]

    def lagging(seconds: float) -> np.ndarray:
        kept = np.exp(-1 / fs / seconds)
        return signal.lfilter([1 - kept], [1, -kept], drive)

    volume, step = lagging(cycle * between(random, 0.08, 0.3)), lagging(between(random, 0.02, 0.1))
    return random.choice([volume, step - volume, step + random.uniform(0, 1) * volume])


def breathing(times: np.ndarray, random: Generator) -> np.ndarray:
    """As a belt gives it."""
    since, cycle = _cycles(times, (6, 48), random)
    phase = 2 * np.pi * since / cycle
    return np.sin(phase) + random.uniform(0, 0.3) * np.sin(2 * phase + random.uniform(0, 7))


def nasal_flow(times: np.ndarray, random: Generator) -> np.ndarray:
    """A breath in and a breath out, each with a pause after it."""
    since, cycle = _cycles(times, (8, 48), random)
    inward, pause, outward, _ = cycle * random.dirichlet([12, 1, 14, 3])
    phases = since / inward, (since - inward - pause) / outward
    into, out = (np.sin(np.pi * phase.clip(0, 1)) for phase in phases)
    return into - out * inward / outward


def aortic_flow(times: np.ndarray, random: Generator) -> np.ndarray:
    """Ejection, a moment of backflow as the valve shuts, and then none."""
    since, cycle = _cycles(times, (45, 130), random)
    ejection = random.uniform(0.26, 0.36) * np.sqrt(cycle)
    forward = np.sin(np.pi * np.minimum(since / ejection, 1) ** random.uniform(0.55, 0.9))
    return forward - random.uniform(0.06, 0.3) * _bump(since, ejection + 0.015, 0.015)


def counter(times: np.ndarray, random: Generator) -> np.ndarray:
    """One that wraps around, or a trigger."""
    phase = times / between(random, 0.15, 12) + random.random()
    return phase % 1 if random.random() < 0.5 else 1.0 * (phase % 1 < between(random, 0.02, 0.5))


def sine(times: np.ndarray, random: Generator) -> np.ndarray:
    """At a heart's rate. It may be steps, or a pulse that was filtered hard."""
    since, cycle = _cycles(times, (54, 200), random)
    noise = between(random, 0.001, 0.6) * random.normal(size=len(times))
    return np.sin(2 * np.pi * since / cycle) + noise


PULSES = (model_pulse, model_pulse, drawn_pulse)
OTHERS = (ecg, ecg, airway, airway, breathing, nasal_flow, aortic_flow, counter)
