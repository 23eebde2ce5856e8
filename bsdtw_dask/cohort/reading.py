"""Copying the samples of sources into a store."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from bsdtw_dask.cohort.ownership import seconds_of, with_keys
from bsdtw_dask.dataflow.checkpoints import Stage
from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.dataflow.transaction import Transaction
from bsdtw_dask.errors import InputError
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io import location
from bsdtw_dask.io.location import Location
from bsdtw_dask.io.remote import AT_ONCE, at_once
from bsdtw_dask.names import PULSE_SIGNALS
from bsdtw_dask.readers.channels import NothingSelected, Selection
from bsdtw_dask.readers.companions import read_source
from bsdtw_dask.readers.discovery import Source
from bsdtw_dask.readers.formats import registry
from bsdtw_dask.readers.numerics import Readings
from bsdtw_dask.readers.recognition import classify_channels
from bsdtw_dask.readers.recording import Recording, Samples, Waveform, check_size
from bsdtw_dask.readers.study.admissions import bed_key
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue import ChannelEntry, RecordingEntry, Span
from bsdtw_dask.storage.files import generation_of
from bsdtw_dask.storage.lists import Admission
from bsdtw_dask.storage.signals.numerics import write_numerics
from bsdtw_dask.storage.signals.packs import Packer
from bsdtw_dask.storage.signals.updating import UpdatingWriter
from bsdtw_dask.storage.signals.writer import SignalWriter, flush_signals
from bsdtw_dask.version import __version__

BATCH_BYTES = 2**25
FILE_BYTES = 2**16
"""Opening a file costs as much as copying this many bytes."""
NEEDS_BED = (
    "with admissions, the layout must say the bed and not the subject, unless a column does; give "
    "one such as --layout '{date}/{bed}/*'"
)


@dataclass(frozen=True)
class Reading:
    """How sources are read."""

    fs: float | None
    selection: Selection

    def stamp(self, source: Source) -> str:
        """Changes if reading `source` again might give something else."""
        chosen = [*vars(self.selection).values()]  # without `ecg`, as format 1 had it
        options = self.fs, chosen if self.selection.ecg else chosen[:-1]
        return fingerprint(source.stamp, options, *filter(None, [source.stated]))


class Job(NamedTuple):
    """A source to read."""

    source: Source
    earlier: list[RecordingEntry]
    """What the store has of it."""
    fields: dict[str, str]
    """What its path says."""
    withdrawn: list[Admission] | None
    """Those admissions whose samples must not be written; None if the store has no admissions."""

    @property
    def key(self) -> str:
        """Equal for jobs that write the same."""
        source = self.source
        about = self.withdrawn, self.fields, bool(self.earlier), source.refusal
        return fingerprint(source.origin, source.stamp, *about)

    def blank(self, recording: Recording) -> list[Span] | None:
        """The seconds that must not be written; None unless the admissions say whose it is."""
        fields = with_keys(self.fields, recording.keys, recording.part)
        if self.withdrawn is None or "subject" in fields:
            return None
        if "bed" in fields:
            bed = bed_key(fields["bed"])
            return seconds_of([row for row in self.withdrawn if row.bed == bed], recording.start)
        if "subject" not in recording.keys:
            raise InputError(NEEDS_BED)
        return None


class Receipt(Struct, omit_defaults=True):
    """What became of a source. Its recordings have no names yet."""

    source: str
    entries: list[RecordingEntry] = []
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
    contents: list[str] = []
    """The `content` of each entry."""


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


class _Opened(NamedTuple):
    recording: Recording
    kinds: dict[int, str]
    readings: Readings


Writer = SignalWriter | UpdatingWriter


def read_sources(transaction: Transaction, reading: Reading, jobs: list[Job]) -> list[Receipt]:
    """Have tasks copy some sources into the store. One that cannot be read fails alone."""

    def cost(job: Job) -> float:
        return job.source.size + FILE_BYTES

    def killed(job: Job) -> Receipt:
        file = job.source.file
        return Receipt(file.url, status="failed", reason=f"{file}: {execution.KILLED}")

    if not jobs:
        return []
    target = Destination.of(transaction)
    share = min(sum(map(cost, jobs)) / execution.tasks_wanted(), BATCH_BYTES)
    if _crosses_network(target, jobs):  # a task waits for several files at once
        share = max(3 * share, 16 * AT_ONCE * FILE_BYTES)
    task = partial(_copy_sources, target, reading)
    stage = Stage("Reading files", task, Receipt, cost, share, killed)
    return list(transaction.signal_checkpoints.run(stage, {job.key: job for job in jobs}).values())


def _crosses_network(target: Destination, jobs: Iterable[Job]) -> bool:
    return target.cohort.is_remote or any(job.source.file.is_remote for job in jobs)


def _copy_sources(target: Destination, reading: Reading, jobs: list[Job]) -> list[Receipt]:
    """A source that cannot be read is reported in its receipt. Only a failed write raises."""
    packer = Packer(target.cohort, target.generation or 0)
    copy = partial(_copy_patiently, target._replace(packer=packer), reading)
    receipts = at_once(copy, jobs, _crosses_network(target, jobs))
    packed = packer.close()
    for receipt in receipts:
        receipt.entries = [entry.with_arrays(packed) for entry in receipt.entries]
        receipt.contents = [entry.content for entry in receipt.entries]
    arrays = [stored for one in receipts for entry in one.entries for stored in entry.arrays]
    flush_signals(
        target.cohort, (a for a in arrays if generation_of(a.folder) == target.generation)
    )
    return receipts


def _copy_patiently(target: Destination, reading: Reading, job: Job) -> Receipt:
    """A source that is out of reach fails, unless the store is too: that is the network's fault."""
    token = location.known.set(dict(job.source.known))
    try:
        receipt = _copy(target, reading, job)
        if receipt.out_of_reach and target.cohort.is_remote:
            (target.store / "zarr.json").exists()
            return _copy(target, reading, job)
        return receipt
    finally:
        location.known.reset(token)


def _copy(target: Destination, reading: Reading, job: Job) -> Receipt:
    url, stamp = job.source.file.url, job.source.stamp
    receipt, writers = Receipt(url), dict[int, Writer]()
    every: dict[tuple[str, str], Writer] = {}
    try:
        for opened, block in _read(job, reading, receipt.notices):
            recording, kinds, readings = opened
            if not writers:
                writers = {i: _writer(target, job, recording, i) for i in kinds}
                every |= {(recording.part, recording.waveforms[i].name): writers[i] for i in kinds}
            if block is not None:
                writers[block[0]].append(block[1])
                continue
            channels = tuple(
                _closed(one, recording.waveforms[i], kinds[i]) for i, one in writers.items()
            )
            about = recording.part, stamp, recording.start, recording.metadata
            entry = RecordingEntry("", "", url, *about, channels, recording.metadata)
            receipt.entries.append(_completed(target, job, opened, entry))
            receipt.notices += [n for n in recording.notices if n not in receipt.notices]
            left_out = (one.name for one in readings.left_out(kinds))
            receipt.left_out = list(dict.fromkeys([*receipt.left_out, *left_out]))
            writers = {}
    except InputError as error:
        for writer in every.values():
            writer.discard()
        is_skipped = isinstance(error, NothingSelected) or job.source.optional
        receipt = Receipt(url, [], [], "skipped" if is_skipped else "failed", str(error))
        receipt.stamp = skipped_stamp(stamp) if isinstance(error, NothingSelected) else ""
        receipt.out_of_reach = isinstance(error, registry.SourceUnreachableError)
        return receipt
    receipt.has_grown = _has_grown(job.earlier, receipt.entries, every)
    return receipt


def _closed(writer: Writer, waveform: Waveform, kind: str) -> ChannelEntry:
    return replace(writer.close(waveform.name, kind, waveform.units), site=waveform.site)


def _completed(
    target: Destination, job: Job, opened: _Opened, entry: RecordingEntry
) -> RecordingEntry:
    """With its keys and numerics. A bed's readings beyond its signals' ends may be anyone's."""
    recording, _, readings = opened
    blank = job.blank(recording)
    kept = None if blank is None else spans.without([(0.0, entry.seconds)], blank)
    rows = named_errors(job.source.file, readings.rows())
    return replace(
        entry,
        erased=_erased(job, entry, blank or []),
        keys=recording.keys,
        numerics=write_numerics(target.cohort, target.generation, readings.names, rows, kept),
        stated=job.source.stated,
    )


def named_errors(file: Location, blocks: Iterator[Samples]) -> Iterator[Samples]:
    """With the file's name on errors of reading, and not on those of whatever takes the blocks."""
    with registry.errors_naming(file):
        yield from blocks


def skipped_stamp(stamp: str) -> str:
    """A later release may find a pulse where this one finds none."""
    return fingerprint(stamp, __version__)


def _earlier(job: Job, part: str, start: str) -> RecordingEntry | None:
    return next((one for one in job.earlier if (one.part, one.start) == (part, start)), None)


def _writer(target: Destination, job: Job, recording: Recording, index: int) -> Writer:
    name, fs, units, coding, *_ = recording.waveforms[index]
    entry = _earlier(job, recording.part, recording.start)
    blank = job.blank(recording) or []
    channels = entry.channels if entry else ()
    earlier = next((one for one in channels if (one.name, one.units) == (name, units)), None)
    if earlier or blank or target.generation is None:
        return UpdatingWriter(target.cohort, target.generation, fs, coding, earlier, blank)
    return SignalWriter(target.cohort, target.generation, fs, coding, target.packer)


def _erased(job: Job, entry: RecordingEntry, blank: list[Span]) -> tuple[Span, ...]:
    """Samples that were stored before their subject withdrew may still be there."""
    blank = spans.shared(blank, [(0.0, entry.seconds)])
    if earlier := _earlier(job, entry.part, entry.start):
        blank = spans.without(blank, spans.without([(0.0, earlier.seconds)], earlier.erased))
    return tuple(blank)


def _has_grown(
    earlier: list[RecordingEntry], now: list[RecordingEntry], writers: dict[tuple[str, str], Writer]
) -> bool:
    """A new channel by itself is no growth, since other options may have chosen it."""
    found = [writers.get((entry.part, one.name)) for entry in earlier for one in entry.channels]
    verdicts = {one.verdict if isinstance(one, UpdatingWriter) else "changed" for one in found}
    erased = {entry.part: entry.erased for entry in now}
    is_restored = any(spans.without(one.erased, erased.get(one.part, ())) for one in earlier)
    has_more = "grown" in verdicts or len(now) > len(earlier) or is_restored
    readings = [{n.stored.digest for one in some for n in one.numerics} for some in (earlier, now)]
    has_more = has_more or readings[0] != readings[1]
    return bool(earlier) and has_more and "changed" not in verdicts


def _read(
    job: Job, reading: Reading, notices: list[str]
) -> Iterator[tuple[_Opened, tuple[int, Samples] | None]]:
    """Each recording's blocks, and then None.

    As a generator it names the file in errors of reading alone, and not in those of the writer.
    """
    with registry.errors_naming((source := job.source).file):
        if source.refusal:
            raise InputError(source.refusal)
        lacks, taken = list[str](), False
        for recording in read_source(source, reading.fs):
            available = classify_channels(recording, reading.selection)
            try:
                kinds = reading.selection.apply(available, recording.notices)
                taken = True
            except NothingSelected as error:
                lacks.append(f"{recording.part}: {error}" if recording.part else str(error))
                continue
            job.blank(recording)  # it may refuse
            if site := reading.selection.site:
                for index in (index for index, kind in kinds.items() if kind == "abp"):
                    recording.waveforms[index] = recording.waveforms[index]._replace(site=site)
            yield from _blocks(recording, reading.selection.with_motion_channels(available, kinds))
        if not taken:
            raise NothingSelected(lacks[0] if lacks else "it holds no recording; check the file")
        notices += [
            f"{len(lacks)} of its recordings are left out, such as {lack}" for lack in lacks[:1]
        ]


def _blocks(
    recording: Recording, kinds: dict[int, str]
) -> Iterator[tuple[_Opened, tuple[int, Samples] | None]]:
    with ExitStack() as stack:
        pulses = [index for index, kind in kinds.items() if kind in PULSE_SIGNALS]
        opened = _Opened(recording, kinds, readings := Readings(recording, pulses, stack))
        counts = dict.fromkeys([*kinds, *readings.indices], 0)
        for index, samples in recording.blocks(list(counts)):
            counts[index] += len(samples)
            check_size(counts[index], recording.waveforms[index].fs)
            if index in readings.indices:
                readings.add(index, samples)
            if index in kinds:
                yield opened, (index, samples)
        yield opened, None
