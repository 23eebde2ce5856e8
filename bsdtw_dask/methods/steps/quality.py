"""The chance that a beat is sound: a true heartbeat, well timed, with true ones on either side."""

import numpy as np

from bsdtw_dask.kernels import traits
from bsdtw_dask.kernels.jit import Doubles, Floats, Indices
from bsdtw_dask.kernels.network import chances
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps.evidence import Evidence
from bsdtw_dask.methods.steps.preparation import Pulse
from bsdtw_dask.methods.steps.survey import Survey, survey
from bsdtw_dask.methods.waveform import networks
from bsdtw_dask.methods.waveform.instants import closest

REACHES = np.array([3, 12])
"""Beats either side. One bump of noise can look like a pulse, but not twenty in a row."""
SAME_UPSTROKE = 0.1
"""Seconds within which another method's beat is one of the survey's candidates."""


def grade(pulse: Pulse, found: Survey, path: Indices) -> Doubles:
    """The quality of the candidates that were taken for consecutive beats."""
    return chances(networks.judge("quality", describe(pulse, found, path)))


def describe(pulse: Pulse, found: Survey, path: Indices) -> Floats:
    """The traits of each beat, of its neighbours, and of the run around it."""
    times, heights = found.candidates.times[path], found.candidates.heights[path]
    seen, chance = Evidence(*found.evidence.take(path, axis=1)), chances(found.odds)
    cycles = found.cycles[path]
    passed_over = chance.cumsum()[path] - chance[path].cumsum()
    own = (
        *seen[:6],
        found.odds[path],
        chance[path],
        found.mismatch[path],
        np.diff(passed_over, prepend=0).clip(0, 2),
        np.minimum(np.abs(np.diff(times, prepend=times[0] - cycles[0]) / cycles - 1), 1),
    )
    rows = np.empty((traits.SEQUENCE_ROWS + len(own), len(path)), np.float32)
    traits.sequence(pulse.sharp, times, heights, pulse.slope.rate, rows)
    rows[traits.SEQUENCE_ROWS :] = own
    return np.vstack(
        [traits.in_context(rows, REACHES), *seen[6:], found.irregularity[path]], dtype=np.float32
    )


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
