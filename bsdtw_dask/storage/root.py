"""The root, or manifest, of a store: what it is, in which version, and whether it is finished."""

from collections.abc import Callable
from typing import Any, TypeVar

from bsdtw_dask.errors import InputError
from bsdtw_dask.storage.arrays import Metadata, group
from bsdtw_dask.storage.location import Location

Result = TypeVar("Result")
COHORT, RESULTS = "bsdtw-cohort", "bsdtw-results"
FORMAT_VERSIONS = {COHORT: 2, RESULTS: 2}
LOCK_FOLDER = ".lock"
_WHAT = {COHORT: "a cohort store", RESULTS: "a results store"}
_MADE_BY = {COHORT: "bsdtw ingest", RESULTS: "bsdtw run"}


def _document(location: Location) -> Metadata:
    try:
        document = (location / "zarr.json").read_json()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return {}
    except ValueError:
        raise InputError(
            f"{location}: its zarr.json is damaged; restore it from a backup"
        ) from None
    return document if isinstance(document, dict) else {}


def format_of(location: Location) -> str | None:
    """`COHORT` or `RESULTS`, or None for anything else."""
    name = _document(location).get("attributes", {}).get("format")
    return name if name in (COHORT, RESULTS) else None


def kind_of_store(location: Location) -> str:
    """`COHORT` or `RESULTS`, or an error."""
    if (kind := format_of(location)) is None:
        raise InputError(f"{location}: there is no cohort or results store here; check the path")
    return kind


def read_root(location: Location, expected: str) -> Metadata:
    """The root `zarr.json` of a store of the expected format."""
    document = _document(location)
    attributes = document.get("attributes", {})
    if (found := attributes.get("format")) != expected:
        what = _WHAT.get(str(found), "something else" if location.exists() else "nothing")
        raise InputError(
            f"{location}: expected {_WHAT[expected]} but found {what}; "
            f"`{_MADE_BY[expected]}` makes one"
        )
    if attributes["format_version"] > FORMAT_VERSIONS[expected]:
        raise InputError(
            f"{location}: format version {attributes['format_version']} is from a later release; "
            "upgrade bsdtw-dask"
        )
    return document


def read_whole(location: Location, expected: str, read: Callable[[Metadata], Result]) -> Result:
    """What `read` makes of one root. If a commit comes between, it starts again."""
    root = read_root(location, expected)
    while True:
        try:
            result = read(root)
        except InputError:
            if (latest := read_root(location, expected)) == root:
                raise
        else:
            if (latest := read_root(location, expected)) == root:
                return result
        root = latest


def write_root(
    location: Location,
    name: str,
    attributes: dict[str, Any],
    arrays: dict[str, Metadata] | None = None,
) -> None:
    """Replace the root in one step. Every change to a store takes effect this way."""
    identity = {"format": name, "format_version": FORMAT_VERSIONS[name]}
    (location / "zarr.json").write_json(group(attributes | identity, arrays))


def check_writable(location: Location, name: str) -> None:
    """Refuse a place that holds anything but a store of this format, whatever the options."""
    if format_of(location) == name:
        return
    others = [n for n in location.children() if n != LOCK_FOLDER and not n.endswith(".partial")]
    if others or location.fs.isfile(location.url):
        raise InputError(
            f"{location}: it exists and is not {_WHAT[name]}, so it is left alone; "
            "choose another output"
        )


def empty(location: Location, keep: tuple[str, ...] = ()) -> None:
    """Delete what a store holds, but for its root, its lock and `keep`."""
    for name in set(location.children()) - {"zarr.json", LOCK_FOLDER, *keep}:
        (location / name).remove()


def discard(location: Location) -> None:
    """Take back a store that never had an edition."""
    empty(location)
    (location / "zarr.json").remove()
