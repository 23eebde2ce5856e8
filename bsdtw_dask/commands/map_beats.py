"""A user's own measure of every beat, on the cluster."""

import dataclasses
import logging
import re
import secrets
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bsdtw_dask.dataflow import execution
from bsdtw_dask.dataflow.jobs import FAILURE, Outcomes
from bsdtw_dask.dataflow.stretches import Stretch, read_around, stretches_of
from bsdtw_dask.dataflow.transaction import Change, changing
from bsdtw_dask.errors import InputError
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location
from bsdtw_dask.kernels.jit import Doubles
from bsdtw_dask.methods.features.definitions import FAMILIES
from bsdtw_dask.methods.waveform.times import split_by_time
from bsdtw_dask.names import TABLES, TIMES, signal_name
from bsdtw_dask.plugins import Plugin
from bsdtw_dask.readers.channels import units_of
from bsdtw_dask.storage.doubtful import of_usable_beats, shown_beats
from bsdtw_dask.storage.features import FEATURE_BEATS, FeatureReader, measures
from bsdtw_dask.storage.parts import Columns, Parts, Slice, part_rows
from bsdtw_dask.storage.pieces import SignalReader
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.root import RESULTS
from bsdtw_dask.storage.snapshot import Snapshot, Table
from bsdtw_dask.storage.variables import SHOWN_BEAT
from bsdtw_dask.tables.arguments import ResultsLike, results_of, writable

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger(__name__)

SECONDS, NEIGHBOURS, MARGIN = 600.0, 15.0, 30.0
"""A stretch of a fixed grid, and the seconds beyond it of the beats and of the samples given."""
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

    plugin, failures = Plugin.of(function), dict[str, str]()
    if version is not None:
        plugin = dataclasses.replace(plugin, version=str(version), unseen="")
    if name is None:
        store = results_of(results)
        stretches = stretches_of(store, store.reader)
        measure = _tried(_Measure.of(plugin, store, stretches), stretches)
        batches = list(execution.batched(stretches, lambda one: one.own.rows, FEATURE_BEATS))
        parts = [np.empty((0, len(measure.names) + 1))]
        for measured in execution.run_in_order(_STAGE, measure.of_each, batches):
            parts += [values for values, _ in measured]
            failures |= {
                recording: why for _, failed in measured for recording, why in failed.items()
            }
        names, table = measure.names, np.concatenate(parts)
        if not keep_doubtful:
            table = of_usable_beats(
                table, store.beats(["quality"], 0, store.count)["quality"][:, None]
            )
    else:
        if not re.fullmatch(r"[a-z][a-z0-9_]{0,63}", name := str(name).lower()):
            raise InputError(f"{name!r} cannot name a table; use letters, digits and _")
        if name in {*TABLES, *FAMILIES}:
            raise InputError(f"the name {name} is taken by this package; choose another")
        with changing(location := writable(results), RESULTS, "map_beats") as change:
            failures = _store(change, plugin, name, overwrite)
        reader = FeatureReader(store := Results.of(location), name, keep_doubtful=keep_doubtful)
        names, table = list(reader.places)[:-1], reader.lazily(name)
    for recording, reason in list(failures.items())[:TRIALS]:
        logger.warning("%s failed on %s: %s", plugin.name, recording, reason)
    variables = {n: ("beat", table[:, index]) for index, n in enumerate(names)}
    return beside_beats(store, variables).assign_attrs({"failures": failures} if failures else {})


class _Measure(NamedTuple):
    """A function, where its inputs are, and the names of its values."""

    plugin: Plugin
    cohort: Location
    beats: Parts
    columns: list[str]
    names: list[str]

    @classmethod
    def of(cls, plugin: Plugin, results: Results, stretches: list[Stretch]) -> "_Measure":
        cohort = Location(results.cohort.path) if stretches else results.location
        return cls(plugin, cohort, results.reader.parts, results.columns, [])

    def of_each(self, stretches: list[Stretch]) -> list[tuple[Doubles, dict[str, str]]]:
        """A row for each beat, whose last value says whether it failed; and why, by recording."""
        measured = []
        for stretch, calls in zip(stretches, self._calls(stretches), strict=True):
            parts, failures = [], {}
            for count, call in calls:
                try:
                    if (found := call()).keys() != set(self.names):
                        raise InputError(f"it returned {list(found)}, but before {self.names}")
                    parts.append(np.column_stack([*map(found.get, self.names), np.zeros(count)]))
                except Exception as error:
                    failures[stretch.recording] = _reason(error)
                    parts.append(np.tile([*[np.nan] * len(self.names), 1], (count, 1)))
            measured.append((np.concatenate(parts), failures))
        return measured

    def trial(self, stretches: list[Stretch]) -> list[str] | str:
        """The names of its values, or else why it failed."""
        _, call = next(self._calls(stretches))[0]
        try:
            return list(call())
        except Exception as error:
            return _reason(error)

    def _calls(self, stretches: list[Stretch]) -> Iterator[list[tuple[int, Any]]]:
        """What the function sees of ten minutes does not depend on where segments end."""
        tables = read_around(self.beats, stretches, self.columns)
        for stretch, (beats, own) in zip(stretches, tables, strict=True):
            call = partial(self._call, stretch, SignalReader(self.cohort, stretch.channel), beats)
            parts = split_by_time(beats["time"][own.start : own.stop], SECONDS)
            yield [(len(own[part]), partial(call, own[part])) for part in parts]

    def _call(self, stretch: Stretch, read: SignalReader, beats: Columns, own: range) -> Columns:
        import xarray as xr

        channel, start = stretch.channel, beats["time"][own.start] // SECONDS * SECONDS
        first = max(round((start - MARGIN) * channel.fs), 0)
        samples = np.array(read(first, round((start + SECONDS + MARGIN) * channel.fs)))
        left, right = beats["time"].searchsorted([start - NEIGHBOURS, start + SECONDS + NEIGHBOURS])
        near = {
            n: c[left:right] - first / channel.fs if n in TIMES else c[left:right].copy()
            for n, c in beats.items()
        }
        shown = {
            n: SHOWN_BEAT[n].shown(c) for n, c in shown_beats(near, keep_doubtful=True).items()
        }
        signal = signal_name(channel.signal, channel.site)
        about = {"recording": stretch.recording, "channel": channel.name, "signal": signal}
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


def _tried(measure: _Measure, stretches: list[Stretch]) -> _Measure:
    """A function that fails on every one of the first channels is at fault itself."""
    outcome, firsts = "the store has no beats", [s for s in stretches if s.own == s.around[0]]
    for stretch in firsts[:TRIALS]:
        (names,) = execution.run("Trying the function", measure.trial, [[stretch]])
        if isinstance(names, list):
            return measure._replace(names=names)
        outcome = f"on {stretch.recording}, {names}"
    raise InputError(f"{measure.plugin.name} measured nothing: {outcome}")


def _store(change: Change, plugin: Plugin, name: str, overwrite: bool) -> dict[str, str]:
    """Measure the segments that are new, and again any in which the function failed."""
    results, snapshot = Results(change.snapshot), change.snapshot
    if (table := snapshot.tables.get(name)) and not overwrite:
        _check_same(change.location, name, table.parts.definition, plugin)
        stored = results.detected(name)
        stretches = stretches_of(
            results, results.detected(), stored.absent | stored.slices["failed"]
        )
        measure = _Measure.of(plugin, results, stretches)
        measure = measure._replace(names=table.parts.definition["given"][:-1])
    else:
        stretches = stretches_of(results, results.detected())
        measure = _tried(_Measure.of(plugin, results, stretches), stretches)
        table = Table.of(change.location, name, _definition(name, measure, snapshot))
        if plugin.unseen:
            logger.warning("%s; pass version= to add to this table later", plugin.unseen)
    # What a function that cannot be told apart has left in a checkpoint may be another's.
    own = [table.parts.definition, secrets.token_hex() if plugin.unseen else ""]
    jobs = {fingerprint(name, own, one.own.key): one for one in stretches}
    task = partial(_write, measure, table.parts, change.generation, part_rows(results.count))
    outcomes = change.work.compute(_STAGE, task, jobs, lambda one: one.own.rows, FEATURE_BEATS)
    change.commit(
        snapshot.with_tables(table.changed(Slice(*o["slice"]) for o in outcomes.values()))
    )
    return {recording: why for one in outcomes.values() for recording, why in one[FAILURE].items()}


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


def _definition(name: str, measure: _Measure, snapshot: Snapshot) -> dict[str, Any]:
    """In the table `features`, a column whose name is taken gets the measure's in front."""
    lowered = [one.lower() for one in measure.names]
    if clashes := [one for one in lowered if one in _LABELS or lowered.count(one) > 1]:
        raise InputError(f"{measure.plugin.name} returned {clashes[0]}, which is taken; rename it")
    taken = {feature.name.lower() for family in FAMILIES.values() for feature in family}
    others = [snapshot.tables[other].parts for other in measures(snapshot) if other != name]
    taken |= {one.lower() for parts in others for one in parts.types} | {FAILED}
    given = [*measure.names, FAILED]
    return {
        "function": measure.plugin.name,
        "version": measure.plugin.version,
        "given": given,
        "names": [f"{name}_{one}" if one.lower() in taken else one for one in given],
    }


def _write(
    measure: _Measure, parts: Parts, generation: int, size: int, jobs: dict[str, Stretch]
) -> Outcomes:
    measured = measure.of_each(stretches := list(jobs.values()))
    segments = [
        (stretch.own.key, dict(zip(parts.types, values.T, strict=True)))
        for stretch, (values, _) in zip(stretches, measured, strict=True)
    ]
    written = zip(jobs, parts.write(generation, segments, size), measured, strict=True)
    return {
        key: {"slice": one._replace(failed=bool(why)), FAILURE: why}
        for key, one, (_, why) in written
    }
