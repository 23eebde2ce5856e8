"""Fit the network that recognises fibrillation, and cross-validate it by patient."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

from benchmarks import measures, open_sets
from benchmarks.measuring import data_folder, print_table
from bsdtw_dask.kernels.networks.dense import Network, forward_pass, sigmoid
from bsdtw_dask.methods.waveform import networks
from bsdtw_dask.methods.windows import fibrillation
from bsdtw_dask.methods.windows.grid import BeatBatch, Grid
from pipelines.fit_networks.fitting import network_of
from pipelines.fit_networks.patients import FITTED, patients

ORDERLY = (*(name for name in FITTED if name != "perform_af"), "sleep_abp")
ONLY_SCORED = ("capnobase", "cves", "uq PPG", "uq ABP", "brainz", "icg", "mimic4", "bami1")
SEED, FOLDS, COPIES = 0, 6, 8
HIDDEN, DECAY = (32, 16), 0.1
WEIGHTS = {"perform_af": 2, "liu_rhythm": 1}
"""perform_af alone shows fibrillation in an ICU, against so many orderly windows from there."""
CAUTION = 0.8
"""Log-odds taken off, since fibrillation is rarer in a cohort than in these sets."""


class Patient(NamedTuple):
    """A recording's beats, and its windows with their rhythms."""

    folder: str
    beats: dict[str, np.ndarray]
    starts: np.ndarray
    seconds: float
    rhythms: np.ndarray
    fold: int


def labelled_patients(data: Path) -> list[Patient]:
    """Each recording of these two sets is another patient's."""
    found: list[Patient] = []
    for folder, seconds in (("perform_af", 30.0), ("liu_rhythm", 12.0)):
        for record in open_sets.records(data, folder, "ppg"):
            beats = open_sets.ours()(record)
            starts = np.arange(0, record.reference["seconds"] - seconds / 2, seconds)
            clips = record.reference.get("clips") or [
                (t, 0, record.reference["rhythm"]) for t in starts
            ]
            starts, _, rhythms = map(np.array, zip(*clips, strict=True))
            fold = len(found) % FOLDS
            found.append(Patient(folder, beats, starts.astype(float), seconds, rhythms, fold))
    return found


def orderly_patients(data: Path, names: Sequence[str]) -> list[Patient]:
    """Of some sets with an ECG, the windows that it shows to be no fibrillation."""
    pairs = [(name, *pair) for name in names for pair in measures.found_in(data, name)]
    found = []
    for (name, record, beats), whose in zip(pairs, patients([p[1] for p in pairs]), strict=True):
        starts = np.arange(0, record.reference["seconds"] - 29, 30.0)
        starts = starts[measures.is_orderly(record.reference, starts)]
        rhythms = np.full(len(starts), "orderly")
        found.append(Patient(name, beats, starts, 30.0, rhythms, whose % FOLDS))
    return [one for one in found if len(one.starts) and len(one.beats["time"])]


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


def inputs_of(beats: dict, starts: np.ndarray, seconds: float) -> tuple[np.ndarray, np.ndarray]:
    """The network's inputs for some windows of one series, and whether each has enough beats."""
    return fibrillation.fibrillation_inputs(BeatBatch([beats]), Grid.of([starts], seconds))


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
        inputs, enough = inputs_of(beats, pace * starts, pace * seconds)
        made.append((inputs[:, enough], (patient.rhythms == "af")[enough].astype(float)))
    return made


def orderly_copies(
    patient: Patient, random: np.random.Generator
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Its windows, and shorter ones within them. They teach what a poor signal does."""
    made = []
    for seconds in (patient.seconds, random.choice([12.0, 20.0])):
        starts = patient.starts + random.uniform(0, patient.seconds - seconds)
        inputs, enough = inputs_of(patient.beats, starts, seconds)
        made.append((inputs[:, enough], np.zeros(enough.sum())))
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
    labelled, orderly = labelled_patients(data), orderly_patients(data, ORDERLY)
    random, called = np.random.default_rng(SEED), defaultdict(list)
    parts = [copies(one, random) * WEIGHTS[one.folder] for one in labelled]
    parts += [orderly_copies(one, random) for one in orderly]
    fitted, unseen = labelled + orderly, orderly_patients(data, ONLY_SCORED)
    for fold in range(FOLDS):
        network = fit([part for one, part in zip(fitted, parts, strict=True) if one.fold != fold])
        for one in (one for one in fitted + unseen if one.fold == fold):
            inputs, enough = inputs_of(one.beats, one.starts, one.seconds)
            said = enough & (sigmoid(forward_pass(inputs, network)) >= 0.5)
            for rhythm, verdict in zip(one.rhythms.tolist(), said, strict=True):
                called[one.folder, rhythm].append(verdict)
    rows = ([*key, len(said), f"{np.mean(said):.1%}"] for key, said in sorted(called.items()))
    print_table(["Set", "Rhythm", "Windows", "Called fibrillation"], rows)
    networks.save(fibrillation.FILE, {"fibrillation": fit(parts)})


if __name__ == "__main__":
    main()
