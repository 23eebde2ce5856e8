"""The chance of atrial fibrillation, by a network that `pipelines/fit_fibrillation.py` fits."""

from functools import cache
from pathlib import Path

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Flags, Floats
from bsdtw_dask.kernels.network import chances, log_odds
from bsdtw_dask.kernels.rhythm import rhythm_traits
from bsdtw_dask.methods.waveform import networks
from bsdtw_dask.methods.waveform.instants import usable_intervals
from bsdtw_dask.names import ARTEFACTS
from bsdtw_dask.storage.results import Columns

FILE = Path(__file__).with_name("fibrillation.npz")
PIECE_SECONDS = 30.0
"""A longer window is judged in pieces, and gets their mean."""
FEWEST_INTERVALS, LEAST_COVERAGE = 6, 0.3


def describe(beats: Columns, starts: Doubles, seconds: float) -> tuple[Floats, Flags]:
    """The traits of pieces of `seconds`, and whether each has enough intervals to be judged."""
    # Fibrillation itself lowers a pulse's quality, so doubtful beats count, if enough are usable.
    sound = beats.get("artefact", np.zeros(len(beats["time"]))) <= ARTEFACTS.index("noise")
    intervals, usable = (
        np.where(sound & np.roll(sound, 1), beats["ibi"], np.nan),
        usable_intervals(beats),
    )
    borders = beats["time"].searchsorted(np.column_stack([starts, starts + seconds]))
    counts, covered = (
        np.diff(np.append(0, values.cumsum())[borders])[:, 0]
        for values in (~np.isnan(intervals), np.where(usable, beats["ibi"], 0))
    )
    heights = beats.get("amplitude", np.full(len(intervals), np.nan))
    enough = (counts >= FEWEST_INTERVALS) & (covered >= LEAST_COVERAGE * seconds)
    return rhythm_traits(intervals, np.array(heights), borders), enough


def fibrillation(beats: Columns, count: int, seconds: float) -> Doubles:
    """For `count` windows of `seconds`; NaN unless half of a window can be judged."""
    pieces = max(round(seconds / PIECE_SECONDS), 1)
    traits, enough = describe(beats, np.arange(count * pieces) * seconds / pieces, seconds / pieces)
    found = (chances(log_odds(traits, *shipped())) * enough).reshape(count, pieces).sum(axis=1)
    judged = enough.reshape(count, pieces).sum(axis=1)
    return np.where(2 * judged >= pieces, found / np.maximum(judged, 1), np.nan)


@cache
def shipped() -> networks.Network:
    """The fitted network."""
    return networks.load(FILE)["fibrillation"]
