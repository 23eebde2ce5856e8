"""What the subject table adds to the labels of each series."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.names import LABELS
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.results import Results
from bsdtw_dask.tables.columns import BEATS, RECORDINGS, WINDOWS

CHANNEL_LABELS = ("recording", "subject", "channel")
"""The labels that say which channel of whose recording a row is from."""
METADATA = "from the subject table"
ADULT_YEARS = 18
_OURS = {*LABELS, *BEATS, *RECORDINGS, *WINDOWS, "beat", "series", "window", "episode", "point"}
"""The dimensions, and the columns of the tables that users join. They mean one thing in all."""
_NUMBER = re.compile(r"([-+]?(0|[1-9]\d{0,14}|(?=\.\d))(\.\d*([eE][-+]?\d+)?)?)?")
_AGE_COLUMN = re.compile(r"age(?:[\W_]+(?:in[\W_]+)?(y(?:ea)?rs?|y|months?|weeks?|days?)\W*)?")
_AGE = re.compile(r"(<)?\s*(\d*[.,]?\d+)\s*([ymwd]?)")
IN_A_YEAR = {"y": 1, "m": 12, "w": 52.18, "d": 365.25}


def typed_metadata(texts: Columns, columns: Iterable[str] = ()) -> Columns:
    """Each column of subject metadata: numbers if all its cells are, and else text.

    One that is named as a column of ours, or as one of a table's own `columns`, gets the prefix
    `metadata_`.
    """
    taken, metadata = {*_OURS, *map(str.lower, columns)}, {}
    for name, cells in sorted((n, c.tolist()) for n, c in texts.items()):
        while name.lower() in taken:
            name = f"metadata_{name}"
        taken.add(name.lower())
        metadata[name] = typed_cells(cells)
    return metadata


def typed_cells(cells: list[str]) -> NDArray[Any]:
    """Numbers if all are, and none is an identifier with leading zeros; and else text."""
    if all(map(_NUMBER.fullmatch, set(cells))):
        return np.array([float(cell or "nan") for cell in cells])
    return np.array([cell or None for cell in cells], object)


def of_children(results: Results) -> NDArray[np.bool_]:
    """Which series have an `age` under 18. It is in years, unless its column or cell says."""
    found = np.zeros(len(results), bool)
    for name, cells in results.metadata_cells.items():
        if column := _AGE_COLUMN.fullmatch(name.lower()):
            typed = results.metadata_cells.get(f"{name}_as_typed", cells)  # such as "<18"
            cells = np.where(typed == "", cells, typed)
            young = {cell: _is_young(cell, (column[1] or "y")[0]) for cell in set(cells.tolist())}
            found |= np.array([young[cell] for cell in cells.tolist()], bool)
    return found


def _is_young(cell: str, unit: str) -> bool:
    if not (age := _AGE.match(cell.lower())):
        return False
    is_below, number, own_unit = age.groups()
    years = float(number.replace(",", ".")) / IN_A_YEAR[own_unit or unit]
    return years <= ADULT_YEARS if is_below else years < ADULT_YEARS
