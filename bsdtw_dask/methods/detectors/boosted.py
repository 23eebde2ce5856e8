"""The default method: Boosted-SpringDTW's likelihoods and templates, decided by best path."""

from collections.abc import Sequence

from bsdtw_dask.methods.contract import Findings, Trace
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps import landmarks
from bsdtw_dask.methods.steps.preparation import prepare
from bsdtw_dask.methods.steps.quality import grade
from bsdtw_dask.methods.steps.survey import choose, survey
from bsdtw_dask.methods.steps.table import tabulate


def find_beats(traces: Sequence[Trace], settings: Settings) -> Findings:
    """Find the beats of one pulse signal."""
    pulse = prepare(traces[0], settings)
    if (found := survey(pulse, settings)) is None:
        return Findings({}, pulse.screened, pulse.inverted)
    path = choose(found.candidates.times, found.odds, found.cycles, pulse.slope.rate)
    if not len(path):
        return Findings({}, pulse.screened, pulse.inverted)
    upstrokes, cycles = found.candidates.times[path], found.cycles[path]
    points = landmarks.place(pulse, upstrokes, cycles, found.patterns, found.batches[path])
    points["time"] = landmarks.steadiest(pulse, upstrokes)
    beats = tabulate(pulse, points, grade(pulse, found, path))
    return Findings(beats, pulse.screened, pulse.inverted, found.patterns)
