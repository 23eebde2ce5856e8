"""WFDB records: one segment or many, each channel at its own rate."""

import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import wfdb

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.formats.wfdb_header import specification, text_of
from bsdtw_dask.readers.recording import (
    BLOCK,
    Blocks,
    Recording,
    Waveform,
    check_gap,
    check_size,
    gap,
)
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.signals import Coding

_BYTES_A_SAMPLE = {"8": 1, "80": 1, "212": 1.5, "310": 4 / 3, "311": 4 / 3, "24": 3, "32": 4}
_FLAC = ("508", "516", "524")
_FACTS = re.compile(r"<(age|sex|location)>:\s*([\w.]+)", re.IGNORECASE)


class Segment(NamedTuple):
    """A stretch of a record; a gap if it has no header."""

    file: Location | None
    header: Any
    frames: int


def read(file: Location, fs: float | None) -> Iterator[Recording]:
    """The record of a header file."""
    with tempfile.TemporaryDirectory(prefix="bsdtw-") as folder:
        workspace, notices = Path(folder), list[str]()
        header = _header(file, workspace)
        check_size(header.sig_len or 0, header.fs)
        if isinstance(header, wfdb.MultiRecord):
            layout, segments = _segments(file, header, workspace, notices)
        else:
            layout, segments = header, [Segment(file, header, _frames(file, header))]
        waveforms = [
            Waveform(name or f"signal {index}", float(header.fs * per_frame), units or "")
            for index, (name, per_frame, units) in enumerate(
                zip(
                    layout.sig_name or (),
                    layout.samps_per_frame or (),
                    layout.units or (),
                    strict=True,
                )
            )
        ]
        for index, waveform in enumerate(waveforms):
            waveforms[index] = waveform._replace(coding=_coding(layout, index, segments))
            check_size(sum(s.frames for s in segments) * waveform.fs / header.fs, waveform.fs)

        def blocks(chosen: Sequence[int]) -> Blocks:
            for segment in segments:
                yield from _blocks(segment, layout, chosen, workspace)

        start = header.base_datetime.isoformat() if header.base_datetime else ""
        facts = {key.lower(): value for key, value in _FACTS.findall(" ".join(header.comments))}
        yield Recording(waveforms, blocks, start, facts, notices=notices)


def _coding(layout: Any, index: int, segments: list[Segment]) -> Coding | None:
    """That of the first segment which has the channel."""
    wanted = _numbered(layout.sig_name)[index]
    for header in (segment.header for segment in segments if segment.header and segment.frames):
        if wanted in (held := _numbered(header.sig_name)):
            place = held.index(wanted)
            return Coding(float(header.baseline[place]), gain=float(header.adc_gain[place]) or 1.0)
    return None


def _header(file: Location, workspace: Path) -> Any:
    """Wfdb reads a copy, so that neither a URL nor an odd character in the path can upset it."""
    lines = specification(file)
    if not lines or len(lines[0]) < 2 or not lines[0][1].isdigit():
        raise InputError(f"{file.name} is not a WFDB header; check the file and its name")
    if len(lines[0]) > 2 and not re.fullmatch(r"[\d.]+([/(].*)?", lines[0][2]):
        raise InputError(f"its header gives the rate {lines[0][2]!r}; correct it")
    if "/" not in lines[0][0] and len(lines) - 1 != int(lines[0][1]):
        raise InputError(
            f"{file.name} announces {lines[0][1]} signals but describes {len(lines) - 1}; "
            "copy it again"
        )
    (workspace / "record.hea").write_text(text_of(file), "utf-8")
    return wfdb.rdheader(str(workspace / "record"))


def _frames(file: Location, header: Any) -> int:
    """A segment's length, checked against its signal files or, if it has none, taken from them."""
    frames = header.sig_len or None
    for name in dict.fromkeys(header.file_name or ()):
        members = [index for index, other in enumerate(header.file_name) if other == name]
        try:
            size = file.fs.size((file.parent / name).url) - (header.byte_offset[members[0]] or 0)
        except FileNotFoundError:
            raise InputError(
                f"its signal file {name} is missing; put it beside the header"
            ) from None
        if header.fmt[members[0]] not in _FLAC:
            width = _BYTES_A_SAMPLE.get(header.fmt[members[0]], 2)
            held = int(size / width + 0.01) // sum(header.samps_per_frame[i] for i in members)
            if frames is not None and held < frames:
                raise InputError(
                    f"the header claims {frames} samples but {name} holds {max(held, 0)}, so it is "
                    "truncated; copy it again"
                )
            frames = frames or held
    if frames is None and header.n_sig:
        raise InputError("a FLAC record needs its length in the header; add it")
    return frames or 0


def _segments(
    file: Location, record: Any, workspace: Path, notices: list[str]
) -> tuple[Any, list[Segment]]:
    """The header that lists the channels, and the segments. One that is absent becomes a gap."""
    layout, segments, absent = None, [], []
    for name, frames in zip(record.seg_name, record.seg_len, strict=True):
        part, header = file.parent / f"{name}.hea", None
        try:
            header = None if name == "~" else _header(part, workspace)
            if header and frames and _frames(part, header) < frames:
                raise InputError("shorter than the record says")
        except (FileNotFoundError, InputError):
            if not frames:
                raise InputError(f"its layout header {part.name} is missing or damaged") from None
            absent.append(name)
            header = None
        if name == "~":
            check_gap(frames / record.fs, "in a gap segment")
        layout = layout or header
        segments.append(Segment(part if header else None, header, int(frames)))
    if absent:
        while segments and not (segments[-1].header and segments[-1].frames):
            segments.pop()
        listed = ", ".join(absent[:5]) + (f" ... {absent[-1]}" if len(absent) > 5 else "")
        lack = f"{len(absent)} of its segments are missing or truncated ({listed})"
        if not segments:
            raise InputError(f"{lack}; put them beside the header")
        notices.append(f"{lack}; the rest is read")
    return layout, segments


def _blocks(segment: Segment, layout: Any, chosen: Sequence[int], workspace: Path) -> Blocks:
    held = _numbered(segment.header.sig_name) if segment.header else []
    names = _numbered(layout.sig_name)
    present = {index: held.index(names[index]) for index in chosen if names[index] in held}
    for index in chosen:
        if index not in present:
            yield from gap(index, segment.frames * layout.samps_per_frame[index])
        elif (
            segment.frames
            and segment.header.samps_per_frame[present[index]] != layout.samps_per_frame[index]
        ):
            raise InputError(
                f"{names[index][0]} changes its rate between segments; read them singly"
            )
    if not present or not segment.frames:
        return
    step = max(2 * BLOCK // sum(segment.header.samps_per_frame), 1)
    if "8" in segment.header.fmt:  # differences can only be summed from the start
        step = segment.frames
    with _laid_out(segment, workspace) as name:
        for first in range(0, segment.frames, step):
            stop = min(first + step, segment.frames)
            record = wfdb.rdrecord(name, first, stop, list(present.values()), smooth_frames=False)
            yield from zip(present, record.e_p_signal, strict=True)


def _numbered(names: Sequence[str]) -> list[tuple[str, int]]:
    """Two channels may share a name."""
    return [(name, names[:index].count(name)) for index, name in enumerate(names)]


@contextmanager
def _laid_out(segment: Segment, workspace: Path) -> Iterator[str]:
    """Put a segment in the workspace, under a header that states its length."""
    assert segment.file
    _, *signals = specification(segment.file)
    first = (
        f"record {len(signals)} {segment.header.fs:f} {segment.header.sig_len or segment.frames}"
    )
    (workspace / "record.hea").write_text("\n".join([first, *map(" ".join, signals)]), "utf-8")
    copies = {workspace / name: segment.file.parent / name for name in segment.header.file_name}
    for copy, original in copies.items():
        if not original.is_local:
            original.fs.get_file(original.url, str(copy))
            continue
        try:
            copy.symlink_to(original.url)
        except OSError:  # as on Windows without the right
            shutil.copyfile(original.url, copy)
    yield str(workspace / "record")
    for copy in copies:
        copy.unlink()
