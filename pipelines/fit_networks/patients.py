"""The recordings that the networks are fitted on, and which of them share a patient."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from benchmarks import open_sets

FITTED = (
    "bidmc PPG",
    "bidmc ABP",
    "icu_alarms PPG",
    "icu_alarms ABP",
    "icu_ppg",
    "icu_abp",
    "perform_af",
    "troika",
)
RUN, VARIETY = 10, 5
"""So many equal RR intervals in a row, with so many distinct values, are one stretch of ECG."""


class Case(NamedTuple):
    """A pulse signal and the heartbeats behind it, in seconds."""

    samples: np.ndarray
    fs: float
    signal: str
    heartbeats: np.ndarray
    unknown: np.ndarray
    """Spans in which the ECG could not be read."""


def case_of(record: open_sets.Record) -> Case:
    """Its heartbeats are still R peaks, ahead of their pulses."""
    truth = open_sets.annotations(record.reference)
    return Case(record.samples, record.fs, record.signal, truth.marks["r_peak"], truth.excluded)


def fitted_records(data: Path) -> list[tuple[str, open_sets.Record]]:
    """Each with the name of its set."""
    return [(n, one) for n in FITTED for one in open_sets.records(data, *open_sets.SETS[n])]


def patients(records: list[open_sets.Record]) -> np.ndarray:
    """A number for each patient. Some sets name none, and hold overlapping cuts of one."""
    sharing = defaultdict(list)
    for index, record in enumerate(records):
        sharing[record.reference.get("subject", record.name)].append(index)
        intervals = np.round(250 * np.diff(record.reference["r_peaks"])).astype(int).tolist()
        for run in zip(*(intervals[i:] for i in range(RUN)), strict=False):
            if len(set(run)) >= VARIETY and max(run) - min(run) > 2 * VARIETY:
                sharing[run].append(index)
    pairs = np.array([(group[0], other) for group in sharing.values() for other in set(group)])
    links = coo_array((np.ones(len(pairs)), pairs.T), (len(records),) * 2)
    return connected_components(links, directed=False)[1]
