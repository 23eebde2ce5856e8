"""What each column of a table is, by its name and its first cells: a time, a key or a channel."""

import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from bsdtw_dask.errors import InputError
from bsdtw_dask.names import PULSE_SIGNALS
from bsdtw_dask.readers.channels import is_numeric, kind_of
from bsdtw_dask.readers.recording import Samples
from bsdtw_dask.readers.tables.names import MISSING, is_counter, is_time, match_key
from bsdtw_dask.readers.tables.numbers import decimal_marks, is_number, number_in, parse_number
from bsdtw_dask.readers.tables.preambles import Preamble
from bsdtw_dask.readers.tables.roles import column_named, find_roles, refuse_packets
from bsdtw_dask.readers.timing import time_columns
from bsdtw_dask.readers.timing.dates import DATE, has_date, is_clock

SAMPLED_ROWS = 1000
_BIRTH = re.compile("birth|dob|geb|admi", re.I)


@dataclass
class Columns:
    """Those of a table, each known by its place."""

    names: list[str]
    units: list[str]
    decimal: str = "."
    stated: Preamble = field(default_factory=Preamble)
    channels: dict[int, str] = field(default_factory=dict)
    """The name of each column of samples."""
    time: int | None = None
    clock: bool = False
    """The time column holds clock times, not numbers."""
    date: int | None = None
    first_stamp: str = ""
    """A clock time beside a better time column, which gives only the start."""
    roles: dict[str, int] = field(default_factory=dict)
    """The columns that say whose a row is, and in long form its signal and units."""
    lenient: set[int] = field(default_factory=set)
    """Columns of a monitor's numbers, in which a word is no reading."""

    @property
    def texts(self) -> list[int]:
        """Those that are read as they are."""
        stamps = [c for c in (self.date, self.time) if self.clock and c is not None]
        return [*self.roles.values(), *stamps]

    @property
    def numbers(self) -> list[int]:
        """Those that are read as numbers."""
        return [*([] if self.clock or self.time is None else [self.time]), *self.channels]

    @property
    def time_heading(self) -> str:
        """The name and the units of the time column. Clock times become seconds."""
        if self.clock or self.time is None:
            return "seconds"
        return f"{self.names[self.time]} {self.units[self.time]}"

    def number(self, cell: str, column: int, where: str, notices: list[str]) -> float:
        """The value of a cell. Any text is an error, unless its column is `lenient`."""
        try:
            return parse_number(cell, self.decimal)
        except ValueError:
            found = f"{where} has {cell[:40]!r} in place of a number"
        if column not in self.lenient:
            raise InputError(f"{found}; correct or remove it")
        if not any(notice.endswith("count as missing") for notice in notices):
            notices.append(f"{found}; such cells count as missing")
        return float("nan")

    def numbers_of(self, cells: Any, column: int, where: str, notices: list[str]) -> Samples:
        """Likewise for an Arrow array of any type. Odd text is parsed once for each cell."""
        if self.decimal == "." or time_columns.is_number(cells.type):
            with suppress(pa.ArrowInvalid):
                return time_columns.floats(cells)
        coded = cells.cast(pa.string()).fill_null("").dictionary_encode()
        values = [
            self.number(c.strip(), column, where, notices) for c in coded.dictionary.to_pylist()
        ]
        return np.array(values)[coded.indices.to_numpy()]


def filled(cells: Iterable[str]) -> list[str]:
    """Those that are not missing."""
    return [cell for cell in cells if cell.lower() not in MISSING]


def decimal_of(cells: Iterable[str], separator: str = ";") -> str:
    """The mark that the numbers show. If none does, a comma is one unless it also parts cells."""
    shown = [decimal_marks(cell) for cell in cells if "," in cell]
    is_grouping = "." in shown or (separator == "," and "," not in shown)
    return "," if any(shown) and not is_grouping else "."


def assign_columns(
    table: Columns,
    cells: list[list[str]],
    stated: Mapping[str, str],
    typed: Collection[int] = (),
    is_listed: bool = False,
) -> None:
    """`cells` has the filled ones of each column, and those that are `typed` hold numbers.

    If the names were `listed` apart from the table, its first column may be a time without one.
    """
    names = table.names
    clocks = [c for c, own in enumerate(cells) if own and is_clock(own[0])]
    numeric = [
        c
        for c, own in enumerate(cells)
        if c not in clocks and (c in typed or _holds_samples(own, table, c))
    ]
    samples = [c for c in numeric if not is_time(names[c]) and not is_counter(names[c])]
    samples += [c for c in numeric if match_key(names[c]) in ("sample", "samples")]
    table.roles = find_roles(names, cells.__getitem__, stated, samples)
    value = table.roles.pop("value", None)
    numeric = [c for c in numeric if c not in table.roles.values()]
    clocks = [c for c in clocks if c not in table.roles.values()]
    for c, own in enumerate(cells):
        if c not in (*numeric, *clocks, *table.roles.values()) and value is None:
            refuse_packets(names[c], own)

    def rises(column: int) -> bool:
        values = [number_in(cell, table.decimal) for cell in cells[column] if is_number(cell)]
        is_sorted = all(a <= b for a, b in pairwise(values))
        return len(values) > 2 and values[-1] > values[0] and is_sorted

    timed = [
        c for c in numeric if is_time(names[c]) and (kind_of(names[c]) == "unknown" or rises(c))
    ]
    if not (timed or clocks) and (is_listed or not any(names)) and len(numeric) > 1:
        timed = [c for c in numeric[:1] if not names[c] and rises(c)]
    counters = [
        c for c in numeric if is_counter(names[c]) or (any(names) and not names[c] and c == 0)
    ]
    # A batch's time of arrival repeats, where each sample's own does not.
    times, rows = [*clocks, *(timed if len(numeric) > 1 else ())], max(1, *map(len, cells))
    table.time = max(
        times,
        key=lambda c: (round(4 * len(set(cells[c])) / rows), len(set(cells[c])) > 1),
        default=None,
    )
    if "time" in stated:
        table.time = column_named(stated["time"], names) if stated["time"] else None
    _describe_time(table, cells, clocks)
    rest = [c for c in numeric if c != table.time and c not in timed + counters] or [
        c for c in numeric if c != table.time
    ]
    for column in rest if value is None else [value]:
        table.channels[column] = names[column] or (f"column {column + 1}" if rest[1:] else "")
        if column == value or is_numeric(names[column]) or not cells[column]:
            table.lenient |= {column} if kind_of(names[column]) not in PULSE_SIGNALS else set()
    if not table.channels:
        raise InputError("it has no column of samples; check that it is a waveform export")


def _holds_samples(cells: list[str], table: Columns, column: int) -> bool:
    """A column that begins empty, as a cuff's does, is known by its heading."""
    name = table.names[column]
    if cells:
        return 2 * sum(map(is_number, cells)) > len(cells)
    is_named = kind_of(name) not in ("unknown", "other") or is_numeric(name)
    return is_named or bool(name and table.units[column]) or len(table.names) == 1


def _describe_time(table: Columns, cells: list[list[str]], clocks: list[int]) -> None:
    clock = table.time if table.time in clocks else next(iter(clocks), None)
    if clock is not None and not has_date(cells[clock][0]):
        dates = (c for c, own in enumerate(cells) if own and DATE.fullmatch(own[0]))
        table.date = next((c for c in dates if not _BIRTH.search(table.names[c])), None)
    table.clock = table.time in clocks
    if table.time is not None and not table.clock:
        table.first_stamp = " ".join(cells[c][0] for c in (table.date, clock) if c is not None)
