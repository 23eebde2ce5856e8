"""The tables `recordings` and `windows`."""

from collections.abc import Collection, Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bsdtw_dask.analysis.clocks import clock, start_clocks
from bsdtw_dask.analysis.lines import line_columns
from bsdtw_dask.analysis.recording_warnings import recording_warnings
from bsdtw_dask.analysis.selection import LABELS
from bsdtw_dask.analysis.windowing import reliability
from bsdtw_dask.analysis.windowing.breathing import breathing
from bsdtw_dask.analysis.windowing.fibrillation import fibrillation
from bsdtw_dask.analysis.windowing.hrv import AVERAGED, MEASURES, SPECTRAL, Windowing, hrv_measures
from bsdtw_dask.dataflow import execution
from bsdtw_dask.names import ECG, STATES
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.reading import TableReader, read_slices
from bsdtw_dask.storage.results import Results, ResultsLike
from bsdtw_dask.storage.variables import SERIES

if TYPE_CHECKING:
    import xarray as xr

RECORDING_MEASURES = {
    "beats": ("", "beats found, usable or not"),
    "pulse_rate": ("1/min", "over the usable time"),
    **{state: ("1", f"share of time that is {state}") for state in STATES},
    "inverted": ("", "whether the signal was turned over for most of its usable time"),
    "warnings": ("", "what gives reason to doubt it"),
    "pulseless": ("", "heartbeats that raised no pulse, where both channels are usable"),
    "edits": ("", "how many of the store's edits apply to it"),
}
WINDOW_LABELS = (*LABELS, "signal")
LEARNED_TIMES = 2
"""The first version of the algorithm whose `time` was learned against R peaks."""
TASK_BEATS = 2**19
WINDOW_TYPES = {"beats": np.int64, "hrv_reliable": np.bool_}
"""The measures that are not floats."""
NEEDED_COLUMNS = {name: (name,) for name in AVERAGED} | {
    "pulse_rate": ("tracked_rate",),
    "fibrillation": ("amplitude", "artefact"),
    "breathing_rate": ("amplitude", "foot"),
    "ppv": ("amplitude", "foot", "sbp", "dbp"),
    "hrv_reliable": reliability.NEEDED_COLUMNS,
}
"""The columns of beats that a measure reads, besides time, interval and quality."""


class SeriesRange(NamedTuple):
    """Where a series' beats lie in the store."""

    series: int
    first: int
    stop: int
    duration: float
    reader: TableReader
    """Of these beats alone, so that it is small enough for a task."""
    timed_as: str = ""
    """Its signal, if its `time` is an R peak or was learned against them."""

    def read(self, names: Iterable[str]) -> Columns:
        """Some columns of its beats."""
        return self.reader.read(names, self.first, self.stop)


def metadata_of(results: Results) -> Columns:
    """Subject metadata for each series, named so as to fit into every table."""
    return results.metadata([*RECORDING_MEASURES, *MEASURES, "window"])


def recording_columns(results: Results) -> Columns:
    """A row for each channel that was analysed, and for each recording that was not."""
    text = {n: results[n].astype(object) for n in (*WINDOW_LABELS, "status", "reason", "start")}
    seconds = {state: results[f"{state}_seconds"] for state in STATES}
    with np.errstate(all="ignore"):
        rate = 60 * results["usable_intervals"] / seconds["usable"]
        shares = {state: time / sum(seconds.values()) for state, time in seconds.items()}
    table = {
        **text,
        "fs": results["fs"],
        "duration": results["duration"],
        "beats": results["beat_count"],
        "pulse_rate": np.where(results["usable_intervals"] > 0, rate, np.nan),
        **shares,
        "inverted": 2 * results["inverted_seconds"] > seconds["usable"],
        **metadata_of(results),
    }
    edits = np.zeros(len(results), np.int64)
    edits[list(results.applying)] = list(map(len, results.applying.values()))
    later = {"pulseless": results["pulseless_beats"], "edits": edits}
    for name, column in line_columns(results).items():  # metadata had these names first
        later[f"channel_{name}" if name in table else name] = column
    return table | recording_warnings(results, table) | later


def series_ranges(results: Results, chosen: Any) -> list[SeriesRange]:
    """Where the beats lie of each chosen series that was analysed."""
    offsets, durations = results.offsets.tolist(), results["duration"].tolist()
    finished = chosen[results["status"][chosen] == "ok"].tolist()
    is_learned = results.attributes["settings"]["method"] == "boosted"
    versions = np.array([int(one.partition("-")[0] or 0) for one in results["algorithm"].tolist()])
    is_timed = is_learned & (versions >= LEARNED_TIMES) | (results["signal"] == ECG)
    timed_as = np.where(is_timed, results["signal"], "").tolist()
    return [
        SeriesRange(s, *limits, durations[s], results.reader.between(*limits), timed_as[s])
        for s in finished
        for limits in [(offsets[s], offsets[s + 1])]
    ]


def read_ranges(names: Collection[str], spans: list[SeriesRange]) -> Iterator[Columns]:
    """The beats of each series, from one read of the parts that they share."""
    slices, first = [one for span in spans for one in span.reader.listed()], 0
    beats = read_slices(spans[0].reader.parts, slices, names)
    for span in spans:
        yield {name: column[first:][: span.stop - span.first] for name, column in beats.items()}
        first += span.stop - span.first


def range_batches(spans: list[SeriesRange], beats: int = TASK_BEATS) -> list[list[SeriesRange]]:
    """Series that start within the same stretch of the store go together."""
    batches: dict[int, list[SeriesRange]] = {}
    for span in spans:
        batches.setdefault(span.first // beats, []).append(span)
    return list(batches.values())


def window_columns(
    results: Results, windowing: Windowing, wanted: Collection[str], series: Any = None
) -> Iterator[Columns]:
    """The measures and `series` of consecutive windows, a task's worth at a time."""
    task = _window_task(results, windowing, wanted)
    batches = range_batches(series_ranges(results, results.find() if series is None else series))
    starts = start_clocks(results) if "clock" in wanted else None
    for part in execution.run_in_order("Windows", task, batches):
        if starts is not None:
            part["clock"] = clock(starts[part["series"]], part["start"])
        yield part


def _window_task(results: Results, windowing: Windowing, wanted: Collection[str]) -> Any:
    needed = {name for measure in wanted for name in NEEDED_COLUMNS.get(measure, ())}
    names = ["time", "ibi", "quality", *(name for name in results.columns if name in needed)]
    return partial(_summarise, names, windowing, frozenset(wanted))


def _lazy_windows(results: Results, windowing: Windowing) -> Iterator[Columns]:
    """As `window_columns`, with the measures as Dask arrays. Durations give their lengths."""
    import dask.array

    task, starts = _window_task(results, windowing, MEASURES), start_clocks(results)
    for spans in range_batches(series_ranges(results, results.find())):
        counts = [windowing.count(span.duration) for span in spans]
        series = np.repeat([span.series for span in spans], counts)
        seconds = windowing.seconds * np.concatenate([np.arange(count) for count in counts])
        measured = execution.delayed("bsdtw-windows", task, spans)
        yield {
            name: dask.array.from_delayed(
                measured[name], series.shape, WINDOW_TYPES.get(name, float)
            )
            for name in MEASURES
        } | {"series": series, "clock": clock(starts[series], seconds)}


def _summarise(
    names: list[str],
    windowing: Windowing,
    wanted: frozenset[str],
    spans: list[SeriesRange],
) -> Columns:
    parts = [
        _measures(beats, span, windowing, wanted)
        for span, beats in zip(spans, read_ranges(names, spans), strict=True)
    ]
    series = np.repeat([span.series for span in spans], [len(part["start"]) for part in parts])
    measures = {n: np.concatenate([part[n] for part in parts]) for n in MEASURES if n in parts[0]}
    return measures | {"series": series}


def _measures(
    beats: Columns, span: SeriesRange, windowing: Windowing, wanted: frozenset[str]
) -> Columns:
    measures = hrv_measures(beats, span.duration, windowing, not wanted.isdisjoint(SPECTRAL))
    grid = windowing.count(span.duration), windowing.seconds
    if wanted & {"fibrillation", "hrv_reliable"}:
        measures["fibrillation"] = fibrillation(beats, *grid)
    if "hrv_reliable" in wanted:
        measures["hrv_reliable"] = reliability.hrv_reliable(
            beats, measures, windowing, span.timed_as
        )
    if wanted & {"breathing_rate", "ppv"}:
        measures |= breathing(beats, *grid)
    return measures


def recordings(results: ResultsLike) -> "xr.Dataset":
    """Summarise each channel of each recording.

    Parameters
    ----------
    results : path or xarray.Dataset
        The results store, or what `open_results` returned.

    Returns
    -------
    xarray.Dataset
        On the dimension ``series``: ``status``, ``duration`` in seconds, ``beats``, ``pulse_rate``
        in beats a minute, the shares of time from 0 to 1 that are ``usable``, ``missing``,
        ``flat``, ``clipped`` and ``noise``, ``warnings``, and the subject's metadata.

    Examples
    --------
    >>> import bsdtw_dask
    >>> table = bsdtw_dask.recordings("results.zarr")
    >>> table.recording[table.missing > 0].values.tolist()
    ['subject02', 'subject11']
    """
    table = recording_columns(Results.of(results))
    table["warnings"][np.equal(table["warnings"], None)] = ""  # type: ignore[call-overload]
    return _dataset("series", table, RECORDING_MEASURES)


def windows(
    results: ResultsLike, *, minutes: float = 5.0, keep_ectopic: bool = False, compute: bool = True
) -> "xr.Dataset":
    """Compute rate, heart rate variability (HRV), pressures, rhythm and breathing in windows.

    Parameters
    ----------
    results : path or xarray.Dataset
        The results store, or what `open_results` returned.
    minutes : float, default 5
        The length of a window in minutes, from 10 seconds to 24 hours.
    keep_ectopic : bool, default False
        Count every interval between usable beats as normal. Use this in fibrillation.
    compute : bool, default True
        If false, the measures are left as Dask arrays, for use in a larger graph.

    Returns
    -------
    xarray.Dataset
        Consecutive windows of each series on the dimension ``window``, with the subject's
        metadata. Each measure has its unit as an attribute: ``pulse_rate`` is in beats a minute,
        ``rmssd`` and ``sdnn`` in ms, and pressures in mmHg. A measure is NaN where too little of
        its window is usable. ``hrv_reliable`` says where the variability can stand for the heart's.

    Examples
    --------
    >>> import bsdtw_dask
    >>> table = bsdtw_dask.windows("results.zarr", minutes=5)
    >>> table.sizes["window"], table.rmssd.attrs["units"]
    (36, 'ms')
    """
    store, windowing = Results.of(results), Windowing(minutes, keep_ectopic)
    eager = window_columns(store, windowing, [*MEASURES, "clock"])
    parts = list(eager if compute else _lazy_windows(store, windowing)) or [
        {name: np.empty(0, WINDOW_TYPES.get(name, float)) for name in [*MEASURES, "clock"]}
        | {"series": np.empty(0, int)}
    ]
    measures: Columns = {n: np.concatenate([part[n] for part in parts]) for n in parts[0]}
    series = measures.pop("series")
    labels = {name: store[name].astype(object)[series] for name in WINDOW_LABELS}
    subject_metadata = {name: column[series] for name, column in metadata_of(store).items()}
    return _dataset("window", labels | measures | subject_metadata, MEASURES)


def _dataset(
    dimension: str, columns: Columns, measures: dict[str, tuple[str, str]]
) -> "xr.Dataset":
    """Text is made coordinates, so that a mean over groups passes it by."""
    import xarray as xr

    attributes = {name: variable.attributes for name, variable in SERIES.items()}
    for name, (units, meaning) in measures.items():
        attributes[name] = {"long_name": meaning} | ({"units": units} if units else {})
    dataset = xr.Dataset({n: (dimension, c, attributes.get(n)) for n, c in columns.items()})
    return dataset.set_coords([n for n, column in columns.items() if column.dtype.kind in "OM"])
