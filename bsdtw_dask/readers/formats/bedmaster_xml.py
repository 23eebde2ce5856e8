"""BedMaster's XML export. No entity is expanded, and no other file is fetched."""

import re
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from bsdtw_dask.errors import InputError
from bsdtw_dask.io.location import Location
from bsdtw_dask.methods.waveform.units import COUNTS
from bsdtw_dask.readers.overrides import ReadOptions
from bsdtw_dask.readers.recording import Recording, from_unix, unix_unit
from bsdtw_dask.readers.tables.assembly import Block, assemble
from bsdtw_dask.readers.tables.decoding import open_text
from bsdtw_dask.readers.tables.keyed import Keys, keys_of
from bsdtw_dask.readers.tables.numbers import number_in, parse_samples
from bsdtw_dask.readers.tables.scaling import two_points
from bsdtw_dask.readers.timing.dates import Clock, is_clock, parse_moment
from bsdtw_dask.storage.signals.coding import Coding
from bsdtw_dask.storage.spans import utc_offset

ROOT = re.compile(r"<BedMaster", re.IGNORECASE)
GE_RATE = 240.0
"""Hz. GE's monitors state none."""
IX_PERIOD, IX_SLOW_RATE = 1024, 16
"""Before version 8, blocks from Philips IX last so many ms, and a rate up to this one is false."""
HIGHEST_MARKER = -32753
"""The lowest sixteen counts say that there is no sample."""
LARGEST_ELEMENT, DEEPEST = 2**24, 32
_KEYS = {"Unit": "ward", "Bed": "bed", "PatientID": "subject", "PatientName": "person"}
_FOUND = {role: f"the element {tag}" for tag, role in _KEYS.items()}
_FOUND |= {"time": "CollectionTimeUTC, or else CollectionTime", "scale": "the attribute Cal"}


def is_bedmaster(file: Location) -> bool:
    """Whether it may be. Other XML, such as annotations beside an EDF file, is no recording."""
    try:
        with open_text(file, sample_bytes=4096) as stream:
            return bool(ROOT.search(stream.read(2048)))
    except InputError:
        return False
    except (OSError, EOFError):  # its reader will say why
        return True


def read(file: Location, options: ReadOptions) -> Iterator[Recording]:
    """A recording for each patient who was in the bed."""
    clock, notices = Clock(), list[str]()
    with open_text(file, options.encoding) as stream:
        yield from assemble(_blocks(stream, clock, notices), clock.at, options, notices, _FOUND)


def _blocks(stream: IO[str], clock: Clock, notices: list[str]) -> Iterator[Block]:
    whose, family = dict[str, str](), ""
    for element in _elements(stream, notices):
        if element.tag in _KEYS:
            whose[_KEYS[element.tag]] = element.text or ""
        elif element.tag in ("Family", "FamilyType"):
            family = (element.text or "").strip()
        elif element.tag in ("Waveforms", "VitalSigns"):
            known = {r: t for r, t in whose.items() if r != "person" or not whose.get("subject")}
            parse = partial(_waveforms, family) if element.tag == "Waveforms" else _vital_signs
            try:
                yield from parse(element, keys_of(known), _start(element, clock))
            except (ValueError, OverflowError) as error:
                raise InputError(f"in {element.tag}, {error}; correct or remove it") from None


class _Counted:
    """A text of which only so much may be read before `count` is set back."""

    def __init__(self, stream: IO[str]) -> None:
        self._stream, self.count, self.has_ended = stream, 0, False

    def read(self, size: int) -> str:
        self.count += len(text := self._stream.read(size))
        if self.count > LARGEST_ELEMENT:
            raise InputError(
                f"an element is over {LARGEST_ELEMENT} characters long; check the file"
            )
        self.has_ended = not text
        return text


def _elements(stream: IO[str], notices: list[str]) -> Iterator[Any]:
    """Each as it ends. One that is not within a group of signals is then forgotten."""
    source, above = _Counted(stream), list[Any]()
    try:
        for event, element in ElementTree.iterparse(source, ("start", "end"), forbid_dtd=True):
            if event == "start":
                above.append(element)
                if not ROOT.match(f"<{above[0].tag}") or len(above) > DEEPEST:
                    raise InputError("it is XML, but not BedMaster's; check the file and its name")
                continue
            above.pop()
            if above and not any(one.tag in ("Waveforms", "VitalSigns") for one in above):
                yield element
                above[-1].remove(element)
                source.count = 0
    except DefusedXmlException:
        raise InputError("it declares a document type, which is never read; remove that") from None
    except ElementTree.ParseError as error:
        if not (source.has_ended and above):
            raise InputError(f"it is not well-formed XML ({error}); export it again") from None
        notices.append(
            "it is cut short, as while it is being written; what it holds so far is read"
        )


def _start(element: Any, clock: Clock) -> float:
    """BedMaster writes the month first, or a Unix time."""
    universal = element.get("CollectionTimeUTC") or element.get("TimeUTC")
    text = universal or element.get("CollectionTime") or element.get("Time") or ""
    if not is_clock(text) and (unit := unix_unit(number := number_in(text))):
        return clock.seconds(from_unix(number * unit))
    moment = parse_moment(text, "mdy") if universal else ""
    return clock.seconds(f"{moment}Z" if moment and utc_offset(moment) is None else text, "mdy")


def _waveforms(family: str, group: Any, keys: Keys, start: float) -> Iterator[Block]:
    """`SampleRate` counts the samples in `SamplePeriodInMsec`, which came with version 8."""
    for wave in group.iter("WaveformData"):
        samples = parse_samples(wave.text or "")
        samples[samples <= HIGHEST_MARKER] = np.nan
        count, period = float(wave.get("SampleRate") or GE_RATE), wave.get("SamplePeriodInMsec")
        if family == "PhilipsIX" and not period:
            count, period = len(samples) if count <= IX_SLOW_RATE else count, IX_PERIOD
        fs, coding = 1000 * count / (float(period or 0) or 1000), calibration(wave.get("Cal", ""))
        units = wave.get("UOM", "") if coding else COUNTS
        name = wave.get("Label") or wave.get("Channel") or "unnamed"
        yield Block(keys, name, start, samples, fs, units, coding, wave.get("ID", ""))


def calibration(cal: str) -> Coding | None:
    """`Cal` lists two values, and then their two counts."""
    points = parse_samples(cal).tolist()
    return two_points(*points[2:], *points[:2]) if len(points) == 4 else None


def _vital_signs(group: Any, keys: Keys, start: float) -> Iterator[Block]:
    """A word or a marker is no reading."""
    for sign in group:
        name, value = sign.findtext("Parameter") or sign.findtext("Par"), sign.find("Value")
        if name and value is not None and (number := number_in(value.text)) > HIGHEST_MARKER:
            yield Block(keys, name.strip(), start, np.array([number]), None, value.get("UOM", ""))
