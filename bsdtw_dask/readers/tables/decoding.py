"""Opening a file as text."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from fsspec.core import OpenFile

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.archives import members_of
from bsdtw_dask.io.location import Location

SAMPLE_BYTES = 2**17
LONGEST_LINE = 2**21
ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp850"]
ENCODINGS += ["cp1252", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949"]
"""Among all others, the few letters of a table of numbers would often pass for the wrong one."""


@contextmanager
def open_text(
    file: Location, encoding: str = "", sample_bytes: int = SAMPLE_BYTES
) -> Iterator[IO[str]]:
    """The text, unpacked as its ending says, and with any kind of line end as a newline."""
    if file.name.lower().endswith(".zip"):  # fsspec would give the first of its files
        first, *others = members_of(file)
        if not all(name.startswith("__MACOSX") for name in others):
            raise InputError(f"it holds other files than {first}; unpack it, or name it a.zip")
    with OpenFile(file.fs, file.url, compression="infer") as stream:
        encoding = encoding or encoding_of(stream.read(sample_bytes))
        stream.seek(0)
        yield io.TextIOWrapper(stream, "utf-8-sig" if encoding == "utf-8" else encoding, "replace")


def encoding_of(sample: bytes) -> str:
    """The encoding of a text that begins with `sample`."""
    import chardet  # only text needs it, and it is slow to import

    found = chardet.detect(sample, max_bytes=len(sample) + 1, include_encodings=ENCODINGS)
    if not (encoding := found["encoding"]):
        raise InputError(
            "it is binary, not text; check its ending, and if it is text, state its encoding in a "
            "settings file"
        )
    return "utf-8" if encoding == "ascii" else encoding.lower()  # a later line may be no ASCII


def bounded_lines(stream: IO[str]) -> Iterator[str]:
    """Each line with its end, which the last may lack."""
    number = 0
    while line := stream.readline(LONGEST_LINE):
        number += 1
        if len(line) == LONGEST_LINE:
            raise InputError(
                f"line {number} runs on for over {LONGEST_LINE} characters; write shorter blocks"
            )
        yield line
