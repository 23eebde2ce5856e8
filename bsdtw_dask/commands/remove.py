"""The command `remove`: erasing recordings, subjects or files from a store, this once."""

import itertools
import logging
import os
from collections.abc import Collection, Iterable
from operator import attrgetter
from typing import NamedTuple

from bsdtw_dask.cohort.assembly.rules import labels_of
from bsdtw_dask.cohort.edits import with_anchors, without_erased
from bsdtw_dask.cohort.erasure.erase import erase
from bsdtw_dask.cohort.erasure.removal import Removal
from bsdtw_dask.cohort.erasure.withdrawn import subjects_of
from bsdtw_dask.cohort.reports import say
from bsdtw_dask.commands.following import follow_catalogue
from bsdtw_dask.dataflow.checkpoints import Checkpoints
from bsdtw_dask.dataflow.transaction import Transaction, changing
from bsdtw_dask.errors import InputError, unknown_name_error
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location, PathLike
from bsdtw_dask.io.remote import at_once
from bsdtw_dask.readers.layout import without_ending
from bsdtw_dask.readers.listing import plain_path
from bsdtw_dask.storage import files
from bsdtw_dask.storage.records import from_json, to_json
from bsdtw_dask.storage.root import COHORT, kind_of_store
from bsdtw_dask.storage.snapshot import Snapshot

logger = logging.getLogger(__name__)
Names = str | Iterable[str]


class Removed(NamedTuple):
    """What was erased, or would be."""

    recordings: list[str]
    sources: list[str]
    """The files that they were read from, which are left alone."""


def remove(
    store: PathLike, *, recording: Names = (), subject: Names = (), file: Names = ()
) -> list[str]:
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
    file : str or iterable of str, optional
        Files to take out, by their paths or the ends of those. The rest of a stay remains.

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
    names = as_set(recording), as_set(subject), as_set(file)
    return remove_from(Location.of(store), *names).recordings


def as_set(names: Names) -> set[str]:
    """One name, or several."""
    return {str(names)} if isinstance(names, str | os.PathLike) else set(map(str, names))


def remove_from(
    store: Location,
    recordings: set[str],
    subjects: set[str],
    paths: Collection[str] = (),
    dry_run: bool = False,
) -> Removed:
    """`remove`, with what it did."""
    if not (recordings or subjects or paths):
        raise InputError("say what to remove, with --recording, --subject or --file")
    with changing(store, kind_of_store(store), "remove", dry_run) as transaction:
        every = kept_snapshots(transaction)
        present = transaction.snapshot.recordings_among(recordings)
        request = fingerprint(sorted(recordings), sorted(subjects), *sorted(paths))
        try:
            origins = frozenset(origin for path in paths for origin in _origins_of(path, every))
            for what, names, names_in in (
                ("recording", recordings - present, attrgetter("recordings")),
                ("subject", subjects, subjects_of),
            ):
                known = {name for one in every for name in names_in(one)} if names else set()
                for name in sorted(names - known):
                    raise unknown_name_error(what, name, sorted(known), store.url)
        except InputError as error:
            return Removed(_finish(transaction, request, error), [])
        before = transaction.snapshot = with_anchors(transaction.snapshot, transaction.snapshot)
        erased = erase(transaction, Removal(frozenset(subjects), frozenset(recordings), origins))
        follow_erasure(transaction, before)
        note = Checkpoints(store, transaction.generation, files.ERASURE, dry_run)
        note.writer.write({request: to_json(erased.recordings)})
        transaction.commit()
    if transaction.kind == COHORT:
        logger.warning("results that were made from this cohort keep their beats; remove them too")
    if transaction.kind == COHORT or transaction.snapshot.has_inner_cohort:
        _say_what_brings_them_back(erased.sources)
    else:
        cohort = transaction.snapshot.attributes["cohort"][0]
        logger.warning("their signals are in %s; remove them there too", cohort)
    return Removed(erased.recordings, erased.sources)


def follow_erasure(transaction: Transaction, before: Snapshot) -> None:
    """Find the beats of recordings that have lost samples, and forget the edits of those."""
    say(problem.reason for problem in follow_catalogue(transaction, before))
    if before.has_signals:
        transaction.snapshot = without_erased(transaction.snapshot, transaction.snapshot)


def kept_snapshots(transaction: Transaction) -> list[Snapshot]:
    """The present snapshot, and those of the tags."""
    return [transaction.snapshot, *transaction.tagged().values()]


def _origins_of(path: str, snapshots: list[Snapshot]) -> set[str]:
    """A file is meant by its path or the end of that, with or without its ending."""
    wanted = f"/{plain_path(path).strip('/')}", plain_path(Location.of(path).url)
    known = set[str]()
    for snapshot in snapshots:
        sources = {source.origin: plain_path(source.url) for source in labels_of(snapshot)}
        exact = {o: url for o, url in sources.items() if wanted[1] in (url, without_ending(url))}
        found = exact or {
            o: url
            for o, url in sources.items()
            if url.endswith(wanted[0]) or without_ending(url).endswith(wanted[0])
        }
        if len(found) > 1:
            raise InputError(
                f"{path} may mean any of {', '.join(sorted(found.values())[:5])}; give more of its "
                "path, or its --recording"
            )
        if found:
            return {*found}
        known.update(sources.values())
    if not known:
        raise InputError(
            f"{snapshots[0].location}: it has no files; take that one out of its cohort store"
        )
    raise unknown_name_error("file", path, sorted(known), snapshots[0].location.url)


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
