"""From a catalogue to series, and from what is already done to the work that is left."""

import itertools
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from bsdtw_dask.methods.engine.epochs import EpochGrid
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.names import (
    ACCELERATION,
    CHANNEL_JOINER,
    ECG,
    MULTI_CHANNEL_METHODS,
    OTHER_PPG,
    PULSE_SIGNALS,
    WEIGHTS,
)
from bsdtw_dask.readers.channels import ChannelInfo, NothingSelected, Selection, is_accelerometer
from bsdtw_dask.storage.catalogue import ChannelEntry, RecordingEntry, fingerprint
from bsdtw_dask.storage.results import DIGEST_JOINER, digest_of
from bsdtw_dask.storage.rows import Row
from bsdtw_dask.storage.staging import Piece, Share

logger = logging.getLogger(__name__)
MAX_COMPANIONS = 6
Inputs = tuple[tuple[ChannelEntry, str], ...]
"""Channels, each with the kind of signal that it is taken as."""


@dataclass(slots=True)
class Series:
    """The beats of one channel, or of one recording for a multi-channel method."""

    row: Row
    inputs: Inputs = ()
    passed_over: bool = False
    """It was read, but holds nothing that this run asks for."""

    def key(self, settings: str) -> str:
        """Its name among staged pieces. `settings` is a fingerprint of how beats are found."""
        return fingerprint(settings, *identity(self.row), [c.units for c, _ in self.inputs])


def identity(row: Row) -> tuple[str, str, str, str]:
    """Equal only for the same samples under the same name."""
    return row.recording, row.channel, row.signal, row.digest


def plan_series(
    entries: Iterable[RecordingEntry], selection: Selection, settings: Settings
) -> list[Series]:
    """Every series, with a row for each recording left out."""
    series, notices, fused = [], list[str](), settings.method in MULTI_CHANNEL_METHODS
    for entry in entries:
        about: dict[str, Any] = {"start": entry.start, "metadata": entry.metadata}
        about |= {"header": entry.header, "origin": fingerprint(entry.source)}
        if entry.status != "ok":
            about |= {"status": entry.status, "reason": entry.reason}
            series.append(Series(Row(entry.name, entry.subject, **about)))
            continue
        available = [ChannelInfo(c.name, c.fs, c.signal, c.units) for c in entry.channels]
        try:
            kinds = selection.apply(available, notices)
        except NothingSelected as error:
            reason = f"{entry.name}: {error}"
            series.append(
                Series(
                    Row(entry.name, entry.subject, status="skipped", reason=reason, **about),
                    passed_over=True,
                )
            )
            continue
        inputs = tuple((entry.channels[index], kind) for index, kind in kinds.items())
        lead = selection.lead(available)
        leads: Inputs = () if lead is None else ((entry.channels[lead], ECG),)
        groups: list[tuple[str, Inputs]] = [
            (kind, ((channel, kind),)) for channel, kind in inputs if kind in PULSE_SIGNALS
        ]
        if fused and not (leads and len(inputs) == 1):
            groups = [("multi", _most_telling(tuple(one for one in inputs if one[1] != OTHER_PPG)))]
        for signal, group in [*groups, *[(ECG, leads)] * len(leads)]:
            channels = [channel for channel, _ in group]
            row = Row(entry.name, entry.subject, signal=signal, digest=digest_of(channels), **about)
            row.channel = CHANNEL_JOINER.join(channel.name for channel in channels)
            row.fs, row.duration = max(c.fs for c in channels), max(c.seconds for c in channels)
            more = (
                _in_motion(entry, channels[0])
                if signal == "ppg" and settings.follows_motion
                else ()
            )
            if more := more + leads * (signal in PULSE_SIGNALS):
                row.digest += DIGEST_JOINER + digest_of(channel for channel, _ in more)
            series.append(Series(row, group + more))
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


def epochs_of(series: Series, grid: EpochGrid) -> int:
    """At least one, so that an empty signal is also accounted for."""
    return max(grid.count(series.row.duration), 1)


class Ledger:
    """The staged pieces. Runs with other chunk sizes may have left pieces that overlap."""

    def __init__(self, pieces: Iterable[Piece]) -> None:
        self._pieces: dict[str, list[Piece]] = defaultdict(list)
        self.add(pieces)

    def add(self, pieces: Iterable[Piece]) -> None:
        """Take note of finished work."""
        for piece in pieces:
            self._pieces[piece.share.key].append(piece)

    def chain(self, key: str) -> list[Piece]:
        """Pieces in order and without overlap: one that covers all there is, if any chain does."""
        pieces = sorted(self._pieces.get(key, ()), key=lambda piece: piece.share.first)
        best: dict[int, tuple[int, Piece | None, int]] = {0: (0, None, 0)}
        for (
            piece
        ) in pieces:  # by where it stops: the units covered, the last piece, the stop before
            first, stop = piece.share.first, piece.share.stop
            before = (
                first
                if first in best and best[first][0] == first
                else max((end for end in best if end <= first), key=lambda end: best[end][0])
            )
            covered = best[before][0] + stop - first
            if covered > best.get(stop, (0,))[0]:
                best[stop] = covered, piece, before
        chain, stop = [], max(best, key=lambda end: best[end][0])
        while last := best[stop][1]:
            chain.append(last)
            stop = best[stop][2]
        return chain[::-1]

    def missing(self, key: str, total: int, size: int) -> Iterator[Share]:
        """What is left of a series' `total` units, in even shares of at most `size`."""
        done = [(piece.share.first, piece.share.stop) for piece in self.chain(key)]
        for (_, first), (stop, _) in itertools.pairwise([(0, 0), *done, (total, total)]):
            count = -((first - stop) // size)
            borders = [first + (stop - first) * i // max(count, 1) for i in range(count + 1)]
            yield from (Share(key, a, b, total) for a, b in itertools.pairwise(borders))
