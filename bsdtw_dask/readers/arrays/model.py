"""The model that every format of arrays is presented as: arrays under paths, with dimensions.

An attribute is a small array below its owner's path. Where a format gives a dimension no name, it
is known by its length.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.errors import InputError
from bsdtw_dask.storage.catalogue.channels import TIME_AXIS
from bsdtw_dask.storage.signals.tiles import Index

ATTRIBUTE = "\N{FULLWIDTH COMMERCIAL AT}"
"""Begins an attribute's name within a path. People put the plain sign in their channels' names."""
ZONE = "_zone"
"""The attribute of dates that had a zone. NumPy's have none, and so are in UTC."""
DEEPEST = 16
Position = Mapping[str, int]
"""A place on each of some dimensions."""


@dataclass(frozen=True, eq=False)
class Array:
    """Values that need not be in memory."""

    values: Any
    """It has a shape and a data type, and takes whole numbers and slices as NumPy does."""
    dims: tuple[str, ...] = ()
    """The name of each axis, if the format has those. An axis without one has an empty name."""
    chunks: tuple[int, ...] = ()
    url: str = ""
    """Of the Zarr array that holds these very numbers."""
    is_coordinate: bool = False

    @classmethod
    def of(cls, leaf: Any) -> "Array":
        """From what `flatten` gives."""
        return leaf if isinstance(leaf, Array) else cls(leaf, (), getattr(leaf, "chunks", ()) or ())

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(self.values.shape)

    @property
    def dtype(self) -> Any:
        """The type of its values."""
        return self.values.dtype

    @property
    def size(self) -> int:
        """How many values it has."""
        return math.prod(self.shape)

    @property
    def is_number(self) -> bool:
        """Whether it could hold samples."""
        return self.dtype.kind in "iuf"

    @property
    def is_text(self) -> bool:
        """Whether its values are text."""
        return self.dtype.kind in "SUTO"

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension that has a name."""
        return {dim: size for dim, size in zip(self.dims, self.shape, strict=False) if dim}

    @cached_property
    def loaded(self) -> NDArray[Any]:
        """All its values."""
        if isinstance(self.values, np.generic):
            return np.asarray(self.values)
        return np.asarray(self.values[(slice(None),) * len(self.shape)])

    def varies_only_along(self, dims: Iterable[str]) -> bool:
        """Whether a place on these dimensions gives one value of it."""
        return math.prod(self.sizes.get(dim, 1) for dim in {*dims}) == self.size

    def named(self, dims: tuple[str, ...]) -> "Array":
        """With these names for its axes."""
        return self if dims == self.dims else dataclasses.replace(self, dims=dims)

    def index(self, position: Position, time: str = "") -> Index:
        """Of a value, or of a row along `time`. An axis that is not given has its first place."""
        dims = self.dims or ("",) * len(self.shape)
        return tuple(TIME_AXIS if dim and dim == time else position.get(dim, 0) for dim in dims)

    def at(self, position: Position) -> Any:
        """One of its values."""
        return self.loaded[self.index(position)]

    def texts(self) -> list[str]:
        """All its values as text."""
        return list(map(as_text, self.loaded.ravel()))


class Lazy:
    """Values that a function reads, whatever holds them."""

    def __init__(self, read: Callable[[Any], Any], shape: tuple[int, ...], dtype: Any) -> None:
        self._read, self.shape, self.dtype = read, shape, dtype

    def __getitem__(self, index: Any) -> Any:
        return self._read(index)


Tree = dict[str, Array]
"""By their paths. `#2` is a list's second item."""


def flatten(tree: Any, path: str = "") -> dict[str, Any]:
    """Turn nested mappings, lists and arrays into one mapping from paths to arrays."""
    if path.count("/") > DEEPEST:
        raise InputError(f"its entries lie over {DEEPEST} deep; save the signals by themselves")
    if isinstance(tree, np.ndarray) and tree.dtype == object:
        tree = tree.ravel().tolist()
    if isinstance(tree, list) and all(isinstance(one, list) and len(one) == 1 for one in tree):
        tree = [one for (one,) in tree]
    if isinstance(tree, list) and not all(isinstance(one, str | int | float) for one in tree):
        tree = {f"#{number}": one for number, one in enumerate(tree, 1)} if tree[1:] else tree[0]
        return flatten(tree, path)
    if isinstance(tree, Mapping):
        inner = (flatten(value, f"{path}/{name}".lstrip("/")) for name, value in tree.items())
        return {name: leaf for leaves in inner for name, leaf in leaves.items()}
    array = tree if hasattr(tree, "shape") and hasattr(tree, "dtype") else np.asarray(tree)
    is_plain = array.dtype != object or isinstance(array, Array)
    return {path: array} if math.prod(array.shape) and is_plain else {}


def tree_of(leaves: Mapping[str, Any]) -> Tree:
    """From what `flatten` gives."""
    return {path: Array.of(leaf) for path, leaf in leaves.items()}


def as_text(value: Any) -> str:
    """One value, as a cell of a table has it. A missing one is empty, and a flag is 0 or 1."""
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    if isinstance(value, np.datetime64):
        return "" if np.isnat(value) else str(value.astype("M8[us]")).removesuffix(".000000")
    if isinstance(value, np.timedelta64):
        value = value / np.timedelta64(1, "s")
    if isinstance(value, float | np.floating):
        return np.format_float_positional(value, trim="-") if np.isfinite(value) else ""
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    return "" if value is None else str(value).strip()


def name_of(path: str) -> str:
    """The last part of a path."""
    return path.rpartition("/")[2].lstrip(ATTRIBUTE)


def folder_of(path: str) -> str:
    """The path of the group that an entry is in, or of the array whose attribute it is."""
    return path.rpartition("/")[0]


def is_attribute(path: str) -> bool:
    """Whether it is one, or a part of one."""
    return ATTRIBUTE in path


def is_below(path: str, folder: str) -> bool:
    """Whether an entry is another, or lies within it."""
    return f"{path}/".startswith(f"{folder}/".lstrip("/"))


def attribute(tree: Tree, path: str, name: str) -> str:
    """One of an array as text; empty if it has none."""
    entry = tree.get(f"{path}/{ATTRIBUTE}{name}")
    return as_text(entry.at({})) if entry else ""
