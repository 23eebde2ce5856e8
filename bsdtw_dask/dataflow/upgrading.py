"""Bringing a store to this version from its own signals, and mending what is damaged."""

import logging
from functools import partial
from typing import Any

import numpy as np

from bsdtw_dask import plugins
from bsdtw_dask.dataflow import checking
from bsdtw_dask.dataflow.changes import Change, changing
from bsdtw_dask.dataflow.detecting import Outcome
from bsdtw_dask.dataflow.finding import algorithm, find_beats
from bsdtw_dask.dataflow.ingesting import signals_workplace
from bsdtw_dask.dataflow.jobs import Outcomes, Workplace
from bsdtw_dask.dataflow.measuring_features import with_features
from bsdtw_dask.dataflow.planning import Planned, plan_series, selection_of
from bsdtw_dask.dataflow.rereading import reread
from bsdtw_dask.dataflow.reviewing import TASK_BEATS, with_series
from bsdtw_dask.errors import InputError
from bsdtw_dask.methods.settings import Settings, parse_settings
from bsdtw_dask.names import ECG
from bsdtw_dask.storage.catalogue import Problem, fingerprint
from bsdtw_dask.storage.cohort import cohort_of, entries_of
from bsdtw_dask.storage.features import families, measures
from bsdtw_dask.storage.location import Location, PathLike
from bsdtw_dask.storage.parts import BEATS, Parts, Slice
from bsdtw_dask.storage.reading import read_slices
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.root import COHORT, kind_of_store
from bsdtw_dask.storage.series import Segment, Series, own_digest
from bsdtw_dask.storage.snapshot import Snapshot
from bsdtw_dask.version import __version__

logger = logging.getLogger(__name__)
Damage = dict[str, list[Slice]]
"""By table, the slices whose parts are damaged."""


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
        before = snapshot = change.snapshot
        if ecg and kind == COHORT:
            raise InputError(f"{location}: it holds no beats; give --ecg to a results store")
        wanted = selection_of(before.attributes["settings"] | {"ecg": True}) if ecg else None
        arrays = checking.damaged_signals(snapshot, set())
        snapshot, problems = reread(signals_workplace(change), snapshot, arrays, wanted)
        damage = {}
        for name, table in snapshot.tables.items():
            broken = checking.damaged_parts(table.parts, table.slices.rows(), set())
            damage[name] = table.slices.rows(file=broken)
        computed = 0
        if kind != COHORT:
            snapshot, computed = _upgrade_beats(change.work, snapshot, damage, ecg, problems)
            snapshot = _upgrade_features(change.work, snapshot, damage, problems)
        tags = _mended_tags(change, snapshot, damage, set(arrays))
        snapshot = change.commit(snapshot, tags, erase=True, new_view=True)
    for name in measures(snapshot):
        lost = {*before.tables[name].slices.column("key")} - {
            *snapshot.tables[name].slices.column("key")
        }
        if lost:
            logger.warning(
                "the table %s has lost the rows of beats that changed, or were damaged; run "
                "map_beats with name=%r again",
                name,
                name,
            )
    return Outcome(problems, computed)


def _upgrade_beats(
    work: Workplace, snapshot: Snapshot, damage: Damage, ecg: bool, problems: list[Problem]
) -> tuple[Snapshot, int]:
    """A series whose signals are gone keeps the beats that it has."""
    before, rows = snapshot.attributes, snapshot.series.rows()
    settings = Settings().stated() | before["settings"] | ({"ecg": True} if ecg else {})
    stated = {"algorithm": algorithm(), "version": __version__, "settings": settings}
    hurt = {one.key for one in damage[BEATS]}
    damaged = {row.identity for row in rows if hurt & {s.key for s in row.segments}}
    for row in (row for row in rows if hurt & {s.reviewed_key for s in row.segments}):
        row.segments, row.edits = [Segment.unedited(*s[:2]) for s in row.segments], "damaged"
    stale = {
        r.identity for r in rows if r.segments and r.algorithm != stated["algorithm"]
    } | damaged
    if settings["ecg"] != before["settings"].get("ecg", False):
        stale |= {row.identity for row in rows if row.signal == "multi"}
    if all(row.algorithm != stated["algorithm"] for row in rows):
        stated["libraries"] = {}
    snapshot = snapshot.replace(attributes=before | stated)

    cohort, plan = _plan(snapshot) if stale or ecg else (work.store, [])
    old, waiting = {_own(row): row for row in rows if row.segments}, []
    labelled = {one.row.recording: old[key] for one in plan if (key := _own(one.row)) in old}
    for one in plan:
        same, new = old.get(_own(one.row)), one.row
        is_lead = same is None and new.signal == ECG and new.recording in labelled
        if is_lead or (same and (same.identity in stale or same.digest != new.digest)):
            new.subject, new.metadata = (
                getattr(labelled[new.recording], n) for n in ("subject", "metadata")
            )
            waiting.append(one)
    if ecg:
        problems += _without_lead(snapshot, rows, plan, {one.recording for one in problems})
    if waiting:
        snapshot, _ = find_beats(work, snapshot, cohort, _settings(snapshot), waiting)
    found = {_own(one.row): one.row for one in waiting if one.row.status == "ok"}
    failed = [one.row for one in waiting if one.row.status != "ok"]
    problems += [Problem(row.recording, "failed", row.reason) for row in failed]
    if lost := sorted(
        {r.recording for r in rows if r.identity in damaged and _own(r) not in found}
    ):
        raise InputError(
            f"{work.store}: the beats of {', '.join(lost)} are damaged, and cannot be found again "
            "without their signals; restore the store from a backup, or run their sources again"
        )
    if lone := sum(row.identity in stale and _own(row) not in found for row in rows) - len(failed):
        logger.warning("%d channels have lost their signals, so their beats stay as they are", lone)
    pairs = [(old[key], new) for key, new in found.items() if key in old]
    for earlier, new in pairs:
        new.arrival = earlier.arrival
    _keep_equal_segments(work, snapshot, [p for p in pairs if p[0].identity not in damaged])
    rows = [found.pop(_own(row), row) for row in rows] + list(found.values())
    return with_series(work, snapshot, rows), len(waiting)


def _own(row: Series) -> tuple[str, ...]:
    """Its identity without companions, which an earlier version may not have used."""
    return *row.identity[:-1], own_digest(row.digest)


def _settings(snapshot: Snapshot) -> Settings:
    stated = {
        n: v for n, v in snapshot.attributes["settings"].items() if n not in ("channel", "signal")
    }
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


def _without_lead(
    snapshot: Snapshot, rows: list[Series], plan: list[Planned], listed: set[str]
) -> list[Problem]:
    """The recordings that get no R peaks, but for those that are `listed` already."""
    planned = {one.row.recording for one in plan}
    leads = {row.recording for row in (*rows, *(one.row for one in plan)) if row.signal == ECG}
    absent = (
        "its source has no ECG lead"
        if snapshot.has_inner_cohort
        else "its cohort has no ECG lead for it"
    )
    gone = "its signals are gone, so no ECG was added; run its source again with --ecg --refresh"
    return [
        Problem(name, "skipped", f"{name}: {absent}")
        if name in planned
        else Problem(name, "failed", f"{name}: {gone}")
        for name in sorted({row.recording for row in rows if row.segments} - leads - listed)
    ]


def _keep_equal_segments(
    work: Workplace, snapshot: Snapshot, pairs: list[tuple[Series, Series]]
) -> None:
    """Where the beats came out as they were, the old segments stay, and so their features do."""
    if len(snapshot.tables) == 1:
        return
    beats, jobs, rows = snapshot.tables[BEATS], {}, {}
    slices = {one.key: one for one in beats.slices.rows()}
    for pair in (
        p for p in pairs if p[0].detected["beat_count"] == p[1].detected["beat_count"] > 0
    ):
        rows[key := fingerprint([row.segments for row in pair])] = pair
        jobs[key] = [[slices[segment.key] for segment in row.segments] for row in pair]
    task = partial(_compare, beats.parts)
    outcomes = work.compute(
        "Comparing beats", task, jobs, lambda j: sum(s.rows for s in j[0]), TASK_BEATS
    )
    for old, new in (rows[key] for key, outcome in outcomes.items() if outcome["equal"]):
        new.segments = [Segment.unedited(*segment[:2]) for segment in old.segments]


def _compare(parts: Parts, jobs: dict[str, list[list[Slice]]]) -> Outcomes:
    def are_equal(pair: list[list[Slice]], name: str) -> bool:
        old, new = (read_slices(parts, slices, [name])[name] for slices in pair)
        return np.array_equal(old, new, equal_nan=True)

    return {
        key: {"equal": all(are_equal(pair, n) for n in parts.types)} for key, pair in jobs.items()
    }


def _upgrade_features(
    work: Workplace, snapshot: Snapshot, damage: Damage, problems: list[Problem]
) -> Snapshot:
    for name in snapshot.tables.keys() - {BEATS}:
        snapshot = snapshot.with_tables(
            snapshot.tables[name].changed(drop=[s.key for s in damage[name]])
        )
    if not families(snapshot):
        return snapshot
    results = Results(snapshot)

    def has_signal(series: int) -> bool:
        try:
            return bool(results.channels(series))
        except InputError:
            return False

    among = np.array([*map(has_signal, range(len(results))), False])[
        results.segments["series"].to_numpy()
    ]
    try:
        return with_features(work, snapshot, among=among)
    except InputError as error:
        problems.append(Problem("features", "failed", str(error)))
        return snapshot


def _mended_tags(
    change: Change, mended: Snapshot, damage: Damage, arrays: set[str]
) -> dict[str, str]:
    """A tag that shares a damaged file takes the repair, as far as that holds the same."""
    tags: dict[str, Any] = dict(change.manifest.tags)
    for tag, name in tags.items() if arrays or any(damage.values()) else ():
        snapshot = change.manifest.open(change.location, name)
        for table in (t for n, t in snapshot.tables.items() if n in mended.tables):
            name, files = table.parts.table, {one.file for one in damage[table.parts.table]}
            keys = [one.key for one in table.slices.rows(file=files)]
            again = mended.tables[name].slices.rows(key=keys)
            if (
                len(again) == len(keys)
                and table.parts.definition == mended.tables[name].parts.definition
            ):
                snapshot = snapshot.with_tables(table.changed(again))
        sound = {c.digest: c for entry in mended.catalogue.rows() for c in entry.channels}
        entries = [
            entry.with_arrays(
                [sound.get(c.digest, c) if c.array in arrays else c for c in entry.channels]
            )
            for entry in snapshot.catalogue.rows()
        ]
        tags[tag] = change.save(snapshot.replace(catalogue=snapshot.catalogue.changed(entries)))[1]
    return tags
