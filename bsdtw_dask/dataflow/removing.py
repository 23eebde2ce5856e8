"""Erasing recordings from a store, as when a patient withdraws."""

import logging
from collections.abc import Iterable

from bsdtw_dask.dataflow.changes import Change, changing
from bsdtw_dask.dataflow.jobs import Workplace
from bsdtw_dask.dataflow.reconciling import as_entry
from bsdtw_dask.errors import InputError, unknown_name_error
from bsdtw_dask.readers.study.subjects import SubjectTable
from bsdtw_dask.storage import files
from bsdtw_dask.storage.catalogue import RecordingEntry, fingerprint
from bsdtw_dask.storage.location import Location, PathLike
from bsdtw_dask.storage.root import COHORT, kind_of_store
from bsdtw_dask.storage.series import own_digest
from bsdtw_dask.storage.snapshot import Snapshot

logger = logging.getLogger(__name__)
Names = str | Iterable[str]
Wanted = dict[str, set[str]]
"""The names that were given, under "recording" and "subject"."""


def remove(store: PathLike, *, recording: Names = (), subject: Names = ()) -> list[str]:
    """Erase recordings from a store: their signals, beats, features, metadata and names.

    They are erased from every tag too. Source files are left alone, and a notice says which of
    them would bring a recording back.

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
    wanted = {
        what: {names} if isinstance(names, str) else set(map(str, names))
        for what, names in (("recording", recording), ("subject", subject))
    }
    if not any(wanted.values()):
        raise InputError("say what to remove, with --recording or --subject")
    location = Location.of(store)
    with changing(location, kind_of_store(location), "remove") as change:
        manifest, present = change.manifest, change.snapshot
        tagged = {name: manifest.open(location, name) for name in set(manifest.tags.values())}
        every, request = [present, *tagged.values()], fingerprint(*map(sorted, wanted.values()))
        if error := _unknown(location, every, wanted):
            return _finish(change, request, error)
        names = _matching(present, wanted)
        chosen = [names, *(_in_tag(tag, present, names, wanted) for tag in tagged.values())]
        gone = [entry for pair in zip(every, chosen, strict=True) for entry in _entries(*pair)]
        rest, *others = (_without(*pair, gone) for pair in zip(every, chosen, strict=True))
        saved = {name: change.save(one)[1] for name, one in zip(tagged, others, strict=True)}
        erased = sorted({entry.name for entry in gone})
        Workplace(location, change.generation, files.ERASURE).keep({request: {"names": erased}})
        change.commit(rest, {tag: saved[name] for tag, name in manifest.tags.items()}, erase=True)
    _say_what_remains(present, {entry.source for entry in present.catalogue.rows(name=names)})
    return erased


def _finish(change: Change, request: str, unknown: InputError) -> list[str]:
    """The names may be unknown because this removal was committed, and then stopped."""
    stopped = Workplace(change.location, change.manifest.number, files.ERASURE).finished()
    if change.manifest.number:
        change.commit(change.snapshot)
    if request in stopped:
        return list(stopped[request]["names"])
    if any(map(files.generation_of, (change.snapshot.cohort / files.CHECKPOINTS).children())):
        logger.warning("a run has read files that are not yet in the store; finish it, then remove")
    raise unknown


def _labels(snapshot: Snapshot) -> dict[str, list[str]]:
    """The name and the subject of every series, and of every entry."""
    series, entries = snapshot.series, snapshot.catalogue
    return {
        "recording": series.column("recording") + entries.column("name"),
        "subject": series.column("subject") + entries.column("subject"),
    }


def _unknown(store: Location, snapshots: list[Snapshot], wanted: Wanted) -> InputError | None:
    every = list(map(_labels, snapshots))
    for what, names in wanted.items():
        known = {label for labels in every for label in labels[what]}
        if unknown := sorted(names - known):
            return unknown_name_error(what, unknown[0], sorted(known), store.url)
    return None


def _matching(snapshot: Snapshot, wanted: Wanted) -> set[str]:
    pairs = zip(*_labels(snapshot).values(), strict=True)
    return {name for name, who in pairs if name in wanted["recording"] or who in wanted["subject"]}


def _in_tag(tag: Snapshot, present: Snapshot, names: set[str], wanted: Wanted) -> set[str]:
    """A tag may hold them under another subject, or under a name that they have since lost."""
    samples = {own_digest(row.digest) for row in present.series.rows(recording=names)}
    samples |= {entry.content for entry in present.catalogue.rows(name=names)}
    held = [*map(own_digest, tag.series.column("digest")), *tag.catalogue.column("content")]
    pairs = list(zip(_labels(tag)["recording"], held, strict=True))
    renamed = {name for name, one in pairs if one and one in samples} - present.recordings
    return _matching(tag, wanted) | renamed | names


def _entries(snapshot: Snapshot, names: set[str]) -> list[RecordingEntry]:
    rows = snapshot.series.rows(recording=names)
    return [*snapshot.catalogue.rows(name=names), *map(as_entry, rows)]


def _without(snapshot: Snapshot, names: set[str], gone: list[RecordingEntry]) -> Snapshot:
    """A tag's subject table may have a row for a recording that came only later."""
    lists = {n: snapshot.lists[n].changed(drop=names) for n in ("catalogue", "series", "edits")}
    if not (rest := snapshot.replace(**lists)).subjects.names:
        return rest
    table = SubjectTable(snapshot.subjects.rows())
    unnamed = any(not subject for _, subject, *_ in table.rows)  # such a row may serve anyone
    among = {} if unnamed else {"subject": {entry.subject for entry in gone}}
    kept = rest.catalogue.rows(**among) or list(map(as_entry, rest.series.rows(**among)))
    left = {row[0] for row in table.without(gone, kept).rows}
    return rest.replace(subjects=rest.subjects.changed(drop={row[0] for row in table.rows} - left))


def _say_what_remains(snapshot: Snapshot, sources: set[str]) -> None:
    if snapshot.kind == COHORT:
        logger.warning("results that were made from this cohort keep their beats; remove those too")
    elif not snapshot.has_inner_cohort:
        logger.warning(
            "the signals are in %s, and a run on it would bring the beats back; remove "
            "them there too",
            snapshot.attributes["cohort"][0],
        )
    elif not sources:
        logger.warning("if their sources still exist, a run on those would bring them back")
    for source in sorted(sources):
        try:
            there = Location(source).exists()
        except Exception:  # a bucket that is out of reach may still hold it
            there = True
        if there:
            logger.warning(
                "%s still exists, and a run on it would bring it back; delete or move it", source
            )
