"""What the report needs from the beats of each series: a timeline, and typical measures."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bsdtw_dask.analysis.summaries import Span, read_spans, span_batches, spans_of
from bsdtw_dask.analysis.windowing.variability import Windowing, summarise
from bsdtw_dask.dataflow import execution
from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.storage.results import BeatReader, Columns
from bsdtw_dask.storage.reviewed import Reviewed
from bsdtw_dask.ui.course import COLUMNS, Course

PARTS = 40
STRIP_SECONDS = 12.0
TYPICAL = ("rmssd", "sdnn", "sbp", "dbp")


class Sketch(NamedTuple):
    """Of one series."""

    usable: Doubles
    rate: Doubles
    """Both for each of `PARTS` equal parts of its time."""
    typical: tuple[float, ...]
    """The medians of `TYPICAL` over its windows."""
    doubt: float
    """The share of its time in beats that the engine could call neither sound nor false."""
    doubtful_at: float
    """The start of the strip with most of them."""


def sketches(results: Reviewed) -> dict[int, Sketch]:
    """For each series that was analysed."""
    batches = span_batches(spans_of(results, results.find()))
    parts = execution.run("Timelines", partial(_sketch_all, results.reader), batches)
    return {series: sketch for part in parts for series, sketch in part.items()}


def _sketch_all(reader: BeatReader, spans: list[Span]) -> dict[int, Sketch]:
    pairs = zip(spans, read_spans(reader, COLUMNS, spans), strict=True)
    return {span.series: _sketch(beats, max(span.duration, 1.0)) for span, beats in pairs}


def _sketch(beats: Columns, duration: float) -> Sketch:
    parts = Course(beats, duration).binned(PARTS, duration)
    minutes = np.clip(duration / 60, 1, Windowing().minutes)
    windows = summarise(beats, duration, Windowing(minutes), spectral=False)
    known = [windows[name][~np.isnan(windows[name])] for name in TYPICAL]
    typical = tuple(float(np.median(values)) if len(values) else np.nan for values in known)
    unsure = 4 * beats["quality"] * (1 - beats["quality"]) * np.nan_to_num(beats["ibi"]).clip(0, 2)
    strips = np.bincount((beats["time"].clip(0) // STRIP_SECONDS).astype(int), unsure, 1)
    worst = STRIP_SECONDS * strips.argmax()
    return Sketch(parts["usable"], parts["rate"], typical, unsure.sum() / duration, worst)
