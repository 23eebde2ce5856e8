"""The probability of atrial fibrillation, by a network that `pipelines.fit_fibrillation` fits."""

from functools import cache
from pathlib import Path

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Flags, Floats
from bsdtw_dask.kernels.networks.dense import Network, forward_pass, sigmoid
from bsdtw_dask.kernels.networks.rhythm_inputs import rhythm_inputs
from bsdtw_dask.methods.waveform import networks
from bsdtw_dask.methods.waveform.times import usable_intervals
from bsdtw_dask.names import ARTEFACTS
from bsdtw_dask.storage.parts import Columns

FILE = Path(__file__).with_name("fibrillation.npz")
SEGMENT_SECONDS = 30.0
"""A longer window is cut into segments, and gets the mean of their values."""
MIN_INTERVALS, MIN_COVERAGE = 6, 0.3


def fibrillation_inputs(beats: Columns, starts: Doubles, seconds: float) -> tuple[Floats, Flags]:
    """The network's inputs for segments of `seconds`, and whether each has enough intervals."""
    # Fibrillation itself lowers a pulse's quality, so doubtful beats count, if enough are usable.
    accepted = beats.get("artefact", np.zeros(len(beats["time"]))) <= ARTEFACTS.index("noise")
    intervals = np.where(accepted & np.roll(accepted, 1), beats["ibi"], np.nan)
    usable = usable_intervals(beats)
    borders = beats["time"].searchsorted(np.column_stack([starts, starts + seconds]))
    counts, covered = (
        np.diff(np.append(0, values.cumsum())[borders])[:, 0]
        for values in (~np.isnan(intervals), np.where(usable, beats["ibi"], 0))
    )
    heights = beats.get("amplitude", np.full(len(intervals), np.nan))
    enough = (counts >= MIN_INTERVALS) & (covered >= MIN_COVERAGE * seconds)
    return rhythm_inputs(intervals, np.array(heights), borders), enough


def fibrillation(beats: Columns, count: int, seconds: float) -> Doubles:
    """The probability for `count` windows of `seconds`; NaN if under half of one can be scored."""
    segments = max(round(seconds / SEGMENT_SECONDS), 1)
    inputs, enough = fibrillation_inputs(
        beats, np.arange(count * segments) * seconds / segments, seconds / segments
    )
    found = (
        (sigmoid(forward_pass(inputs, shipped_network())) * enough)
        .reshape(count, segments)
        .sum(axis=1)
    )
    scored = enough.reshape(count, segments).sum(axis=1)
    return np.where(2 * scored >= segments, found / np.maximum(scored, 1), np.nan)


@cache
def shipped_network() -> Network:
    """The fitted network."""
    return networks.load(FILE)["fibrillation"]
