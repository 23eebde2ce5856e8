"""Fit the network behind `hrv_reliable`, and cross-validate it by patient.

Run it after `fit_networks` and `fit_fibrillation`, since it builds on both.
"""

from collections import defaultdict
from pathlib import Path
from unittest import mock

import click
import numpy as np

from benchmarks import measures
from benchmarks.measuring import data_folder, print_table
from benchmarks.open_sets import Beats, Record
from bsdtw_dask.analysis.windowing import reliability
from bsdtw_dask.analysis.windowing.hrv import Windowing, hrv_measures
from bsdtw_dask.kernels.networks.dense import Network
from bsdtw_dask.methods.waveform import networks
from pipelines.fit_networks.fitting import network_of
from pipelines.fit_networks.patients import FITTED, patients

SEED, FOLDS, HIDDEN, DECAY, REPEATS = 0, 6, (32,), 6.0, 30
MINUTES = (0.5, 1, 2, 5)
Examples = list[tuple[np.ndarray, np.ndarray]]


def examples_of(record: Record, beats: Beats) -> Examples:
    """Inputs and labels for windows of each length, from the recording's first ten minutes."""
    made, seconds = [], min(record.reference["seconds"], 600)
    for windowing in map(Windowing, MINUTES):
        own = hrv_measures(beats, seconds, windowing, spectral=False)
        true = measures.heart_variability(record.reference, own["start"], windowing.seconds)[0]
        inputs = reliability.reliability_inputs(beats, len(true), windowing.seconds, record.signal)
        known = ~np.isnan(true + own["rmssd"])
        made.append((inputs[:, known], 1.0 * ~measures.is_off(own["rmssd"], true)[known]))
    return made


def fit(parts: list[Examples]) -> Network:
    """On the examples of some recordings."""
    return network_of(HIDDEN, [pair for part in parts for pair in part] * REPEATS, SEED, DECAY)


@click.command(help=__doc__)
@data_folder
def main(data: Path) -> None:
    """Write the network, and print its figures for patients left out."""
    found = [
        (name, *one) for name in (*FITTED, "sleep_abp") for one in measures.found_in(data, name)
    ]
    folds = patients([record for _, record, _ in found]) % FOLDS
    parts, windows = [examples_of(*one[1:]) for one in found], defaultdict(list)
    for fold in range(FOLDS):
        network = fit([part for part, own in zip(parts, folds, strict=True) if own != fold])
        with mock.patch.object(reliability, "shipped_network", return_value=network):
            for name, record, beats in (found[index] for index in np.flatnonzero(folds == fold)):
                windows[name].append(measures.variability_windows(record, beats))
    rows = ([name, *measures.variability_cells(some)] for name, some in sorted(windows.items()))
    print_table(["", *measures.VARIABILITY], rows)
    networks.save(reliability.FILE, {"reliability": fit(parts)})


if __name__ == "__main__":
    main()
