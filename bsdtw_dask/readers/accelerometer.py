"""A PPG's file together with the accelerometer's file that its device writes beside it."""

import dataclasses
import datetime
from collections.abc import Iterator
from contextlib import closing

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.channels import is_accelerometer
from bsdtw_dask.readers.discovery import Source
from bsdtw_dask.readers.formats import registry
from bsdtw_dask.readers.recording import Recording, merge_channels

LARGEST_OFFSET = 3600.0
"""Seconds between the starts of two files that are still one session."""


def read_source(source: Source, fs: float | None) -> Iterator[Recording]:
    """A source's recordings. If its accelerometer cannot be used, they only get a notice."""
    for recording in registry.read(source.file, source.reader, fs):
        if source.accelerometer is None or recording.part:
            yield recording
            continue
        with closing(registry.read(source.accelerometer, source.reader, None)) as opened:
            try:
                with registry.errors_naming(source.accelerometer):
                    recording = _with_accelerometer(recording, next(opened))
            except registry.SourceUnreachableError:
                raise
            except InputError as error:
                recording.notices.append(f"its accelerometer is not used: {error}")
            yield recording


def _with_accelerometer(pulse: Recording, motion: Recording) -> Recording:
    offset = _offset(pulse.start, motion.start)
    axes = [
        w if is_accelerometer(w.name) else w._replace(name=f"ACC {w.name}")
        for w in motion.waveforms
    ]

    return merge_channels(pulse, dataclasses.replace(motion, waveforms=axes), offset)


def _offset(pulse: str, motion: str) -> float:
    """Seconds by which the accelerometer starts later. Files without dates start together."""
    if not (pulse or motion):
        return 0.0
    try:
        first, second = map(datetime.datetime.fromisoformat, (pulse, motion))
        offset = (second - first).total_seconds()
    except (ValueError, TypeError):
        raise InputError(
            "the two files state their starts differently; export them again"
        ) from None
    if abs(offset) > LARGEST_OFFSET:
        raise InputError(f"it starts {abs(offset) / 3600:.0f} h from the PPG; check both files")
    return offset
