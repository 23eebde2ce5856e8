"""The group `features` of a results store: one array of (beat, feature) for each family.

An array covers the first stored beats, and grows as later ones are measured.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.storage.arrays import Metadata, Ranges, array_at, describe, reading
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.results import ADDED, REPAIR, RESHAPED, Columns, Results
from bsdtw_dask.storage.variables import FEATURES

GROUP = "features"
SHARD = 2**14
"""Beats in one stored object. Within it, a few features at a time can be read on their own."""
WIDTH = 8


def family_array(family: str, names: list[str], units: list[str], beats: int) -> Metadata:
    """The metadata of one family."""
    width = min(WIDTH, len(names))
    shard = (SHARD, len(names) + -len(names) % width)
    metadata = describe(FEATURES, (beats, len(names)), shard, (SHARD, width))
    metadata["attributes"] |= {"names": names, "feature_units": units}
    return metadata | {"dimension_names": ["beat", f"{family}_feature"]}


def resized(family: str, metadata: Metadata, beats: int) -> Metadata:
    """A stored family in today's layout, covering so many beats."""
    attributes = metadata["attributes"]
    return family_array(family, attributes["names"], attributes["feature_units"], beats)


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
) -> NDArray[np.float32]:
    """Some ranges of stored rows, end to end."""
    with reading(location := results / GROUP / family, REPAIR):
        array = array_at(location, metadata)
        parts = [np.asarray(array[first:stop, columns]) for first, stop in ranges or [(0, 0)]]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


class FeatureReader:
    """Reads features by name, for the series that are measured. It is small enough for a task."""

    def __init__(self, results: Results) -> None:
        families = stored_families(results)
        self._extent = extent = max((m["shape"][0] for m in families.values()), default=0)
        self._reader = results.reader
        self._families = {name: m for name, m in families.items() if m["shape"][0] == extent}
        self.measured = (results.stored["beat_count"].cumsum() <= extent)[results.order]
        """For each series."""
        self.places = {
            name: (family, index)
            for family, metadata in self._families.items()
            for index, name in enumerate(metadata["attributes"]["names"])
        }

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
    ) -> NDArray[np.float32]:
        """Likewise, as rows of one family."""
        ranges = self._reader.ranges(first, stop)
        stored = [(a, min(b, self._extent)) for a, b in ranges if ADDED < a < self._extent]
        with self._reader.unchanged():
            metadata = self._families[family]
            values = read_family(self._reader.location, family, metadata, stored, columns)
        if len(values) < stop - first:
            rows = np.concatenate([np.arange(*one) for one in ranges])
            known, values = values, np.full((len(rows), values.shape[1]), np.nan, np.float32)
            values[(rows > ADDED) & (rows < self._extent)] = known
        return self._reader.patched(RESHAPED, values, first)
