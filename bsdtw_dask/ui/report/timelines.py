"""What the report needs from the beats of each series: a timeline, and typical measures."""

from typing import NamedTuple

import numpy as np

from bsdtw_dask.analysis.summaries import SeriesRange, range_batches, read_ranges, series_ranges
from bsdtw_dask.analysis.windowing.hrv import Windowing, hrv_measures
from bsdtw_dask.dataflow import execution
from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.results import Results
from bsdtw_dask.ui.drawing.overview import COLUMNS, Overview

PARTS = 40
STRIP_SECONDS = 12.0
TYPICAL = ("rmssd", "sdnn", "sbp", "dbp")


class Timeline(NamedTuple):
    """What the report shows of one series."""

    usable: Doubles
    rate: Doubles
    """The usable share and the rate, for each of `PARTS` equal parts of its time."""
    typical: tuple[float, ...]
    """The medians of `TYPICAL` over its windows."""
    uncertainty: float
    """The share of its time in beats whose quality is near neither 0 nor 1."""
    uncertain_at: float
    """The start of the strip with most of them."""


def read_timelines(results: Results) -> dict[int, Timeline]:
    """The timeline of each series that was analysed."""
    batches = range_batches(series_ranges(results, results.find()))
    parts = execution.run("Timelines", _timelines, batches)
    return {series: timeline for part in parts for series, timeline in part.items()}


def _timelines(spans: list[SeriesRange]) -> dict[int, Timeline]:
    pairs = zip(spans, read_ranges(COLUMNS, spans), strict=True)
    return {span.series: _timeline(beats, max(span.duration, 1.0)) for span, beats in pairs}


def _timeline(beats: Columns, duration: float) -> Timeline:
    parts = Overview(beats, duration).binned(PARTS, duration)
    minutes = np.clip(duration / 60, 1, Windowing().minutes)
    windows = hrv_measures(beats, duration, Windowing(minutes), spectral=False)
    known = [windows[name][~np.isnan(windows[name])] for name in TYPICAL]
    typical = tuple(float(np.median(values)) if len(values) else np.nan for values in known)
    unsure = 4 * beats["quality"] * (1 - beats["quality"]) * np.nan_to_num(beats["ibi"]).clip(0, 2)
    strips = np.bincount((beats["time"].clip(0) // STRIP_SECONDS).astype(int), unsure, 1)
    worst = STRIP_SECONDS * strips.argmax()
    return Timeline(parts["usable"], parts["rate"], typical, unsure.sum() / duration, worst)
