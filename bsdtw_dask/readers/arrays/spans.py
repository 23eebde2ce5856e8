"""Recordings that share a row: they lie end to end along time, or are padded to one length."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.names import PATIENTS, SEGMENTS
from bsdtw_dask.readers.arrays.labels import RECORDINGS, is_harmless
from bsdtw_dask.readers.arrays.model import Array, Tree, as_text, attribute, name_of
from bsdtw_dask.readers.arrays.structure import Dimension, Structure
from bsdtw_dask.readers.overrides import KEYS
from bsdtw_dask.readers.recording import BLOCK
from bsdtw_dask.readers.tables.keyed import MAX_STREAMS
from bsdtw_dask.readers.tables.names import match_key
from bsdtw_dask.readers.tables.roles import SHORTEST_RUN, key_role

SPAN = "#span"
"""The dimension of recordings that only the keys along time tell apart."""
_LENGTH = re.compile(r"(row|signal|record|recording)?(size|length|len|count)s?|n(um)?samples")
_FIRST = re.compile(r"(row|sample)?(offsets?|indptr|ptr|starts?(idx|index|indices|sample))")


class InterleavedError(InputError):
    """The samples of several subjects take turns, as the rows of a table may."""

    def __init__(self, keys: dict[str, str]) -> None:
        super().__init__(f"{min(keys.values())} says whose only some samples are; save a table")
        self.keys = keys


def with_spans(structure: Structure) -> Structure:
    """With the first sample and the stop of each recording, if keys or counts give those."""
    tree, (time, length) = structure.tree, structure.time
    along = [p for p in structure.entries if tree[p].sizes.get(time) == tree[p].size == length]
    if keys := _keys_among(structure, along):
        structure = _cut_by_keys(structure, keys, along)
    elif texts := [path for path in along if tree[path].is_text]:
        structure.notices.append(f"{', '.join(texts)} lies along time, so it is no metadata")
    for path in structure.entries if structure.stops is None else ():
        if cut := _cut_by_counts(structure, path):
            return cut
    return structure


def _keys_among(structure: Structure, paths: list[str]) -> dict[str, str]:
    """By their role."""
    return {key: path for path in paths if (key := structure.keys.get(path, "signal")) != "signal"}


def _cut_by_counts(structure: Structure, path: str) -> Structure | None:
    """An entry may give the length of each recording, as in CF's ragged arrays, or its start."""
    tree, (time, length) = structure.tree, structure.time
    array, name = tree[path], match_key(name_of(path))
    is_length = _LENGTH.fullmatch(name) or attribute(tree, path, "sample_dimension")
    is_list = 1 < array.size == max(array.shape) <= MAX_STREAMS + 1 and time not in array.sizes
    if not ((is_length or _FIRST.fullmatch(name)) and is_list and array.is_number):
        return None
    if (array.loaded % 1 != 0).any() or array.loaded.max() > length:
        return None
    counts = array.loaded.ravel().astype(np.int64).tolist()
    if dims := {one.name for one in structure.of_recordings}:
        is_padded = match_key(name).endswith("samples") or max(counts) == length
        is_padded = bool(is_length) and is_padded and {*array.sizes} <= dims
        return structure._replace(stops=array) if is_padded else None
    borders = (
        [0, *itertools.accumulate(counts)] if is_length else [*dict.fromkeys([*counts, length])]
    )
    if borders[0] != 0 or borders[-1] != length or borders != sorted(borders):
        return None
    count = len(borders) - 1
    lists = {
        other: one.named(tuple(SPAN if size > 1 else "" for size in one.shape))
        for other, one in tree.items()
        if other != path and one.size == count == max(one.shape, default=0)
    }
    return _cut(structure, borders, lists, path)


def _cut_by_keys(structure: Structure, keys: dict[str, str], along: list[str]) -> Structure:
    """Other labels along time are metadata if they keep one value within each recording."""
    tree, (_, length) = structure.tree, structure.time
    labels = [
        p
        for p in along
        if p in keys.values() or tree[p].is_text or tree[p].is_coordinate or is_harmless(name_of(p))
    ]
    most = min(length // SHORTEST_RUN + 1, MAX_STREAMS)
    changes = {path: found for path in labels if (found := _changes(tree[path], most))}
    owners = {
        key: path
        for key, path in keys.items()
        if key in KEYS and (tree[path].is_text or key_role(name_of(path)))
    }
    if not {*owners.values()} <= changes.keys():
        raise InterleavedError(owners)
    counters = {*keys.values()} - changes.keys()  # such as the numbers of packets
    structure = structure._replace(
        keys={p: k for p, k in structure.keys.items() if p not in counters}
    )
    if not (telling := [path for path in keys.values() if path in changes]):
        return structure
    borders = sorted({length, *(place for path in telling for place in changes[path])})
    lists = {}
    for path in labels:
        if path in changes and changes[path].keys() <= {*borders}:
            places = np.searchsorted([*changes[path]], borders[:-1], "right") - 1
            lists[path] = Array(np.array([*changes[path].values()])[places], (SPAN,))
        else:
            structure.notices.append(f"{path} changes within a recording, so it is no metadata")
    return _cut(structure, borders, lists, telling[0])


def _cut(structure: Structure, borders: Sequence[int], lists: Tree, by: str) -> Structure:
    """`lists` take the place of the entries that have a value for each recording."""
    if len(borders) > 2 and len({signal.length for signal in structure.signals}) > 1:
        raise InputError(f"{by} says whose only some samples are; save each rate by itself")
    keys = _keys_among(structure, list(lists))
    role = SEGMENTS if "segment" in keys else PATIENTS if "subject" in keys else RECORDINGS
    dimension = Dimension(SPAN, len(borders) - 1, role, keys, f"end to end, by {by}")
    firsts, stops = (Array(np.array(some), (SPAN,)) for some in (borders[:-1], borders[1:]))
    is_cut = len(borders) > 2
    return structure._replace(
        tree=structure.tree | lists,
        dimensions=structure.dimensions | {SPAN: dimension},
        firsts=firsts if is_cut else None,
        stops=stops if is_cut else None,
    )


def _changes(array: Array, most: int) -> dict[int, str]:
    """The places at which a list takes another value, with that; none if there are too many."""
    found, last = dict[int, str](), None
    for first in range(0, array.size, BLOCK):
        along = tuple(slice(first, first + BLOCK) if size > 1 else 0 for size in array.shape)
        cells: Any = np.asarray(array.values[along])
        is_known = cells == cells
        is_new = (cells[1:] != cells[:-1]) & (is_known[1:] | is_known[:-1])
        if len(found) + is_new.sum() > most:
            return {}
        for place in [0, *(np.flatnonzero(is_new) + 1).tolist()]:
            if (cell := as_text(cells[place])) != last:
                found[first + place] = last = cell
    return found
