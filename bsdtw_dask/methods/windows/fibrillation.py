"""The probability of atrial fibrillation, by a network that `pipelines.fit_fibrillation` fits."""

from functools import cache

import numpy as np

from bsdtw_dask.kernels.beats.intervals import window_sums
from bsdtw_dask.kernels.jit import Doubles, Flags, Floats
from bsdtw_dask.kernels.networks.dense import Network, forward_pass, sigmoid
from bsdtw_dask.kernels.networks.rhythm_inputs import rhythm_inputs
from bsdtw_dask.methods.waveform import networks
from bsdtw_dask.methods.windows.definitions import WEIGHT_FILES
from bsdtw_dask.methods.windows.grid import BeatBatch, Grid
from bsdtw_dask.names import ARTEFACTS

FILE = WEIGHT_FILES["fibrillation"]
SEGMENT_SECONDS = 30.0
"""A longer window is cut into segments, and gets the mean of their values."""
MIN_INTERVALS, MIN_COVERAGE = 6, 0.3


def fibrillation_inputs(beats: BeatBatch, segments: Grid) -> tuple[Floats, Flags]:
    """The network's inputs for each segment, and whether it has enough intervals."""
    # Fibrillation itself lowers a pulse's quality, so doubtful beats count, if enough are usable.
    accepted = ~(beats["artefact"] > ARTEFACTS.index("noise"))
    accepted[1:] &= accepted[:-1].copy()
    intervals, borders = np.where(accepted, beats["ibi"], np.nan), beats.borders(segments)
    enough = window_sums(intervals, accepted, borders)[0] >= MIN_INTERVALS
    enough &= window_sums(beats["ibi"], beats.usable, borders)[1] >= MIN_COVERAGE * segments.seconds
    return rhythm_inputs(intervals, beats["amplitude"], borders), enough


def segment_chances(beats: BeatBatch, segments: Grid) -> Doubles:
    """The probability for each segment; NaN if it cannot be scored."""
    inputs, enough = fibrillation_inputs(beats, segments)
    return np.where(enough, sigmoid(forward_pass(inputs, shipped_network())), np.nan)


def window_chances(chances: Doubles) -> Doubles:
    """From a row of segments' chances for each window; NaN if under half of them are known."""
    scored = (~np.isnan(chances)).sum(axis=1)
    mean = np.nansum(chances, axis=1) / np.maximum(scored, 1)
    return np.where(2 * scored >= chances.shape[1], mean, np.nan)


def fibrillation(beats: BeatBatch, grid: Grid) -> Doubles:
    """The probability for each window."""
    segments, places = grid.split(SEGMENT_SECONDS)
    return window_chances(segment_chances(beats, segments)[places])


@cache
def shipped_network() -> Network:
    """The fitted network."""
    return networks.load(FILE)["fibrillation"]
