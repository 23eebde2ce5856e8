"""What the cells of a hand-kept table mean. A whole column decides, and never one cell."""

import logging
import math
import re
from collections.abc import Collection, Iterable
from statistics import median

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.tables.names import MISSING
from bsdtw_dask.readers.tables.numbers import decimal_marks, is_number, plain_number
from bsdtw_dask.readers.timing.dates import DATE, date_and_time, parse_moments, settled_dates

logger = logging.getLogger(__name__)

EMPTY = ("", "na", "n/a", "nan", "nat", "null", "none", "-")
"""What people write for a name or a time that they do not have. `#VALUE!` and `?` are in doubt."""
SheetRow = dict[str, str]
NUMERIC_SHARE = 0.7
"""If this share of a column's cells are numbers, its words are taken as missing numbers."""
_ABSENT = MISSING - {"none", "-", "--", "?", "."}
"""Among text, a dash or a question mark may mean something."""
_BOUNDED = re.compile(r"(?P<sign>[<>]=?|[≤≥]) *(?P<after>\S+)|(?P<before>\S+) *\+")


def normalise_numbers(
    file: str, rows: list[SheetRow], names: Iterable[str], separator: str
) -> list[SheetRow]:
    """The rows, with plain numbers in those of the named columns that are numeric."""
    columns = {name: [row.get(name, "") for row in rows] for name in names}
    marks = {name: _decimal_marks(cells) for name, cells in columns.items()}
    usual = set().union(*marks.values())
    for name, cells in columns.items():
        filled = [cell for cell in cells if cell.lower() not in MISSING]
        words = [cell for cell in filled if not is_number(_without_bound(cell))]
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


def _without_bound(cell: str) -> str:
    bounded = _BOUNDED.fullmatch(cell)
    return bounded["after"] or bounded["before"] if bounded else cell


def _decimal_marks(cells: Iterable[str]) -> set[str]:
    return {marks for cell in set(cells) if len(marks := decimal_marks(_without_bound(cell))) == 1}


def _decimal(file: str, name: str, cells: list[str], shown: set[str], separator: str) -> str:
    """A column's decimal mark: the one that other cells show, or else the likelier by size."""
    bare = map(_without_bound, cells)
    unsure = [cell for cell in bare if is_number(cell) and re.search("[.,]", cell)]
    if len(shown) == 1 or not unsure:
        return min(shown, default=".")
    own = "." if "." in unsure[0] else ","
    if (own == "." and separator != ";") or (own == "," and separator == ","):
        return "."
    sizes = [math.log(int(cell)) for cell in cells if cell.isdecimal() and int(cell)]
    misfit = {
        d: abs(math.log(abs(float(plain_number(unsure[0], d)))) - median(sizes or [0]))
        for d in ".,"
    }
    decimal = min(".,", key=misfit.__getitem__) if sizes else own
    logger.warning(
        "%s: %s in %s is taken as %s; if that is wrong, write it without a thousands mark",
        file,
        unsure[0],
        name,
        plain_number(unsure[0], decimal),
    )
    return decimal


def _convert_numbers(file: str, rows: list[SheetRow], name: str, decimal: str) -> None:
    """`>89` becomes 90, and `<0.1` its bound. What was typed is kept beside it."""
    changed = {}
    for row in (row for row in rows if name in row):
        cell, bare = row[name], _without_bound(row[name])
        row[name] = plain_number(bare, decimal)
        if re.fullmatch(r"> *\d+", cell):
            row[name] = str(int(bare) + 1)
        if cell.lower() not in MISSING and (cell != bare or not row[name]):
            row[f"{name}_as_typed"], changed[cell] = cell, row[name] or "missing"
    if changed:
        listed = ", ".join(f"{cell!r} as {value}" for cell, value in list(changed.items())[:3])
        logger.warning("%s: %s is numeric, with %s; see %s_as_typed", file, name, listed, name)


def with_iso_dates(
    file: str, rows: list[SheetRow], keys: Collection[str], order: str
) -> list[SheetRow]:
    """Write a column of dates in ISO 8601, if only one order of day and month fits all of it."""
    for name in set().union(*rows) - set(keys):
        cells = {row.get(name, "") for row in rows} - {""}
        if not cells or not all(map(DATE.fullmatch, cells)):
            continue
        try:
            dates = settled_dates(cells, order)
        except InputError as error:
            logger.warning("%s: in %s, %s, so it is kept as typed", file, name, error)
            continue
        for row in (row for row in rows if row.get(name)):
            row[name] = dates[row[name]].isoformat()
    return rows


def in_iso(cells: set[str], order: str = "") -> dict[str, str]:
    """Each date and time of a table in ISO 8601. In doubt about any, it raises."""
    moments, times = parse_moments(cells, order), [date_and_time(c, True)[1] for c in cells]
    if cells and not any(times):
        raise InputError("it has dates, but no time of day")
    if len({moment.tzinfo is None for moment in moments.values()}) > 1:
        raise InputError("some of its times have a zone, and some have none")
    return {cell: moment.isoformat() for cell, moment in moments.items()} | {"": ""}
