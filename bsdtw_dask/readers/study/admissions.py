"""A table of who was in which bed, and when."""

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.overrides import NOTHING_STATED, ReadOptions
from bsdtw_dask.readers.recording import DAY
from bsdtw_dask.readers.study.cells import EMPTY, in_iso
from bsdtw_dask.readers.study.spreadsheets import Sheet, read_sheet
from bsdtw_dask.readers.study.subjects import OTHER_SUBJECT_COLUMNS, SUBJECT_COLUMNS
from bsdtw_dask.readers.tables.names import match_key
from bsdtw_dask.readers.tables.numbers import number_in, without_decimal
from bsdtw_dask.readers.tables.roles import place_role
from bsdtw_dask.readers.timing.dates import SPREADSHEET, from_serial_day
from bsdtw_dask.storage.catalogue.rules import Admission, Place
from bsdtw_dask.storage.spans import instant

COLUMNS = {
    "bed": ("bed", "bed_id"),
    "subject": (*SUBJECT_COLUMNS, *OTHER_SUBJECT_COLUMNS),
    "stay": ("stay", "stay_id"),
    "start": ("start", "intime"),
    "stop": ("stop", "end", "outtime"),
}
"""What each may be called. Only `stay` may be absent. Of other columns, only those of the site, the
ward and the room are kept."""
_NO_END = "9999"
"""A database writes this year as the stop of a patient who is still there."""


def read_admissions(file: Sheet, options: ReadOptions = NOTHING_STATED) -> list[Admission]:
    """The rows of a CSV or xlsx file, sorted. Any doubt about one is an error."""
    sheet = read_sheet(file, ["bed"], typed=False, options=options)
    known = {match_key(name): name for row in sheet for name in row}
    names = {
        column: next((known[key] for key in map(match_key, spellings) if key in known), "")
        for column, spellings in COLUMNS.items()
    }
    if not sheet:
        raise InputError(f"{file}: it has no rows; add one for each admission")
    for column in (column for column, name in names.items() if not name and column != "stay"):
        raise InputError(
            f"{file}: it has no column {column}; it needs bed, subject, start and stop, which is "
            "empty while the patient is present"
        )
    names |= {role: name for name in reversed(known.values()) if (role := place_role(name))}
    rows = [
        Admission(**{column: _cell(row.get(name, "")) for column, name in names.items()})
        for row in sheet
    ]
    rows = [row._replace(start=_spelt_out(row.start), stop=_spelt_out(row.stop)) for row in rows]
    try:
        times = in_iso(
            {cell for row in rows for cell in (row.start, row.stop) if cell}, options.date_order
        )
    except InputError as error:
        remedy = "write times as 2024-03-14 14:00, or give --date-order for such dates as 03/04/24"
        raise InputError(f"{file}: {error}; {remedy}") from None
    rows = [row._replace(start=times[row.start], stop=times[row.stop]) for row in rows]
    rows = [row._replace(stop="") if row.stop.startswith(_NO_END) else row for row in rows]
    for number, row in enumerate(rows, 1):
        if not (row.bed and row.subject and row.start):
            raise InputError(f"{file}: row {number} lacks its bed, subject or start; complete it")
        if row.stop and instant(row.stop) < instant(row.start):
            raise InputError(f"{file}: row {number} stops before it starts; correct it")
    return sorted({row._replace(**Place.of(row._asdict())._asdict()) for row in rows})


def _spelt_out(cell: str) -> str:
    """A spreadsheet's serial day as the date that it shows, to the second."""
    day = round(number_in(cell) * DAY, 0) / DAY
    return from_serial_day(day, SPREADSHEET).removesuffix("T00:00:00") or cell


def _cell(cell: str) -> str:
    return "" if cell.lower() in EMPTY else without_decimal(cell)
