"""A text that holds several recordings: in blocks, each under a preamble, or one on each line."""

import re
from collections.abc import Callable, Generator, Iterator
from itertools import islice
from typing import IO

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.io.scratch import scratch_folder
from bsdtw_dask.readers.recording import PLUGIN_ADVICE
from bsdtw_dask.readers.tables.decoding import open_text
from bsdtw_dask.readers.tables.names import MISSING
from bsdtw_dask.readers.tables.text_layout import has_a_signal_on_each_line, is_long
from bsdtw_dask.readers.timing.dates import is_clock

CHUNK_CHARACTERS = 2**20
"""Characters of a line that are held at once."""
_LABEL = re.compile(r"[\t;|, ]+\"?[^\W\d][^\t;|,]*$")
_SIEMENS = re.compile(r"1 [12] (2|20|40) (40|280) ")
_UNIX = re.compile(r"1\d{9}(\d{3}){0,3}(\.\d*)?")
_COUNTING = re.compile(r"\D*(0\D+)?1\D+2\D+3\D+4\D+5\D+6\D+7\D+8\D+9\D+10\D")


Sections = Generator[tuple[str, Location], None, None]
"""The name and a temporary copy of each section in turn. All copies last until it is closed."""


def count_lines(file: Location, most: int) -> int:
    """How many signals a text has that has one on each line, up to `most`."""
    with open_text(file) as stream:
        return sum(islice((1 for begins, _ in _lines(stream) if begins), most))


def lines_of(file: Location) -> Sections:
    """Those signals."""
    return _copied(file, _lines)


def sections_of(file: Location, sample: str) -> Sections | None:
    """None if the text has only one."""
    if has_a_signal_on_each_line(sample):
        _refuse_other_numbers(sample)
        return lines_of(file)
    if key := re.match(r"[A-Za-z]\w*=[\t;,]", sample):
        return _copied(file, lambda stream: _blocks(stream, key[0]))
    return None


def _refuse_other_numbers(sample: str) -> None:
    """Of a long line, all numbers are taken as samples."""
    if _SIEMENS.match(sample):
        raise InputError(f"it is a Siemens log, with triggers among its samples; {PLUGIN_ADVICE}")
    for line in filter(is_long, sample.split("\n", 3)[:3]):
        cells = [cell.strip('" ') for cell in re.split("[\t;|,]", line[:200])[:8]]
        stamps = [c for c in cells if is_clock(c) or _UNIX.fullmatch(c)]
        if 0 < len(stamps) < 3:
            raise InputError(
                "each of its lines has a time and a block of samples; add a line that names the "
                "columns before the samples, and then one more, as in `time,signal,values`"
            )


def _chunks(stream: IO[str]) -> Iterator[tuple[bool, str]]:
    """The text in chunks, and whether each chunk begins a line."""
    begins = True
    while chunk := stream.readline(CHUNK_CHARACTERS):
        yield begins, chunk
        begins = chunk.endswith("\n")


def _blocks(stream: IO[str], key: str) -> Iterator[tuple[bool, str]]:
    return ((begins and chunk.startswith(key), chunk) for begins, chunk in _chunks(stream))


def _lines(stream: IO[str]) -> Iterator[tuple[bool, str]]:
    """Make each long line a section, below the preamble. A row of column numbers is left out."""
    preamble, started, heading = "", False, False
    for begins, chunk in _chunks(stream):
        heading = bool(not started and _COUNTING.match(chunk)) if begins else heading
        if heading or not chunk.strip(" \t;|,\n"):
            continue
        if not (started := started or is_long(chunk)):
            preamble += chunk
        else:
            label = _LABEL.search(chunk, max(len(chunk) - 80, 0)) if chunk.endswith("\n") else None
            named = label and label[0].strip(' \t;|,"\n').lower() not in MISSING
            yield (
                begins,
                (preamble if begins else "")
                + (chunk[: label.start()] if label and named else chunk),
            )


def _copied(file: Location, split: Callable[[IO[str]], Iterator[tuple[bool, str]]]) -> Sections:
    """Copy each section to a file. `split` gives chunks, and whether each begins a section."""
    with open_text(file) as stream, scratch_folder() as folder:
        number, chunks = 0, split(stream)
        chunk = next(chunks, None)
        while chunk:
            with (copy := folder / str(number)).open("w", encoding="utf-8") as section:
                section.write(chunk[1])
                while (chunk := next(chunks, None)) and not chunk[0]:
                    section.write(chunk[1])
            number += 1
            yield f"#{number}" if chunk or number > 1 else "", Location(str(copy))
