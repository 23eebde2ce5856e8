"""Which way up a pulse is. Raw light falls with each beat, and monitors turn it over."""

from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.arrays import filled, put
from bsdtw_dask.kernels.candidates import block_extremes
from bsdtw_dask.kernels.filters import moving_mean
from bsdtw_dask.kernels.jit import Doubles, Floats, kernel
from bsdtw_dask.kernels.network import chances
from bsdtw_dask.kernels.traits import surroundings
from bsdtw_dask.methods.waveform import networks
from bsdtw_dask.methods.waveform.networks import Network
from bsdtw_dask.methods.waveform.screening import BLOCK_SECONDS

OFFSETS = np.concatenate([np.arange(-28, -8, 2), np.arange(-8, 12), np.arange(12, 33, 2)]) / 30
"""Seconds from a block's steepest rise at which the network sees the slope."""
MOST_BLOCKS, EXCERPTS = 96, 12
LEANING, SURE = 2.0, 6.0
"""Net votes, each worth a block of plain pulses, that turn a stretch over, and a whole channel."""
PLENTY = 15.0
"""After so many votes either way, more pulses would say no more."""
MAJORITY = 0.6
"""The net vote's least share of all votes, to be sure."""


class Votes(NamedTuple):
    """A block's is near 1 for upright pulses, -1 for inverted ones, and 0 for anything else."""

    net: float
    total: float
    """Of their sizes."""
    blocks: int


@kernel
def describe(slope: Floats, rate: float) -> tuple[Doubles, Floats]:
    """The steepest rise of some blocks, then their fall; and the slope there, made to rise."""
    block = round(BLOCK_SECONDS * rate)
    level = moving_mean(slope, block // 2)
    for i in range(len(level)):
        level[i] = slope[i] - level[i]
    places, sizes = block_extremes(level, block, MOST_BLOCKS)
    rows = np.empty((len(OFFSETS), len(places)), np.float32)
    surroundings(level, places, OFFSETS, filled(len(places), rate), sizes, rows)
    return places, rows


@kernel
def excerpts(slope: Floats, rate: float) -> Floats:
    """A minute or so from all over a stretch, which is enough to see that it has turned over."""
    size = 2 * round(BLOCK_SECONDS * rate)
    count = len(slope) // size
    if count <= EXCERPTS:
        return slope
    step = count // EXCERPTS
    found = np.empty(((count - 1) // step + 1) * size, np.float32)
    for first in range(0, len(found), size):
        put(found[first:], slope[first * step : first * step + size])
    return found


@kernel
def votes(slope: Floats, rate: float, network: Network) -> Votes:
    """On some of its blocks."""
    found = chances(networks.judge(network, describe(slope, rate)[1]))
    net, total, blocks = 0.0, 0.0, len(found) // 2
    for k in range(blocks):
        net, total = net + (found[k] - found[blocks + k]), total + abs(found[k] - found[blocks + k])
    return Votes(net, total, blocks)


def leans_inverted(cast: Votes) -> bool:
    """The best guess for a stretch. In doubt, a signal stays as it is."""
    return cast.net < -LEANING


def settlement(cast: Votes) -> bool | None:
    """Whether the channel is inverted, or None if these votes are too few to hold it to that."""
    return leans_inverted(cast) if cast.total >= PLENTY else verdict(cast)


def verdict(cast: Votes) -> bool | None:
    """Whether the channel is inverted, or None if these votes leave doubt."""
    return cast.net < 0 if abs(cast.net) >= max(SURE, MAJORITY * cast.total) else None
