"""Which series a recording should have, and which of the stored ones serve as they are."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from msgspec.structs import replace

from bsdtw_dask.dataflow.job import Input, Job, SeriesJob
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.names import (
    ACCELERATION,
    CHANNEL_JOINER,
    ECG,
    MULTI_CHANNEL_METHODS,
    OTHER_LEAD,
    OTHER_PPG,
    PULSE_SIGNALS,
    WEIGHTS,
)
from bsdtw_dask.readers.channels import (
    ChannelInfo,
    NothingSelected,
    Selection,
    is_accelerometer,
    site_of,
)
from bsdtw_dask.readers.study.subjects import SubjectTable
from bsdtw_dask.storage.catalogue.channels import ChannelEntry, Signals
from bsdtw_dask.storage.catalogue.recordings import Problem, Recording
from bsdtw_dask.storage.parts import BEATS
from bsdtw_dask.storage.series import DIGEST_JOINER, Series, digest_of, own_digest, pieces_of

MAX_COMPANIONS = 6
CHANGED = "it has changed; its old beats are kept, and --refresh replaces them"


class Policy(Protocol):
    """How a command decides the series of a recording that has an entry in the catalogue."""

    def revise(self, job: Job, entry: Recording, entry_key: str, notices: list[str]) -> None:
        """Put other series in place of a job's stored ones. Those with `inputs` get new beats."""


@dataclass(frozen=True)
class Follow:
    """A run: the series follow the catalogue.

    Where that is not the store's own, beats give way only to those of a recording that has grown.
    """

    settings: Settings
    selection: Selection
    has_table: bool
    """A subject table is in force. Otherwise what an earlier one said of a recording stays."""
    own_table: SubjectTable | None = None
    """It labels the results in place of the cohort's."""
    replaces_all: bool = False
    lone: frozenset[str] | None = None
    """In a run on files, the recordings whose signals were gone. All others follow their files."""

    def revise(self, job: Job, entry: Recording, entry_key: str, notices: list[str]) -> None:
        """As `Policy.revise`."""
        stored = job.series
        is_followed = self.lone is not None and job.recording not in self.lone
        entry = self.own_table.labelled(entry) if self.own_table else entry
        job.series = series_of(entry, self.selection, self.settings, notices)
        unclaimed = {one.row.identity: one.row for one in stored if one.row.status == "ok"}
        for one in job.series:
            row = one.row
            row.entry = entry_key
            if stored and not (self.has_table or is_followed or entry.stated_subject):
                old = stored[-1].row
                of_table = {
                    n: cell for n, cell in old.metadata.items() if old.header.get(n) != cell
                }
                row.subject, row.metadata = old.subject, row.metadata | of_table
            same = unclaimed.get(row.identity)
            if same and (same.units is None or (same.units, same.site) == (row.units, row.site)):
                row.take_beats_of(unclaimed.pop(row.identity))
                one.inputs = ()
            if entry.status == "ok" and row.status != "ok":
                job.problems.append(Problem(row.recording, row.status, row.reason))
        job.outdated = list(unclaimed.values())
        if not (self.replaces_all or is_followed or has_only_grown(job)):
            job.problems.append(Problem(job.recording, "failed", f"{job.recording}: {CHANGED}"))
            job.keep_outdated()


def has_only_grown(job: Job) -> bool:
    """Whether each series that gives way does so to one that has all its samples, and more."""
    new = {one.row.name: one.row for one in job.series}
    return all(row.name in new and new[row.name].extends(row) for row in job.outdated)


@dataclass(frozen=True)
class Renew:
    """An upgrade: beats that are damaged or of another algorithm are found from the same samples.

    Labels stay. So do the beats of a series whose samples are gone, or have changed.
    """

    settings: Settings
    selection: Selection
    algorithm: str
    adds_lead: bool
    """The store has had no R peaks so far, though series of several channels had the lead."""

    def revise(self, job: Job, entry: Recording, entry_key: str, notices: list[str]) -> None:
        """As `Policy.revise`."""
        planned = series_of(entry, self.selection, self.settings, notices)
        places = {own_identity(one.row): k for k, one in enumerate(job.series) if one.row.segments}
        known = [places[key] for one in planned if (key := own_identity(one.row)) in places]
        for new in planned if known else ():
            labelled = job.series[known[0]].row
            new.row.subject, new.row.metadata = labelled.subject, labelled.metadata
            if (place := places.get(own_identity(new.row))) is None:
                job.series += [new] if new.row.signal == ECG else []
            elif self._is_stale(job, old := job.series[place].row) or old.digest != new.row.digest:
                new.row.arrival, job.series[place] = old.arrival, new
                job.outdated.append(old)

    def _is_stale(self, job: Job, row: Series) -> bool:
        is_damaged = any(one.beats and one.key not in job.slices[BEATS] for one in row.segments)
        lacks_lead = self.adds_lead and row.signal == "multi"
        return is_damaged or lacks_lead or row.algorithm != self.algorithm


def own_identity(row: Series) -> tuple[str, ...]:
    """A series' identity without its companions, which an earlier version may not have used."""
    return *row.name, own_digest(row.digest)


def selection_for(
    settings: Settings, channel: str | Iterable[str] | None, signal: str | None
) -> Selection:
    """The channels that a run takes."""
    return selection_of(settings.stated() | {"channel": channel, "signal": signal})


def selection_of(stated: dict[str, Any]) -> Selection:
    """From a store's settings. A multi-channel method tells channels apart, so it is given all."""
    pulses_only = stated["method"] not in MULTI_CHANNEL_METHODS
    return Selection.of(stated["channel"], stated["signal"], pulses_only, stated.get("ecg", False))


def available_channels(entry: Signals) -> list[ChannelInfo]:
    """What there is to choose from."""
    return [ChannelInfo(c.name, c.fs, c.signal, c.units, c.site) for c in entry.channels]


def series_of(
    entry: Recording, selection: Selection, settings: Settings, notices: list[str]
) -> list[SeriesJob]:
    """The series of a recording, without beats; or one row that says why it has none."""
    row = Series(entry.name, entry.subject, start=entry.start, warning=entry.warning)
    row.metadata = entry.metadata
    row.header = entry.facts
    row.origin = entry.origin
    row.clock_steps = list(entry.clock_steps)
    if entry.status != "ok":
        return [SeriesJob(replace(row, status=entry.status, reason=entry.reason))]
    try:
        groups = list(_groups(entry, selection, settings, notices))
    except NothingSelected as error:
        return [SeriesJob(replace(row, status="skipped", reason=f"{entry.name}: {error}"))]
    return [_with_inputs(replace(row, signal=signal), *inputs) for signal, *inputs in groups]


def _groups(
    entry: Recording, selection: Selection, settings: Settings, notices: list[str]
) -> Iterator[tuple[str, list[Input], list[Input]]]:
    """For each series: its signal, its own channels, and the companions that help with them."""
    available = available_channels(entry)
    is_fused = settings.method in MULTI_CHANNEL_METHODS
    chosen = [
        Input(entry.channels[k], kind) for k, kind in selection.apply(available, notices).items()
    ]
    if selection.site:
        chosen = [Input(replace(one.channel, site=selection.site), one.kind) for one in chosen]
    leads = [
        Input(entry.channels[index], OTHER_LEAD if rank else ECG)
        for rank, index in enumerate(selection.leads(available)[: 1 if is_fused else None])
    ]
    if is_fused and not (leads and len(chosen) == 1):
        yield "multi", _most_telling([one for one in chosen if one.kind != OTHER_PPG]), leads[1:]
    else:
        for one in (one for one in chosen if one.kind in PULSE_SIGNALS):
            moves = one.kind == "ppg" and settings.follows_motion
            yield one.kind, [one], (_in_motion(entry, one.channel) if moves else []) + leads
    if leads:
        yield ECG, leads[:1], leads[1:]


def _with_inputs(row: Series, own: list[Input], companions: list[Input]) -> SeriesJob:
    channels = [one.channel for one in own]
    row.channel = CHANNEL_JOINER.join(channel.name for channel in channels)
    row.fs = max(c.fs for c in channels)
    row.duration = max(c.seconds for c in channels)
    row.digest = digest_of(channels)
    row.pieces = pieces_of(channels)
    if companions:
        row.digest += DIGEST_JOINER + digest_of(one.channel for one in companions)
    row.units = CHANNEL_JOINER.join(one.channel.units for one in own + companions)
    row.site = (channels[0].site or site_of(channels[0].name)) if row.signal == "abp" else ""
    return SeriesJob(row, inputs=(*own, *companions))


def _in_motion(entry: Recording, own: ChannelEntry) -> list[Input]:
    """The recording's accelerometer, and then its other PPGs; nothing without the first."""
    others = [channel for channel in entry.channels if channel != own]
    axes = [Input(one, ACCELERATION) for one in others if is_accelerometer(one.name)]
    helpers = [Input(one, OTHER_PPG) for one in others if one.signal in ("ppg", OTHER_PPG)]
    return [*axes[:MAX_COMPANIONS], *helpers[:MAX_COMPANIONS]] if axes else []


def _most_telling(inputs: list[Input]) -> list[Input]:
    """Of more channels than a method can fuse, drop first those whose names say least."""
    ranked = sorted(inputs, key=lambda one: (one.kind == "other", one.kind == "unknown"))
    return [one for one in inputs if one in ranked[: len(WEIGHTS)]]
