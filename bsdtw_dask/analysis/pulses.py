"""Each beat's waveform on a common grid, as a training set."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from bsdtw_dask.analysis.beats_in_memory import takes_beats_in_memory
from bsdtw_dask.analysis.tables import TableOptions
from bsdtw_dask.errors import InputError
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location
from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.methods.waveform.times import split_by_time
from bsdtw_dask.methods.waveform.units import as_level
from bsdtw_dask.readers.channels import units_of
from bsdtw_dask.storage.beats import BeatReader
from bsdtw_dask.storage.catalogue.channels import ChannelEntry
from bsdtw_dask.storage.doubtful import of_usable_beats
from bsdtw_dask.storage.lazy import lazy_rows
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.reading import TableReader
from bsdtw_dask.storage.signals.pieces import SignalReader
from bsdtw_dask.storage.variables import BEAT
from bsdtw_dask.tables.arguments import ResultsLike, subset_of
from bsdtw_dask.tables.subset import Subset

if TYPE_CHECKING:
    import xarray as xr

MAX_POINTS, CHUNK_VALUES = 4096, 2**22
SECONDS, MARGIN = 600.0, 10.0
"""Samples are read on a fixed grid, so that a beat's values do not depend on who is beside it."""
READ_TOGETHER = 2**18


@takes_beats_in_memory
def pulses(
    results: ResultsLike,
    points: int = 128,
    *,
    where: str | None = None,
    tables: Mapping[str, Any] | None = None,
    keep_doubtful: bool = False,
) -> "xr.DataArray":
    """Resample each beat's waveform from ``onset`` to ``end``, as for a training set.

    Parameters
    ----------
    results : path or xarray.Dataset
        The results store, what `open_results` returned, or a selection of that by labels.
    points : int, default 128
        The number of evenly spaced points for each beat, with both ends among them.
    where : str, optional
        A condition in SQL on the table ``beats``. With it, or with a selection, the coordinate
        ``beat`` gives the index of each chosen beat in the store.
    tables : mapping of str to DataFrame or path, optional
        Your own tables for that condition, as for `query`.
    keep_doubtful : bool, default False
        Also give the waveforms of doubtful beats.

    Returns
    -------
    xarray.DataArray
        A lazy array on ``(beat, point)``, in the signal's units, and negated if the signal is
        inverted. A beat that is doubtful, or has no end, is NaN.

    Examples
    --------
    >>> import bsdtw_dask
    >>> where = "signal = 'abp' and sbp > 100"
    >>> bsdtw_dask.pulses("results.zarr", points=64, where=where)[:100].values.shape
    (100, 64)
    """
    import xarray as xr

    from bsdtw_dask.tables.labelled import array_of
    from bsdtw_dask.tables.opened import Opened

    if not isinstance(points, Integral) or not 2 <= points <= MAX_POINTS:
        raise InputError(f"points must be a whole number from 2 to {MAX_POINTS}")
    store = (subset := subset_of(results)).results
    is_all = where is None and subset.is_whole
    rows = None if is_all else _chosen(subset, where or "true", tables or {}, keep_doubtful)
    counts = store["beat_count"] if rows is None else np.diff(rows.searchsorted(store.offsets))
    inverted = 2 * store["inverted_seconds"] > store["usable_seconds"]
    store.check_has_one_channel(series := np.flatnonzero(counts))
    channels = {
        one: replace(store.channels(one)[0], signal=store["signal"][one]) for one in series.tolist()
    }
    cohort = store.signals.location if channels else store.location
    source = _PulseReader(
        store.reader, cohort, channels, rows, store.offsets, inverted, keep_doubtful
    )
    count, chunk = int(counts.sum()), CHUNK_VALUES // points
    chosen = None if rows is None else hashlib.sha256(rows).hexdigest()
    token = fingerprint(BeatReader.of(store, subset.series, keep_doubtful).token, points, chosen)

    def lazily(name: str, read: Any, *more: int) -> Any:
        return lazy_rows(read, (count, *more), float, chunk, f"pulses-{name}-{token}")

    opened = Opened(subset, keep_doubtful, counts[subset.series])
    labels: dict[str, Any] = opened.variables(opened.cells)
    for name in ("time", "quality"):
        labels[name] = "beat", lazily(name, partial(source.column, name)), BEAT[name].attributes
    labels |= {} if rows is None else {"beat": rows}
    values = lazily("values", partial(source.waveforms, int(points)), points)
    return array_of(xr.Variable(("beat", "point"), values), labels, "pulse")


def _chosen(
    subset: Subset, where: str, tables: Mapping[str, Any], keep_doubtful: bool
) -> NDArray[np.int64]:
    from bsdtw_dask.analysis.sql import run_query

    sql = f"select beat from beats where ({where}\n)"
    options = TableOptions(keep_doubtful=keep_doubtful)
    with run_query(subset, sql, options, tables, places=True) as answer:
        return np.unique(answer.frame()["beat"].to_numpy(np.int64))


@dataclass(frozen=True)
class _PulseReader:
    """Reads the chosen beats, or all, from a first to a stop."""

    beats: TableReader
    cohort: Location
    channels: dict[int, ChannelEntry]
    rows: NDArray[np.int64] | None
    offsets: NDArray[np.int64]
    inverted: NDArray[np.bool_]
    keep_doubtful: bool

    def column(self, name: str, first: int, stop: int) -> Doubles:
        return self._read([name], self._rows(first, stop))[name]

    def waveforms(self, points: int, first: int, stop: int) -> Doubles:
        rows, values = self._rows(first, stop), np.full((stop - first, points), np.nan)
        beats = self._read(["time", "onset", "end", "quality"], rows)
        for series in np.unique(self.offsets.searchsorted(rows, "right") - 1).tolist():
            channel = self.channels[series]
            own = slice(*rows.searchsorted(self.offsets[series : series + 2]))
            units = units_of(channel.name, channel.units)
            reader = SignalReader(self.cohort, channel)
            read = as_level(reader, channel.fs, channel.signal, units)
            for part in split_by_time(beats["time"][own], SECONDS):
                some = {name: column[own][part] for name, column in beats.items()}
                values[own][part] = _resampled(read, channel.fs, some, points)
            if self.inverted[series]:
                values[own] *= -1
        return values if self.keep_doubtful else of_usable_beats(values, beats["quality"][:, None])

    def _rows(self, first: int, stop: int) -> NDArray[np.int64]:
        return np.arange(first, stop) if self.rows is None else self.rows[first:stop]

    def _read(self, names: list[str], rows: NDArray[np.int64]) -> Columns:
        parts = {name: [np.empty(0)] for name in names}
        for some in (rows[part] for part in split_by_time(rows.astype(float), READ_TOGETHER)):
            for name, column in self.beats.read(names, some[0], some[-1] + 1).items():
                parts[name].append(column[some - some[0]])
        return {name: np.concatenate(columns) for name, columns in parts.items()}


def _resampled(read: Any, fs: float, beats: Columns, points: int) -> Doubles:
    start = beats["time"][0] // SECONDS * SECONDS
    first = max(round((start - MARGIN) * fs), 0)
    samples = read(first, round((start + SECONDS + MARGIN) * fs))
    onsets, ends = beats["onset"], beats["end"]
    times = onsets[:, None] + np.outer(ends - onsets, np.linspace(0, 1, points))
    return np.interp(times * fs - first, np.arange(len(samples)), samples)
