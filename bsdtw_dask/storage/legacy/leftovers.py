"""Knowing the files of the earlier formats, and deleting those that a migration leaves over."""

import re

from bsdtw_dask.io.location import Location, flush
from bsdtw_dask.storage.arrays import Metadata
from bsdtw_dask.storage.files import INNER_COHORT
from bsdtw_dask.storage.root import COHORT, RESULTS

_FILE = re.compile(r"[0-9a-f]{20}\.(json|beats)|changing|\.[0-9a-f]{16}\.partial")


def is_legacy(root: Metadata) -> bool:
    """Whether a root is that of format 1 or 2."""
    about = root["attributes"]
    return about.get("format") in (COHORT, RESULTS) and about.get("format_version") in (1, 2)


def is_array(name: str) -> bool:
    """Whether a signal's name is of the kind that they gave. A migration leaves those in place."""
    return bool(re.fullmatch(r"[0-9a-f]{20}", name))


def remove_leftovers(store: Location) -> None:
    """Their lists and unfinished work. The arrays are the Zarr view's to rewrite."""
    for top in (store, store / INNER_COHORT):
        for folder in (top / name for name in ("catalogue", "journal", "staging")):
            for name in filter(_FILE.fullmatch, folder.children()):
                (folder / name).remove()
            folder.prune()
            flush([folder, top])
