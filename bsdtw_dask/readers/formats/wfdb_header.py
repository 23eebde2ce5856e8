"""Just enough of a WFDB header to tell records from their parts, without importing wfdb."""

import re
from typing import NamedTuple

from bsdtw_dask.names import LOWEST_FS
from bsdtw_dask.storage.location import Location

LARGEST_HEADER = 2**24


class Outline(NamedTuple):
    """What a header refers to."""

    files: tuple[str, ...] = ()
    """Signal files, or the headers of segments."""
    numerics: bool = False
    """It holds only slow readings, such as a heart rate each second."""


def specification(header: Location) -> list[list[str]]:
    """The fields of each line that is not a comment."""
    lines = text_of(header).splitlines()
    return [line.split() for line in lines if line.strip() and not line.lstrip().startswith("#")]


def text_of(header: Location) -> str:
    """The header, as far as any real one goes."""
    return header.read(0, LARGEST_HEADER).decode("utf-8-sig", "replace")


def outline(header: Location) -> Outline:
    """Empty for a header that makes no sense; its reader will say why."""
    try:
        record, *lines = specification(header)
        frame_rate = float(re.split("[/(]", record[2])[0]) if len(record) > 2 else 250.0
    except (OSError, ValueError):
        return Outline()
    names = dict.fromkeys(line[0] for line in lines if line[0] != "~" and "/" not in line[0])
    if "/" in record[0]:
        return Outline(tuple(f"{name}.hea" for name in names), 0 < frame_rate <= 1)
    multiplied = any("x" in line[1] for line in lines if len(line) > 1)
    return Outline(tuple(names), 0 < frame_rate < LOWEST_FS and not multiplied)
