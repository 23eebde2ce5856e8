"""Going back to the files: for a signal that is damaged, or for an ECG lead that was not kept."""

import json
from collections.abc import Collection, Iterable
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from bsdtw_dask.cohort.assembly.reassemble import reassemble
from bsdtw_dask.cohort.assembly.rules import Rules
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
from bsdtw_dask.readers.recording import MAX_SAMPLES, Recording
from bsdtw_dask.storage import spans
from bsdtw_dask.storage.catalogue.channels import ChannelEntry, Piece, StoredArray
from bsdtw_dask.storage.catalogue.recordings import Problem
from bsdtw_dask.storage.catalogue.sources import Source
from bsdtw_dask.storage.records import to_json
from bsdtw_dask.storage.signals.in_place import InPlaceReader
from bsdtw_dask.storage.signals.numerics import write_numerics
from bsdtw_dask.storage.signals.updating import UpdatingWriter, rewritten
from bsdtw_dask.storage.signals.writer import flush_signals

TASK_SAMPLES, FILE_SAMPLES = 2**24, 2**18


class _Job(NamedTuple):
    source: Source
    damaged: list[str]
    """The names of some of its arrays."""
    ecg: Selection | None
    """What chooses the lead that it lacks."""
    is_of_a_bed: bool

    @property
    def cost(self) -> int:
        return self.source.channels[0].samples + FILE_SAMPLES

    @property
    def channels(self) -> list[ChannelEntry]:
        """Those that are damaged."""
        channels = self.source.channels
        return [c for c in channels if any(p.stored.array in self.damaged for p in c.pieces)]


class _Reread(Struct):
    copies: dict[str, StoredArray] = {}
    leads: list[ChannelEntry] = []
    reason: str = ""
    """Why there are none."""


def reread(
    transaction: Transaction, damaged: Collection[str], ecg: Selection | None
) -> list[Problem]:
    """Read the `damaged` arrays again and, given a selection, add its lead where there is none."""
    snapshot, jobs = transaction.snapshot, {}
    rules = Rules.of(snapshot)
    for source in snapshot.sources.rows(**({"status": ["ok"]} if ecg else {"arrays": damaged})):
        names = [stored.array for stored in source.arrays if stored.array in damaged]
        lacking = ecg if ecg and not ecg.leads(available_channels(source)) else None
        if names or lacking:
            job = _Job(source, names, lacking, bool(rules.bed_of(source)))
            jobs[fingerprint(to_json(source), names, bool(lacking))] = job
    task = partial(_reread_all, snapshot.cohort, transaction.generation)
    stage = Stage("Reading files", task, _Reread, lambda job: job.cost, TASK_SAMPLES, _killed)
    outcomes = list(transaction.signal_checkpoints.run(stage, jobs).values())
    pairs = list(zip(jobs.values(), outcomes, strict=True))

    leads = {job.source.key: one.leads for job, one in pairs if one.leads}
    origins = {origin for origin, _ in leads}
    snapshot = snapshot.with_arrays(
        {n: array for one in outcomes for n, array in one.copies.items()}
    )
    sources = snapshot.sources.rows(origin=origins)
    sources = [replace(one, channels=(*one.channels, *leads.get(one.key, ()))) for one in sources]
    transaction.snapshot = snapshot.replace(sources=snapshot.sources.changed(sources))
    reassemble(transaction, rules, snapshot.sources, origins)
    return [_problem(job, one.reason) for job, one in pairs if one.reason]


def _problem(job: _Job, reason: str) -> Problem:
    what = ": its numerics are damaged" if job.damaged else ": no ECG was added"
    what = f", {job.channels[0].name}: its signal is damaged" if job.channels else what
    name = job.source.name
    return Problem(name, "failed", f"{name}{what}, and {reason}", job.source.url)


def _killed(_: _Job) -> _Reread:
    return _Reread(reason=execution.KILLED)


def _reread_all(cohort: Location, generation: int, jobs: list[_Job]) -> list[_Reread]:
    outcomes = []
    for job in jobs:
        try:
            outcomes.append(outcome := _reread(cohort, generation, job))
        except InputError as error:
            outcomes.append(_Reread(reason=str(error)))
            continue
        leads = (piece.stored for lead in outcome.leads for piece in lead.pieces)
        flush_signals(cohort, [*outcome.copies.values(), *leads])
    return outcomes


def _reread(cohort: Location, generation: int, job: _Job) -> _Reread:
    source = job.source
    for array in (array for array in source.arrays if array.in_place):
        InPlaceReader(array).check()  # we cannot repair it, and must not add to what has changed
    file = replace(discover([source.url])[0], stated=json.loads(source.stated))
    with registry.errors_naming(file.file):
        for recording in read_source(file, source.channels[0].fs):
            names = {waveform.name for waveform in recording.waveforms}
            fits = recording.part == source.part and all(c.name in names for c in source.channels)
            if fits and (outcome := _copy(cohort, generation, job, recording)):
                return outcome
        raise InputError("it no longer holds those samples; restore it, or run it with --refresh")


def _copy(cohort: Location, generation: int, job: _Job, recording: Recording) -> _Reread | None:
    """None if a channel that the store has shows that the file is not the same.

    Of a file that has grown since, a known channel keeps only as much as it had.
    """
    source, waves = job.source, recording.waveforms
    leads = job.ecg.leads(classify_channels(recording, job.ecg)) if job.ecg else []
    if not (leads or job.damaged):
        return _Reread()
    index_of = {wave.name: index for index, wave in enumerate(waves)}
    compared = (one for one in job.channels or source.channels[:1] if not one.is_in_place)
    known = {index_of[channel.name]: channel for channel in compared}
    leads = [index for index in leads if all(waves[index].name != c.name for c in source.channels)]
    writers = {
        index: UpdatingWriter(
            cohort, generation, waves[index].fs, waves[index].coding, None, source.erased
        )
        for index in (*known, *leads)
    }
    copies = {}
    with ExitStack() as stack:
        pulses = [index_of[one.name] for one in source.channels if one.signal in PULSE_SIGNALS]
        readings = Readings(recording, pulses, stack)
        for index, samples in recording.blocks(sorted({*writers, *readings.indices})):
            if index in readings.indices:
                readings.add(index, samples)
            if index in writers:
                stop = known[index].samples if index in known else MAX_SAMPLES
                writers[index].append(samples[: stop - writers[index].samples])
        for lost in (
            one.stored.array for one in source.numerics if one.stored.array in job.damaged
        ):
            is_whole = not (job.is_of_a_bed or source.erased)
            kept = None if is_whole else spans.without([(0.0, source.seconds)], source.erased)
            for one in write_numerics(cohort, generation, readings.names, readings.rows(), kept):
                copies[lost] = one.stored
    read = {k: one.close(waves[k].name, ECG, waves[k].units) for k, one in writers.items()}
    if any(channel.digest != read[index].digest for index, channel in known.items()):
        return None
    for index, channel in known.items():
        pieces = (piece for piece in channel.pieces if piece.stored.array in job.damaged)
        copies |= dict(_arrays_of(cohort, generation, pieces, read[index]))
    return _Reread(copies, [read[index] for index in leads])


def _arrays_of(
    cohort: Location, generation: int, pieces: Iterable[Piece], whole: ChannelEntry
) -> Iterable[tuple[str, StoredArray]]:
    """A channel that has grown lies in several arrays, and each is cut from the whole again."""
    for piece in pieces:
        first, (only,) = piece.at - piece.first, whole.pieces
        if not first and piece.stored.samples == whole.samples:
            yield piece.stored.array, only.stored
        else:
            moved = replace(only, first=first, samples=whole.samples - first)
            cut = replace(whole, samples=piece.stored.samples, pieces=(moved,))
            yield piece.stored.array, rewritten(cohort, generation, cut)
