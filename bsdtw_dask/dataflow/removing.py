"""Erasing recordings from a store, as when a patient withdraws."""

import logging
from collections.abc import Iterable
from typing import Any

from bsdtw_dask.dataflow.committing import Change, same_attributes
from bsdtw_dask.dataflow.ingesting import writing
from bsdtw_dask.dataflow.merging import as_entry
from bsdtw_dask.errors import InputError, unknown_name_error
from bsdtw_dask.readers.study.subjects import SubjectTable
from bsdtw_dask.storage import editions
from bsdtw_dask.storage.catalogue import RecordingEntry
from bsdtw_dask.storage.cohort import (
    Catalogue,
    commit_catalogue,
    read_catalogue,
    subject_pages,
    sweep_cohort,
)
from bsdtw_dask.storage.location import Location, PathLike
from bsdtw_dask.storage.pages import read_pages
from bsdtw_dask.storage.results import INNER_COHORT, Results
from bsdtw_dask.storage.root import COHORT, FORMAT_VERSIONS, RESULTS, format_of, kind_of_store
from bsdtw_dask.storage.rows import rows_of

logger = logging.getLogger(__name__)
Names = str | Iterable[str]


def remove(store: PathLike, *, recording: Names = (), subject: Names = ()) -> list[str]:
    """Erase recordings from a store: their signals, beats, features, metadata and names.

    Source files are left alone, and a notice says which of them would bring a recording back.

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
    with writing(location, kind := kind_of_store(location)) as lock:
        results = Results(location) if kind == RESULTS else None
        cohort = location / INNER_COHORT if results is not None else location
        catalogue = read_catalogue(cohort) if format_of(cohort) == COHORT else None
        if catalogue:  # an earlier removal may have been stopped before it had deleted all
            sweep_cohort(cohort, catalogue)
        if results is not None and results.attributes["format_version"] == FORMAT_VERSIONS[RESULTS]:
            editions.collect_garbage(location)
        rows = rows_of(results)
        listed = [as_entry(row) for row in rows]
        names = _chosen(location, [*listed, *(catalogue.entries if catalogue else ())], wanted)

        kept = [row for row in rows if row.recording not in names]
        edition = Change(location, results, lock).write(kept, erase=True) if results else None
        if catalogue:
            entries = [e for e in catalogue.entries if e.name not in names]
            rest = Catalogue(entries, _other_rows(catalogue.subjects, catalogue.entries, names))
            sweep_cohort(cohort, commit_catalogue(cohort, catalogue, rest))
        if results and edition:
            attributes = same_attributes(results)
            if (pages := attributes["subjects"]) is not None:
                table = _other_rows(read_pages(location, pages), listed, names)
                attributes["subjects"] = subject_pages(location, table, pages)
            edition.commit(attributes, erase=True)
    _say_what_remains(results, catalogue, names)
    return sorted(names)


def _chosen(
    store: Location, entries: list[RecordingEntry], wanted: dict[str, set[str]]
) -> set[str]:
    chosen = set()
    for what, names in wanted.items():
        labels = [entry.name if what == "recording" else entry.subject for entry in entries]
        if unknown := sorted(names - set(labels)):
            raise unknown_name_error(what, unknown[0], sorted(set(labels)), store.url)
        chosen |= {e.name for e, label in zip(entries, labels, strict=True) if label in names}
    return chosen


def _other_rows(rows: list[Any] | None, entries: list[RecordingEntry], names: set[str]) -> Any:
    if rows is None:
        return None
    gone, kept = ([e for e in entries if (e.name in names) == is_gone] for is_gone in (True, False))
    return SubjectTable(rows).without(gone, kept).rows


def _say_what_remains(
    results: Results | None, catalogue: Catalogue | None, names: set[str]
) -> None:
    if results is None:
        logger.warning("results that were made from this cohort keep their beats; remove those too")
    elif results.attributes["cohort"] != [INNER_COHORT]:
        logger.warning(
            "the signals are in %s, and a run on it would bring the beats back; remove "
            "them there too",
            results.attributes["cohort"][0],
        )
    elif catalogue is None:
        logger.warning("if their sources still exist, a run on those would bring them back")
    for source in sorted(
        {e.source for e in (catalogue.entries if catalogue else ()) if e.name in names}
    ):
        try:
            there = Location(source).exists()
        except Exception:  # a bucket that is out of reach may still hold it
            there = True
        if there:
            logger.warning(
                "%s still exists, and a run on it would bring it back; delete or move it", source
            )
