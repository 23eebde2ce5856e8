"""The table `recordings`, and where the beats of each of its series lie."""

from collections.abc import Collection, Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bsdtw_dask.analysis.derived import TASK_BEATS, DerivedTables
from bsdtw_dask.analysis.recording_warnings import recording_warnings
from bsdtw_dask.analysis.selection import LABELS
from bsdtw_dask.methods.windows.definitions import MEASURES
from bsdtw_dask.names import STATES
from bsdtw_dask.storage.derived import TIMELINES
from bsdtw_dask.storage.lines import line_columns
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
    "pressure_minutes": ("min", "for which it gave the mean pressure that hypotension goes by"),
}
SERIES_LABELS = (*LABELS, "signal")


class SeriesRange(NamedTuple):
    """Where a series' beats lie in the store."""

    series: int
    first: int
    stop: int
    duration: float
    reader: TableReader
    """Of these beats alone, so that it is small enough for a task."""

    def read(self, names: Iterable[str]) -> Columns:
        """Some columns of its beats."""
        return self.reader.read(names, self.first, self.stop)


def metadata_of(results: Results) -> Columns:
    """Subject metadata for each series, named so as to fit into every table."""
    return results.metadata([*RECORDING_MEASURES, *MEASURES, "window"])


def recording_columns(results: Results) -> Columns:
    """A row for each channel that was analysed, and for each recording that was not.

    These columns follow from the list of series alone, which `pressure_minutes` does not.
    """
    text = {n: results[n].astype(object) for n in (*SERIES_LABELS, "status", "reason", "start")}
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
    return [
        SeriesRange(s, *limits, durations[s], results.reader.between(*limits))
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


def pressure_minutes(results: Results, series: Any = None) -> Columns:
    """That column of `recordings`, and `series`, for all or at least for those given."""
    lines = np.flatnonzero(results["signal"] == "abp")
    chosen = lines if series is None else np.intersect1d(lines, series)
    rows = DerivedTables(results).read(TIMELINES, ["pressure_seconds"], chosen)
    seconds = np.bincount(rows["series"], rows["pressure_seconds"], len(results)).astype(float)
    return {"series": np.arange(len(results)), "pressure_minutes": seconds.round() / 60}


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
    table = recording_columns(store := Results.of(results))
    table["pressure_minutes"] = pressure_minutes(store)["pressure_minutes"]
    table["warnings"][np.equal(table["warnings"], None)] = ""  # type: ignore[call-overload]
    return as_dataset("series", table, RECORDING_MEASURES)


def as_dataset(
    dimension: str, columns: Columns, measures: dict[str, tuple[str, str]]
) -> "xr.Dataset":
    """Text is made coordinates, so that a mean over groups passes it by."""
    import xarray as xr

    attributes = {name: variable.attributes for name, variable in SERIES.items()}
    for name, (units, meaning) in measures.items():
        attributes[name] = {"long_name": meaning} | ({"units": units} if units else {})
    dataset = xr.Dataset({n: (dimension, c, attributes.get(n)) for n, c in columns.items()})
    return dataset.set_coords([n for n, column in columns.items() if column.dtype.kind in "OM"])
