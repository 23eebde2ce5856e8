"""Text with a whole signal on each line, as learning sets are stored."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.names import CHANNELS, SEGMENTS
from bsdtw_dask.readers.arrays.excerpts import MOST_CHANNELS, has_channels
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import (
    MAX_WAVEFORMS,
    PLUGIN_ADVICE,
    Recording,
    Waveform,
    merge_channels,
    rate_from,
    unix_unit,
)
from bsdtw_dask.readers.tables.assignment import Columns, decimal_of
from bsdtw_dask.readers.tables.decoding import open_text
from bsdtw_dask.readers.tables.names import MISSING
from bsdtw_dask.readers.tables.numbers import number_in
from bsdtw_dask.readers.tables.preambles import parse_preamble
from bsdtw_dask.readers.tables.text_layout import LONG_ROW, SEPARATORS, cells_of, is_comment
from bsdtw_dask.readers.timing.dates import is_clock
from bsdtw_dask.readers.timing.spools import Spool, spool_file

CHUNK_CHARACTERS, SAMPLED = 2**20, 9000
"""Characters of a line that are held at once, and that show how it is written."""
_SIEMENS = re.compile(r"1 [12] (2|20|40) (40|280) ")
_COUNTING = re.compile(r"\D*(0\D+)?1\D+2\D+3\D+4\D+5\D+6\D+7\D+8\D+9\D+10\D")


def has_a_signal_on_each_line(sample: str) -> bool:
    """Whether its lines are long, and follow each other less closely than their own cells do."""
    lines = [line for line in sample.split("\n") if len(line) > LONG_ROW and _is_long(line)]
    if len(lines) < 2:
        return bool(lines)
    separator = _separator_of(lines[0])
    rows = [cells_of(line[:SAMPLED], separator)[1:-1] for line in lines[1:40]]
    if lines[0].count(separator) > MAX_WAVEFORMS * (10 if separator == " " else 1) or len(rows) < 2:
        return True
    decimal, width = decimal_of(rows[0], separator), min(map(len, rows))
    values = np.array([[number_in(cell, decimal) for cell in row[:width]] for row in rows])
    along, down = (np.nanmedian(np.abs(np.diff(values, axis=axis))) for axis in (1, 0))
    return bool(along < down)


def read(file: Location, sample: str, options: ReadOptions) -> Iterator[Recording]:
    """A recording for each line, unless the lines are the channels of one."""
    head, notices = sample.split("\n"), list[str]()
    first = next(place for place, line in enumerate(head) if _is_long(line))
    separator, has_heading = _separator_of(head[first]), bool(_COUNTING.match(head[first]))
    cells = cells_of("".join(head[first + has_heading :][:1])[:SAMPLED], separator)
    if _SIEMENS.match(sample):
        raise InputError(f"it is a Siemens log, with triggers among its samples; {PLUGIN_ADVICE}")
    if 0 < sum(bool(is_clock(c) or unix_unit(number_in(c, "."))) for c in cells[:8]) < 3:
        raise InputError(
            "each of its lines has a time and a block of samples; add a line that names the "
            "columns before the samples, and then one more, as in `time,signal,values`"
        )
    stated = parse_preamble(head[:first], separator, options.sidecars).fs
    fs = rate_from(stated, options.fs, notices, "it has no time column and states no rate")
    columns = Columns([""], [""], decimal_of(cells, separator))
    is_numbered = (
        has_heading and not cells_of(head[first], separator)[0]
    )  # as pandas writes its rows
    with open_text(file, options.encoding) as stream, spool_file() as disk:
        spool, starts = Spool(disk, 1), dict[int, str]()
        for number, begins, own in _chunks(stream, separator, first + has_heading):
            if begins:
                starts[spool.rows] = name = _word(own[0].as_py())
                own = own[1:] if name or is_numbered else own
            own = own[:-1] if len(own) and _word(own[-1].as_py()) else own  # such as a class
            spool.append(columns.numbers_of(own, 0, f"line {number}", notices))
        runs = [[(0, *run)] for run in pairwise([*starts, spool.rows]) if run[0] < run[1]]
        lines = [
            Recording([Waveform(name, fs)], partial(spool.as_waveforms, run), notices=[*notices])
            for name, run in zip(starts.values(), runs, strict=False)
        ]
        yield from _as_recordings(lines, options.rows)


def _as_recordings(lines: list[Recording], rows: str) -> Iterator[Recording]:
    most = {CHANNELS: MAX_WAVEFORMS, "": MOST_CHANNELS}.get(rows, 1)
    if 0 < len(lines) <= most:
        whole = reduce(merge_channels, lines)
        if rows or len(lines) == 1 or has_channels(whole):
            yield whole
            return
    for number, line in enumerate(lines, 1):
        yield replace(
            line, part=f"#{number}", keys={"segment": f"#{number}"} if rows == SEGMENTS else {}
        )


def _chunks(stream: IO[str], separator: str, skipped: int) -> Iterator[tuple[int, bool, Any]]:
    """Some cells at a time, with the number of their line and whether they begin it."""
    number, rest, begins = 0, "", True
    while (text := rest + (chunk := stream.readline(CHUNK_CHARACTERS))) and len(rest) < SAMPLED:
        number, ends = number + begins, chunk.endswith("\n") or len(chunk) < CHUNK_CHARACTERS
        text, _, rest = (
            (text.rstrip("\t;|, \n\x1a"), "", "") if ends else text.rpartition(separator)
        )
        if text and number > skipped and not (begins and is_comment(text)):
            cells = cells_of(text, separator) if '"' in text or separator == " " else None
            split = pa.array(cells) if cells else pc.split_pattern([text], separator).flatten()
            yield number, begins, pc.utf8_trim_whitespace(split)
        begins = ends
    if rest:
        raise InputError(f"line {number} has a cell of over {SAMPLED} characters; correct it")


def _word(cell: str) -> str:
    """The cell, unless it is a sample or a mistyped one."""
    return cell if re.match(r"[^\W\d]", cell) and cell.lower() not in (*MISSING, "inf") else ""


def _is_long(line: str) -> bool:
    return len(re.findall(r'\d"?[\t;|, ]+"?[-\d]', line[:SAMPLED])) > LONG_ROW


def _separator_of(line: str) -> str:
    """That of a long line. Its first cell may be a name, with any marks in it."""
    return next((m for m in SEPARATORS if line.count(m, 0, SAMPLED) > LONG_ROW), SEPARATORS[-1])
