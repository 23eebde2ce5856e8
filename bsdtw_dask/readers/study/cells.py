"""What the cells of a hand-kept table mean. A whole column decides, and never one cell."""

import logging
import math
import re
from collections.abc import Collection, Iterable
from statistics import median

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.tables.names import MISSING
from bsdtw_dask.readers.timing.dates import DATE, settled_dates

logger = logging.getLogger(__name__)

EMPTY = ("", "na", "n/a", "nan", "nat", "null", "none", "-")
"""What people write for a name or a time that they do not have."""
SheetRow = dict[str, str]
NUMERIC_SHARE = 0.7
"""If this share of a column's cells are numbers, its words are taken as missing numbers."""
_ABSENT = MISSING - {"none", "-", "--", "?", "."}
"""Among text, a dash or a question mark may mean something."""
_SPACES = "'’ \xa0\u202f"
_NUMBERS = {
    decimal: re.compile(
        rf"[-+−]?([1-9]\d{{0,2}}([{grouping}{_SPACES}]\d{{3}})+|\d+|(?=[{decimal}]\d))"
        rf"([{decimal}]\d*)?([eE][-+]?\d+)?"
    )
    for decimal, grouping in (".,", ",.")
}
_WIDE = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}
"""Full-width digits and signs."""
_BOUNDED = re.compile(r"(?P<sign>[<>]=?|[≤≥]) *(?P<after>\S+)|(?P<before>\S+) *\+")


def normalise_numbers(
    file: str, rows: list[SheetRow], names: Iterable[str], separator: str
) -> list[SheetRow]:
    """The rows, with plain numbers in those of the named columns that are numeric."""
    for row in rows:
        row |= {
            n: cell.translate(_WIDE) for n, cell in row.items() if _decimals(cell.translate(_WIDE))
        }
    columns = {name: [row.get(name, "") for row in rows] for name in names}
    marks = {name: _decimal_marks(cells) for name, cells in columns.items()}
    usual = set().union(*marks.values())
    for name, cells in columns.items():
        filled = [cell for cell in cells if cell.lower() not in MISSING]
        words = [cell for cell in filled if not _decimals(_without_bound(cell))]
        numeric = len(words) <= (1 - NUMERIC_SHARE) * len(filled) + 1e-9
        if numeric and (marks[name] > {"."} or any(re.search(r"\d", word) for word in words)):
            odd = repr(words[0]) if words else "both decimal commas and decimal points"
            logger.warning("%s: %s has %s, so it is kept as text", file, name, odd)
            numeric = False
        if numeric and (filled or all(cell.lower() in _ABSENT for cell in cells)):
            decimal = _decimal(file, name, filled, marks[name] or usual, separator)
            _convert_numbers(file, rows, name, decimal)
        else:
            absent = MISSING if filled and all(map(DATE.fullmatch, filled)) else _ABSENT
            for row in (row for row in rows if row.get(name, "x").lower() in absent):
                row[name] = ""
    return rows


def _decimals(cell: str) -> str:
    """The decimal marks with which it is a number."""
    return "".join(decimal for decimal, pattern in _NUMBERS.items() if pattern.fullmatch(cell))


def _without_bound(cell: str) -> str:
    bounded = _BOUNDED.fullmatch(cell)
    return bounded["after"] or bounded["before"] if bounded else cell


def _decimal_marks(cells: Iterable[str]) -> set[str]:
    return {marks for cell in set(cells) if len(marks := _decimals(_without_bound(cell))) == 1}


def _plain_number(cell: str, decimal: str) -> str:
    grouping = {".": ",", ",": "."}[decimal]
    return re.sub(f"[{grouping}{_SPACES}]", "", cell).replace(",", ".").replace("−", "-")


def _decimal(file: str, name: str, cells: list[str], shown: set[str], separator: str) -> str:
    """A column's decimal mark: the one that other cells show, or else the likelier by size."""
    bare = map(_without_bound, cells)
    unsure = [cell for cell in bare if _decimals(cell) and re.search("[.,]", cell)]
    if len(shown) == 1 or not unsure:
        return min(shown, default=".")
    own = "." if "." in unsure[0] else ","
    if (own == "." and separator != ";") or (own == "," and separator == ","):
        return "."
    sizes = [math.log(int(cell)) for cell in cells if cell.isdecimal() and int(cell)]
    misfit = {
        d: abs(math.log(abs(float(_plain_number(unsure[0], d)))) - median(sizes or [0]))
        for d in ".,"
    }
    decimal = min(".,", key=misfit.__getitem__) if sizes else own
    logger.warning(
        "%s: %s in %s is taken as %s; if that is wrong, write it without a thousands mark",
        file,
        unsure[0],
        name,
        _plain_number(unsure[0], decimal),
    )
    return decimal


def _convert_numbers(file: str, rows: list[SheetRow], name: str, decimal: str) -> None:
    """`>89` becomes 90, and `<0.1` its bound. What was typed is kept beside it."""
    changed = {}
    for row in (row for row in rows if name in row):
        cell, bare = row[name], _without_bound(row[name])
        row[name] = _plain_number(bare, decimal) if decimal in _decimals(bare) else ""
        if re.fullmatch(r"> *\d+", cell):
            row[name] = str(int(bare) + 1)
        if cell.lower() not in MISSING and (cell != bare or not row[name]):
            row[f"{name}_as_typed"], changed[cell] = cell, row[name] or "missing"
    if changed:
        listed = ", ".join(f"{cell!r} as {value}" for cell, value in list(changed.items())[:3])
        logger.warning("%s: %s is numeric, with %s; see %s_as_typed", file, name, listed, name)


def with_iso_dates(file: str, rows: list[SheetRow], keys: Collection[str]) -> list[SheetRow]:
    """Write a column of dates in ISO 8601, if only one order of day and month fits all of it."""
    for name in set().union(*rows) - set(keys):
        cells = {row.get(name, "") for row in rows} - {""}
        if not cells or not all(map(DATE.fullmatch, cells)):
            continue
        try:
            dates = settled_dates(cells)
        except InputError as error:
            logger.warning("%s: in %s, %s, so it is kept as typed", file, name, error)
            continue
        for row in (row for row in rows if row.get(name)):
            row[name] = dates[row[name]].isoformat()
    return rows
