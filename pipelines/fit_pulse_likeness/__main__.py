"""Fit the network that tells a pulse from other signals, and cross-validate it by patient."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest import mock

import click
import numpy as np
from numpy.random import Generator
from scipy import signal

from benchmarks import open_sets
from benchmarks.measuring import data_folder, print_table
from bsdtw_dask.kernels.networks.dense import Network
from bsdtw_dask.methods.engine.pulse_check import Look
from bsdtw_dask.methods.waveform import networks, pulse_likeness
from bsdtw_dask.methods.waveform.pulse_likeness import WINDOW_SECONDS, likeness_inputs
from bsdtw_dask.readers.recognition import looks_of
from bsdtw_dask.readers.recording import Recording, Waveform, blocks_of
from pipelines.fit_networks import augmentation, patients
from pipelines.fit_networks.augmentation import RATES, between
from pipelines.fit_networks.fitting import network_of
from pipelines.fit_pulse_likeness import channels, simulated
from pipelines.fit_pulse_likeness.channels import ARE_OTHERS, ARE_PULSES, RealChannel, covered

SEED, FOLDS, HIDDEN, DECAY = 0, 4, (96, 32), 0.03
COPIES = {"Breathing": 400, "Accelerometer": 150, "EEG": 100, "ECG": 150}
PULSE_COPIES, SIMULATED_COPIES, NOISE_COPIES = 90, 4000, 16_000
"""Of each channel, and of each kind of simulated signal."""
CLEAN, MISLEADING = 0.6, 0.2
"""The usable share of an excerpt that is surely a pulse, and of a channel that gives a rate."""
CLIP_SECONDS = 10.0
Rows = tuple[np.ndarray, np.ndarray]
"""The inputs of some windows, and for each whether it is a pulse."""


def rows(samples: np.ndarray, fs: float, likeness: float, random: Generator) -> Rows:
    """What says nothing is given either label, by chance."""
    inputs = likeness_inputs(samples, fs)
    return inputs, 1.0 * (random.random(inputs.shape[1]) < likeness)


def some_seconds(random: Generator) -> float:
    """Mostly a little over a window, and sometimes a short clip."""
    return 1.45 * WINDOW_SECONDS if random.random() < 0.85 else random.uniform(2, WINDOW_SECONDS)


def degraded(samples: np.ndarray, fs: float, random: Generator) -> tuple[np.ndarray, float]:
    """At another rate, and perhaps filtered, noisy, drifting or coarse."""
    samples, times = samples / (np.ptp(samples) or 1), np.arange(len(samples)) / fs
    if random.random() < 0.3:
        band = between(random, 0.05, 1), min(between(random, 12, 45), 0.45 * fs)
        sections = signal.butter(2, band, "bandpass", fs=fs, output="sos")
        samples = signal.sosfilt(sections, samples - samples[0])
    count = round(len(samples) * min(random.choice(RATES) / fs, 1))
    line = np.linspace(samples[0], samples[-1], len(samples))
    samples = signal.resample(samples - line, count) + np.linspace(line[0], line[-1], count)
    fs, times = fs * count / len(times), np.linspace(0, times[-1], count)
    if random.random() < 0.4:
        samples = samples + between(random, 0.001, 0.05) * random.normal(size=count)
    if random.random() < 0.3:
        samples = samples + between(random, 0.02, 0.5) * np.sin(random.uniform(0.3, 2.5) * times)
    return (between(random, 10, 200) * samples).round() if random.random() < 0.15 else samples, fs


def copies(channel: RealChannel, random: Generator) -> Iterator[Rows]:
    """Excerpts of it, a third of them as they are. A poor stretch of a pulse says nothing."""
    is_pulse, fs = channel.kind in ARE_PULSES, channel.fs
    count = COPIES.get(channel.kind, PULSE_COPIES) * min(len(channel.samples) / fs / 60, 1)
    for _ in range(round(count)):
        size = min(round(some_seconds(random) * fs), len(channel.samples))
        first = random.integers(len(channel.samples) - size + 1)
        samples, beats = channel.samples[first : first + size], channel.beats - first / fs
        beats = beats[(beats > -1) & (beats < size / fs + 1)]
        is_clean = covered(beats, size / fs) > CLEAN or len(channel.samples) == size
        likeness = 0.0 if not is_pulse else 1.0 if is_clean else 0.5
        if random.random() < 1 / 3 or not np.isfinite(samples).all():
            yield rows(samples, fs, likeness, random)
        elif likeness == 1 and len(beats) > 2 and fs <= max(RATES):
            case = patients.Case(samples, fs, "ppg", beats, np.empty((0, 2)))
            case = augmentation.altered(case, size / fs, random)
            yield rows(case.samples, case.fs, likeness, random)
        else:
            yield rows(*degraded(samples, fs * between(random, 0.7, 1.5), random), likeness, random)


def simulations(random: Generator) -> Iterator[Rows]:
    """Of each kind, and of noise."""
    labelled = [(make, 1.0) for make in simulated.PULSES] + [(simulated.sine, 0.55)] * 2
    for make, likeness in (
        labelled + [(make, 0.0) for make in simulated.OTHERS]
    ) * SIMULATED_COPIES:
        samples = make(np.arange(0, some_seconds(random), 1 / 250), random)
        yield rows(*degraded(samples, 250, random), likeness, random)
    for _ in range(NOISE_COPIES):
        noise = augmentation.no_pulse(some_seconds(random), random)
        white = random.normal(size=len(noise.samples))
        samples = random.choice([noise.samples, noise.samples, white, white.cumsum()])
        yield rows(samples, noise.fs, 0.5, random)


def folds_of(data: Path, fitted: list[RealChannel]) -> list[int]:
    """Records that share a stretch of ECG are one patient's."""
    sets = {folder: open_sets.references(data, folder) for folder in channels.FITTED}
    names = list(dict.fromkeys((one.folder, one.recording) for one in fitted))
    records = []
    for folder, name in names:
        reference = sets[folder][name] if isinstance(sets[folder][name], dict) else {}
        records.append(open_sets.Record(folder + name, None, 0, "", {"r_peaks": []} | reference))
    whose = dict(zip(names, patients.patients(records) % FOLDS, strict=True))
    return [whose[one.folder, one.recording] for one in fitted]


def look(channel: RealChannel, network: Network, seconds: float | None = None) -> Look:
    """As a run judges it, or a clip from its middle."""
    size = round(seconds * channel.fs) if seconds else len(channel.samples)
    samples = channel.samples[max(len(channel.samples) - size, 0) // 2 :][:size]
    recording = Recording([Waveform("", channel.fs)], partial(blocks_of, [samples]))
    with mock.patch.object(pulse_likeness, "shipped_network", return_value=network):
        return looks_of(recording, [0])[0]


def print_looks(judged: list[tuple[RealChannel, Network]], seconds: float | None) -> None:
    """In brackets, how many of those would give a rate if they were taken."""
    counts: dict[str, Counter[tuple[Look, bool]]] = defaultdict(Counter)
    for channel, network in judged:
        counts[channel.kind][look(channel, network, seconds), channel.usable > MISLEADING] += 1
    table = (
        [kind, *(f"{own[one, True] + own[one, False]} ({own[one, True]})" for one in Look)]
        for kind, own in sorted(counts.items(), key=lambda pair: pair[0] not in ARE_PULSES)
    )
    print_table(["Channels", "A pulse", "Unclear", "Unlikely", "Another signal"], table)


@click.command(help=__doc__)
@data_folder
def main(data: Path) -> None:
    """Write the network, and print what each kind of channel looks like without its name."""
    random, fitted = np.random.default_rng(SEED), channels.real_channels(data, channels.FITTED)
    folds, labelled = folds_of(data, fitted), (*ARE_PULSES, *ARE_OTHERS)
    parts = [list(copies(one, random)) if one.kind in labelled else [] for one in fitted]
    made = list(simulations(random))

    def fit(without: int | None) -> Network:
        real = (part for part, fold in zip(parts, folds, strict=True) if fold != without)
        return network_of(HIDDEN, [*made, *(one for part in real for one in part)] * 2, SEED, DECAY)

    left_out, whole = [fit(fold) for fold in range(FOLDS)], fit(None)
    networks.save(pulse_likeness.FILE, {"likeness": whole})
    judged = [(one, left_out[fold]) for one, fold in zip(fitted, folds, strict=True)]
    unseen = [(one, whole) for one in channels.real_channels(data, channels.ONLY_SCORED)]
    for title, some in (("Patients left out of the fit", judged), ("Other sets", unseen)):
        for seconds in (None, CLIP_SECONDS):
            print(title + (f", {seconds:g} s of each" if seconds else ""))
            print_looks(some, seconds)


if __name__ == "__main__":
    main()
