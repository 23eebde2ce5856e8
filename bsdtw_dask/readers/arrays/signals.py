"""Which arrays hold samples, which of their dimensions is time, and which entries describe them.

A signal takes its rate, stamps, names, units and start from the entries nearest to it.
"""

import math
import re
from collections.abc import Callable, Mapping
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.names import CHANNELS, PULSE_SIGNALS
from bsdtw_dask.readers.arrays.labels import is_harmless, is_time_name, role_by_name
from bsdtw_dask.readers.arrays.model import (
    ATTRIBUTE,
    Array,
    Position,
    Tree,
    as_text,
    attribute,
    folder_of,
    is_attribute,
    is_below,
    name_of,
)
from bsdtw_dask.readers.channels import kind_of
from bsdtw_dask.readers.tables.names import RATE_NAME, match_key, time_unit, words_of
from bsdtw_dask.readers.tables.numbers import number_in
from bsdtw_dask.readers.tables.scaling import looks_like_scaling, term_of

NAMES = re.compile(
    r"(?i)labels?|names?|titles?|columns|(channel|chan|ch|signal|sig)(s|_?(names?|labels?))"
)
UNITS = re.compile(r"(?i)units?|uom|unit[ _]of[ _]measure")
START = re.compile(
    r"(?i)start|timestamp_?start|start_?(date_?)?time(stamp)?|time_?origin|base_?datetime"
)
RATE = re.compile(rf"(?<![a-z])(?:{RATE_NAME.pattern})(?![a-z])", re.I)
_SAMPLES = re.compile(r"n?(sample|point|obs|observation|frame)s?(idx|index|number)?")
_HOLDS_SAMPLES = re.compile(r"(?i)(segment|window|epoch|trial)s|rec(ord(ing)?)?s?")
FEWEST_SAMPLES = 100
"""A shorter dimension is not that of time, if there is a longer one."""


class Signal(NamedTuple):
    """An array of samples, and the paths of the entries that describe it."""

    path: str
    array: Array
    time: str
    """That dimension."""
    rate: str | None
    stamps: str | None
    start: str | None
    names: str | None
    units: str | None
    scaling: dict[str, str]
    """By what each is called."""

    @property
    def length(self) -> int:
        """Its samples in each row."""
        return self.array.sizes[self.time]

    @property
    def rows(self) -> list[str]:
        """Its other dimensions, beginning with the one that is farthest from that of time."""
        return _by_distance(self.array.dims, self.time)


def may_be_signal(path: str, array: Array) -> bool:
    """Whether an entry is numbers, and nothing says that they are labels or times."""
    if not array.is_number or array.size < 2 or array.is_coordinate or is_attribute(path):
        return False
    name, is_vector = name_of(path), array.size == max(array.shape)
    is_key = role_by_name(name) not in ("", CHANNELS) and not _HOLDS_SAMPLES.fullmatch(name)
    return not (is_vector and (is_key or is_harmless(name) or is_time_name(name)))


class Signals:
    """Those of a tree. It gives every dimension a name, by the `leading` signal's."""

    def __init__(self, tree: Tree, stated: Mapping[str, str] = {}) -> None:
        """`stated` has the names that the user gave for the time, the subject and so on."""
        self._stated, labels = match_key(stated.get("time", "")), {*map(match_key, stated.values())}
        paths = [
            path
            for path, array in tree.items()
            if may_be_signal(path, array) and not (path and match_key(name_of(path)) in labels)
            if not attribute(tree, path, "instance_dimension")
        ]
        shapes = [tree[path].shape for path in paths if not is_time_name(name_of(path))]
        paths = [p for p in paths if not (is_time_name(name_of(p)) and tree[p].shape in shapes)]
        if not paths:
            held = ", ".join(path for path in tree if not is_attribute(path))
            raise InputError(f"it holds no array of samples, but: {held or 'nothing'}")

        def rank(path: str) -> tuple[bool, int]:
            is_long = max(tree[path].shape) >= FEWEST_SAMPLES
            return is_long and kind_of(path) in PULSE_SIGNALS, tree[path].size

        first = max(paths, key=rank)
        axis = self._time_axis(tree, tree[first])
        lead = tree[first].named(_dims_by_length(tree[first], axis))
        self._time, self._rows = lead.dims[axis], _by_distance(lead.dims, lead.dims[axis])
        self.tree = {path: self._like(lead, path, one) for path, one in tree.items()} | {
            first: lead
        }
        self._paths = [p for p in paths if {*self.tree[p].sizes} - {*self._rows}]
        self.all = list(map(self._described, self._paths))
        self.leading = self.all[self._paths.index(first)]

    def _is_stated(self, name: str) -> bool:
        return bool(self._stated) and match_key(name_of(name)) == self._stated

    def _time_axis(self, tree: Tree, array: Array) -> int:
        """By its name; by the times or the keys that lie along it; or else by the values."""
        dims = array.dims or ("",) * len(array.shape)

        def has(axis: int, is_wanted: Callable[[str], bool]) -> bool:
            return any(
                is_wanted(name_of(path))
                and one.size == max(one.shape, default=0) == array.shape[axis]
                and (not (one.sizes and dims[axis]) or dims[axis] in one.sizes)
                for path, one in tree.items()
            )

        axes = list(range(len(dims)))
        tests: list[Callable[[int], object]] = [
            lambda axis: self._is_stated(dims[axis]) or has(axis, self._is_stated),
            lambda axis: array.shape[axis] > 1,
            lambda axis: not role_by_name(dims[axis]),
            lambda axis: is_time_name(dims[axis]) or _SAMPLES.fullmatch(match_key(dims[axis])),
            lambda axis: array.shape[axis] >= min(FEWEST_SAMPLES, max(array.shape)),
            lambda axis: not has(axis, lambda name: bool(role_by_name(name))),
            lambda axis: has(axis, lambda name: is_time_name(name) and not START.fullmatch(name)),
        ]
        for test in tests:
            axes = axes if len(axes) == 1 else list(filter(test, axes)) or axes
        return axes[0] if len(axes) == 1 else min(axes, key=lambda axis: _roughness(array, axis))

    def _like(self, lead: Array, path: str, array: Array) -> Array:
        """A list of channels lies along the dimension nearest to time, if two are equally long."""
        name = name_of(path)
        is_of_channels = NAMES.fullmatch(name) or UNITS.fullmatch(name) or term_of(name)
        free = [self._time, *(self._rows[::-1] if is_of_channels else self._rows)]
        dims = list(array.dims or ("",) * len(array.shape))
        for axis, size in enumerate(array.shape):
            if not dims[axis] and size > 1:
                alike = (dim for dim in free if lead.sizes[dim] == size and dim not in dims)
                dims[axis] = next(alike, f"#{size}" + "'" * (f"#{size}" in dims))
        return array.named(tuple(dims))

    def _described(self, path: str) -> Signal:
        tree, array = self.tree, self.tree[path]
        own = [dim for dim in array.sizes if dim not in self._rows]
        time = max(own, key=lambda dim: (dim == self._time, is_time_name(dim), array.sizes[dim]))
        rows = {*array.sizes} - {time}
        fitting = [p for p, one in tree.items() if p != path and one.varies_only_along(rows)]
        fitting = [p for p in fitting if tree[p].size == 1 or _is_as_long(tree[p], array)]
        stamps = _nearest(path, self._stamps(array, time), None)
        rates = [p for p in fitting if RATE.search(p) or name_of(p).lower() == "isi"]
        rates = [p for p in rates if _hertz(tree[p].at({})) >= 0 or tree[p].sizes]
        along = [p for p in rates if time in tree.get(folder_of(p), array).sizes]
        shared = [p for p in along if folder_of(p) in tree and is_attribute(p)]
        rate = _nearest(path, [p for p in rates if self._rate_applies(p, path)] or shared, tree)
        starts = [p for p in fitting if self._is_start(p)]
        names, units = (self._list(path, fitting, pattern) for pattern in (NAMES, UNITS))
        scaling = self._scaling(path, fitting)
        return Signal(
            path, array, time, rate, stamps, _nearest(path, starts, tree), names, units, scaling
        )

    def _stamps(self, array: Array, time: str) -> list[str]:
        """Dates, or what is called a time; or else the coordinate of that dimension."""
        along = [
            path
            for path, one in self.tree.items()
            if time in one.sizes
            and one.varies_only_along(array.sizes)
            and _is_as_long(one, array)
            and path not in self._paths
            if one.dtype.kind in "iufMm" and not is_attribute(path)
        ]
        stated = [path for path in along if self._is_stated(path)]
        timed = [path for path in along if is_time_name(name_of(path)) or is_dated(self.tree, path)]
        timed = [path for path in timed if not role_by_name(name_of(path))] or timed
        own = [path for path in along if name_of(path) == time]
        return sorted(stated or [path for path in own if path in timed] or timed or own)

    def _is_start(self, path: str) -> bool:
        name = name_of(path)
        is_moment = name.lower() in ("time", "timestamp", "datetime") and is_dated(self.tree, path)
        return bool(START.fullmatch(name) or is_moment)

    def _rate_applies(self, rate: str, path: str) -> bool:
        """A rate is for all, unless a word in its name, as in `fs_ecg`, tells which."""
        name = name_of(rate).lower()
        if is_attribute(rate) or (
            RATE.fullmatch(name) and any(_is_sibling(rate, other) for other in self._paths)
        ):
            return is_below(path, folder_of(rate))
        own = words_of(RATE.sub(" ", rate))
        telling = {word for word in own if any(word in words_of(other) for other in self._paths)}
        return telling <= words_of(path) and bool(telling or RATE.fullmatch(name) or name == "isi")

    def _list(self, path: str, fitting: list[str], pattern: re.Pattern[str]) -> str | None:
        """The entry that gives the name or the units of each of its channels."""
        is_alone = sum(folder_of(other) == folder_of(path) for other in self._paths) == 1
        found = [
            entry
            for entry in fitting
            if pattern.fullmatch(name_of(entry)) and self.tree[entry].is_text
            if _is_sibling(entry, path)
            if is_alone or self.tree[entry].size > 1 or folder_of(entry) == path
        ]
        return max(found, key=lambda entry: folder_of(entry) == path, default=None)

    def _scaling(self, path: str, fitting: list[str]) -> dict[str, str]:
        """Its attributes, and small entries beside or above it. `abp_gain` is for `abp` alone."""
        own, found = words_of(name_of(path)), {}
        for entry in sorted(fitting, key=lambda entry: entry.count("/")):
            name = name_of(entry)
            bare = "_".join(w for w in re.split(r"[\W_]+", name) if w.lower() not in own)
            name = bare if term_of(bare) and not is_attribute(entry) else name
            if is_below(path, folder_of(entry)) and (term_of(name) or looks_like_scaling(name)):
                others = (words_of(name_of(other)) for other in self._paths)
                if term_of(name) or not any(words_of(bare) & words for words in others):
                    found[name] = entry
        return found


def channel_names(tree: Tree) -> list[str]:
    """The name of the first channel of each signal."""
    signals = Signals(tree)
    return [as_text(signals.tree[s.names].at({})) if s.names else s.path for s in signals.all]


def rate_of(tree: Tree, signal: Signal, position: Position) -> float | None:
    """That of one row in Hz, if the file states it. AcqKnowledge gives the interval, `isi`."""
    if not signal.rate:
        return None
    number = _hertz(tree[signal.rate].at(position))
    if name_of(signal.rate).lower() != "isi":
        return None if math.isnan(number) else number
    units = tree.get(f"{signal.rate}_units")
    unit = time_unit(as_text(units.at({}))) if units else None
    return 1 / (number * unit) if unit else None


def _hertz(value: Any) -> float:
    is_text = isinstance(value, str | bytes)
    return number_in(as_text(value).lower().removesuffix("hz") if is_text else value)


def is_dated(tree: Tree, path: str) -> bool:
    """Whether an entry holds dates or durations, as such or in CF's way."""
    return tree[path].dtype.kind in "Mm" or " since " in attribute(tree, path, "units")


def _dims_by_length(array: Array, time: int) -> tuple[str, ...]:
    """An axis without a name is called by its length. One of length 1 stays without."""
    dims = list(array.dims or ("",) * len(array.shape))
    for axis in sorted(range(len(dims)), key=lambda axis: axis != time):
        if not dims[axis] and array.shape[axis] > 1:
            name = f"#{array.shape[axis]}"
            dims[axis] = name + "'" * sum(dim.rstrip("'") == name for dim in dims)
    return tuple(dims)


def _by_distance(dims: tuple[str, ...], time: str) -> list[str]:
    others = (dim for dim in dims if dim and dim != time)
    return sorted(others, key=lambda dim: -abs(dims.index(dim) - dims.index(time)))


def _roughness(array: Array, axis: int) -> float:
    """Samples follow each other more closely than those of different rows do."""
    corner = np.asarray(array.values[(slice(64),) * len(array.shape)], np.float64)
    return float(np.nansum(np.abs(np.diff(corner, axis=axis))))


def _is_as_long(entry: Array, array: Array) -> bool:
    """Two groups may each have a dimension of one name."""
    return all(array.sizes.get(dim, size) == size for dim, size in entry.sizes.items())


def _nearest(path: str, others: list[str], tree: Tree | None) -> str | None:
    """The one that shares most of its name. None if, of those in `tree`, two differ."""

    def closeness(other: str) -> tuple[int, int]:
        shared = len([*takewhile(bool, map(str.__eq__, path.split("/"), other.split("/")))])
        return shared, len(words_of(path) & words_of(other.replace(ATTRIBUTE, "")))

    best = [other for other in others if closeness(other) == max(map(closeness, others))]
    differ = tree is not None and len({tuple(tree[other].texts()) for other in best}) > 1
    return best[0] if best and not differ else None


def _is_sibling(entry: str, path: str) -> bool:
    """Whether an entry is in an array's own folder, or is its attribute."""
    return folder_of(entry) in (path, folder_of(path))
