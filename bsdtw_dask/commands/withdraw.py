"""The command `withdraw`: erasing subjects for good, and taking that back."""

import difflib
import logging
from collections.abc import Collection
from typing import NamedTuple

from msgspec.structs import replace

from bsdtw_dask.cohort.assembly.rules import kept_table, labels_of, with_table
from bsdtw_dask.cohort.edits import with_anchors, without_erased
from bsdtw_dask.cohort.erasure.withdrawn import erase_withdrawn, subjects_of
from bsdtw_dask.cohort.intake.probing import take_probes
from bsdtw_dask.commands.remove import Names, as_set, follow_erasure, kept_snapshots
from bsdtw_dask.dataflow.transaction import Transaction, changing
from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location, PathLike
from bsdtw_dask.storage.catalogue.withdrawals import Withdrawals, Withdrawn
from bsdtw_dask.storage.root import COHORT, kind_of_store
from bsdtw_dask.storage.signal_store import SignalStore
from bsdtw_dask.storage.snapshot import Snapshot

logger = logging.getLogger(__name__)
MAX_NOTICES = 10


class Withdrawal(NamedTuple):
    """What was erased, or would be."""

    recordings: list[str]
    sources: list[str]
    """The files that they were read from, which are left alone."""
    unknown: list[str]
    """The subjects who were withdrawn without ever having been in the store."""
    out_of_reach: str = ""
    """Where signals of theirs may be left, and what to do."""


def withdraw(store: PathLike, subject: Names, *, undo: bool = False) -> list[str]:
    """Erase subjects as `remove` does, and refuse their files in every later run and merge.

    The store keeps a salted hash of each name, from which a short one can be guessed. A name that
    the store does not know is kept too, with a notice, since its files may be still to come.

    If the store was made from a cohort store, they withdraw from that too. If any of their signals
    are out of reach, the rest is erased, and then an `InputError` says what is left to do.

    Parameters
    ----------
    store : path
        A cohort store or a results store.
    subject : str or iterable of str
        The subjects who withdraw.
    undo : bool, default False
        Take a withdrawal back, so that the next run reads their files again. Their edits are lost.

    Returns
    -------
    list of str
        The names of the recordings that were erased.

    Examples
    --------
    >>> import bsdtw_dask
    >>> bsdtw_dask.withdraw("results.zarr", "subject05")
    ['subject05']
    """
    act = undo_withdrawal if undo else withdraw_from
    done = act(Location.of(store), as_set(subject))
    if done.out_of_reach:
        raise InputError(done.out_of_reach)
    return done.recordings


def withdraw_from(store: Location, subjects: set[str], dry_run: bool = False) -> Withdrawal:
    """`withdraw`, with what it did."""
    if not subjects or not all(map(str.strip, subjects)):
        raise InputError("say who withdraws, with --subject")
    done, known = _withdraw(store, subjects, (), dry_run)
    for name in done.unknown:
        alike = [one for one in sorted(known) if name.casefold() in one.casefold()][:MAX_NOTICES]
        alike = alike or difflib.get_close_matches(name, known, 5, 0)
        logger.warning(
            "%s has no subject %r, so nothing of theirs was erased, though files that come later "
            "are refused; if you meant one of %s, withdraw that one, and --undo this",
            store,
            name,
            ", ".join(alike) or "the others",
        )
    if kind_of_store(store) == COHORT:
        logger.warning(
            "results that were made from this cohort keep their beats; withdraw them too"
        )
    return done


def _withdraw(
    store: Location, subjects: set[str], rows: Collection[Withdrawn], dry_run: bool
) -> tuple[Withdrawal, set[str]]:
    """From one store, and first from any other that has its signals. `rows` are those of a third.

    Also returns the subjects that it had.
    """
    with changing(store, kind_of_store(store), "withdraw", dry_run) as transaction:
        snapshot = transaction.snapshot
        known = {name for one in kept_snapshots(transaction) for name in subjects_of(one)}
        withdrawals = Withdrawals([*snapshot.withdrawn.rows(), *rows])
        tokens = {
            name: withdrawals.add(name) for name in sorted(subjects) if not withdrawals.find(name)
        }
        snapshot = snapshot.replace(withdrawn=snapshot.withdrawn.replaced(withdrawals.rows))
        transaction.snapshot = with_anchors(snapshot, snapshot)
        elsewhere, known_there = _withdraw_from_cohort(transaction, subjects)
        lost = _without_signals(transaction.snapshot, withdrawals)
        take_probes(transaction)
        before = transaction.snapshot
        erased = erase_withdrawn(transaction, recordings=elsewhere.recordings)
        follow_erasure(transaction, before)
        transaction.commit()
    met = set(map(withdrawals.find, known := known | known_there))
    unknown = [name for name, token in tokens.items() if token not in met]
    recordings = sorted({*erased.recordings, *elsewhere.recordings})
    unknown = unknown if not recordings or len(unknown) < len(tokens) else []
    sources = sorted({*erased.sources, *elsewhere.sources})
    return Withdrawal(recordings, sources, unknown, elsewhere.out_of_reach or lost), known


def _withdraw_from_cohort(
    transaction: Transaction, subjects: set[str]
) -> tuple[Withdrawal, set[str]]:
    """A separate cohort store is told the keys by which the results' own table knows them."""
    snapshot, nothing = transaction.snapshot, Withdrawal([], [], [])
    if snapshot.kind == COHORT or snapshot.has_inner_cohort:
        return nothing, set()
    taught = with_table(snapshot, table) if (table := kept_table(snapshot)) else snapshot
    try:
        cohort = SignalStore.of(snapshot).snapshot.location
        done = _withdraw(cohort, subjects, taught.withdrawn.rows(), transaction.dry_run)
        transaction.snapshot = without_erased(snapshot, SignalStore.of(snapshot).snapshot)
    except InputError as error:
        left = f"their beats are erased, but not their signals: {error}, and withdraw them again"
        return nothing._replace(out_of_reach=left), set()
    return done


def _without_signals(snapshot: Snapshot, withdrawals: Withdrawals) -> str:
    """What to say if some of theirs may be in a folder of signals that has left the store."""
    if not snapshot.has_inner_cohort:
        return ""
    theirs = list(filter(withdrawals.find, {*snapshot.series.column("subject")}))
    names = snapshot.series.select(["recording"], subject=theirs, status=["ok"])["recording"]
    held = snapshot.catalogue.select(["name"], name=names)["name"]
    if snapshot.away and not snapshot.has_signals:
        remedy = "if it still exists, put it back and withdraw them again"
    elif {*names.to_pylist()} - {*held.to_pylist()}:
        remedy = "if it still exists, delete it"
    else:
        return ""
    cause = "their beats are erased, but its folder of signals was moved or deleted"
    return f"{snapshot.location}: {cause}; {remedy}"


def undo_withdrawal(store: Location, subjects: set[str], dry_run: bool = False) -> Withdrawal:
    """Forget that some subjects withdrew, here and in the cohort store that has the signals."""
    snapshot = _undo(store, subjects, dry_run, must_know=True)
    if (
        snapshot.kind != COHORT
        and not snapshot.has_inner_cohort
        and (signals := SignalStore.if_any(snapshot))
    ):
        _undo(signals.snapshot.location, subjects, dry_run, must_know=False)
    logger.warning(
        "the next run reads their files again; give it any tables, which lost their rows"
    )
    return Withdrawal([], [], [])


def _undo(store: Location, subjects: set[str], dry_run: bool, must_know: bool) -> Snapshot:
    """Their admissions get their names back."""
    with changing(store, kind_of_store(store), "withdraw --undo", dry_run) as transaction:
        snapshot = transaction.snapshot
        withdrawals = Withdrawals(snapshot.withdrawn.rows())
        for name in sorted(
            name for name in subjects if must_know and not withdrawals.tokens_of(name)
        ):
            raise InputError(f"{store}: {name!r} has not withdrawn; check the name")
        names = {token: name for name in subjects for token in withdrawals.tokens_of(name)}
        rows = snapshot.admissions.rows()
        named = sorted(row._replace(subject=names.get(row.subject, row.subject)) for row in rows)
        snapshot = snapshot.replace(
            withdrawn=snapshot.withdrawn.changed(drop=names),
            admissions=snapshot.admissions.replaced(named),
        )
        transaction.snapshot = _to_be_read_again(snapshot)
        transaction.commit()
    return transaction.snapshot


def _to_be_read_again(snapshot: Snapshot) -> Snapshot:
    """A file that holds several subjects may have been read without these."""
    shared = {
        one.origin
        for one in labels_of(snapshot)
        if one.part and (one.keys or one.own_subject != one.name)
    }
    sources = (replace(source, stamp="") for source in snapshot.sources.rows(origin=shared))
    return snapshot.replace(sources=snapshot.sources.changed(sources))
