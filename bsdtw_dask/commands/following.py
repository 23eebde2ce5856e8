"""Letting the series and the edits of a results store follow its catalogue."""

import logging
from collections.abc import Collection
from typing import Any

import pyarrow.compute as pc
from msgspec.structs import replace

from bsdtw_dask import plugins
from bsdtw_dask.cohort.edits import move_edits
from bsdtw_dask.dataflow.series import Follow, selection_of
from bsdtw_dask.dataflow.transaction import Transaction
from bsdtw_dask.errors import InputError
from bsdtw_dask.methods.settings import Settings, parse_settings
from bsdtw_dask.storage.catalogue.recordings import Problem
from bsdtw_dask.storage.pages import Pages, where
from bsdtw_dask.storage.series import Series
from bsdtw_dask.storage.signal_store import SignalStore, channels_behind
from bsdtw_dask.storage.snapshot import Snapshot

logger = logging.getLogger(__name__)


def not_in(names: Any, others: Any) -> list[str]:
    """The distinct names of one Arrow column that another lacks."""
    return pc.unique(names.filter(pc.invert(pc.is_in(names, others)))).to_pylist()


def with_renamed_series(before: Snapshot, now: Snapshot) -> Snapshot:
    """A recording that has only got another name takes its beats and features with it."""
    old, new = (one.catalogue.columns("name", "content") for one in (before, now))
    pairs = [pc.binary_join_element_wise(one["name"], one["content"], "\0") for one in (old, new)]
    old = old.filter(pc.invert(pc.is_in(pairs[0], pairs[1]))).filter(pc.field("content") != "")
    new = where(new.filter(pc.invert(pc.is_in(pairs[1], pairs[0]))), "content", old["content"])
    if not len(new):
        return now
    called = dict(zip(old["content"].to_pylist(), old["name"].to_pylist(), strict=True))
    names = {called[row["content"]]: row["name"] for row in new.to_pylist()}
    rows = now.series.rows(recording=names, status=["ok"])
    renamed = (replace(row, recording=names[row.recording], entry="", arrival=None) for row in rows)
    return now.replace(series=now.series.changed(renamed, {row.recording for row in rows}))


def follow_edits(
    transaction: Transaction, signals: SignalStore, earlier: Pages[Series], touched: Collection[str]
) -> list[Problem]:
    """Move the edits of recordings that have changed or gone, and apply them where they are now."""
    transaction.snapshot, moved = move_edits(
        transaction.snapshot, signals.snapshot, earlier, touched
    )
    if not moved:
        return []
    from bsdtw_dask.dataflow.tables.derived import derived_tables
    from bsdtw_dask.dataflow.update import Goal, update_tables

    return update_tables(transaction, moved, Goal(derived_tables()), signals).problems


def follow_catalogue(
    transaction: Transaction, before: Snapshot, more: Collection[str] = ()
) -> list[Problem]:
    """For a command other than a run, which has changed the catalogue that the store had `before`.

    Some `more` recordings are looked at as well.
    """
    snapshot = transaction.snapshot
    if not snapshot.has_inner_cohort:
        return []
    old, new = (one.catalogue.columns("name", "fingerprint") for one in (before, snapshot))
    gone = not_in(old["name"], new["name"])
    is_changed = pc.invert(pc.is_in(new["fingerprint"], old["fingerprint"]))
    changed = sorted({*new["name"].filter(is_changed).to_pylist(), *more})
    gone += sorted({*more} - snapshot.recordings_among(more))
    earlier, snapshot = snapshot.series, with_renamed_series(before, snapshot)
    transaction.snapshot = snapshot.replace(series=snapshot.series.without(gone))
    signals = SignalStore(transaction.snapshot)
    problems = _find_beats(transaction, signals, changed) if changed else []
    return problems + follow_edits(transaction, signals, earlier, {*changed, *gone})


def _find_beats(transaction: Transaction, signals: SignalStore, names: list[str]) -> list[Problem]:
    """If this release cannot find them as the store has them, those that have changed get none."""
    from bsdtw_dask.dataflow.tables.beats import Detector, algorithm
    from bsdtw_dask.dataflow.tables.derived import derived_tables
    from bsdtw_dask.dataflow.update import Goal, update_tables

    snapshot, goal = transaction.snapshot, Goal(derived_tables())
    try:
        if snapshot.attributes["algorithm"] != algorithm():
            raise InputError("`bsdtw upgrade` and a run find them")
        settings = stored_settings(snapshot)
    except InputError as error:
        recordings = {one.name: one for one in snapshot.catalogue.rows(name=names)}
        outdated = {
            row.recording
            for row in snapshot.series.rows(recording=recordings, status=["ok"])
            if not channels_behind(recordings[row.recording], row.channel, row.signal, row.digest)
        }
        transaction.change(series=snapshot.series.without(outdated))
        if outdated:
            logger.warning(
                "%d recordings have changed, and have no beats yet; %s", len(outdated), error
            )
    else:
        selection = selection_of(snapshot.attributes["settings"]).after_intake()
        policy = Follow(settings, selection, has_table=True, replaces_all=True)
        goal = Goal(goal.tables, policy, Detector.of(settings))
    names = sorted(transaction.snapshot.recordings_among(names))
    return update_tables(transaction, names, goal, signals).problems


def stored_settings(snapshot: Snapshot) -> Settings:
    """Those by which a store's beats were found."""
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
