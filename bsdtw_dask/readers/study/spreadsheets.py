"""Small tables that people keep by hand, as CSV or xlsx: subjects, annotations, cuff readings."""

import csv
import datetime
import io
import logging
import os
import re
import zipfile
from collections.abc import Collection, Iterable
from contextlib import closing
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from bsdtw_dask.errors import InputError, require
from bsdtw_dask.io.location import Location, PathLike
from bsdtw_dask.readers.formats.registry import errors_naming
from bsdtw_dask.readers.overrides import NOTHING_STATED, ReadOptions
from bsdtw_dask.readers.study.cells import SheetRow, normalise_numbers, with_iso_dates
from bsdtw_dask.readers.tables.decoding import open_text
from bsdtw_dask.readers.tables.names import match_key
from bsdtw_dask.readers.tables.numbers import parse_number

if TYPE_CHECKING:
    import pandas as pd

logger = logging.getLogger(__name__)
LARGEST_SHEET = 2**26
"""Characters."""
TITLE_ROWS = 20
MAX_CELLS, LARGEST_WORKBOOK = 2**24, 2**30
"""Limits on a workbook: its cells, and its bytes when unpacked."""
_UNITS = re.compile(r"[(\[].*[)\]]|years?|yrs?|y|kg|cm|m|s|mmhg|text|units?|-|", re.IGNORECASE)


TableLike: TypeAlias = "PathLike | pd.DataFrame"


class Frame(NamedTuple):
    """A table in memory, with its cells as text."""

    rows: list[list[str]]
    """The first is its header."""
    url: str = "the data frame"

    def __str__(self) -> str:
        return self.url


Sheet = Location | Frame
Candidates = Iterable[tuple[list[list[str]], str]]
"""The rows that a table may have, each with its separator."""


def table_at(given: TableLike) -> Sheet:
    """From a path, or from a data frame, whose index counts if it has a name."""
    if isinstance(given, str | os.PathLike | Location):
        return Location.of(given)
    import pandas as pd

    frame = given.to_pandas() if hasattr(given, "to_pandas") else given
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"a table must be a file's path or a data frame, not {type(given).__name__}"
        )
    if named := [name for name in frame.index.names if name and name not in frame]:
        frame = frame.reset_index(named)
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    return Frame([list(map(_value_as_text, row)) for row in [list(frame), *cells]])


def read_sheet(
    file: Sheet,
    keys: Collection[str] | None,
    texts: Collection[str] = (),
    typed: bool = True,
    options: ReadOptions = NOTHING_STATED,
) -> list[SheetRow]:
    """The rows below the header, which is the first line, on any sheet, to name one of `keys`.

    Without keys, it is the first line that is as full as any. Column names are put in lower case
    with underscores. Numbers get a decimal point and, given `keys`, dates become ISO 8601, but for
    the columns of `keys` and `texts`. Unless it is `typed`, every cell stays as it was written.
    """
    with errors_naming(file.url):
        rows, separator = _cells(_candidates(file, options.encoding), keys)
    if not typed:
        return rows
    wanted = {match_key(name) for name in (*(keys or ()), *texts)}
    names = dict.fromkeys(name for row in rows for name in row)
    kept = [name for name in names if match_key(name) in wanted]
    rows = normalise_numbers(
        file.url, rows, [name for name in names if name not in kept], separator
    )
    return with_iso_dates(file.url, rows, kept, options.date_order) if keys else rows


def _candidates(file: Sheet, encoding: str) -> Candidates:
    if isinstance(file, Frame):
        return [(file.rows, "")]
    is_workbook = file.read(0, 2) == b"PK" and not file.name.lower().endswith(".zip")
    return _workbook_rows(file) if is_workbook else _text_rows(file, encoding)


def _cells(candidates: Candidates, keys: Collection[str] | None) -> tuple[list[SheetRow], str]:
    wanted = {match_key(key) for key in keys or ()}
    for rows, separator in candidates:
        heads = [[normalise_name(cell) for cell in row] for row in rows[:TITLE_ROWS]]
        widths = [sum(map(bool, names)) for names in heads]
        for index, names in enumerate(heads):
            if wanted & set(map(match_key, names)) if keys else widths[index] == max(widths) > 0:
                return _records(names, rows[index + 1 :]), separator
    if keys is None:
        raise InputError("it is empty; add a header line and some rows")
    option = ", or name yours with --key" if len(keys) > 2 else ""
    raise InputError(
        f"no column is called {' or '.join(list(keys)[:2])}; add a header line with one{option}"
    )


def normalise_name(name: str) -> str:
    """A column's name as it is used in queries."""
    return "_".join(name.strip().lower().split())


def numbers(file: Sheet, rows: list[SheetRow], column: str) -> list[float]:
    """One column as numbers; NaN for an empty cell."""
    try:
        return [parse_number(row.get(column, ""), ".") for row in rows]
    except ValueError as error:
        raise InputError(f"{file}: in column {column}, {error}; correct it") from None


def _text_rows(file: Location, encoding: str) -> Candidates:
    """The rows under each separator, the one that gives most cells first."""
    with open_text(file, encoding, LARGEST_SHEET) as stream:
        text, found = stream.read(LARGEST_SHEET + 1), getattr(stream, "encoding", "")
    if not (encoding or found.startswith("utf")):
        logger.warning("%s: read as %s; if its text looks wrong, save it as UTF-8", file, found)
    if len(text) > LARGEST_SHEET:
        raise InputError(f"it is over {LARGEST_SHEET} characters long; split it")
    for separator in sorted("\t;,|", key=lambda mark: -text.count(mark, 0, 4096)):
        yield (
            list(csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)),
            separator,
        )


def _workbook_rows(file: Location) -> Candidates:
    """The filled rows of each sheet. Its stated size may be that of one formatted, empty cell."""
    openpyxl, content = require("openpyxl", "xlsx"), io.BytesIO(file.read())
    if sum(member.file_size for member in zipfile.ZipFile(content).infolist()) > LARGEST_WORKBOOK:
        raise InputError(f"it unpacks to over {LARGEST_WORKBOOK >> 20} MB; save the sheet as CSV")
    with closing(openpyxl.load_workbook(content, read_only=True, data_only=True)) as workbook:
        for sheet in workbook.worksheets:
            sheet.reset_dimensions()
            rows, cells = [], 0
            for row in filter(None, sheet.iter_rows()):
                if (cells := cells + len(row)) > MAX_CELLS:
                    raise InputError(f"it has over {MAX_CELLS:,} cells; save the sheet as CSV")
                if any(cell.value is not None for cell in row):
                    rows.append([_as_text(cell) for cell in row])
            yield rows, ""


def _as_text(cell: Any) -> str:
    """A cell as the spreadsheet shows it, where that matters: an id may be padded with zeros."""
    text, padded = _value_as_text(cell.value), re.fullmatch("0+", cell.number_format or "")
    is_whole = isinstance(cell.value, int | float) and text.lstrip("-").isdigit()
    return text.zfill(len(padded[0])) if padded and is_whole else text.removesuffix("T00:00:00")


def _value_as_text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value)


def _records(names: list[str], rows: list[list[str]]) -> list[SheetRow]:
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
    padded = (row + [""] * len(names) for row in rows)
    return [{name: cell for name, cell in zip(names, row, strict=False) if name} for row in padded]
