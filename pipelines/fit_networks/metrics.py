"""The figures of held-out recordings."""

from itertools import pairwise
from pathlib import Path

import numpy as np

from benchmarks import measures, open_sets
from benchmarks.measuring import print_table
from benchmarks.open_sets import Beats, Record
from bsdtw_dask.names import ARTEFACTS
from pipelines import fit_reliability
from pipelines.fit_networks import labels
from pipelines.fit_networks.patients import case_of

EDGES = np.array([0, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 1])


def print_all(found: dict[str, measures.Found], data: Path) -> None:
    """Accuracy, variability and notches by set, and the reliability curve over all."""
    print_table(
        ["", *open_sets.TRUST], ([n, *open_sets.trust(pairs)] for n, pairs in found.items())
    )
    timed = found | {name: measures.found_in(data, name) for name in fit_reliability.ALSO_FITTED}
    windows = fit_reliability.held_out_windows(timed)
    measures.print_timing({name: one for name, one in timed.items() if name != "troika"}, windows)
    graded = [correctness(*pair) for pairs in found.values() for pair in pairs]
    quality, correct = np.concatenate(graded, axis=1)
    bins = EDGES[1:-1].searchsorted(quality, "right")
    print_table(
        ["Quality", "Beats", "Mean quality", "Share that is correct"],
        (
            [
                f"{low:g} to {high:g}",
                f"{part.sum():,}",
                *(f"{v[part].mean():.3f}" for v in (quality, correct)),
            ]
            for k, (low, high) in enumerate(pairwise(EDGES))
            if (part := bins == k).any()
        ),
    )


def correctness(record: Record, beats: Beats) -> np.ndarray:
    """Two rows: the quality of the beats without a named artefact, and whether each is correct."""
    times = beats["max_slope"]
    if len(times) < 2:
        return np.empty((2, 0))
    even = np.ones(len(times))
    case = labels.with_delay(case_of(record), times, even, np.arange(0, 1.5, 0.01))
    gaps = np.column_stack([times[:-1], times[1:]])[np.isnan(beats["ibi"][1:])] + np.array(
        [0.1, -0.1]
    )
    correct = labels.of_beats(case, times, labels.of_candidates(case, times, even), gaps)
    return np.array([beats["quality"], correct])[
        :, ~np.isnan(correct) & (beats["artefact"] <= ARTEFACTS.index("noise"))
    ]
