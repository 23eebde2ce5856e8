"""Erasing recordings from a store, as when a patient withdraws."""

import logging
from collections.abc import Iterable

from bsdtw_dask.dataflow.changes import Change, changing
from bsdtw_dask.dataflow.jobs import Workplace
from bsdtw_dask.dataflow.reconciling import as_entry
from bsdtw_dask.errors import InputError, unknown_name_error
from bsdtw_dask.readers.study.subjects import SubjectTable
from bsdtw_dask.storage import files
from bsdtw_dask.storage.catalogue import fingerprint
from bsdtw_dask.storage.location import Location, PathLike
from bsdtw_dask.storage.root import COHORT, kind_of_store
from bsdtw_dask.storage.series import own_digest
from bsdtw_dask.storage.snapshot import Snapshot

logger = logging.getLogger(__name__)
Names = str | Iterable[str]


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
        request = fingerprint({what: sorted(names) for what, names in wanted.items()})
        try:
            _check_known(location, [present, *tagged.values()], wanted)
        except InputError as error:
            return _finish(change, request, error)
        names = _matching(present, wanted)
        erased, saved = set(names), {}
        for name, snapshot in tagged.items():
            erased |= (own := _in_tag(snapshot, present, names, wanted))
            saved[name] = change.save(_without(snapshot, own))[1] if own else name
        Workplace(location, change.generation, files.ERASURE).keep(
            {request: {"names": sorted(erased)}}
        )
        sources = {entry.source for entry in present.catalogue.rows(name=names)}
        tags = {tag: saved[name] for tag, name in manifest.tags.items()}
        change.commit(_without(present, names), tags, erase=True)
    _say_what_remains(present, sources)
    return sorted(erased)


def _finish(change: Change, request: str, unknown: InputError) -> list[str]:
    """The names may be unknown because this removal was committed, and then stopped."""
    stopped = (
        Workplace(change.location, change.manifest.number, files.ERASURE).finished().get(request)
    )
    if change.manifest.number:
        change.commit(change.snapshot)
    if stopped:
        return list(stopped["names"])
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


def _check_known(store: Location, snapshots: list[Snapshot], wanted: dict[str, set[str]]) -> None:
    every = list(map(_labels, snapshots))
    for what, names in wanted.items():
        known = {label for labels in every for label in labels[what]}
        if unknown := sorted(names - known):
            raise unknown_name_error(what, unknown[0], sorted(known), store.url)


def _matching(snapshot: Snapshot, wanted: dict[str, set[str]]) -> set[str]:
    pairs = zip(*_labels(snapshot).values(), strict=True)
    return {name for name, who in pairs if name in wanted["recording"] or who in wanted["subject"]}


def _in_tag(
    tag: Snapshot, present: Snapshot, names: set[str], wanted: dict[str, set[str]]
) -> set[str]:
    """A tag may hold them under another subject, or under a name that they have since lost."""
    samples = {own_digest(row.digest) for row in present.series.rows(recording=names)}
    samples |= {entry.content for entry in present.catalogue.rows(name=names)}
    held = [*map(own_digest, tag.series.column("digest")), *tag.catalogue.column("content")]
    pairs = list(zip(_labels(tag)["recording"], held, strict=True))
    renamed = {name for name, one in pairs if one and one in samples} - {
        *_labels(present)["recording"]
    }
    return _matching(tag, wanted) | renamed | (names & {name for name, _ in pairs})


def _without(snapshot: Snapshot, names: set[str]) -> Snapshot:
    """Their parts are rewritten, and their signals deleted, by the commit."""
    rest = snapshot.replace(
        **{n: getattr(snapshot, n).changed(drop=names) for n in ("catalogue", "series", "edits")}
    )
    if not snapshot.subjects.names:
        return rest
    gone = [
        *snapshot.catalogue.rows(name=names),
        *map(as_entry, snapshot.series.rows(recording=names)),
    ]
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
