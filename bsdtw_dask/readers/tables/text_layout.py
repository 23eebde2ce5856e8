"""Working out, from its first lines, how a table of samples is written."""

import csv
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from itertools import chain, pairwise

from bsdtw_dask.errors import InputError
from bsdtw_dask.names import PULSE_SIGNALS
from bsdtw_dask.readers.channels import kind_of
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import PLUGIN_ADVICE, from_unix, unix_unit
from bsdtw_dask.readers.tables.assignment import (
    SAMPLED_ROWS,
    Columns,
    assign_columns,
    decimal_of,
    filled,
)
from bsdtw_dask.readers.tables.names import MISSING, name_and_units
from bsdtw_dask.readers.tables.numbers import is_number, number_in
from bsdtw_dask.readers.tables.preambles import STATED_RATE, parse_preamble
from bsdtw_dask.readers.timing.dates import DATE, is_clock, parse_moment

SEPARATORS = ("\t", ";", "|", ",", " ")
TITLE_ROWS = 3
LONG_ROW = 64
"""A single line with more numbers than this is a signal written across."""
_KEYED = re.compile(r"[#% ]*([\w ]+[=:]|\{)")
_UNITS = re.compile(
    r"[(\[].*[)\]]|[mµun]?(s|v)|sec(onds)?|mmhg|kpa|nu|a\.?u\.?|%|ohm|counts?|adu|-|.*:mm:.*|units?|",
    re.I,
)


@dataclass
class TextLayout(Columns):
    """How the rows are written, and what each column is."""

    separator: str = ","
    skipped_lines: int = 0
    has_few_stamps: bool = False
    """Only the rows at its ends have a time, so a row of empty cells is a missing sample."""

    @property
    def width(self) -> int:
        """The cells in a row."""
        return len(self.names)


def is_comment(line: str) -> bool:
    """A spreadsheet's error value also begins with a hash, but is a missing sample."""
    return bool(re.match(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))", line))


def cells_of(line: str, separator: str) -> list[str]:
    """The cells of a line, without padding or quotes."""
    line = line.partition(f"{separator}#*")[0]  # a comment beside the samples
    if separator == " ":
        line = " ".join(line.split())
    line = line if line.isascii() else unicodedata.normalize("NFKC", line)
    if len(line) > csv.field_size_limit():  # a cell may hold a block of samples
        csv.field_size_limit(len(line))
    row = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip().strip("'\x1a") for cell in row]


def _is_value(cell: str) -> bool:
    return is_number(cell) or bool(is_clock(cell) or DATE.fullmatch(cell))


def sniff(sample: str, whole: bool, options: ReadOptions) -> TextLayout:
    """The layout of a text that begins with `sample`, or is all of it if `whole`."""
    lines = sample.split("\n")
    lines = lines[: SAMPLED_ROWS if whole else min(SAMPLED_ROWS, len(lines) - 1)]
    separator = _separator(lines)
    rows = [[] if is_comment(line) else cells_of(line, separator) for line in lines]
    first = _first_data_row(rows)
    about = parse_preamble(lines[:first], separator, options.sidecars)
    data = [row for row in rows[first:] if any(row)]
    width = Counter(map(len, data)).most_common(1)[0][0]
    unkeyed = [line for line in lines[:first] if not (about.names and _KEYED.match(line))]
    names, units = _headings(unkeyed, separator, width)
    layout = TextLayout(
        names, units, decimal_of(chain(*data), separator), about, separator=separator
    )
    layout.skipped_lines = first
    used = max((len(row) - (row[-1] == "") for row in data), default=0)
    for listed, own in ((about.names, names), (about.units, units)):
        if 0 < len(listed) <= min(used, width) and about.names:
            own[min(used, width) - len(listed) : used] = listed
    lengths = [cell for cell in data[0] if cell]
    if about.counts and all(cell.isdigit() and int(cell) >= len(data) / 2 for cell in lengths):
        layout.skipped_lines, data = first + 1, data[1:]
    if not any(names):
        data = data[_take_start_and_rate(layout, data, options.date_order) :]
    cells = _columns_of(data, width)
    assign_columns(layout, cells, options.columns, is_listed=bool(about.names))
    is_long = sum(len(row) > 1 for row in rows[first:]) > LONG_ROW
    layout.has_few_stamps = is_long and layout.time is not None and len(cells[layout.time]) <= 3
    return layout


def _separator(lines: list[str]) -> str:
    """The first separator that the data lines share and that leaves values between."""
    written = [line for line in lines if line.strip("\t;|, ") and not is_comment(line)]
    body = written[len(written) // 2 :][:200]
    for separator in SEPARATORS:
        rows = [cells_of(line, separator) for line in body]
        if 2 * sum(len(row) > 1 and any(map(_is_value, row)) for row in rows) > len(rows):
            if separator == "," and _commas_are_decimal(written):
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
    written = [row for row in rows if any(row)]
    body = written[len(written) // 2 :]
    columns = _columns_of(body, max(map(len, body), default=0))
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


def _columns_of(rows: list[list[str]], width: int) -> list[list[str]]:
    return [filled(row[column] for row in rows if row[column:]) for column in range(width)]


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


def _take_start_and_rate(layout: TextLayout, data: list[list[str]], order: str) -> int:
    """How many rows are a start time and, as Empatica writes it below that, a rate."""
    first, rated = data[0][0], _is_empatica_rate(data[1:])
    if len(set(data[0]) - {""}) > 1 or len(data) < 3:
        return 0
    start, following = (number_in(row[0], layout.decimal) for row in data[:2])
    if rated and is_clock(first):
        layout.stated.start = parse_moment(first, order)
    elif unix_unit(start) == 1 and abs(following) < start / 100:
        layout.stated.start = from_unix(start)
    else:
        return 0
    layout.stated.fs = following if rated else layout.stated.fs
    layout.skipped_lines += 1 + rated
    return 1 + rated
