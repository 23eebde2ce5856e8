"""A table that is read only when it is asked for. `arrow` and `dataset` give it its two forms."""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.names import LABELS
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.variables import SERIES, Variable
from bsdtw_dask.tables.columns import Declared
from bsdtw_dask.tables.labels import METADATA, typed_metadata
from bsdtw_dask.tables.subset import Subset

Block = Callable[[], Columns]
"""It reads some rows: the columns that were asked for, and the `series` of each, which rises."""
Blocks = Callable[[Sequence[str], NDArray[np.int64]], Iterable[Block]]
"""The blocks that hold some columns of some series."""


@dataclass(frozen=True, eq=False)
class LazyTable:
    """In its blocks, NaN and None stand for NULL. A flag that may be NULL is 0, 1 or NaN."""

    columns: Declared
    """All of them, in order."""
    of_series: Columns
    """The columns that follow from the series, with an entry for each series of the store."""
    series: NDArray[np.int64]
    """Those whose rows it has."""
    blocks: Blocks
    """They give the other columns."""
    metadata: tuple[str, ...] = ()
    """The columns that are from the subject table."""
    explain: Callable[[bool], None] = lambda _: None
    """After reading, it says why doubtful values left an answer empty, or with gaps if told so."""
    row_labels: tuple[str, ...] = ()
    """The columns that are a user's own labels of each row."""

    @classmethod
    def of(
        cls,
        subset: Subset,
        columns: Declared,
        blocks: Blocks,
        labels: Sequence[str] = LABELS,
        of_series: Columns | None = None,
    ) -> "LazyTable":
        """With the `labels` before its own `columns`, and the subject's metadata after them."""
        results, dims = subset.results, next(iter(columns.values())).dims
        own = {name.lower() for name in columns}  # a user's measure may be called `signal`
        declared = {n: dataclasses.replace(SERIES[n], dims=dims) for n in labels if n not in own}
        known = {name: results.labels[name] for name in declared} | (of_series or {})
        metadata = typed_metadata(results.metadata_cells, columns)
        declared |= columns
        for name, cells in metadata.items():
            dtype = "string" if cells.dtype == object else "float64"
            declared[name] = Variable(name, dims, dtype, "", METADATA)
        return cls(declared, known | metadata, subset.series, blocks, tuple(metadata))

    @property
    def labels(self) -> list[str]:
        """The columns that say whose a row is, or what."""
        of_series = [name for name in self.of_series if name in LABELS or name in self.metadata]
        return [*of_series, *self.row_labels]

    def without(self, names: Collection[str]) -> "LazyTable":
        """Less some columns."""
        return dataclasses.replace(
            self,
            columns={name: one for name, one in self.columns.items() if name not in names},
            of_series={name: one for name, one in self.of_series.items() if name not in names},
            metadata=tuple(name for name in self.metadata if name not in names),
        )

    def own(self, names: Iterable[str]) -> list[str]:
        """Those of some columns that the blocks give."""
        return [name for name in names if name not in self.of_series]
