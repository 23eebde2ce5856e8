"""Bringing a store to this version from its own signals, and mending what is damaged."""

import dataclasses
import logging
from functools import partial
from typing import Any

from bsdtw_dask import plugins
from bsdtw_dask.dataflow import execution, measuring_features
from bsdtw_dask.dataflow.committing import Change, libraries, same_attributes
from bsdtw_dask.dataflow.detecting import Outcome, Run, selection_for
from bsdtw_dask.dataflow.ingesting import writing
from bsdtw_dask.dataflow.planning import Series, identity, plan_series
from bsdtw_dask.errors import InputError
from bsdtw_dask.methods.settings import Settings, parse_settings
from bsdtw_dask.readers.accelerometer import read_source
from bsdtw_dask.readers.discovery import discover
from bsdtw_dask.readers.formats import registry
from bsdtw_dask.storage import editions, feature_arrays
from bsdtw_dask.storage.arrays import chunk_rows
from bsdtw_dask.storage.catalogue import ChannelEntry, Problem, RecordingEntry, fingerprint
from bsdtw_dask.storage.cohort import (
    Catalogue,
    commit_catalogue,
    entries_of,
    read_catalogue,
    sweep_cohort,
)
from bsdtw_dask.storage.location import Location, PathLike
from bsdtw_dask.storage.lock import Lock
from bsdtw_dask.storage.results import INNER_COHORT, BeatReader, Results, own_digest
from bsdtw_dask.storage.root import COHORT, format_of, kind_of_store
from bsdtw_dask.storage.rows import Row, rows_of
from bsdtw_dask.storage.signals import SignalReader, SignalWriter
from bsdtw_dask.storage.variables import OWNER
from bsdtw_dask.version import __version__

logger = logging.getLogger(__name__)


def upgrade(store: PathLike) -> dict[str, str]:
    """Bring a store to this version of the package, and repair any damaged chunk.

    Beats and features are computed again from the store's own signals. The old ones stay until the
    new ones are complete, and a second call resumes.

    Parameters
    ----------
    store : path
        A cohort store or a results store.

    Returns
    -------
    dict of str to str
        For each recording that could not be brought up to date, the reason.

    Examples
    --------
    >>> import bsdtw_dask
    >>> bsdtw_dask.upgrade("results.zarr")
    {}
    """
    return {one.recording: one.reason for one in upgrade_store(Location.of(store)).problems}


def upgrade_store(location: Location) -> Outcome:
    """`upgrade`, with what it did."""
    with writing(location, kind := kind_of_store(location)) as lock:
        cohort = location if kind == COHORT else location / INNER_COHORT
        problems = _upgrade_cohort(cohort, lock) if format_of(cohort) else []
        if kind == COHORT:
            return Outcome(problems, 0)
        outcome = _upgrade_beats(Results(location), lock)
        try:
            _upgrade_features(Results(location), lock)
        except InputError as error:
            problems.append(Problem("features", "failed", str(error)))
    return Outcome([*problems, *outcome.problems], outcome.computed)


def _upgrade_cohort(cohort: Location, lock: Lock) -> list[Problem]:
    old, entries, problems = read_catalogue(cohort), [], []
    batches = list(
        execution.batched(old.entries, lambda e: 1e6 + sum(c.samples for c in e.channels), 1e8)
    )
    for repaired in execution.run_in_order("Checking signals", partial(_repair, cohort), batches):
        entries += [entry for entry, _ in repaired]
        problems += [Problem(entry.name, "failed", reason) for entry, reason in repaired if reason]
    lock.confirm()
    if old.complete:
        sweep_cohort(cohort, commit_catalogue(cohort, old, Catalogue(entries, old.subjects)))
    return problems


def _repair(cohort: Location, entries: list[RecordingEntry]) -> list[tuple[RecordingEntry, str]]:
    """Each recording with its damaged channels read again, and why one could not be."""
    repaired = []
    for entry in entries:
        channels, reason = list(entry.channels), ""
        for index, channel in enumerate(entry.channels):
            try:
                SignalReader(cohort, channel).check()
            except InputError:
                try:
                    channels[index] = _read_again(cohort, entry, channel)
                except InputError as error:
                    reason = f"{entry.name}, {channel.name}: its signal is damaged, and {error}"
        repaired.append((dataclasses.replace(entry, channels=tuple(channels)), reason))
    return repaired


def _read_again(cohort: Location, entry: RecordingEntry, channel: ChannelEntry) -> ChannelEntry:
    source = discover([entry.source])[0]
    with registry.errors_naming(source.file):
        for recording in read_source(source, channel.fs):
            names = [waveform.name for waveform in recording.waveforms]
            if recording.part == entry.part and channel.name in names:
                waveform = recording.waveforms[index := names.index(channel.name)]
                writer = SignalWriter(
                    cohort, fingerprint(channel.array), waveform.fs, waveform.coding
                )
                for _, samples in recording.blocks([index]):
                    writer.append(samples)
                again = writer.close(channel.name, channel.signal, channel.units)
                if again.digest == channel.digest:
                    return again
        raise InputError("it no longer holds those samples; restore it, or run it with --refresh")


def _upgrade_beats(results: Results, lock: Lock) -> Outcome:
    """A series whose signals are gone keeps the beats that it has."""
    rows, size = rows_of(results), chunk_rows(results.arrays["time"])
    check = partial(_read_beats, results.stored_reader, [*results.columns, OWNER.name], size)
    damaged = _damaged(check, list(range(-(-results.count // size))))
    stale, place = [], 0
    for row in rows:
        hurt = row.count and damaged & set(
            range(place // size, (place + row.count - 1) // size + 1)
        )
        if row.status == "ok" and (hurt or row.figures["found_by"] != __version__):
            stale.append(row)
        place += row.count
    change = Change(results.location, results, lock)
    run = _run_of(results) if stale else None
    plan = _plan(results, run) if run else {}
    waiting = [
        Series(dataclasses.replace(r, digest=plan[_own(r)].row.digest), plan[_own(r)].inputs)
        for r in stale
        if _own(r) in plan
    ]
    cohort = Location(results.cohort.path) if waiting else results.location
    computed, problems = change.find_beats(cohort, run.settings, waiting, None) if run else 0, []
    for new in (series.row for series in waiting):
        old = rows[index := new.stored or 0]
        if new.status != "ok":
            problems.append(Problem(new.recording, "failed", new.reason))
            continue
        same = (old.figures["found_by"], old.count) == (__version__, new.count)
        rows[index] = dataclasses.replace(new, stored=new.stored if same else None)
    if lone := len(stale) - len(waiting):
        logger.warning("%d channels have lost their signals, so their beats stay as they are", lone)
    attributes: dict[str, Any] = same_attributes(results) | {"version": __version__}
    attributes["settings"] = Settings().stated() | attributes["settings"]
    attributes["libraries"] = libraries(rows, results)
    change.write(rows, damaged=damaged).commit(attributes)
    return Outcome(problems, computed)


def _own(row: Row) -> tuple[str, ...]:
    """Its identity without companions, which an earlier version may not have used."""
    return *identity(row)[:-1], own_digest(row.digest)


def _run_of(results: Results) -> Run:
    stated = dict(results.attributes["settings"])
    channel, signal = stated.pop("channel"), stated.pop("signal")
    if version := stated.pop("method_version", None):
        plugin = plugins.installed(plugins.METHODS).get(stated["method"])
        if plugin is None or plugin.version != version:
            raise InputError(
                f"{results.location}: its beats are from {stated['method']} ({version}), which is "
                "not installed; install that, or run the cohort again with --overwrite"
            )
    settings = parse_settings(stated)
    selection = selection_for(settings, channel, signal)
    inner = results.attributes["cohort"] == [INNER_COHORT]  # chosen on the way in
    return Run(settings, selection.after_intake() if inner else selection)


def _plan(results: Results, run: Run) -> dict[Any, Series]:
    try:
        entries = entries_of(results.cohort)
    except InputError as error:
        logger.warning("%s", error)
        return {}
    return {
        _own(series.row): series for series in plan_series(entries, run.selection, run.settings)
    }


def _upgrade_features(results: Results, lock: Lock) -> None:
    if not (families := feature_arrays.stored_families(results)):
        return
    shards = [
        (n, start) for n, m in families.items() for start in range(0, m["shape"][0], chunk_rows(m))
    ]
    if damaged := _damaged(partial(_read_features, results.location, families), shards):
        if lost := {name for name, _ in damaged} & {*feature_arrays.measures(results)}:
            logger.warning("%s was damaged; `map_beats` measures it again", ", ".join(sorted(lost)))
            editions.commit_features(results, {n: m for n, m in families.items() if n not in lost})
            editions.collect_garbage(results.location)
        measuring_features.repair_features(results, sorted(d for d in damaged if d[0] not in lost))
    if any(m["shape"][0] < results.count for m in measuring_features.built_in(results).values()):
        measuring_features.extend_features(results.location, lock, [], False)


def _damaged(check: Any, parts: list[Any]) -> set[Any]:
    batches = [parts[first : first + 16] for first in range(0, len(parts), 16)]
    return {
        part
        for found in execution.run("Checking results", partial(_failing, check), batches)
        for part in found
    }


def _failing(check: Any, parts: list[Any]) -> list[Any]:
    failing = []
    for part in parts:
        try:
            check(part)
        except InputError:
            failing.append(part)
    return failing


def _read_beats(reader: BeatReader, names: list[str], size: int, chunk: int) -> None:
    reader.read(names, chunk * size, (chunk + 1) * size)


def _read_features(results: Location, families: dict[str, Any], shard: tuple[str, int]) -> None:
    family, start = shard
    feature_arrays.read_family(
        results, family, families[family], [(start, start + chunk_rows(families[family]))]
    )
