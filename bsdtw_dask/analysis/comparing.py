"""Several methods' results on one cohort, side by side."""

from collections import Counter
from typing import Any

import numpy as np

from bsdtw_dask.analysis import scoring
from bsdtw_dask.analysis.series_ranges import SeriesRange, range_batches, read_ranges, series_ranges
from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.methods.waveform.times import closest
from bsdtw_dask.storage.results import Results


def method_summary(results: Results) -> dict[str, Any]:
    """The numbers that describe a method's results without a reference."""
    usable = results["usable_seconds"].sum()
    return {
        "channels": int((results["status"] == "ok").sum()),
        "failed": int((results["status"] == "failed").sum()),
        "beats": results.count,
        "usable": usable / max(np.nansum(results["duration"]), 1e-9),
        "pulse_rate": 60 * results["usable_intervals"].sum() / usable if usable else np.nan,
    }


def agreement(results: Results, other: Results) -> float:
    """The F1 of one's beats against the other's, after one delay for each channel of both."""

    def key(store: Results, span: SeriesRange) -> tuple[str, str]:
        return store["recording"][span.series], store["channel"][span.series]

    theirs = {key(other, span): span for span in series_ranges(other, other.find())}
    spans = series_ranges(results, results.find())
    shared = [span for span in spans if key(results, span) in theirs]
    batches = [[(s, theirs[key(results, s)]) for s in batch] for batch in range_batches(shared)]
    sums = sum(
        execution.run("Comparing", _matches, batches),
        Counter(),
    )
    return 2 * sums["matched"] / sums["beats"] if sums["beats"] else np.nan


def _matches(batch: list[tuple[SeriesRange, SeriesRange]]) -> Counter[str]:
    sums = Counter[str]()
    ours, others = (read_ranges(["time"], list(spans)) for spans in zip(*batch, strict=True))
    for one, other in zip(ours, others, strict=True):
        own, theirs = one["time"], other["time"]
        sums["beats"] += len(own) + len(theirs)
        if len(own) and len(theirs):
            moved = own - np.median(own - theirs[closest(own, theirs)])
            sums["matched"] += len(scoring.pair(moved, theirs, scoring.HEARTBEAT_TOLERANCE)[0])
    return sums
