"""Bringing a store to this version from its own signals, and mending what is damaged."""

import logging
from contextlib import suppress
from functools import partial

import numpy as np
import pyarrow.compute as pc

from bsdtw_dask.cohort.erasure.withdrawn import erase_withdrawn, holds_withdrawn
from bsdtw_dask.cohort.intake.rereading import reread
from bsdtw_dask.cohort.reports import Report
from bsdtw_dask.commands.damage import Damage, mended, without_damaged
from bsdtw_dask.commands.features import ask_for_features
from bsdtw_dask.commands.following import stored_settings
from bsdtw_dask.commands.recovery import recover
from bsdtw_dask.commands.run import Outcome
from bsdtw_dask.dataflow.checkpoints import Stage
from bsdtw_dask.dataflow.series import Renew, own_identity, selection_of
from bsdtw_dask.dataflow.tables.beats import Detector, algorithm
from bsdtw_dask.dataflow.tables.derived import derived_tables
from bsdtw_dask.dataflow.tables.features import declare_features
from bsdtw_dask.dataflow.transaction import Transaction, changing
from bsdtw_dask.dataflow.update import Goal, Updated, update_tables
from bsdtw_dask.errors import InputError
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location, PathLike
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.names import ECG
from bsdtw_dask.storage.catalogue.recordings import Problem
from bsdtw_dask.storage.features import families, measures
from bsdtw_dask.storage.parts import BEATS, Parts, Slice
from bsdtw_dask.storage.reading import read_slices
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.root import COHORT, kind_of_store
from bsdtw_dask.storage.series import Segment, Series, segments_of
from bsdtw_dask.storage.signal_store import SignalStore
from bsdtw_dask.storage.snapshot import Snapshot
from bsdtw_dask.version import __version__

logger = logging.getLogger(__name__)
TASK_BEATS = 2**19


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
    """`upgrade`, with what it did. It drops the keys of damaged parts, and asks for all keys."""
    kind = kind_of_store(location)
    command = "upgrade" + " --ecg" * ecg
    recover(location)
    with changing(location, kind, command) as transaction:
        before = transaction.snapshot
        if ecg and kind == COHORT:
            raise InputError(f"{location}: it holds no beats; give --ecg to a results store")
        leads = selection_of(before.attributes["settings"] | {"ecg": True}) if ecg else None
        (damage := Damage()).search(before)
        problems, computed = reread(transaction, damage.arrays, leads), 0
        if kind != COHORT:
            transaction.snapshot = without_damaged(transaction.snapshot, damage)
            updated = _upgrade_tables(transaction, ecg)
            problems, computed = problems + updated.problems, updated.series
            problems += _without_lead(transaction.snapshot, problems) if ecg else []
        problems += _repair_tags(transaction, damage, problems)
        transaction.has_erased = transaction.rewrites_view = True
        transaction.commit()
    for name in measures(transaction.snapshot):
        if len(transaction.snapshot.tables[name].slices) < len(before.tables[name].slices):
            notice = "the table %s has lost the rows of beats that changed, or were damaged"
            logger.warning(f"{notice}; run map_beats with name=%r again", name, name)
    return Outcome(Report(problems=problems), computed)


def _repair_tags(transaction: Transaction, damage: Damage, listed: list[Problem]) -> list[Problem]:
    """A tag takes what it can from the present snapshot, and the rest is made again.

    After a recovery, it may also hold someone who has withdrawn.
    """
    present, problems = transaction.snapshot, []
    for file, tag in transaction.tagged().items():
        damage.search(tag)
        if not (damage.tables_in(tag) or tag.arrays(damage.arrays)):
            continue
        name = "the tag " + min(name for name, kept in transaction.tags.items() if kept == file)
        transaction.snapshot = mended(tag, present, damage)
        unread = reread(transaction, damage.arrays, None)
        reasons = [one.reason for one in unread if one not in listed]
        reasons += _compute_again(transaction, damage)
        problems += [Problem(name, "failed", f"in {name}, {reason}") for reason in reasons]
        transaction.replace_tagged(file, transaction.snapshot)
    transaction.snapshot = present
    tags = [tag.replace(withdrawn=present.withdrawn) for tag in transaction.tagged().values()]
    if any(map(holds_withdrawn, [present, *tags])):
        erase_withdrawn(transaction)
    return problems


def _compute_again(transaction: Transaction, damage: Damage) -> list[str]:
    """A tag's damaged tables, if they will be what they were. Returns why any stay damaged."""
    tag = transaction.snapshot
    if not (damaged := damage.tables_in(tag)):
        return []
    ours = declare_features(families(tag)).outputs
    is_ours = all(tag.tables[name].parts.definition == ours[name] for name in families(tag))
    if is_ours and tag.attributes["algorithm"] == algorithm() and {*damaged} <= {BEATS, *ours}:
        transaction.snapshot = without_damaged(tag, damage)
        with suppress(InputError):  # its signals are gone
            if not _upgrade_tables(transaction, ecg=False).problems:
                transaction.change(attributes=tag.attributes)
                return []
    transaction.snapshot = tag
    return [
        f"damaged rows of {', '.join(damaged)} cannot be made again as they were; restore the "
        "store from a backup, or delete the tag"
    ]


def _upgrade_tables(transaction: Transaction, ecg: bool) -> Updated:
    """A series whose signals are gone keeps the beats and the features that it has."""
    before = transaction.snapshot
    recordings = {*transaction.snapshot.series.column("recording")}
    goal = _renewal(transaction, ecg)
    signals = SignalStore.if_any(transaction.snapshot)
    if has_values := families(before) or measures(before):  # equal beats keep them, so those first
        updated = update_tables(
            transaction, recordings, Goal([], goal.policy, goal.detector), signals
        )
        _keep_equal_segments(transaction, before, updated.searched)
        updated.problems += update_tables(
            transaction, recordings, Goal(goal.tables), signals
        ).problems
    else:
        updated = update_tables(transaction, recordings, goal, signals)
    _check_beats(transaction, updated)
    if has_values and families(before):
        table = ask_for_features(transaction)
        results = Results(transaction.snapshot)
        with_signals = {*results["recording"][results.has_signals]}
        updated.problems += update_tables(
            transaction, with_signals, Goal([table]), signals
        ).problems
    return updated


def _renewal(transaction: Transaction, ecg: bool) -> Goal:
    """Give the store this version's attributes, and say how its series are to follow them."""
    snapshot, how = transaction.snapshot, algorithm()
    stored = snapshot.attributes["settings"]
    stated = Settings().stated() | stored | ({"ecg": True} if ecg else {})
    algorithms = {*snapshot.series.select(["algorithm"], status=["ok"])["algorithm"].to_pylist()}
    attributes = {"algorithm": how, "version": __version__, "settings": stated}
    is_replaced = how not in algorithms and SignalStore.if_any(snapshot)
    transaction.change(
        attributes=snapshot.attributes | attributes | ({"libraries": {}} if is_replaced else {})
    )
    if not (ecg or algorithms - {how} or _with_lost_beats(snapshot)):
        return Goal(derived_tables())
    settings = stored_settings(transaction.snapshot)
    selection = selection_of(stated)
    selection = selection.after_intake() if snapshot.has_inner_cohort else selection
    policy = Renew(settings, selection, how, adds_lead=ecg and not stored.get("ecg"))
    return Goal(derived_tables(), policy, Detector.of(settings))


def _with_lost_beats(snapshot: Snapshot) -> list[str]:
    """The recordings that have a segment whose beats are in no part."""
    series = snapshot.series.columns("recording", "segments")
    segments = segments_of(series["segments"]).filter(pc.field("beats") > 0)
    held = snapshot.tables[BEATS].slices.columns("key")["key"]
    lost = segments["series"].filter(pc.invert(pc.is_in(segments["key"], held)))
    return sorted({*series["recording"].take(lost).to_pylist()})


def _check_beats(transaction: Transaction, updated: Updated) -> None:
    """Refuse to commit without beats that the store had, and say which stay as they were."""
    snapshot = transaction.snapshot
    if lost := _with_lost_beats(snapshot):
        raise InputError(
            f"{transaction.location}: the beats of {', '.join(lost)} are damaged, and cannot be "
            "found again without their signals; restore the store from a backup, or remove all of "
            "them"
        )
    rows = snapshot.series.select(["recording", "algorithm"], status=["ok"])
    tried = {*updated.searched}
    old = rows["recording"].filter(
        pc.not_equal(rows["algorithm"], snapshot.attributes["algorithm"])
    )
    if lone := sum(name not in tried for name in old.to_pylist()):
        logger.warning("%d channels have lost their signals, so their beats stay as they are", lone)


def _without_lead(snapshot: Snapshot, listed: list[Problem]) -> list[Problem]:
    """The recordings that have got no R peaks, but for those that are `listed` already."""
    results = Results(snapshot)
    recordings, signals = results["recording"], results.signals_if_any or ()
    names = {*recordings[results.analysed]} - {*recordings[results["signal"] == ECG]}
    remedy = "its signals are gone, so no ECG was added; run its source again with --ecg --refresh"
    return [
        Problem(name, "skipped", f"{name}: it has no ECG lead")
        if name in signals
        else Problem(name, "failed", f"{name}: {remedy}")
        for name in sorted(names - {problem.recording for problem in listed})
    ]


def _keep_equal_segments(transaction: Transaction, before: Snapshot, recordings: list[str]) -> None:
    """Where the beats came out as they were, the old segments stay, and so their features do."""
    snapshot, jobs, pairs = transaction.snapshot, {}, {}
    beats = snapshot.tables[BEATS]
    rows = snapshot.series.rows(recording=recordings)
    earlier = {own_identity(row): row for row in before.series.rows(recording=recordings)}
    slices = {one.key: one for one in beats.slices.rows()}
    sound = {*before.tables[BEATS].slices.column("key")}
    for new in (row for row in rows if row.detected.beat_count and own_identity(row) in earlier):
        old = earlier[own_identity(new)]
        keys = [[segment.key for segment in row.segments] for row in (old, new)]
        if (
            old.detected.beat_count == new.detected.beat_count
            and keys[0] != keys[1]
            and {*keys[0]} <= sound
        ):
            pairs[key := fingerprint(keys)] = old, new
            jobs[key] = [[slices[key] for key in own] for own in keys]
    task = partial(_are_equal, beats.parts)
    stage = Stage(
        "Comparing beats", task, bool, lambda pair: sum(one.rows for one in pair[0]), TASK_BEATS
    )
    for key, is_equal in transaction.checkpoints.run(stage, jobs).items():
        if is_equal:
            _restore_segments(*pairs[key])
    transaction.change(series=snapshot.series.changed(rows))


def _restore_segments(old: Series, new: Series) -> None:
    """The planner then applies the edits to them."""
    new.segments = [Segment.unedited(segment.key, segment.beats) for segment in old.segments]
    new.reviewed, new.edits = new.detected, ""


def _are_equal(parts: Parts, jobs: list[list[list[Slice]]]) -> list[bool]:
    def is_equal(pair: list[list[Slice]], name: str) -> bool:
        old, new = (read_slices(parts, slices, [name])[name] for slices in pair)
        return np.array_equal(old, new, equal_nan=True)

    return [all(is_equal(pair, name) for name in parts.types) for pair in jobs]
