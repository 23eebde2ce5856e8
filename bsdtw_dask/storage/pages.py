"""Long lists that a root refers to: JSON files named by their content, and so never changed."""

import zlib
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from bsdtw_dask.errors import InputError
from bsdtw_dask.storage.catalogue import fingerprint
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.remote import at_once

FOLDER = "catalogue"
PAGE = 128
"""Items on a page, on average. Their keys decide where pages end, so a change touches one page."""


def write_pages(
    store: Location, items: Iterable[tuple[str, Any]], known: Collection[str]
) -> list[str]:
    """Store keyed items in order, and return the names of their pages."""
    pages: list[list[Any]] = [[]]
    for key, item in items:
        pages[-1].append(item)
        if zlib.crc32(key.encode()) % PAGE == 0:
            pages.append([])
    named = {fingerprint(page): page for page in pages if page}
    new = named.keys() - set(known)
    at_once(
        lambda name: (store / FOLDER / f"{name}.json").write_json(named[name]), new, store.is_remote
    )
    return list(named)


def read_pages(store: Location, names: Sequence[str]) -> list[Any]:
    """The items of some pages."""
    files = [store / FOLDER / f"{name}.json" for name in names]
    try:
        return [
            item for page in at_once(Location.read_json, files, store.is_remote) for item in page
        ]
    except (FileNotFoundError, ValueError):
        raise InputError(
            f"{store / FOLDER}: a page is missing or corrupt, so the store is damaged; restore it "
            "from a backup"
        ) from None


def keep_pages(store: Location, names: Collection[str]) -> None:
    """Delete all others."""
    for file in (store / FOLDER).children():
        if file.removesuffix(".json") not in names:
            (store / FOLDER / file).remove()
