"""What a reader gives: recordings whose samples come in blocks of bounded size.

A reader is a module with `read(file: Location, options: ReadOptions) -> Iterator[Recording]`.
Its errors need not name the file.
"""

import datetime
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.io.scratch import scratch_folder
from bsdtw_dask.names import HIGHEST_FS, LOWEST_FS
from bsdtw_dask.readers.strips import Strip
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.signals.coding import Coding
from bsdtw_dask.storage.spans import ClockStep

Samples = NDArray[np.float64]
Blocks = Iterator[tuple[int, Samples]]
"""The index of a waveform, and its next samples."""

BLOCK = 2**18
DAY = 86_400
LONGEST_SECONDS = 366 * DAY
LONGEST_GAP = 31 * DAY
MAX_SAMPLES = 10**10
MAX_WAVEFORMS = 512
UNIX_SECONDS = (3e8, 3e10)
"""The range of Unix times, from 1979 to 2920. No stamp is in it in two different units."""
DATE_ORDERS = ("dmy", "mdy", "ymd")
"""Of day, month and year."""
PLUGIN_ADVICE = "a device's own layout needs a reader plugin (see docs/plugins.md)"


class Waveform(NamedTuple):
    """One channel of a file. Without a name of its own, it is called after the file."""

    name: str
    fs: float
    units: str = ""
    coding: Coding | None = None
    """How the format makes samples of its integers, if it does."""
    signal: str = ""
    site: str = ""
    """This and the kind of signal are given only if the settings state them."""
    evidence: Mapping[str, str] = MappingProxyType({})
    """What its `fs`, `units` or `scale` follow from, where that is not a header."""
    strip: Strip | None = None
    """Where its samples lie, if an array holds them as they are."""

    def later(self, samples: int) -> "Waveform":
        """For a recording that starts so many samples earlier."""
        strip = self.strip.later(samples) if self.strip and samples >= 0 else None
        return self._replace(strip=strip)


class Numeric(NamedTuple):
    """A monitor's own readings of one quantity, such as the heart rate."""

    name: str
    units: str
    readings: Callable[[], Iterable[Samples]]
    """Blocks of rows, each with the seconds from the recording's start, and the value."""

    def later(self, seconds: float) -> "Numeric":
        """For a recording that starts so much earlier."""
        return self._replace(
            readings=lambda: (rows + np.array([seconds, 0]) for rows in self.readings())
        )


@dataclass
class Recording:
    """One recording of an open file."""

    waveforms: list[Waveform]
    blocks: Callable[[Sequence[int]], Blocks]
    """Reads the waveforms with the given indices."""
    start: str = ""
    metadata: dict[str, str] = field(default_factory=dict)
    """Only known, harmless fields; never a name or free text."""
    part: str = ""
    """Which of its file's: a subject's name, or a place such as `#2`."""
    notices: list[str] = field(default_factory=list)
    numerics: list[Numeric] = field(default_factory=list)
    """Those that have stamps. A slow waveform of another name is a numeric too."""
    keys: dict[str, str] = field(default_factory=dict)
    """Its subject, stay or bed, as far as its file says."""
    origin: float | None = None
    """The seconds of its first stamp, as its file counts them."""
    time_unit: float | None = None
    """The seconds in one unit of those stamps."""
    has_stamps: bool = False
    """Its file gives the date and time of later samples too, and not only of the first."""
    steps: list[ClockStep] = field(default_factory=list)
    evidence: dict[str, str] = field(default_factory=dict)
    """What its start and each key follow from, where that is not a header."""

    @property
    def is_slow(self) -> bool:
        """Whether it has only numerics."""
        return all(one.fs < LOWEST_FS for one in self.waveforms)


def check_size(samples: float, fs: float) -> None:
    """Refuse what no recording is, before anything is read or allocated."""
    if not 0 < fs <= HIGHEST_FS:
        raise InputError(
            f"it claims a rate of {fs:g} Hz, outside 0 to {HIGHEST_FS:g} Hz; correct the file"
        )
    if not 0 <= samples <= MAX_SAMPLES or (fs >= 1 and samples / fs > LONGEST_SECONDS):
        raise InputError(
            f"it claims {samples:.3g} samples, or {samples / fs / DAY:.0f} days, past the limit of "
            f"{MAX_SAMPLES:.0e} samples and {LONGEST_SECONDS // DAY} days; correct or split it"
        )


def check_gap(seconds: float, where: str) -> None:
    """Refuse a jump in time that is a wrong clock, not a pause."""
    if not seconds <= LONGEST_GAP:
        raise InputError(
            f"time jumps by {seconds / DAY:.0f} days {where}, past the limit of "
            f"{LONGEST_GAP // DAY}; correct the time there, or split the file"
        )


def rate_from(found: float | None, given: float | None, notices: list[str], lack: str) -> float:
    """The file's own rate if it has one, and otherwise the user's. It is never guessed."""
    if found is None:
        if given is None:
            raise InputError(f"{lack}, so the sampling rate is unknown; pass --fs")
        return given
    if given is not None and not math.isclose(found, given, rel_tol=0.01):
        notices.append(f"its own rate of {found:g} Hz is used, not --fs {given:g}")
    return found


def missing_blocks(index: int, samples: int) -> Blocks:
    """Missing samples."""
    for first in range(0, samples, BLOCK):
        yield index, np.full(min(BLOCK, samples - first), np.nan)


def blocks_of(arrays: Sequence[Any] | Mapping[int, Any], chosen: Sequence[int]) -> Blocks:
    """Those of waveforms that are each one vector of samples."""
    for index in chosen:
        for first in range(0, len(arrays[index]), BLOCK):
            yield index, np.asarray(arrays[index][first : first + BLOCK], np.float64)


def merge_channels(first: Recording, other: Recording, offset: float = 0.0) -> Recording:
    """One recording with the channels of both. `other` starts `offset` seconds later."""
    own = len(first.waveforms)

    def blocks(chosen: Sequence[int]) -> Blocks:
        if firsts := [index for index in chosen if index < own]:
            yield from first.blocks(firsts)
        shifts = {i - own: round(offset * other.waveforms[i - own].fs) for i in chosen if i >= own}
        for index, shift in shifts.items():
            yield from missing_blocks(own + index, shift)
        for index, samples in other.blocks(list(shifts)) if shifts else ():
            early = min(max(-shifts[index], 0), len(samples))
            shifts[index] += early
            yield own + index, samples[early:]

    if other.notices is not first.notices:
        first.notices += other.notices
    numerics = [*first.numerics, *(one.later(offset) for one in all_numerics(other))]
    waveforms = [*first.waveforms, *(w.later(round(offset * w.fs)) for w in other.waveforms)]
    steps = first.steps or [ClockStep(step.at + offset, step.shift) for step in other.steps]
    return replace(first, waveforms=waveforms, blocks=blocks, numerics=numerics, steps=steps)


def select_channels(recording: Recording, kept: list[int]) -> Recording:
    """With only some of its waveforms."""

    def blocks(chosen: Sequence[int]) -> Blocks:
        for index, samples in recording.blocks([kept[index] for index in chosen]):
            yield kept.index(index), samples

    return replace(recording, waveforms=[recording.waveforms[i] for i in kept], blocks=blocks)


def all_numerics(recording: Recording) -> list[Numeric]:
    """With one for each slow waveform that is not among them already."""

    def readings(index: int) -> Iterator[Samples]:
        done = 0
        for _, samples in recording.blocks([index]):
            times = (done + np.arange(len(samples))) / recording.waveforms[index].fs
            yield np.column_stack([times, samples])
            done += len(samples)

    stamped = {one.name for one in recording.numerics}
    return recording.numerics + [
        Numeric(one.name, one.units, partial(readings, index))
        for index, one in enumerate(recording.waveforms)
        if one.fs < LOWEST_FS and one.name not in stamped
    ]


def unix_unit(stamp: float) -> float | None:
    """The seconds in the one unit, if any, in which a number is a Unix time."""
    return next(
        (u for u in (1, 1e-3, 1e-6, 1e-9) if UNIX_SECONDS[0] < stamp * u < UNIX_SECONDS[1]), None
    )


def shifted(start: str, seconds: float) -> str:
    """The time so many seconds after a start; empty if that is."""
    try:
        return spans.after(start, seconds) if start and seconds else start
    except (OverflowError, ValueError):
        raise InputError("one of its times lies outside the calendar; correct it") from None


def from_unix(seconds: float) -> str:
    """A Unix time in ISO 8601."""
    epoch = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
    return (epoch + datetime.timedelta(seconds=seconds)).isoformat()


@contextmanager
def local_copy(file: Location) -> Iterator[Path]:
    """The file itself or a temporary copy, for libraries that read only local files."""
    if file.is_local:
        yield Path(file.url)
        return
    with scratch_folder() as folder:
        copy = folder / "copy"
        file.fs.get_file(file.url, str(copy))
        yield copy
