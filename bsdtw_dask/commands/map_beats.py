"""A user's own measure of every beat, on the cluster."""

import dataclasses
import logging
import re
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bsdtw_dask.analysis.beats_in_memory import takes_beats_in_memory
from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.dataflow.planner import lacking_recordings
from bsdtw_dask.dataflow.queries import Query
from bsdtw_dask.dataflow.table import Unit
from bsdtw_dask.dataflow.tables.measure import FAILED, Measure
from bsdtw_dask.dataflow.task import Recipe
from bsdtw_dask.dataflow.transaction import Transaction, changing
from bsdtw_dask.dataflow.update import Goal, update_tables
from bsdtw_dask.dataflow.workspace import Workspace
from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.methods.features.definitions import FAMILIES
from bsdtw_dask.names import TABLES
from bsdtw_dask.plugins import Plugin
from bsdtw_dask.storage.doubtful import of_usable_beats
from bsdtw_dask.storage.features import FeatureReader, measures
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.root import RESULTS
from bsdtw_dask.storage.snapshot import Snapshot, StoredTable
from bsdtw_dask.tables.arguments import ResultsLike, results_of, writable

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger(__name__)

TRIALS = 20
"""Channels on which a function may fail before it has named its values."""
_LABELS = ("recording", "subject", "channel", "time", "quality", FAILED)
_UNSTORED = "measure"


@takes_beats_in_memory
def map_beats(
    results: ResultsLike,
    function: Callable[..., Any],
    *,
    name: str | None = None,
    overwrite: bool = False,
    version: str | None = None,
    keep_doubtful: bool = False,
) -> "xr.Dataset":
    """Measure every beat with your own function, on the active Dask client if there is one.

    Parameters
    ----------
    results : path or xarray.Dataset
        The results store, or what `open_results` returned.
    function : callable
        It takes ``(samples, fs, beats)``, with ``fs`` in Hz, and returns a mapping with one number
        for each beat under each name. It is given ten minutes at a time, with 30 s of samples and
        15 s of beats on either side. ``beats`` is as from `detect` with ``keep_doubtful=True``,
        with times in seconds from the first sample given.
    name : str, optional
        Store the values as a table of this name. A second call measures only what is missing.
    overwrite : bool, default False
        First discard what is stored under that name.
    version : str, optional
        Says when stored values still hold: change it whenever the function or its model changes.
        By default it is a hash of the function's code, and of the values that the code refers to.
    keep_doubtful : bool, default False
        Also return the values of doubtful beats. A stored table keeps them either way.

    Returns
    -------
    xarray.Dataset
        The values, with the rows and the labels of `open_results`. They are lazy if they are
        stored. They are NaN for doubtful beats and where the function raised, and
        ``attrs["failures"]`` has the reason for each recording.

    Examples
    --------
    >>> import bsdtw_dask
    >>> def rise(samples, fs, beats):
    ...     return {"rise_time": beats.systolic_peak - beats.onset}
    >>> round(float(bsdtw_dask.map_beats("results.zarr", rise).rise_time.median()), 1)
    0.2
    """
    from bsdtw_dask.tables.dataset import beside_beats

    plugin = Plugin.of(function)
    if version is not None:
        plugin = dataclasses.replace(plugin, version=str(version), unseen="")
    if name is None:
        names, table, failures = _in_memory(store := results_of(results), plugin)
        if not keep_doubtful:
            table = of_usable_beats(
                table, store.beats(["quality"], 0, store.count)["quality"][:, None]
            )
    else:
        if not re.fullmatch(r"[a-z][a-z0-9_]{0,63}", name := str(name).lower()):
            raise InputError(f"{name!r} cannot name a table; use letters, digits and _")
        if name in {*TABLES, *FAMILIES}:
            raise InputError(f"the name {name} is taken by this package; choose another")
        with changing(location := writable(results), RESULTS, "map_beats") as transaction:
            failures = _store(transaction, plugin, name, overwrite)
        reader = FeatureReader(store := Results.of(location), name, keep_doubtful=keep_doubtful)
        names, table = list(reader.places)[:-1], reader.lazily(name)
    for recording, reason in list(failures.items())[:TRIALS]:
        logger.warning("%s failed on %s: %s", plugin.name, recording, reason)
    variables = {n: ("beat", table[:, index]) for index, n in enumerate(names)}
    return beside_beats(store, variables).assign_attrs({"failures": failures} if failures else {})


def _in_memory(results: Results, plugin: Plugin) -> tuple[list[str], Doubles, dict[str, str]]:
    """The names of its values, a row for each edited beat, and why it failed on any recording."""
    names = _names(results, measure := Measure(plugin, results.columns))
    columns = [str(place) for place in range(len(names) + 1)]
    definition = {"function": plugin.name, "given": [*names, FAILED], "names": columns}
    table = measure.table(_UNSTORED, definition, True)
    series = np.flatnonzero(results["beat_count"])
    blocks = [np.empty((0, len(columns)))]
    failures = dict[str, str]()
    for answer in Query.of(results, table, series.tolist()).answers("Measuring beats"):
        blocks.append(np.column_stack([answer.outputs[_UNSTORED][name] for name in columns]))
        failures |= {results["recording"][one]: why for one, why in answer.incomplete.items()}
    return names, np.concatenate(blocks), failures


def _names(results: Results, measure: Measure) -> list[str]:
    """Those of its values. A function that fails on all the first channels is at fault itself."""
    results.check_has_one_channel()
    outcome = "the store has no beats"
    table = measure.table(_UNSTORED, {}, follows_edits=True)
    for series in np.flatnonzero(results["beat_count"])[:TRIALS].tolist():
        results.channels(series)  # it says why, if the signals are gone
        query = Query.of(results, table, [series])
        job = query.batches[0][0].job
        task = partial(_try, measure, query.recipe)
        (names,) = execution.run("Trying the function", task, [table.lacking(job)[:1]])
        if isinstance(names, list):
            return names
        outcome = f"on {job.recording}, {names}"
    raise InputError(f"{measure.plugin.name} measured nothing: {outcome}")


def _try(measure: Measure, recipe: Recipe, units: list[Unit]) -> list[str] | str:
    return measure.trial(units[0], Workspace(recipe.parts, recipe.signals))


def _store(transaction: Transaction, plugin: Plugin, name: str, overwrite: bool) -> dict[str, str]:
    """Measure the segments that are new, and again any in which the function failed."""
    results = Results(snapshot := transaction.snapshot)
    measure = Measure(plugin, results.columns)
    if (stored := snapshot.tables.get(name)) and not overwrite:
        _check_same(transaction.location, name, stored.parts.definition, plugin)
        stored = stored.without(failed=[True])
    else:
        definition = _definition(name, plugin, _names(results, measure), snapshot)
        stored = StoredTable.of(transaction.location, name, definition)
        if plugin.unseen:
            logger.warning("%s; pass version= to add to this table later", plugin.unseen)
    transaction.snapshot = snapshot.with_tables(stored)
    goal = Goal([measure.table(name, stored.parts.definition)])
    recordings = lacking_recordings(transaction.snapshot, goal.tables)
    updated = update_tables(transaction, recordings, goal, results.signals if recordings else None)
    transaction.commit()
    return updated.incomplete | {one.recording: one.reason for one in updated.problems}


def _check_same(location: Location, name: str, definition: dict[str, Any], plugin: Plugin) -> None:
    if plugin.unseen:
        raise InputError(
            f"{location}: {plugin.unseen}, so {name} may be stale; if it is not, pass "
            f"version={definition['version']!r}, and otherwise overwrite=True with a new version"
        )
    if (definition["function"], definition["version"]) != (plugin.name, plugin.version):
        raise InputError(
            f"{location}: {name} was measured by another function, or another version of "
            f"{definition['function']}; pass overwrite=True, or choose another name, or pass "
            f"version={definition['version']!r} if it gives the same values"
        )


def _definition(name: str, plugin: Plugin, names: list[str], snapshot: Snapshot) -> dict[str, Any]:
    """In the table `features`, a column whose name is taken gets the measure's in front."""
    lowered = [one.lower() for one in names]
    if clashes := [one for one in lowered if one in _LABELS or lowered.count(one) > 1]:
        raise InputError(f"{plugin.name} returned {clashes[0]}, which is taken; rename it")
    taken = {feature.name.lower() for family in FAMILIES.values() for feature in family}
    others = [snapshot.tables[other].parts for other in measures(snapshot) if other != name]
    taken |= {one.lower() for parts in others for one in parts.types} | {FAILED}
    given = [*names, FAILED]
    return {
        "function": plugin.name,
        "version": plugin.version,
        "given": given,
        "names": [f"{name}_{one}" if one.lower() in taken else one for one in given],
    }
