"""The Zarr view: the detector's beats as flat arrays, so that plain xarray can open a store.

It is derived from a snapshot, and this package never reads beats from it. Series lie in the order
of their arrival, and only the chunks from the first change onwards are written.
"""

import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.errors import InputError
from bsdtw_dask.storage import arrays
from bsdtw_dask.storage.arrays import Metadata, chunk_rows, describe
from bsdtw_dask.storage.features import families, measures
from bsdtw_dask.storage.location import Location, flush
from bsdtw_dask.storage.parts import BEATS, Columns
from bsdtw_dask.storage.reading import TableReader
from bsdtw_dask.storage.remote import at_once
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.root import read_root, write_root
from bsdtw_dask.storage.series import metadata_of, segments_of, variable_of
from bsdtw_dask.storage.snapshot import Snapshot
from bsdtw_dask.storage.variables import BEAT, FEATURES, MEASURES, OWNER, SERIES, WEIGHT

CHUNK, SERIES_CHUNK, SHARD, WIDTH = 2**16, 2**12, 2**14, 8
"""Beats; series; and the beats in one object of features, of which `WIDTH` can be read alone."""
GROUP, NO_VIEW, THREADS = "features", "no view", 2
_ESSENTIAL = ("shape", "data_type", "chunk_grid", "dimension_names")
_WRITTEN = re.compile(r"/(c([./]\d+)+|(c[/\d]*/)?\.[^/]*\.partial)")


class Source(NamedTuple):
    """Arrays whose rows come from the same place."""

    arrays: dict[str, Metadata]
    read: Callable[[int, int], Columns]
    inputs: list[NDArray[Any]]
    """What each run of rows depends on. While that is unchanged, so are the rows."""
    starts: NDArray[np.int64]
    """The first row of each run, and the total."""

    def unchanged_rows(self, old: "Source | None") -> int | None:
        """How many rows at the start are as they were; None if nothing has changed."""
        if old is None or old.arrays.keys() != self.arrays.keys():
            return 0
        same = np.ones(min(len(self.starts), len(old.starts)) - 1, bool)
        for ours, theirs in zip(self.inputs, old.inputs, strict=True):
            if ours.shape[1:] != theirs.shape[1:]:
                return 0
            ours, theirs = ours[: len(same)], theirs[: len(same)]
            equal = (ours == theirs) | ((ours != ours) & (theirs != theirs))
            same &= equal.all(axis=tuple(range(1, equal.ndim)))
        if same.all() and self.arrays == old.arrays:
            return None
        return int(self.starts[np.append(same, False).argmin()])

    def batches(self, first: int) -> list[tuple[int, int]]:
        """Whole chunks, from the one that holds row `first` on."""
        size, total = chunk_rows(next(iter(self.arrays.values()))), int(self.starts[-1])
        step = size * max(2 * size // CHUNK, 1)
        return [(row, min(row + step, total)) for row in range(first // size * size, total, step)]


def sources(snapshot: Snapshot) -> dict[str, Source]:
    """All arrays of a snapshot's view; none if the store does without."""
    if not snapshot.attributes.get("zarr_view"):
        return {}
    series = snapshot.series.table.sort_by("arrival")
    segments, found = segments_of(series), {}
    for name in (BEATS, *families(snapshot), *measures(snapshot)):
        reader = TableReader.of(snapshot.tables[name], segments["key"], segments["beats"])
        if name == BEATS:
            found[name] = _beats(reader, Results(snapshot).columns, segments["series"].to_numpy())
        else:
            found[f"{GROUP}/{name}"] = _features(f"{GROUP}/{name}", reader)
    fields = metadata_of(series)
    given = {"field": np.array(list(fields), object)}
    given["metadata"] = np.array(list(fields.values()), object).reshape(len(fields), len(series)).T
    for name, variable in SERIES.items():
        values = given[name] if name in given else variable_of(series, name, "detected")
        width = (1,) if name == "metadata" else values.shape[1:]  # a new field leaves the others
        described = {name: describe(variable, values.shape, (SERIES_CHUNK, *width))}
        read = partial(_rows, name, values)
        found[name] = Source(described, read, [values], np.arange(len(values) + 1))
    return found


def _beats(reader: TableReader, names: list[str], owners: NDArray[Any]) -> Source:
    variables, shape = [*((BEAT | WEIGHT)[name] for name in names), OWNER], int(reader.starts[-1])

    def read(first: int, stop: int) -> Columns:
        owner = owners.astype(OWNER.dtype).repeat(np.diff(reader.starts.clip(first, stop)))
        return reader.read(names, first, stop) | {OWNER.name: owner}

    described = {one.name: describe(one, (shape,), (CHUNK,)) for one in variables}
    return Source(
        described, read, [reader.slices["key"], reader.slices["file"], owners], reader.starts
    )


def _rows(name: str, values: NDArray[Any], first: int, stop: int) -> Columns:
    rows = values[first:stop]
    return {name: rows.astype(np.dtypes.StringDType()) if rows.dtype == object else rows}


def _features(path: str, reader: TableReader) -> Source:
    """An array of (beat, feature), which ends with the last beat that is measured."""
    count = np.flatnonzero(reader.slices["file"] != "").max(initial=-1) + 1
    definition, starts = reader.parts.definition, reader.starts[: count + 1]
    names, variable = definition["names"], MEASURES if "function" in definition else FEATURES
    width, shape = min(WIDTH, len(names)), (int(starts[-1]), len(names))
    metadata = describe(variable, shape, (SHARD, shape[1] + -shape[1] % width), (SHARD, width))
    metadata["attributes"] |= definition
    metadata["dimension_names"] = ["beat", f"{reader.parts.table}_feature"]

    def read(first: int, stop: int) -> Columns:
        return {path: np.column_stack(list(reader.read(names, first, stop).values()))}

    inputs = [reader.slices[name][:count] for name in ("key", "file")]
    return Source({path: metadata}, read, inputs, starts)


def update(
    snapshot: Snapshot, attributes: Metadata, shown: Snapshot | None, go_on: Callable[..., bool]
) -> None:
    """Make the view that of `snapshot`, from that of `shown`, or from whatever is there.

    `go_on` is told the steps done and in all, and says whether this is still the latest commit.
    If it is not, two runs may have written the view at once, so it is left to the next.
    """
    store, new, old = snapshot.location, sources(snapshot), sources(shown) if shown else {}
    firsts = {name: source.unchanged_rows(old.get(name)) for name, source in new.items()}
    changed = {name: first for name, first in firsts.items() if first is not None}
    described = {path: one for source in new.values() for path, one in source.arrays.items()}
    inner = {p.removeprefix(f"{GROUP}/"): one for p, one in described.items() if "/" in p}
    had = {path for source in old.values() for path in source.arrays}
    has_others = shown is None or had - described.keys()
    describe_as = partial(write_root, store, snapshot.kind)
    if changed or has_others:
        describe_as(attributes | {"status": "incomplete"}, {})

    paths = {path: described[path] for name in changed for path in new[name].arrays}
    at_once(lambda p: (store / p / "zarr.json").write_json(paths[p]), paths, store.is_remote)
    batches = [(new[n], rows) for n, first in changed.items() for rows in new[n].batches(first)]
    with ThreadPoolExecutor(THREADS) as pool:
        for done in range(0, len(batches), step := 16 * THREADS):
            if go_on(done, len(batches)):
                list(pool.map(partial(_write, store), batches[done : done + step]))
    since = {path: first for name, first in changed.items() for path in new[name].arrays}
    at_once(lambda path: _tidy(store / path, paths[path], since[path]), paths, store.is_remote)
    if inner:
        (store / GROUP / "zarr.json").write_json(arrays.group({"families": [*inner]}, inner), True)
    if has_others:
        _remove_others(store, described)
    flush([store / GROUP, store])

    if go_on(len(batches), len(batches)):
        stated = {"status": "complete" if new else NO_VIEW, GROUP: list(inner.items())}
        describe_as(attributes | stated, {p: one for p, one in described.items() if "/" not in p})
    if not go_on(0, 0):
        describe_as(attributes | {"status": "incomplete"}, {})


def _write(store: Location, batch: tuple[Source, tuple[int, int]]) -> None:
    source, (first, stop) = batch
    columns = source.read(first, stop)

    def write(path: str) -> None:
        arrays.write_chunk(store / path, source.arrays[path], first, columns[path])

    at_once(write, columns, store.is_remote)


def _tidy(array: Location, metadata: Metadata | None, first: int = 0) -> None:
    """Delete the chunks that an array no longer has, or all. Flush those from row `first` on."""
    wanted, skipped = set(), first // chunk_rows(metadata) if metadata else 0
    if metadata:
        grid = metadata["chunk_grid"]["configuration"]["chunk_shape"]
        counts = [-(-n // size) for n, size in zip(metadata["shape"], grid, strict=True)]
        wanted = {"/".join(["/c", *map(str, index)]) for index in np.ndindex(*counts)}
    written = []
    for file in array.walk():
        if (key := file.url.removeprefix(array.url)) not in wanted and _WRITTEN.fullmatch(key):
            file.remove()
        if key not in wanted or int(key.split("/")[2]) >= skipped:
            written.append(file)
    flush([*written, *{file.parent for file in written}, array / "c", array])


def _remove_others(store: Location, kept: dict[str, Metadata]) -> None:
    """Delete our arrays but for those `kept`. What users have put beside them stays."""
    paths = {*store.children()} & {*BEAT, *WEIGHT, *SERIES, OWNER.name}
    paths |= {f"{GROUP}/{name}" for name in (store / GROUP).children()}
    for path in paths - kept.keys():
        about = read_root(store / path)
        checked = "crc32c" in str(about.get("codecs"))  # other writers do not add a checksum
        if checked and ("/" not in path or "names" in about["attributes"]):
            _tidy(store / path, None)
            (store / path / "zarr.json").remove()
            (store / path).prune()
    is_ours = "families" in read_root(store / GROUP)["attributes"]
    if is_ours and not any("/" in path for path in kept):
        (store / GROUP / "zarr.json").remove()
        (store / GROUP).prune()


def differences(snapshot: Snapshot) -> Iterator[str]:
    """Name each array of the view that does not hold what it should."""
    remedy = "`bsdtw upgrade` writes the Zarr view again"
    for source in sources(snapshot).values():
        wrong = {
            f"{snapshot.location / path}: its zarr.json is missing or altered; {remedy}"
            for path, metadata in source.arrays.items()
            if any(read_root(snapshot.location / path).get(n) != metadata[n] for n in _ESSENTIAL)
        }
        for first, stop in source.batches(0):
            for path, values in source.read(first, stop).items():
                try:
                    with arrays.reading(array := snapshot.location / path, remedy):
                        stored = arrays.array_at(array, source.arrays[path])[first:stop]
                    if not np.array_equal(stored, values, equal_nan=values.dtype.kind == "f"):
                        wrong.add(f"{array}: it differs from the store's tables; {remedy}")
                except InputError as error:
                    wrong.add(str(error))
        yield from sorted(wrong)
