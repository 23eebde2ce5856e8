"""EDF, EDF+ and BDF. edfio decodes a few data records at a time; the gaps of EDF+D are kept."""

import datetime
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, BinaryIO

import edfio
import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import (
    BLOCK,
    Blocks,
    Recording,
    Waveform,
    check_gap,
    check_size,
    missing_blocks,
)
from bsdtw_dask.storage.signals.coding import Coding

_FIELD = 256
"""Bytes of header for the file, and again for each signal."""
_RECORD_COUNT = slice(236, 244)
_ONSET = re.compile(rb"[+-]\d+(\.\d*)?")


@dataclass(frozen=True)
class _EdfLayout:
    header: bytes
    record_bytes: int
    records: int
    clock: int | None
    """Where in a record its onset is written, if the file is discontinuous."""

    def decode(self, data: bytes) -> Any:
        """Some data records, as if they were the whole file."""
        header = bytearray(self.header)
        header[_RECORD_COUNT] = b"%-8d" % (len(data) // self.record_bytes)
        decoder = edfio.read_bdf if self.header[0] == 0xFF else edfio.read_edf
        return decoder(bytes(header) + data, header_encoding="latin-1")


def read(file: Location, options: ReadOptions) -> Iterator[Recording]:
    """The one recording of a file."""
    with file.fs.open(file.url, "rb") as stream:
        layout = _layout(stream, file.size())
        first = layout.decode(stream.read(layout.record_bytes))
        waveforms = [
            Waveform(
                signal.label,
                float(signal.sampling_frequency),
                signal.physical_dimension,
                _coding(signal),
            )
            for signal in first.signals
        ]
        for signal in first.signals:
            check_size(layout.records * signal.samples_per_data_record, signal.sampling_frequency)
        recording = Recording(waveforms, partial(_blocks, stream, layout), _start(first))
        if 0 <= (claimed := int(layout.header[_RECORD_COUNT])) < layout.records:
            recording.notices.append(
                f"its header counts {claimed} data records but {layout.records} follow, as while "
                "it is being written; all are read"
            )
        yield recording


def _layout(stream: BinaryIO, size: int) -> _EdfLayout:
    header = stream.read(_FIELD)
    if not header.startswith((b"0 ", b"\xffBIOSEMI")) or not header[252:].strip().isdigit():
        raise InputError(
            "it does not begin as an EDF or BDF file does; check the file and its name"
        )
    count, width = int(header[252:]), 3 if header[0] == 0xFF else 2
    header += stream.read(count * _FIELD)
    if len(header) < (count + 1) * _FIELD:
        raise InputError("it is truncated within its header; copy it again")
    labels = [header[_FIELD + 16 * i :][:16].strip() for i in range(count)]
    sizes = [width * int(header[_FIELD + 216 * count + 8 * i :][:8]) for i in range(count)]
    claimed, held = int(header[_RECORD_COUNT]), (size - len(header)) // max(sum(sizes), 1)
    if held < max(claimed, 1):  # a recorder that was never closed claims -1
        raise InputError(
            f"the header claims {claimed} data records but the file holds {held}, so it is "
            "truncated; copy it again"
        )
    notes = [index for index, label in enumerate(labels) if label.endswith(b"DF Annotations")]
    clock = sum(sizes[: notes[0]]) if notes and header[195:197] == b"+D" else None
    return _EdfLayout(header, sum(sizes), held, clock)


def _coding(signal: Any) -> Coding | None:
    try:
        physical_range = signal.physical_max - signal.physical_min
        scale = physical_range / (signal.digital_max - signal.digital_min)
        return Coding(signal.digital_max - signal.physical_max / scale, scale)
    except (ZeroDivisionError, ValueError):
        return None


def _start(edf: Any) -> str:
    with warnings.catch_warnings(action="ignore"):
        try:
            return datetime.datetime.combine(edf.startdate, edf.starttime).isoformat()
        except ValueError:  # anonymised, or nonsense
            return ""


def _blocks(stream: BinaryIO, layout: _EdfLayout, chosen: Sequence[int]) -> Blocks:
    step = max(4 * BLOCK // layout.record_bytes, 1)
    written, origin = dict.fromkeys(chosen, 0), None
    stream.seek(len(layout.header))
    for first in range(0, layout.records, step):
        data = stream.read(min(step, layout.records - first) * layout.record_bytes)
        edf = layout.decode(data)
        if layout.clock is None:
            yield from ((index, np.asarray(edf.signals[index].data)) for index in chosen)
            continue
        onsets = [_onset(data, at) for at in range(layout.clock, len(data), layout.record_bytes)]
        origin = onsets[0] if origin is None else origin
        for index in chosen:
            signal = edf.signals[index]
            fs = signal.sampling_frequency
            for onset, samples in zip(onsets, signal.data.reshape(len(onsets), -1), strict=True):
                missing = round((onset - origin) * fs) - written[index]
                if missing < -1:
                    raise InputError(f"time runs backwards at {onset:g} s; split the file there")
                check_gap(missing / fs, f"at {written[index] / fs:g} s")
                check_size(written[index] + missing, fs)
                yield from missing_blocks(index, missing)
                yield index, samples
                written[index] += max(missing, 0) + len(samples)


def _onset(data: bytes, at: int) -> float:
    if not (match := _ONSET.match(data, at)):
        raise InputError("a data record has no time stamp, so the file is corrupt; copy it again")
    return float(match[0])
