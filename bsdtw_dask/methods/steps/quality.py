"""The chance that a beat is sound: a true heartbeat, well timed, with true ones on either side."""

import numpy as np

from bsdtw_dask.kernels import traits
from bsdtw_dask.kernels.arrays import columns, put, taken
from bsdtw_dask.kernels.jit import Doubles, Floats, Indices, kernel
from bsdtw_dask.kernels.network import chances
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps.evidence import CYCLE, SHARED
from bsdtw_dask.methods.steps.preparation import Pulse
from bsdtw_dask.methods.steps.survey import Survey, survey
from bsdtw_dask.methods.waveform import networks
from bsdtw_dask.methods.waveform.instants import closest
from bsdtw_dask.methods.waveform.networks import Network

REACHES = np.array([3, 12])
"""Beats either side. One bump of noise can look like a pulse, but not twenty in a row."""
SAME_UPSTROKE = 0.1
"""Seconds within which another method's beat is one of the survey's candidates."""


@kernel
def grade(found: Survey, path: Indices, rate: float, network: Network) -> Doubles:
    """The quality of the candidates that were taken for consecutive beats."""
    return chances(networks.judge(network, describe(found, path, rate)))


@kernel
def describe(found: Survey, path: Indices, rate: float) -> Floats:
    """The traits of each beat, the same of the last and the next, and of the runs around it."""
    seen, own = columns(found.evidence, path), traits.SEQUENCE_ROWS + CYCLE
    size, last = own + traits.JUDGEMENT_ROWS, len(path) - 1
    rows = np.empty(((3 + len(REACHES)) * size + SHARED - CYCLE + 1, len(path)), np.float32)
    traits.sequence(found.shapes, found.times, found.heights, path, rate, rows)
    for row in range(SHARED):  # those before `CYCLE` differ from beat to beat
        put(rows[traits.SEQUENCE_ROWS + row if row < CYCLE else row - SHARED - 1], seen[row])
    put(rows[-1], taken(found.irregularity, path))
    chance = chances(found.odds)
    traits.judgements(
        path, found.times, found.odds, chance, found.mismatch, found.cycles, rows[own:]
    )
    for row in range(size):
        beats, before, after = rows[row], rows[size + row], rows[2 * size + row]
        put(before[1:], beats[:last])
        put(after, beats[1:])
        before[0], after[last] = beats[0], beats[last]
    traits.running_means(rows[:size], REACHES, rows[3 * size :])
    return rows


def grade_upstrokes(pulse: Pulse, upstrokes: Doubles, settings: Settings) -> Doubles:
    """`grade`, for another method's beats. One that the survey finds hopeless gets zero."""
    quality, rate = np.zeros(len(upstrokes)), pulse.slope.rate
    if (found := survey(pulse, settings)) is not None:
        nearest = closest(upstrokes, found.times)
        known = np.abs(found.times[nearest] - upstrokes) < SAME_UPSTROKE * rate
        known &= np.diff(np.maximum.accumulate(np.where(known, nearest, -1)), prepend=-1) > 0
        if known.any():
            quality[known] = grade(found, nearest[known], rate, networks.shipped()["quality"])
    return quality
