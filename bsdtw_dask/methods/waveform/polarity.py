"""Whether a pulse is upright or inverted. Raw light falls with each beat; monitors invert it."""

from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.beats.candidates import block_extremes
from bsdtw_dask.kernels.jit import Doubles, Floats, kernel, stage
from bsdtw_dask.kernels.networks.beat_inputs import fill_samples
from bsdtw_dask.kernels.networks.dense import Network, forward_pass, sigmoid
from bsdtw_dask.kernels.networks.inputs import POLARITY_SECONDS
from bsdtw_dask.kernels.signal.filters import moving_mean
from bsdtw_dask.methods.waveform.screening import BLOCK_SECONDS

MAX_BLOCKS, EXCERPTS = 96, 12
EPOCH_VOTES, CHANNEL_VOTES = 2.0, 6.0
"""The net vote that decides the polarity of one epoch, and of a whole channel."""
ENOUGH_VOTES = 15.0
"""With so many votes in all, more pulses would say no more."""
MAJORITY = 0.6
"""The least share of all votes that the net vote needs to decide a channel."""


class PolarityVotes(NamedTuple):
    """Each block votes: near 1 for upright pulses, -1 for inverted ones, and 0 for neither."""

    net: float
    total: float
    """The sum of the votes' absolute values."""
    blocks: int


@stage
def polarity_inputs(slope: Floats, rate: float) -> tuple[Doubles, Floats]:
    """The place of some blocks' steepest rise, then of their steepest fall, and the inputs there.

    The slope around a fall is negated, so that the network always sees a rise.
    """
    block = round(BLOCK_SECONDS * rate)
    level = slope - moving_mean(slope, block // 2)
    places, sizes = block_extremes(level, block, MAX_BLOCKS)
    rows = np.empty((len(POLARITY_SECONDS), len(places)), np.float32)
    fill_samples(level, places, POLARITY_SECONDS, np.full(len(places), rate), sizes, rows)
    return places, rows


def excerpts(slope: Floats, rate: float) -> Floats:
    """About a minute from all over an epoch, which is enough to see that its polarity changed."""
    size = 2 * round(BLOCK_SECONDS * rate)
    count = len(slope) // size
    if count <= EXCERPTS:
        return slope
    return slope[: count * size].reshape(count, size)[:: count // EXCERPTS].ravel()


@kernel
def count_votes(slope: Floats, rate: float, network: Network) -> PolarityVotes:
    """Let the polarity network vote on some blocks of the slope."""
    upright = sigmoid(forward_pass(polarity_inputs(slope, rate)[1], network))
    net, total, blocks = 0.0, 0.0, len(upright) // 2
    for k in range(blocks):
        vote = upright[k] - upright[blocks + k]
        net, total = net + vote, total + abs(vote)
    return PolarityVotes(net, total, blocks)


def probably_inverted(votes: PolarityVotes) -> bool:
    """The best guess for one epoch. If in doubt, a signal is taken as upright."""
    return votes.net < -EPOCH_VOTES


def channel_polarity(votes: PolarityVotes) -> bool | None:
    """Whether the whole channel is inverted, or None if these votes are too few to decide."""
    return probably_inverted(votes) if votes.total >= ENOUGH_VOTES else clear_polarity(votes)


def clear_polarity(votes: PolarityVotes) -> bool | None:
    """Whether the signal is inverted, or None unless the votes have a clear majority."""
    return votes.net < 0 if abs(votes.net) >= max(CHANNEL_VOTES, MAJORITY * votes.total) else None
