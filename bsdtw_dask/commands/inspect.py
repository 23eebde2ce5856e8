"""What a run would read from a file, and on what evidence. Nothing is written."""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np

from bsdtw_dask.cohort.intake.jobs import Reading
from bsdtw_dask.methods.engine.epochs import Channel, run_epochs
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.waveform.units import mmhg_per_unit
from bsdtw_dask.names import LOWEST_FS, signal_name
from bsdtw_dask.readers.channels import ChannelInfo, NothingSelected, kind_of, site_of
from bsdtw_dask.readers.companions import read_source
from bsdtw_dask.readers.discovery import InputFile
from bsdtw_dask.readers.formats import registry
from bsdtw_dask.readers.numerics import Readings
from bsdtw_dask.readers.overrides import STATED
from bsdtw_dask.readers.recognition import classify_channels
from bsdtw_dask.readers.recording import Recording, Samples, Waveform, check_size
from bsdtw_dask.storage.signals.coding import Coding

EXCERPT_SECONDS = 600.0
"""So much of a channel, from its first sample that is not missing, shows its values."""
HEADER = "the file's header"
Described = dict[str, Any]


def inspect(source: InputFile, reading: Reading) -> Iterator[Described]:
    """Each of its recordings, as JSON."""
    with registry.errors_naming(source.file):
        for recording in read_source(source, reading.fs):
            yield _recording(source, recording, reading)


def _recording(source: InputFile, recording: Recording, reading: Reading) -> Described:
    available = classify_channels(recording, reading.selection)
    taken = dict[int, str]()
    try:
        taken = reading.selection.apply(available, recording.notices)
    except NothingSelected as error:
        recording.notices.append(str(error))
    fast = [index for index, one in enumerate(available) if one.fs >= LOWEST_FS]
    excerpts = {index: _Excerpt(available[index].fs) for index in fast}
    with ExitStack() as stack:
        readings = Readings(recording, taken, stack)
        counts = Counter[float]()
        for index, samples in recording.blocks(sorted({*fast, *readings.indices})):
            if index in excerpts:
                excerpts[index].add(samples)
            if index in readings.indices:
                readings.add(index, samples)
        for rows in readings.rows():
            counts.update(dict(zip(*np.unique(rows[:, 0], return_counts=True), strict=True)))
    known = [*recording.keys, *["start"] * bool(recording.start)]
    return {
        "file": source.file.url,
        "beside": [file.url for file in (*source.sidecars, *source.companions)],
        "part": recording.part,
        "start": recording.start or None,
        "arrays": recording.evidence.get("structure"),
        "keys": recording.keys,
        "metadata": recording.metadata,
        "evidence": {name: recording.evidence.get(name) or HEADER for name in known},
        "channels": [
            _channel(recording.waveforms[i], available[i], taken.get(i), excerpts[i])
            for i in fast
            if i not in readings.indices or i in readings.waveforms
        ],
        "numerics": [
            {"name": name, "units": units or None, "readings": int(counts[number])}
            for number, (name, units) in enumerate(readings.names)
            if counts[number]
        ],
        "notices": list(dict.fromkeys(recording.notices)),
    }


class _Excerpt:
    """The length of a channel, and its first samples that are not missing."""

    def __init__(self, fs: float) -> None:
        self.fs, self.length, self.missing = fs, 0, 0
        self.samples = np.empty(0)

    def add(self, samples: Samples) -> None:
        self.length += len(samples)
        check_size(self.length, self.fs)
        self.missing += int(np.isnan(samples).sum())
        if not len(self.samples):
            samples = samples[np.logical_or.accumulate(~np.isnan(samples))]
        room = round(EXCERPT_SECONDS * self.fs) - len(self.samples)
        self.samples = np.append(self.samples, samples[:room]) if room else self.samples


def _channel(
    waveform: Waveform, info: ChannelInfo, taken: str | None, excerpt: _Excerpt
) -> Described:
    kind = taken or info.kind
    coding = waveform.coding or Coding()
    site = waveform.site or site_of(waveform.name)
    values = excerpt.samples[np.isfinite(excerpt.samples)]
    units = waveform.units
    why = waveform.evidence.get("units", HEADER if waveform.units else None)
    if taken == "abp":
        with suppress(ZeroDivisionError):
            units, why = _pressure_units(waveform, site, excerpt, why)
    return {
        "name": waveform.name,
        "taken": taken is not None,
        "in_place": bool(waveform.strip and waveform.strip.url),
        "signal": signal_name(kind, site),
        "site": site or None,
        "fs": waveform.fs,
        "units": units or None,
        "scale": coding.scale / coding.gain,
        "offset": -coding.baseline * coding.scale / coding.gain or 0.0,
        "duration": excerpt.length / waveform.fs,
        "missing": excerpt.missing / max(excerpt.length, 1),
        "range": np.percentile(values, [1, 99]).tolist() if len(values) else None,
        "evidence": {
            "signal": _evidence_of_kind(waveform, info, kind),
            "site": STATED if waveform.site else "its name" if site else None,
            "fs": waveform.evidence.get("fs", HEADER),
            "units": why,
            "scale": waveform.evidence.get("scale", HEADER if waveform.coding else None),
        },
    }


def _pressure_units(
    waveform: Waveform, site: str, excerpt: _Excerpt, why: str | None
) -> tuple[str, str | None]:
    """As the engine judges them."""
    samples, stated = excerpt.samples, waveform.units
    channel = Channel(lambda a, b: samples[a:b], waveform.fs, "abp", stated, site=site)
    counts = run_epochs([channel], Settings(), range(1), 1)[1]
    is_pressure = counts.pressure_beats / counts.usable_intervals > 0.5
    if is_pressure:
        return (
            (stated, why) if mmhg_per_unit(stated) else ("mmHg", "its values, which are plainly so")
        )
    return "" if mmhg_per_unit(
        stated
    ) else stated, "its values are not mmHg, so it gets no pressures"


def _evidence_of_kind(waveform: Waveform, info: ChannelInfo, kind: str) -> str | None:
    by_name = kind_of(waveform.name)
    if waveform.signal:
        return STATED
    if kind == by_name or site_of(waveform.name):
        return None if kind == "unknown" else "its name"
    if kind == kind_of(waveform.name, waveform.units):
        return "its name and units"
    return "its signal, which looks like a pulse" if kind == info.kind else "assumed, or --signal"
