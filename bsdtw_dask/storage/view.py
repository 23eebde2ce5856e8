"""The Zarr view: the table `beats` as flat arrays, so that plain xarray can open a store.

It is derived from a snapshot, and this package never reads beats from it. Series lie in the order
of their arrival, and only the chunks that have changed are written.
"""

import dataclasses
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location, flush
from bsdtw_dask.io.remote import at_once
from bsdtw_dask.names import LABELS
from bsdtw_dask.storage import arrays
from bsdtw_dask.storage.arrays import Metadata, RepeatedText, chunk_rows, describe
from bsdtw_dask.storage.beats import BeatReader
from bsdtw_dask.storage.doubtful import shown_columns
from bsdtw_dask.storage.features import FeatureReader
from bsdtw_dask.storage.parts import BEATS, Columns
from bsdtw_dask.storage.results import Results
from bsdtw_dask.storage.root import read_root, write_root
from bsdtw_dask.storage.snapshot import Snapshot
from bsdtw_dask.storage.variables import FEATURES, MEASURES, OWNER, SERIES, SHOWN_BEAT

CHUNK, SERIES_CHUNK, SHARD, WIDTH = 2**16, 2**12, 2**14, 8
"""Beats; series; and the beats in one object of features, of which `WIDTH` can be read alone."""
FEATURES_GROUP, SERIES_GROUP, NO_VIEW, THREADS = "features", "series", "no view", 2
COORDINATES = {name: dataclasses.replace(SERIES[name], dims=("beat",)) for name in LABELS}
COORDINATES[OWNER.name] = OWNER
_MEMBERS = {FEATURES_GROUP: "families", SERIES_GROUP: "variables"}
"""The attribute in which each group lists its arrays, and by which it is known as ours."""
_ESSENTIAL = ("shape", "data_type", "chunk_grid", "dimension_names")
_WRITTEN = re.compile(r"/(c([./]\d+)+|(c[/\d]*/)?\.[^/]*\.partial)")


class Source(NamedTuple):
    """Arrays whose rows come from the same place."""

    arrays: dict[str, Metadata]
    read: Callable[[int, int], dict[str, Any]]
    inputs: list[NDArray[Any]]
    """What each run of rows depends on. While that is unchanged, so are the rows."""
    starts: NDArray[np.int64]
    """The first row of each run, and the total."""

    @property
    def size(self) -> int:
        """The rows of a chunk."""
        return chunk_rows(next(iter(self.arrays.values())))

    def changed_chunks(self, old: "Source | None") -> NDArray[np.int64]:
        """The numbers of the chunks that differ from those of `old`."""
        total = int(self.starts[-1])
        every = np.arange(-(-total // self.size))
        if old is None or old.arrays.keys() != self.arrays.keys():
            return every
        shared = min(len(self.starts), len(old.starts)) - 1
        is_same = self.starts[:shared] == old.starts[:shared]
        for ours, theirs in zip(self.inputs, old.inputs, strict=True):
            if ours.shape[1:] != theirs.shape[1:]:
                return every
            ours, theirs = ours[:shared], theirs[:shared]
            equal = (ours == theirs) | ((ours != ours) & (theirs != theirs))
            is_same &= equal.all(axis=tuple(range(1, equal.ndim)))
        runs = np.append(np.flatnonzero(~is_same), np.arange(shared, len(self.starts) - 1))
        # The row after a run counts too, since an interval depends on the beat before it.
        firsts, lasts = self.starts[runs], self.starts[runs + 1]
        if total != old.starts[-1]:  # what was erased must not stay in the last chunk
            firsts, lasts = np.append(firsts, total), np.append(lasts, total)
        begun = (firsts // self.size).searchsorted(every, "right")
        return every[begun > (lasts // self.size).searchsorted(every)]

    def batches(self, chunks: NDArray[np.int64]) -> list[tuple[int, int]]:
        """The first row and the stop of a few consecutive chunks at a time."""
        size, total, batches = self.size, int(self.starts[-1]), list[tuple[int, int]]()
        most = size * max(2 * size // CHUNK, 1)
        for first in (size * chunks).tolist():
            if batches and batches[-1][1] == first and first - batches[-1][0] < most:
                batches[-1] = batches[-1][0], min(first + size, total)
            else:
                batches.append((first, min(first + size, total)))
        return batches


def sources(snapshot: Snapshot) -> dict[str, Source]:
    """All arrays of a snapshot's view; none if the store does without."""
    if not snapshot.attributes.get("zarr_view"):
        return {}
    order = (results := Results(snapshot))["arrival"].argsort(kind="stable")
    features = FeatureReader(results, series=order)
    found = {BEATS: _beats(results, features.beats)}
    found |= {f"{FEATURES_GROUP}/{name}": _features(features, name) for name in features.tables}
    fields = results.metadata_cells
    cells = np.array(list(fields.values()), object).reshape(len(fields), len(results)).T
    given = results.labels | {"metadata": cells}
    for name, variable in SERIES.items():
        if name == "field":
            values = np.array(list(fields), object)
        else:
            values = (given[name] if name in given else results[name])[order]
        width = (1,) if name == "metadata" else values.shape[1:]  # a new field leaves the others
        path = f"{SERIES_GROUP}/{name}"
        described = {path: describe(variable, values.shape, (SERIES_CHUNK, *width))}
        read = partial(_rows, path, values)
        found[path] = Source(described, read, [values], np.arange(len(values) + 1))
    return found


def _beats(results: Results, beats: BeatReader) -> Source:
    variables = {name: SHOWN_BEAT[name] for name in shown_columns(results.columns)}
    runs, slices = beats.runs, beats.stored.slices
    ranks = runs.series.argsort().astype(OWNER.dtype)

    def read(first: int, stop: int) -> dict[str, Any]:
        values = beats.read(variables, first, stop)
        series, counts = runs.between(first, stop)
        labels = {name: RepeatedText(results.labels[name][series], counts) for name in LABELS}
        owners = {OWNER.name: ranks[series].repeat(counts)}
        return {name: variables[name].cast(c) for name, c in values.items()} | labels | owners

    every = variables | COORDINATES
    described = {name: describe(one, (len(runs),), (CHUNK,)) for name, one in every.items()}
    owners = results.segments["series"].to_numpy()[results.segments_in(runs.series)]
    labels = [results.labels[name][owners] for name in LABELS]
    inputs = [slices["key"], slices["file"], ranks[owners], *labels]
    return Source(described, read, inputs, beats.stored.starts)


def _rows(path: str, values: NDArray[Any], first: int, stop: int) -> Columns:
    rows = values[first:stop]
    return {path: rows.astype(np.dtypes.StringDType()) if rows.dtype == object else rows}


def _features(features: FeatureReader, table: str) -> Source:
    """An array of (beat, feature), which ends with the last beat that is measured."""
    reader, beats, path = features.tables[table], features.beats.stored, f"{FEATURES_GROUP}/{table}"
    count = np.flatnonzero(reader.slices["file"] != "").max(initial=-1) + 1
    definition, starts = reader.parts.definition, beats.starts[: count + 1]
    names, variable = definition["names"], MEASURES if "function" in definition else FEATURES
    width, shape = min(WIDTH, len(names)), (int(starts[-1]), len(names))
    metadata = describe(variable, shape, (SHARD, shape[1] + -shape[1] % width), (SHARD, width))
    metadata["attributes"] |= definition
    metadata["dimension_names"] = ["beat", f"{table}_feature"]

    def read(first: int, stop: int) -> Columns:
        return {path: features.block(table, first, stop)}

    inputs = [beats.slices["key"][:count], reader.slices["file"][:count]]
    return Source({path: metadata}, read, inputs, starts)


def update(
    snapshot: Snapshot, attributes: Metadata, shown: Snapshot | None, go_on: Callable[..., bool]
) -> None:
    """Make the view that of `snapshot`, from that of `shown`, or from whatever is there.

    `go_on` is told the steps done and in all, and says whether this is still the latest commit.
    If it is not, two runs may have written the view at once, so it is left to the next.
    """
    store, new, old = snapshot.location, sources(snapshot), sources(shown) if shown else {}
    chunks = {name: source.changed_chunks(old.get(name)) for name, source in new.items()}
    changed = [n for n in new if len(chunks[n]) or n not in old or new[n].arrays != old[n].arrays]
    described = {path: one for source in new.values() for path, one in source.arrays.items()}
    had = {path for source in old.values() for path in source.arrays}
    has_others = shown is None or had - described.keys()
    describe_as = partial(write_root, store, snapshot.kind)
    if changed or has_others:
        describe_as(attributes | {"status": "incomplete"}, {})

    paths = {path: name for name in changed for path in new[name].arrays}
    at_once(lambda p: (store / p / "zarr.json").write_json(described[p]), paths, store.is_remote)
    batches = [(new[name], rows) for name in changed for rows in new[name].batches(chunks[name])]
    with ThreadPoolExecutor(THREADS) as pool:
        for done in range(0, len(batches), step := 16 * THREADS):
            if go_on(done, len(batches)):
                list(pool.map(partial(_write, store), batches[done : done + step]))
    at_once(lambda p: _tidy(store / p, described[p], chunks[paths[p]]), paths, store.is_remote)
    features, series = (_in_group(name, described) for name in (FEATURES_GROUP, SERIES_GROUP))
    for group, members in ((FEATURES_GROUP, features), (SERIES_GROUP, series)):
        if members:
            about = arrays.group({_MEMBERS[group]: [*members]}, members)
            (store / group / "zarr.json").write_json(about, flush=True)
    if has_others:
        _remove_others(store, described)
    flush([store / FEATURES_GROUP, store / SERIES_GROUP, store])

    if go_on(len(batches), len(batches)):
        stated = {"status": "complete" if new else NO_VIEW, FEATURES_GROUP: list(features.items())}
        stated |= {"coordinates": " ".join(COORDINATES)} if new else {}
        describe_as(attributes | stated, _in_group("", described))
    if not go_on(0, 0):
        describe_as(attributes | {"status": "incomplete"}, {})


def _in_group(group: str, described: dict[str, Metadata]) -> dict[str, Metadata]:
    """The arrays of a group by their names. The root's is empty."""
    split = ((*path.rpartition("/"), one) for path, one in described.items())
    return {name: one for parent, _, name, one in split if parent == group}


def _write(store: Location, batch: tuple[Source, tuple[int, int]]) -> None:
    source, (first, stop) = batch
    columns = source.read(first, stop)

    def write(path: str) -> None:
        arrays.write_chunk(store / path, source.arrays[path], first, columns[path])

    at_once(write, columns, store.is_remote)


def _tidy(array: Location, metadata: Metadata | None, changed: Any = ()) -> None:
    """Delete the chunks that an array no longer has, or all. Flush those that have `changed`."""
    wanted, changed = set(), {*np.asarray(changed).tolist()}
    if metadata:
        grid = metadata["chunk_grid"]["configuration"]["chunk_shape"]
        counts = [-(-n // size) for n, size in zip(metadata["shape"], grid, strict=True)]
        wanted = {"/".join(["/c", *map(str, index)]) for index in np.ndindex(*counts)}
    written = []
    for file in array.walk():
        if (key := file.url.removeprefix(array.url)) not in wanted and _WRITTEN.fullmatch(key):
            file.remove()
        if key not in wanted or int(key.split("/")[2]) in changed:
            written.append(file)
    flush([*written, *{file.parent for file in written}, array / "c", array])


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
    for source in sources(snapshot).values():
        wrong = {
            f"{snapshot.location / path}: its zarr.json is missing or altered; {remedy}"
            for path, metadata in source.arrays.items()
            if any(read_root(snapshot.location / path).get(n) != metadata[n] for n in _ESSENTIAL)
        }
        for first, stop in source.batches(source.changed_chunks(None)):
            for path, values in source.read(first, stop).items():
                try:
                    with arrays.reading(array := snapshot.location / path, remedy):
                        stored = arrays.array_at(array, source.arrays[path])[first:stop]
                    values = values.expanded() if isinstance(values, RepeatedText) else values
                    if not np.array_equal(stored, values, equal_nan=values.dtype.kind == "f"):
                        wrong.add(f"{array}: it differs from the store's tables; {remedy}")
                except InputError as error:
                    wrong.add(str(error))
        yield from sorted(wrong)
