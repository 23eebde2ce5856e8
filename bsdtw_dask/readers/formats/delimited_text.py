"""CSV, TSV and plain text, parsed a block at a time."""

import dataclasses
import json
import re
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, suppress
from functools import reduce
from itertools import islice
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.names import CHANNELS, SEGMENTS
from bsdtw_dask.readers.arrays.excerpts import MOST_CHANNELS, has_channels
from bsdtw_dask.readers.formats import bedmaster_xml, block_text, hl7, json_lines
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import MAX_WAVEFORMS, Recording, merge_channels
from bsdtw_dask.readers.tables.columns import SampleTable
from bsdtw_dask.readers.tables.decoding import SAMPLE_BYTES, open_text
from bsdtw_dask.readers.tables.keyed import Batch, from_batches
from bsdtw_dask.readers.tables.names import name_and_units
from bsdtw_dask.readers.tables.numbers import parse_number
from bsdtw_dask.readers.tables.scaling import looks_like_scaling, unknown_scaling
from bsdtw_dask.readers.tables.sections import count_lines, lines_of, sections_of
from bsdtw_dask.readers.tables.text_layout import (
    TextLayout,
    cells_of,
    has_a_signal_on_each_line,
    is_comment,
    sniff,
)
from bsdtw_dask.readers.timing.dates import ClockParser

BLOCK_CHARACTERS = 2**21
"""Also the longest line, but for a signal written across."""
BLANKS_IN_A_GAP = 3
"""Without a time column, this many blank rows in a row are missing samples. Fewer are ignored."""


def read(file: Location, options: ReadOptions) -> Iterator[Recording]:
    """The recordings of a file: one, or one for each key, section or long line."""
    with open_text(file) as stream:
        sample = stream.read(SAMPLE_BYTES)
    if hl7.START.match(sample):
        yield from hl7.read(file, options)
    elif re.match(r"\s*<", sample) and bedmaster_xml.ROOT.search(sample):
        yield from bedmaster_xml.read(file, options)
    elif re.match(r'\s*\{\s*".*\n\s*\{', sample):
        yield from json_lines.read(file, options)
    elif re.match(r'\s*(\[\s*\{|\{\s*\n)\s*"', sample):
        raise InputError("it is one JSON document; write each message on a line of its own")
    elif blocks := block_text.block_layout(sample, options.columns):
        yield from block_text.read(file, blocks, options)
    elif (sections := sections_of(file, sample)) is None:
        yield from _table(file, sample, options)
    elif has_a_signal_on_each_line(sample) and (whole := _as_channels(file, options)):
        yield from whole
    else:
        yield from _sections(sections, options)


def _as_channels(file: Location, options: ReadOptions) -> Iterator[Recording] | None:
    """The lines of a text as the channels of one recording, if they are that."""
    most = MAX_WAVEFORMS if options.rows == CHANNELS else MOST_CHANNELS
    if options.rows not in ("", CHANNELS) or not 1 < (count := count_lines(file, most + 1)) <= most:
        return None

    def opened() -> Generator[Recording, None, None]:
        with closing(lines_of(file)) as sections:
            lines = islice(_sections(sections, options), count)
            yield dataclasses.replace(reduce(merge_channels, lines), part="")

    with closing(opened()) as recordings:
        is_told = options.rows or has_channels(next(recordings))
    return opened() if is_told else None


def _sections(
    sections: Iterator[tuple[str, Location]], options: ReadOptions
) -> Iterator[Recording]:
    for part, section in sections:
        with open_text(section) as stream:
            sample = stream.read(SAMPLE_BYTES)
        try:
            for recording in _table(section, sample, options):
                recording.part = " ".join(filter(None, [part, recording.part]))
                recording.keys |= {"segment": part} if options.rows == SEGMENTS and part else {}
                yield recording
        except InputError as error:
            raise InputError(f"in its part {part}, {error}" if part else error) from None


def _sidecar(files: Sequence[Location]) -> Any:
    """What its JSON files say. As in BIDS, a nearer one wins."""
    content: dict[str, Any] = {}
    for file in files:
        with suppress(ValueError, TypeError, RecursionError):
            content |= dict(json.loads(file.read(0, SAMPLE_BYTES * 8)))
    return content


def _table(file: Location, sample: str, options: ReadOptions) -> Iterator[Recording]:
    layout = sniff(sample, len(sample) < SAMPLE_BYTES, _sidecar(options.sidecars), options.columns)
    clock = ClockParser(notices := list[str]())
    if layout.first_stamp:
        clock.seconds(pa.array([layout.first_stamp]))

    def batches() -> Iterator[Batch]:
        with open_text(file) as stream:
            yield from _Parser(layout, notices, clock).batches(stream)

    names, units = map(list, zip(*layout.channels.values(), strict=True))
    table = SampleTable(names, units, list, layout.time is not None, layout.time_unit, layout.fs)
    table.start, table.notices = lambda: layout.start or clock.start(), notices
    table.ticks, table.is_clock, table.origin = layout.ticks, layout.clock, layout.origin
    attributes = [layout.attributes.get("", {}) | layout.attributes.get(n, {}) for n in names]
    for index, own in enumerate(attributes):
        stated = (text for key, text in own.items() if key.lower() in ("units", "unit", "uom"))
        units[index] = units[index] or next((one for one in stated if isinstance(one, str)), "")
    notices += unknown_scaling("it", list(filter(looks_like_scaling, layout.names)))
    columns = {role: layout.names[column] for role, column in layout.roles.items()}
    return from_batches(table, batches, columns, attributes, options)


class _Parser:
    """Arrow parses the blocks that are regular; the others go cell by cell, for a clear error."""

    def __init__(self, layout: TextLayout, notices: list[str], clock: ClockParser) -> None:
        self._layout, self._notices, self._clock = layout, notices, clock
        self._separator = ";" if layout.across else layout.separator
        stamps = [c for c in (layout.date, layout.time) if layout.clock and c is not None]
        self._texts = [*layout.roles.values(), *stamps]
        timed = [layout.time] if layout.time is not None and not layout.clock else []
        self._numbers = [*timed, *layout.channels]
        self._line = layout.skipped_lines + 1
        self._blank = " \t\n\x1a" + layout.separator

    def batches(self, stream: IO[str]) -> Iterator[Batch]:
        """Blocks of rows. Their numbers are the time if there is one, and then each channel."""
        for _ in range(self._layout.skipped_lines):
            stream.readline()
        for block, last in self._blocks(stream):
            try:
                columns = self._with_arrow(block)
            except pa.ArrowInvalid:
                columns = self._cell_by_cell(block, last)
            self._line += block.count("\n")
            if len(columns[0]):
                yield self._batch(columns)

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
        types = {str(c): pa.string() for c in self._texts} | {
            str(c): pa.float64() for c in self._numbers
        }
        table = csv.read_csv(
            pa.py_buffer(block.encode()),
            csv.ReadOptions(column_names=list(map(str, range(layout.width))), use_threads=False),
            csv.ParseOptions(delimiter=self._separator, ignore_empty_lines=False),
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
            if is_comment(line) or self._is_heading(cells):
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
            rows.append([*texts, *(self._number(cells, c, line_number) for c in self._numbers)])
        types = [pa.string()] * len(self._texts) + [pa.float64()] * len(self._numbers)
        return [pa.array([row[index] for row in rows], kind) for index, kind in enumerate(types)]

    def _is_heading(self, cells: list[str]) -> bool:
        """Files that were put end to end repeat it. Only with stamps is it known what follows."""
        time = self._layout.time
        name = "" if time is None else self._layout.names[time]
        return bool(name) and name_and_units("".join(cells[time:][:1]))[0] == name

    def _missing_rows(self, blanks: int, line_number: int) -> int:
        gap = blanks >= BLANKS_IN_A_GAP or self._layout.across
        meaning = "taken as missing samples" if gap else "skipped; write nan for a missing sample"
        if not any(notice.endswith(meaning) for notice in self._notices):
            self._notices.append(f"blank rows, as before line {line_number}, are {meaning}")
        return blanks if gap else 0

    def _number(self, cells: list[str], column: int, line_number: int) -> float:
        try:
            return parse_number(cells[column], self._layout.decimal)
        except ValueError:
            found = f"line {line_number} has {cells[column][:40]!r} in place of a number"
            if column not in self._layout.lenient:
                raise InputError(f"{found}; correct or remove it") from None
        if not any(notice.endswith("count as missing") for notice in self._notices):
            self._notices.append(f"{found}; such cells count as missing")
        return np.nan

    def _batch(self, columns: list[Any]) -> Batch:
        roles = dict(zip(self._layout.roles, columns, strict=False))
        texts, numbers = columns[len(roles) : len(self._texts)], columns[len(self._texts) :]
        values = [column.to_numpy(zero_copy_only=False) for column in numbers]
        if texts:
            values.insert(0, self._clock.seconds(pc.binary_join_element_wise(*texts, " ")))
        return Batch(np.stack(values).T, roles)  # each column stays in one piece
