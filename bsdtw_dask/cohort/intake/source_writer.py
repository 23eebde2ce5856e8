"""Writing one recording of a file as a source."""

import json
from collections.abc import Iterator
from typing import NamedTuple, TypeVar

from msgspec.structs import replace

from bsdtw_dask.cohort.assembly.rules import all_of
from bsdtw_dask.cohort.intake import scanning
from bsdtw_dask.cohort.intake.jobs import Job, Shared
from bsdtw_dask.cohort.intake.placing import with_keys
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location
from bsdtw_dask.readers.formats import registry
from bsdtw_dask.readers.numerics import Readings
from bsdtw_dask.readers.recording import LONGEST_SECONDS, Blocks, Recording, check_size
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue.channels import ChannelEntry
from bsdtw_dask.storage.catalogue.sources import Source
from bsdtw_dask.storage.signals import probes
from bsdtw_dask.storage.signals.numerics import write_numerics
from bsdtw_dask.storage.signals.updating import UpdatingWriter, Verdict
from bsdtw_dask.storage.signals.writer import SignalWriter

Block = TypeVar("Block")


class Opened(NamedTuple):
    """A recording, the kind of each waveform that is taken, and its numerics."""

    recording: Recording
    kinds: dict[int, str]
    readings: Readings


def _described(job: Job, recording: Recording, zone: str) -> Source:
    """A source, as far as it is known before its samples are read."""
    file = job.file
    return Source(
        file.origin,
        file.file.url,
        part=recording.part,
        stamp=file.stamp,
        start=recording.start,
        has_stamps=recording.has_stamps,
        steps=tuple(recording.steps),
        zone=zone,
        path=job.path,
        fields=with_keys(job.fields, recording.keys, recording.part),
        keys=recording.keys,
        header=recording.metadata,
        stated=json.dumps(file.stated, sort_keys=True),
        members=tuple(fingerprint(member.url) for member in file.members),
    )


class SourceWriter:
    """Writes one recording of a file, without the seconds of those who have withdrawn."""

    def __init__(self, task: Shared, job: Job, opened: Opened) -> None:
        rules, recording = task.rules, opened.recording
        self._target, self._file = task.target, job.file.file
        self._source = source = _described(job, recording, rules.arrangement.timezone)
        self._earlier = job.earlier_of(source)
        self._is_of_a_bed = bool(rules.bed_of(source))
        self._blank = rules.possibly_withdrawn(source, LONGEST_SECONDS) if self._is_of_a_bed else []
        if self._earlier and self._is_of_a_bed:
            self._blank = spans.union([*self._blank, *all_of(rules.recognised(self._earlier))])
        copied = [
            k for k in opened.kinds if not (task.reading.in_place and self._may_stay(opened, k))
        ]
        self._writers = {index: self._writer(opened, index) for index in copied}
        self._probers = {index: probes.Prober() for index in copied if task.reading.finds_twins}

    def _may_stay(self, opened: Opened, index: int) -> bool:
        strip, earlier = opened.recording.waveforms[index].strip, self._stored(opened, index)
        return bool(
            strip and strip.url and not self._blank and (not earlier or earlier.is_in_place)
        )

    def _stored(self, opened: Opened, index: int) -> ChannelEntry | None:
        waveform = opened.recording.waveforms[index]
        return channel_of(self._earlier, waveform.name, waveform.units, len(opened.kinds))

    def _writer(self, opened: Opened, index: int) -> SignalWriter | UpdatingWriter:
        waveform = opened.recording.waveforms[index]
        fs, coding, earlier = waveform.fs, waveform.coding, self._stored(opened, index)
        earlier = None if earlier and earlier.is_in_place else earlier
        cohort, generation = self._target.cohort, self._target.generation
        if earlier or self._blank or generation is None:
            return UpdatingWriter(cohort, generation, fs, coding, earlier, self._blank)
        return SignalWriter(cohort, generation, fs, coding, self._target.packer)

    def write(self, opened: Opened) -> Source:
        """Copy its samples. A bed's readings beyond the ends of its signals may be anyone's."""
        for index, samples in _named_errors(self._file, _blocks(opened, list(self._writers))):
            self._writers[index].append(samples)
            if index in self._probers:
                self._probers[index].append(samples)
        channels = tuple(self._closed(opened, index) for index in opened.kinds)
        found = {opened.recording.waveforms[k].name: one.probes for k, one in self._probers.items()}
        source = replace(self._source, channels=channels, probes=probes.of_source(channels, found))
        whole = [(0.0, source.seconds)]
        kept = spans.without(whole, self._blank) if self._is_of_a_bed else None
        rows = _named_errors(self._file, opened.readings.rows())
        cohort, generation = self._target.cohort, self._target.generation
        numerics = write_numerics(cohort, generation, opened.readings.names, rows, kept)
        erased = spans.shared(self._blank, whole)
        return replace(source, id=source.first_id(), numerics=numerics, erased=tuple(erased))

    def _closed(self, opened: Opened, index: int) -> ChannelEntry:
        waveform = opened.recording.waveforms[index]
        if (writer := self._writers.get(index)) is None:
            return scanning.unscanned(waveform, opened.kinds[index])
        about = waveform.name, opened.kinds[index], waveform.units
        if isinstance(writer, UpdatingWriter):
            return replace(writer.close(*about), site=waveform.site)
        return replace(writer.close().as_channel(*about), site=waveform.site)

    @property
    def verdicts(self) -> list[Verdict]:
        """One for each channel that the store had."""
        writers = self._writers.values()
        return [w.verdict for w in writers if isinstance(w, UpdatingWriter) and w.has_earlier]

    def discard(self) -> None:
        """Delete what it has written."""
        for writer in self._writers.values():
            writer.discard()


def _named_errors(file: Location, blocks: Iterator[Block]) -> Iterator[Block]:
    """With the file's name on errors of reading, and not on those of whatever takes the blocks."""
    with registry.errors_naming(file):
        yield from blocks


def channel_of(earlier: Source | None, name: str, units: str, count: int) -> ChannelEntry | None:
    """What the store has of one of so many channels. An only one may be called after its file."""
    channels = earlier.channels if earlier else ()
    is_only = len(channels) == count == 1
    return next((c for c in channels if c.units == units and (is_only or c.name == name)), None)


def _blocks(opened: Opened, copied: list[int]) -> Blocks:
    """Those of some waveforms. The numerics are gathered in the same pass."""
    recording, readings = opened.recording, opened.readings
    counts = dict.fromkeys([*copied, *readings.indices], 0)
    for index, samples in recording.blocks(list(counts)) if counts else ():
        counts[index] += len(samples)
        check_size(counts[index], recording.waveforms[index].fs)
        if index in readings.indices:
            readings.add(index, samples)
        if index in copied:
            yield index, samples
