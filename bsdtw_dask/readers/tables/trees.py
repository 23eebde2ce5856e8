"""Recordings from a tree of named arrays, as MAT, HDF5, NumPy and Avro files hold.

A signal takes its rate, name, units and start from the entries nearest to it. The items of a list,
such as a cell or struct array, are recordings of their own, unless each is a labelled channel.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bsdtw_dask.errors import InputError
from bsdtw_dask.names import PULSE_SIGNALS
from bsdtw_dask.readers.channels import NUMERICS_GROUP, kind_of
from bsdtw_dask.readers.recording import UNIX_SECONDS, Recording, from_unix, shifted, unix_unit
from bsdtw_dask.readers.tables.columns import SampleTable
from bsdtw_dask.readers.tables.keyed import Batch, split_table
from bsdtw_dask.readers.tables.named_arrays import (
    Vector,
    one_recording,
    scaled,
    table_of,
    vectors_of,
)
from bsdtw_dask.readers.tables.names import RATE_NAME, is_time, time_unit, words_of
from bsdtw_dask.readers.tables.roles import key_role
from bsdtw_dask.readers.tables.scaling import looks_like_scaling, term_of
from bsdtw_dask.readers.timing.dates import Clock, parse_moment

FlatTree = dict[str, Any]
"""Arrays by their paths. `#2` is a list's second item."""
ATTRIBUTE = "\N{FULLWIDTH COMMERCIAL AT}"
"""Begins an attribute's name within a path. People put the plain sign in their channels' names."""

MAX_CHANNELS = 16
"""A matrix with more signals than this holds one recording in each."""
DEEPEST = 16
_ONE = ((), (1,), (1, 1))
_LABELS, _UNITS = (
    r"labels?|names?|titles?|channels|channel_?names?|columns",
    r"units?|uom|unit[ _]of[ _]measure",
)
_START = r"timestamp_?start|start_?time(stamp)?|time_?origin|base_?datetime"
_ITEM = re.compile(r"(?:^|/)#(\d+)(?=/|$)")
_RATE = re.compile(rf"(?<![a-z])(?:{RATE_NAME.pattern})(?![a-z])", re.I)


def flatten(tree: Any, path: str = "") -> FlatTree:
    """Turn nested mappings, lists and arrays into one mapping from paths to arrays."""
    if path.count("/") > DEEPEST:
        raise InputError(f"its entries lie over {DEEPEST} deep; save the signals by themselves")
    if isinstance(tree, np.ndarray) and tree.dtype == object:
        tree = tree.ravel().tolist()
    if isinstance(tree, list) and not all(isinstance(one, str | int | float) for one in tree):
        tree = {f"#{number}": one for number, one in enumerate(tree, 1)} if tree[1:] else tree[0]
        return flatten(tree, path)
    if isinstance(tree, Mapping):
        inner = (flatten(value, f"{path}/{name}".lstrip("/")) for name, value in tree.items())
        return {name: leaf for leaves in inner for name, leaf in leaves.items()}
    array = tree if hasattr(tree, "shape") and hasattr(tree, "dtype") else np.asarray(tree)
    return {path: array} if math.prod(array.shape) and array.dtype != object else {}


def from_arrays(leaves: FlatTree, fs: float | None) -> Iterator[Recording]:
    """The recordings of a tree."""
    shared = {path: leaf for path, leaf in leaves.items() if not _ITEM.search(path)}
    items: dict[str, FlatTree] = defaultdict(dict)
    for path, leaf in leaves.items():
        if places := _ITEM.findall(path):
            items["#" + ".".join(places)][_ITEM.sub("", path).lstrip("/")] = leaf
    items = {part: own for part, own in items.items() if _signals(own)}
    names = [signal.vectors[0].name for own in items.values() for signal in _signals(own)]
    if len(set(names)) == len(names) and any(kind_of(name) in PULSE_SIGNALS for name in names):
        items = {}  # each has its own name, so they are channels
    elif _longest(shared) > max(map(_longest, items.values()), default=0):
        items, leaves = {}, shared
    for part, own in items.items():
        described = {
            path: leaf
            for path, leaf in shared.items()
            if math.prod(leaf.shape) < 2 or _is_text(leaf) or is_time(path)
        }
        yield from _recordings(described | own, fs, part)
    if not items:
        yield from _recordings(leaves, fs, "")


class _Signal(NamedTuple):
    """A vector or a matrix, and what is said of it."""

    vectors: list[Vector]
    rate: str | None
    """The path of its rate."""
    time: str | None
    start: str | None
    """The path of its start."""
    path: str


def _longest(leaves: FlatTree) -> int:
    return max((signal.vectors[0].length for signal in _signals(leaves)), default=0)


def _recordings(leaves: FlatTree, fs: float | None, part: str) -> Iterator[Recording]:
    """Of the arrays that share a rate, the longest are the signals."""
    if not (signals := _signals(leaves)):
        raise InputError(f"it holds no array of samples, but: {', '.join(leaves) or 'nothing'}")
    paced = [signal for signal in signals if signal.rate or signal.time]
    named = [signal for signal in signals if kind_of(signal.vectors[0].name) in PULSE_SIGNALS]
    prefer_paced = paced and (not named or any(one.rate or one.time for one in named))
    usual = paced if prefer_paced else signals
    groups: dict[tuple[Any, ...], list[_Signal]] = defaultdict(list)
    for signal in sorted(usual, key=lambda signal: -signal.vectors[0].length):
        group = groups[signal.rate, signal.time]
        if not group or group[0].vectors[0].length == signal.vectors[0].length:
            group.append(signal)
    if fs is None and len(groups) > 1 and (bare := groups.get((None, None))):
        raise InputError(f"it states no rate for {bare[0].vectors[0].name}; pass --fs")
    taken = [signal for group in groups.values() for signal in group]
    notices = [
        f"{signal.vectors[0].name} is left out, since its rate may not be that of the longer arrays"
        for signal in named
        if not any(signal is one for one in taken)
    ]
    count = len(taken[0].vectors)
    rows = count > MAX_CHANNELS and all(len(signal.vectors) == count for signal in taken)
    for row in range(count) if rows else [None]:
        tables = [_table(leaves, group, row, notices) for group in groups.values()]
        name = part if row is None else f"{part}.{row + 1}" if part else str(row + 1)
        length = taken[0].vectors[0].length
        keys = {
            key_role(_name(p)): p for p, leaf in leaves.items() if math.prod(leaf.shape) == length
        }
        if keys := {role: path for role, path in keys.items() if role}:
            if tables[1:] or name:
                raise InputError(
                    f"{min(keys.values())} says whose only some samples are; save a table"
                )
            yield from _split(tables[0][0], {r: (p, leaves[p]) for r, p in keys.items()}, fs)
        else:
            yield from one_recording(tables, fs, name)


def _split(
    table: SampleTable, keys: dict[str, tuple[str, Any]], fs: float | None
) -> Iterator[Recording]:
    """Arrays of one length are a table, and those that are called as keys split it."""

    def cells(leaf: Any, first: int, stop: int) -> Any:
        along = tuple(slice(first, stop) if size > 1 else 0 for size in leaf.shape)
        return pa.array(np.asarray(leaf[along])).cast(pa.string())

    def batches() -> Iterator[Batch]:
        done = 0
        for numbers in table.rows():
            first, done = done, done + len(numbers)
            yield Batch(
                numbers, {role: cells(leaf, first, done) for role, (_, leaf) in keys.items()}
            )

    return split_table(table, batches(), {r: f"the array {p}" for r, (p, _) in keys.items()}, fs)


def _table(
    leaves: FlatTree, group: list[_Signal], row: int | None, notices: list[str]
) -> tuple[SampleTable, float | None]:
    """Some signals, and the second at which they start."""
    (_, rate, time, start, _), vectors, notices = group[0], [], list(notices)
    for signal in group:
        for index, one in (
            enumerate(signal.vectors) if row is None else [(row, signal.vectors[row])]
        ):
            one = one if row is None else one._replace(name=one.name.rpartition(" ")[0])
            vectors.append(scaled(one, _scaling_entries(leaves, signal, index), notices))
    stamps = None
    if time:
        (stamps,) = vectors_of(time, leaves[time])
        stamps = stamps._replace(units="".join(_texts(leaves.get(f"{time}/{ATTRIBUTE}units"))))
    table = table_of(vectors, stamps, None if rate is None else _rate(leaves, rate))
    date, seconds = _start(leaves[start]) if start else ("", None)
    if NUMERICS_GROUP.match(group[0].path):  # slow stamps would pass for milliseconds
        table.usual_unit = 1.0
    if stamps and seconds is not None and not stamps.read(0, 1)[0] > UNIX_SECONDS[0]:
        first = float(stamps.read(0, 1)[0]) * (table.time_unit or 1)  # they count from the start
        date, seconds = shifted(date, first), seconds + first
    table.notices, table.start = notices, lambda: date
    return table, seconds


def _scaling_entries(leaves: FlatTree, signal: _Signal, index: int) -> dict[str, Any]:
    """By name, what may scale one vector: its attributes, and small entries beside or above it.

    One such as `abp_gain` is for the signal that it names.
    """
    own, found = words_of(_name(signal.path)), {}
    for path in sorted(leaves, key=lambda path: path.count("/")):
        name, leaf = path.rpartition("/")[2].lstrip(ATTRIBUTE), leaves[path]
        is_above = f"{signal.path}/".startswith(f"{_folder(path)}/".lstrip("/"))
        size = math.prod(leaf.shape)
        if not is_above or path == signal.path or size not in (1, len(signal.vectors)):
            continue
        bare = "_".join(w for w in re.split(r"[\W_]+", name) if w.lower() not in own)
        name = bare if term_of(bare) else name
        is_anothers = any(
            words_of(bare) & words_of(_name(p))
            for p in leaves
            if math.prod(leaves[p].shape) > MAX_CHANNELS
        )
        if term_of(name) or (looks_like_scaling(name) and not is_anothers):
            found[name] = np.asarray(leaf).ravel()[index % size]
    return found


def _signals(leaves: FlatTree) -> list[_Signal]:
    arrays = {
        p: v
        for p, leaf in leaves.items()
        if ATTRIBUTE not in p and not key_role(_name(p)) and (v := vectors_of(p, leaf))
    }
    times = {p for p, v in arrays.items() if len(v) == 1 and is_time(p.rpartition("/")[2])}
    scalars = [p for p, leaf in leaves.items() if math.prod(leaf.shape) == 1 and not _is_text(leaf)]
    rates = [p for p in scalars if _RATE.search(p) or _name(p) == "isi"]
    signals = []
    for path, vectors in arrays.items():
        if path in times:
            continue
        stamps = [p for p in times if arrays[p][0].length == vectors[0].length]
        for attribute, pattern in (("name", _LABELS), ("units", _UNITS)):
            lists = [p for p in leaves if re.fullmatch(pattern, _name(p)) and _is_sibling(p, path)]
            texts = next((t for p in lists if len(t := _texts(leaves[p])) == len(vectors)), None)
            alone = sum(_folder(other) == _folder(path) for other in arrays.keys() - times) == 1
            if texts and (alone or len(texts) > 1 or f"{path}/{ATTRIBUTE}" in "".join(lists)):
                changes: list[Any] = [{attribute: text} for text in texts]
                vectors = [v._replace(**one) for v, one in zip(vectors, changes, strict=True)]
        starts = [p for p in leaves if re.fullmatch(_START, _name(p)) and leaves[p].shape in _ONE]
        signals.append(
            _Signal(
                vectors,
                _nearest(path, [p for p in rates if _rate_applies(p, path, arrays)], leaves),
                _nearest(path, sorted(stamps), None),
                _nearest(path, starts, leaves),
                path,
            )
        )
    return signals


def _rate_applies(rate: str, path: str, arrays: Mapping[str, Any]) -> bool:
    """A rate is for all, unless it has a word in its name, as `fs_ecg` has, that tells which."""
    own = words_of(_RATE.sub(" ", rate))
    if ATTRIBUTE in rate or (
        _RATE.fullmatch(_name(rate)) and any(_is_sibling(rate, p) for p in arrays)
    ):
        return f"{path}/".startswith(f"{_folder(rate)}/".lstrip("/"))
    telling = {word for word in own if any(word in words_of(other) for other in arrays)}
    return telling <= words_of(path) and bool(
        telling or _RATE.fullmatch(_name(rate)) or _name(rate) == "isi"
    )


def _nearest(path: str, others: list[str], leaves: FlatTree | None) -> str | None:
    """The one that shares most of its name. None if, of those, two numbers differ."""

    def closeness(other: str) -> tuple[int, int]:
        shared = len([*takewhile(bool, map(str.__eq__, path.split("/"), other.split("/")))])
        return shared, len(words_of(path) & words_of(other))

    best = [other for other in others if closeness(other) == max(map(closeness, others))]
    differ = leaves is not None and len({np.asarray(leaves[other]).item() for other in best}) > 1
    return best[0] if best and not differ else None


def _rate(leaves: FlatTree, path: str) -> float | None:
    """AcqKnowledge gives the interval, `isi`, instead."""
    if _name(path) != "isi":
        return _number(leaves[path])
    unit = time_unit("".join(_texts(leaves.get(f"{path}_units"))))
    return 1 / (_number(leaves[path]) * unit) if unit else None


def _start(leaf: Any) -> tuple[str, float | None]:
    """Its date and time, if it gives them, and its seconds on any clock."""
    if _is_text(leaf):
        text = _texts(leaf)[0]
        if not re.match(r"\d{4}-", text) or not (moment := parse_moment(text)):
            return "", None
        return moment.isoformat(), Clock().seconds(moment)
    unit = unix_unit(number := _number(leaf))
    return (from_unix(number * unit), number * unit) if unit else ("", number)


def _number(leaf: Any) -> float:
    return float(np.asarray(leaf).item())


def _texts(leaf: Any) -> list[str]:
    values = np.asarray(leaf).ravel().tolist() if leaf is not None and _is_text(leaf) else []
    return [(v.decode(errors="replace") if isinstance(v, bytes) else v).strip() for v in values]


def _is_text(leaf: Any) -> bool:
    return leaf.dtype.kind in "SUT"


def _name(path: str) -> str:
    return path.rpartition("/")[2].lstrip(ATTRIBUTE).lower()


def _folder(path: str) -> str:
    return path.rpartition("/")[0]


def _is_sibling(entry: str, path: str) -> bool:
    """Whether an entry is in an array's own folder, or is its attribute."""
    return _folder(entry) in (path, _folder(path))
