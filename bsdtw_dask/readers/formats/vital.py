"""Vital Recorder files. Their library holds a whole file's packets in memory."""

import gzip
from collections.abc import Iterator, Sequence

import numpy as np

from bsdtw_dask.errors import InputError, require
from bsdtw_dask.readers.recording import (
    BLOCK,
    Blocks,
    Recording,
    Waveform,
    check_gap,
    check_size,
    from_unix,
    on_disk,
)
from bsdtw_dask.storage.location import Location

_WAVE = 1


def read(file: Location, fs: float | None) -> Iterator[Recording]:
    """The one recording of a file."""
    vitaldb = require("vitaldb", "vital")
    with on_disk(file) as path:
        with gzip.open(path) as stream:  # the library would pass over a cut or damaged end
            if stream.read(4) != b"VITA":
                raise InputError("it is not a Vital Recorder file; check the file and its name")
            while stream.read(2**20):
                pass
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
            for first in range(0, len(samples), BLOCK):
                yield index, samples[first : first + BLOCK].astype(np.float64)

    yield Recording(waveforms, blocks, from_unix(vital.dtstart))
