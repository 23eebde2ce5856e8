"""Vital Recorder files. Their library holds a whole file's packets in memory."""

import gzip
import shutil
import struct
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bsdtw_dask.errors import InputError, require
from bsdtw_dask.io.location import Location
from bsdtw_dask.io.scratch import scratch_folder
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import (
    Blocks,
    Numeric,
    Recording,
    Samples,
    Waveform,
    blocks_of,
    check_gap,
    check_size,
    from_unix,
    local_copy,
)

_WAVE, _NUMBER = 1, 2
LARGEST_PLAIN_PACKET = 10**6
"""The library stops without a word at a larger one, unless the header says "packed"."""
_PACKED_AT = 26


def read(file: Location, options: ReadOptions) -> Iterator[Recording]:
    """The one recording of a file."""
    vitaldb = require("vitaldb", "vital")
    with local_copy(file) as path, scratch_folder() as folder:
        if _largest_packet(path) > LARGEST_PLAIN_PACKET:
            path = _as_packed(path, folder / "packed")
        vital = vitaldb.VitalFile()
        if not vital.load_vital(str(path)):
            raise InputError("its packets are corrupt; copy it again")
    tracks = {name: t for name, t in vital.trks.items() if t.type == _WAVE and t.recs and t.srate}
    waveforms = [Waveform(name, float(track.srate), track.unit) for name, track in tracks.items()]
    stamps = [packet["dt"] for track in tracks.values() for packet in track.recs]
    check_gap(np.diff(np.sort([vital.dtstart, vital.dtend, *stamps])).max(), "between packets")
    for waveform in waveforms:
        check_size((vital.dtend - vital.dtstart) * waveform.fs, waveform.fs)

    def blocks(chosen: Sequence[int]) -> Blocks:
        for index in chosen:
            samples = vital.get_track_samples(waveforms[index].name, 1 / waveforms[index].fs)
            yield from blocks_of({index: samples}, [index])

    def readings(track: Any) -> list[Samples]:
        return [np.array([(one["dt"] - vital.dtstart, one["val"]) for one in track.recs], float)]

    numerics = [
        Numeric(name, track.unit, partial(readings, track))
        for name, track in vital.trks.items()
        if track.type == _NUMBER and track.recs
    ]
    yield Recording(waveforms, blocks, from_unix(vital.dtstart), numerics=numerics)


def _largest_packet(path: Path) -> int:
    """The size of the largest packet. A cut end is refused, which the library would ignore."""
    with gzip.open(path) as stream:
        if (start := stream.read(10))[:4] != b"VITA":
            raise InputError("it is not a Vital Recorder file; check the file and its name")
        largest, length = 0, struct.unpack("<H", start[8:])[0]
        while True:
            if (place := stream.tell() + length) != stream.seek(place):
                raise InputError("its last packet is cut short; copy it again")
            if not (heading := stream.read(5)):
                return largest
            length = struct.unpack("<BI", heading)[1]
            largest = max(largest, length)


def _as_packed(path: Path, copy: Path) -> Path:
    with gzip.open(path) as source, gzip.open(copy, "wb", compresslevel=1) as target:
        start = source.read(10)
        length = struct.unpack("<H", start[8:])[0]
        header = bytearray(source.read(length).ljust(_PACKED_AT + 1, b"\0"))
        header[_PACKED_AT] = 1
        target.write(start[:8] + struct.pack("<H", len(header)) + header)
        shutil.copyfileobj(source, target)
    return copy
