"""What a reader gives: recordings whose samples come in blocks of bounded size.

A reader is a module with `read(file: Location, fs: float | None) -> Iterator[Recording]`, where
`fs` is the rate to use if the file has none. Its errors need not name the file.
"""

import datetime
import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.errors import InputError
from bsdtw_dask.names import HIGHEST_FS
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.signals import Coding

Samples = NDArray[np.float64]
Blocks = Iterator[tuple[int, Samples]]
"""The index of a waveform, and its next samples."""

BLOCK = 2**18
DAY = 86_400
LONGEST_SECONDS = 366 * DAY
LONGEST_GAP = 31 * DAY
MAX_SAMPLES = 10**10
MAX_WAVEFORMS = 512
PLUGIN_ADVICE = "a device's own layout needs a reader plugin (see docs/plugins.md)"


class Waveform(NamedTuple):
    """One channel of a file. Without a name of its own, it is called after the file."""

    name: str
    fs: float
    units: str = ""
    coding: Coding | None = None
    """How the format makes samples of its integers, if it does."""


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
    return replace(first, waveforms=[*first.waveforms, *other.waveforms], blocks=blocks)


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
    with tempfile.TemporaryDirectory(prefix="bsdtw-") as folder:
        copy = Path(folder) / "copy"
        file.fs.get_file(file.url, str(copy))
        yield copy
