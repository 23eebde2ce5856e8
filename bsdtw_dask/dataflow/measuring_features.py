"""Features for one signal in memory, and for every beat of a results store."""

from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bsdtw_dask.dataflow import execution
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
from bsdtw_dask.storage import feature_arrays
from bsdtw_dask.storage.arrays import Metadata, StrictStore, store_at, write_chunk
from bsdtw_dask.storage.catalogue import ChannelEntry
from bsdtw_dask.storage.feature_arrays import GROUP, SHARD
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.results import BeatReader, Results, ResultsLike
from bsdtw_dask.storage.root import RESULTS
from bsdtw_dask.storage.signals import SignalReader

if TYPE_CHECKING:
    import xarray as xr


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
    """Compute features into a results store with Dask, unless they are there already.

    Args:
        results: What `open_results` returned, or a path.
        families: As for `features`.
        overwrite: Discard the stored features first.

    Returns:
        A lazy variable for each of their features, on the store's dimension `beat`.
    """
    import xarray as xr

    store, chosen = Results.of(results), choose_families(families)
    compute_features(store.location, chosen, overwrite)
    arrays = xr.open_zarr(StrictStore(store_at(store.location / GROUP)), zarr_format=3)
    return xr.Dataset(
        {
            feature.name: (
                "beat",
                arrays[family].data[:, index],
                {"units": feature.unit, "long_name": feature.formula},
            )
            for family in chosen
            for index, feature in enumerate(FAMILIES[family])
        }
    )


def compute_features(location: Location, families: list[str], overwrite: bool) -> None:
    """An interrupted run resumes, since a shard is there whole or not at all."""
    if (Results(location)["signal"] == "multi").any():
        raise InputError(
            f"{location}: features need the beats of one pulse channel; use another method"
        )
    if not overwrite and set(families) <= feature_arrays.stored_families(location).keys():
        return
    with writing(location, RESULTS) as lock:
        results = Results(location)
        if overwrite:
            (location / GROUP / "zarr.json").remove()
            (location / GROUP).remove()
        stored = feature_arrays.stored_families(location)
        arrays = {
            name: feature_arrays.family_array(
                name,
                [f.name for f in FAMILIES[name]],
                [f.unit for f in FAMILIES[name]],
                results.count,
            )
            for name in families
            if name not in stored
        }
        written = [_shards(location / GROUP / name) for name in arrays]
        starts = [
            start
            for start in range(0, results.count, SHARD)
            if any(start // SHARD not in shards for shards in written)
        ]
        task = partial(_measure_shard, results.reader, Location(results.cohort.path), arrays)
        for _ in execution.run(
            "Measuring features", task, [_stretches(results, s) for s in starts]
        ):
            pass
        lock.confirm()
        feature_arrays.declare(
            location, {n: (stored | arrays)[n] for n in FAMILIES if n in stored | arrays}
        )


def _shards(array: Location) -> set[int]:
    paths = [path.split("/")[-2:] for path in array.fs.find((array / "c").url)]
    return {int(row) for row, column in paths if column == "0"}


def _stretches(results: Results, start: int) -> list[Stretch]:
    borders = results.offsets.clip(start, start + SHARD).tolist()
    return [
        Stretch(borders[series], borders[series + 1], results.channels(series)[0])
        for series in np.flatnonzero(np.diff(borders)).tolist()
    ]


def _measure_shard(
    reader: BeatReader, cohort: Location, arrays: dict[str, Metadata], stretches: list[Stretch]
) -> None:
    start, chosen = stretches[0].first, members_of(arrays)
    beats = reader.read(NEEDED, start, stretches[-1].stop)
    values = np.empty((len(chosen), stretches[-1].stop - start), np.float32)
    for first, stop, channel in stretches:
        part = slice(first - start, stop - start)
        columns = {name: column[part] for name, column in beats.items()}
        units = units_of(channel.name, channel.units)
        read = as_level(SignalReader(cohort, channel), channel.fs, channel.signal, units)
        values[:, part] = measure(read, channel.fs, columns, chosen)
    for name, metadata in arrays.items():
        family, values = np.split(values, [len(FAMILIES[name])])
        write_chunk(reader.location / GROUP / name, metadata, start, family.T)
