"""Search for the second pass' weights on half of icu_alarms, and score them on the other half.

The shipped weights were chosen with all of icu_alarms, bidmc, csl and mimic_abp in view. This shows
how much that flatters them, and is where to start when the evidence changes.
"""

from pathlib import Path
from unittest import mock

import click
import cma
import numpy as np

from benchmarks import open_sets
from benchmarks.measuring import data_folder, print_table
from bsdtw_dask.analysis import scoring
from bsdtw_dask.methods.contract import Trace
from bsdtw_dask.methods.detectors import boosted
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps.preparation import prepare
from bsdtw_dask.methods.waveform.instants import closest

START = np.array([2.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0])
"""Slope alone, so that nothing of the shipped weights leaks in."""


class Case:
    """A recording's candidates, and the R peak that each would hit."""

    def __init__(self, record: open_sets.Record) -> None:
        pulse = prepare(Trace(record.samples, record.fs, record.signal), Settings())
        self.survey, self.rate = boosted.survey(pulse, Settings()), pulse.slope.rate
        r_peaks = open_sets.annotations(record.reference).marks["r_peak"]
        spans = open_sets.unscored(record)
        scored = scoring.outside(spans, r_peaks, r_peaks)
        self.labelled = scored.sum()
        if self.survey:
            times = pulse.slope.seconds(self.survey.candidates.times)
            times -= scoring.delay(times[boosted.decide(self.survey, self.rate)], r_peaks[scored])
            nearest = closest(times, r_peaks)
            near = np.abs(r_peaks[nearest] - times) <= scoring.HEARTBEAT_TOLERANCE
            self.hits = np.where(near & scored[nearest], nearest, -1)
            self.counted = np.where(near, scored[nearest], scoring.outside(spans, times, times))


def counts(cases: list[Case], weights: np.ndarray) -> np.ndarray:
    """Twice the true detections, and detections plus labels."""
    total = np.array([0, sum(case.labelled for case in cases)])
    with mock.patch.object(boosted, "WEIGHTS", tuple(weights)):
        for case in (case for case in cases if case.survey):
            path = boosted.decide(case.survey, case.rate)
            total += 2 * len(set(case.hits[path].tolist()) - {-1}), case.counted[path].sum()
    return total


def fit(cases: list[Case]) -> np.ndarray:
    """By CMA-ES, since F1 has no gradient."""
    search = cma.CMAEvolutionStrategy(START, 0.7, {"seed": 1, "maxfevals": 500, "verbose": -9})
    search.optimize(lambda weights: 1e-5 * (weights**2).sum() - np.divide(*counts(cases, weights)))
    return search.result.xfavorite


@click.command(help=__doc__)
@data_folder
def main(data: Path) -> None:
    """Print F1 with the shipped weights and with those fitted on the other half."""
    cases = {s: list(map(Case, open_sets.records(data, "icu_alarms", s))) for s in ("ppg", "abp")}
    fitted = [fit([case for own in cases.values() for case in own[half::2]]) for half in (0, 1)]
    rows = []
    for signal, own in cases.items():
        held_out = counts(own[1::2], fitted[0]) + counts(own[0::2], fitted[1])
        rows.append(
            [
                signal,
                *(f"{a / b:.4f}" for a, b in (counts(own, np.array(boosted.WEIGHTS)), held_out)),
            ]
        )
    print_table(["icu_alarms", "Shipped weights", "Fitted on the other half"], rows)
    print_table(boosted.Evidence._fields, np.round([boosted.WEIGHTS, *fitted], 2))


if __name__ == "__main__":
    main()
