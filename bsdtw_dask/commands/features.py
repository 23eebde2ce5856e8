"""Features for one signal in memory, and for every beat of a results store."""

import dataclasses
import logging
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bsdtw_dask import version
from bsdtw_dask.dataflow.jobs import Outcomes, Workplace
from bsdtw_dask.dataflow.stretches import Stretch, stretches_of
from bsdtw_dask.dataflow.transaction import changing
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location
from bsdtw_dask.methods.features.definitions import (
    FAMILIES,
    NEEDED_COLUMNS,
    choose_families,
    features_in,
    measure_features,
)
from bsdtw_dask.methods.waveform.units import as_level
from bsdtw_dask.readers.channels import units_of
from bsdtw_dask.storage.features import FEATURE_BEATS, FeatureReader
from bsdtw_dask.storage.features import families as stored_families
from bsdtw_dask.storage.opening import is_settled
from bsdtw_dask.storage.parts import BEATS, Columns, Parts, Slice, part_rows
from bsdtw_dask.storage.pieces import SignalReader
from bsdtw_dask.storage.reading import read_each
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.root import RESULTS
from bsdtw_dask.storage.snapshot import Snapshot, Table
from bsdtw_dask.tables.arguments import ResultsLike, writable

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger(__name__)


def add_features(
    results: ResultsLike,
    *,
    families: str | Iterable[str] | None = None,
    overwrite: bool = False,
    keep_doubtful: bool = False,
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
    keep_doubtful : bool, default False
        Also return the features of doubtful beats. The store keeps them either way.

    Returns
    -------
    xarray.Dataset
        A lazy variable for each feature of these families, with the rows and the labels of
        `open_results`.

    Examples
    --------
    >>> import bsdtw_dask
    >>> indices = bsdtw_dask.add_features("results.zarr", families="indices")
    >>> indices["reflection_index"].dims
    ('beat',)
    """
    from bsdtw_dask.tables.dataset import beside_beats

    location, chosen = writable(results), choose_families(families)
    if not families and not overwrite:
        warn_of_widening(Results.of(location))
    compute_features(location, chosen, overwrite)
    reader = FeatureReader(store := Results.of(location), keep_doubtful=keep_doubtful)
    return beside_beats(
        store,
        {
            feature.name: ("beat", column, {"units": feature.unit, "long_name": feature.formula})
            for family in chosen
            for feature, column in zip(FAMILIES[family], reader.lazily(family).T, strict=True)
        },
    )


def warn_of_widening(results: Results) -> None:
    """No family means all of them, which a store that was given a few may not have room for."""
    if (stored := stored_families(results.snapshot)) and len(stored) < len(FAMILIES):
        now, every = len(features_in(stored)), len(features_in(FAMILIES))
        logger.warning(
            "%s holds %d features, and with no family named all %d are measured, which adds about "
            "%s MB; to measure only its own on new beats, stop this and give --family %s",
            results.location,
            now,
            every,
            f"{4e-6 * (every - now) * results.count:,.0f}",
            " --family ".join(stored),
        )


def compute_features(location: Location, families: list[str], overwrite: bool) -> None:
    """Measure what is missing of these families and of the stored ones."""
    results = Results.of(location)
    wanted = {*families, *stored_families(results.snapshot)}
    lacks = any(_missing(results, family).any() for family in wanted) or not results.count
    if overwrite or lacks or not is_settled(location):  # or else it need not be writable
        with changing(location, RESULTS, "features") as change:
            snapshot = change.snapshot
            if overwrite:
                kept = {n: table for n, table in snapshot.tables.items() if n not in FAMILIES}
                snapshot = snapshot.replace(tables=kept)
            change.commit(with_features(change.work, snapshot, families))


def _definition(family: str) -> dict[str, Any]:
    names, units = zip(*((feature.name, feature.unit) for feature in FAMILIES[family]), strict=True)
    return {"version": version.FEATURES_VERSION, "names": list(names), "feature_units": list(units)}


def _missing(results: Results, family: str) -> Any:
    """The segments that lack a family, or have it from another version."""
    table = results.snapshot.tables.get(family)
    if table and table.parts.definition == _definition(family):
        return results.detected(family).absent
    return results.segments["beats"].to_numpy() > 0


def with_features(
    work: Workplace, snapshot: Snapshot, families: Iterable[str] = (), among: Any = True
) -> Snapshot:
    """With these families and the stored ones measured, for all segments or `among` some."""
    results, wanted = Results(snapshot), {*families, *stored_families(snapshot)}
    missing = {name: _missing(results, name) & among for name in FAMILIES if name in wanted}
    beats, lacking = results.detected(), np.any(list(missing.values()), axis=0)
    jobs, tables = {}, {name: Table.of(work.store, name, _definition(name)) for name in missing}
    stretches = stretches_of(results, beats, lacking)
    for index, stretch in zip(np.flatnonzero(lacking), stretches, strict=True):
        names = [name for name in missing if missing[name][index]]
        jobs[fingerprint(stretch.own.key, names, version.FEATURES_VERSION)] = stretch, names
    cohort = Location(results.cohort.path) if jobs else work.store
    parts = {name: table.parts for name, table in tables.items()} | {BEATS: beats.parts}
    task = partial(_measure, cohort, parts, work.generation, part_rows(results.count))
    done = work.compute("Measuring features", task, jobs, lambda j: j[0].own.rows, FEATURE_BEATS)
    for name in tables:
        old = snapshot.tables.get(name, tables[name])
        table = old._replace(parts=dataclasses.replace(old.parts, definition=_definition(name)))
        tables[name] = table.changed(Slice(*one[name]) for one in done.values() if name in one)
    others = {name: table for name, table in snapshot.tables.items() if name not in tables}
    return snapshot.replace(tables=tables | others)  # ours come first, in their own order


def _measure(
    cohort: Location,
    parts: dict[str, Parts],
    generation: int,
    size: int,
    jobs: dict[str, tuple[Stretch, list[str]]],
) -> Outcomes:
    measured: dict[str, dict[str, Columns]] = {name: {} for name in parts}
    tables = read_each(parts[BEATS], [stretch.own for stretch, _ in jobs.values()], NEEDED_COLUMNS)
    for ((_, channel, own, _), names), beats in zip(jobs.values(), tables, strict=True):
        units = units_of(channel.name, channel.units)
        read = as_level(SignalReader(cohort, channel), channel.fs, channel.signal, units)
        rows = iter(measure_features(read, channel.fs, beats, features_in(names)))
        for name in names:
            measured[name][own.key] = {feature.name: next(rows) for feature in FAMILIES[name]}
    slices: Outcomes = {stretch.own.key: {} for stretch, _ in jobs.values()}
    for name, segments in measured.items():
        for one in parts[name].write(generation, segments.items(), size):
            slices[one.key][name] = one
    return {key: slices[stretch.own.key] for key, (stretch, _) in jobs.items()}
