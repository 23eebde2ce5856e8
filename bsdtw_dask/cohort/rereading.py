"""Going back to the sources: for a signal that is damaged, or for an ECG lead that was not kept."""

from collections.abc import Collection
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from bsdtw_dask.cohort.arranging import arrange
from bsdtw_dask.cohort.ownership import Ownership
from bsdtw_dask.dataflow.checkpoints import Stage
from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.dataflow.series import available_channels
from bsdtw_dask.dataflow.transaction import Transaction
from bsdtw_dask.errors import InputError
from bsdtw_dask.fingerprints import fingerprint
from bsdtw_dask.io.location import Location
from bsdtw_dask.names import ECG, PULSE_SIGNALS
from bsdtw_dask.readers.channels import Selection
from bsdtw_dask.readers.companions import read_source
from bsdtw_dask.readers.discovery import discover
from bsdtw_dask.readers.formats import registry
from bsdtw_dask.readers.numerics import Readings
from bsdtw_dask.readers.recognition import classify_channels
from bsdtw_dask.readers.recording import MAX_SAMPLES
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue import ChannelEntry, NumericsEntry, Problem, RecordingEntry
from bsdtw_dask.storage.signals.numerics import write_numerics
from bsdtw_dask.storage.signals.updating import UpdatingWriter
from bsdtw_dask.storage.signals.writer import flush_signals

TASK_SAMPLES, FILE_SAMPLES = 2**24, 2**18


class _Job(NamedTuple):
    entry: RecordingEntry
    damaged: list[str]
    """The names of channels."""
    ecg: Selection | None
    """What chooses the lead that it lacks."""
    has_lost_numerics: bool

    @property
    def cost(self) -> int:
        return self.entry.channels[0].samples + FILE_SAMPLES


class _Reread(NamedTuple):
    entry: RecordingEntry
    reason: str = ""
    """Why it is still as it was."""


def reread(
    transaction: Transaction, damaged: Collection[str], ecg: Selection | None
) -> list[Problem]:
    """Read the `damaged` arrays again and, given a selection, add its lead where there is none."""
    snapshot, jobs, problems, read = transaction.snapshot, {}, [], {}
    every = snapshot.entries(status=["ok"]) if ecg else snapshot.entries(arrays=damaged)
    for entry in (entry for entry in every if entry.source):
        names = [c.name for c in entry.channels if any(one.array in damaged for one in c.arrays)]
        lacking = ecg if ecg and not ecg.leads(available_channels(entry)) else None
        has_lost = any(one.stored.array in damaged for one in entry.numerics)
        if names or lacking or has_lost:
            key = fingerprint(entry.fingerprint, names, bool(lacking), has_lost)
            jobs[key] = _Job(entry, names, lacking, has_lost)
    task = partial(_reread_all, snapshot.cohort, transaction.generation)
    stage = Stage("Reading files", task, _Reread, lambda job: job.cost, TASK_SAMPLES, _killed)
    outcomes = transaction.signal_checkpoints.run(stage, jobs)
    for (entry, names, _, has_lost), outcome in zip(jobs.values(), outcomes.values(), strict=True):
        if outcome.reason:
            what = f", {names[0]}: its signal is damaged" if names else ": no ECG was added"
            what = ": its numerics are damaged" if has_lost and not names else what
            reason = f"{entry.name}{what}, and {outcome.reason}"
            problems.append(Problem(entry.name, "failed", reason, entry.source))
        else:
            read[entry.source, entry.part] = outcome.entry
    old = snapshot.entries(origin=[fingerprint(url) for url, _ in read])
    entries = [read.get((entry.source, entry.part), entry) for entry in old]
    arrange(transaction, Ownership(snapshot), old, entries)
    return problems


def _killed(job: _Job) -> _Reread:
    return _Reread(job.entry, execution.KILLED)


def _reread_all(cohort: Location, generation: int, jobs: list[_Job]) -> list[_Reread]:
    outcomes = []
    for job in jobs:
        try:
            read, numerics = _read(cohort, generation, job)
        except InputError as error:
            outcomes.append(_Reread(job.entry, str(error)))
            continue
        channels = [one.with_samples_of(read.pop(one.name, one)) for one in job.entry.channels]
        entry = replace(job.entry, channels=(*channels, *read.values()), numerics=numerics)
        flush_signals(cohort, {*entry.arrays} - {*job.entry.arrays})
        outcomes.append(_Reread(entry))
    return outcomes


def _read(
    cohort: Location, generation: int, job: _Job
) -> tuple[dict[str, ChannelEntry], tuple[NumericsEntry, ...]]:
    """The channels by name, and the numerics.

    A channel that the store has shows whether the source is still the same. Of a file that has
    grown since, a known channel keeps only as much as it had.
    """
    entry, damaged, ecg, has_lost_numerics = job
    source = replace(discover([entry.source])[0], stated=entry.stated)
    known, numerics = {c.name: c for c in entry.channels}, entry.numerics
    with registry.errors_naming(source.file), ExitStack() as stack:
        for recording in read_source(source, entry.channels[0].fs):
            waves, names = recording.waveforms, [one.name for one in recording.waveforms]
            if recording.part != entry.part or not known.keys() <= {*names}:
                continue
            leads = ecg.leads(classify_channels(recording, ecg)) if ecg else []
            if not (leads or damaged or has_lost_numerics):
                return {}, numerics
            wanted = damaged or list(known)[:1]
            writers = {
                i: UpdatingWriter(cohort, generation, wave.fs, wave.coding, None, entry.erased)
                for i, wave in enumerate(waves)
                if wave.name in wanted or i in leads
            }
            pulses = [names.index(c.name) for c in entry.channels if c.signal in PULSE_SIGNALS]
            readings = Readings(recording, pulses, stack)
            for index, samples in recording.blocks(sorted({*writers, *readings.indices})):
                if index in readings.indices:
                    readings.add(index, samples)
                if index in writers:
                    stop = known[names[index]].samples if names[index] in known else MAX_SAMPLES
                    writers[index].append(samples[: stop - writers[index].samples])
            if has_lost_numerics:
                is_whole = entry.subject and not entry.erased
                kept = None if is_whole else spans.without([(0.0, entry.seconds)], entry.erased)
                numerics = write_numerics(cohort, generation, readings.names, readings.rows(), kept)
            read = {
                names[i]: one.close(names[i], ECG, waves[i].units) for i, one in writers.items()
            }
            if all(known.get(name, one).digest == one.digest for name, one in read.items()):
                return {
                    n: one for n, one in read.items() if n in damaged or n not in known
                }, numerics
        raise InputError("it no longer holds those samples; restore it, or run it with --refresh")
