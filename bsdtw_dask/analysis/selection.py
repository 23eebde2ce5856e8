"""Some beats of a results store, without reading the rest."""

import bisect
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from bsdtw_dask.methods.waveform.instants import during
from bsdtw_dask.storage.results import Columns, Results, ResultsLike
from bsdtw_dask.storage.variables import BEAT, SERIES, WEIGHT

if TYPE_CHECKING:
    import xarray as xr

Names = str | Iterable[str] | None
LABELS = ("recording", "subject", "channel")


def select_beats(
    results: ResultsLike,
    *,
    recording: Names = None,
    subject: Names = None,
    channel: Names = None,
    start: float = 0.0,
    stop: float = np.inf,
) -> "xr.Dataset":
    """Load the beats of some series, labelled with their recording, subject and channel.

    Args:
        results: What `open_results` returned, or a path.
        recording: One name or several; by default all. `subject` and `channel` are alike.
        subject: See `recording`.
        channel: See `recording`.
        start: Seconds from each recording's start.
        stop: Beats at this time or later are left out.
    """
    import xarray as xr

    store = Results.of(results)
    chosen = store.find(recording=recording, subject=subject, channel=channel)
    spans = [_narrowed(store, series, start, stop) for series in chosen.tolist()]
    runs: list[list[int]] = []
    for first, last in spans:
        if runs and runs[-1][1] == first:
            runs[-1][1] = last
        else:
            runs.append([first, last])
    parts = [store.beats(store.columns, *run) for run in runs or [[0, 0]]]
    beats = {name: np.concatenate([part[name] for part in parts]) for name in store.columns}
    keep = (beats["time"] >= start) & (beats["time"] < stop)
    owners = np.repeat(np.arange(len(chosen)), [last - first for first, last in spans])[keep]
    return xr.Dataset(
        {n: (BEAT | WEIGHT)[n].shown(column[keep]) for n, column in beats.items()},
        {
            n: ("beat", store[n][chosen].astype(object)[owners], SERIES[n].attributes)
            for n in LABELS
        },
    )


def beats_between(results: Results, series: int, start: float, stop: float) -> Columns:
    """The beats of one series from `start` to `stop` seconds."""
    beats = results.beats(results.columns, *_narrowed(results, series, start, stop))
    return during(beats, start, stop)


def _narrowed(results: Results, series: int, start: float, stop: float) -> tuple[int, int]:
    """The series' beats, less whole chunks outside the times. Each probe reads one chunk."""
    first, last = results.offsets[series : series + 2].tolist()
    borders = range(first + -first % results.chunk, last, results.chunk)

    def time_at(index: int) -> float:
        return float(results.beats(["time"], index, index + 1)["time"][0])

    left = bisect.bisect_right(borders, start, key=time_at) if start > 0 else 0
    right = bisect.bisect_left(borders, stop, left, key=time_at) if stop < np.inf else len(borders)
    return [first, *borders][left], [*borders, last][right]
