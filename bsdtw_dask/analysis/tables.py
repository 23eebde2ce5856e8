"""Each table of a results store as a stream of Arrow batches, for SQL and for export."""

import logging
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bsdtw_dask.analysis import summaries
from bsdtw_dask.analysis.clocks import Clocks, clock, start_clocks
from bsdtw_dask.analysis.derived import DerivedTables
from bsdtw_dask.analysis.episodes import episode_columns, episode_metadata
from bsdtw_dask.analysis.numerics import numerics_blocks
from bsdtw_dask.analysis.selection import LABELS, landmark_channels
from bsdtw_dask.analysis.windows import window_columns
from bsdtw_dask.errors import InputError
from bsdtw_dask.methods.episodes import definitions
from bsdtw_dask.methods.episodes.definitions import KINDS, Thresholds
from bsdtw_dask.methods.windows.definitions import TYPES, Windowing
from bsdtw_dask.names import PRESSURES, TABLES, order_columns
from bsdtw_dask.storage.edit_log import COLUMNS, Edit
from bsdtw_dask.storage.features import FEATURE_BEATS, FeatureReader, measures
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.variables import BEAT

logger = logging.getLogger(__name__)
Blocks = Callable[[Sequence[str], Any], Iterator[Callable[[], Columns]]]
READERS, READ_AHEAD, BATCH = 2, 6, 2**16
ROW = "beat"
"""A column that `beats` can give, but does not list: the place of each on that dimension."""


@dataclass(frozen=True)
class TableOptions:
    """What the user may choose about `windows` and `episodes`."""

    windowing: Windowing = Windowing()
    thresholds: Thresholds = Thresholds()

    @classmethod
    def of(
        cls,
        window_minutes: float,
        keep_ectopic: bool,
        step_minutes: float | None,
        thresholds: Mapping[str, float] | None,
    ) -> "TableOptions":
        """From the arguments of `query` and `export`."""
        return cls(Windowing(window_minutes, keep_ectopic, step_minutes), Thresholds.of(thresholds))


@dataclass(frozen=True)
class LazyTable:
    """Columns that are read only when asked for. NaN and unknown metadata become NULL."""

    types: dict[str, Any]
    blocks: Blocks
    """Each reads some rows: the asked columns of its own, and `series`, of at least those given."""
    labels: dict[str, Any]
    """The columns that follow from the series, with an entry for each."""

    def schema(self, names: Sequence[str]) -> Any:
        """The Arrow schema of some columns."""
        return pa.schema([(name, self.types[name]) for name in names])

    def batches(self, names: Sequence[str], wanted: Any = None) -> Iterator[Any]:
        """Some columns: all rows, or at least those of the `wanted` series."""
        ahead, waiting = READ_AHEAD if len(names) < 32 else 1, deque[Future[Any]]()
        with ThreadPoolExecutor(min(ahead, READERS)) as pool:
            for read in self.blocks([name for name in names if name not in self.labels], wanted):
                waiting.append(pool.submit(self._batches_of, names, read))
                if len(waiting) > ahead:
                    yield from waiting.popleft().result()
            yield from (batch for future in waiting for batch in future.result())

    def _batches_of(self, names: Sequence[str], read: Callable[[], Columns]) -> list[Any]:
        """One batch, or none if the block is empty."""
        if not len((block := read())["series"]):
            return []
        # DuckDB groups by a dictionary's codes only if it is small, so each batch has its own.
        first, last = int(block["series"][0]), int(block["series"][-1])
        series = block["series"] - first
        arrays = [
            _repeated(self.labels[n][first : last + 1], series)
            if n in self.labels
            else as_arrow(n, block[n])
            for n in names
        ]
        return [pa.record_batch(arrays, self.schema(names))]


def open_table(
    results: Results, name: str, options: TableOptions, metadata: bool = True
) -> LazyTable:
    """Without `metadata`, only `recordings`, `windows` and `episodes` carry the subject's.

    The log of edits then has no numbers, so that it can be read in again.
    """
    subject_metadata = summaries.metadata_of(results) if metadata or name == "windows" else {}
    if name == "recordings":
        return _recordings(results)
    if name == "episodes" and name not in measures(results.snapshot):
        return _episodes(results, options.thresholds)
    if name == "edits":
        log = edits_table(results.edits, numbered=metadata)
        labels = {name: log[name].combine_chunks() for name in log.column_names}
        return LazyTable(
            _types(labels), lambda *_: iter([{"series": np.arange(len(log))}.copy]), labels
        )
    if name == "numerics" and name not in measures(results.snapshot):
        types = {"name": pa.string(), "time": pa.float64(), "clock": pa.timestamp("us")}
        types |= {"value": pa.float64(), "units": pa.string()}
        before = _labels({n: results[n].astype(object) for n in ("recording", "subject")})
        after = _labels(
            {f"metadata_{n}" if n in types else n: c for n, c in subject_metadata.items()}
        )
        types = _types(before) | types | _types(after)
        return LazyTable(types, partial(numerics_blocks, results), before | after)
    if name == "windows":
        return _windows(results, options.windowing, subject_metadata)
    if name == "beats":
        types = {name: as_arrow(name, np.empty(0)).type for name in results.columns}
        types["clock"] = pa.timestamp("us")
        if "landmark_index" in types and (results["signal"] == "multi").any():
            types["landmark_channel"] = pa.string()
        subject_metadata["signal"] = results["signal"].astype(object)
        beats = partial(_beats, results, cache(lambda: start_clocks(results)))
        return _table(
            results,
            LABELS,
            types,
            subject_metadata,
            _chunks(results, results.reader.borders(BATCH), beats),
        )
    return _features(
        results, FeatureReader(results, None if name == "features" else name), subject_metadata
    )


def _recordings(results: Results) -> LazyTable:
    def blocks(names: Sequence[str], wanted: Any) -> Iterator[Callable[[], Columns]]:
        yield summaries.pressure_minutes(results, wanted).copy if names else every.copy

    labels, every = (
        _labels(summaries.recording_columns(results)),
        {"series": np.arange(len(results))},
    )
    return LazyTable(_types(labels) | {"pressure_minutes": pa.float64()}, blocks, labels)


def _windows(results: Results, windowing: Windowing, subject_metadata: Columns) -> LazyTable:
    def blocks(names: Sequence[str], wanted: Any) -> Iterator[Callable[[], Columns]]:
        return (one.copy for one in window_columns(tables, windowing, names, wanted))

    tables = DerivedTables(results)
    types = {name: pa.from_numpy_dtype(kind) for name, kind in TYPES.items()}
    types["clock"] = pa.timestamp("us")
    return _table(results, summaries.SERIES_LABELS, types, subject_metadata, blocks)


def _episodes(results: Results, thresholds: Thresholds) -> LazyTable:
    def blocks(names: Sequence[str], wanted: Any) -> Iterator[Callable[[], Columns]]:
        for block in episode_columns(results, thresholds, names, wanted):
            if "kind" in block:
                block["kind"] = np.array(KINDS, object)[block["kind"]]
            yield block.copy

    before = _labels({name: results[name].astype(object) for name in LABELS})
    after = _labels(episode_metadata(results))
    types = dict.fromkeys(definitions.COLUMNS, pa.float64())
    types |= {"kind": pa.string(), "clock": pa.timestamp("us")}
    return LazyTable(_types(before) | types | _types(after), blocks, before | after)


def table_names(results: Results) -> list[str]:
    """Ours, and then one for each stored measure."""
    return list(dict.fromkeys([*TABLES, *measures(results.snapshot)]))


def _features(results: Results, reader: FeatureReader, subject_metadata: Columns) -> LazyTable:
    """A channel that lacks any of the features asked for is left out, with a notice."""
    if not reader.places or (
        results.count and not results["beat_count"][reader.measured([])].any()
    ):
        raise InputError(f"{results.location}: it has no features yet; run `bsdtw features` first")

    def read(measured: Any, names: Sequence[str], first: int, stop: int) -> Columns:
        beats = results.beats([name for name in names if name not in reader.places], first, stop)
        beats["series"] = results.owners(first, stop)
        beats |= reader.read([name for name in names if name in reader.places], first, stop)
        kept = measured[beats["series"]]
        return beats if kept.all() else {n: column[kept] for n, column in beats.items()}

    def blocks(names: Sequence[str], wanted: Any) -> Iterator[Callable[[], Columns]]:
        measured = reader.measured(name for name in names if name in reader.places)
        if waiting := (~measured & (results["beat_count"] > 0)).sum():
            logger.warning(
                "%s: %d channels have no features yet and are left out; `bsdtw features` measures "
                "them, and `map_beats` your own",
                results.location,
                waiting,
            )
        return _chunks(
            results, range(0, results.count + FEATURE_BEATS, FEATURE_BEATS), partial(read, measured)
        )(names, wanted)

    types = dict.fromkeys(("time", "quality"), pa.float64())
    types |= {name: pa.type_for_alias(reader.dtype(name)) for name in reader.places}
    taken = {name.lower() for name in types}
    subject_metadata = {
        f"metadata_{n}" if n.lower() in taken else n: column
        for n, column in subject_metadata.items()
    }
    table = _table(results, LABELS, types, subject_metadata, blocks)
    # These came later, so they stand last, and give way to a measure of the same name.
    signal = {} if "signal" in taken else _labels({"signal": results["signal"].astype(object)})
    pressures = [name for name in PRESSURES if name in results.columns and name not in taken]
    later = _types(signal) | dict.fromkeys(pressures, pa.float64())
    return LazyTable(table.types | later, blocks, table.labels | signal)


def edits_table(edits: Sequence[Edit], numbered: bool) -> Any:
    """The log as an Arrow table. Without its numbers, it is what `edit` takes."""
    types = dict.fromkeys(COLUMNS, pa.string()) | dict.fromkeys(("start", "stop"), pa.float64())
    schema = pa.schema({"number": pa.int64()} | types if numbered else types)
    return pa.Table.from_pylist([edit._asdict() for edit in edits], schema)


def _beats(
    results: Results, starts: Callable[[], Clocks], names: Sequence[str], first: int, stop: int
) -> Columns:
    sources = {"clock": "time", "landmark_channel": "landmark_index"}
    beats = results.beats({sources.get(name, name) for name in names} - {ROW}, first, stop)
    if ROW in names:
        beats[ROW] = np.arange(first, stop)
    if "clock" in names:
        beats["clock"] = clock(starts()[results.owners(first, stop)], beats["time"])
    if "landmark_channel" in names:
        channels = landmark_channels(results, results.owners(first, stop), beats)
        channels[channels == ""] = None
        beats["landmark_channel"] = channels
    return beats


def _table(
    results: Results,
    label_names: Sequence[str],
    types: dict[str, Any],
    subject_metadata: Columns,
    blocks: Blocks,
) -> LazyTable:
    before = _labels({name: results[name].astype(object) for name in label_names})
    after = _labels(subject_metadata)
    types = _types(before) | types | _types(after)
    return LazyTable({name: types[name] for name in order_columns(types)}, blocks, before | after)


def _labels(columns: Columns) -> dict[str, Any]:
    return {
        n: pa.array(c, pa.string()) if c.dtype == object else _arrow(c) for n, c in columns.items()
    }


def _coded(labels: Any) -> Any:
    """Text is repeated for many rows, so it travels as a dictionary."""
    return labels.dictionary_encode() if labels.type == pa.string() else labels


def _repeated(labels: Any, rows: NDArray[Any]) -> Any:
    """The label of each row. Where the labels all differ, the rows are their codes already."""
    coded = _coded(labels)
    if labels.type == pa.string() and len(coded.dictionary) == len(labels):
        return pa.DictionaryArray.from_arrays(pa.array(rows, pa.int32()), labels, safe=False)
    return coded.take(rows)


def _types(labels: dict[str, Any]) -> dict[str, Any]:
    return {name: _coded(array[:0]).type for name, array in labels.items()}


def as_arrow(name: str, column: NDArray[Any]) -> Any:
    """A column of a table, with words in place of its codes, and NULL for no word."""
    if not (words := BEAT[name].words if name in BEAT else ()):
        return _arrow(column > 0 if name == "premature" else column)
    codes = column.astype(np.int8)
    return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes == 0), pa.array(words))


def _arrow(column: NDArray[Any]) -> Any:
    column = np.ascontiguousarray(column)
    if column.dtype.kind != "f":
        return pa.array(column, pa.string() if column.dtype == object else None)
    known = pa.py_buffer(np.packbits(column == column, bitorder="little"))
    return pa.Array.from_buffers(
        pa.from_numpy_dtype(column.dtype), len(column), [known, pa.py_buffer(column)]
    )


def _ranges(results: Results, borders: Sequence[int], wanted: Any) -> Iterator[tuple[int, int]]:
    """Between each two borders, from the first that is wanted to the last."""
    wanted = np.arange(len(results)) if wanted is None else wanted
    starts, stops = results.offsets[wanted], results.offsets[wanted + 1]
    for first, stop in pairwise(borders):
        left, right = stops.searchsorted(first, "right"), starts.searchsorted(stop)
        if left < right:
            yield max(int(starts[left]), first), min(int(stops[right - 1]), stop)


def _chunks(
    results: Results, borders: Sequence[int], read: Callable[[Sequence[str], int, int], Columns]
) -> Blocks:
    def block(names: Sequence[str], first: int, stop: int) -> Columns:
        return {"series": results.owners(first, stop)} | read(names, first, stop)

    return lambda names, wanted: (
        partial(block, names, *limits) for limits in _ranges(results, borders, wanted)
    )
