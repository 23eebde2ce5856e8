"""Bringing a store that was copied during a run to its last whole commit.

Such a copy has each folder as it was at another moment. So its last manifest may name files that
it lacks, or its root may name a commit whose manifest it lacks.
"""

import dataclasses
import logging

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.io.lock import Lock
from bsdtw_dask.storage import manifests
from bsdtw_dask.storage.files import MissingFileError
from bsdtw_dask.storage.manifests import Manifest
from bsdtw_dask.storage.root import read_root

logger = logging.getLogger(__name__)


def recover(store: Location) -> None:
    """Commit the last whole snapshot again, unless it is the present one.

    A snapshot is whole if its lists are there, since `upgrade` can make the rest again.
    """
    if _is_sound(store):
        return
    with Lock(store):
        if _is_sound(store):  # a run was committing
            return
        commits = _commits(store)
        whole = next((one for one in commits if _is_whole(store, one, one.snapshot)), None)
        if whole is None:
            raise InputError(
                f"{store}: none of its commits is whole; copy it again while no command changes "
                "it, or restore it from another backup"
            )
        tags = {tag: file for tag, file in whole.tags.items() if _is_whole(store, whole, file)}
        again = dataclasses.replace(whole, tags=tags, recent=[], command="upgrade")
        again = again.stamped(whole.open(store))
        following = manifests.numbers(store)[-1] + 1
        for number in range(following, max(following, commits[0].number) + 1):
            dataclasses.replace(again, number=number).create(store)
    logger.warning(
        "%s is now as it was at commit %d; repeat any command since, above all a withdrawal",
        store,
        whole.number,
    )
    if lost := sorted(whole.tags.keys() - tags.keys()):
        logger.warning("%s lacks the files of these tags, so they go: %s", store, ", ".join(lost))


def _is_sound(store: Location) -> bool:
    shown = read_root(store)["attributes"].get("manifest", 0)
    latest = manifests.latest(store)
    return not latest or (shown <= latest.number and _is_whole(store, latest, latest.snapshot))


def _commits(store: Location) -> list[Manifest]:
    """All that the store knows of, the newest first."""
    root = read_root(store)["attributes"]
    commits = [manifests.read(store, number) for number in reversed(manifests.numbers(store))]
    if root.get("manifest", 0) <= commits[0].number:
        return commits
    shown = dataclasses.replace(
        commits[0],
        number=root["manifest"],
        snapshot=root["lineage"],
        format_version=root["format_version"],
    )
    return [shown, *commits]


def _is_whole(store: Location, manifest: Manifest, file: str) -> bool:
    """A file that is corrupt, and not missing, is an error: no copy explains it."""
    try:
        snapshot = manifest.open(store, file)
        for pages in (*snapshot.lists.values(), *(t.slices for t in snapshot.tables.values())):
            len(pages)
    except MissingFileError:
        return False
    return True
