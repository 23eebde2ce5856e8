"""Reading files into a store, as tasks."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import partial

from msgspec.structs import replace

from bsdtw_dask.cohort.assembly.rules import Rules
from bsdtw_dask.cohort.intake import scanning
from bsdtw_dask.cohort.intake.jobs import Destination, Job, Reading, Receipt, Shared
from bsdtw_dask.cohort.intake.looks import Looks
from bsdtw_dask.cohort.intake.source_writer import Opened, SourceWriter, channel_of
from bsdtw_dask.dataflow.checkpoints import Stage
from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.dataflow.transaction import Transaction
from bsdtw_dask.errors import InputError
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io import location
from bsdtw_dask.io.location import Location, safe_name
from bsdtw_dask.io.remote import AT_ONCE, at_once
from bsdtw_dask.names import PULSE_SIGNALS
from bsdtw_dask.readers.channels import NothingSelected
from bsdtw_dask.readers.formats import registry
from bsdtw_dask.readers.numerics import Readings
from bsdtw_dask.readers.recognition import classify_channels
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue.sources import Source
from bsdtw_dask.storage.files import generation_of
from bsdtw_dask.storage.signals import probes
from bsdtw_dask.storage.signals.packs import Packer
from bsdtw_dask.storage.signals.updating import Verdict
from bsdtw_dask.storage.signals.writer import flush_signals
from bsdtw_dask.version import __version__

BATCH_BYTES = 2**25
FILE_BYTES = 2**16
"""Opening a file costs as much as copying this many bytes."""
NEEDS_BED = (
    "with admissions, the layout must say the bed and not the subject, unless a column does; give "
    "one such as --layout '{date}/{bed}/*'"
)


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
    task = partial(_copy_files, Shared(target, reading, rules))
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
                    (one, channel_of(earlier, one.name, one.units, count)) for one in channels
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


def look_at(cohort: Location, reading: Reading, rules: Rules, job: Job) -> Receipt:
    """Read one file in this process, and write nothing."""
    return _copy(Shared(Destination(cohort, cohort, None), reading, rules), job)


def _crosses_network(target: Destination, jobs: Iterable[Job]) -> bool:
    return target.cohort.is_remote or any(job.file.file.is_remote for job in jobs)


def _copy_files(task: Shared, jobs: list[Job]) -> list[Receipt]:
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


def _copy_patiently(task: Shared, job: Job) -> Receipt:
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


def _copy(task: Shared, job: Job) -> Receipt:
    receipt, copies, looks = Receipt(), list[SourceWriter](), Looks(job)
    try:
        for opened in _opened(task, job, looks, receipt.notices):
            copies.append(copy := SourceWriter(task, job, opened))
            receipt.sources.append(copy.write(opened))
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
    else:
        receipt.verdicts = [verdict for copy in copies for verdict in copy.verdicts]
    receipt.votes, receipt.unclear = dict(looks.votes), sorted(looks.unclear)
    return receipt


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


def _opened(task: Shared, job: Job, looks: Looks, notices: list[str]) -> Iterator[Opened]:
    """Each recording that has something to take.

    As a generator it names the file in errors of reading alone, and not in those of the writer.
    """
    file, selection = job.file, task.reading.selection
    with registry.errors_naming(file.file):
        if file.refusal:
            raise InputError(file.refusal)
        lacks, taken = list[str](), False
        for recording in task.reading.recordings(file):
            available = classify_channels(recording, selection, looks.settle)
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
                yield Opened(recording, kinds, Readings(recording, pulses, stack))
        if not taken:
            raise NothingSelected(lacks[0] if lacks else "it holds no recording; check the file")
        notices += [
            f"{len(lacks)} of its recordings are left out, such as {lack}" for lack in lacks[:1]
        ]
