"""Opening text however it was saved: compressed or not, and in any common encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location

SAMPLE_BYTES = 2**17
LONGEST_LINE = 2**21
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@contextmanager
def open_text(file: Location, sample_bytes: int = SAMPLE_BYTES) -> Iterator[IO[str]]:
    """The text, with any kind of line end as a newline."""
    with ExitStack() as stack:
        stream = _unpacked(stack.enter_context(file.fs.open(file.url, "rb")))
        stack.enter_context(stream)
        encoding = encoding_of(stream.read(sample_bytes))
        stream.seek(0)
        yield stack.enter_context(io.TextIOWrapper(stream, encoding, "replace"))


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


def _unpacked(stream: Any) -> Any:
    magic = stream.read(6)
    stream.seek(0)
    if magic.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(stream)
        members = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if len(members) != 1:
            raise InputError(
                "it is an archive or a workbook, not one text; unpack it, or save as CSV"
            )
        return archive.open(members[0])
    return next((opener(stream) for m, opener in _OPENERS.items() if magic.startswith(m)), stream)


def encoding_of(sample: bytes) -> str:
    """The encoding of a text that begins with `sample`."""
    for mark, encoding in _MARKS.items():
        if sample.startswith(mark):
            return encoding
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 4 and min(even, odd) < len(sample) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    if even + odd:
        raise InputError("it is binary, not text; check the file and its name")
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(sample)
    broken, foreign = text.count("\ufffd"), len(text) - len(text.encode("ascii", "ignore"))
    return "utf-8" if 4 * broken <= foreign else _legacy_encoding(sample)  # a stray byte may pass


def _legacy_encoding(sample: bytes) -> str:
    """Western accents stand alone among plain letters; other scripts come in runs."""
    runs = [len(run) for run in sample.translate(_HIGH).split()]
    if sum(runs) < 2 * len(runs):
        words = sample.decode("cp1252", "replace")
        dos = sum(character in "\ufffd‚„†‡ˆ‰" for character in words)  # its accents land on these
        return "cp850" if 2 * dos > sum(runs) else "cp1252"
    from charset_normalizer import from_bytes

    scripts = [
        "cp1251",
        "cp932",
        "gb18030",
        "cp949",
        "cp950",
        "cp1253",
        "cp1255",
        "cp1256",
        "cp1252",
    ]
    match = from_bytes(sample, cp_isolation=scripts).best()
    return match.encoding if match else "cp1252"


_HIGH = b" " * 128 + b"x" * 128
