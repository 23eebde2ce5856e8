"""Fit the network that recognises fibrillation, and cross-validate it by patient."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

from benchmarks import open_sets
from benchmarks.measuring import data_folder, print_table
from bsdtw_dask.analysis.windowing import fibrillation
from bsdtw_dask.kernels.networks.dense import Network, forward_pass, sigmoid
from bsdtw_dask.methods.waveform import networks
from pipelines.fit_networks.fitting import network_of

SEED, FOLDS, COPIES = 0, 6, 8
HIDDEN, DECAY = (32, 16), 0.1
CAUTION = 0.8
"""Log-odds taken off, since fibrillation is rarer in a cohort than in these sets."""


class Patient(NamedTuple):
    """A recording's beats, and its windows with their rhythms."""

    folder: str
    beats: dict[str, np.ndarray]
    starts: np.ndarray
    seconds: float
    rhythms: np.ndarray


def patients(data: Path) -> list[Patient]:
    """Each recording of these two sets is another patient's."""
    found = []
    for folder, seconds in (("perform_af", 30.0), ("liu_rhythm", 12.0)):
        for record in open_sets.records(data, folder, "ppg"):
            beats = open_sets.ours()(record)
            starts = np.arange(0, record.reference["seconds"] - seconds / 2, seconds)
            clips = record.reference.get("clips") or [
                (t, 0, record.reference["rhythm"]) for t in starts
            ]
            starts, _, rhythms = map(np.array, zip(*clips, strict=True))
            found.append(Patient(folder, beats, starts.astype(float), seconds, rhythms))
    return found


def with_early_beats(
    beats: dict[str, np.ndarray], random: np.random.Generator
) -> dict[str, np.ndarray]:
    """An orderly rhythm turned into runs of bigeminy, trigeminy and so on."""
    count = len(beats["ibi"])
    runs = np.arange(count) // 150
    every, coupling, size = (
        v[runs]
        for v in (
            random.choice([2, 2, 3, 4], count),
            random.uniform(0.55, 0.85, count),
            random.uniform(0.3, 0.9, count),
        )
    )
    place, sway = np.arange(count) % every, 1 + random.normal(0, random.uniform(0, 0.025), count)
    shares = np.select([place == 0, place == 1], [coupling, 2 - coupling], 1)
    heights = beats["amplitude"] * np.where(place == 0, size, 1)
    return beats | {"ibi": beats["ibi"] * shares * sway, "amplitude": heights}


def copies(patient: Patient, random: np.random.Generator) -> list[tuple[np.ndarray, np.ndarray]]:
    """Its windows at other rates and lengths, with jitter, and some without heights as an ECG's."""
    made = []
    for copy in range(COPIES):
        beats, pace = dict(patient.beats), random.uniform(0.75, 1.4) if copy else 1
        jitter = random.normal(0, random.uniform(0, 0.006) * bool(copy), len(beats["time"]))
        beats["time"] = pace * beats["time"]
        beats["ibi"] = pace * beats["ibi"] + np.diff(jitter, prepend=0)
        if copy % 2 and patient.folder == "perform_af" and patient.rhythms[0] != "af":
            beats = with_early_beats(beats, random)
        if copy % 4 == 3:
            del beats["amplitude"]
        starts, seconds = patient.starts, patient.seconds
        if patient.folder == "perform_af" and copy:
            starts, seconds = starts + random.uniform(0, 30), random.choice([10, 15, 30, 30])
        inputs, enough = fibrillation.fibrillation_inputs(beats, pace * starts, pace * seconds)
        made.append((inputs[:, enough], (patient.rhythms == "af")[enough].astype(float)))
    return made


def fit(parts: list[list[tuple[np.ndarray, np.ndarray]]]) -> Network:
    """On the copies of some patients."""
    network = network_of(HIDDEN, [pair for part in parts for pair in part] * 3, SEED, DECAY)
    network.weights[-4 * (HIDDEN[-1] + 1)] -= CAUTION
    return network


@click.command(help=__doc__)
@data_folder
def main(data: Path) -> None:
    """Write the network, and print the share of each rhythm that is called fibrillation."""
    everyone, random, called = patients(data), np.random.default_rng(SEED), defaultdict(list)
    parts = [copies(patient, random) for patient in everyone]
    for fold in range(FOLDS):
        network = fit([part for i, part in enumerate(parts) if i % FOLDS != fold])
        for one in everyone[fold::FOLDS]:
            inputs, enough = fibrillation.fibrillation_inputs(one.beats, one.starts, one.seconds)
            said = enough & (sigmoid(forward_pass(inputs, network)) >= 0.5)
            for rhythm, verdict in zip(one.rhythms.tolist(), said, strict=True):
                called[one.folder, rhythm].append(verdict)
    rows = ([*key, len(said), f"{np.mean(said):.1%}"] for key, said in sorted(called.items()))
    print_table(["Set", "Rhythm", "Windows", "Called fibrillation"], rows)
    networks.save(fibrillation.FILE, {"fibrillation": fit(parts)})


if __name__ == "__main__":
    main()
