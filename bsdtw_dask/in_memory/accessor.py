"""`data.bsdtw.detect()`, for a user's own xarray objects. It reads them as a run would."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr
from msgspec.structs import replace

from bsdtw_dask.cohort.intake.objects import InMemory, inputs_in
from bsdtw_dask.cohort.intake.placing import with_keys
from bsdtw_dask.cohort.reports import say
from bsdtw_dask.dataflow.series import selection_for, series_of
from bsdtw_dask.errors import InputError
from bsdtw_dask.in_memory.dataset import Labels, as_results, provenance
from bsdtw_dask.in_memory.graph import Input, delayed_beats
from bsdtw_dask.in_memory.held import Held
from bsdtw_dask.methods.engine.epochs import concatenate_beats
from bsdtw_dask.methods.interface import Beats
from bsdtw_dask.methods.settings import Settings, check_rate, parse_settings
from bsdtw_dask.names import signal_name
from bsdtw_dask.readers.arrays.labels import RECORDINGS
from bsdtw_dask.readers.arrays.presenting import Labelled
from bsdtw_dask.readers.channels import (
    ChannelInfo,
    NothingSelected,
    Selection,
    kind_of,
    site_of,
    units_of,
)
from bsdtw_dask.readers.formats.registry import errors_naming
from bsdtw_dask.readers.overrides import ReadOptions, parse_overrides
from bsdtw_dask.readers.recognition import classify_channels
from bsdtw_dask.readers.recording import Recording
from bsdtw_dask.readers.strips import Run, Strip
from bsdtw_dask.storage.catalogue import recordings as catalogue
from bsdtw_dask.storage.catalogue.channels import TIME_AXIS, ChannelEntry
from bsdtw_dask.storage.catalogue.sources import Source


class Request(NamedTuple):
    """The arguments of `Accessor.detect`."""

    fs: float | None
    signal: str | None
    channel: Any
    dim: Hashable
    rows: str | None
    chunk_minutes: float
    compute: bool
    keep_doubtful: bool
    settings: dict[str, Any]


def detect_labelled(data: Labelled, request: Request) -> Any:
    """`Accessor.detect`."""
    if not request.chunk_minutes > 0:
        raise InputError("chunk_minutes must be above zero")
    settings = parse_settings(request.settings)
    selection = selection_for(settings, request.channel, request.signal)
    inputs = inputs_in(data, _options(data, request))
    if isinstance(data, xr.DataArray):
        inputs = [one._replace(open=partial(_as_pulses, one.open, selection)) for one in inputs]
    labels, series = _series(inputs, selection, settings, f"the {type(data).__name__}")
    about = {(s[0].fs, one.signal, s[0].units) for one, s in zip(labels, series, strict=True)}
    attributes = provenance(settings)
    if len(about) == 1:
        attributes |= dict(zip(("fs", "signal", "units"), *about, strict=True))
    held = Held(inputs, settings, selection, request.keep_doubtful)
    gather = _Gather(labels, request.keep_doubtful, attributes, held)
    tasks = delayed_beats(series, settings, request.chunk_minutes)
    if request.compute:
        return gather(*dask.compute(*tasks))
    return dask.delayed(gather, name="bsdtw-beats")(*tasks, pure=False)


def _options(data: Labelled, request: Request) -> ReadOptions:
    """Each row of a DataArray is a signal of its own, unless it is said to be a channel."""
    stated = parse_overrides([{"match": "*", "rows": request.rows}])[0] if request.rows else {}
    fs = None if request.fs is None else check_rate(request.fs)
    groups = data.subtree if isinstance(data, xr.DataTree) else [data]
    if any(request.dim in group.dims for group in groups):
        stated["columns"] = {"time": str(request.dim)}
    elif request.dim != "time":
        raise InputError(f"there is no dimension {request.dim!r}; name that of time with dim=")
    if isinstance(data, xr.DataArray):
        stated = {"rows": RECORDINGS} | stated | ({"fs": fs} if fs else {})
    return ReadOptions(fs, stated)


def _as_pulses(
    opener: Callable[[], Iterator[Recording]], selection: Selection
) -> Iterator[Recording]:
    """Whoever gives a DataArray says that it holds pulses, whatever its name is."""
    for recording in opener():
        for index, one in enumerate(waveforms := recording.waveforms):
            is_unknown = not one.signal and kind_of(one.name) == "unknown"
            if is_unknown or (selection.signal and len(waveforms) == 1):
                kind = selection.kind or ChannelInfo(one.name, one.fs, "", one.units).assumed_kind
                waveforms[index] = one._replace(signal=kind, site=selection.site)
        yield recording


def _series(
    inputs: list[InMemory], selection: Selection, settings: Settings, called: str
) -> tuple[list[Labels], list[list[Input]]]:
    """The labels and the channels of each series that a run would find."""
    labels, series, notices, lacks = [], [], list[str](), list[str]()
    with errors_naming(called):
        for name, recording in ((one.name, found) for one in inputs for found in one.open()):
            if recording.steps:
                raise InputError("its time runs backwards; split it there")
            try:
                entry = _entry(name, recording, selection)
            except NothingSelected as error:
                lacks.append(f"{'/'.join(filter(None, [name, recording.part]))}: {error}")
                continue
            strips = _strips(recording, {channel.name for channel in entry.channels})
            for job in series_of(entry, selection.after_intake(), settings, recording.notices):
                row, signal = job.row, signal_name(job.row.signal, job.row.site or "")
                labels.append(
                    Labels(row.recording, row.subject, row.channel, signal, row.start, row.metadata)
                )
                series.append([_input(strips[one.name], one, kind) for one, kind in job.inputs])
            notices += recording.notices
        if not series:
            raise InputError(lacks[0] if lacks else "it holds no signal; give at least one")
    say(dict.fromkeys([*notices, *lacks]))
    return labels, series


def _input(strip: Strip, channel: ChannelEntry, kind: str) -> Input:
    units, site = units_of(channel.name, channel.units), channel.site or site_of(channel.name)
    return Input(strip, channel.fs, kind, units, site)


def _entry(name: str, recording: Recording, selection: Selection) -> catalogue.Recording:
    """As a store would list it, but for where its samples lie."""
    available = classify_channels(recording, selection)
    kinds = selection.with_motion_channels(available, selection.apply(available, recording.notices))
    part, keys = recording.part, recording.keys
    source = Source("", "", "/".join(filter(None, [name, part])), part, header=recording.metadata)
    source = replace(source, keys=keys, fields=with_keys({}, keys, part))
    channels = tuple(
        ChannelEntry(one.name, kind, one.fs, one.units, 0, 0, "", (), selection.site or one.site)
        for index, kind in kinds.items()
        for one in [recording.waveforms[index]]
    )
    return catalogue.Recording(
        source.name,
        source.own_subject,
        start=recording.start,
        metadata=source.facts,
        channels=channels,
    )


def _strips(recording: Recording, names: set[str]) -> dict[str, Strip]:
    """Those of some channels. Samples that are not evenly spaced are resampled now."""
    waveforms = {k: one for k, one in enumerate(recording.waveforms) if one.name in names}
    strips, blocks = (
        {one.name: one.strip for one in waveforms.values() if one.strip},
        defaultdict(list),
    )
    uneven = [index for index, one in waveforms.items() if not one.strip]
    for index, block in recording.blocks(uneven) if uneven else ():
        blocks[waveforms[index].name].append(block)
    for name, samples in zip(blocks, map(np.concatenate, blocks.values()), strict=True):
        strips[name] = Strip(samples, (TIME_AXIS,), (Run(0, len(samples), 0),))
    return strips


class _Gather:
    """The last task. It is opaque, so that Dask does not look into the labels."""

    def __init__(
        self, labels: list[Labels], keep_doubtful: bool, attributes: dict[str, Any], held: Held
    ) -> None:
        self._dataset = partial(
            as_results, labels, keep_doubtful=keep_doubtful, attributes=attributes
        )
        self._held = held

    def __call__(self, *found: list[tuple[int, Beats]]) -> xr.Dataset:
        parts = defaultdict(list)
        for series, beats in (pair for some in found for pair in some):
            parts[series].append(beats)
        return self._held.attached_to(
            self._dataset([concatenate_beats(parts[k]) for k in sorted(parts)])
        )
