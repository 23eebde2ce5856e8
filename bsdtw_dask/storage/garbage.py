"""Garbage collection: deleting the files of our own naming that no kept snapshot needs."""

from collections.abc import Iterable
from typing import Any

import pyarrow.compute as pc

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.io.remote import at_once
from bsdtw_dask.storage import files, legacy
from bsdtw_dask.storage.manifests import Manifest
from bsdtw_dask.storage.pages import ConvertedPages, Pages
from bsdtw_dask.storage.snapshot import Snapshot


def collect(snapshot: Snapshot, manifest: Manifest) -> None:
    """Files of a later generation stay, since the next commit may need them."""
    store, cohort, tagged = snapshot.location, snapshot.cohort, set(manifest.tags.values())
    whole = [snapshot, *(manifest.open(store, name) for name in tagged)]
    recent = [manifest.open(store, name) for name in set(manifest.recent) - tagged]
    slices = [table.slices for one in whole + recent for table in one.tables.values()]
    listed = whole + [one for one in recent if not _has_retracted_text(one, snapshot)]
    lists = [*slices, *(pages for one in listed for pages in one.lists.values())]
    needed = {manifest.snapshot, *tagged, *manifest.recent}
    needed |= {name for pages in lists for name in pages.names}
    entries = [pages for one in whole for pages in (one.catalogue, one.sources)]
    needed |= _cells(slices, "file") | _cells(entries, "arrays")

    def is_garbage(folder: Location, name: str) -> bool:
        generation = files.generation_of(name)
        if generation is None:
            return folder.name == files.SIGNALS and legacy.is_array(name)
        return generation <= manifest.number

    folders = [cohort / name for name in (files.SIGNALS, files.CATALOGUE)]
    folders += [store / name for name in (files.TABLES, files.SNAPSHOTS, files.MANIFESTS)]
    folders += {cohort / files.CHECKPOINTS, store / files.CHECKPOINTS}
    for some in (folders, [store / files.ERASURE]):
        garbage = [f / n for f in some for n in {*f.children()} - needed if is_garbage(f, n)]
        at_once(Location.remove, garbage, store.is_remote)
        if garbage:
            files.flush_folders(store)


def _has_retracted_text(earlier: Snapshot, snapshot: Snapshot) -> bool:
    """Whether it has a note or a subject's row that a user has since taken back.

    Its lists then go at once. Otherwise they stay, so that a copy has a whole commit.
    """

    def notes(one: Snapshot) -> set[str]:
        return {*one.edits.column("note"), *one.waiting.column("note")}

    def rows(one: Snapshot) -> set[str]:
        return set(map(repr, one.subjects.rows()))

    try:
        return any(
            not texts(earlier) <= texts(snapshot)
            for texts, lists in ((notes, ("edits", "waiting")), (rows, ("subjects",)))
            if any(earlier.lists[name].names != snapshot.lists[name].names for name in lists)
        )
    except InputError:  # they have gone already
        return True


def _cells(lists: Iterable[Pages[Any]], column: str) -> set[str]:
    """The names in one column. Snapshots share most of their pages, and each is read once."""
    seen, found = set[str](), set[str]()
    for pages in lists:
        unseen = [name for name in pages.names if name not in seen]
        seen.update(unseen)
        if unseen != pages.names or isinstance(pages, ConvertedPages):
            pages = Pages(pages.folder, pages.row_type, unseen)
        cells = pages.columns(column)[column]
        found.update((pc.list_flatten if column == "arrays" else pc.unique)(cells).to_pylist())
    return found
