"""The task that copies sources into a cohort store."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from bsdtw_dask.errors import InputError
from bsdtw_dask.readers.accelerometer import read_source
from bsdtw_dask.readers.channels import NothingSelected, Selection
from bsdtw_dask.readers.discovery import Source
from bsdtw_dask.readers.formats import registry
from bsdtw_dask.readers.recognition import classify_channels
from bsdtw_dask.readers.recording import Recording, Samples, check_size
from bsdtw_dask.storage import location
from bsdtw_dask.storage.catalogue import RecordingEntry, fingerprint
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.remote import at_once
from bsdtw_dask.storage.signals import SignalWriter

JOURNAL = "journal"
"""Receipts of an ingest in progress, so that it can resume."""


@dataclass(frozen=True)
class Reading:
    """How sources are read."""

    fs: float | None
    selection: Selection
    salt: str = ""
    """Keeps new arrays apart from those of the same sources that they are to replace."""

    def stamp(self, source: Source) -> str:
        """Changes if reading `source` again might give something else."""
        chosen = dataclasses.astuple(self.selection)  # without `ecg`, as format 1 had it
        return fingerprint(source.stamp, (self.fs, chosen if self.selection.ecg else chosen[:-1]))


@dataclass(slots=True)
class Receipt:
    """What became of a source. Its recordings have no names yet."""

    source: str
    entries: list[RecordingEntry] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    status: str = "ok"
    reason: str = ""
    out_of_reach: bool = False


class _Opened(NamedTuple):
    recording: Recording
    kinds: dict[int, str]


def crosses_network(cohort: Location, sources: list[Source]) -> bool:
    """Whether copying them will wait for requests."""
    return cohort.is_remote or any(source.file.is_remote for source in sources)


def copy_sources(cohort: Location, reading: Reading, sources: list[Source]) -> list[Receipt]:
    """A source that cannot be read is reported in its receipt. Only a failed write raises."""
    copy = partial(_copy_patiently, cohort, reading)
    receipts = at_once(copy, sources, crosses_network(cohort, sources))
    if entries := [entry.to_json() for receipt in receipts for entry in receipt.entries]:
        name = fingerprint([(source.file.url, reading.stamp(source)) for source in sources])
        (cohort / JOURNAL / f"{name}.json").write_json(entries)
    return receipts


def journalled(cohort: Location) -> dict[tuple[str, str], dict[str, RecordingEntry]]:
    """The recordings that an interrupted ingest had copied, by source and stamp, then by part."""
    found: dict[tuple[str, str], dict[str, RecordingEntry]] = {}
    for name in (cohort / JOURNAL).children():
        try:
            entries = (cohort / JOURNAL / name).read_json() if name.endswith(".json") else []
        except ValueError:  # cut short by a power failure; the work is done again
            continue
        for entry in map(RecordingEntry.from_json, entries):
            found.setdefault((entry.source, entry.stamp), {})[entry.part] = entry
    return found


def _copy_patiently(cohort: Location, reading: Reading, source: Source) -> Receipt:
    """A source that is out of reach fails, unless the store is too: that is the network's fault."""
    token = location.known.set(dict(source.known))
    try:
        if (receipt := _copy(cohort, reading, source)).out_of_reach and cohort.is_remote:
            (cohort / "zarr.json").read()
            return _copy(cohort, reading, source)
        return receipt
    finally:
        location.known.reset(token)


def _copy(cohort: Location, reading: Reading, source: Source) -> Receipt:
    url, stamp = source.file.url, reading.stamp(source)
    receipt, writers = Receipt(url), dict[int, SignalWriter]()
    try:
        for opened, block in _read(source, reading, receipt.notices):
            recording, kinds = opened
            writers = writers or {
                i: SignalWriter(
                    cohort,
                    fingerprint(url, stamp, recording.part, i, reading.salt),
                    recording.waveforms[i].fs,
                    recording.waveforms[i].coding,
                )
                for i in kinds
            }
            if block is not None:
                writers[block[0]].append(block[1])
                continue
            channels = tuple(
                writer.close(recording.waveforms[i].name, kinds[i], recording.waveforms[i].units)
                for i, writer in writers.items()
            )
            about = recording.part, stamp, recording.start, recording.metadata
            receipt.entries.append(
                RecordingEntry("", "", url, *about, channels, recording.metadata)
            )
            receipt.notices += [n for n in recording.notices if n not in receipt.notices]
            writers = {}
    except InputError as error:
        status = "skipped" if isinstance(error, NothingSelected) or source.optional else "failed"
        return Receipt(
            url, [], [], status, str(error), isinstance(error, registry.SourceUnreachableError)
        )
    return receipt


def _read(
    source: Source, reading: Reading, notices: list[str]
) -> Iterator[tuple[_Opened, tuple[int, Samples] | None]]:
    """Each recording's blocks, and then None.

    As a generator it names the file in errors of reading alone, and not in those of the writer.
    """
    with registry.errors_naming(source.file):
        lacks, taken = list[str](), False
        for recording in read_source(source, reading.fs):
            available = classify_channels(recording, reading.selection)
            try:
                kinds, taken = reading.selection.apply(available, recording.notices), True
            except NothingSelected as error:
                lacks.append(f"{recording.part}: {error}" if recording.part else str(error))
                continue
            opened = _Opened(recording, reading.selection.with_motion_channels(available, kinds))
            counts = dict.fromkeys(opened.kinds, 0)
            for index, samples in recording.blocks(list(opened.kinds)):
                counts[index] += len(samples)
                check_size(counts[index], available[index].fs)
                yield opened, (index, samples)
            yield opened, None
        if not taken:
            raise NothingSelected(lacks[0] if lacks else "it holds no recording; check the file")
        notices += [
            f"{len(lacks)} of its recordings are left out, such as {lack}" for lack in lacks[:1]
        ]
