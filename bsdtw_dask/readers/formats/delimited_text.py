"""CSV, TSV and plain text, parsed a block at a time."""

import json
import re
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.formats.registry import sidecar_of
from bsdtw_dask.readers.recording import Recording, Samples
from bsdtw_dask.readers.tables.columns import SampleTable, recordings
from bsdtw_dask.readers.tables.decoding import SAMPLE_BYTES, open_text
from bsdtw_dask.readers.tables.sections import sections_of
from bsdtw_dask.readers.tables.text_layout import (
    TextLayout,
    cells_of,
    is_comment,
    parse_number,
    sniff,
)
from bsdtw_dask.readers.timing.dates import ClockParser
from bsdtw_dask.storage.location import Location

BLOCK_CHARACTERS = 2**21
"""Also the longest line, but for a signal written across."""
BLANKS_IN_A_GAP = 3
"""Without a time column, this many blank rows in a row are missing samples. Fewer are ignored."""


def read(file: Location, fs: float | None) -> Iterator[Recording]:
    """The recordings of a file: one, or one for each of its blocks or long lines."""
    with open_text(file) as stream:
        sample = stream.read(SAMPLE_BYTES)
    sidecar = _sidecar(file)
    if (sections := sections_of(file, sample)) is None:
        yield from _table(file, sample, sidecar, fs)
        return
    for part, section in sections:
        with open_text(section) as stream:
            sample = stream.read(SAMPLE_BYTES)
        try:
            for recording in _table(section, sample, sidecar, fs):
                recording.part = part
                yield recording
        except InputError as error:
            raise InputError(f"in its part {part}, {error}" if part else error) from None


def _sidecar(file: Location) -> Any:
    """The JSON file of the same name, as BIDS has it."""
    if not (beside := sidecar_of(file)).exists():
        return None
    try:
        return json.loads(beside.read(0, SAMPLE_BYTES * 8))
    except (ValueError, RecursionError):
        return None


def _table(file: Location, sample: str, sidecar: Any, fs: float | None) -> Iterator[Recording]:
    layout, notices = sniff(sample, len(sample) < SAMPLE_BYTES, sidecar), list[str]()
    clock = ClockParser(notices)
    if layout.first_stamp:
        clock.seconds(pa.array([layout.first_stamp]))

    def rows() -> Iterator[Samples]:
        with open_text(file) as stream:
            yield from _Parser(layout, notices, clock).rows(stream)

    names, units = map(list, zip(*layout.channels.values(), strict=True))
    table = SampleTable(names, units, rows, layout.time is not None, layout.time_unit, layout.fs)
    table.start, table.notices = lambda: layout.start or clock.start(), notices
    table.ticks = layout.ticks
    yield from recordings(table, fs)


class _Parser:
    """Arrow parses the blocks that are regular; the others go cell by cell, for a clear error."""

    def __init__(self, layout: TextLayout, notices: list[str], clock: ClockParser) -> None:
        self._layout, self._notices, self._clock = layout, notices, clock
        self._separator = ";" if layout.across else layout.separator
        self._texts = [c for c in (layout.date, layout.time) if layout.clock and c is not None]
        timed = [layout.time] if layout.time is not None and not layout.clock else []
        self._numbers = [*timed, *layout.channels]
        self._line = layout.skipped_lines + 1
        self._blank = " \t\n\x1a" + layout.separator

    def rows(self, stream: IO[str]) -> Iterator[Samples]:
        """Blocks of rows: the time if there is one, and then each channel."""
        for _ in range(self._layout.skipped_lines):
            stream.readline()
        for block, last in self._blocks(stream):
            try:
                columns = self._with_arrow(block)
            except pa.ArrowInvalid:
                columns = self._cell_by_cell(block, last)
            self._line += block.count("\n")
            if len(columns[0]):
                yield self._matrix(columns)

    def _blocks(self, stream: IO[str]) -> Iterator[tuple[str, bool]]:
        """Whole lines. Blank ones at a block's end go with the next, so the last are dropped."""
        layout, rest = self._layout, ""
        label = layout.across and layout.channels[0][0]
        while piece := stream.read(BLOCK_CHARACTERS):
            if layout.across:
                piece = (
                    re.sub(" +", "\n", piece)
                    if layout.separator == " "
                    else piece.replace(layout.separator, "\n")
                )
                piece, label = piece.partition("\n")[2] if label else piece, ""
            text = rest + piece
            whole = text[: max(text.rstrip(self._blank).rfind("\n"), 0)]
            cut = text.find("\n", len(whole.rstrip(self._blank))) + 1 if whole else 0
            if len(text) - cut > BLOCK_CHARACTERS:
                raise InputError(
                    f"line {self._line} runs on for over {BLOCK_CHARACTERS} characters; "
                    "write one row for each sample"
                )
            if cut:
                yield text[:cut], False
            rest = text[cut:]
        if filled := len(rest.rstrip(self._blank)):
            yield rest[:filled] + rest[filled:].partition("\n")[0].rstrip("\x1a"), True

    def _with_arrow(self, block: str) -> list[Any]:
        layout = self._layout
        if self._separator == " ":
            block = re.sub(r"(?m)^ | $", "", re.sub(r"[ \t]+", " ", block))
        if "\n\n" in block or block.startswith("\n"):
            raise pa.ArrowInvalid("blank lines")
        types = {str(c): pa.string() for c in self._texts} | {
            str(c): pa.float64() for c in self._numbers
        }
        table = csv.read_csv(
            pa.py_buffer(block.encode()),
            csv.ReadOptions(column_names=list(map(str, range(layout.width))), use_threads=False),
            csv.ParseOptions(delimiter=self._separator),
            csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                decimal_point=layout.decimal,
                strings_can_be_null=True,
            ),
        )
        if all(column.null_count for column in table.columns):
            raise pa.ArrowInvalid("perhaps blank rows")
        return [column.combine_chunks() for column in table.columns]

    def _cell_by_cell(self, block: str, last: bool) -> list[Any]:
        rows: list[list[Any]] = []
        blanks, wanted = 0, [*self._texts, *self._numbers]
        for line_number, line in enumerate(block.removesuffix("\n").split("\n"), self._line):
            cells = cells_of(line, self._separator)
            if is_comment(line):
                continue
            if not any(cells) and line.strip() != '""':
                blanks += 1
                continue
            if blanks and self._layout.time is None:
                rows += [[None] * len(wanted)] * self._missing_rows(blanks, line_number)
            blanks = 0
            if any(cells[self._layout.width :]):
                raise InputError(
                    f"line {line_number} has {len(cells)} cells where the others have "
                    f"{self._layout.width}; correct or remove it"
                )
            if last and len(cells) <= max(wanted):
                self._notices.append(f"its last line, {line_number}, is cut short and left out")
                break
            cells += [""] * self._layout.width
            texts = [cells[column] or None for column in self._texts]
            rows.append([*texts, *(self._number(cells[c], line_number) for c in self._numbers)])
        types = [pa.string()] * len(self._texts) + [pa.float64()] * len(self._numbers)
        return [pa.array([row[index] for row in rows], kind) for index, kind in enumerate(types)]

    def _missing_rows(self, blanks: int, line_number: int) -> int:
        gap = blanks >= BLANKS_IN_A_GAP or self._layout.across
        meaning = "taken as missing samples" if gap else "skipped; write nan for a missing sample"
        if not any(notice.endswith(meaning) for notice in self._notices):
            self._notices.append(f"blank rows, as before line {line_number}, are {meaning}")
        return blanks if gap else 0

    def _number(self, cell: str, line_number: int) -> float:
        try:
            return parse_number(cell, self._layout.decimal)
        except ValueError:
            raise InputError(
                f"line {line_number} has {cell[:40]!r} in place of a number; correct or remove it"
            ) from None

    def _matrix(self, columns: list[Any]) -> Samples:
        texts, numbers = columns[: len(self._texts)], columns[len(self._texts) :]
        values = [column.to_numpy(zero_copy_only=False) for column in numbers]
        if texts:
            values.insert(0, self._clock.seconds(pc.binary_join_element_wise(*texts, " ")))
        return np.stack(values, axis=1)
