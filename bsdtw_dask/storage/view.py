"""The Zarr view: the table `beats` as flat arrays, so that plain xarray can open a store.

It is derived from a snapshot, and this package never reads beats from it. Series lie in the order
of their arrival, and only the chunks that have changed are written.
"""

import re
from collections.abc import Iterator

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location, flush
from bsdtw_dask.io.remote import at_once
from bsdtw_dask.storage import arrays
from bsdtw_dask.storage.arrays import Metadata, RepeatedText
from bsdtw_dask.storage.root import RESULTS, read_root, write_root
from bsdtw_dask.storage.snapshot import Snapshot
from bsdtw_dask.storage.variables import OWNER, SERIES, SHOWN_BEAT
from bsdtw_dask.storage.view_arrays import (
    COORDINATES,
    FEATURES_GROUP,
    SERIES_GROUP,
    Block,
    array_groups,
)

NO_VIEW = "no view"

_MEMBERS = {FEATURES_GROUP: "families", SERIES_GROUP: "variables"}
"""The attribute in which each group lists its arrays, and by which it is known as ours."""
_ESSENTIAL = ("shape", "data_type", "chunk_grid", "dimension_names")
_WRITTEN = re.compile(r"/(c([./]\d+)+|(c[/\d]*/)?\.[^/]*\.partial)")


class Update:
    """What turns the view of the snapshot that is `shown`, or whatever is there, into another's."""

    def __init__(self, snapshot: Snapshot, shown: Snapshot | None) -> None:
        self._store, self._snapshot, self._shown = snapshot.location, snapshot, shown
        self._arrays: dict[str, Metadata] = {}
        self._changed: dict[str, Metadata] = {}
        self._has_others = shown is None

    def blocks(self) -> Iterator[Block]:
        """The chunks that are to be written. The other methods need all of them taken first."""
        new = array_groups(self._snapshot)
        old = array_groups(self._shown) if self._shown else {}
        self._has_others |= bool(old.keys() - new.keys())
        for name, make in new.items():
            group = make()
            earlier = old[name]() if name in old else None
            had = earlier.arrays if earlier else {}
            self._arrays |= group.arrays
            self._changed |= {
                path: one for path, one in group.arrays.items() if one != had.get(path)
            }
            self._has_others |= bool(had.keys() - group.arrays.keys())
            for block in group.changed_blocks(earlier):
                self._changed |= group.arrays
                yield block

    @property
    def changes_anything(self) -> bool:
        """Whether any array is written or deleted."""
        return self._has_others or bool(self._changed)

    def tidy(self) -> None:
        """Once the blocks are written, describe the arrays and delete what is left over."""

        def finish(path: str) -> None:
            (store / path / "zarr.json").write_json(self._arrays[path])
            _tidy(store / path, self._arrays[path])

        at_once(finish, self._changed, (store := self._store).is_remote)
        for group, attribute in _MEMBERS.items():
            if members := _in_group(group, self._arrays):
                about = arrays.group({attribute: [*members]}, members)
                (store / group / "zarr.json").write_json(about, flush=True)
        if self._has_others:
            _remove_others(store, self._arrays)
        flush([store / FEATURES_GROUP, store / SERIES_GROUP, store])

    def complete(self, attributes: Metadata) -> None:
        """Write the root, which lets other tools read the view."""
        stated: Metadata = {"status": "complete" if self._arrays else NO_VIEW}
        stated[FEATURES_GROUP] = list(_in_group(FEATURES_GROUP, self._arrays).items())
        stated |= {"coordinates": " ".join(COORDINATES)} if self._arrays else {}
        write_root(self._store, RESULTS, attributes | stated, _in_group("", self._arrays))


def discard(store: Location) -> None:
    """Delete all arrays of a view that cannot be brought up to date. Its root says so already."""
    _remove_others(store, {})


def _in_group(group: str, described: dict[str, Metadata]) -> dict[str, Metadata]:
    """The arrays of a group by their names. The root's is empty."""
    split = ((*path.rpartition("/"), one) for path, one in described.items())
    return {name: one for parent, _, name, one in split if parent == group}


def _tidy(array: Location, metadata: Metadata | None) -> None:
    """Delete the chunks that an array no longer has, or all, and flush what describes the rest."""
    wanted, files = set(), array.walk()
    if metadata:
        grid = metadata["chunk_grid"]["configuration"]["chunk_shape"]
        counts = [-(-n // size) for n, size in zip(metadata["shape"], grid, strict=True)]
        wanted = {"/".join(["/c", *map(str, index)]) for index in np.ndindex(*counts)}
    for file in files:
        if (key := file.url.removeprefix(array.url)) not in wanted and _WRITTEN.fullmatch(key):
            file.remove()
    flush({*(file.parent for file in files), array / "zarr.json", array / "c", array})


def _remove_others(store: Location, kept: dict[str, Metadata]) -> None:
    """Delete our arrays but for those `kept`. What users have put beside them stays."""
    paths = {*store.children()} & {*SHOWN_BEAT, *SERIES, OWNER.name}
    paths |= {f"{SERIES_GROUP}/{name}" for name in {*(store / SERIES_GROUP).children()} & {*SERIES}}
    families = {f"{FEATURES_GROUP}/{name}" for name in (store / FEATURES_GROUP).children()}
    for path in (paths | families) - kept.keys():
        about = read_root(store / path)
        checked = "crc32c" in str(about.get("codecs"))  # other writers do not add a checksum
        if checked and (path not in families or "names" in about["attributes"]):
            _tidy(store / path, None)
            (store / path / "zarr.json").remove()
            (store / path).prune()
    for group, members in _MEMBERS.items():
        if members in read_root(store / group)["attributes"] and not _in_group(group, kept):
            (store / group / "zarr.json").remove()
            (store / group).prune()


def differences(snapshot: Snapshot) -> Iterator[str]:
    """Name each array of the view that does not hold what it should."""
    remedy = "`bsdtw upgrade` writes the Zarr view again"
    for group in (make() for make in array_groups(snapshot).values()):
        wrong = {
            f"{snapshot.location / path}: its zarr.json is missing or altered; {remedy}"
            for path, metadata in group.arrays.items()
            if any(read_root(snapshot.location / path).get(n) != metadata[n] for n in _ESSENTIAL)
        }
        for block in group.changed_blocks(None):
            for path, values in block.read(block).items():
                try:
                    with arrays.reading(array := snapshot.location / path, remedy):
                        stored = arrays.array_at(array, group.arrays[path])[
                            block.first : block.stop
                        ]
                    values = values.expanded() if isinstance(values, RepeatedText) else values
                    if not np.array_equal(stored, values, equal_nan=values.dtype.kind == "f"):
                        wrong.add(f"{array}: it differs from the store's tables; {remedy}")
                except InputError as error:
                    wrong.add(str(error))
        yield from sorted(wrong)
