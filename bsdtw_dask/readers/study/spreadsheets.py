"""Small tables that people keep by hand, as CSV or xlsx: subjects, annotations, cuff readings."""

import csv
import datetime
import io
import logging
import re
from collections.abc import Collection
from typing import Any

from bsdtw_dask.errors import InputError, require
from bsdtw_dask.readers.formats.registry import naming
from bsdtw_dask.readers.tables.decoding import open_text
from bsdtw_dask.readers.tables.text_layout import MISSING, number
from bsdtw_dask.readers.timing.dates import DATE, readings_of
from bsdtw_dask.storage.location import Location

logger = logging.getLogger(__name__)
LARGEST_SHEET = 2**26
"""Characters."""
TITLE_ROWS = 20
_DECIMAL_COMMA = re.compile(r"[-+]?(\d+|\d{1,3}(\.\d{3})+),\d+")
_GROUPED = re.compile(r"[-+]?\d{1,3}((,\d{3})+\.\d+|([\xa0\u202f]\d{3})+([.,]\d+)?)")
_UNITS = re.compile(r"[(\[].*[)\]]|years?|yrs?|y|kg|cm|m|s|mmhg|text|units?|-|", re.IGNORECASE)
Row = dict[str, str]


def read_sheet(file: Location, keys: Collection[str] | None) -> list[Row]:
    """`read_cells`, with decimal commas as points and, given `keys`, dates as ISO 8601."""
    rows = [{name: plain(cell) for name, cell in row.items()} for row in read_cells(file, keys)]
    return _with_iso_dates(file, rows, keys) if keys else rows


def read_cells(file: Location, keys: Collection[str] | None) -> list[Row]:
    """The rows below the header, which is the first line to name one of `keys`, as typed.

    Without keys, it is the first line that is as full as any. Column names are put in lower case
    with underscores.
    """
    with naming(file):
        workbook = file.read(0, 2) == b"PK" and not file.name.lower().endswith(".zip")
        for rows in [_workbook_rows(file)] if workbook else _text_rows(file):
            heads = [[tidy(cell) for cell in row] for row in rows[:TITLE_ROWS]]
            widths = [sum(map(bool, names)) for names in heads]
            for index, names in enumerate(heads):
                if set(names) & set(keys) if keys else widths[index] == max(widths) > 0:
                    return _records(names, rows[index + 1 :])
        if keys is None:
            raise InputError("it is empty; add a header line and some rows")
        raise InputError(f"no column is called {' or '.join(keys)}; add a header line with one")


def tidy(name: str) -> str:
    """A column's name as it is used in queries."""
    return "_".join(name.strip().lower().split())


def numbers(file: Location, rows: list[Row], column: str) -> list[float]:
    """One column as numbers; NaN for an empty cell."""
    try:
        return [number(row.get(column, ""), ".") for row in rows]
    except ValueError as error:
        cell = str(error).rpartition(": ")[2]
        raise InputError(f"{file}: {cell} in column {column} is not a number; correct it") from None


def _text_rows(file: Location) -> Any:
    """The rows under each separator, the one that gives most cells first."""
    with open_text(file, LARGEST_SHEET) as stream:
        text = stream.read(LARGEST_SHEET + 1)
        if not (encoding := getattr(stream, "encoding", "")).startswith("utf"):
            logger.warning(
                "%s: read as %s; if its text looks wrong, save it as UTF-8",
                file,
                encoding,
            )
    if len(text) > LARGEST_SHEET:
        raise InputError(f"it is over {LARGEST_SHEET} characters long; split it")
    for separator in sorted("\t;,|", key=lambda mark: -text.count(mark, 0, 4096)):
        yield list(csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True))


def _workbook_rows(file: Location) -> list[list[str]]:
    openpyxl = require("openpyxl", "xlsx")
    workbook = openpyxl.load_workbook(io.BytesIO(file.read()), read_only=True, data_only=True)
    rows = [[_spelt(cell) for cell in row] for row in workbook.worksheets[0].iter_rows()]
    workbook.close()
    return rows


def _spelt(cell: Any) -> str:
    """A cell as the spreadsheet shows it, where that matters: an id may be padded with zeros."""
    value = cell.value
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, int | float) and not isinstance(value, bool) and value == int(value):
        padded = re.fullmatch("0+", cell.number_format or "")
        return str(int(value)).zfill(len(padded[0]) if padded else 0)
    return "" if value is None else str(value)


def _records(names: list[str], rows: list[list[str]]) -> list[Row]:
    if repeated := [name for name in names if name and names.count(name) > 1]:
        raise InputError(f"two columns are called {repeated[0]!r}; rename one")
    rows = [[cell.strip() for cell in row] for row in rows if any(cell.strip() for cell in row)]
    if rows and all(map(_UNITS.fullmatch, rows[0])):
        del rows[0]
    for row in rows:
        if any(row[len(names) :]):
            raise InputError(
                f"the row of {row[0]!r} has more cells than the header; quote cells that hold "
                "the separator"
            )
    return [{name: cell for name, cell in zip(names, row, strict=False) if name} for row in rows]


def _with_iso_dates(file: Location, rows: list[Row], keys: Collection[str]) -> list[Row]:
    """A column of dates is respelt if only one order of day and month fits all of it."""
    for name in set().union(*rows) - set(keys):
        cells = {row.get(name, "") for row in rows} - {""}
        if not cells or not all(map(DATE.fullmatch, cells)):
            continue
        readings = {cell: readings_of(cell) for cell in cells}
        orders = [
            order for order in (True, False) if all(order in one for one in readings.values())
        ]
        if len(orders) == 2 and any(
            "/" in c and one[True] != one[False] for c, one in readings.items()
        ):
            logger.warning(
                "%s: %s may have the day or the month first, so it is kept as typed",
                file,
                name,
            )
        elif orders:
            for row in (row for row in rows if row.get(name)):
                row[name] = readings[row[name]][orders[0]].isoformat()
    return rows


def plain(cell: str) -> str:
    """A number with a decimal point and no grouping; nothing for a missing value."""
    if _GROUPED.fullmatch(cell):
        cell = re.sub(r"\s|,(?=.*\.)", "", cell)
    if _DECIMAL_COMMA.fullmatch(cell):
        return cell.replace(".", "").replace(",", ".")
    return "" if cell.lower() in MISSING - {"none"} else cell
