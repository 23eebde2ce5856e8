"""The root `zarr.json` of a store. It tells other tools what lies there; the manifests decide."""

from typing import Any

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location, flush
from bsdtw_dask.io.lock import LOCK_FOLDER
from bsdtw_dask.storage.arrays import Metadata, group
from bsdtw_dask.storage.files import MANIFESTS

COHORT, RESULTS = "bsdtw-cohort", "bsdtw-results"
FORMAT_VERSION = 4
WHAT = {COHORT: "a cohort store", RESULTS: "a results store"}


def read_root(location: Location) -> Metadata:
    """The root, with `attributes` that are empty if it is absent or is no Zarr document."""
    try:
        return {"attributes": {}} | (location / "zarr.json").read_json()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError, TypeError):
        return {"attributes": {}}


def write_root(
    location: Location, kind: str, attributes: Metadata, arrays: Metadata | None = None
) -> None:
    """Replace the root, durably."""
    identity = {"format": kind, "format_version": FORMAT_VERSION}
    (location / "zarr.json").write_json(group(attributes | identity, arrays), flush=True)
    flush([location])


def format_of(location: Location) -> str | None:
    """`COHORT` or `RESULTS`, or None for anything else. Another tool may have replaced the root."""
    kind: Any = read_root(location)["attributes"].get("format")
    if kind not in (COHORT, RESULTS):
        try:
            kind = (location / MANIFESTS / f"{1:010}.json").read_json().get("format")
        except (FileNotFoundError, NotADirectoryError, ValueError, AttributeError):
            return None
    return kind if kind in (COHORT, RESULTS) else None


def kind_of_store(location: Location) -> str:
    """`COHORT` or `RESULTS`, or an error."""
    if (kind := format_of(location)) is None:
        raise InputError(f"{location}: there is no cohort or results store here; check the path")
    return kind


def check_version(location: Location, version: int) -> None:
    """Refuse a format that this release does not know."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"{location}: format version {version} is from a later release; upgrade bsdtw-dask"
        )


def check_writable(location: Location, kind: str) -> None:
    """Refuse a place that holds anything but a store of this kind, whatever the options."""
    if format_of(location) == kind:
        return
    others = [n for n in location.children() if n != LOCK_FOLDER and not n.endswith(".partial")]
    if others or location.fs.isfile(location.url):
        raise InputError(
            f"{location}: it exists and is not {WHAT[kind]}, so it is left alone; "
            "choose another output"
        )
