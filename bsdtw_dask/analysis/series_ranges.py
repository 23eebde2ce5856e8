"""Where the stored beats of each series lie, as jobs for tasks."""

from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.reading import TableReader, read_slices
from bsdtw_dask.storage.results import Results

TASK_BEATS = 2**19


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
