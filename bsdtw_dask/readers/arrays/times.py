"""When the samples of a row were taken: their start, and the even grid that their stamps lie on."""

import datetime
import itertools
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.arrays.model import (
    ZONE,
    Array,
    Position,
    Tree,
    as_text,
    attribute,
    name_of,
)
from bsdtw_dask.readers.recording import (
    BLOCK,
    LONGEST_GAP,
    Recording,
    from_unix,
    shifted,
    unix_unit,
)
from bsdtw_dask.readers.strips import ReadRow, Run
from bsdtw_dask.readers.tables.columns import SampleTable, recordings
from bsdtw_dask.readers.tables.named_arrays import Vector
from bsdtw_dask.readers.tables.names import time_unit
from bsdtw_dask.readers.timing.dates import parse_moment
from bsdtw_dask.readers.timing.resampling import LONGEST_DROPOUT, SLOW_FS
from bsdtw_dask.readers.timing.zones import on_wall
from bsdtw_dask.storage.spans import seconds_between

_SHORT_UNITS = {"h": "hours", "hr": "hours", "d": "days"}
_SECOND = np.timedelta64(1, "s")
HEAD = 2**15
"""So many stamps show the rate."""
LARGEST_STRAY = 0.3
"""A stamp is on the grid if it lies within this share of a sample."""
MOST_RUNS = 10**4


class Moment(NamedTuple):
    """A start."""

    date: str = ""
    """In ISO 8601, if it is known."""
    seconds: float | None = None
    """On any clock that the signals of a file share."""


def stamps_of(tree: Tree, path: str, read: ReadRow, length: int) -> tuple[Vector, Moment]:
    """Some stamps as a column of time, and the first of them if they are dates or have a unit."""
    first = read(0, 1)[0]
    if tree[path].dtype.kind in "Mm":
        vector = Vector("seconds", length, lambda a, b: (read(a, b) - first) / _SECOND)
        return vector, _at(first, attribute(tree, path, ZONE))
    units, unit, since = _units(tree, path)
    if since and unit is None:
        raise InputError(f"its time is in {units}, which have no fixed length; save it in seconds")
    vector = Vector("time" if unit else name_of(path), length, read, units)
    return vector, _after(since, float(first) * unit) if since and unit else Moment()


def start_of(tree: Tree, path: str, position: Position) -> Moment:
    """What an entry such as `start_time` says of one row."""
    array = cf_decoded(tree, path)
    value = array.at(position)
    if not (text := as_text(value)):
        return Moment()
    if array.dtype.kind in "Mm":
        return _at(value, attribute(tree, path, ZONE))
    if array.is_number:
        unit = unix_unit(number := float(value))
        return Moment(from_unix(number * unit), number * unit) if unit else Moment("", number)
    return _of_date(date) if (date := parse_moment(text)) else Moment()


def cf_decoded(tree: Tree, path: str) -> Array:
    """A list, with dates in place of numbers that count from one, and NaN for its fill value."""
    array, (_, unit, since) = tree[path], _units(tree, path)
    if not array.is_number:
        return array
    values: Any = array.loaded
    if fill := attribute(tree, path, "_FillValue"):
        values = np.where(values == float(fill), np.nan, values)
    if unit and since and (date := _after(since, 0).date):
        origin = np.datetime64(date[:26].partition("+")[0], "us")
        values = origin + np.rint(1e6 * unit * values).astype("m8[us]")
    return Array(np.asarray(values), array.dims)


def _units(tree: Tree, path: str) -> tuple[str, float | None, str]:
    """Those of an entry such as "ms since 2020-01-01", the seconds in one, and that date."""
    units, _, since = attribute(tree, path, "units").partition(" since ")
    units = _SHORT_UNITS.get(units, units)
    return units, time_unit(units), since


def _at(value: Any, zone: str) -> Moment:
    date = value.astype("datetime64[us]").item().isoformat() if value.dtype.kind == "M" else ""
    if date and zone:
        date = on_wall(zone, datetime.datetime.fromisoformat(date)).isoformat()
    return Moment(date, float((value - value.dtype.type(0, "s")) / _SECOND))


def _after(since: str, seconds: float) -> Moment:
    date = shifted(parse_moment(since), seconds).removesuffix("+00:00")
    return _of_date(date) if date else Moment("", seconds)


def _of_date(date: str) -> Moment:
    return Moment(date, seconds_between("1970-01-01", date))


class Grid(NamedTuple):
    """Stamps that are evenly spaced, but for gaps."""

    head: Recording
    """What the rules for a time column make of the first of them. It has no samples."""
    runs: tuple[Run, ...]

    @property
    def fs(self) -> float:
        """The rate."""
        return self.head.waveforms[0].fs


def grid_of(head: SampleTable, stamps: Vector, fs: float | None) -> Grid | None:
    """From a table of the first `HEAD` stamps. None if the rows would have to be resampled."""
    try:
        with closing(recordings(head, fs)) as opened:
            recording = next(opened)
    except InputError:
        return None
    if not recording.waveforms or recording.steps:
        return None
    rate = recording.waveforms[0].fs
    runs = _runs(stamps, (recording.time_unit or 1.0) * rate)
    gaps = [(b.at - a.at - a.samples) / rate for a, b in itertools.pairwise(runs)]
    shortest = LONGEST_DROPOUT * (rate <= SLOW_FS or len(runs) > stamps.length / 20)
    is_even = runs and all(shortest < gap <= LONGEST_GAP for gap in gaps)
    return Grid(recording, tuple(runs)) if is_even else None


def _runs(stamps: Vector, samples_in_unit: float) -> list[Run]:
    """None at all unless every stamp is on the grid. After a gap, the grid may have shifted."""
    origin = float(stamps.read(0, 1)[0])
    firsts, leads, end = [0], [0.0], stamps.length
    """Each run's first row, and by how many samples its stamps are ahead of its rows."""
    for first in range(0, stamps.length, BLOCK):
        times = np.asarray(stamps.read(first, min(first + BLOCK, stamps.length)), np.float64)
        if known := int(np.append(np.isnan(times), True).argmax()) * (first < end):
            lead = (times[:known] - origin) * samples_in_unit - np.arange(first, first + known)
            jumps = np.flatnonzero(np.diff(lead, prepend=leads[-1]) > 0.5)
            expected = np.repeat([leads[-1], *lead[jumps]], np.diff([0, *jumps, known]))
            if len(firsts) > MOST_RUNS or np.abs(lead - expected).max() > LARGEST_STRAY:
                return []
            firsts += (first + jumps).tolist()
            leads += lead[jumps].tolist()
        if known < len(times):  # padding, unless a stamp follows
            end = min(end, first + known)
            if not np.isnan(times[known:]).all():
                return []
    stops = [*firsts[1:], end]
    return [Run(a, b - a, a + round(lead)) for a, b, lead in zip(firsts, stops, leads, strict=True)]
