"""Copies of a real recording as other hearts, sensors and monitors would have made it."""

from fractions import Fraction

import numpy as np
from numpy.random import Generator
from scipy import signal

from pipelines.fit_networks.patients import Case

RATES = (20, 25, 25, 30, 32, 50, 64, 75, 90, 100, 125, 125, 125, 250)


def between(random: Generator, low: float, high: float) -> float:
    """Even in the logarithm."""
    return low * (high / low) ** random.random()


def altered(case: Case, seconds: float, random: Generator) -> Case:
    """An excerpt, with some of the changes below. Its heartbeats must lie on the upstrokes."""
    case = _excerpt(case, seconds, random)
    if len(case.heartbeats) < 2 or not np.isfinite(case.samples).all():
        return case
    moving = case.signal == "ppg" and random.random() < 0.12
    retimed = not moving and len(case.heartbeats) > 8 and random.random() < 0.1
    case = _with_early_beats(case, random) if retimed else _at_another_pace(case, random, moving)
    samples, fs = case.samples - case.samples.mean(), case.fs
    cycle = float(np.median(np.diff(case.heartbeats)))
    for probability, change in SHAPES:
        samples = change(samples, fs, cycle, random) if random.random() < probability else samples
    samples = samples / (_height(samples, fs * cycle) or 1)
    rate = float(random.choice([r for r in RATES if r * cycle > 5] or [250]))
    ratio = Fraction(rate / fs).limit_denominator(64)
    samples = signal.resample_poly(samples, ratio.numerator, ratio.denominator, padtype="line")
    fs *= float(ratio)
    if moving:
        samples = samples + between(random, 0.1, 3) * motion(len(samples), fs, random)
    for probability, change in FAULTS:
        samples = change(samples, fs, random) if random.random() < probability else samples
    return case._replace(samples=samples, fs=fs)


def no_pulse(seconds: float, random: Generator) -> Case:
    """Noise of any colour, and nothing else."""
    fs = float(random.choice(RATES))
    samples = _coloured(round(seconds * fs), fs, random)
    for probability, change in FAULTS:
        samples = change(samples, fs, random) if random.random() < probability / 2 else samples
    kind = "ppg" if random.random() < 0.7 else "abp"
    return Case(samples, fs, kind, np.empty(0), np.empty((0, 2)))


def _excerpt(case: Case, seconds: float, random: Generator) -> Case:
    count = min(round(seconds * case.fs), len(case.samples))
    first = random.integers(len(case.samples) - count + 1)
    samples, times = case.samples[first : first + count], case.heartbeats - first / case.fs
    if 0.9 < (known := np.isfinite(samples)).mean() < 1:
        samples = np.interp(np.arange(count), np.flatnonzero(known), samples[known])
    inside = times[(times > -0.1) & (times < count / case.fs + 0.1)]
    unknown = case.unknown - first / case.fs
    unknown = unknown[(unknown[:, 1] > 0) & (unknown[:, 0] < count / case.fs)]
    return case._replace(samples=samples, heartbeats=inside, unknown=unknown)


def _at_another_pace(case: Case, random: Generator, moving: bool) -> Case:
    """Mostly a little faster or slower; sometimes at the ends of our range, or past it."""
    rate, draw = 60 / np.median(np.diff(case.heartbeats)), random.random()
    speed = between(random, 0.68, 1.4)
    if moving:
        speed = np.clip(random.uniform(70, 185) / rate, 0.8, 2)
    elif draw < 0.03:
        speed = min(between(random, 280, 600) / rate, 8)
    elif draw < 0.13:
        speed = min(random.uniform(150, 250) / rate, 2.6)
    elif draw < 0.25:
        case = _with_longer_rests(case, max(rate * speed / between(random, 24, 55), 1))
    return case._replace(
        fs=case.fs * speed, heartbeats=case.heartbeats / speed, unknown=case.unknown / speed
    )


def _with_early_beats(case: Case, random: Generator) -> Case:
    """Its own mean pulse, in bigeminy, trigeminy or fibrillation. Early beats are weaker."""
    fs, count = case.fs, len(case.samples)
    lags = np.arange(-0.16, np.median(np.diff(case.heartbeats)) - 0.16, 1 / fs)
    pulse = np.interp(
        fs * (case.heartbeats[1:-2, None] + lags), np.arange(count), case.samples
    ).mean(0)
    pulse -= np.linspace(pulse[0], pulse[-1], len(pulse))
    coupling = random.uniform(0.4, 0.7)
    size = between(random, 0.22, 0.8)
    every = random.choice([2, 2, 3, 5, 0])
    cycle, beats = coupling * random.uniform(1.3, 1.9), np.arange(round(count / fs / 0.4) + 2)
    if every:
        shares = np.select(
            [beats % every == 0, beats % every == 1], [coupling / cycle, 2 - coupling / cycle], 1
        )
        sizes = np.where(beats % every == 0, size, 1)
    else:
        shares = 0.58 + random.gamma(3.5, 0.12, len(beats))
        sizes = np.minimum(shares, 1.1) ** random.uniform(1, 2.5)
    times = (
        np.cumsum(cycle * shares * random.normal(1, between(random, 0.003, 0.03), len(beats))) - 1
    )
    inside = (times > -0.1) & (times < count / fs + 0.1)
    grid = np.arange(count) / fs
    samples = sum(
        height * random.normal(1, 0.04) * np.interp(grid - time, lags, pulse)
        for time, height in zip(times[inside], sizes[inside], strict=True)
    )
    return case._replace(samples=samples, heartbeats=times[inside], unknown=np.empty((0, 2)))


def _with_longer_rests(case: Case, factor: float) -> Case:
    """A slow heart ejects as any other, and then rests for longer."""
    beats, cycles = case.heartbeats, np.diff(case.heartbeats)
    rests = np.column_stack([beats[:-1] + 0.6 * cycles, beats[:-1] + 0.82 * cycles]).ravel()
    knots = np.concatenate([[-1], rests, [len(case.samples) / case.fs + 1]])
    added = np.append(0, np.cumsum((factor - 1) * cycles)).repeat(2)

    def later(times: np.ndarray) -> np.ndarray:
        return times + np.interp(times, knots, added)

    times = np.arange(len(case.samples)) / case.fs
    samples = np.interp(np.arange(0, later(times[-1]), 1 / case.fs), later(times), case.samples)
    return case._replace(samples=samples, heartbeats=later(beats), unknown=later(case.unknown))


def _height(samples: np.ndarray, cycle: float) -> float:
    size = min(max(round(cycle), 2), len(samples))
    return float(np.median(np.ptp(samples[: len(samples) // size * size].reshape(-1, size), 1)))


def _reflected(samples: np.ndarray, fs: float, cycle: float, random: Generator) -> np.ndarray:
    """A taller second wave, as in young or dilated arteries."""
    places = np.arange(len(samples))
    delay = min(random.uniform(0.2, 0.38), 0.48 * cycle)
    tallest = 0.55 if delay > 0.34 or random.random() < 0.6 else 0.95
    return samples + random.uniform(0.1, tallest) * np.interp(places - delay * fs, places, samples)


def _smoothed(samples: np.ndarray, fs: float, cycle: float, random: Generator) -> np.ndarray:
    cutoff = min(max(between(random, 2, 10), 2 / cycle), 0.4 * fs)
    sections = signal.butter(random.choice([2, 4]), cutoff, fs=fs, output="sos")
    return signal.sosfiltfilt(sections, samples, padlen=min(len(samples) - 1, round(fs)))


def _high_passed(samples: np.ndarray, fs: float, cycle: float, random: Generator) -> np.ndarray:
    cutoff = min(between(random, 0.3, 1.5), 1.2 / cycle)
    sections = signal.butter(1, cutoff, "highpass", fs=fs, output="sos")
    if random.random() < 0.5:
        return signal.sosfiltfilt(sections, samples, padlen=min(len(samples) - 1, round(fs)))
    return signal.sosfilt(sections, samples - samples[0])


def _coloured(count: int, fs: float, random: Generator) -> np.ndarray:
    frequencies, low = np.fft.rfftfreq(count, 1 / fs) + 1e-3, between(random, 0.2, 6)
    high, order = low * between(random, 1.5, 12), random.choice([1, 2, 4, 16])
    gain = (1 + (low / frequencies) ** (2 * order)) * (1 + (frequencies / high) ** (2 * order))
    noise = np.fft.irfft(np.fft.rfft(random.normal(size=count)) / np.sqrt(gain), count)
    return noise / noise.std()


def _wander(count: int, fs: float, seconds: float, random: Generator) -> np.ndarray:
    """Near one in size, and changing about every `seconds`."""
    knots = random.normal(size=int(count / fs / seconds) + 2)
    return np.interp(np.arange(count) / fs / seconds, np.arange(len(knots)), knots)


def motion(count: int, fs: float, random: Generator) -> np.ndarray:
    """What walking or running adds at the wrist: the arm's swing, the steps, and jolts."""
    swing = random.uniform(0.8, 1.6) * (1 + 0.015 * _wander(count, fs, 3, random))
    phase = 2 * np.pi * swing.cumsum() / fs
    total = between(random, 0.05, 0.5) * _coloured(count, fs, random)
    for harmonic, size in enumerate(random.dirichlet([1, 1.5, 0.4, 0.3]), 1):
        swell = 1 + 0.25 * _wander(count, fs, 1, random)
        total += size * swell * np.sin(harmonic * phase + random.uniform(0, 7))
    return total


def _hiss(samples: np.ndarray, fs: float, random: Generator) -> np.ndarray:
    return samples + between(random, 0.01, 0.3) * random.normal(size=len(samples))


def _bursts(samples: np.ndarray, fs: float, random: Generator) -> np.ndarray:
    count = len(samples)
    swell = np.maximum(_wander(count, fs, between(random, 1, 15), random), 0)
    return samples + between(random, 0.05, 2) * swell * _coloured(count, fs, random)


def _breathing(samples: np.ndarray, fs: float, random: Generator) -> np.ndarray:
    wave = np.sin(2 * np.pi * between(random, 0.1, 0.45) * np.arange(len(samples)) / fs)
    drift = between(random, 0.1, 3) * _wander(len(samples), fs, 8, random)
    return samples * (1 + random.uniform(0, 0.3) * wave) + between(random, 0.05, 0.8) * wave + drift


def _ventilator(samples: np.ndarray, fs: float, random: Generator) -> np.ndarray:
    """Each breath presses on the sensor: steady, and much like a slow pulse."""
    pace = between(random, 0.2, 0.6) * (1 + 0.02 * _wander(len(samples), fs, 5, random))
    wave = np.cos(2 * np.pi * pace.cumsum() / fs) - random.uniform(0, 0.8)
    size = between(random, 0.5, 8) * random.choice([-1, 1])
    return samples + size / (1 + np.exp(-between(random, 3, 15) * wave))


def _new_gain(samples: np.ndarray, fs: float, random: Generator) -> np.ndarray:
    steps = np.diff(samples, prepend=samples[0])
    steps[random.integers(len(steps)) :] *= between(random, 0.08, 12)
    return steps.cumsum() * np.abs(np.diff(samples)).max() / (np.abs(steps).max() or 1)


def _coarse(samples: np.ndarray, fs: float, random: Generator) -> np.ndarray:
    return np.round(between(random, 4, 40) * samples)


def _gaps(samples: np.ndarray, fs: float, random: Generator) -> np.ndarray:
    samples = samples.copy()
    for first in random.integers(len(samples), size=1 + len(samples) // round(25 * fs)):
        samples[first : first + round(between(random, 0.05, 8) * fs)] = np.nan
    return samples


SHAPES = ((0.25, _reflected), (0.35, _smoothed), (0.25, _high_passed))
FAULTS = (
    (0.25, _breathing),
    (0.05, _ventilator),
    (0.08, _new_gain),
    (0.2, _bursts),
    (0.3, _hiss),
    (0.15, _coarse),
    (0.1, _gaps),
)
