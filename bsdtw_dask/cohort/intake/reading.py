"""Copying the samples of files into a store."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeVar

from msgspec import Struct
from msgspec.structs import replace

from bsdtw_dask.cohort.assembly.rules import Rules, all_of
from bsdtw_dask.cohort.intake import scanning
from bsdtw_dask.cohort.intake.placing import with_keys
from bsdtw_dask.dataflow.checkpoints import Stage
from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.dataflow.transaction import Transaction
from bsdtw_dask.errors import InputError
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io import location
from bsdtw_dask.io.location import Location, safe_name
from bsdtw_dask.io.remote import AT_ONCE, at_once
from bsdtw_dask.names import PULSE_SIGNALS
from bsdtw_dask.readers.channels import NothingSelected, Selection
from bsdtw_dask.readers.companions import read_source
from bsdtw_dask.readers.discovery import InputFile
from bsdtw_dask.readers.formats import registry
from bsdtw_dask.readers.numerics import Readings
from bsdtw_dask.readers.recognition import classify_channels
from bsdtw_dask.readers.recording import LONGEST_SECONDS, Blocks, Recording, Samples, check_size
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue.channels import ChannelEntry
from bsdtw_dask.storage.catalogue.sources import Source
from bsdtw_dask.storage.files import generation_of
from bsdtw_dask.storage.signals import probes
from bsdtw_dask.storage.signals.numerics import write_numerics
from bsdtw_dask.storage.signals.packs import Packer
from bsdtw_dask.storage.signals.updating import UpdatingWriter, Verdict
from bsdtw_dask.storage.signals.writer import SignalWriter, flush_signals
from bsdtw_dask.version import __version__

Block = TypeVar("Block")
BATCH_BYTES = 2**25
FILE_BYTES = 2**16
"""Opening a file costs as much as copying this many bytes."""
NEEDS_BED = (
    "with admissions, the layout must say the bed and not the subject, unless a column does; give "
    "one such as --layout '{date}/{bed}/*'"
)


@dataclass(frozen=True)
class Reading:
    """How files are read."""

    fs: float | None
    selection: Selection
    in_place: bool = False
    """The samples of a Zarr array stay there, unless the store has a copy of them already."""
    finds_twins: bool = True
    """Without this, sources get no probes, and so equal ones all count."""
    in_memory: Mapping[str, Callable[[], Iterator[Recording]]] = field(default_factory=dict)
    """By their URLs, the inputs that are objects of this process, and no files."""

    def recordings(self, file: InputFile) -> Iterator[Recording]:
        """Those of a file."""
        return self.in_memory[file.file.url]() if self.in_memory else read_source(file, self.fs)

    def stamp(self, file: InputFile) -> str:
        """Changes if reading the file again might give something else."""
        chosen = [*vars(self.selection).values()]  # without `ecg`, as format 1 had it
        options = self.fs, chosen if self.selection.ecg else chosen[:-1]
        return fingerprint(file.stamp, options, *filter(None, [file.stated]))


class Job(NamedTuple):
    """A file to read."""

    file: InputFile
    earlier: dict[str, Source]
    """What the store has of it, by their parts."""
    path: str
    fields: dict[str, str]
    """What that path says."""
    is_only_looked_at: bool = False
    """Nothing of it is written."""

    @property
    def key(self) -> str:
        """Equal for jobs that write the same, under the same rules."""
        file, erased = self.file, [source.erased for source in self.earlier.values()]
        about = self.path, self.fields, erased, file.refusal, self.is_only_looked_at
        return fingerprint(file.origin, file.stamp, *about)

    def earlier_of(self, source: Source) -> Source | None:
        """The one that a new source goes on from, if any."""
        known = self.earlier.get(source.part)
        return known if known and known.start == source.start else None


class Receipt(Struct, omit_defaults=True):
    """What became of a file. Its sources have no names yet."""

    sources: list[Source] = []
    notices: list[str] = []
    status: str = "ok"
    reason: str = ""
    has_grown: bool = False
    """It holds all that it did, and more."""
    stamp: str = ""
    """Of one that holds nothing to take: while this stays the same, it need not be read again."""
    left_out: list[str] = []
    """The waveforms that were not taken."""
    out_of_reach: bool = False
    verdicts: list[Verdict] = []
    """One for each channel that the store had."""


class Destination(NamedTuple):
    """Where tasks write signals."""

    store: Location
    cohort: Location
    generation: int | None
    """None in a dry run, which writes nothing."""
    packer: Packer | None = None
    """Each task has its own."""

    @classmethod
    def of(cls, transaction: Transaction) -> "Destination":
        """The signals of a transaction's store."""
        generation = None if transaction.dry_run else transaction.generation
        return cls(transaction.location, transaction.snapshot.cohort, generation)


class _Task(NamedTuple):
    """What all jobs of a task share."""

    target: Destination
    reading: Reading
    rules: Rules
    """As far as they say which samples must not be written."""


class _Opened(NamedTuple):
    recording: Recording
    kinds: dict[int, str]
    readings: Readings


def read_files(
    transaction: Transaction, reading: Reading, rules: Rules, jobs: list[Job]
) -> list[Receipt]:
    """Have tasks copy some files into the store. One that cannot be read fails alone."""

    def cost(job: Job) -> float:
        return job.file.size + FILE_BYTES

    def killed(job: Job) -> Receipt:
        return Receipt(
            status="failed", reason=f"{safe_name(job.file.file.url)}: {execution.KILLED}"
        )

    if not jobs:
        return []
    target, rules = Destination.of(transaction), rules.of_withdrawals_alone()
    share = min(sum(map(cost, jobs)) / execution.tasks_wanted(), BATCH_BYTES)
    if _crosses_network(target, jobs):  # a task waits for several files at once
        share = max(3 * share, 16 * AT_ONCE * FILE_BYTES)
    task = partial(_copy_files, _Task(target, reading, rules))
    stage = Stage("Reading files", task, Receipt, cost, share, killed)
    arrangement = rules.arrangement
    under = fingerprint(bool(arrangement.admissions), arrangement.timezone, rules.beds.rows)
    keyed = {under + job.key: job for job in jobs}
    with execution.locally(bool(reading.in_memory)):
        receipts = list(transaction.signal_checkpoints.run(stage, keyed).values())
    _scan_in_place(jobs, receipts)
    for job, receipt in zip(jobs, receipts, strict=True):
        receipt.has_grown = _has_grown([*job.earlier.values()], receipt.sources, receipt.verdicts)
    return receipts


def _scan_in_place(jobs: list[Job], receipts: list[Receipt]) -> None:
    """Finish the sources that have channels which were not copied."""
    waiting, pairs = [], []
    for job, receipt in zip(jobs, receipts, strict=True):
        for place, source in enumerate(receipt.sources):
            if channels := [one for one in source.channels if not one.digest]:
                waiting.append((receipt, place))
                earlier, count = job.earlier_of(source), len(source.channels)
                pairs += [
                    (one, _channel_of(earlier, one.name, one.units, count)) for one in channels
                ]
    results = iter(scanning.scan(pairs) if pairs else ())
    for receipt, place in waiting:
        source = receipt.sources[place]
        found = {one.name: next(results) for one in source.channels if not one.digest}
        channels = [found[c.name].channel if c.name in found else c for c in source.channels]
        own = probes.of_source(channels, {name: one.probes for name, one in found.items()})
        source = replace(source, channels=tuple(channels), probes=own or source.probes)
        receipt.sources[place] = replace(source, id=source.first_id())
        receipt.verdicts += [one.verdict for one in found.values() if one.verdict]


def _channel_of(earlier: Source | None, name: str, units: str, count: int) -> ChannelEntry | None:
    """What the store has of one of so many channels. An only one may be called after its file."""
    channels = earlier.channels if earlier else ()
    is_only = len(channels) == count == 1
    return next((c for c in channels if c.units == units and (is_only or c.name == name)), None)


def look_at(cohort: Location, reading: Reading, rules: Rules, job: Job) -> Receipt:
    """Read one file in this process, and write nothing."""
    return _copy(_Task(Destination(cohort, cohort, None), reading, rules), job)


def _crosses_network(target: Destination, jobs: Iterable[Job]) -> bool:
    return target.cohort.is_remote or any(job.file.file.is_remote for job in jobs)


def _copy_files(task: _Task, jobs: list[Job]) -> list[Receipt]:
    """A file that cannot be read is reported in its receipt. Only a failed write raises."""
    target = task.target
    packer = Packer(target.cohort, target.generation or 0)
    copy = partial(_copy_patiently, task._replace(target=target._replace(packer=packer)))
    receipts = at_once(copy, jobs, _crosses_network(target, jobs))
    packed = packer.close()
    for receipt in receipts:
        receipt.sources = [source.with_arrays(packed) for source in receipt.sources]
    arrays = [stored for one in receipts for source in one.sources for stored in source.arrays]
    flush_signals(
        target.cohort,
        (a for a in arrays if a.array and generation_of(a.folder) == target.generation),
    )
    return receipts


def _copy_patiently(task: _Task, job: Job) -> Receipt:
    """A file that is out of reach fails, unless the store is too: that is the network's fault."""
    if job.is_only_looked_at:
        task = task._replace(target=task.target._replace(generation=None))
    token = location.known.set(dict(job.file.known))
    try:
        receipt = _copy(task, job)
        if receipt.out_of_reach and task.target.cohort.is_remote:
            (task.target.store / "zarr.json").exists()
            return _copy(task, job)
        return receipt
    finally:
        location.known.reset(token)


def _copy(task: _Task, job: Job) -> Receipt:
    receipt, copies = Receipt(), list[_Copy]()
    try:
        for opened in _opened(task, job, receipt.notices):
            copies.append(copy := _Copy(task, job, opened))
            for index, samples in named_errors(job.file.file, _blocks(opened, copy.copied)):
                copy.append(index, samples)
            receipt.sources.append(copy.close(opened))
            receipt.notices += [n for n in opened.recording.notices if n not in receipt.notices]
            left_out = (one.name for one in opened.readings.left_out(opened.kinds))
            receipt.left_out = list(dict.fromkeys([*receipt.left_out, *left_out]))
    except InputError as error:
        for copy in copies:
            copy.discard()
        is_skipped = isinstance(error, NothingSelected) or job.file.optional
        receipt = Receipt(
            status="skipped" if is_skipped else "failed", reason=safe_name(str(error))
        )
        receipt.stamp = skipped_stamp(job.file.stamp) if isinstance(error, NothingSelected) else ""
        receipt.out_of_reach = isinstance(error, registry.SourceUnreachableError)
        return receipt
    receipt.verdicts = [verdict for copy in copies for verdict in copy.verdicts]
    return receipt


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


class _Copy:
    """Writes one recording of a file, without the seconds of those who have withdrawn."""

    def __init__(self, task: _Task, job: Job, opened: _Opened) -> None:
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

    @property
    def copied(self) -> list[int]:
        """The waveforms whose samples it needs."""
        return list(self._writers)

    def _may_stay(self, opened: _Opened, index: int) -> bool:
        strip, earlier = opened.recording.waveforms[index].strip, self._stored(opened, index)
        return bool(
            strip and strip.url and not self._blank and (not earlier or earlier.is_in_place)
        )

    def _stored(self, opened: _Opened, index: int) -> ChannelEntry | None:
        waveform = opened.recording.waveforms[index]
        return _channel_of(self._earlier, waveform.name, waveform.units, len(opened.kinds))

    def _writer(self, opened: _Opened, index: int) -> SignalWriter | UpdatingWriter:
        waveform = opened.recording.waveforms[index]
        fs, coding, earlier = waveform.fs, waveform.coding, self._stored(opened, index)
        earlier = None if earlier and earlier.is_in_place else earlier
        cohort, generation = self._target.cohort, self._target.generation
        if earlier or self._blank or generation is None:
            return UpdatingWriter(cohort, generation, fs, coding, earlier, self._blank)
        return SignalWriter(cohort, generation, fs, coding, self._target.packer)

    def append(self, index: int, samples: Samples) -> None:
        self._writers[index].append(samples)
        if index in self._probers:
            self._probers[index].append(samples)

    def close(self, opened: _Opened) -> Source:
        """A bed's readings beyond the ends of its signals may be anyone's."""
        channels = tuple(self._closed(opened, index) for index in opened.kinds)
        found = {opened.recording.waveforms[k].name: one.probes for k, one in self._probers.items()}
        source = replace(self._source, channels=channels, probes=probes.of_source(channels, found))
        whole = [(0.0, source.seconds)]
        kept = spans.without(whole, self._blank) if self._is_of_a_bed else None
        rows = named_errors(self._file, opened.readings.rows())
        cohort, generation = self._target.cohort, self._target.generation
        numerics = write_numerics(cohort, generation, opened.readings.names, rows, kept)
        erased = spans.shared(self._blank, whole)
        return replace(source, id=source.first_id(), numerics=numerics, erased=tuple(erased))

    def _closed(self, opened: _Opened, index: int) -> ChannelEntry:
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
        for writer in self._writers.values():
            writer.discard()


def named_errors(file: Location, blocks: Iterator[Block]) -> Iterator[Block]:
    """With the file's name on errors of reading, and not on those of whatever takes the blocks."""
    with registry.errors_naming(file):
        yield from blocks


def skipped_stamp(stamp: str) -> str:
    """A later release may find a pulse where this one finds none."""
    return fingerprint(stamp, __version__)


def _has_grown(earlier: list[Source], now: list[Source], verdicts: list[Verdict]) -> bool:
    """A new channel by itself is no growth, since other options may have chosen it."""
    if (
        not earlier
        or "changed" in verdicts
        or len(verdicts) < sum(len(s.channels) for s in earlier)
    ):
        return False
    readings = [{n.stored.digest for one in some for n in one.numerics} for some in (earlier, now)]
    has_more = "grown" in verdicts or len(now) > len(earlier) or readings[0] != readings[1]
    return has_more or is_restored(earlier, now)


def is_restored(earlier: list[Source], now: list[Source]) -> bool:
    """Whether a new reading of a file has seconds that were erased from the last."""
    erased = {source.part: source.erased for source in now}
    return any(spans.without(one.erased, erased.get(one.part, ())) for one in earlier)


def _opened(task: _Task, job: Job, notices: list[str]) -> Iterator[_Opened]:
    """Each recording that has something to take.

    As a generator it names the file in errors of reading alone, and not in those of the writer.
    """
    file, selection = job.file, task.reading.selection
    with registry.errors_naming(file.file):
        if file.refusal:
            raise InputError(file.refusal)
        lacks, taken = list[str](), False
        for recording in task.reading.recordings(file):
            available = classify_channels(recording, selection)
            try:
                kinds = selection.apply(available, recording.notices)
                taken = True
            except NothingSelected as error:
                lacks.append(f"{recording.part}: {error}" if recording.part else str(error))
                continue
            says_whose = {"subject", "bed"} & {*job.fields, *recording.keys}
            if task.rules.arrangement.admissions and not says_whose:
                raise InputError(NEEDS_BED)
            if site := selection.site:
                for index in (index for index, kind in kinds.items() if kind == "abp"):
                    recording.waveforms[index] = recording.waveforms[index]._replace(site=site)
            kinds = selection.with_motion_channels(available, kinds)
            pulses = [index for index, kind in kinds.items() if kind in PULSE_SIGNALS]
            with ExitStack() as stack:
                yield _Opened(recording, kinds, Readings(recording, pulses, stack))
        if not taken:
            raise NothingSelected(lacks[0] if lacks else "it holds no recording; check the file")
        notices += [
            f"{len(lacks)} of its recordings are left out, such as {lack}" for lack in lacks[:1]
        ]


def _blocks(opened: _Opened, copied: list[int]) -> Blocks:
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
