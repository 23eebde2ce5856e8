"""A log of HL7 version 2 messages, with waveforms as IHE's Waveform Content Module has them.

An OBX of the type NA holds samples, and those that follow it give their rate and resolution.
"""

import math
import re
from collections import Counter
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
from bsdtw_dask.readers.tables.numbers import number_in, parse_samples
from bsdtw_dask.readers.tables.scaling import has_fractions
from bsdtw_dask.readers.timing.dates import Clock
from bsdtw_dask.storage.signals.coding import Coding

START = re.compile(r"[\s\x0b]*(MSH|FHS|BHS)\W\W{4}")
_FOUND = {
    "subject": "PID-3",
    "bed": "PV1-3",
    "time": "OBX-14, or else OBR-7",
    "scale": "MDC_ATTR_NU_MSMT_RES",
}
_RESULT_FIELDS = 20
_WITHDRAWN = ("X", "D", "W")
"""The states of a result that could not be obtained, was deleted, or is wrong."""


def read(file: Location, options: ReadOptions) -> Iterator[Recording]:
    """A recording for each patient and bed."""
    clock, notices = Clock(), list[str]()
    with open_text(file, options.encoding) as stream:
        yield from assemble(_Log(clock, notices).blocks(stream), clock.at, options, notices, _FOUND)


class _Log:
    """The state of a log as it is read. The blocks of a group wait until all of it is read."""

    def __init__(self, clock: Clock, notices: list[str]) -> None:
        self._clock, self._notices = clock, notices
        self._field, self._component, self._repeat = "|", "^", "~"
        self._whose: dict[str, str] = {}
        self._time = self._sent = self._wave_id = ""
        self._group: list[Block] = []
        self._has_open_wave = False
        self._in_values = set[tuple[object, ...]]()
        self._unread = set[str]()

    def blocks(self, stream: IO[str]) -> Iterator[Block]:
        for number, whole in enumerate(bounded_lines(stream), 1):
            line = whole.strip("\n\x0b\x1c\x1a ")
            if line[:3] == "MSH" and len(line) > 8:
                self._field, self._component, self._repeat = line[3], line[4], line[5]
            fields = line.replace('""', "").split(self._field)  # HL7's word for null
            if fields[0] == "OBX" and not whole.endswith(("\n", "\x1c")) and len(fields) < 12:
                self._notices.append("its last message is cut short, and its end is left out")
                del self._group[len(self._group) - self._has_open_wave :]
                break
            try:
                yield from self._segment(fields + [""] * _RESULT_FIELDS)
            except ValueError as error:
                raise InputError(f"in segment {number}, {error}; correct or remove it") from None
        yield from self._finished()

    def _segment(self, fields: list[str]) -> Iterator[Block]:
        if fields[0] == "OBX":
            self._observation(fields)
        elif fields[0] in ("MSH", "PID", "PV1", "OBR"):
            yield from self._finished()
        if fields[0] == "MSH":
            self._whose, self._time, self._sent = {}, "", fields[6]
        elif fields[0] == "PID":
            self._whose = self._patient(fields[3] or fields[2]) or {"person": fields[5]}
        elif fields[0] == "PV1":
            self._whose["bed"] = " ".join(filter(None, self._parts(fields[3])[:3]))
        elif fields[0] == "OBR":
            self._time = fields[7]

    def _patient(self, identifiers: str) -> dict[str, str]:
        """Of several, in any order, the medical record number is taken if there is one."""
        listed = [parts for parts in map(self._parts, identifiers.split(self._repeat)) if parts[0]]
        listed.sort(key=lambda parts: (parts[4] != "MR", parts[4] != "PI"))
        return {"subject": listed[0][0], "authority": listed[0][3].strip("&")} if listed else {}

    def _observation(self, fields: list[str]) -> None:
        kind, place, value = fields[2], fields[4], fields[5]
        code, name = self._parts(fields[3])[:2]
        name = name or code
        units = units_by_code(self._parts(fields[6])[1] or self._parts(fields[6])[0])
        is_attribute = re.search("_(ATTR|EVT)_", name)
        is_below = self._wave_id and place.startswith(f"{self._wave_id}.") and kind != "NA"
        if self._has_open_wave and (is_attribute or is_below):
            self._group[-1] = self._described(self._group[-1], name, value, units)
            return
        self._has_open_wave = False
        if kind in ("MA", "ED") and kind not in self._unread:
            self._unread.add(kind)
            self._notices.append(f"its type {kind} is not read, so {name!r:.60} is left out")
        if is_attribute or fields[11] in _WITHDRAWN or kind not in ("NA", "NM"):
            return
        stamp = self._parts(fields[14] or self._time or self._sent)[0].strip()
        start = self._clock.seconds(re.sub(r"^(\d{12})(?=$|[+-])", r"\g<1>00", stamp))
        if kind == "NA":
            samples = parse_samples(value.replace(self._component, "^").replace(self._repeat, "^"))
            self._has_open_wave, self._wave_id = True, place
        elif not math.isfinite((samples := np.array([number_in(value, ".")]))[0]):
            return
        instance = f"{place} {fields[18]}"  # where it is in the device, and which device that is
        self._group.append(
            Block(keys_of(self._whose), name, start, samples, None, units, None, instance)
        )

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
        if "_EVT_" in name:  # its number stands for no sample
            wave.samples[wave.samples == number_in(value)] = np.nan
        return wave

    def _finished(self) -> Iterator[Block]:
        """Lines that nothing tells apart go by their order, and only while they are as many."""
        names = [(one.signal, one.instance, one.start) for one in self._group]
        counts, seen = Counter(names), Counter[tuple[str, str, float]]()
        for name, block in zip(names, self._group, strict=True):
            seen[name] += 1
            block = block._replace(instance=f"{block.instance} {seen[name]} of {counts[name]}")
            # Counts are whole, so a signal that has had fractions has its resolution already.
            signal = block.keys, block.signal, block.instance
            if block.coding and has_fractions(block.samples):
                self._in_values.add(signal)
            yield block._replace(coding=None) if signal in self._in_values else block
        self._group, self._has_open_wave = [], False

    def _parts(self, field: str) -> list[str]:
        """The components of a field's first repetition."""
        return [*field.split(self._repeat)[0].split(self._component), *[""] * 5]


def _positive(value: str, name: str) -> float:
    if not 0 < (number := number_in(value)) < math.inf:
        raise ValueError(f"{name} is {value!r:.40}")
    return number
