"""The default method: Boosted-SpringDTW's likelihoods and templates, decided by best path."""

from collections.abc import Sequence

from bsdtw_dask.methods.contract import Beats, Findings, Trace
from bsdtw_dask.methods.motion.beats import through_motion
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps import landmarks
from bsdtw_dask.methods.steps.preparation import Pulse, prepare
from bsdtw_dask.methods.steps.quality import grade
from bsdtw_dask.methods.steps.survey import Survey, choose, survey
from bsdtw_dask.methods.steps.table import tabulate


def find_beats(traces: Sequence[Trace], settings: Settings) -> Findings:
    """Find the beats of one pulse signal. Any further traces accompany it through motion."""
    pulse = prepare(traces[0], settings)
    found = survey(pulse, settings)
    beats = _beats(pulse, found) if found else {}
    if traces[1:]:
        beats = through_motion(pulse, beats, traces[1:])
    return Findings(beats, pulse.screened, pulse.inverted, found.patterns if found else [])


def _beats(pulse: Pulse, found: Survey) -> Beats:
    path = choose(found.candidates.times, found.odds, found.cycles, pulse.slope.rate)
    if not len(path):
        return {}
    upstrokes, cycles = found.candidates.times[path], found.cycles[path]
    points = landmarks.place(pulse, upstrokes, cycles, found.patterns, found.batches[path])
    points["time"] = landmarks.steadiest(pulse, upstrokes)
    return tabulate(pulse, points, grade(pulse, found, path))
