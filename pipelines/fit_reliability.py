"""Fit the network behind `hrv_reliable`.

Run it after `fit_networks` and `fit_fibrillation`, since it builds on both.
`fit_networks --check` cross-validates it together with the timing.
"""

from pathlib import Path
from unittest import mock

import click
import numpy as np

from benchmarks import measures
from benchmarks.measures import Found
from benchmarks.measuring import data_folder
from benchmarks.open_sets import Beats, Record
from bsdtw_dask.kernels.networks.dense import Network
from bsdtw_dask.methods.waveform import networks
from bsdtw_dask.methods.windows import reliability
from bsdtw_dask.methods.windows.grid import BeatBatch, Grid
from pipelines.fit_networks.fitting import network_of
from pipelines.fit_networks.patients import FITTED, patients

SEED, FOLDS, HIDDEN, DECAY = 0, 6, (32,), 6.0
ALSO_FITTED = ("sleep_abp",)
MINUTES = (0.5, 1, 2, 5)
REPEATS = 24
"""For each minute of a window, so that the many short ones do not outweigh the long."""
Examples = list[tuple[np.ndarray, np.ndarray]]


def examples_of(record: Record, beats: Beats) -> Examples:
    """Inputs and labels for windows of each length, from the recording's first ten minutes."""
    made, seconds = [], min(record.reference["seconds"], 600)
    for minutes in MINUTES:
        own, batch = measures.windows_of(beats, seconds, minutes=minutes), BeatBatch([beats])
        grid = Grid.of([own["start"]], 60 * minutes)
        true = measures.heart_variability(record.reference, grid.starts, grid.seconds)[0]
        is_pressure = np.full(len(true), record.signal == "abp")
        inputs = reliability.reliability_inputs(
            batch, batch.borders(grid), grid.seconds, is_pressure
        )
        known = ~np.isnan(true + own["rmssd"])
        labels = 1.0 * ~measures.is_off(own["rmssd"], true)
        made += [(inputs[:, known], labels[known])] * round(REPEATS * minutes)
    return made


def fit(parts: list[Examples]) -> Network:
    """On the examples of some recordings."""
    return network_of(HIDDEN, [pair for part in parts for pair in part], SEED, DECAY)


def held_out_windows(sets: dict[str, Found]) -> dict[str, list[np.ndarray]]:
    """Each recording's `variability_windows`, by a network that has not seen its patient."""
    found = [(name, *pair) for name, pairs in sets.items() for pair in pairs]
    folds = patients([record for _, record, _ in found]) % FOLDS
    parts, windows = [examples_of(*one[1:]) for one in found], {name: [] for name in sets}
    for fold in range(FOLDS):
        network = fit([part for part, own in zip(parts, folds, strict=True) if own != fold])
        with mock.patch.object(reliability, "shipped_network", return_value=network):
            for name, record, beats in (found[index] for index in np.flatnonzero(folds == fold)):
                windows[name].append(measures.variability_windows(record, beats))
    return windows


@click.command(help=__doc__)
@data_folder
def main(data: Path) -> None:
    """Write the network."""
    found = [pair for name in (*FITTED, *ALSO_FITTED) for pair in measures.found_in(data, name)]
    networks.save(reliability.FILE, {"reliability": fit([examples_of(*pair) for pair in found])})


if __name__ == "__main__":
    main()
