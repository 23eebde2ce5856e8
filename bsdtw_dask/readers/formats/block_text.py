"""Delimited text with a block of samples in each row: as a list in one cell, or in many cells."""

import re
from collections.abc import Iterator, Mapping
from typing import IO, NamedTuple

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.names import PULSE_SIGNALS
from bsdtw_dask.readers.channels import kind_of
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import Recording
from bsdtw_dask.readers.tables.assignment import filled
from bsdtw_dask.readers.tables.block_rows import Row, from_rows, is_block, time_field
from bsdtw_dask.readers.tables.decoding import bounded_lines, open_text
from bsdtw_dask.readers.tables.names import RATE_NAME
from bsdtw_dask.readers.tables.numbers import is_number
from bsdtw_dask.readers.tables.text_layout import LONG_ROW, cells_of, is_comment

HEADING_LINES, FEWEST_CELLS = 30, 8
_NUMBERED = re.compile(r"(?:s|v|x|val|value|sample|data)?[ _]?\[?(\d{1,9})\]?", re.IGNORECASE)
_DESCRIBES = re.compile(rf"{RATE_NAME.pattern}|signal|channel|label|variable", re.IGNORECASE)


class BlockLayout(NamedTuple):
    """How the rows are written."""

    separator: str
    skipped_lines: int
    names: list[str]
    is_spread: bool
    """The last name stands for all further cells, each of which is a sample."""
    order: tuple[int, ...] = ()
    """The places of a row's cells in the order of `names`, if the heading numbers the samples."""


def block_layout(sample: str, columns: Mapping[str, str]) -> BlockLayout | None:
    """None unless a heading names a time, and the rows below it hold blocks."""
    lines = sample.split("\n", 2 * HEADING_LINES)[: 2 * HEADING_LINES]
    if max(map(len, lines)) < 4 * FEWEST_CELLS:
        return None
    for number, line in enumerate(lines[:HEADING_LINES]):
        separator = max("\t;|,", key=line.count)
        if separator not in line or is_comment(line):
            continue
        names = cells_of(line, separator)
        while names and not names[-1]:
            names.pop()
        stated = {role: name for role, name in columns.items() if name in names}
        if len(names) < 2 or not time_field(names, stated):
            continue
        below = [
            cells_of(one, separator) for one in lines[number + 1 :] if one.strip(f" {separator}")
        ]
        ranks = [int(m[1]) if (m := _NUMBERED.fullmatch(name)) else -1 for name in names]
        own = [name for name, rank in zip(names, ranks, strict=True) if rank < 0]
        is_wide = ranks[-1] < 0 and any(kind_of(name) in PULSE_SIGNALS for name in own)
        fewest = FEWEST_CELLS if any(map(_DESCRIBES.fullmatch, own)) else LONG_ROW
        if len(names) - len(own) >= fewest and not is_wide:
            order = tuple(sorted(range(len(names)), key=ranks.__getitem__))
            return BlockLayout(separator, number + 1, [*own, "values"], True, order)
        if below and sum(map(bool, below[0])) >= len(names) + FEWEST_CELLS:
            if all(map(is_number, filled(c.strip("[]{}") for c in below[0][len(names) - 1 :]))):
                return BlockLayout(separator, number + 1, names, True)
        elif any(is_block(cell) for row in below for cell in row[: len(names)]):
            return BlockLayout(separator, number + 1, names, False)
    return None


def read(file: Location, layout: BlockLayout, options: ReadOptions) -> Iterator[Recording]:
    """A recording for each key."""
    with open_text(file, options.encoding) as stream:
        yield from from_rows(_rows(stream, layout, notices := list[str]()), options, notices)


def _rows(stream: IO[str], layout: BlockLayout, notices: list[str]) -> Iterator[Row]:
    """A last line without an end is whole only if it is like the others."""
    (separator, skipped, names, is_spread, order), sizes = layout, set[int]()
    for number, line in enumerate(bounded_lines(stream), 1):
        if number <= skipped or is_comment(line) or not any(cells := cells_of(line, separator)):
            continue
        if {*cells} >= {*names[:-1]}:  # the heading of a file that was appended
            continue
        is_whole = line.count('"') % 2 == 0 and len(cells) >= len(names)
        size = sum(len(cell) if cell[:2] == "0x" else 1 for cell in cells)
        if not line.endswith("\n") and (not is_whole or size < min(sizes, default=0)):
            notices.append(f"its last line, {number}, is cut short and left out")
            return
        sizes.add(size)
        if not is_whole or (any(cells[len(names) :]) and not is_spread):
            raise InputError(f"line {number} does not have the cells of the heading; correct it")
        if is_spread:
            cells = ["".join(cells[place : place + 1]) for place in order] + cells[len(order) :]
            samples = "^".join(cells[len(names) - 1 :]).rstrip("^")
            cells[len(names) - 1 :] = [f"[{samples.strip('[]{}')}]"]
        yield dict(zip(names, cells, strict=False))
