"""Features for one signal in memory, and for every beat of a results store."""

import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bsdtw_dask.dataflow import execution
from bsdtw_dask.dataflow.committing import in_present_format
from bsdtw_dask.dataflow.ingesting import writing
from bsdtw_dask.dataflow.stretches import Signals
from bsdtw_dask.errors import InputError
from bsdtw_dask.methods.features.definitions import (
    FAMILIES,
    NEEDED_COLUMNS,
    choose_families,
    features_in,
    measure_features,
)
from bsdtw_dask.methods.waveform.units import as_level
from bsdtw_dask.readers.channels import units_of
from bsdtw_dask.storage import editions, feature_arrays
from bsdtw_dask.storage.arrays import Metadata, in_slot, slot_of, write_chunk
from bsdtw_dask.storage.feature_arrays import GROUP, FeatureReader
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.lock import Lock
from bsdtw_dask.storage.results import Results, ResultsLike
from bsdtw_dask.storage.reviewed import Reviewed
from bsdtw_dask.storage.root import RESULTS
from bsdtw_dask.storage.signals import SignalReader

if TYPE_CHECKING:
    import xarray as xr

COMMIT_SECONDS = 10.0


def features(
    samples: ArrayLike,
    fs: float,
    beats: "xr.Dataset",
    *,
    families: str | Iterable[str] | None = None,
) -> "xr.Dataset":
    """Measure the features of each beat of one signal in memory.

    Parameters
    ----------
    samples : array_like
        The waveform that was given to `detect`.
    fs : float
        Its sampling rate in Hz.
    beats : xarray.Dataset
        What `detect` returned, or some of those beats.
    families : str or iterable of str, optional
        Names of families, or "paper" for the 852 features of Pal et al. The default is all.

    Returns
    -------
    xarray.Dataset
        A variable for each feature on the dimension ``beat``, with its unit and formula as
        attributes. A value is NaN where a landmark that it needs is missing.

    Examples
    --------
    >>> import bsdtw_dask
    >>> samples = bsdtw_dask.simulate(seconds=60, fs=125).samples
    >>> beats = bsdtw_dask.detect(samples, fs=125)
    >>> durations = bsdtw_dask.features(samples, 125, beats, families="duration")
    >>> round(float(durations["D_SPO_wrtSPP"].median()), 1)  # onset to systolic peak, in s
    0.2
    """
    import xarray as xr

    from bsdtw_dask.dataflow.in_memory import on_even_grid

    if absent := [name for name in NEEDED_COLUMNS if name not in beats]:
        raise InputError(f"beats has no {absent[0]}; pass what detect returned")
    (array, fs), chosen = on_even_grid(samples, fs), features_in(choose_families(families))
    columns = {name: np.asarray(beats[name], np.float64) for name in NEEDED_COLUMNS}
    about = beats.attrs.get("signal", ""), beats.attrs.get("units", "")
    values = measure_features(as_level(lambda a, b: array[a:b], fs, *about), fs, columns, chosen)
    variables = {
        feature.name: ("beat", row, {"units": feature.unit, "long_name": feature.formula})
        for feature, row in zip(chosen, values, strict=True)
    }
    return xr.Dataset(variables, {"time": ("beat", columns["time"], {"units": "s"})})


def add_features(
    results: ResultsLike, *, families: str | Iterable[str] | None = None, overwrite: bool = False
) -> "xr.Dataset":
    """Compute the features that a results store lacks, with Dask, and store them.

    Parameters
    ----------
    results : path or xarray.Dataset
        The results store, or what `open_results` returned.
    families : str or iterable of str, optional
        Names of families, or "paper" for the 852 features of Pal et al. The default is all.
    overwrite : bool, default False
        Discard the stored features first.

    Returns
    -------
    xarray.Dataset
        A lazy variable for each feature of these families, on the store's dimension ``beat``.

    Examples
    --------
    >>> import bsdtw_dask
    >>> indices = bsdtw_dask.add_features("results.zarr", families="indices")
    >>> indices["reflection_index"].dims
    ('beat',)
    """
    import xarray as xr

    location, chosen = Reviewed.of(results).location, choose_families(families)
    compute_features(location, chosen, overwrite)
    reader = FeatureReader(Reviewed(location))
    return xr.Dataset(
        {
            feature.name: ("beat", column, {"units": feature.unit, "long_name": feature.formula})
            for family in chosen
            for feature, column in zip(FAMILIES[family], reader.lazily(family).T, strict=True)
        }
    )


def compute_features(location: Location, families: list[str], overwrite: bool) -> None:
    """Measure what is missing of these families and of the stored ones."""
    stored = built_in(results := Results(location))
    whole = all(metadata["shape"][0] == results.count for metadata in stored.values())
    if overwrite or not (whole and set(families) <= stored.keys()):
        with writing(location, RESULTS) as lock:
            extend_features(location, lock, families, overwrite)


def built_in(results: Results) -> dict[str, Metadata]:
    """The stored families that are ours, and not a user's measure."""
    return {n: m for n, m in feature_arrays.stored_families(results).items() if n in FAMILIES}


def extend_features(location: Location, lock: Lock, families: list[str], overwrite: bool) -> None:
    """Shards are committed as they come, so an interrupted run resumes."""
    results = in_present_format(location, lock)
    stored = {} if overwrite else built_in(results)
    extents = {
        n: stored[n]["shape"][0] if n in stored else 0
        for n in FAMILIES
        if n in stored or n in families
    }
    signals = Signals.of(results, True, first := min(extents.values(), default=results.count))
    jobs = [_job(results, signals, start, extents) for start in shards(first, results.count)]
    with growing(results, lock, extents, partial(_array, results), FAMILIES) as reached:
        for stop in execution.run_in_order("Measuring features", _measure, [[j] for j in jobs]):
            reached(stop)


def shards(first: int, count: int) -> range:
    """The first beat of each shard that holds any from `first` on."""
    shard = feature_arrays.SHARD
    return range(first // shard * shard if first < count else count, count, shard)


@contextmanager
def growing(
    results: Results,
    lock: Lock,
    extents: dict[str, int],
    array: Callable[[str, int], Metadata],
    replaced: Collection[str],
) -> Iterator[Callable[[int], None]]:
    """Tell it how many beats are measured, and it commits that now and then, and at the end."""
    others = {n: m for n, m in feature_arrays.stored_families(results).items() if n not in replaced}
    done, committed = 0, time.monotonic()

    def reached(stop: int, last: bool = False) -> None:
        nonlocal done, committed
        done = stop
        if last or time.monotonic() - committed > COMMIT_SECONDS:
            lock.confirm()
            own = {name: array(name, max(extent, stop)) for name, extent in extents.items()}
            ordered = sorted((own | others).items(), key=lambda one: one[0] not in FAMILIES)
            editions.commit_features(results, dict(ordered))
            committed = time.monotonic()

    try:
        yield reached
    except KeyboardInterrupt:
        reached(done, last=bool(done))
        raise
    reached(results.count, last=True)
    editions.collect_garbage(results.location)


def repair_features(results: Results, damaged: list[tuple[str, int]]) -> None:
    """Measure some shards again, each given by its family and first beat."""
    stored, signals = built_in(results), Signals.of(results, True)
    jobs = [[_job(results, signals, at, {n: 0}, stored[n]["shape"][0])] for n, at in damaged]
    for _ in execution.run("Measuring features", _measure, jobs):
        pass


class Job(NamedTuple):
    """One shard of some families."""

    start: int
    signals: Signals
    arrays: dict[str, Metadata]
    """Each as far as it is measured already."""


def _array(results: Results, family: str, beats: int) -> Metadata:
    names, units = zip(*((feature.name, feature.unit) for feature in FAMILIES[family]), strict=True)
    metadata = feature_arrays.family_array(
        family, {"names": list(names), "feature_units": list(units)}, beats
    )
    return in_slot(metadata, slot_of(results.arrays["time"]))


def _job(
    results: Results,
    signals: Signals,
    start: int,
    extents: dict[str, int],
    limit: int | None = None,
) -> Job:
    stop = min(start + feature_arrays.SHARD, limit or results.count)
    arrays = {name: _array(results, name, done) for name, done in extents.items() if done < stop}
    return Job(start, signals.between(max(start, min(extents.values())), stop), arrays)


def _measure(jobs: list[Job]) -> int:
    """Returns the beat at which it stops."""
    ((start, signals, arrays),) = jobs
    reader, cohort, stretches = signals.reader, signals.cohort, signals.series
    first, stop, chosen = stretches[0].first, stretches[-1].stop, features_in(arrays)
    beats = reader.read(NEEDED_COLUMNS, first, stop)
    values = np.empty((len(chosen), stop - start), np.float32)
    for left, right, channel, *_ in stretches:
        columns = {name: column[left - first : right - first] for name, column in beats.items()}
        units = units_of(channel.name, channel.units)
        read = as_level(SignalReader(cohort, channel), channel.fs, channel.signal, units)
        values[:, left - start : right - start] = measure_features(
            read, channel.fs, columns, chosen
        )
    for name, metadata in arrays.items():
        family, values = np.split(values, [len(FAMILIES[name])])
        if (done := metadata["shape"][0]) > start:
            kept = feature_arrays.read_family(reader.location, name, metadata, [(start, done)])
            family[:, : done - start] = kept.T
        write_chunk(reader.location / GROUP / name, metadata, start, family.T)
    return stop
