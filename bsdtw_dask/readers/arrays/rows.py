"""The recordings that lie in some arrays: where each is, whose it is, and its metadata."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.names import PATIENTS, SEGMENTS
from bsdtw_dask.readers.arrays import labels
from bsdtw_dask.readers.arrays.branches import Branch, Label
from bsdtw_dask.readers.arrays.model import Array, Position, Tree, as_text, is_attribute, name_of
from bsdtw_dask.readers.arrays.signals import NAMES, RATE, START, UNITS
from bsdtw_dask.readers.arrays.structure import Dimension, Structure
from bsdtw_dask.readers.arrays.times import cf_decoded
from bsdtw_dask.readers.overrides import KEYS
from bsdtw_dask.readers.tables.keyed import MAX_STREAMS, keys_of

_PLACES = re.compile(r"(#\d+/?)+")


class Owner(NamedTuple):
    """Whose some samples are, as far as one level of a file says."""

    labels: tuple[Label, ...]
    keys: dict[str, str]
    evidence: dict[str, str]
    """For each key."""

    @classmethod
    def of(cls, cells: Mapping[str, str], paths: Mapping[str, str]) -> "Owner":
        """From the cell of each key, and the entry that has it."""
        keys = dict(keys_of(cells))
        return cls((), keys, {key: f"the entry {name_of(paths[key])}" for key in keys})

    def within(self, inner: "Owner") -> "Owner":
        """What is said further in wins."""
        keys, evidence = self.keys | inner.keys, self.evidence | inner.evidence
        return Owner((*self.labels, *inner.labels), keys, evidence)

    @property
    def part(self) -> str:
        """The name of the recording within its file."""
        path = "/".join(one.text for one in self.labels)
        return path.replace("/#", ".") if _PLACES.fullmatch(path) else path


class Row(NamedTuple):
    """One recording."""

    position: Position
    """On the dimensions that tell recordings."""
    first: int
    stop: int | None
    """Its samples along time."""
    owner: Owner
    metadata: dict[str, str]


def rows_of(branch: Branch, structure: Structure) -> Iterator[Row]:
    """One for each place on the dimensions that tell recordings."""
    structure = _with_subjects_looked_up(structure)
    dimensions, firsts, stops = structure.of_recordings, structure.firsts, structure.stops
    if (count := math.prod(one.size for one in dimensions)) > MAX_STREAMS:
        raise InputError(f"it has {count} recordings, past the limit of {MAX_STREAMS}; split it")
    owners = [_owners_along(structure.tree, dimension) for dimension in dimensions]
    above, metadata = _owner_of(branch, structure), _metadata(branch, structure)
    for places in itertools.product(*(range(one.size) for one in dimensions)):
        position = {one.name: place for one, place in zip(dimensions, places, strict=True)}
        owner = above
        for along, place in zip(owners, places, strict=True):
            owner = owner.within(along[place])
        if "subject" not in owner.keys and {one.role for one in owner.labels} == {SEGMENTS}:
            owner = owner._replace(keys=owner.keys | {"segment": owner.part})
        first = int(firsts.at(position)) if firsts else 0
        stop = int(stops.at(position)) if stops else None
        cells = {
            name: cell for name, one in metadata.items() if (cell := as_text(one.at(position)))
        }
        if stop != first:
            yield Row(position, first, stop, owner, cells)


def _owner_of(branch: Branch, structure: Structure) -> Owner:
    """What holds for a whole branch. A group of nights, or of segments, is a patient's."""
    owner = Owner(branch.labels, {}, {})
    for label, inner in itertools.zip_longest(branch.labels, branch.labels[1:]):
        has_recordings = inner and labels.recordings_in([inner.text]) and not owner.keys
        if not label.text.startswith("#") and (label.role == PATIENTS or has_recordings):
            owner = owner.within(Owner((), {"subject": label.text}, {"subject": "its own name"}))
    for path, key in structure.keys.items():
        if key in KEYS and (array := structure.tree[path]).size == 1:
            cell = as_text(array.at({}))
            is_prose = is_attribute(path) and " " in cell
            owner = owner if is_prose else owner.within(Owner.of({key: cell}, {key: path}))
    return owner


def _owners_along(tree: Tree, dimension: Dimension) -> list[Owner]:
    """A row is named by its subject and, unless that is enough, by its label or its number.

    A number that only counts gets a #, so that no subject table takes it for an id.
    """
    cells = {key: tree[path].texts() for key, path in dimension.keys.items()}
    owners = [
        Owner.of({key: cells[key][place] for key in KEYS if key in cells}, dimension.keys)
        for place in range(dimension.size)
    ]
    own = cells.get("recording") or cells.get("segment") or [""] * dimension.size
    are_numbers = labels.are_row_numbers(own, 0) or labels.are_row_numbers(own, 1)
    are_numbers |= "recording" not in cells and all(map(str.isdigit, own))
    names = [", ".join(owner.keys.values()) for owner in owners]
    is_enough = dimension.role != SEGMENTS and len({*names} - {""}) == sum(map(bool, names))
    seen, named = set(), []
    for place, (owner, name, label) in enumerate(zip(owners, names, own, strict=True)):
        label = "#" * are_numbers + label if label else f"#{place + 1}"
        label += f" #{place + 1}" if (name, label) in seen else ""
        seen.add((name, label))
        texts = [Label(name, PATIENTS)] if name else []
        texts += [] if name and is_enough else [Label(label, dimension.role)]
        named.append(owner._replace(labels=tuple(texts)))
    return named


def _with_subjects_looked_up(structure: Structure) -> Structure:
    """A list of subjects that lies along no dimension of the signals needs an index into it."""
    tree, dims = dict(structure.tree), {one.name for one in structure.of_recordings}
    lists = [path for path, key in structure.keys.items() if key == "subject"]
    for path in (p for p in lists if not tree[p].varies_only_along(dims)):
        names = tree[path].texts()
        indexed = (one for one in structure.of_recordings if "subject" in one.keys)
        if not (dimension := next(indexed, None)):
            if len({*names}) == 1:
                continue
            raise InputError(
                f"{path} names several subjects, but nothing says which samples are whose; save "
                "it with one cell for each row of the signals"
            )
        index = dimension.keys["subject"]
        cells = tree[index].texts()
        if {*cells} <= {*names}:
            numbers = {name: k for k, name in enumerate(names)}
            places = [numbers[cell] for cell in cells]
        else:
            places = _counted(cells, len(names), f"{index} is no clear index into {path}")
        same = [p for p, one in tree.items() if one.size > 1 and one.sizes == tree[path].sizes]
        looked_up = {p: Array(tree[p].loaded.ravel()[places], (dimension.name,)) for p in same}
        tree |= looked_up | {index: looked_up[path]}
    return structure._replace(tree=tree)


def _counted(cells: list[str], count: int, doubt: str) -> list[int]:
    """Places in a list of so many, from numbers that show whether they count from 0 or from 1."""
    numbers = [int(cell) if cell.isdigit() else -1 for cell in cells]
    first = 0 if 0 in numbers else 1 if count in numbers else None
    if first is None or not all(0 <= number - first < count for number in numbers):
        raise InputError(f"{doubt}; save the subject of each row itself")
    return [number - first for number in numbers]


def _metadata(branch: Branch, structure: Structure) -> Tree:
    """By name: coordinates, and what differs between recordings. Never a name or free text."""
    dimensions, found = structure.of_recordings, Tree()
    for path in structure.entries:
        array, name, key = structure.tree[path], name_of(path), structure.keys.get(path)
        is_ours = RATE.search(name) or UNITS.fullmatch(name) or START.fullmatch(name)
        is_label = key == "signal" or name in ("subject", "recording")
        is_kept_as_key = key in KEYS and (name == key or not array.is_coordinate)
        if is_ours or is_label or is_kept_as_key or labels.is_private(name):
            continue
        if array.size > 1 or array.is_coordinate:
            is_wanted = array.varies_only_along(one.name for one in dimensions)
        else:
            is_one_word = " " not in as_text(array.at({})) and not NAMES.fullmatch(name)
            is_wanted = labels.is_harmless(name) or (path in branch.own and is_one_word)
        found |= {name: cf_decoded(structure.tree, path)} if is_wanted else {}
    for one in dimensions:
        is_bare = one.name not in structure.tree and labels.role_by_name(one.name) != PATIENTS
        if is_bare and not one.name.startswith("#") and one.name != "recording":
            found.setdefault(one.name, Array(np.arange(one.size), (one.name,)))
    return found
