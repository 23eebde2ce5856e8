"""BIOPAC's AcqKnowledge files, by the library bioread. A compressed one is held whole."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bsdtw_dask.errors import InputError, require
from bsdtw_dask.io.location import Location
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import BLOCK, Blocks, Recording, Waveform, check_size


def read(file: Location, options: ReadOptions) -> Iterator[Recording]:
    """The one recording of a file."""
    library = require("bioread.reader", "biopac")
    with file.fs.open(file.url, "rb") as stream:
        if (reader := library.Reader.read_headers(stream)).datafile is None:
            raise InputError("it does not begin as an AcqKnowledge file does; copy it again")
        channels = reader.datafile.channels
        for channel in channels:
            check_size(channel.point_count, channel.samples_per_second)
        if reader.data_start_offset + reader.data_length > file.size():
            raise InputError("it holds fewer samples than its header claims; copy it again")

        def scaled(index: int, raw: Any) -> tuple[int, Any]:
            channel = channels[index]
            return index, raw.astype(np.float64) * channel.raw_scale_factor + channel.raw_offset

        def blocks(chosen: Sequence[int]) -> Blocks:
            if not reader.is_compressed:
                for buffers in reader.stream(list(chosen)):
                    yield from (scaled(index, buffers[index].buffer) for index in chosen)
                return
            for index in chosen:
                stream.seek(0)
                raw = library.Reader.read(stream, [index]).datafile.channels[index].raw_data
                yield from (scaled(index, raw[at : at + BLOCK]) for at in range(0, len(raw), BLOCK))

        yield Recording([Waveform(c.name, c.samples_per_second, c.units) for c in channels], blocks)
