"""The flat arrays of formats 1 and 2, read as if runs of their rows were parts."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.errors import InputError
from bsdtw_dask.names import ARTEFACTS, USABLE_QUALITY
from bsdtw_dask.storage import arrays
from bsdtw_dask.storage.arrays import Metadata
from bsdtw_dask.storage.legacy.leftovers import is_legacy
from bsdtw_dask.storage.parts import BEATS, REPAIR, Columns, Parts, Slice, blank
from bsdtw_dask.storage.revisions import Revision
from bsdtw_dask.storage.root import read_root

ROWS, EDITED = "rows ", "edited "
"""How the name of such a part begins. Its first row and its stop follow, or a revision's key."""


@dataclass(frozen=True)
class ArrayParts(Parts):
    """Parts that the store's first commit has written are read as usual."""

    arrays: dict[str, Metadata]
    """By their path in the store."""
    lineage: str | None
    revisions: dict[str, tuple[int, int, Revision]]
    """For each edited segment, the detector's rows and what the edits do to them."""

    def has(self, name: str) -> bool:
        """Format 1 had fewer columns."""
        return name in self.arrays

    def read(self, where: Slice, names: Sequence[str]) -> Columns:
        """The rows that the slice's file stands for."""
        if where.file.startswith(ROWS):
            return self.rows(names, *map(int, where.file.split()[1:]))
        if where.file.startswith(EDITED):
            first, stop, revision = self.revisions[where.file.removeprefix(EDITED)]
            beats = revision.apply(self.rows({*names, "time"}, first, stop))
            return {name: beats[name] for name in names if name in beats}
        return super().read(where, names)

    def check(self, where: Slice) -> None:
        """Every chunk has a checksum."""
        self.read(where, list(self.types))

    def rows(self, names: Sequence[str] | set[str], first: int, stop: int) -> Columns:
        """Those of some columns that the store has."""
        with self._unchanged():
            if self.table != BEATS:
                return self._features(list(names), first, stop)
            beats = {n: self._column(n, first, stop) for n in names if n in self.arrays}
            if "artefact" in names and "artefact" not in beats:
                noisy = self._column("quality", first, stop) < USABLE_QUALITY
                beats["artefact"] = (noisy * ARTEFACTS.index("noise")).astype(np.uint8)
            return beats

    def _column(self, name: str, first: int, stop: int) -> NDArray[Any]:
        metadata, size = self.arrays[name], arrays.chunk_rows(self.arrays[name])
        indices = range(first // size, -(-stop // size) if first < stop else 0)
        with arrays.reading(self.store / name, REPAIR):
            chunks = [arrays.read_chunk(self.store / name, metadata, index) for index in indices]
        return np.concatenate([blank(metadata["data_type"], 0), *chunks])[first % size :][
            : stop - first
        ]

    def _features(self, names: list[str], first: int, stop: int) -> Columns:
        ((path, metadata),), known = self.arrays.items(), self.definition["names"]
        places = [known.index(name) for name in names]
        with arrays.reading(self.store / path, REPAIR):
            array = arrays.array_at(self.store / path, metadata)
            block = np.asarray(array[first:stop, min(places) : max(places) + 1])
        return {n: block[:, k - min(places)].copy() for n, k in zip(names, places, strict=True)}

    @contextmanager
    def _unchanged(self) -> Iterator[None]:
        """What is read within belongs to this snapshot: additions left its rows where they were."""
        try:
            yield
        finally:
            if not is_legacy(root := read_root(self.store)):
                raise FileNotFoundError(f"{self.store} has been migrated") from None
            if root["attributes"].get("lineage") != self.lineage:
                raise InputError(
                    f"{self.store}: beats were removed or replaced since it was opened; open it "
                    "again"
                ) from None
