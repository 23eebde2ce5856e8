"""A user's own table, such as one of events, to be joined in a query."""

import re
import zoneinfo
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.readers.formats.registry import errors_naming
from bsdtw_dask.readers.study.spreadsheets import normalise_name, read_sheet
from bsdtw_dask.readers.study.subjects import RECORDING_COLUMNS, SUBJECT_COLUMNS
from bsdtw_dask.readers.tables.numbers import plain_number, without_decimal
from bsdtw_dask.readers.timing.dates import DATE, date_and_time, parse_moments

TEXT_COLUMNS = (*SUBJECT_COLUMNS, *RECORDING_COLUMNS, "channel")
"""These are text, as ours are, even if they look like numbers."""
_IDENTIFIER = re.compile(r"[-+]?(0\d|\d{16})")
"""As a number, it would lose its zeros or its last digits."""


def read_user_table(given: Any, zone: str = "UTC") -> Any:
    """An Arrow table from a CSV, xlsx or Parquet file, or from a pandas or Arrow table.

    Times with a zone become those of the wall clock in `zone`. If it is empty, they are refused.
    """
    if hasattr(given, "__fspath__") or isinstance(given, str):
        file = Location.of(given)
        if not file.name.lower().endswith(".parquet"):
            rows = read_sheet(file, None, TEXT_COLUMNS)
            names = dict.fromkeys(name for row in rows for name in row)
            with errors_naming(file):
                cells = {name: [row.get(name, "") for row in rows] for name in names}
                return pa.table({name: _typed(name, cells[name], zone) for name in names})
        import pyarrow.parquet as pq

        with errors_naming(file), file.fs.open(file.url, "rb") as stream:
            given = pq.read_table(stream)
    try:
        table = pa.table(given)
    except (TypeError, ValueError, pa.ArrowException) as error:
        raise InputError(f"a table must be a file's path or a data frame ({error})") from None
    columns = zip(table.column_names, table.columns, strict=True)
    return pa.table({name: _plain(normalise_name(name), cells, zone) for name, cells in columns})


def _plain(name: str, column: Any, zone: str) -> Any:
    if pa.types.is_timestamp(column.type):
        own = pa.timestamp("us", column.type.tz and _zone_for(name, zone))
        return pc.local_timestamp(pc.cast(column, own, safe=False))
    return column.cast(pa.string()) if name in TEXT_COLUMNS else column


def _typed(name: str, cells: list[str], zone: str) -> Any:
    """Numbers or times if all of its cells are, and otherwise text."""
    if name in TEXT_COLUMNS or not (filled := set(cells) - {""}):
        return pa.array([without_decimal(cell) or None for cell in cells], pa.string())
    if all(c == plain_number(c, ".") and not _IDENTIFIER.match(c) for c in filled):
        whole = all(cell.lstrip("+-").isdigit() for cell in filled)
        return pa.array([(int if whole else float)(cell) if cell else None for cell in cells])
    if not all(DATE.fullmatch(date_and_time(cell)[0]) for cell in filled):
        return pa.array([cell or None for cell in cells], pa.string())
    try:
        moments = parse_moments(filled)
    except InputError as error:
        raise InputError(f"in column {name}, {error}; write dates as 2024-03-14") from None
    for cell, moment in moments.items():
        if moment.tzinfo:
            moments[cell] = moment.astimezone(_zone_for(name, zone)).replace(tzinfo=None)
    return pa.array([moments.get(cell) for cell in cells], pa.timestamp("us"))


def _zone_for(column: str, zone: str) -> zoneinfo.ZoneInfo:
    if not zone:
        raise InputError(
            f"column {column} has times with a zone, but no one zone is known for all clocks of "
            "the store; write them as each patient's wall clock showed them"
        )
    return zoneinfo.ZoneInfo(zone)
