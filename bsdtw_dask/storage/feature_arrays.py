"""The group `features` of a results store: one array of (beat, feature) for each family."""

from collections.abc import Iterable

import numpy as np

from bsdtw_dask.storage.arrays import Metadata, array_at, describe, group, reading
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.results import Columns, Results
from bsdtw_dask.storage.variables import FEATURES

GROUP = "features"
SHARD = 2**14
"""Beats in one stored object. Within it, a few features at a time can be read on their own."""
WIDTH = 8


def family_array(family: str, names: list[str], units: list[str], beats: int) -> Metadata:
    """The metadata of one family."""
    width = min(WIDTH, len(names))
    rows = max(min(SHARD, beats), 1)
    metadata = describe(
        FEATURES, (beats, len(names)), (rows, len(names) + -len(names) % width), (rows, width)
    )
    metadata["attributes"] |= {"names": names, "feature_units": units}
    return metadata | {"dimension_names": ["beat", f"{family}_feature"]}


def stored_families(results: Location) -> dict[str, Metadata]:
    """The families that are finished."""
    try:
        listing = (results / GROUP / "zarr.json").read_json()
    except FileNotFoundError:
        return {}
    arrays = listing["consolidated_metadata"]["metadata"]
    return {family: arrays[family] for family in listing["attributes"]["families"]}


def declare(results: Location, families: dict[str, Metadata]) -> None:
    """With all their shards in place, make these the finished families."""
    for family, metadata in families.items():
        (results / GROUP / family / "zarr.json").write_json(metadata)
    (results / GROUP / "zarr.json").write_json(group({"families": list(families)}, families))


class FeatureReader:
    """Reads features by name."""

    def __init__(self, results: Results) -> None:
        self._location, self._families = results.location / GROUP, stored_families(results.location)
        self.places = {
            name: (family, index)
            for family, metadata in self._families.items()
            for index, name in enumerate(metadata["attributes"]["names"])
        }

    def read(self, names: Iterable[str], first: int, stop: int) -> Columns:
        """Some features of beats `first` to `stop`."""
        wanted: dict[str, dict[str, int]] = {}
        for name in names:
            family, index = self.places[name]
            wanted.setdefault(family, {})[name] = index
        columns: Columns = {}
        for family, indices in wanted.items():
            left, location = min(indices.values()), self._location / family
            with reading(location, "repeat `bsdtw features` with --overwrite"):
                block = array_at(location, self._families[family])[
                    first:stop, left : max(indices.values()) + 1
                ]
            columns |= {
                n: np.ascontiguousarray(np.asarray(block)[:, i - left]) for n, i in indices.items()
            }
        return columns
