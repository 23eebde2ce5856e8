"""Variability, the notch, premature beats and fibrillation, against the open sets' references."""

from collections.abc import Iterable
from pathlib import Path

import click
import numpy as np
import pandas as pd

from benchmarks import open_sets
from benchmarks.measuring import data_folder, print_table
from benchmarks.open_sets import Beats, Record
from bsdtw_dask.analysis import scoring

Found = list[tuple[Record, Beats]]
JUMP, STEADY = 0.05, 0.05
"""Seconds by which a notch jumps; and the share by which a steady rhythm's intervals change."""


def score_notches(found: Found) -> dict[str, float]:
    """Over recordings, the mean share of steady beats with a notch, and of notches that jump."""
    given, jumps = [], []
    for _, beats in found:
        usable, notches = beats["quality"] >= 0.5, beats["dicrotic_notch"] - beats["max_slope"]
        even = np.abs(beats["ibi"][1:] / beats["ibi"][:-1] - 1) < STEADY
        steady = usable[1:-1] & usable[:-2] & even[:-1] & even[1:]
        steps = np.abs(np.diff(notches))[:-1][steady]
        if steady.sum() >= 10:
            given.append(np.isfinite(notches[1:-1][steady]).mean())
            jumps += [(steps > JUMP).sum() / known] if (known := np.isfinite(steps).sum()) else []
    return {"given": np.mean(given), "jumps": np.mean(jumps)}


def labelled_premature(reference: dict) -> np.ndarray:
    """Their R peaks. Where ectopic intervals are labelled, they end the short ones."""
    if "premature" in reference:
        return np.array([time for time, _ in reference["premature"]], float)
    starts, stops = np.reshape(reference["ectopic"], (-1, 2)).T
    return stops[stops - starts < 0.9 * np.median(np.diff(reference["r_peaks"]))]


def score_premature(found: Found) -> dict[str, float]:
    """Of the labelled beats that raised a pulse, the share that is flagged; and the precision."""
    true = labelled = flagged = 0
    for record, beats in found:
        times = beats["time"] - scoring.delay(beats["time"], np.array(record.reference["r_peaks"]))
        scored = scoring.outside(open_sets.unscored(record), times, times)
        times, flags = times[scored], beats["premature"][scored]
        met, _ = scoring.pair(times, labelled_premature(record.reference), 0.15)
        true, labelled, flagged = (
            true + flags[met].sum(),
            labelled + len(met),
            flagged + flags.sum(),
        )
    return {"labelled": labelled, "recall": true / labelled, "precision": true / flagged}
