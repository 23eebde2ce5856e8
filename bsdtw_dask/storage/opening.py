"""Finding a store's snapshot, in any format. A reader takes no lock."""

from collections.abc import Callable
from typing import Any, TypeVar

from bsdtw_dask.errors import InputError, unknown_name_error
from bsdtw_dask.io.location import Location
from bsdtw_dask.storage import legacy, manifests
from bsdtw_dask.storage.arrays import Metadata
from bsdtw_dask.storage.files import INNER_COHORT, RECOVER
from bsdtw_dask.storage.manifests import Manifest
from bsdtw_dask.storage.root import COHORT, RESULTS, WHAT, check_version, format_of, read_root
from bsdtw_dask.storage.snapshot import Snapshot

Result = TypeVar("Result")
_MADE_BY = {COHORT: "bsdtw ingest", RESULTS: "bsdtw run"}


class UnfinishedError(InputError):
    """The store's first commit is still to come."""


def open_store(
    location: Location, kind: str, read: Callable[[Snapshot], Result], at: str | None = None
) -> Result:
    """What `read` makes of the present snapshot, or of a tag's. A commit meanwhile restarts it."""
    while True:
        root = read_root(location)
        manifest = manifests.latest(location)
        try:
            check_is_latest(location, manifest, root)
            return read(snapshot_of(location, kind, manifest, at))
        except (InputError, FileNotFoundError):
            if manifests.latest(location) == manifest:
                raise


def snapshot_of(
    location: Location, kind: str, manifest: Manifest | None, at: str | None = None
) -> Snapshot:
    """The snapshot that the latest `manifest` names. A store of an earlier format has none."""
    root: Any = {"attributes": {"format": manifest.format}} if manifest else read_root(location)
    if (found := root["attributes"].get("format")) != kind:
        what = WHAT.get(str(found), "something else" if location.exists() else "nothing")
        raise InputError(
            f"{location}: expected {WHAT[kind]} but found {what}; `{_MADE_BY[kind]}` makes one"
        )
    tags = manifest.tags if manifest else {}
    if at is not None and at not in tags:
        raise unknown_name_error("tag", at, list(tags) or ["none yet"], location.url)
    if manifest:
        return manifest.open(location, tags.get(at or "", ""))
    check_version(location, root["attributes"]["format_version"])
    if legacy.is_legacy(root) and (kind == COHORT or root["attributes"]["status"] == "complete"):
        return legacy.read_snapshot(location, root)
    if "manifest" in root["attributes"]:
        raise InputError(f"{location}: its folder manifests is lost; restore it from a backup")
    raise UnfinishedError(
        f"{location}: the run that writes it has not finished; run the same command again to resume"
    )


def state_of(location: Location) -> object:
    """Something quick to read, which is different after every commit."""
    return manifests.numbers(location)[-1:] or read_root(location)


def is_settled(location: Location) -> bool:
    """Whether the latest commit got as far as describing itself in the root."""
    about, numbers = read_root(location)["attributes"], manifests.numbers(location)
    return not numbers or (about.get("manifest") == numbers[-1] and about["status"] != "incomplete")


def check_is_latest(location: Location, manifest: Manifest | None, root: Metadata) -> None:
    """A root, read before the manifests were listed, tells if the last of them have been lost."""
    if manifest and (shown := root["attributes"].get("manifest", 0)) > manifest.number:
        raise InputError(f"{location}: its manifest {shown} is lost; {RECOVER}")


def is_inner_cohort(location: Location) -> bool:
    """Whether it is the folder of signals inside a results store."""
    is_inner = location.name == INNER_COHORT and not manifests.numbers(location)
    return is_inner and format_of(location.parent) == RESULTS


def check_is_store(location: Location) -> None:
    """Refuse the folder of signals inside a results store, which is committed with the results."""
    if is_inner_cohort(location):
        raise InputError(
            f"{location}: these signals belong to results; give {location.parent} instead"
        )
