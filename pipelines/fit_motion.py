"""Fit the weights that say whether motion has spared a beat, on troika's marked stretches."""

from pathlib import Path

import click
import numpy as np
from sklearn.linear_model import LogisticRegression

from benchmarks import open_sets
from benchmarks.measuring import data_folder
from bsdtw_dask.analysis.scoring import outside
from bsdtw_dask.kernels.networks.inputs import Motion
from bsdtw_dask.methods.detectors import boosted
from bsdtw_dask.methods.interface import Trace
from bsdtw_dask.methods.motion import beats as motion
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps.preprocessing import preprocess
from bsdtw_dask.names import ACCELERATION, OTHER_PPG

KEPT = 0.875
"""The share of clean beats that the threshold lets through."""


def labelled(data: Path, record: open_sets.Record) -> np.ndarray:
    """A row for each labelled beat: its inputs, and whether it is clean."""
    channels = open_sets.recording(data, "troika", record.name)
    kinds = {"PLETH_2": OTHER_PPG} | dict.fromkeys(("ACC_X", "ACC_Y", "ACC_Z"), ACCELERATION)
    companions = [Trace(channels[name].values, record.fs, kind) for name, kind in kinds.items()]
    pulse = preprocess(trace := Trace(record.samples, record.fs, "ppg"), Settings())
    beats = boosted.find_beats([trace], Settings()).beats
    inputs = motion.motion_inputs(pulse, beats, motion.rate_in_motion(pulse, companions))
    unlabelled, clean = (
        outside(np.array(record.reference[key]), beats["time"], beats["time"])
        for key in ("labelled", "artefact")
    )
    return np.vstack([inputs, clean]).T[~unlabelled]


def weights(rows: np.ndarray) -> np.ndarray:
    """By logistic regression."""
    slopes = LogisticRegression(C=10).fit(rows[:, 1:-1], rows[:, -1]).coef_[0]
    return np.append(-np.quantile(rows[rows[:, -1] > 0, 1:-1] @ slopes, 1 - KEPT), slopes)


@click.command(help=__doc__)
@data_folder
def main(data: Path) -> None:
    """Print the weights, and what they do for a runner who was left out."""
    each = [labelled(data, record) for record in open_sets.records(data, "troika", "ppg")]
    for name, weight in zip(Motion, weights(np.vstack(each)), strict=True):
        print(f"Motion.{name.name}: {weight:.2f},")
    usable = np.concatenate(
        [
            rows[:, :-1] @ weights(np.vstack(each[:i] + each[i + 1 :])) >= 0
            for i, rows in enumerate(each)
        ]
    )
    clean = np.vstack(each)[:, -1] > 0
    print(
        f"Left out: {usable[clean].mean():.3f} of clean beats pass, "
        f"and {usable[~clean].mean():.3f} of marked ones"
    )


if __name__ == "__main__":
    main()
