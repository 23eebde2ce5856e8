"""The task that copies sources into a cohort store."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from bsdtw_dask.dataflow.jobs import FAILURE, Outcomes, Workplace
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
from bsdtw_dask.storage.signals import SignalWriter, flush_signals

Sources = dict[str, Source]


@dataclass(frozen=True)
class Reading:
    """How sources are read."""

    fs: float | None
    selection: Selection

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

    def to_json(self) -> dict[str, Any]:
        """As a job's outcome."""
        entries = [entry.to_json() for entry in self.entries]
        outcome = {"entries": entries, "notices": self.notices, "status": self.status}
        return outcome | {FAILURE: self.reason}

    @classmethod
    def from_json(cls, source: Source, outcome: dict[str, Any]) -> "Receipt":
        """The reverse. Of a source that killed its worker, the outcome says only that."""
        if "status" not in outcome:
            return cls(source.file.url, [], [], "failed", f"{source.file}: {outcome[FAILURE]}")
        entries = list(map(RecordingEntry.from_json, outcome["entries"]))
        return cls(
            source.file.url, entries, outcome["notices"], outcome["status"], outcome[FAILURE]
        )


class _Opened(NamedTuple):
    recording: Recording
    kinds: dict[int, str]


def crosses_network(cohort: Location, sources: list[Source]) -> bool:
    """Whether copying them will wait for requests."""
    return cohort.is_remote or any(source.file.is_remote for source in sources)


def copy_sources(work: Workplace, cohort: Location, reading: Reading, jobs: Sources) -> Outcomes:
    """A source that cannot be read is reported in its outcome. Only a failed write raises."""
    copy = partial(_copy_patiently, work, cohort, reading)
    receipts = at_once(copy, jobs.values(), crosses_network(cohort, list(jobs.values())))
    flush_signals(cohort, (c for one in receipts for entry in one.entries for c in entry.channels))
    return {key: receipt.to_json() for key, receipt in zip(jobs, receipts, strict=True)}


def _copy_patiently(work: Workplace, cohort: Location, reading: Reading, source: Source) -> Receipt:
    """A source that is out of reach fails, unless the store is too: that is the network's fault."""
    token = location.known.set(dict(source.known))
    try:
        receipt = _copy(cohort, work.generation, reading, source)
        if receipt.out_of_reach and cohort.is_remote:
            (work.store / "zarr.json").exists()
            return _copy(cohort, work.generation, reading, source)
        return receipt
    finally:
        location.known.reset(token)


def _copy(cohort: Location, generation: int, reading: Reading, source: Source) -> Receipt:
    url, stamp = source.file.url, reading.stamp(source)
    receipt, writers, every = Receipt(url), dict[int, SignalWriter](), list[SignalWriter]()
    try:
        for (recording, kinds), block in _read(source, reading, receipt.notices):
            waveforms = recording.waveforms
            if not writers:
                writers = {
                    i: SignalWriter(cohort, generation, waveforms[i].fs, waveforms[i].coding)
                    for i in kinds
                }
                every += writers.values()
            if block is not None:
                writers[block[0]].append(block[1])
                continue
            channels = tuple(
                writer.close(waveforms[i].name, kinds[i], waveforms[i].units)
                for i, writer in writers.items()
            )
            about = recording.part, stamp, recording.start, recording.metadata
            receipt.entries.append(
                RecordingEntry("", "", url, *about, channels, recording.metadata)
            )
            receipt.notices += [n for n in recording.notices if n not in receipt.notices]
            writers = {}
    except InputError as error:
        for writer in every:
            writer.discard()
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
