"""Going back to the sources: for a signal that is damaged, or for an ECG lead that was not kept."""

import dataclasses
from collections.abc import Collection
from functools import partial

from bsdtw_dask.dataflow.jobs import FAILURE, Outcomes, Workplace
from bsdtw_dask.dataflow.planning import available_channels
from bsdtw_dask.errors import InputError
from bsdtw_dask.names import ECG
from bsdtw_dask.readers.accelerometer import read_source
from bsdtw_dask.readers.channels import Selection
from bsdtw_dask.readers.discovery import discover
from bsdtw_dask.readers.formats import registry
from bsdtw_dask.readers.recognition import classify_channels
from bsdtw_dask.storage.catalogue import ChannelEntry, Problem, RecordingEntry, fingerprint
from bsdtw_dask.storage.location import Location
from bsdtw_dask.storage.signals import SignalWriter, flush_signals
from bsdtw_dask.storage.snapshot import Snapshot

TASK_SAMPLES, FILE_SAMPLES = 2**24, 2**18
Job = tuple[RecordingEntry, list[str], Selection | None]
"""A recording, the names of its damaged channels, and what chooses the lead that it lacks."""


def reread(
    work: Workplace, snapshot: Snapshot, damaged: Collection[str], ecg: Selection | None
) -> tuple[Snapshot, list[Problem]]:
    """Read the `damaged` arrays again and, given a selection, add its lead where there is none."""
    jobs: dict[str, Job] = {}
    for entry in snapshot.catalogue.rows(status=["ok"]) if damaged or ecg else ():
        names = [channel.name for channel in entry.channels if channel.array in damaged]
        lacks = ecg is not None and ecg.lead(available_channels(entry)) is None
        if names or lacks:
            jobs[fingerprint(entry.fingerprint, names, lacks)] = (
                entry,
                names,
                ecg if lacks else None,
            )
    task = partial(_reread_all, snapshot.cohort, work.generation)
    outcomes = work.compute(
        "Reading files",
        task,
        jobs,
        lambda j: j[0].channels[0].samples + FILE_SAMPLES,
        TASK_SAMPLES,
        True,
    )
    entries, problems = [], []
    for (entry, names, _), outcome in zip(jobs.values(), outcomes.values(), strict=True):
        if FAILURE in outcome:
            what = (
                f"{entry.name}, {names[0]}: its signal is damaged"
                if names
                else f"{entry.name}: no ECG was added"
            )
            problems.append(Problem(entry.name, "failed", f"{what}, since {outcome[FAILURE]}"))
        else:
            entries.append(RecordingEntry.from_json(outcome["entry"]))
    return snapshot.replace(catalogue=snapshot.catalogue.changed(entries)), problems


def _reread_all(cohort: Location, generation: int, jobs: dict[str, Job]) -> Outcomes:
    outcomes = Outcomes()
    for key, (entry, damaged, ecg) in jobs.items():
        try:
            read = _read(cohort, generation, entry, damaged, ecg)
        except InputError as error:
            outcomes[key] = {FAILURE: str(error)}
            continue
        flush_signals(cohort, read.values())
        entry = entry.with_arrays(
            read.get(c.name, c) if c.name in damaged else c for c in entry.channels
        )
        leads = tuple(
            one for name, one in read.items() if name not in {c.name for c in entry.channels}
        )
        outcomes[key] = {
            "entry": dataclasses.replace(entry, channels=entry.channels + leads).to_json()
        }
    return outcomes


def _read(
    cohort: Location,
    generation: int,
    entry: RecordingEntry,
    damaged: list[str],
    ecg: Selection | None,
) -> dict[str, ChannelEntry]:
    """The channels by name. One that the store has shows whether the source is still the same."""
    source, known = discover([entry.source])[0], {c.name: c.digest for c in entry.channels}
    with registry.errors_naming(source.file):
        for recording in read_source(source, entry.channels[0].fs):
            waveforms, names = recording.waveforms, [one.name for one in recording.waveforms]
            if recording.part != entry.part or not known.keys() <= {*names}:
                continue
            lead = ecg.lead(classify_channels(recording, ecg)) if ecg else None
            if lead is None and not damaged:
                return {}
            chosen = {
                *map(names.index, damaged or list(known)[:1]),
                *([] if lead is None else [lead]),
            }
            writers = {
                i: SignalWriter(cohort, generation, waveforms[i].fs, waveforms[i].coding)
                for i in chosen
            }
            for index, samples in recording.blocks(sorted(writers)):
                writers[index].append(samples)
            read = {
                names[i]: w.close(names[i], ECG, waveforms[i].units) for i, w in writers.items()
            }
            if all(known.get(name, one.digest) == one.digest for name, one in read.items()):
                return read
        raise InputError("it no longer holds those samples; restore it, or run it with --refresh")
