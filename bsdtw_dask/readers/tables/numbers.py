"""Numbers as text, in any of the ways in which people and programs write them."""

import re

import numpy as np

from bsdtw_dask.readers.recording import Samples
from bsdtw_dask.readers.tables.names import MISSING

_NUMBER = re.compile(
    r"[-+−]?(\d[\d.,'’ \xa0\u202f]*|[.,]\d+)([eE][-+]?\d+)?|[-+]?inf(inity)?", re.I
)
_NEGATIVE = re.compile(r"\((\d[\d.,]*)\)|(\d[\d.,]*)-")


def parse_number(cell: str, decimal: str) -> float:
    """A cell's value; raises ValueError for text."""
    if cell.lower() in MISSING:
        return float("nan")
    cell, grouping = _with_sign_first(cell), "." if decimal == "," else ","
    if re.fullmatch(
        rf"[-+−]?[1-9]\d{{0,2}}([{grouping}'’ \xa0\u202f]\d{{3}})+([{decimal}]\d*)?", cell
    ):
        cell = re.sub(rf"[{grouping}'’ \xa0\u202f]", "", cell)
    elif grouping in cell or "_" in cell:
        raise ValueError(cell)
    return float(cell.replace(",", ".").replace("−", "-"))


def is_number(cell: str) -> bool:
    """Whether a cell is one, with either decimal mark."""
    cell = _with_sign_first(cell)
    plain = cell.count(",") + cell.count(".") < 2 and " " not in cell
    grouped = re.fullmatch(r"[-+−]?\d{1,3}([.,'’ \xa0\u202f]\d{3})+([.,]\d*)?", cell)
    return bool(_NUMBER.fullmatch(cell) and (plain or grouped))


def _with_sign_first(cell: str) -> str:
    """Spreadsheets may write a negative number as `(1.5)` or `1.5-`."""
    negative = _NEGATIVE.fullmatch(cell)
    return f"-{negative[1] or negative[2]}" if negative else cell


def parse_samples(text: str) -> Samples:
    """A list such as `[1, 2]`, `1^2` or `1 2`. An empty place is a missing sample."""
    if not (text := text.strip().strip("[]{}()").strip()) or text.lower() in MISSING:
        return np.empty(0)
    separator = next((mark for mark in "^;|" if mark in text), None)
    if separator is None and "," in text and not re.search(r"\d \d", text):
        separator = ","
    cells = text.removesuffix(separator or " ").split(separator)
    try:
        return np.array(cells, np.float64)
    except ValueError:
        decimal = "," if separator != "," and "," in text and "." not in text else "."
        return np.array([parse_number(cell.strip(" \"'"), decimal) for cell in cells])
