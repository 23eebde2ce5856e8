"""Splitting a tree where its groups, list items or array names tell recordings apart."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from bsdtw_dask.names import CHANNELS, PATIENTS, PULSE_SIGNALS, SEGMENTS
from bsdtw_dask.readers.arrays import labels
from bsdtw_dask.readers.arrays.labels import RECORDINGS
from bsdtw_dask.readers.arrays.model import Array, Tree, as_text, folder_of, name_of
from bsdtw_dask.readers.arrays.signals import NAMES, UNITS, channel_names, may_be_signal
from bsdtw_dask.readers.channels import NUMERICS_GROUP, is_plain_name, kind_of
from bsdtw_dask.readers.recording import MAX_WAVEFORMS
from bsdtw_dask.readers.tables.roles import key_role

_ITEM = re.compile(r"#\d+")


class Label(NamedTuple):
    """What tells one recording from its neighbours."""

    text: str
    """It begins with # if it is only a place."""
    role: str


class Branch(NamedTuple):
    """Some entries of a tree, without the parts of their paths that are its `labels`."""

    labels: tuple[Label, ...]
    tree: Tree
    own: frozenset[str] = frozenset()
    """The paths that it does not share with other branches."""


def branches(tree: Tree, rows: str) -> list[Branch]:
    """The whole tree as one, unless its names tell recordings. `rows` settles unknown names."""
    signals = [path for path, array in tree.items() if may_be_signal(path, array)]
    telling = _telling_names(tree, signals, rows)
    trees: dict[tuple[Label, ...], Tree] = defaultdict(dict)
    holding: dict[tuple[Label, ...], int] = {}
    for path, array in tree.items():
        own, rest = _without_labels(path, telling)
        trees[own][rest] = array
        if may_be_signal(path, array):
            holding[own] = max(holding.get(own, 0), *array.shape)
    inner = {own[:depth] for own in holding for depth in range(len(own))}
    leaves = [own for own in holding if own and own not in inner]
    if leaves and all(_ITEM.fullmatch(label.text) for own in leaves for label in own):
        if holding.get((), 0) > max(holding[own] for own in leaves):
            return [Branch((), trees[()])]
        if _are_channels([trees[own] for own in leaves]):
            leaves = []
    counts = Counter(own[: depth + 1] for own in leaves for depth in range(len(own)))
    siblings = Counter(own[:-1] for own in counts)
    lists = _Lists()
    return [_branch(own, trees, siblings, lists) for own in leaves] or [Branch((), tree)]


def _telling_names(tree: Tree, signals: list[str], rows: str) -> dict[str, Label]:
    """By a name, or by a part of one, the label that it is."""
    below: dict[str, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for path in signals:
        names = path.split("/")
        for depth, name in enumerate(names):
            below["/".join(names[:depth])][name].add("/".join(names[depth + 1 :]))
    has_rows = any(sum(size > 1 for size in tree[path].shape) > 1 for path in signals)
    telling: dict[str, Label] = {}
    owners = {
        folder_of(path): as_text(array.at({}))
        for path, array in tree.items()
        if array.size == 1 and key_role(name_of(path)) == "subject"
    }
    for folder, inner in below.items():
        owned = {name: owners.get(f"{folder}/{name}".lstrip("/")) for name in inner}
        owned = {name: owner for name, owner in owned.items() if owner}
        by_owner = _labelled([*owned], RECORDINGS) if len({*owned.values()}) > 1 else {}
        telling |= _among_siblings(inner, "" if has_rows else rows) or by_owner
    return telling


def _among_siblings(inner: Mapping[str, set[str]], rows: str) -> dict[str, Label]:
    """`inner` has, for each name in one folder, the paths of the signals below it."""
    names = [name for name in inner if not NUMERICS_GROUP.match(f"{name}/")]
    if items := list(filter(_ITEM.fullmatch, names)):
        return {name: Label(name, rows if rows == SEGMENTS else RECORDINGS) for name in items}
    are_groups = all("" not in inner[name] for name in names)
    patients, recordings = labels.patients_in(names, are_groups), labels.recordings_in(names)
    if len({*patients.values()}) > 1 or [*patients.values()] == names:
        return {text: Label(text, PATIENTS) for text in patients.values()}
    if len({*recordings.values()}) > 1:
        return {text: Label(text, labels.role_of_recording(text)) for text in recordings.values()}
    pulses = Counter(path for n in names for path in inner[n] if kind_of(path) in PULSE_SIGNALS)
    repeating = [name for name in names if any(pulses[path] > 1 for path in inner[name])]
    are_alike = len(names) > 1 and len(set(map(kind_of, names))) == 1
    if rows in (PATIENTS, SEGMENTS) and (repeating or are_alike):
        return _labelled(repeating or names, rows)
    if rows == CHANNELS or all(map(is_plain_name, repeating)):
        return {}
    return _labelled(repeating, RECORDINGS)


def _labelled(names: list[str], role: str) -> dict[str, Label]:
    mark = "#" * labels.are_row_numbers(names, 0)
    return {name: Label(mark + name, role) for name in names}


def _without_labels(path: str, telling: Mapping[str, Label]) -> tuple[tuple[Label, ...], str]:
    """The labels in a path, and the rest of it."""
    found, rest = [], []
    for name in path.split("/") if telling else [path]:
        within = [*labels.patients_in([name]).values(), *labels.recordings_in([name]).values()]
        for text in [name] if name in telling else filter(telling.__contains__, within):
            found.append(telling[text])
            name = name.replace(text, "").strip("_- .")
        rest += [name] if name else []
    return tuple(found), "/".join(rest)


def _are_channels(items: list[Tree]) -> bool:
    """Whether the items of a list each have a name of their own."""
    if len(items) > MAX_WAVEFORMS:
        return False
    names = [name for item in items for name in channel_names(item)]
    return len(set(names)) == len(names) and any(kind_of(name) in PULSE_SIGNALS for name in names)


class _Lists:
    """Lists above the branches may have an entry for each of them."""

    def __init__(self) -> None:
        self._places: dict[Array, dict[str, int]] = {}

    def place_of(self, label: Label, tree: Tree, count: int) -> tuple[int, int] | None:
        """The place of a branch in such lists, and their length."""
        if _ITEM.fullmatch(label.text) and int(label.text[1:]):
            return int(label.text[1:]) - 1, count
        for path, array in tree.items():
            if labels.role_by_name(name_of(path)) in (PATIENTS, RECORDINGS):
                if array not in self._places:
                    self._places[array] = {text: k for k, text in enumerate(array.texts())}
                if label.text in self._places[array]:
                    return self._places[array][label.text], array.size
        return None


def _branch(
    own: tuple[Label, ...],
    trees: Mapping[tuple[Label, ...], Tree],
    siblings: Counter[tuple[Label, ...]],
    lists: _Lists,
) -> Branch:
    """With what the folders above it say."""
    tree, private = Tree(), {*trees[own]}
    dims = {dim for array in trees[own].values() for dim in array.sizes}
    for depth, label in enumerate(own):
        above = trees.get(own[:depth], {})
        entries = dict(_for_one(above, lists.place_of(label, above, siblings[own[:depth]])))
        entries |= {p: one for p, one in above.items() if one.is_coordinate and dims & {*one.sizes}}
        private |= {path for path in entries if depth or entries[path] is not above[path]}
        tree |= entries
    return Branch(own, tree | trees[own], frozenset(private))


def _for_one(above: Tree, place: tuple[int, int] | None) -> Iterable[tuple[str, Array]]:
    for path, array in above.items():
        name = name_of(path)
        is_of_channels = NAMES.fullmatch(name) or UNITS.fullmatch(name)
        if place and 1 < array.size == place[1] == max(array.shape) and not is_of_channels:
            yield path, Array(array.loaded.ravel()[place[0]], is_coordinate=array.is_coordinate)
        elif array.size == 1 or is_of_channels or labels.is_time_name(name):
            yield path, array
