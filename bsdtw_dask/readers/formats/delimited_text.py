"""CSV, TSV and plain text, parsed a block at a time."""

import dataclasses
import re
from collections.abc import Iterator
from typing import IO, Any

import pyarrow as pa
from pyarrow import csv

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.io.scratch import scratch_folder
from bsdtw_dask.names import SEGMENTS
from bsdtw_dask.readers.formats import bedmaster_xml, block_text, hl7, json_lines, signal_lines
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import Recording
from bsdtw_dask.readers.tables.decoding import SAMPLE_BYTES, bounded_lines, open_text
from bsdtw_dask.readers.tables.keyed import errors_in, from_batches
from bsdtw_dask.readers.tables.names import name_and_units
from bsdtw_dask.readers.tables.text_layout import TextLayout, cells_of, is_comment, sniff

BLOCK_CHARACTERS = 2**21
"""Also the longest line."""
BLANKS_IN_A_GAP = 3
"""Without a time column, this many blank rows in a row are missing samples. Fewer are ignored."""


def read(file: Location, options: ReadOptions) -> Iterator[Recording]:
    """The recordings of a file: one, or one for each key, section or long line."""
    with open_text(file, options.encoding) as stream:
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
    elif signal_lines.has_a_signal_on_each_line(sample):
        yield from signal_lines.read(file, sample, options)
    elif key := re.match(r"[A-Za-z]\w*=[\t;,]", sample):
        yield from _sections(file, key[0], options)
    else:
        yield from _table(file, sample, options)


def _sections(file: Location, key: str, options: ReadOptions) -> Iterator[Recording]:
    """LabChart writes a preamble above each of its blocks, which are copied to files in turn."""
    with open_text(file, options.encoding) as stream, scratch_folder() as folder:
        options = dataclasses.replace(options, stated=options.stated | {"encoding": "utf-8"})
        lines, number = bounded_lines(stream), 0
        line = next(lines)
        while line:
            with (copy := folder / "section").open("w+", encoding="utf-8") as section:
                section.write(line)
                while (line := next(lines, "")) and not line.startswith(key):
                    section.write(line)
                section.seek(0)
                sample, number = section.read(SAMPLE_BYTES), number + 1
            part = f"#{number}" if line or number > 1 else ""
            with errors_in(part, ""):
                for recording in _table(Location(str(copy)), sample, options):
                    recording.part = " ".join(filter(None, [part, recording.part]))
                    recording.keys |= {"segment": part} if options.rows == SEGMENTS and part else {}
                    yield recording


def _table(file: Location, sample: str, options: ReadOptions) -> Iterator[Recording]:
    layout = sniff(sample, len(sample) < SAMPLE_BYTES, options)
    notices = list[str]()

    def batches() -> Iterator[dict[int, Any]]:
        with open_text(file, options.encoding) as stream:
            yield from _Parser(layout, notices).batches(stream)

    return from_batches(layout, batches, notices, options)


class _Parser:
    """Arrow parses the blocks that are regular; the others go cell by cell, for a clear error."""

    def __init__(self, layout: TextLayout, notices: list[str]) -> None:
        self._layout, self._notices = layout, notices
        self._texts, self._numbers = layout.texts, layout.numbers
        self._line = layout.skipped_lines + 1
        self._blank = " \n\x1a" + ("" if layout.has_few_stamps else f"\t{layout.separator}")

    def batches(self, stream: IO[str]) -> Iterator[dict[int, Any]]:
        """Blocks of rows, with an Arrow array for each column that is read."""
        for _ in range(self._layout.skipped_lines):
            stream.readline()
        for block, last in self._blocks(stream):
            try:
                columns = self._with_arrow(block)
            except pa.ArrowInvalid:
                columns = self._cell_by_cell(block, last)
            self._line += block.count("\n")
            if len(columns[0]):
                yield dict(zip([*self._texts, *self._numbers], columns, strict=True))

    def _blocks(self, stream: IO[str]) -> Iterator[tuple[str, bool]]:
        """Whole lines. Blank ones at a block's end go with the next, so the last are dropped."""
        rest = ""
        while piece := stream.read(BLOCK_CHARACTERS):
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
        if self._layout.separator == " ":
            block = re.sub(r"(?m)^ | $", "", re.sub(r"[ \t]+", " ", block))
        types = {str(c): pa.string() for c in self._texts} | {
            str(c): pa.float64() for c in self._numbers
        }
        table = csv.read_csv(
            pa.py_buffer(block.encode()),
            csv.ReadOptions(column_names=list(map(str, range(layout.width))), use_threads=False),
            csv.ParseOptions(delimiter=self._layout.separator, ignore_empty_lines=False),
            csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                decimal_point=layout.decimal,
                strings_can_be_null=True,
            ),
        )
        is_gap = layout.has_few_stamps and "\n\n" not in f"\n{block}"
        if all(column.null_count for column in table.columns) and not is_gap:
            raise pa.ArrowInvalid("perhaps blank rows")
        return [column.combine_chunks() for column in table.columns]

    def _cell_by_cell(self, block: str, last: bool) -> list[Any]:
        rows: list[list[Any]] = []
        blanks, wanted = 0, [*self._texts, *self._numbers]
        for line_number, line in enumerate(block.removesuffix("\n").split("\n"), self._line):
            cells = cells_of(line, self._layout.separator)
            if is_comment(line) or self._is_heading(cells):
                continue
            is_sample = line.strip() == '""' or (self._layout.has_few_stamps and len(cells) > 1)
            if not any(cells) and not is_sample:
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
            where = f"line {line_number}"
            numbers = (
                self._layout.number(cells[c], c, where, self._notices) for c in self._numbers
            )
            rows.append([*texts, *numbers])
        types = [pa.string()] * len(self._texts) + [pa.float64()] * len(self._numbers)
        return [pa.array([row[index] for row in rows], kind) for index, kind in enumerate(types)]

    def _is_heading(self, cells: list[str]) -> bool:
        """Files that were put end to end repeat it. Only with stamps is it known what follows."""
        time = self._layout.time
        name = "" if time is None else self._layout.names[time]
        return bool(name) and name_and_units("".join(cells[time:][:1]))[0] == name

    def _missing_rows(self, blanks: int, line_number: int) -> int:
        gap = blanks >= BLANKS_IN_A_GAP
        meaning = "taken as missing samples" if gap else "skipped; write nan for a missing sample"
        if not any(notice.endswith(meaning) for notice in self._notices):
            self._notices.append(f"blank rows, as before line {line_number}, are {meaning}")
        return blanks if gap else 0
