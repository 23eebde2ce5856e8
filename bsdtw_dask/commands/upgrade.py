"""Bringing a store to this version from its own signals, and mending what is damaged."""

import dataclasses
import logging
from contextlib import suppress
from functools import partial

import numpy as np

from bsdtw_dask import plugins
from bsdtw_dask.cohort.reports import Report
from bsdtw_dask.cohort.rereading import reread
from bsdtw_dask.commands import check as checking
from bsdtw_dask.commands.features import with_features
from bsdtw_dask.commands.run import Outcome
from bsdtw_dask.dataflow.finding import algorithm, find_beats
from bsdtw_dask.dataflow.jobs import Outcomes, Workplace
from bsdtw_dask.dataflow.planning import Planned, plan_series, selection_of
from bsdtw_dask.dataflow.reviewing import TASK_BEATS, with_series
from bsdtw_dask.dataflow.transaction import changing
from bsdtw_dask.errors import InputError
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location, PathLike
from bsdtw_dask.methods.settings import Settings, parse_settings
from bsdtw_dask.names import ECG
from bsdtw_dask.storage.catalogue import ChannelEntry, Problem
from bsdtw_dask.storage.cohort import cohort_of, entries_of
from bsdtw_dask.storage.features import families, measures
from bsdtw_dask.storage.parts import BEATS, Parts, Slice
from bsdtw_dask.storage.reading import read_slices
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.root import COHORT, kind_of_store
from bsdtw_dask.storage.series import Segment, Series, own_digest
from bsdtw_dask.storage.snapshot import Snapshot
from bsdtw_dask.version import __version__

logger = logging.getLogger(__name__)
Key = tuple[str, ...]
"""A series' identity without its companions, which an earlier version may not have used."""


def upgrade(store: PathLike, *, ecg: bool = False) -> dict[str, str]:
    """Bring a store to this version of the package, and repair any damage.

    Beats and features that this version finds in another way are computed again, from the store's
    own signals. The old ones stay until the new ones are complete, and a second call resumes.

    Parameters
    ----------
    store : path
        A cohort store or a results store.
    ecg : bool, default False
        Also find R peaks and pulse arrival times from now on. A lead that the store did not keep
        is read from its source. Edits and metadata stay.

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
    return {one.recording: one.reason for one in upgrade_store(Location.of(store), ecg).problems}


def upgrade_store(location: Location, ecg: bool = False) -> Outcome:
    """`upgrade`, with what it did."""
    with changing(location, kind := kind_of_store(location), "upgrade" + " --ecg" * ecg) as change:
        before, computed = change.snapshot, 0
        if ecg and kind == COHORT:
            raise InputError(f"{location}: it holds no beats; give --ecg to a results store")
        leads = selection_of(before.attributes["settings"] | {"ecg": True}) if ecg else None
        arrays = {*checking.damaged_signals(before, set())}
        parts = {
            file
            for table in before.tables.values()
            for file in checking.damaged_parts(table, set())
        }
        snapshot, problems = reread(change.signals_work, before, arrays, leads)
        if kind != COHORT:
            snapshot, computed = _upgrade_beats(change.work, snapshot, parts, ecg, problems)
            snapshot = _upgrade_features(change.work, snapshot, parts, problems)
        tags = dict(change.manifest.tags)
        for tag, name in tags.items() if parts or arrays else ():
            kept = change.manifest.open(location, name)
            tags[tag] = change.save_tag(_mended(kept, snapshot, parts, arrays))
        snapshot = change.commit(snapshot, tags, erase=True, new_view=True)
    for name in measures(snapshot):
        if len(snapshot.tables[name].slices) < len(before.tables[name].slices):
            notice = "the table %s has lost the rows of beats that changed, or were damaged"
            logger.warning(f"{notice}; run map_beats with name=%r again", name, name)
    return Outcome(Report(problems=problems), computed)


def _upgrade_beats(
    work: Workplace, snapshot: Snapshot, parts: set[str], ecg: bool, problems: list[Problem]
) -> tuple[Snapshot, int]:
    """`parts` are damaged. A series whose signals are gone keeps the beats that it has."""
    before, rows, how = snapshot.attributes, snapshot.series.rows(), algorithm()
    settings = Settings().stated() | before["settings"] | ({"ecg": True} if ecg else {})
    stated = {"algorithm": how, "version": __version__, "settings": settings}
    snapshot = snapshot.replace(attributes=before | stated)
    old = {_own(row): row for row in rows if row.segments}
    hurt = {one.key for one in snapshot.tables[BEATS].slices.rows(file=parts)}
    damaged = {key for key, row in old.items() if hurt & {one.key for one in row.segments}}
    for row in (row for row in rows if hurt & {one.reviewed_key for one in row.segments}):
        row.segments, row.edits = _unedited(row), "to be applied again"
    stale = damaged | {key for key, row in old.items() if row.algorithm != how}
    if ecg and not before["settings"].get("ecg"):  # these had the lead, but not its R peaks
        stale |= {key for key, row in old.items() if row.signal == "multi"}

    cohort, plan = _plan(snapshot) if stale or ecg else (work.store, [])
    waiting = _waiting(plan, old, stale)
    if ecg:
        problems += _without_lead(rows, plan, {problem.recording for problem in problems})
    if waiting:
        libraries = {} if stale == old.keys() else before["libraries"]
        snapshot = snapshot.replace(attributes=snapshot.attributes | {"libraries": libraries})
        snapshot, _ = find_beats(work, snapshot, cohort, _settings(snapshot), waiting)
    found = {_own(one.row): one.row for one in waiting if one.row.status == "ok"}
    problems += [Problem(o.row.recording, "failed", o.row.reason) for o in waiting if o.row.reason]
    if lost := sorted({old[key].recording for key in damaged - found.keys()}):
        raise InputError(
            f"{work.store}: the beats of {', '.join(lost)} are damaged, and cannot be found again "
            "without their signals; restore the store from a backup, or remove all of them"
        )
    if lone := len(stale - {_own(one.row) for one in waiting}):
        logger.warning("%d channels have lost their signals, so their beats stay as they are", lone)
    sound = [(old[key], new) for key, new in found.items() if key in old and key not in damaged]
    _keep_equal_segments(work, snapshot, sound)
    rows = [found.pop(_own(row), row) for row in rows] + list(found.values())
    return with_series(work, snapshot, rows), len(waiting)


def _own(row: Series) -> Key:
    return *row.identity[:-1], own_digest(row.digest)


def _unedited(row: Series) -> list[Segment]:
    return [Segment.unedited(segment.key, segment.beats) for segment in row.segments]


def _settings(snapshot: Snapshot) -> Settings:
    stated = dict(snapshot.attributes["settings"])
    del stated["channel"], stated["signal"]
    if version := stated.pop("method_version", None):
        plugin = plugins.installed(plugins.METHODS).get(stated["method"])
        if plugin is None or plugin.version != version:
            raise InputError(
                f"{snapshot.location}: its beats are from {stated['method']} ({version}), which is "
                "not installed; install that, or run the cohort again with --overwrite"
            )
    return parse_settings(stated)


def _plan(snapshot: Snapshot) -> tuple[Location, list[Planned]]:
    settings, selection = _settings(snapshot), selection_of(snapshot.attributes["settings"])
    try:
        cohort = cohort_of(snapshot)
    except InputError as error:
        logger.warning("%s", error)
        return snapshot.location, []
    selection = selection.after_intake() if snapshot.has_inner_cohort else selection
    return Location(cohort.path), plan_series(entries_of(cohort), selection, settings)


def _waiting(plan: list[Planned], old: dict[Key, Series], stale: set[Key]) -> list[Planned]:
    """The series that are stale or have a new companion, and new leads, under the old labels."""
    labels, waiting = {o.row.recording: old[key] for o in plan if (key := _own(o.row)) in old}, []
    for one in (one for one in plan if one.row.recording in labels):
        new, same = one.row, old.get(_own(one.row))
        new.subject, new.metadata = labels[new.recording].subject, labels[new.recording].metadata
        new.arrival = same.arrival if same else None
        if _own(new) in stale or (same.digest != new.digest if same else new.signal == ECG):
            waiting.append(one)
    return waiting


def _without_lead(rows: list[Series], plan: list[Planned], listed: set[str]) -> list[Problem]:
    """The recordings that get no R peaks, but for those that are `listed` already."""
    leads = {row.recording for row in (*rows, *(one.row for one in plan)) if row.signal == ECG}
    names = {row.recording for row in rows if row.segments} - leads - listed
    gone = names - {one.row.recording for one in plan}
    remedy = "its signals are gone, so no ECG was added; run its source again with --ecg --refresh"
    problems = [Problem(name, "failed", f"{name}: {remedy}") for name in sorted(gone)]
    return problems + [
        Problem(n, "skipped", f"{n}: it has no ECG lead") for n in sorted(names - gone)
    ]


def _keep_equal_segments(
    work: Workplace, snapshot: Snapshot, pairs: list[tuple[Series, Series]]
) -> None:
    """Where the beats came out as they were, the old segments stay, and so their features do."""
    beats, jobs, rows = snapshot.tables[BEATS], {}, {}
    slices = {one.key: one for one in beats.slices.rows()}
    for old, new in pairs if families(snapshot) or measures(snapshot) else ():
        if old.detected["beat_count"] == new.detected["beat_count"] > 0:
            rows[key := fingerprint(old.segments, new.segments)] = old, new
            jobs[key] = [[slices[segment.key] for segment in row.segments] for row in (old, new)]
    task = partial(_compare, beats.parts)
    outcomes = work.compute(
        "Comparing beats", task, jobs, lambda pair: sum(one.rows for one in pair[0]), TASK_BEATS
    )
    for old, new in (rows[key] for key, outcome in outcomes.items() if outcome["equal"]):
        new.segments = _unedited(old)


def _compare(parts: Parts, jobs: dict[str, list[list[Slice]]]) -> Outcomes:
    def is_equal(pair: list[list[Slice]], name: str) -> bool:
        old, new = (read_slices(parts, slices, [name])[name] for slices in pair)
        return np.array_equal(old, new, equal_nan=True)

    return {k: {"equal": all(is_equal(pair, n) for n in parts.types)} for k, pair in jobs.items()}


def _upgrade_features(
    work: Workplace, snapshot: Snapshot, parts: set[str], problems: list[Problem]
) -> Snapshot:
    """A series whose signals are gone keeps its features. The commit computes derived rows."""
    for table in (table for name, table in snapshot.tables.items() if name != BEATS):
        unread = table.slices.rows(failed=[True]) if table.parts.is_derived else []
        damaged = [one.key for one in (*table.slices.rows(file=parts), *unread)]
        snapshot = snapshot.with_tables(table.changed(drop=damaged))
    if not families(snapshot):
        return snapshot
    results = Results(snapshot)
    has_signal = np.zeros(len(results), bool)
    for series in range(len(results)):
        with suppress(InputError):
            has_signal[series] = bool(results.channels(series))
    try:
        return with_features(work, snapshot, (), has_signal[results.segments["series"].to_numpy()])
    except InputError as error:
        problems.append(Problem("features", "failed", str(error)))
        return snapshot


def _mended(tag: Snapshot, sound: Snapshot, parts: set[str], arrays: set[str]) -> Snapshot:
    """A tag that shares damaged files takes their repair, as far as that holds the same."""
    for name, table in tag.tables.items():
        keys, ours = [one.key for one in table.slices.rows(file=parts)], sound.tables.get(name)
        same = ours and ours.parts.definition == table.parts.definition
        if (
            ours
            and same
            and not table.parts.is_derived
            and len(again := ours.slices.rows(key=keys)) == len(keys)
        ):
            tag = tag.with_tables(table.changed(again))
        elif table.parts.is_derived:
            tag = tag.with_tables(table.changed(drop=keys))
    copies = {c.digest: c for entry in sound.entries() for c in entry.channels}
    numerics = {n.stored.digest: n.stored for entry in sound.entries() for n in entry.numerics}

    def mended(channel: ChannelEntry) -> ChannelEntry:
        is_damaged = any(stored.array in arrays for stored in channel.arrays)
        copy = copies.get(channel.digest, channel) if is_damaged else channel
        return channel.with_samples_of(copy)

    for name in ("catalogue", "sources"):
        entries = tag.lists[name].rows(arrays=arrays)
        entries = [dataclasses.replace(e, channels=tuple(map(mended, e.channels))) for e in entries]
        damaged = {n.stored.array: n.stored.digest for e in entries for n in e.numerics}
        repaired = {a: numerics[d] for a, d in damaged.items() if a in arrays and d in numerics}
        tag = tag.replace(
            **{name: tag.lists[name].changed(e.with_arrays(repaired) for e in entries)}
        )
    return tag
