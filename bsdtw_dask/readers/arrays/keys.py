"""Which entries of a tree are keys: they say whose a row is, or which recording or signal."""

import itertools
import re

import numpy as np

from bsdtw_dask.names import CHANNELS, PATIENTS, SEGMENTS
from bsdtw_dask.readers.arrays import labels
from bsdtw_dask.readers.arrays.labels import RECORDINGS
from bsdtw_dask.readers.arrays.model import Array, Tree, as_text, attribute, is_attribute, name_of
from bsdtw_dask.readers.overrides import KEYS, ReadOptions
from bsdtw_dask.readers.tables.names import match_key
from bsdtw_dask.readers.tables.roles import key_role

KEY_OF_ROLE = {
    PATIENTS: "subject",
    SEGMENTS: "segment",
    RECORDINGS: "recording",
    CHANNELS: "signal",
}
_OF_RECORDS = re.compile(r"(record(ing)?|case)s?(ids?|names?)?$|ids?$")
LOOKED_AT = 10**5
"""Cells of a longer list are not all read."""


def keys_in(tree: Tree, paths: list[str], options: ReadOptions, has_owner: bool) -> dict[str, str]:
    """For those of some entries that are keys, which.

    Unless a name says whose they are, or the tree `has_owner`, the subject is a list with cells
    such as `p01`, or a list of records or cases that repeat.
    """
    stated = {match_key(name): key for key, name in options.columns.items() if name}
    keys = {path: stated.get(match_key(name_of(path))) or _by_name(tree, path) for path in paths}
    if not (has_owner or "subject" in (*keys.values(), *options.columns)):
        open_ones = (p for p in paths if keys[p] in ("", "recording") and not is_attribute(p))
        found = (path for path in open_ones if _names_subjects(tree[path], name_of(path)))
        keys |= dict.fromkeys(itertools.islice(found, 1), "subject")
    known = (*KEYS, *KEY_OF_ROLE.values())
    return {
        path: key
        for path, key in keys.items()
        if key in known and (key not in options.columns or match_key(name_of(path)) in stated)
    }


def _by_name(tree: Tree, path: str) -> str:
    """A list of people's names is no key, since it would be kept."""
    array, name = tree[path], name_of(path)
    if attribute(tree, path, "instance_dimension"):
        return "subject"
    key = key_role(name) or KEY_OF_ROLE.get(labels.role_by_name(name), "")
    if key == "signal":
        return key if array.is_text or array.is_coordinate else ""
    if key and labels.is_private(name) and not all(re.search(r"\d", c) for c in _cells(array)):
        return ""
    return key or ("recording" if attribute(tree, path, "cf_role") == "timeseries_id" else "")


def _names_subjects(array: Array, name: str) -> bool:
    is_of_records = bool(_OF_RECORDS.match(match_key(name)))
    if not (array.is_text or is_of_records) or array.size != max(array.shape, default=1):
        return False
    cells = _cells(array)
    return (is_of_records and 1 < len({*cells}) < len(cells)) or labels.role_by_labels(
        [*{*cells}]
    ) == PATIENTS


def _cells(array: Array) -> list[str]:
    if array.size <= LOOKED_AT:
        return array.texts()
    head = array.values[tuple(slice(LOOKED_AT) for _ in array.shape)]
    return list(map(as_text, np.asarray(head).ravel()))
