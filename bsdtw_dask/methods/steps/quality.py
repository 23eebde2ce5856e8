"""The chance that a beat is sound: a true heartbeat, well timed, with true ones on either side."""

import numpy as np

from bsdtw_dask.kernels import traits
from bsdtw_dask.kernels.jit import Doubles, Floats, Indices
from bsdtw_dask.kernels.network import chances
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps.evidence import SHARED, Evidence
from bsdtw_dask.methods.steps.preparation import Pulse
from bsdtw_dask.methods.steps.survey import Survey, survey
from bsdtw_dask.methods.waveform import networks
from bsdtw_dask.methods.waveform.instants import closest

REACHES = np.array([3, 12])
"""Beats either side. One bump of noise can look like a pulse, but not twenty in a row."""
OWN_EVIDENCE = Evidence._fields.index("cycle")
"""The rows of `Evidence` before this one differ from beat to beat."""
SAME_UPSTROKE = 0.1
"""Seconds within which another method's beat is one of the survey's candidates."""


def grade(pulse: Pulse, found: Survey, path: Indices) -> Doubles:
    """The quality of the candidates that were taken for consecutive beats."""
    return chances(networks.judge("quality", describe(pulse, found, path)))


def describe(pulse: Pulse, found: Survey, path: Indices) -> Floats:
    """The traits of each beat, the same of the last and the next, and of the runs around it."""
    times, _, heights, _ = found.candidates
    seen, own = found.evidence.take(path, axis=1), traits.SEQUENCE_ROWS + OWN_EVIDENCE
    size = own + traits.JUDGEMENT_ROWS
    rows = np.empty(((3 + len(REACHES)) * size + SHARED - OWN_EVIDENCE + 1, len(path)), np.float32)
    beats, last, following = rows[: 3 * size].reshape(3, size, -1)
    traits.sequence(
        found.shapes.take(path, axis=0), times[path], heights[path], pulse.slope.rate, beats
    )
    beats[traits.SEQUENCE_ROWS : own] = seen[:OWN_EVIDENCE]
    chance = chances(found.odds)
    traits.judgements(path, times, found.odds, chance, found.mismatch, found.cycles, beats[own:])
    last[:, 1:], last[:, 0] = beats[:, :-1], beats[:, 0]
    following[:, :-1], following[:, -1] = beats[:, 1:], beats[:, -1]
    traits.running_means(beats, REACHES, rows[3 * size :])
    rows[OWN_EVIDENCE - SHARED - 1 : -1], rows[-1] = seen[OWN_EVIDENCE:], found.irregularity[path]
    return rows


def grade_upstrokes(pulse: Pulse, upstrokes: Doubles, settings: Settings) -> Doubles:
    """`grade`, for another method's beats. One that the survey finds hopeless gets zero."""
    quality = np.zeros(len(upstrokes))
    if (found := survey(pulse, settings)) is not None:
        nearest = closest(upstrokes, found.candidates.times)
        known = (
            np.abs(found.candidates.times[nearest] - upstrokes) < SAME_UPSTROKE * pulse.slope.rate
        )
        known &= np.diff(np.maximum.accumulate(np.where(known, nearest, -1)), prepend=-1) > 0
        if known.any():
            quality[known] = grade(pulse, found, nearest[known])
    return quality
