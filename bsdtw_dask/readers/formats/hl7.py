"""A log of HL7 version 2 messages, with waveforms as IHE's Waveform Content Module has them.

An OBX of the type NA holds samples, and those that follow it give their rate and resolution.
"""

import datetime
import math
import re
from collections.abc import Iterator
from typing import IO

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import Recording
from bsdtw_dask.readers.tables.assembly import Block, assemble
from bsdtw_dask.readers.tables.decoding import bounded_lines, open_text
from bsdtw_dask.readers.tables.keyed import keys_of
from bsdtw_dask.readers.tables.names import units_by_code
from bsdtw_dask.readers.tables.numbers import parse_samples
from bsdtw_dask.readers.timing.dates import Clock, parse_compact
from bsdtw_dask.storage.signals.coding import Coding

START = re.compile(r"[\s\x0b]*(MSH|FHS|BHS)\W\W{4}")
_FOUND = {
    "subject": "PID-3",
    "bed": "PV1-3",
    "time": "OBX-14, or else OBR-7",
    "scale": "MDC_ATTR_NU_MSMT_RES",
}
_RESULT_FIELDS, MOST_LISTED = 20, 10
_WITHDRAWN = ("X", "D", "W")
"""The states of a result that could not be obtained, was deleted, or is wrong."""


def read(file: Location, options: ReadOptions) -> Iterator[Recording]:
    """A recording for each patient and bed."""
    clock, notices = Clock(), list[str]()
    with open_text(file) as stream:
        yield from assemble(_Log(clock, notices).blocks(stream), clock.at, options, notices, _FOUND)


class _Log:
    """The state of a log as it is read. A waveform waits until its attributes have been read."""

    def __init__(self, clock: Clock, notices: list[str]) -> None:
        self._clock, self._notices = clock, notices
        self._field, self._component, self._repeat = "|", "^", "~"
        self._whose: dict[str, str] = {}
        self._time = self._sent = self._wave_id = ""
        self._wave: Block | None = None
        self._seen: dict[str, int] = {}
        self._left_out = set[str]()

    def blocks(self, stream: IO[str]) -> Iterator[Block]:
        for number, whole in enumerate(bounded_lines(stream), 1):
            line = whole.strip("\n\x0b\x1c\x1a ")
            if line[:3] == "MSH" and len(line) > 8:
                self._field, self._component, self._repeat = line[3], line[4], line[5]
            fields = line.split(self._field)
            if fields[0] == "OBX" and not whole.endswith(("\n", "\x1c")) and len(fields) < 12:
                self._notices.append("its last message is cut short, and its end is left out")
                self._wave = None
                break
            try:
                yield from self._segment(fields + [""] * _RESULT_FIELDS)
            except ValueError as error:
                raise InputError(f"in segment {number}, {error}; correct or remove it") from None
        yield from self._finished()

    def _segment(self, fields: list[str]) -> Iterator[Block]:
        if fields[0] == "OBX":
            yield from self._observation(fields)
            return
        if fields[0] in ("MSH", "PID", "PV1", "OBR"):
            yield from self._finished()
        if fields[0] == "MSH":
            self._whose, self._time, self._sent, self._seen = {}, "", fields[6], {}
        elif fields[0] == "PID":
            subject = self._parts(fields[3] or fields[2])[0]
            self._whose = {"subject": subject} if subject else {"person": fields[5]}
        elif fields[0] == "PV1":
            self._whose["bed"] = " ".join(filter(None, self._parts(fields[3])[:3]))
        elif fields[0] == "OBR":
            self._time, self._seen = fields[7], {}

    def _observation(self, fields: list[str]) -> Iterator[Block]:
        kind, place, value = fields[2], fields[4], fields[5]
        code, name = self._parts(fields[3])[:2]
        name = name or code
        units = units_by_code(self._parts(fields[6])[1] or self._parts(fields[6])[0])
        is_attribute = re.search("_(ATTR|EVT)_", name)
        if self._wave and (is_attribute or (place and place.startswith(f"{self._wave_id}."))):
            self._wave = self._described(self._wave, name, value, units)
            return
        yield from self._finished()
        if (
            kind in ("MA", "ED")
            and name not in self._left_out
            and len(self._left_out) < MOST_LISTED
        ):
            self._left_out.add(name)
            self._notices.append(f"{name!r:.60} is left out, since the type {kind} is not read")
        if is_attribute or fields[11] in _WITHDRAWN or kind not in ("NA", "NM"):
            return
        stamp = self._parts(fields[14] or self._time or self._sent)[0]
        start = self._clock.seconds(_moment(stamp)) if stamp else math.nan
        self._seen[name] = count = self._seen.get(name, 0) + 1
        block = Block(keys_of(self._whose), name, start, np.empty(0), None, units, None, str(count))
        if kind == "NA":
            samples = parse_samples(value.replace(self._component, "^").replace(self._repeat, "^"))
            self._wave, self._wave_id = block._replace(samples=samples), place
        elif re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)", value):
            yield block._replace(samples=np.array([float(value)]))

    def _described(self, wave: Block, name: str, value: str, units: str) -> Block:
        value, coded = self._parts(value)[:2]  # the type CSU has its units beside its number
        units = units_by_code([*coded.split("&"), coded][1]) or units
        if name.endswith("SAMP_RATE"):
            return wave._replace(fs=_positive(value, name))
        if name.endswith("TIME_PD_SAMP"):
            return wave._replace(fs=(1000 if units == "ms" else 1) / _positive(value, name))
        if name.endswith("MSMT_RES"):
            return wave._replace(
                coding=Coding(scale=_positive(value, name)), units=units or wave.units
            )
        if "_EVT_" in name and re.fullmatch(r"-?\d+", value):  # it stands for no sample
            wave.samples[wave.samples == float(value)] = np.nan
        return wave

    def _finished(self) -> Iterator[Block]:
        if self._wave:
            yield self._wave
        self._wave = None

    def _parts(self, field: str) -> list[str]:
        """The components of a field's first repetition."""
        return [*field.split(self._repeat)[0].split(self._component), "", "", ""]


def _moment(stamp: str) -> datetime.datetime:
    if (moment := parse_compact(stamp)) is None:
        raise ValueError(f"{stamp!r:.40} is not a time")
    return moment


def _positive(value: str, name: str) -> float:
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} is {value!r:.40}")
    return float(value)
