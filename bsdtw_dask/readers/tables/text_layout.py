"""Working out, from its first lines, how a table of samples is written."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.names import PULSE_SIGNALS
from bsdtw_dask.readers.channels import is_numeric, kind_of
from bsdtw_dask.readers.recording import MAX_WAVEFORMS, PLUGIN_ADVICE, from_unix, unix_unit
from bsdtw_dask.readers.tables.names import (
    MISSING,
    is_counter,
    is_ticks,
    is_time,
    match_key,
    name_and_units,
    time_unit,
)
from bsdtw_dask.readers.tables.numbers import is_number, parse_number
from bsdtw_dask.readers.tables.preambles import STATED_RATE, parse_preamble
from bsdtw_dask.readers.tables.roles import column_named, find_roles, refuse_packets
from bsdtw_dask.readers.timing.dates import DATE, has_date, is_clock, parse_moment

SEPARATORS = ("\t", ";", "|", ",", " ")
SAMPLED_ROWS, TITLE_ROWS = 1000, 3
LONG_ROW = 64
"""A single line with more numbers than this is a signal written across."""
_BIRTH = re.compile("birth|dob|geb|admi", re.I)
_KEYED = re.compile(r"[#% ]*([\w ]+[=:]|\{)")
_UNITS = re.compile(
    r"[(\[].*[)\]]|[mµun]?(s|v)|sec(onds)?|mmhg|kpa|nu|a\.?u\.?|%|ohm|counts?|adu|-|.*:mm:.*|units?|",
    re.I,
)


@dataclass
class TextLayout:
    """How the rows are written, and what each column is."""

    separator: str
    decimal: str = "."
    skipped_lines: int = 0
    width: int = 1
    across: bool = False
    """The whole signal is one line."""
    channels: dict[int, tuple[str, str]] = field(default_factory=dict)
    """The name and units of each column of samples."""
    time: int | None = None
    time_unit: float | None = None
    clock: bool = False
    """The time column holds clock times, not numbers."""
    date: int | None = None
    fs: float | None = None
    start: str = ""
    origin: float | None = None
    """The stamp that `start` speaks of, if that is not the first."""
    attributes: dict[str, dict[str, Any]] = field(default_factory=dict)
    ticks: bool = False
    first_stamp: str = ""
    """A clock time beside a better time column, which gives only the start."""
    names: list[str] = field(default_factory=list)
    roles: dict[str, int] = field(default_factory=dict)
    """The columns that say whose a row is, and in long form its signal and units."""
    lenient: set[int] = field(default_factory=set)
    """Columns of a monitor's numbers, in which a word is no reading."""


def is_comment(line: str) -> bool:
    """A spreadsheet's error value also begins with a hash, but is a missing sample."""
    return bool(re.match(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))", line))


def cells_of(line: str, separator: str) -> list[str]:
    """The cells of a line, without padding or quotes."""
    line = line.partition(f"{separator}#*")[0]  # a comment beside the samples
    if separator == " ":
        line = " ".join(line.split())
    line = line if line.isascii() else unicodedata.normalize("NFKC", line)
    row = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip().strip("'") for cell in row]


def _is_value(cell: str) -> bool:
    return is_number(cell) or bool(is_clock(cell) or DATE.fullmatch(cell))


def sniff(
    sample: str, whole: bool, sidecar: Any = None, columns: Mapping[str, str] | None = None
) -> TextLayout:
    """The layout of a text that begins with `sample`, or is all of it if `whole`."""
    lines = sample.split("\n")
    if across := _across(lines):
        across.fs = parse_preamble(lines[: across.skipped_lines], across.separator, sidecar).fs
        return across
    lines = lines[: SAMPLED_ROWS if whole else min(SAMPLED_ROWS, len(lines) - 1)]
    separator = _separator(lines)
    rows = [[] if is_comment(line) else cells_of(line, separator) for line in lines]
    first = _first_data_row(rows)
    about = parse_preamble(lines[:first], separator, sidecar)
    layout = TextLayout(separator, skipped_lines=first, fs=about.fs, start=about.start)
    layout.origin, layout.attributes = 0.0 if about.start_is_zero else None, about.attributes
    data = [row for row in rows[first:] if any(row)]
    layout.width = Counter(map(len, data)).most_common(1)[0][0]
    layout.decimal = _decimal([cell for row in data for cell in row if is_number(cell)], separator)
    unkeyed = [line for line in lines[:first] if not (about.names and _KEYED.match(line))]
    names, units = _headings(unkeyed, separator, layout.width)
    filled = max((len(row) - (row[-1] == "") for row in data), default=0)
    for listed, own in ((about.names, names), (about.units, units)):
        if 0 < len(listed) <= filled and about.names:
            own[filled - len(listed) : filled] = listed
    lengths = [cell for cell in data[0] if cell]
    if about.counts and all(cell.isdigit() and int(cell) >= len(data) / 2 for cell in lengths):
        layout.skipped_lines, data = first + 1, data[1:]
    if not any(names):
        data = data[_take_start_and_rate(layout, data) :]
    _assign_columns(layout, data, names, units, bool(about.names), columns or {})
    return layout


def has_a_signal_on_each_line(sample: str) -> bool:
    """Whether its lines are long, and follow each other less closely than their own cells do."""
    lines = [line for line in sample.split("\n") if is_long(line)]
    if len(lines) < 2:
        return bool(lines)
    separator = _separator_of(lines[0])
    rows = [cells_of(line[:9000], separator)[1:-1] for line in lines[1:40] or lines]
    if lines[0].count(separator) > MAX_WAVEFORMS * (10 if separator == " " else 1) or len(rows) < 2:
        return True
    decimal, width = _decimal([c for c in rows[0] if is_number(c)], separator), min(map(len, rows))
    values = np.array([[_or_nan(cell, decimal) for cell in row[:width]] for row in rows])
    along, down = (np.nanmedian(np.abs(np.diff(values, axis=axis))) for axis in (1, 0))
    return bool(along < down)


def _or_nan(cell: str, decimal: str) -> float:
    try:
        return parse_number(cell, decimal)
    except ValueError:
        return float("nan")


def is_long(line: str) -> bool:
    """Whether it has enough numbers to be a signal."""
    return len(re.findall(r"\d[\t;|, ]+[-\d]", line[:9000])) > LONG_ROW


def _separator_of(line: str) -> str:
    """That of a long line. Its first cell may be a long name."""
    starts = line[:200].strip(), line
    return next((mark for start in starts for mark in SEPARATORS if mark in start), SEPARATORS[-1])


def _across(lines: list[str]) -> TextLayout | None:
    filled = [(index, line) for index, line in enumerate(lines) if line.strip()]
    long = [(index, line) for index, line in filled if is_long(line)]
    if len(long) != 1 or long[0] != filled[-1]:
        return None
    index, line = long[0]
    separator = _separator_of(line)
    cells = cells_of(line[:9000], separator)[:-1]
    name = "" if is_number(cells[0]) or cells[0].lower() in MISSING else cells[0]
    decimal = _decimal([cell for cell in cells if is_number(cell)], separator)
    return TextLayout(separator, decimal, index, across=True, channels={0: (name, "")})


def _separator(lines: list[str]) -> str:
    """The first separator that the data lines share and that leaves values between."""
    filled = [line for line in lines if line.strip() and not is_comment(line)]
    body = filled[len(filled) // 2 :][:200]
    for separator in SEPARATORS:
        rows = [cells_of(line, separator) for line in body]
        if 2 * sum(len(row) > 1 and any(map(_is_value, row)) for row in rows) > len(rows):
            if separator == "," and _commas_are_decimal(filled):
                return ";"
            return separator
    return ";"  # one column


def _commas_are_decimal(lines: list[str]) -> bool:
    """Whether lines such as 12,5 are one column with decimal commas, and not two of integers."""
    pairs = [re.fullmatch(r"(-?\d+)(?:,(\d+))?([eE][-+]?\d+)?|\D*", line.strip()) for line in lines]
    first = next((index for index, pair in enumerate(pairs) if pair and pair[1]), len(lines))
    if not all(pairs[first:]) or first == len(lines):
        return False
    if first:
        return "," not in lines[first - 1].rstrip(", ")
    numbers = [pair for pair in pairs if pair and pair[1]]
    if any(not pair[2] or re.match(r"0\d", pair[2]) or pair[1] == "-0" for pair in numbers):
        return True
    if all(int(a[1]) < int(b[1]) for a, b in pairwise(numbers)):
        return False
    raise InputError(
        f"{lines[0].strip()!r} may be two numbers or one with a decimal comma; add a header line"
    )


def _first_data_row(rows: list[list[str]]) -> int:
    """The first row with values in the columns where most rows have them."""
    filled = [row for row in rows if any(row)]
    body = filled[len(filled) // 2 :]
    columns = [_filled_cells(body, column) for column in range(max(map(len, body), default=0))]
    valued = [c for c, cells in enumerate(columns) if 2 * sum(map(_is_value, cells)) > len(cells)]
    if not any(columns):  # it begins with a long gap
        valued = list(range(len(columns)))
    first, seen = None, 0
    for index, row in enumerate(rows):
        cells = [row[column] for column in valued if column < len(row)]
        values = sum(_is_value(cell) or cell.lower() in MISSING - {"", "-"} for cell in cells)
        words = [cell for cell in cells if not _is_value(cell) and cell.lower() not in MISSING]
        if words and not values and not re.search(r"\d", "".join(words)) and seen < TITLE_ROWS:
            first = None  # what came before was a title with a number or a date in it
        elif len(cells) == len(valued) > 0 and (
            2 * values >= len(cells) or row == [""] or (values and not words)
        ):
            first, seen = index if first is None else first, seen + 1
    if first is None:
        raise InputError(
            f"it has no rows of numbers; check that it is a table of samples, since {PLUGIN_ADVICE}"
        )
    return first


def _filled_cells(rows: list[list[str]], column: int) -> list[str]:
    return [row[column] for row in rows if row[column:] and row[column].lower() not in MISSING]


def _decimal(cells: list[str], separator: str) -> str:
    """With both marks in a number, the last is the decimal one."""
    if both := [cell for cell in cells if "," in cell and "." in cell]:
        return "," if both[0].rfind(",") > both[0].rfind(".") else "."
    commas = [cell for cell in cells if "," in cell]
    grouped = all(re.fullmatch(r"-?[1-9]\d{0,2}(,\d{3})+", cell) for cell in commas)
    return "," if commas and not (grouped and separator == ",") else "."


def _headings(lines: list[str], separator: str, width: int) -> tuple[list[str], list[str]]:
    """Names and units from the lines above the data: the last that name every column."""
    rows = [
        cells_of(line.lstrip("#% "), separator) for line in lines if not line.startswith("sep=")
    ]
    rows = [row for row in rows if any(row) and len(row) >= width - 1 and not any(row[width + 1 :])]
    rows = [(row + [""] * width)[:width] for row in rows if not STATED_RATE.search(" ".join(row))]
    names, units = [""] * width, [""] * width
    if len(rows) > 1 and 2 * sum(bool(_UNITS.fullmatch(c)) for c in rows[-1]) > width - (width > 1):
        titled = sum(map(bool, rows[-2])) < sum(map(bool, rows[-1]))
        if not titled and not any(kind_of(cell) in PULSE_SIGNALS for cell in rows[-1]):
            units = [cell.strip("()[]") for cell in rows.pop()]
    if (
        width == 1
        and len(rows) > 1
        and kind_of(rows[-2][0]) != "unknown" == kind_of(rows[-1][0])
        and re.search(r"\d", rows[-1][0])
    ):
        raise InputError(
            f"it has {rows[-1][0][:40]!r} in place of its first number; correct or remove it"
        )
    for column, name in enumerate(rows[-1] if rows else ()):
        names[column], own = name_and_units(name)
        units[column] = own or units[column]
    return names, units


def _is_empatica_rate(rows: list[list[str]]) -> bool:
    return bool(rows and rows[0]) and all(re.fullmatch(r"(1|4|32|64)([.,]0*)?", c) for c in rows[0])


def _take_start_and_rate(layout: TextLayout, data: list[list[str]]) -> int:
    """How many rows are a start time and, as Empatica writes it below that, a rate."""
    first, rated = data[0][0], _is_empatica_rate(data[1:])
    if len(set(data[0]) - {""}) > 1 or len(data) < 3:
        return 0
    start, following = (_or_nan(row[0], layout.decimal) for row in data[:2])
    if rated and is_clock(first):
        moment = parse_moment(first)
        layout.start = moment.isoformat() if moment else ""
    elif unix_unit(start) == 1 and abs(following) < start / 100:
        layout.start = from_unix(start)
    else:
        return 0
    layout.fs = following if rated else layout.fs
    layout.skipped_lines += 1 + rated
    return 1 + rated


def _assign_columns(
    layout: TextLayout,
    data: list[list[str]],
    names: list[str],
    units: list[str],
    listed: bool,
    stated: Mapping[str, str],
) -> None:
    columns = [_filled_cells(data, column) for column in range(layout.width)]
    clocks = [c for c, cells in enumerate(columns) if cells and is_clock(cells[0])]
    numeric = [
        c
        for c, cells in enumerate(columns)
        if c not in clocks and _holds_samples(cells, names[c], units[c], layout.width)
    ]
    samples = [c for c in numeric if not is_time(names[c]) and not is_counter(names[c])]
    samples += [c for c in numeric if match_key(names[c]) in ("sample", "samples")]
    named = {role: name for role, name in stated.items() if role not in ("time", "rate")}
    layout.names, layout.roles = names, find_roles(names, columns.__getitem__, named, samples)
    value = layout.roles.pop("value", None)
    numeric = [c for c in numeric if c not in layout.roles.values()]
    clocks = [c for c in clocks if c not in layout.roles.values()]
    for c in range(layout.width):
        if c not in (*numeric, *clocks, *layout.roles.values()) and value is None:
            refuse_packets(names[c], columns[c])
    timed = [
        c
        for c in numeric
        if is_time(names[c])
        and (kind_of(names[c]) == "unknown" or _is_increasing(columns[c], layout))
    ]
    if not (timed or clocks) and (listed or not any(names)) and len(numeric) > 1:
        timed = [c for c in numeric[:1] if not names[c] and _is_increasing(columns[c], layout)]
    counters = [
        c for c in numeric if is_counter(names[c]) or (any(names) and not names[c] and c == 0)
    ]
    # A batch's time of arrival repeats, where each sample's own does not.
    times = [*clocks, *(timed if len(numeric) > 1 else ())]
    layout.time = max(
        times,
        key=lambda c: (round(4 * len(set(columns[c])) / len(data)), len(set(columns[c])) > 1),
        default=None,
    )
    if "time" in stated:
        layout.time = column_named(stated["time"], names) if stated["time"] else None
    _describe_time(layout, columns, clocks, units)
    rest = [c for c in numeric if c != layout.time and c not in timed + counters] or [
        c for c in numeric if c != layout.time
    ]
    for column in rest if value is None else [value]:
        unnamed = f"column {column + 1}" if len(rest) > 1 else ""
        layout.channels[column] = names[column] or unnamed, units[column]
        if column == value or is_numeric(names[column]) or not columns[column]:
            layout.lenient |= {column} if kind_of(names[column]) not in PULSE_SIGNALS else set()
    if not layout.channels:
        raise InputError("it has no column of samples; check that it is a waveform export")


def _holds_samples(cells: list[str], name: str, units: str, width: int) -> bool:
    """A column that begins empty, as a cuff's does, is known by its heading."""
    if cells:
        return 2 * sum(map(is_number, cells)) > len(cells)
    is_named = kind_of(name) not in ("unknown", "other") or is_numeric(name)
    return is_named or bool(name and units) or width == 1


def _describe_time(
    layout: TextLayout, columns: list[list[str]], clocks: list[int], units: list[str]
) -> None:
    clock = layout.time if layout.time in clocks else next(iter(clocks), None)
    if clock is not None and not has_date(columns[clock][0]):
        dates = (c for c, cells in enumerate(columns) if cells and DATE.fullmatch(cells[0]))
        layout.date = next((c for c in dates if not _BIRTH.search(layout.names[c])), None)
    if layout.time in clocks:
        layout.clock, layout.time_unit = True, 1.0
    elif layout.time is not None:
        heading = f"{layout.names[layout.time]} {units[layout.time]}"
        layout.time_unit, layout.ticks = time_unit(heading), is_ticks(heading)
        dated = [c for c in (layout.date, clock) if c is not None]
        layout.first_stamp = " ".join(columns[c][0] for c in dated)


def _is_increasing(cells: list[str], layout: TextLayout) -> bool:
    values = [_or_nan(cell, layout.decimal) for cell in cells if is_number(cell)]
    return len(values) > 2 and values[-1] > values[0] and all(a <= b for a, b in pairwise(values))
