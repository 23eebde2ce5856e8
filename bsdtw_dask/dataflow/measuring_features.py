"""Features for one signal in memory, and for every beat of a results store."""

import dataclasses
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bsdtw_dask.dataflow import execution
from bsdtw_dask.dataflow.committing import in_present_format
from bsdtw_dask.dataflow.ingesting import writing
from bsdtw_dask.errors import InputError
from bsdtw_dask.methods.features.definitions import (
    FAMILIES,
    NEEDED,
    choose_families,
    measure,
    members_of,
)
from bsdtw_dask.methods.settings import check_rate
from bsdtw_dask.methods.waveform.units import as_level
from bsdtw_dask.readers.channels import units_of
from bsdtw_dask.storage import editions, feature_arrays
from bsdtw_dask.storage.arrays import Metadata, in_slot, slot_of, write_chunk
from bsdtw_dask.storage.catalogue import ChannelEntry
from bsdtw_dask.storage.feature_arrays import GROUP, FeatureReader
from bsdtw_dask.storage.lazy import lazy_rows
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.lock import Lock
from bsdtw_dask.storage.results import BeatReader, Results, ResultsLike
from bsdtw_dask.storage.reviewed import Reviewed
from bsdtw_dask.storage.root import RESULTS
from bsdtw_dask.storage.signals import SignalReader

if TYPE_CHECKING:
    import xarray as xr

COMMIT_SECONDS = 10.0


class Stretch(NamedTuple):
    """Beats `first` to `stop` of the store, all from one channel."""

    first: int
    stop: int
    channel: ChannelEntry


def features(
    samples: ArrayLike,
    fs: float,
    beats: "xr.Dataset",
    *,
    families: str | Iterable[str] | None = None,
) -> "xr.Dataset":
    """Measure the features of each beat of one signal.

    Args:
        samples: The waveform that was given to `detect`.
        fs: Its sampling rate in Hz.
        beats: What `detect` returned, or some of those beats.
        families: Names of families, or "paper" for the 852 of Pal et al. By default all.

    Returns:
        A variable for each feature on the dimension `beat`; NaN where a landmark is missing.
    """
    import xarray as xr

    from bsdtw_dask.dataflow.in_memory import as_samples

    if absent := [name for name in NEEDED if name not in beats]:
        raise InputError(f"beats has no {absent[0]}; pass what detect returned")
    array, chosen = as_samples(samples), members_of(choose_families(families))
    columns = {name: np.asarray(beats[name], np.float64) for name in NEEDED}
    fs, about = check_rate(fs), (beats.attrs.get("signal", ""), beats.attrs.get("units", ""))
    values = measure(as_level(lambda a, b: array[a:b], fs, *about), fs, columns, chosen)
    variables = {
        feature.name: ("beat", row, {"units": feature.unit, "long_name": feature.formula})
        for feature, row in zip(chosen, values, strict=True)
    }
    return xr.Dataset(variables, {"time": ("beat", columns["time"], {"units": "s"})})


def add_features(
    results: ResultsLike, *, families: str | Iterable[str] | None = None, overwrite: bool = False
) -> "xr.Dataset":
    """Compute features into a results store with Dask, as far as they are missing.

    Args:
        results: What `open_results` returned, or a path.
        families: As for `features`.
        overwrite: Discard the stored features first.

    Returns:
        A lazy variable for each of their features, on the store's dimension `beat`.
    """
    import xarray as xr

    location, chosen = Reviewed.of(results).location, choose_families(families)
    compute_features(location, chosen, overwrite)
    reader = FeatureReader(store := Reviewed(location))
    arrays = {
        family: lazy_rows(
            partial(reader.block, family),
            (store.count, len(FAMILIES[family])),
            np.float32,
            feature_arrays.SHARD,
            f"{family}-{store.edition}",
        )
        for family in chosen
    }
    return xr.Dataset(
        {
            feature.name: (
                "beat",
                arrays[family][:, index],
                {"units": feature.unit, "long_name": feature.formula},
            )
            for family in chosen
            for index, feature in enumerate(FAMILIES[family])
        }
    )


def compute_features(location: Location, families: list[str], overwrite: bool) -> None:
    """Measure what is missing of these families and of the stored ones."""
    if ((results := Results(location))["signal"] == "multi").any():
        raise InputError(
            f"{location}: features need the beats of one pulse channel; use another method"
        )
    stored = feature_arrays.stored_families(results)
    whole = all(metadata["shape"][0] == results.count for metadata in stored.values())
    if overwrite or not (whole and set(families) <= stored.keys()):
        with writing(location, RESULTS) as lock:
            extend_features(location, lock, families, overwrite)


def extend_features(location: Location, lock: Lock, families: list[str], overwrite: bool) -> None:
    """Shards are committed as they come, so an interrupted run resumes."""
    results = in_present_format(location, lock)
    stored = {} if overwrite else feature_arrays.stored_families(results)
    extents = {
        n: stored[n]["shape"][0] if n in stored else 0
        for n in FAMILIES
        if n in stored or n in families
    }
    shard, committed = feature_arrays.SHARD, time.monotonic()
    first = min(extents.values(), default=results.count)
    starts = range(first // shard * shard, results.count, shard) if first < results.count else ()
    jobs = [_job(results, start, extents) for start in starts]

    def commit(stop: int) -> None:
        lock.confirm()
        reached = {
            name: _array(results, name, max(extent, stop)) for name, extent in extents.items()
        }
        editions.commit_features(results, reached)

    for stop in execution.run_in_order(
        "Measuring features", _task(results), [[job] for job in jobs]
    ):
        if time.monotonic() - committed > COMMIT_SECONDS:
            committed = time.monotonic()
            commit(stop)
    commit(results.count)
    editions.tidy(location)


def repair_features(results: Results, damaged: list[tuple[str, int]]) -> None:
    """Measure some shards again, each given by its family and first beat."""
    stored = feature_arrays.stored_families(results)
    jobs = [[_job(results, start, {name: 0}, stored[name]["shape"][0])] for name, start in damaged]
    for _ in execution.run("Measuring features", _task(results), jobs):
        pass


class Job(NamedTuple):
    """One shard of some families."""

    start: int
    stretches: list[Stretch]
    arrays: dict[str, Metadata]
    """Each as far as it is measured already."""


def _array(results: Results, family: str, beats: int) -> Metadata:
    names, units = zip(*((feature.name, feature.unit) for feature in FAMILIES[family]), strict=True)
    metadata = feature_arrays.family_array(family, list(names), list(units), beats)
    return in_slot(metadata, slot_of(results.arrays["time"]))


def _job(results: Results, start: int, extents: dict[str, int], limit: int | None = None) -> Job:
    stop = min(start + feature_arrays.SHARD, limit or results.count)
    arrays = {name: _array(results, name, done) for name, done in extents.items() if done < stop}
    first = max(start, min(extents.values()))
    borders = np.append(0, results.stored["beat_count"].cumsum()).clip(first, stop)
    stretches = []
    for row in np.flatnonzero(np.diff(borders)).tolist():
        series = int(np.flatnonzero(results.order == row)[0])
        channel = dataclasses.replace(
            results.channels(series)[0], signal=str(results["signal"][series])
        )
        stretches.append(Stretch(int(borders[row]), int(borders[row + 1]), channel))
    return Job(start, stretches, arrays)


def _task(results: Results) -> Callable[[list[Job]], int]:
    cohort = Location(results.cohort.path) if results.count else results.location
    return partial(_measure_shard, results.stored_reader, cohort)


def _measure_shard(reader: BeatReader, cohort: Location, jobs: list[Job]) -> int:
    """Returns the beat at which it stops."""
    ((start, stretches, arrays),) = jobs
    first, stop, chosen = stretches[0].first, stretches[-1].stop, members_of(arrays)
    beats = reader.read(NEEDED, first, stop)
    values = np.empty((len(chosen), stop - start), np.float32)
    for left, right, channel in stretches:
        columns = {name: column[left - first : right - first] for name, column in beats.items()}
        units = units_of(channel.name, channel.units)
        read = as_level(SignalReader(cohort, channel), channel.fs, channel.signal, units)
        values[:, left - start : right - start] = measure(read, channel.fs, columns, chosen)
    for name, metadata in arrays.items():
        family, values = np.split(values, [len(FAMILIES[name])])
        if (done := metadata["shape"][0]) > start:
            kept = feature_arrays.read_family(reader.location, name, metadata, [(start, done)])
            family[:, : done - start] = kept.T
        write_chunk(reader.location / GROUP / name, metadata, start, family.T)
    return stop
