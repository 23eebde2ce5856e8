"""WFDB headers, by their specification. The wfdb package misparses some that it allows."""

import datetime
import re
from itertools import takewhile
from typing import NamedTuple

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.io.remote import UnreachableError
from bsdtw_dask.names import LOWEST_FS

LARGEST_HEADER = 2**24
DEFAULT_GAIN = 200.0
_FORMAT = re.compile(r"(\d+)(?:x(\d+))?(?::(\d+))?(?:\+(\d+))?")
_GAIN = re.compile(r"([-+]?[\d.]+(?:[eE][-+]?\d+)?)(?:\(([-+]?\d+)\))?(?:/(.*))?")
_METADATA = re.compile(r"<(age|sex|location)>:\s*([\w.]+)", re.IGNORECASE)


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


def header_fields(header: Location) -> list[list[str]]:
    """The fields of each line that is not a comment."""
    return _fields(text_of(header))


def _fields(text: str) -> list[list[str]]:
    lines = text.splitlines()
    return [line.split() for line in lines if line.strip() and not line.lstrip().startswith("#")]


def text_of(header: Location) -> str:
    """The header, as far as any real one goes."""
    return _decoded(header.read(0, LARGEST_HEADER))


def _decoded(content: bytes) -> str:
    try:
        return content.decode().removeprefix("\ufeff")
    except UnicodeDecodeError:
        return content.decode("latin-1")


def header_references(header: Location) -> HeaderReferences:
    """What a header refers to; nothing if it cannot be parsed, which its reader will report."""
    try:
        record, *lines = _fields(_decoded(content := header.read(0, LARGEST_HEADER)))
        frame_rate = float(re.split("[/(]", record[2])[0]) if len(record) > 2 else 250.0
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
    text = text_of(file)
    record, *lines = _fields(text) or [[]]
    if len(record) < 2 or not re.fullmatch("[0-9]{1,9}", record[1]):
        raise InputError(f"{file.name} is not a WFDB header; check the file and its name")
    _, count, rate, frames, time, date, *_ = *record, *[""] * 4
    if not (fs := re.fullmatch(r"(\d+\.?\d*|\.\d+)([/(].*)?", rate or "250")):
        raise InputError(f"its header gives the rate {rate!r}; correct it")
    counter = re.fullmatch(r"/(\d+\.?\d*)(?:\((-?\d+\.?\d*)\))?", fs[2] or "")
    segmented = "/" in record[0]
    if not segmented and len(lines) != int(count):
        raise InputError(
            f"{file.name} announces {count} signals but describes {len(lines)}; copy it again"
        )
    try:
        return Header(
            float(fs[1]),
            int(frames or 0),
            _start(time, date),
            {key.lower(): value for key, value in _METADATA.findall(text)},
            [] if segmented else [_signal(line) for line in lines],
            [(_check_file_name(line[0]), int(line[1])) for line in lines] if segmented else [],
            int(record[0].partition("/")[2] or count),
            ticks := float(counter[1] if counter else 0) or float(fs[1]) or 1.0,
            float(counter[2] or 0) / ticks if counter else _time_of_day(time, date),
        )
    except (ValueError, IndexError, OverflowError) as error:
        raise InputError(
            f"{file.name} has a field that makes no sense ({error}); correct it"
        ) from None


def _signal(fields: list[str]) -> SignalLine:
    layout, scale = _FORMAT.fullmatch(fields[1]), _GAIN.fullmatch([*fields, "0"][2])
    if not layout or not scale:
        raise ValueError(" ".join(fields[1:3]))
    numbers = list(takewhile(re.compile(r"[-+]?\d+").fullmatch, fields[3:8]))
    zero, initial = map(int, [*numbers, "0", "0", "0"][1:3])
    return SignalLine(
        _check_file_name(fields[0]),
        layout[1],
        int(layout[2] or 1) or 1,
        int(layout[3] or 0),
        int(layout[4] or 0),
        float(scale[1]) or DEFAULT_GAIN,
        int(scale[2] or zero),
        scale[3] or "mV",
        initial if numbers[2:] else zero,
        " ".join(fields[3 + len(numbers) :]),
    )


def _check_file_name(name: str) -> str:
    if not _is_name(name):
        raise ValueError(f"{name!r:.60} is no file beside it")
    return name


def _is_name(name: str) -> bool:
    return not re.search(r"[/\\\x00-\x1f]", name)


def _start(time: str, date: str) -> str:
    """The start in ISO 8601. It is empty if there is no date, or the date is `0/0/0`."""
    if not date.strip("0/"):
        return ""
    day, month, year = map(int, date.split("/"))
    elapsed = datetime.timedelta(seconds=_seconds(time))
    return (datetime.datetime(year, month, day) + elapsed).isoformat()


def _time_of_day(time: str, date: str) -> float | None:
    is_time = re.fullmatch(r"(\d+:){1,2}\d+(\.\d*)?", time)
    return _seconds(time) if is_time and not date.strip("0/") else None


def _seconds(time: str) -> float:
    return sum(float(part) * 60**k for k, part in enumerate(reversed(time.split(":")[-3:])))
