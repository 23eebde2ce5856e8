"""WFDB records: one segment or many, each channel at its own rate."""

import itertools
import shutil
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.io.remote import READ_AHEAD
from bsdtw_dask.io.scratch import scratch_folder
from bsdtw_dask.methods.waveform.units import mmhg_per_unit
from bsdtw_dask.readers.formats.wfdb_header import Header, SignalLine, read_header
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import (
    BLOCK,
    Blocks,
    Recording,
    Waveform,
    check_gap,
    check_size,
    local_copy,
    missing_blocks,
)
from bsdtw_dask.storage.signals.coding import Coding

_BYTES_A_SAMPLE = {"8": 1, "80": 1, "212": 1.5, "310": 4 / 3, "311": 4 / 3, "24": 3, "32": 4}
_FLAC = ("508", "516", "524")


class Segment(NamedTuple):
    """A stretch of a record; a gap if it has no header."""

    header: Header | None
    frames: int


def read(file: Location, options: ReadOptions) -> Iterator[Recording]:
    """The record of a header file."""
    header, notices = read_header(file), list[str]()
    check_size(header.frames, header.fs)
    if header.signals or not header.announced:
        layout, segments = header, [Segment(header, _frames(file.parent, header))]
    else:
        layout, segments = _segments(file.parent, header, notices)
    waveforms = []
    for index, signal in enumerate(layout.signals):
        check_size(sum(s.frames for s in segments) * signal.per_frame, header.fs * signal.per_frame)
        about = header.fs * signal.per_frame, signal.units, _coding(layout, index, segments)
        waveforms.append(Waveform(signal.name or f"signal {index}", *about))

    def blocks(chosen: Sequence[int]) -> Blocks:
        for segment in segments:
            yield from _blocks(file.parent, segment, layout, chosen)

    recording = Recording(waveforms, blocks, header.start, header.metadata_fields, notices=notices)
    recording.origin, recording.time_unit = header.origin, 1 / header.counter_fs
    yield recording


def _stored_signals(header: Header | None) -> dict[tuple[str, int], int]:
    """The place of each signal that has samples."""
    signals = header.signals if header else []
    return {name: k for k, name in enumerate(_numbered(signals)) if not signals[k].is_null}


def _numbered(signals: Sequence[SignalLine]) -> list[tuple[str, int]]:
    """Each signal's name and its count so far, since two channels may share a name."""
    names = [signal.name for signal in signals]
    return [(name, names[:index].count(name)) for index, name in enumerate(names)]


def _coding(layout: Header, index: int, segments: list[Segment]) -> Coding | None:
    """The coding of a channel in the first segment that has it."""
    wanted = _numbered(layout.signals)[index]
    for header, frames in segments:
        if header and frames and wanted in (held := _stored_signals(header)):
            return _coding_of(header.signals[held[wanted]])
    return None


def _coding_of(signal: SignalLine) -> Coding:
    return Coding(float(signal.baseline), gain=signal.gain)


def _files(header: Header) -> dict[str, list[int]]:
    """The signals in each file."""
    files: dict[str, list[int]] = {}
    for place in _stored_signals(header).values():
        files.setdefault(header.signals[place].file, []).append(place)
    return files


def _frames(folder: Location, header: Header) -> int:
    """A segment's length, checked against its signal files or, if it has none, taken from them."""
    frames = header.frames or None
    for name, places in _files(header).items():
        first = header.signals[places[0]]
        try:
            size = (folder / name).size() - first.offset
        except FileNotFoundError:
            raise InputError(
                f"its signal file {name} is missing; put it beside the header"
            ) from None
        if first.format not in _FLAC:
            samples = int(size / _BYTES_A_SAMPLE.get(first.format, 2) + 0.01)
            held = samples // sum(header.signals[place].per_frame for place in places)
            if frames is not None and held < frames:
                raise InputError(
                    f"the header claims {frames} samples but {name} holds {max(held, 0)}, so it is "
                    "truncated; copy it again"
                )
            frames = frames or held
    if frames is None and _files(header):
        raise InputError("a FLAC record needs its length in the header; add it")
    return frames or 0


def _segments(folder: Location, record: Header, notices: list[str]) -> tuple[Header, list[Segment]]:
    """The header that lists the channels, and the segments. One that is absent becomes a gap."""
    layout, segments, absent = None, [], []
    for name, frames in record.segments:
        try:
            header = None if name == "~" else read_header(folder / f"{name}.hea")
            if header and frames and _frames(folder, header) < frames:
                raise InputError("shorter than the record says")
        except (FileNotFoundError, InputError):
            if not frames:
                raise InputError(f"its layout header {name}.hea is missing or damaged") from None
            absent.append(name)
            header = None
        if name == "~":
            check_gap(frames / record.fs, "in a gap segment")
        layout = layout or header
        segments.append(Segment(header, frames))
    listed = sum(frames for _, frames in record.segments)
    if len(segments) < record.announced or listed < record.frames:
        notices.append(
            f"its header announces {record.announced} segments and {record.frames} samples, but "
            f"lists {len(segments)} and {listed}; those are read"
        )
    while absent and segments and not (segments[-1].header and segments[-1].frames):
        segments.pop()
    names = ", ".join(absent[:5]) + (f" ... {absent[-1]}" if len(absent) > 5 else "")
    lack = f"{len(absent) or 'all'} of its segments are missing or truncated ({names})"
    if not segments or not layout:
        raise InputError(f"{lack}; put them beside the header")
    if absent:
        notices.append(f"{lack}; the rest is read")
    return layout, segments


def _blocks(folder: Location, segment: Segment, layout: Header, chosen: Sequence[int]) -> Blocks:
    header, frames = segment
    held = _stored_signals(segment.header)
    names = _numbered(layout.signals)
    present = {held[names[index]]: index for index in chosen if names[index] in held}
    for index in chosen:
        if index not in present.values():
            yield from missing_blocks(index, frames * layout.signals[index].per_frame)
    for name, places in _files(header).items() if header and frames else ():
        assert header
        if not (wanted := [k for k, place in enumerate(places) if place in present]):
            continue
        signals, factors = [header.signals[place] for place in places], {}
        for k in wanted:
            factors[k] = _unit_factor(signals[k], layout.signals[present[places[k]]])
        plain = all(signal.format == "16" and not signal.skew for signal in signals)
        for k, samples in (_read_format_16 if plain else _read_with_wfdb)(
            folder / name, signals, frames, wanted
        ):
            yield present[places[k]], samples if factors[k] == 1 else samples * factors[k]


def _unit_factor(signal: SignalLine, listed: SignalLine) -> float:
    """What turns a segment's units into the record's, if both are a pressure's."""
    if signal.per_frame != listed.per_frame:
        raise InputError(f"{signal.name} changes its rate between segments; read them singly")
    own, wanted = mmhg_per_unit(signal.units), mmhg_per_unit(listed.units)
    return own / wanted if own and wanted else 1.0


def _read_format_16(
    file: Location, signals: list[SignalLine], frames: int, wanted: list[int]
) -> Blocks:
    """Format 16 is bare integers, which need neither the library nor a local copy."""
    borders = np.cumsum([0, *(signal.per_frame for signal in signals)]).tolist()
    width, size = borders[-1], 2 * borders[-1]
    step, offset = max(READ_AHEAD // size, 1), signals[0].offset
    for first in range(0, frames, step):
        content = file.read(offset + size * first, offset + size * min(first + step, frames))
        rows = np.frombuffer(content, "<i2").reshape(min(step, frames - first), width)
        for row, k in itertools.product(range(0, len(rows), 2 * BLOCK), wanted):
            counts = rows[row : row + 2 * BLOCK, borders[k] : borders[k + 1]]
            yield k, _coding_of(signals[k]).decode(counts.ravel())


def _read_with_wfdb(
    file: Location, signals: list[SignalLine], frames: int, wanted: list[int]
) -> Blocks:
    """Read with the wfdb package, under a header of our own that it cannot misparse."""
    import wfdb

    lines = [f"record {len(signals)} 1 {frames}"] + [
        f"data.dat {s.format}x{s.per_frame}:{s.skew}+{s.offset} {s.gain!r}({s.baseline})/u 0 0 "
        f"{s.initial} 0 0 s{k}"
        for k, s in enumerate(signals)
    ]
    step = max(2 * BLOCK // sum(signal.per_frame for signal in signals), 1)
    step = frames if signals[0].format == "8" else step  # differences are summed from the start
    with local_copy(file) as path, scratch_folder() as folder:
        (folder / "record.hea").write_text("\n".join(lines))
        try:
            (folder / "data.dat").symlink_to(path)
        except OSError:  # as on Windows without the right
            shutil.copyfile(path, folder / "data.dat")
        for first in range(0, frames, step):
            stop = min(first + step, frames)
            record = wfdb.rdrecord(f"{folder}/record", first, stop, wanted, smooth_frames=False)
            yield from zip(wanted, record.e_p_signal, strict=True)
