"""WFDB headers, by their specification. The wfdb package misparses some that it allows."""

import re
from itertools import takewhile
from typing import NamedTuple

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.io.remote import UnreachableError
from bsdtw_dask.names import LOWEST_FS
from bsdtw_dask.readers.channels import kind_of, site_of
from bsdtw_dask.readers.recording import shifted
from bsdtw_dask.readers.tables.numbers import number_in, parse_number
from bsdtw_dask.readers.timing.dates import is_clock, parse_moment

LARGEST_HEADER = 2**24
DEFAULT_GAIN = 200.0
_FORMAT = re.compile(r"(\d+)(?:x(\d+))?(?::(\d+))?(?:\+(\d+))?")
_GAIN = re.compile(r"([^(/]+)(?:\(([-+]?\d+)\))?(?:/(.*))?")
_METADATA = re.compile(rb"<(age|sex|location)>:\s*([\w.]+)", re.IGNORECASE)


class SignalLine(NamedTuple):
    """One line of a header."""

    file: str
    format: str
    per_frame: int
    skew: int
    offset: int
    gain: float
    baseline: int
    units: str
    """The default is millivolts, but a pressure that lacks its units is not in those."""
    initial: int
    name: str

    @property
    def is_null(self) -> bool:
        """It has no samples, as in a layout header."""
        return self.file == "~" or self.format == "0"


class Header(NamedTuple):
    """A record's own signals, or else the name and length of each of its segments."""

    fs: float
    frames: int
    start: str
    metadata_fields: dict[str, str]
    signals: list[SignalLine]
    segments: list[tuple[str, int]]
    announced: int
    """How many lines of either kind it should have."""
    counter_fs: float
    """The rate of the ticks in which a table of numerics beside it is timed."""
    origin: float | None
    """The seconds at its first sample: on that counter, or without a date, of the day."""


class HeaderReferences(NamedTuple):
    """What a header refers to."""

    files: tuple[str, ...] = ()
    """Signal files, or the headers of segments."""
    numerics: bool = False
    """It holds only slow readings, such as a heart rate each second."""
    content: bytes = b""
    """The header's bytes, if it is short."""
    is_parsed: bool = False


def _fields(content: bytes) -> list[list[str]]:
    """Those of each line that is not a comment."""
    lines = content.decode("utf-8-sig", "replace").splitlines()
    return [line.split() for line in lines if line.strip() and not line.lstrip().startswith("#")]


def header_references(header: Location) -> HeaderReferences:
    """What a header refers to; nothing if it cannot be parsed, which its reader will report."""
    try:
        record, *lines = _fields(content := header.read(0, LARGEST_HEADER))
        frame_rate = _rates("".join(record[2:3]))[0]
    except UnreachableError:  # its segments would pass for recordings
        raise
    except (OSError, ValueError):
        return HeaderReferences()
    names = dict.fromkeys(line[0] for line in lines if line[0] != "~" and _is_name(line[0]))
    content = content if len(content) < 2**12 else b""
    if "/" in record[0]:
        segments = tuple(f"{name}.hea" for name in names)
        return HeaderReferences(segments, 0 < frame_rate <= 1, content, True)
    multiplied = any("x" in line[1] for line in lines if len(line) > 1)
    numerics = 0 < frame_rate < LOWEST_FS and not multiplied
    return HeaderReferences(tuple(names), numerics, content, True)


def read_header(file: Location) -> Header:
    """Parse a header, or raise an error that quotes the bad field."""
    record, *lines = _fields(content := file.read(0, LARGEST_HEADER)) or [[]]
    if len(record) < 2 or not re.fullmatch("[0-9]{1,9}", record[1]):
        raise InputError(f"{file.name} is not a WFDB header; check the file and its name")
    _, count, rate, frames, time, date, *_ = *record, *[""] * 4
    fs, counter_fs, base = _rates(rate)
    if not fs >= 0:
        raise InputError(f"its header gives the rate {rate!r}; correct it")
    is_of_day = is_clock(time) and not date.strip("0/")
    segmented = "/" in record[0]
    if not segmented and len(lines) != int(count):
        raise InputError(
            f"{file.name} announces {count} signals but describes {len(lines)}; copy it again"
        )
    try:
        return Header(
            fs,
            int(frames or 0),
            _start(time, date),
            {key.decode().lower(): value.decode() for key, value in _METADATA.findall(content)},
            [] if segmented else [_signal(line) for line in lines],
            [(_check_file_name(line[0]), int(line[1])) for line in lines] if segmented else [],
            int(record[0].partition("/")[2] or count),
            ticks := counter_fs if counter_fs > 0 else fs or 1.0,
            base / ticks if counter_fs >= 0 else _seconds(time) if is_of_day else None,
        )
    except (ValueError, IndexError, OverflowError) as error:
        raise InputError(
            f"{file.name} has a field that makes no sense ({error}); correct it"
        ) from None


def _rates(field: str) -> tuple[float, float, float]:
    """Of `125/1000(5)`: that of the frames, that of the counter or NaN, and its first value."""
    fs, counter_fs, base, *_ = *re.split("[/()]", field or "250"), "", ""
    return (
        number_in(fs, "."),
        number_in(counter_fs if "/" in field else "", "."),
        number_in(base or 0),
    )


def _signal(fields: list[str]) -> SignalLine:
    layout, scale = _FORMAT.fullmatch(fields[1]), _GAIN.fullmatch([*fields, "0"][2])
    if not layout or not scale:
        raise ValueError(" ".join(fields[1:3]))
    numbers = list(takewhile(re.compile(r"[-+]?\d+").fullmatch, fields[3:8]))
    zero, initial = map(int, [*numbers, "0", "0", "0"][1:3])
    name = " ".join(fields[3 + len(numbers) :])
    return SignalLine(
        _check_file_name(fields[0]),
        layout[1],
        int(layout[2] or 1) or 1,
        int(layout[3] or 0),
        int(layout[4] or 0),
        parse_number(scale[1], ".") or DEFAULT_GAIN,
        int(scale[2] or zero),
        scale[3] or ("" if site_of(name) or kind_of(name) == "abp" else "mV"),
        initial if numbers[2:] else zero,
        name,
    )


def _check_file_name(name: str) -> str:
    if not _is_name(name):
        raise ValueError(f"{name!r:.60} is no file beside it")
    return name


def _is_name(name: str) -> bool:
    return not re.search(r"[/\\\x00-\x1f]", name)


def _start(time: str, date: str) -> str:
    """The start in ISO 8601. It is empty if there is no date, or the date is `0/0/0`."""
    if not (day := parse_moment(date, "dmy")) and date.strip("0/"):
        raise ValueError(date)
    return day and shifted(day, _seconds(time))


def _seconds(time: str) -> float:
    """The specification allows minutes and seconds alone, and hours past 24."""
    return sum(float(part) * 60**k for k, part in enumerate(reversed(time.split(":")[-3:])))
