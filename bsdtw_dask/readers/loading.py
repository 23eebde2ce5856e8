"""One whole recording in memory, for scripts and for xarray."""

import logging
from typing import NamedTuple

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import PathLike
from bsdtw_dask.readers.channels import kind_of
from bsdtw_dask.readers.companions import read_source
from bsdtw_dask.readers.discovery import discover
from bsdtw_dask.readers.formats import registry
from bsdtw_dask.readers.recording import Samples

logger = logging.getLogger(__name__)


class LoadedChannel(NamedTuple):
    """A channel and its samples."""

    name: str
    signal: str
    fs: float
    units: str
    samples: Samples


class LoadedRecording(NamedTuple):
    """A recording and its samples."""

    channels: list[LoadedChannel]
    start: str
    metadata: dict[str, str]


def load(path: PathLike, fs: float | None = None) -> LoadedRecording:
    """Read a file that holds one recording."""
    source, *others = discover([path])
    loaded: list[LoadedRecording] = []
    with registry.errors_naming(source.file):
        for recording in read_source(source, fs):
            if loaded or others:
                raise InputError("there are several recordings here; use ingest, then open_cohort")
            blocks = [[np.empty(0)] for _ in recording.waveforms]
            for index, samples in recording.blocks(range(len(blocks))):
                blocks[index].append(samples)
            channels = [
                LoadedChannel(name, kind_of(name, units), rate, units, np.concatenate(parts))
                for (name, rate, units, *_), parts in zip(recording.waveforms, blocks, strict=True)
            ]
            loaded.append(LoadedRecording(channels, recording.start, recording.metadata))
            for notice in recording.notices:
                logger.warning("%s: %s", source.file, notice)
    return loaded[0]
