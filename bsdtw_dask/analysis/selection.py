"""Some beats of a results store, without reading the rest."""

import bisect
import logging
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from bsdtw_dask.analysis.beats_in_memory import takes_beats_in_memory
from bsdtw_dask.errors import InputError
from bsdtw_dask.methods.waveform.times import beats_during
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.results import Results
from bsdtw_dask.tables.arguments import ResultsLike, subset_of
from bsdtw_dask.tables.beats import BeatRows, beats_table
from bsdtw_dask.tables.clocks import Clocks
from bsdtw_dask.tables.subset import Names

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger(__name__)


@takes_beats_in_memory
def select_beats(
    results: ResultsLike,
    *,
    recording: Names = None,
    subject: Names = None,
    channel: Names = None,
    start: Any = 0.0,
    stop: Any = np.inf,
    keep_doubtful: bool = False,
) -> "xr.Dataset":
    """Load some beats of a results store, without reading the rest.

    Parameters
    ----------
    results : path or xarray.Dataset
        The results store, what `open_results` returned, or a selection of that by labels.
    recording, subject, channel : str or iterable of str, optional
        Keep only the series with one of these names. The default is all.
    start : float, str or datetime, default 0
        The earliest time: seconds from each recording's start, or a clock time such as
        "2024-03-14 10:05".
    stop : float, str or datetime, optional
        Beats at this time or later are left out. It is given as ``start`` is.
    keep_doubtful : bool, default False
        As for `open_results`.

    Returns
    -------
    xarray.Dataset
        Those beats as `open_results` gives them, but in memory.

    Examples
    --------
    >>> import bsdtw_dask
    >>> beats = bsdtw_dask.select_beats("results.zarr", subject="subject03", start=60, stop=120)
    >>> str(beats.clock.values[0])[:16]
    '2024-03-14T10:01'
    """
    from bsdtw_dask.tables.dataset import as_dataset

    store = (subset := subset_of(results)).results
    subset = subset.among(store.find(recording=recording, subject=subject, channel=channel))
    clocks = Clocks.of(store, subset.series)
    starts, stops = _seconds(start, clocks, store)[0], _seconds(stop, clocks, store)[1]
    table, rows = (
        beats_table(subset, keep_doubtful),
        BeatRows.of(store, subset.series, keep_doubtful),
    )
    shifts = (rows.reader.runs.offsets[:-1] - store.offsets[subset.series]).tolist()
    spans: list[list[int]] = []
    for series, shift, *times in zip(subset.series.tolist(), shifts, starts, stops, strict=True):
        first, last = (row + shift for row in _beat_range(store, series, *times))
        if spans and spans[-1][1] == first:
            spans[-1][1] = last
        else:
            spans.append([first, last])
    blocks = []
    for first, last in spans:
        block = rows.block(table.own(table.columns), first, last)
        own = subset.series.searchsorted(block["series"])
        kept = (block["time"] >= starts[own]) & (block["time"] < stops[own])
        blocks.append({name: column[kept] for name, column in block.items()})
    return as_dataset(table, blocks)


def _seconds(limit: Any, clocks: Clocks, results: Results) -> tuple[Any, Any]:
    """A limit in each series' own seconds, at the earliest and at the latest."""
    if isinstance(limit, Real):
        return (np.full(len(clocks.starts), float(limit)),) * 2
    seconds, latest = clocks.seconds_of(limit)
    if (undated := np.isnan(seconds)).all() and len(seconds):
        raise InputError(f"{results.location}: these recordings have no start time; give seconds")
    if undated.any():
        logger.warning("%d channels have no start time, and are left out", undated.sum())
    return seconds, latest


def beats_between(results: Results, series: int, start: float, stop: float) -> Columns:
    """The beats of one series from `start` to `stop` seconds."""
    beats = results.beats(results.columns, *_beat_range(results, series, start, stop))
    return beats_during(beats, start, stop)


def _beat_range(results: Results, series: int, start: float, stop: float) -> tuple[int, int]:
    """The range of a series' beats without the segments outside the times, found by bisection."""
    first, last = results.offsets[series : series + 2].tolist()
    if not (start < stop and start <= results["duration"][series] + 1 and stop > 0):
        return first, first
    borders = results.reader.between(first, last).starts[1:-1].tolist()

    def time_at(index: int) -> float:
        return float(results.beats(["time"], index, index + 1)["time"][0])

    left = bisect.bisect_right(borders, start, key=time_at) if start > 0 else 0
    right = bisect.bisect_left(borders, stop, left, key=time_at) if stop < np.inf else len(borders)
    return [first, *borders][left], [*borders, last][right]
