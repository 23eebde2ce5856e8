"""A user's own measure of every beat, on the cluster."""

import logging
import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bsdtw_dask.dataflow import execution
from bsdtw_dask.dataflow.committing import in_present_format
from bsdtw_dask.dataflow.ingesting import writing
from bsdtw_dask.dataflow.measuring_features import growing, shards
from bsdtw_dask.dataflow.stretches import Signals, Stretch
from bsdtw_dask.errors import InputError
from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.methods.features.definitions import FAMILIES
from bsdtw_dask.methods.waveform.times import split_by_time
from bsdtw_dask.names import TABLES, TIMES
from bsdtw_dask.plugins import Plugin
from bsdtw_dask.readers.channels import units_of
from bsdtw_dask.storage import editions, feature_arrays
from bsdtw_dask.storage.arrays import Metadata, in_slot, slot_of, write_chunk
from bsdtw_dask.storage.feature_arrays import GROUP, FeatureReader
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.lock import Lock
from bsdtw_dask.storage.results import Columns, Results, ResultsLike
from bsdtw_dask.storage.reviewed import Reviewed
from bsdtw_dask.storage.root import RESULTS
from bsdtw_dask.storage.signals import SignalReader
from bsdtw_dask.storage.variables import BEAT

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger(__name__)

SECONDS, NEIGHBOURS, MARGIN = 600.0, 15.0, 30.0
"""A stretch of a fixed grid, and the seconds beyond it of the beats and of the samples given."""
MAX_BEATS = 2**13
"""In a stretch with its neighbours."""
TRIALS, FAILED = 20, "failed"
"""Channels on which a function may fail before it has named its values; the column that says so."""
_LABELS = ("recording", "subject", "channel", "time", "quality", FAILED)
_STAGE = "Measuring beats"


def map_beats(
    results: ResultsLike,
    function: Callable[..., Any],
    *,
    name: str | None = None,
    overwrite: bool = False,
) -> "xr.Dataset":
    """Measure every beat with your own function, on the active Dask client if there is one.

    Parameters
    ----------
    results : path or xarray.Dataset
        The results store, or what `open_results` returned.
    function : callable
        It takes ``(samples, fs, beats)``, with ``fs`` in Hz, and returns a mapping with one number
        for each beat under each name. It is given ten minutes at a time, with 30 s of samples and
        15 s of beats on either side. ``beats`` is as from `detect`, with times in seconds from the
        first sample given.
    name : str, optional
        Store the values as a table of this name. A second call measures only what is missing.
    overwrite : bool, default False
        First discard what is stored under that name.

    Returns
    -------
    xarray.Dataset
        The values on the store's dimension ``beat``, which are lazy if they are stored. They are
        NaN where the function raised, and ``attrs["failures"]`` has the reason for each recording.

    Examples
    --------
    >>> import bsdtw_dask
    >>> def rise(samples, fs, beats):
    ...     return {"rise_time": beats.systolic_peak - beats.onset}
    >>> round(float(bsdtw_dask.map_beats("results.zarr", rise).rise_time.median()), 1)
    0.2
    """
    import xarray as xr

    store, plugin, failures = Reviewed.of(results), Plugin.of(function), dict[str, str]()
    if name is None:
        signals = Signals.of(store, stored=False)
        measure = _tried(plugin, signals, store)
        jobs = [[signals.between(at, at + feature_arrays.SHARD)] for at in shards(0, store.count)]
        parts = [np.empty((0, len(measure.names) + 1))]
        for values, failed in execution.run_in_order(_STAGE, measure.of_job, jobs):
            parts.append(values)
            failures |= failed
        names, table = measure.names, np.concatenate(parts)
    else:
        if not re.fullmatch(r"[a-z][a-z0-9_]{0,63}", name := str(name).lower()):
            raise InputError(f"{name!r} cannot name a table; use letters, digits and _")
        if name in TABLES or name in FAMILIES:
            raise InputError(f"the name {name} is taken by this package; choose another")
        with writing(store.location, RESULTS) as lock:
            failures = _store(store.location, lock, plugin, name, overwrite)
        reader = FeatureReader(Reviewed(store.location), name)
        names, table = list(reader.places)[:-1], reader.lazily(name)
    for recording, reason in list(failures.items())[:TRIALS]:
        logger.warning("%s failed on %s: %s", plugin.name, recording, reason)
    variables = {n: ("beat", table[:, index]) for index, n in enumerate(names)}
    return xr.Dataset(variables, attrs={"failures": failures} if failures else {})


class _Measure(NamedTuple):
    """A function, the columns of the beats that it is given, and the names of its values."""

    plugin: Plugin
    columns: list[str]
    names: list[str]

    def of_job(self, job: list[Signals]) -> tuple[Doubles, dict[str, str]]:
        """A row for each beat, whose last value says whether it failed; and why, by recording."""
        (signals,), parts, failures = job, [], {}
        for stretch in signals.series:
            for count, call in self._calls(signals, stretch):
                try:
                    if (found := call()).keys() != set(self.names):
                        raise InputError(f"it returned {list(found)}, but before {self.names}")
                    parts.append(np.column_stack([*map(found.get, self.names), np.zeros(count)]))
                except Exception as error:
                    failures[stretch.recording] = _reason(error)
                    parts.append(np.tile([*[np.nan] * len(self.names), 1], (count, 1)))
        return np.concatenate(parts), failures

    def trial(self, job: list[Signals]) -> list[str] | str:
        """The names of its values, or else why it failed."""
        try:
            return list(next(self._calls(job[0], job[0].series[0]))[1]())
        except Exception as error:
            return _reason(error)

    def _calls(self, signals: Signals, stretch: Stretch) -> Iterator[tuple[int, Any]]:
        """What the function sees of a stretch does not depend on which of its beats are wanted."""
        first = max(stretch.first - MAX_BEATS, stretch.series.start)
        stop = min(stretch.stop + MAX_BEATS, stretch.series.stop)
        beats = signals.reader.read(self.columns, first, stop)
        wanted, read = stretch.first - first, SignalReader(signals.cohort, stretch.channel)
        for part in split_by_time(beats["time"][wanted : stretch.stop - first], SECONDS):
            own = range(wanted + part.start, wanted + part.stop)
            yield len(own), partial(self._call, stretch, read, beats, own)

    def _call(self, stretch: Stretch, read: SignalReader, beats: Columns, own: range) -> Columns:
        import xarray as xr

        channel, start = stretch.channel, beats["time"][own.start] // SECONDS * SECONDS
        first = max(round((start - MARGIN) * channel.fs), 0)
        samples = np.array(read(first, round((start + SECONDS + MARGIN) * channel.fs)))
        left, right = beats["time"].searchsorted([start - NEIGHBOURS, start + SECONDS + NEIGHBOURS])
        shown = {
            n: BEAT[n].shown(
                c[left:right] - first / channel.fs if n in TIMES else c[left:right].copy()
            )
            for n, c in beats.items()
        }
        about = {"recording": stretch.recording, "channel": channel.name, "signal": channel.signal}
        given = xr.Dataset(shown, attrs=about | {"units": units_of(channel.name, channel.units)})
        answer = _checked(self.plugin.load()(samples, channel.fs, given), right - left)
        return {name: column[own.start - left : own.stop - left] for name, column in answer.items()}


def _checked(answer: Any, count: int) -> Columns:
    if not isinstance(answer, Mapping) or not answer:
        raise InputError(f"it returned {answer!r:.40}; return {{name: one number a beat}}")
    columns = {str(name): np.asarray(values, np.float64) for name, values in answer.items()}
    for name, column in columns.items():
        if column.shape != (count,):
            raise InputError(
                f"its {name} has the shape {column.shape}; give a number for each of {count} beats"
            )
    return columns


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _tried(plugin: Plugin, signals: Signals, results: Results) -> _Measure:
    """A function that fails on every one of the first channels is at fault itself."""
    measure, outcome = _Measure(plugin, results.columns, []), "the store has no beats"
    for stretch in signals.series[:TRIALS]:
        job = [signals.between(stretch.first, stretch.first + 1)]
        (names,) = execution.run("Trying the function", measure.trial, [job])
        if isinstance(names, list):
            return measure._replace(names=names)
        outcome = f"on {stretch.recording}, {names}"
    raise InputError(f"{plugin.name} measured nothing: {outcome}")


def _store(
    location: Location, lock: Lock, plugin: Plugin, name: str, overwrite: bool
) -> dict[str, str]:
    """Measure the beats that are new, and again any shard in which the function failed."""
    results = in_present_format(location, lock)
    signals, others = Signals.of(results, stored=True), feature_arrays.stored_families(results)
    old = others.pop(name, None)
    if old and not overwrite:
        about, extent = old["attributes"], old["shape"][0]
        if (about["function"], about["version"]) != (plugin.name, plugin.version):
            raise InputError(
                f"{location}: {name} was measured by another function, or another version of "
                f"{about['function']}; pass overwrite=True, or choose another name"
            )
        measure = _Measure(plugin, results.columns, about["given"][:-1])
    else:
        measure, extent = _tried(plugin, signals, results), 0
        about = _attributes(name, measure, others)
        if old:  # its shards are written over, so it must go first
            editions.commit_features(results, others)

    def array(_: str, beats: int) -> Metadata:
        return in_slot(
            feature_arrays.family_array(name, about, beats), slot_of(results.arrays["time"])
        )

    def failed_in(start: int) -> bool:
        rows = [(start, min(start + feature_arrays.SHARD, extent))]
        flags = feature_arrays.read_family(
            location, name, array(name, extent), rows, slice(-1, None)
        )
        return bool(flags.any())

    starts = sorted({*filter(failed_in, shards(0, extent)), *shards(extent, results.count)})
    jobs = [[signals.between(start, start + feature_arrays.SHARD)] for start in starts]
    task = partial(_write_shard, measure, location / GROUP / name, array(name, results.count))
    failures: dict[str, str] = {}
    with growing(results, lock, {name: extent}, array, [name]) as reached:
        for stop, failed in execution.run_in_order(_STAGE, task, jobs):
            reached(stop)
            failures |= failed
    return failures


def _attributes(name: str, measure: _Measure, others: dict[str, Metadata]) -> Metadata:
    """In the table `features`, a column whose name is taken gets the measure's in front."""
    lowered = [one.lower() for one in measure.names]
    if clashes := [one for one in lowered if one in _LABELS or lowered.count(one) > 1]:
        raise InputError(f"{measure.plugin.name} returned {clashes[0]}, which is taken; rename it")
    taken = {feature.name.lower() for family in FAMILIES.values() for feature in family}
    taken |= {one.lower() for m in others.values() for one in m["attributes"]["names"]} | {FAILED}
    given = [*measure.names, FAILED]
    return {
        "function": measure.plugin.name,
        "version": measure.plugin.version,
        "given": given,
        "names": [f"{name}_{one}" if one.lower() in taken else one for one in given],
    }


def _write_shard(
    measure: _Measure, array: Location, metadata: Metadata, job: list[Signals]
) -> tuple[int, dict[str, str]]:
    values, failures = measure.of_job(job)
    write_chunk(array, metadata, first := job[0].series[0].first, values)
    return first + len(values), failures
