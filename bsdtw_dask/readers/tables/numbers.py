"""The one grammar for a number, in any of the ways in which people and programs write it."""

import math
import re
from typing import Any

import numpy as np

from bsdtw_dask.readers.recording import Samples
from bsdtw_dask.readers.tables.names import MISSING

_GROUPING = {".": "[,'’ \xa0\u202f]", ",": "[.'’ \xa0\u202f]"}
"""By the decimal mark, what may stand between thousands."""
_NUMBERS = {
    decimal: re.compile(
        rf"[-+]?(([1-9]\d{{0,2}}({grouping}\d{{3}})+|\d+|(?=[{decimal}]\d))([{decimal}]\d*)?"
        r"(e[-+]?\d+)?|inf(inity)?)",
        re.IGNORECASE | re.ASCII,
    )
    for decimal, grouping in _GROUPING.items()
}
_SIGNS = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)} | {ord("−"): ord("-")}
"""Full-width digits and signs, and the true minus."""
_NEGATIVE = re.compile(r"\((\d[\d.,]*)\)|(\d[\d.,]*)-")
"""As spreadsheets may write it: `(1.5)` or `1.5-`."""


def plain_number(cell: str, decimal: str) -> str:
    """A cell as Python writes a number; empty if it is none with this decimal mark."""
    if negative := _NEGATIVE.fullmatch(cell := cell.translate(_SIGNS)):
        cell = f"-{negative[1] or negative[2]}"
    if not _NUMBERS[decimal].fullmatch(cell):
        return ""
    return re.sub(_GROUPING[decimal], "", cell).replace(",", ".")


def decimal_marks(cell: str) -> str:
    """Those with which a cell is a number. Both fit `12` and `1,234`."""
    return "".join(decimal for decimal in ".," if plain_number(cell, decimal))


def is_number(cell: str) -> bool:
    """Whether a cell is one, with either decimal mark."""
    return bool(plain_number(cell, ".") or plain_number(cell, ","))


def parse_number(cell: str, decimal: str) -> float:
    """A cell's value, or NaN if it is missing. Raises ValueError for text."""
    if not (plain := plain_number(cell, decimal)) and cell.lower() not in MISSING:
        raise ValueError(f"{cell!r:.40} is not a number")
    return float(plain or "nan")


def number_in(cell: Any, decimal: str = "") -> float:
    """The value of a cell or an attribute of any type; NaN if it is no number.

    Without a `decimal` mark, a lone comma is taken for one, except in whole thousands as `1,000`.
    """
    if not isinstance(cell, str | bytes):
        try:
            return float(cell)
        except (ValueError, TypeError, OverflowError):
            return math.nan
    text = (cell if isinstance(cell, str) else cell.decode("latin-1")).strip()
    is_point = re.fullmatch(r"[^,]*|.*\.[^,]*|[1-9]\d?,000", text)
    return float(plain_number(text, decimal or ("." if is_point else ",")) or "nan")


def without_decimal(key: str) -> str:
    """Take `.0` off a key, since a spreadsheet writes 12 as 12.0."""
    return re.sub(r"^(\d+)[.,]0$", r"\1", key.translate(_SIGNS))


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
