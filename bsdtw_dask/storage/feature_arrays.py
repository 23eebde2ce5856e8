"""The group `features` of a results store: one array of (beat, feature) for each family.

An array covers the first stored beats, and grows as later ones are measured.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.storage.arrays import Metadata, Ranges, array_at, describe, reading
from bsdtw_dask.storage.catalogue import fingerprint
from bsdtw_dask.storage.lazy import lazy_rows
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.results import ADDED, REPAIR, RESHAPED, Columns, Results
from bsdtw_dask.storage.reviewed import Reviewed
from bsdtw_dask.storage.variables import FEATURES, MEASURES

GROUP = "features"
SHARD = 2**14
"""Beats in one stored object. Within it, a few features at a time can be read on their own."""
WIDTH = 8


def family_array(family: str, attributes: Metadata, beats: int) -> Metadata:
    """The metadata of one family. Its `attributes` list the `names` of its columns."""
    count = len(attributes["names"])
    width, variable = min(WIDTH, count), MEASURES if "function" in attributes else FEATURES
    metadata = describe(variable, (beats, count), (SHARD, count + -count % width), (SHARD, width))
    metadata["attributes"] |= attributes
    return metadata | {"dimension_names": ["beat", f"{family}_feature"]}


def stored_families(results: Results) -> dict[str, Metadata]:
    """The families of an edition. Format 1 lists them in their group, and not in the root."""
    if GROUP in results.attributes:
        return dict(results.attributes[GROUP])
    try:
        listing = (results.location / GROUP / "zarr.json").read_json()
    except FileNotFoundError:
        return {}
    arrays = listing["consolidated_metadata"]["metadata"]
    return {family: arrays[family] for family in listing["attributes"]["families"]}


def read_family(
    results: Location, family: str, metadata: Metadata, ranges: Ranges, columns: slice = slice(None)
) -> NDArray[Any]:
    """Some ranges of stored rows, end to end."""
    with reading(location := results / GROUP / family, REPAIR):
        array = array_at(location, metadata)
        parts = [np.asarray(array[first:stop, columns]) for first, stop in ranges or [(0, 0)]]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


class FeatureReader:
    """Reads features by name. It is small enough for a task."""

    def __init__(self, results: Reviewed, only: str | None = None) -> None:
        """With `only`, of one user's measure, under the names that its function gave."""
        self._reader, self._edition = results.reader, results.edition
        self._families = {n: m for n, m in stored_families(results).items() if only in (None, n)}
        self.places = {
            name: (family, index)
            for family, metadata in self._families.items()
            for index, name in enumerate(metadata["attributes"]["given" if only else "names"])
        }

    def dtype(self, name: str) -> str:
        """That of a feature."""
        return str(self._families[self.places[name][0]]["data_type"])

    def extent(self, names: Iterable[str]) -> int:
        """How many stored beats have all of these features; with none named, any."""
        extents = {family: metadata["shape"][0] for family, metadata in self._families.items()}
        named = [extents[self.places[name][0]] for name in names]
        return min(named, default=max(extents.values(), default=0))

    def lazily(self, family: str) -> Any:
        """A family as a Dask array of (beat, feature)."""
        metadata = self._families[family]
        shape = int(self._reader.starts[-1]), metadata["shape"][1]
        name = f"{family}-{fingerprint(self._edition, metadata)}"
        return lazy_rows(partial(self.block, family), shape, metadata["data_type"], SHARD, name)

    def read(self, names: Iterable[str], first: int, stop: int) -> Columns:
        """Some features of beats `first` to `stop`; NaN for those that are not measured."""
        wanted: dict[str, dict[str, int]] = {}
        for name in names:
            family, index = self.places[name]
            wanted.setdefault(family, {})[name] = index
        columns: Columns = {}
        for family, indices in wanted.items():
            left = min(indices.values())
            block = self.block(family, first, stop, slice(left, max(indices.values()) + 1))
            columns |= {n: np.ascontiguousarray(block[:, i - left]) for n, i in indices.items()}
        return columns

    def block(
        self, family: str, first: int, stop: int, columns: slice = slice(None)
    ) -> NDArray[Any]:
        """Likewise, as rows of one family."""
        ranges, metadata = self._reader.ranges(first, stop), self._families[family]
        extent = metadata["shape"][0]
        stored = [(a, min(b, extent)) for a, b in ranges if ADDED < a < extent]
        with self._reader.unchanged():
            values = read_family(self._reader.location, family, metadata, stored, columns)
        if len(values) < stop - first:
            rows = np.concatenate([np.arange(*one) for one in ranges])
            known, values = values, np.full((len(rows), values.shape[1]), np.nan, values.dtype)
            values[(rows > ADDED) & (rows < extent)] = known
        return self._reader.patched(RESHAPED, values, first)


def measures(results: Results) -> list[str]:
    """The names of the families that a user's functions made."""
    return [n for n, m in stored_families(results).items() if "function" in m["attributes"]]
