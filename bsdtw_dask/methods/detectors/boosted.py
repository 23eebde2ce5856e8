"""The default method: Boosted-SpringDTW's likelihoods and templates, decided by best path."""

from collections.abc import Sequence

import numpy as np

from bsdtw_dask.kernels.arrays import put, taken
from bsdtw_dask.kernels.jit import Doubles, Floats, kernel
from bsdtw_dask.methods.contract import TIME, Beats, Findings, Table, Trace
from bsdtw_dask.methods.motion.beats import through_motion
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps import landmarks
from bsdtw_dask.methods.steps.preparation import Pulse, prepare
from bsdtw_dask.methods.steps.quality import grade
from bsdtw_dask.methods.steps.survey import Survey, choose, survey
from bsdtw_dask.methods.steps.table import tabulate
from bsdtw_dask.methods.waveform import networks
from bsdtw_dask.methods.waveform.networks import Network


def find_beats(traces: Sequence[Trace], settings: Settings) -> Findings:
    """Find the beats of one pulse signal. Any further traces accompany it through motion."""
    pulse = prepare(traces[0], settings)
    found = survey(pulse, settings)
    beats = _beats(pulse, found) if found else {}
    if traces[1:]:
        beats = through_motion(pulse, beats, traces[1:])
    template = found.patterns.slopes[-1] if found else None
    return Findings(beats, pulse.screened, pulse.inverted, template)


def _beats(pulse: Pulse, found: Survey) -> Beats:
    rate, network = pulse.slope.rate, networks.shipped()["quality"]
    points, quality = decide(found, pulse.sharp, rate, landmarks.timing_band(rate), network)
    return tabulate(pulse, points, quality) if len(quality) else {}


@kernel
def decide(
    found: Survey, sharp: Floats, rate: float, timing: Floats, network: Network
) -> tuple[Table, Doubles]:
    """The landmarks and the quality of the best path's beats."""
    path = choose(found.times, found.odds, found.cycles, rate)
    if not len(path):
        return np.empty((0, 0)), np.empty(0)
    upstrokes, cycles = taken(found.times, path), taken(found.cycles, path)
    points = landmarks.place(
        sharp, rate, upstrokes, cycles, found.patterns, taken(found.batches, path)
    )
    put(points[TIME], landmarks.steadiest(sharp, rate, upstrokes, timing))
    return points, grade(found, path, rate, network)
