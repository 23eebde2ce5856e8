"""From a catalogue to the series that a store should hold."""

import dataclasses
import logging
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from bsdtw_dask.fingerprints import fingerprint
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
from bsdtw_dask.storage.catalogue import ChannelEntry, RecordingEntry
from bsdtw_dask.storage.series import DIGEST_JOINER, Series, digest_of, pieces_of

logger = logging.getLogger(__name__)
MAX_COMPANIONS = 6
Inputs = tuple[tuple[ChannelEntry, str], ...]
"""Channels, each with the kind of signal that it is taken as."""


@dataclass(slots=True)
class Planned:
    """The beats of one channel, or of one recording for a multi-channel method."""

    row: Series
    inputs: Inputs = ()
    passed_over: bool = False
    """It was read, but holds nothing that this run asks for."""
    earlier: Series | None = None
    """The series that it replaces. A segment of that with the same inputs is not computed again."""

    @property
    def seconds(self) -> float:
        """The length of its signal."""
        return self.row.duration or 0.0


def selection_of(stated: dict[str, Any]) -> Selection:
    """From a store's settings. A multi-channel method tells channels apart, so it is given all."""
    pulses_only = stated["method"] not in MULTI_CHANNEL_METHODS
    return Selection.of(stated["channel"], stated["signal"], pulses_only, stated.get("ecg", False))


def available_channels(entry: RecordingEntry) -> list[ChannelInfo]:
    """What there is to choose from."""
    return [ChannelInfo(c.name, c.fs, c.signal, c.units, c.site) for c in entry.channels]


def plan_series(
    entries: Iterable[RecordingEntry], selection: Selection, settings: Settings
) -> list[Planned]:
    """Every series, with a row for each recording left out."""
    series, notices, fused = [], list[str](), settings.method in MULTI_CHANNEL_METHODS
    for entry in entries:
        about: dict[str, Any] = {"start": entry.start, "metadata": entry.metadata}
        about |= {"header": entry.facts, "origin": fingerprint(entry.source)}
        about["warning"] = entry.warning
        if entry.status != "ok":
            about |= {"status": entry.status, "reason": entry.reason}
            series.append(Planned(Series(entry.name, entry.subject, **about)))
            continue
        available = available_channels(entry)
        try:
            kinds = selection.apply(available, notices)
        except NothingSelected as error:
            about |= {"status": "skipped", "reason": f"{entry.name}: {error}"}
            series.append(Planned(Series(entry.name, entry.subject, **about), passed_over=True))
            continue
        inputs = tuple((entry.channels[index], kind) for index, kind in kinds.items())
        if selection.site:
            inputs = tuple(
                (dataclasses.replace(c, site=selection.site), kind) for c, kind in inputs
            )
        leads: Inputs = tuple(
            (entry.channels[index], OTHER_LEAD if rank else ECG)
            for rank, index in enumerate(selection.leads(available)[: 1 if fused else None])
        )
        groups: list[tuple[str, Inputs]] = [
            (kind, ((channel, kind),)) for channel, kind in inputs if kind in PULSE_SIGNALS
        ]
        if fused and not (leads and len(inputs) == 1):
            groups = [("multi", _most_telling(tuple(one for one in inputs if one[1] != OTHER_PPG)))]
        for signal, group in [*groups, (ECG, leads[:1])] if leads else groups:
            channels = [channel for channel, _ in group]
            row = Series(
                entry.name, entry.subject, signal=signal, digest=digest_of(channels), **about
            )
            row.channel = CHANNEL_JOINER.join(channel.name for channel in channels)
            row.fs, row.duration = max(c.fs for c in channels), max(c.seconds for c in channels)
            row.pieces = pieces_of(channels)
            more = (
                _in_motion(entry, channels[0])
                if signal == "ppg" and settings.follows_motion
                else ()
            )
            if more := more + (leads if signal in PULSE_SIGNALS else leads[1:]):
                row.digest += DIGEST_JOINER + digest_of(channel for channel, _ in more)
            row.units = CHANNEL_JOINER.join(channel.units for channel, _ in group + more)
            row.site = (channels[0].site or site_of(channels[0].name)) if signal == "abp" else ""
            series.append(Planned(row, group + more))
    for notice in list(dict.fromkeys(notices))[:5]:
        logger.warning(notice)
    return sorted(series, key=lambda one: one.row.recording)


def _in_motion(entry: RecordingEntry, own: ChannelEntry) -> Inputs:
    """The recording's accelerometer, and then its other PPGs; nothing without the first."""
    others = [channel for channel in entry.channels if channel != own]
    axes = [(channel, ACCELERATION) for channel in others if is_accelerometer(channel.name)]
    helpers = [(channel, OTHER_PPG) for channel in others if channel.signal in ("ppg", OTHER_PPG)]
    return (*axes[:MAX_COMPANIONS], *helpers[:MAX_COMPANIONS]) if axes else ()


def _most_telling(inputs: Inputs) -> Inputs:
    """Of more channels than a method can fuse, drop first those whose names say least."""
    ranked = sorted(inputs, key=lambda one: (one[1] == "other", one[1] == "unknown"))
    return tuple(one for one in inputs if one in ranked[: len(WEIGHTS)])
