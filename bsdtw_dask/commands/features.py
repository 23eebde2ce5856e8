"""The command `features`: measuring every beat of a results store."""

import dataclasses
import logging
from collections.abc import Iterable
from typing import TYPE_CHECKING

from bsdtw_dask.analysis.beats_in_memory import takes_beats_in_memory
from bsdtw_dask.cohort.reports import nothing_done, say
from bsdtw_dask.dataflow.planner import lacking_recordings
from bsdtw_dask.dataflow.table import Table
from bsdtw_dask.dataflow.tables.features import declare_features
from bsdtw_dask.dataflow.transaction import Transaction, changing
from bsdtw_dask.dataflow.update import Goal, update_tables
from bsdtw_dask.io.location import Location
from bsdtw_dask.methods.features.definitions import FAMILIES, choose_families, features_in
from bsdtw_dask.storage.catalogue.recordings import Problem
from bsdtw_dask.storage.features import FeatureReader
from bsdtw_dask.storage.features import families as stored_families
from bsdtw_dask.storage.opening import is_settled
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.root import RESULTS
from bsdtw_dask.tables.arguments import ResultsLike, writable

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger(__name__)


@takes_beats_in_memory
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

    location = writable(results)
    chosen = choose_families(families)
    if not families and not overwrite:
        warn_of_widening(Results.of(location))
    say(f"failed: {one.reason}" for one in compute_features(location, chosen, overwrite))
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
        now = len(features_in(stored))
        every = len(features_in(FAMILIES))
        logger.warning(
            "%s holds %d features, and with no family named all %d are measured, which adds about "
            "%s MB; to measure only its own on new beats, stop this and give --family %s",
            results.location,
            now,
            every,
            f"{4e-6 * (every - now) * results.count:,.0f}",
            " --family ".join(stored),
        )


def compute_features(location: Location, families: list[str], overwrite: bool) -> list[Problem]:
    """Measure what is missing of these families and the stored ones, and say where that failed."""
    (results := Results.of(location)).check_has_one_channel()
    table = declare_features({*families, *stored_families(results.snapshot)})
    lacks = lacking_recordings(results.snapshot, [table]) or not results.count
    if not (overwrite or lacks) and is_settled(location):  # so it need not be writable
        return []
    with changing(location, RESULTS, "features") as transaction:
        if overwrite:
            tables = transaction.snapshot.tables
            transaction.change(tables={n: one for n, one in tables.items() if n not in FAMILIES})
        table = ask_for_features(transaction, families)
        recordings = lacking_recordings(transaction.snapshot, [table])
        signals = Results(transaction.snapshot).signals if recordings else None
        problems = update_tables(transaction, recordings, Goal([table]), signals).problems
        if problems and len(problems) == len(recordings):
            raise nothing_done(problems)
        transaction.commit()
    return problems


def ask_for_features(transaction: Transaction, families: Iterable[str] = ()) -> Table:
    """The table of these families and of the stored ones.

    Rows of another version are dropped, but for those of a series whose signals are gone.
    """
    snapshot = transaction.snapshot
    table = declare_features({*families, *stored_families(snapshot)})
    tables = {}
    for name, definition in table.outputs.items():
        tables[name] = stored = snapshot.tables.get(name) or snapshot.table(name, definition)
        if stored.parts.definition != definition:
            results = Results(snapshot)
            keys = results.segments["key"].filter(results.has_signals[results.segments["series"]])
            parts = dataclasses.replace(stored.parts, definition=definition)
            tables[name] = stored._replace(parts=parts, slices=stored.slices.without(keys))
    others = {name: one for name, one in snapshot.tables.items() if name not in tables}
    transaction.change(tables=tables | others)  # ours come first, in their own order
    return table
