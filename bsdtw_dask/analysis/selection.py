"""Some beats of a results store, without reading the rest."""

import bisect
import logging
from collections.abc import Iterable
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from bsdtw_dask.analysis.clocks import Clocks, clock, parse_clock, start_clocks
from bsdtw_dask.errors import InputError
from bsdtw_dask.methods.waveform.times import beats_during
from bsdtw_dask.names import CHANNEL_JOINER
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.results import Results, ResultsLike
from bsdtw_dask.storage.variables import BEAT, SERIES, WEIGHT

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger(__name__)
Names = str | Iterable[str] | None
LABELS = ("recording", "subject", "channel")


def select_beats(
    results: ResultsLike,
    *,
    recording: Names = None,
    subject: Names = None,
    channel: Names = None,
    start: Any = 0.0,
    stop: Any = np.inf,
) -> "xr.Dataset":
    """Load some beats of a results store, without reading the rest.

    Parameters
    ----------
    results : path or xarray.Dataset
        The results store, or what `open_results` returned.
    recording, subject, channel : str or iterable of str, optional
        Keep only the series with one of these names. The default is all.
    start : float, str or datetime, default 0
        The earliest time: seconds from each recording's start, or a clock time such as
        "2024-03-14 10:05".
    stop : float, str or datetime, optional
        Beats at this time or later are left out. It is given as ``start`` is.

    Returns
    -------
    xarray.Dataset
        The beats on the dimension ``beat``, each labelled with its ``recording``, ``subject``,
        ``channel``, ``signal`` and ``clock`` time.

    Examples
    --------
    >>> import bsdtw_dask
    >>> beats = bsdtw_dask.select_beats("results.zarr", subject="subject03", start=60, stop=120)
    >>> str(beats.clock.values[0])[:16]
    '2024-03-14T10:01'
    """
    import xarray as xr

    store = Results.of(results)
    chosen = store.find(recording=recording, subject=subject, channel=channel)
    origins = start_clocks(store)[chosen]
    starts, stops = (_seconds(limit, origins, store) for limit in (start, stop))
    spans = [_beat_range(store, *one) for one in zip(chosen.tolist(), starts, stops, strict=True)]
    runs: list[list[int]] = []
    for first, last in spans:
        if runs and runs[-1][1] == first:
            runs[-1][1] = last
        else:
            runs.append([first, last])
    parts = [store.beats(store.columns, *run) for run in runs or [[0, 0]]]
    beats = {name: np.concatenate([part[name] for part in parts]) for name in store.columns}
    owners = np.repeat(np.arange(len(chosen)), [last - first for first, last in spans])
    keep = (beats["time"] >= starts[owners]) & (beats["time"] < stops[owners])
    beats, owners = {name: column[keep] for name, column in beats.items()}, owners[keep]
    labels: dict[str, Any] = {
        n: ("beat", store[n][chosen].astype(object)[owners], SERIES[n].attributes)
        for n in (*LABELS, "signal")
    }
    labels["clock"] = "beat", clock(origins[owners], beats["time"])
    if "landmark_index" in beats and (store["signal"] == "multi").any():
        labels["landmark_channel"] = "beat", landmark_channels(store, chosen[owners], beats)
    return xr.Dataset({n: (BEAT | WEIGHT)[n].shown(column) for n, column in beats.items()}, labels)


def landmark_channels(results: Results, series: Any, beats: Columns) -> Any:
    """The name of the channel that gave each beat's landmarks; empty if none did."""
    names, numbers = np.full(len(series), "", object), np.nan_to_num(beats["landmark_index"])
    for one in np.unique(series[numbers > 0]).tolist():
        channels = np.array(["", *str(results["channel"][one]).split(CHANNEL_JOINER)], object)
        names[series == one] = channels[numbers[series == one].astype(np.intp)]
    return names


def _seconds(limit: Any, origins: Clocks, results: Results) -> Any:
    """A limit in each series' own seconds. A series without a start has no clock time."""
    if isinstance(limit, Real):
        return np.full(len(origins), float(limit))
    seconds = (parse_clock(limit) - origins) / np.timedelta64(1, "s")
    if (undated := np.isnan(seconds)).all():
        raise InputError(f"{results.location}: these recordings have no start time; give seconds")
    if undated.any():
        logger.warning("%d channels have no start time, and are left out", undated.sum())
    return seconds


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
