"""A source's recordings, with what the files beside it add and what the settings state."""

import dataclasses
import re
from collections import defaultdict
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import IO

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.names import LOWEST_FS
from bsdtw_dask.readers.channels import is_accelerometer
from bsdtw_dask.readers.discovery import InputFile
from bsdtw_dask.readers.formats import registry
from bsdtw_dask.readers.neighbours import bids_subject
from bsdtw_dask.readers.overrides import Override, ReadOptions, overridden
from bsdtw_dask.readers.recording import (
    BLOCK,
    DAY,
    LONGEST_GAP,
    Recording,
    Waveform,
    all_numerics,
    select_channels,
)
from bsdtw_dask.readers.tables.combining import joined, offset_between
from bsdtw_dask.readers.timing.spools import Spool, spool_file

LARGEST_OFFSET = 3600.0
"""Seconds between the starts of two files of waveforms that are still one session."""


def read_source(source: InputFile, fs: float | None) -> Generator[Recording, None, None]:
    """The recordings of a file. If one beside it cannot be used, they only get a notice."""
    options = ReadOptions(source.stated.get("fs", fs), source.stated, source.sidecars)
    with ExitStack() as stack:
        companions = [_Companion(source, file, stack) for file in source.companions]
        for recording in registry.read(source.file, source.reader, options):
            for companion in companions:
                with _as_notice(companion.file, recording.notices):
                    recording = companion.added_to(recording)
            if source.sidecars and (subject := bids_subject(source.file.name)):
                recording.keys = {"subject": subject} | recording.keys
                recording.evidence.setdefault("subject", "its name, as in BIDS")
            yield overridden(recording, options)


@contextmanager
def _as_notice(file: Location, notices: list[str]) -> Iterator[None]:
    try:
        with registry.errors_naming(file):
            yield
    except registry.SourceUnreachableError:
        raise
    except InputError as error:
        what = "its accelerometer" if is_accelerometer(file.name) else "a file beside it"
        notices.append(f"{what} is not used: {error}")


class _Companion:
    """A file beside the source. It is read once, when the first recording asks for it."""

    def __init__(self, source: InputFile, file: Location, stack: ExitStack) -> None:
        self.file, self._source, self._stack = file, source, stack
        self._recordings: dict[str, list[Recording]] | None = None
        """By their subject, or else their bed. Its only one is under no name."""
        self._failure: Exception | None = None

    def added_to(self, recording: Recording) -> Recording:
        """With this file's waveforms and numerics, as far as they have the recording's keys."""
        if self._failure:
            raise self._failure
        if self._recordings is None:
            try:
                self._recordings = self._read(recording)
            except Exception as error:
                self._failure = error
                raise
        whose, found = recording.keys, False
        for other in [one for key in {_whose(recording), ""} for one in self._recordings[key]]:
            shared = whose.keys() & other.keys.keys()
            is_only = not (recording.part or other.part)
            if (shared or is_only) and all(whose[role] == other.keys[role] for role in shared):
                recording, found = self._joined(recording, other), True
        if not found and any(self._recordings.values()):
            raise InputError(
                f"nothing in it is known to be of {recording.part or 'this recording'}"
            )
        return recording

    def _read(self, first: Recording) -> dict[str, list[Recording]]:
        """MIMIC-IV's table counts its header's ticks. Any other counts as the source does."""
        counts_ticks = re.fullmatch(re.escape(self._source.stem) + r"n\.csv(\.gz)?", self.file.name)
        stated: Override = (
            {"time_unit": first.time_unit} if counts_ticks and first.time_unit else {}
        )
        unit = None if is_accelerometer(self.file.name) else first.time_unit or 1.0
        if self._source.reader == "wfdb_record":
            unit = 1.0
        stated["date_order"] = self._source.stated.get("date_order", "")
        options = ReadOptions(stated=stated, time_unit=unit)
        opened = registry.read(self.file, registry.split_name(self.file.name)[1], options)
        disk = self._stack.enter_context(spool_file())
        found = defaultdict(list)
        for recording in self._stack.enter_context(closing(opened)):
            if not recording.part:
                found[""].append(recording)  # its file stays open
                break
            found[_whose(recording)].append(_spooled(recording, disk))
        return found

    def _joined(self, recording: Recording, other: Recording) -> Recording:
        if (offset := offset_between(recording, other)) is None:
            raise InputError("the two files state their starts differently; export them again")
        if self.file.name.endswith(".hea") and not other.start:  # they have only times of day
            offset = (offset + DAY / 2) % DAY - DAY / 2
        if abs(offset) > (LONGEST_GAP if other.is_slow else LARGEST_OFFSET):
            raise InputError(
                f"it starts {abs(offset) / 3600:.0f} h from the waveforms; check both files"
            )
        other = dataclasses.replace(other, numerics=all_numerics(other))
        if is_accelerometer(self.file.name):
            other.waveforms = list(map(_as_axis, other.waveforms))
        fast = [index for index, one in enumerate(other.waveforms) if one.fs >= LOWEST_FS]
        whole = joined(recording, select_channels(other, fast), offset)
        whole.waveforms = registry.with_clean_names(whole.waveforms, "")
        whole.numerics = registry.with_clean_names(whole.numerics, "")
        return whole


def _as_axis(waveform: Waveform) -> Waveform:
    name = waveform.name
    return waveform if is_accelerometer(name) else waveform._replace(name=f"ACC {name}")


def _whose(recording: Recording) -> str:
    return recording.keys.get("subject") or recording.keys.get("bed", "")


def _spooled(recording: Recording, disk: IO[bytes]) -> Recording:
    """Its numerics alone, which can be read after its file has gone on to the next recording."""
    numerics = []
    for numeric in all_numerics(recording):
        spool = Spool(disk, 2)
        for rows in numeric.readings():
            spool.append(rows)
        numerics.append(numeric._replace(readings=partial(spool.blocks, BLOCK)))
    return dataclasses.replace(recording, waveforms=[], numerics=numerics)
