"""Erasing recordings from a store: once, or for good when a patient withdraws."""

import difflib
import itertools
import logging
from collections.abc import Iterable
from operator import attrgetter
from typing import NamedTuple

from msgspec.structs import replace

from bsdtw_dask.cohort.erase import erase, subjects_of
from bsdtw_dask.cohort.reports import say
from bsdtw_dask.dataflow.checkpoints import Checkpoints
from bsdtw_dask.dataflow.transaction import Transaction, changing
from bsdtw_dask.errors import InputError, unknown_name_error
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location, PathLike
from bsdtw_dask.io.remote import at_once
from bsdtw_dask.storage import files
from bsdtw_dask.storage.records import from_json, to_json
from bsdtw_dask.storage.root import COHORT, kind_of_store
from bsdtw_dask.storage.snapshot import Snapshot
from bsdtw_dask.storage.withdrawals import Withdrawals

logger = logging.getLogger(__name__)
Names = str | Iterable[str]
MAX_NOTICES = 10


class Removal(NamedTuple):
    """What was erased, or would be."""

    recordings: list[str]
    sources: list[str]
    """The files that they were read from, which are left alone."""
    unknown: list[str]
    """The subjects who were withdrawn without ever having been in the store."""


def remove(store: PathLike, *, recording: Names = (), subject: Names = ()) -> list[str]:
    """Erase recordings from a store: their signals, beats, features, metadata and names.

    They are erased from every tag too. Source files are left alone, and a notice says which of
    them would bring a recording back. `withdraw` prevents that.

    Parameters
    ----------
    store : path
        A cohort store or a results store.
    recording : str or iterable of str, optional
        The recordings to erase.
    subject : str or iterable of str, optional
        The subjects whose recordings are all erased.

    Returns
    -------
    list of str
        The names of the recordings that were erased.

    Examples
    --------
    >>> import bsdtw_dask
    >>> bsdtw_dask.remove("results.zarr", subject="subject05")
    ['subject05']
    """
    return remove_from(Location.of(store), _as_set(recording), _as_set(subject)).recordings


def withdraw(store: PathLike, subject: Names, *, undo: bool = False) -> list[str]:
    """Erase subjects as `remove` does, and refuse their files in every later run and merge.

    The store keeps a salted hash of each name, from which a short one can be guessed. A name that
    the store does not know is kept too, with a notice, since its files may be still to come.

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
    return act(Location.of(store), _as_set(subject)).recordings


def _as_set(names: Names) -> set[str]:
    return {names} if isinstance(names, str) else set(map(str, names))


def remove_from(
    store: Location, recordings: set[str], subjects: set[str], dry_run: bool = False
) -> Removal:
    """`remove`, with what it did."""
    if not (recordings or subjects):
        raise InputError("say what to remove, with --recording or --subject")
    with changing(store, kind_of_store(store), "remove", dry_run) as transaction:
        every = _kept(transaction)
        present = transaction.snapshot.recordings_among(recordings)
        request = fingerprint(sorted(recordings), sorted(subjects))
        for what, names, names_in in (
            ("recording", recordings - present, attrgetter("recordings")),
            ("subject", subjects, subjects_of),
        ):
            known = {name for one in every for name in names_in(one)} if names else set()
            if unknown := sorted(names - known):
                error = unknown_name_error(what, unknown[0], sorted(known), store.url)
                return Removal(_finish(transaction, request, error), [], [])
        erased = erase(transaction, subjects, recordings)
        note = Checkpoints(store, transaction.generation, files.ERASURE, dry_run)
        note.writer.write({request: to_json(erased.recordings)})
        transaction.commit()
    _say_where_else(transaction.snapshot, "remove them")
    if transaction.kind == COHORT or transaction.snapshot.has_inner_cohort:
        _say_what_brings_them_back(erased.sources)
    return Removal(erased.recordings, erased.sources, [])


def withdraw_from(store: Location, subjects: set[str], dry_run: bool = False) -> Removal:
    """`withdraw`, with what it did."""
    if not subjects or not all(map(str.strip, subjects)):
        raise InputError("say who withdraws, with --subject")
    with changing(store, kind_of_store(store), "withdraw", dry_run) as transaction:
        snapshot = transaction.snapshot
        known = {n for one in _kept(transaction) for n in subjects_of(one)}
        withdrawals = Withdrawals(snapshot.withdrawn.rows())
        new = sorted(name for name in subjects if not withdrawals.find(name))
        tokens = {name: withdrawals.add(name) for name in new}
        met = set(map(withdrawals.find, known))
        transaction.change(withdrawn=snapshot.withdrawn.replaced(withdrawals.rows))
        erased = erase(transaction)
        transaction.commit()
    for name in (unknown := [name for name, token in tokens.items() if token not in met]):
        alike = [one for one in sorted(known) if name.casefold() in one.casefold()][:MAX_NOTICES]
        alike = alike or difflib.get_close_matches(name, known, 5, 0)
        logger.warning(
            "%s has no subject %r, so nothing of theirs was erased, though files that come later "
            "are refused; if you meant one of %s, withdraw that one, and --undo this",
            store,
            name,
            ", ".join(alike) or "the others",
        )
    _say_where_else(snapshot, "withdraw them")
    return Removal(erased.recordings, erased.sources, unknown)


def undo_withdrawal(store: Location, subjects: set[str], dry_run: bool = False) -> Removal:
    """Forget that some subjects withdrew. Their admissions get their names back."""
    with changing(store, kind_of_store(store), "withdraw --undo", dry_run) as transaction:
        snapshot = transaction.snapshot
        withdrawals = Withdrawals(snapshot.withdrawn.rows())
        for name in sorted(name for name in subjects if not withdrawals.tokens_of(name)):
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
    logger.warning(
        "the next run reads their files again; give it any tables, which lost their rows"
    )
    return Removal([], [], [])


def _to_be_read_again(snapshot: Snapshot) -> Snapshot:
    """A file that holds several subjects may have been read without these."""
    shared = {
        entry.source for entry in snapshot.entries() if entry.part and (entry.label or entry.keys)
    }
    lists = {}
    for name, pages in (("catalogue", snapshot.catalogue), ("sources", snapshot.sources)):
        entries = pages.rows(origin=list(map(fingerprint, shared)))
        lists[name] = pages.changed(replace(entry, stamp="") for entry in entries)
    return snapshot.replace(**lists)


def _kept(transaction: Transaction) -> list[Snapshot]:
    """The present snapshot, and those of the tags."""
    return [transaction.snapshot, *transaction.tagged().values()]


def _finish(transaction: Transaction, request: str, unknown: InputError) -> list[str]:
    """The names may be unknown because this removal was committed, and then stopped."""
    number = transaction.manifest.number
    notes = Checkpoints(transaction.location, number, files.ERASURE, dry_run=False).under(request)
    if number:
        transaction.commit()
    if notes:
        return from_json(notes[0], list[str])
    if any(map(files.generation_of, (transaction.snapshot.cohort / files.CHECKPOINTS).children())):
        logger.warning("a run has read files that are not yet in the store; finish it, then remove")
    raise unknown


def _say_where_else(snapshot: Snapshot, remedy: str) -> None:
    if snapshot.kind == COHORT:
        logger.warning("results that were made from this cohort keep their beats; %s too", remedy)
    elif not snapshot.has_inner_cohort:
        logger.warning(
            "their signals are in %s; %s there too", snapshot.attributes["cohort"][0], remedy
        )


def _say_what_brings_them_back(sources: list[str]) -> None:
    def exists(source: str) -> bool:
        try:
            return Location(source).exists()
        except Exception:  # a bucket that is out of reach may still hold it
            return True

    remedy = "delete or move it, or use `bsdtw withdraw`"
    if not sources:
        logger.warning("if their sources still exist, a run on those would bring them back")
    there = at_once(exists, sources, any(Location(source).is_remote for source in sources))
    say(
        f"{source} still exists, and a run on it would bring it back; {remedy}"
        for source in itertools.compress(sources, there)
    )
