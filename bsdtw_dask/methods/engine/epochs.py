"""Cutting a recording so that the beats do not depend on how the work was cut.

A fixed grid, counted from the first sample, divides time into epochs. An epoch's beats are a pure
function of its samples and a margin on either side, and a seam depends only on the epochs that
meet there. So any run of epochs can be computed anywhere, in any order.
"""

import importlib
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.cache import cache_folder, is_cached
from bsdtw_dask.kernels.jit import Doubles, Flags
from bsdtw_dask.methods.contract import END, Beats, Findings, Table, Trace
from bsdtw_dask.methods.detectors import ecg
from bsdtw_dask.methods.engine import stitching
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps.preparation import is_inverted, may_be_inverted
from bsdtw_dask.names import (
    ACCELERATION,
    ECG,
    LONGEST_INTERVAL,
    METHODS,
    MULTI_CHANNEL_METHODS,
    PRESSURES,
    TALLIED,
    TIMES,
    WEIGHTS,
)

logger = logging.getLogger(__name__)

SHORTEST_SECONDS = 1.0
"""A shorter signal gives no beats."""
_NOWHERE = np.empty((0, 2))


class Grid(NamedTuple):
    """The length of an epoch and of its margins, in seconds."""

    length: float
    before: float
    after: float
    lag: float = 0.0
    """Its last seconds, which the next epoch sees better: that one tallies and revises them."""

    def count(self, seconds: float) -> int:
        """How many epochs a recording has."""
        return math.ceil(seconds / self.length)

    def window(self, epoch: int, fs: float) -> tuple[int, int]:
        """The first sample of an epoch's left margin, and the one after its right margin."""
        start = max(epoch * self.length - self.before, 0)
        return round(start * fs), round(((epoch + 1) * self.length + self.after) * fs)


def grid_of(settings: Settings) -> Grid:
    """Ten batches at a time; or, when live, two seconds with a short look ahead."""
    return Grid(2.0, 14.0, 0.8, lag=1.0) if settings.live else Grid(600.0, 12.0, 12.0)


class Channel(NamedTuple):
    """A signal of which any stretch can be read."""

    read: Callable[[int, int], Doubles]
    """Samples from a first index to a stop, which may lie past the end."""
    fs: float
    signal: str
    units: str = ""
    inverted: bool | None = None
    """What its signal so far has settled."""

    def trace(self, grid: Grid, epoch: int) -> Trace:
        """An epoch with its margins."""
        samples = np.ascontiguousarray(self.read(*grid.window(epoch, self.fs)), np.float64)
        samples = samples if samples.flags.writeable else samples.copy()  # or it is another type
        return Trace(samples, self.fs, self.signal, self.units, self.inverted)


def probes(stop: int) -> list[int]:
    """The epochs before `stop` that may settle a channel's polarity: 0, 1, 2, 4, 8...

    The first with enough pulses does so for good. They are few, so any task can look them up.
    """
    return [0, *(2**power for power in range(max(stop - 1, 0).bit_length()))][:stop]


def settled(channel: Channel, settings: Settings, epochs: Sequence[int]) -> Channel:
    """The channel, with the polarity that one of these probes shows, unless it has one."""
    for epoch in epochs:
        if channel.inverted is None and may_be_inverted(channel.signal, settings):
            channel = channel._replace(
                inverted=is_inverted(channel.trace(grid_of(settings), epoch))
            )
    return channel


@dataclass
class Tally:
    """How a channel's time was spent, in whole milliseconds, so that sums have no order."""

    milliseconds: dict[str, int] = field(default_factory=lambda: dict.fromkeys(TALLIED, 0))
    usable_intervals: int = 0
    rise_milliseconds: int = 0
    """From onset to systolic peak, summed over the beats that end those intervals."""
    pulseless: int | None = None
    """Heartbeats within those intervals that raised no pulse, if the ECG says."""
    template: list[float] = field(default_factory=list)
    """The slope of the last template in the epoch with the most usable time."""
    template_milliseconds: int = 0

    def add(self, later: "Tally") -> None:
        """Count a later stretch in."""
        for state, time in later.milliseconds.items():
            self.milliseconds[state] += time
        self.usable_intervals += later.usable_intervals
        self.rise_milliseconds += later.rise_milliseconds
        if later.pulseless is not None:
            self.pulseless = (self.pulseless or 0) + later.pulseless
        if later.template_milliseconds > self.template_milliseconds:
            self.template, self.template_milliseconds = later.template, later.template_milliseconds


def columns_of(signals: Sequence[str], settings: Settings) -> tuple[str, ...]:
    """The columns of the beats that channels of these kinds give."""
    fused = is_fused(signals[0], settings, len(signals))
    released = WEIGHTS[: len(signals)] if fused else PRESSURES * (signals[0] == "abp")
    later = ["artefact", "premature"]
    later += ["arrival_time", "pulseless"] * (settings.ecg and ECG in signals and len(signals) > 1)
    later += ["landmark_index"] if fused else ["amplitude", "foot"]
    later += ["tracked_rate"] * (ACCELERATION in signals)
    return (*TIMES, "ibi", "quality", *released, *later)


def is_fused(signal: str, settings: Settings, channels: int) -> bool:
    """Whether all channels give one series. With `ecg`, a lead alone is a series of R peaks."""
    lead = settings.ecg and signal == ECG and channels == 1
    return settings.method in MULTI_CHANNEL_METHODS and not lead


def join(parts: Sequence[Beats]) -> Beats:
    """One table from at least one."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


@cache
def announce_compilation() -> bool:
    """Say once if the engine has to be compiled. Returns whether that will fill the cache."""
    if is_cached(stitching.close):  # the last kernel that an epoch calls
        return False
    when = "once" if cache_folder() else "in every process, until NUMBA_CACHE_DIR can be written"
    logger.warning("compiling the engine, which takes up to a minute and is done %s", when)
    return cache_folder() is not None


class Engine:
    """Runs a method epoch after epoch, and stitches the beats. Its state is one beat and a seam."""

    def __init__(self, channels: Sequence[Channel], settings: Settings, epoch: int = 0) -> None:
        announce_compilation()
        self._fused = is_fused(channels[0].signal, settings, len(channels))
        lead = channels[0].signal == ECG and not self._fused
        own = "plugged_in:find_beats" if settings.plugin else METHODS[settings.method]
        module, function = ("ecg:find_beats" if lead else own).split(":")
        self._method = getattr(
            importlib.import_module(f"bsdtw_dask.methods.detectors.{module}"), function
        )
        self._channels, self._settings = channels, settings
        self.grid, self.epoch, self.tally = grid_of(settings), epoch, Tally()
        columns = columns_of([channel.signal for channel in channels], settings)
        self.nothing: Beats = {name: np.empty(0) for name in columns}
        self._derived = columns.index("artefact"), columns.index("premature")
        self._held = np.empty((len(columns), 0))
        self._seam = epoch * self.grid.length

    def advance(self) -> Table:
        """Analyse the next epoch, and return the beats that are now final."""
        findings, offset, seconds = self._analyse()
        found, screened = findings.beats, findings.screened
        absent = np.full(len(found.get("time", ())), np.nan)
        table = np.array([found.get(name, absent) for name in self.nothing], np.float64)
        spans = (screened.missing, screened.flat, screened.clipped) if screened else (_NOWHERE,) * 3
        bounds = self._bounds(offset, seconds)
        beats, final, self._seam, spent, usable = stitching.close(
            self._held, table, self._derived, spans, bounds, self.grid.lag > 0
        )
        self.tally.add(_tally(findings, spent, usable, *bounds.tallied))
        self._held, self.epoch = beats[:, final:].copy(), self.epoch + 1
        return beats[:, :final]

    def release(self) -> Table:
        """The beat that was held back, at the end of the signal."""
        held, self._held = self._held, self._held[:, :0].copy()
        held[END] = np.nan
        return held

    def named(self, tables: Sequence[Table]) -> Beats:
        """Consecutive tables as one."""
        return (
            dict(zip(self.nothing, np.concatenate(tables, axis=1), strict=True))
            if tables
            else self.nothing
        )

    def _bounds(self, offset: float, seconds: float) -> stitching.Bounds:
        start, stop = self.epoch * self.grid.length, (self.epoch + 1) * self.grid.length
        first = max(start - self.grid.lag, 0.0) - offset
        last = stop - self.grid.lag - offset if seconds > stop - offset else seconds
        return stitching.Bounds(offset, self._seam, stop, (first, last))

    def _analyse(self) -> tuple[Findings, float, float]:
        """The findings in this epoch's window, the window's start, and its length in seconds."""
        traces = [channel.trace(self.grid, self.epoch) for channel in self._channels]
        seconds = max(
            len(trace.samples) / trace.fs for trace in traces[: None if self._fused else 1]
        )
        enough = seconds >= SHORTEST_SECONDS
        leads = [trace for trace in traces if trace.signal == ECG]
        own = traces if self._fused else [traces[0], *(t for t in traces[1:] if t.signal != ECG)]
        findings = self._method(own, self._settings) if enough else Findings({})
        if "arrival_time" in self.nothing and findings.beats:
            ecg.time_pulses(findings.beats, ecg.find_beats(leads, self._settings).beats)
        offset = self.grid.window(self.epoch, traces[0].fs)[0] / traces[0].fs
        if (
            not self.epoch & (self.epoch - 1)  # one of the probes
            and offset + seconds > (self.epoch + 1) * self.grid.length
        ):
            self._channels = [settled(one, self._settings, [self.epoch]) for one in self._channels]
        return findings, offset, seconds


def warm_up(grid: Grid) -> int:
    """Epochs after which an engine is in the same state wherever it started.

    It holds one beat for the longest interval, whose `ibi` reaches as far back again.
    """
    return math.ceil((2 * LONGEST_INTERVAL + 4) / grid.length)


def run_epochs(
    channels: Sequence[Channel], settings: Settings, epochs: range, total: int
) -> tuple[Beats, Tally]:
    """The beats that become final during `epochs`, out of a recording's `total`."""
    first = max(epochs.start - warm_up(grid_of(settings)), 0)
    engine = Engine([settled(one, settings, probes(first)) for one in channels], settings, first)
    while engine.epoch < epochs.start:
        engine.advance()
    engine.tally = Tally()
    parts = [engine.advance() for _ in epochs]
    return engine.named([*parts, engine.release()] if epochs.stop >= total else parts), engine.tally


def _tally(
    findings: Findings, spent: tuple[int, ...], usable: Flags, start: float, stop: float
) -> Tally:
    """How `start` to `stop` was spent."""
    *times, count, rises = spent
    tally = Tally(
        dict(zip(TALLIED, [*times, times[0] * findings.inverted], strict=True)), count, rises
    )
    if "pulseless" in findings.beats:
        time = findings.beats["time"]
        counts = findings.beats["pulseless"][usable & (time >= start) & (time < stop)]
        tally.pulseless = None if np.isnan(counts).all() else int(np.nansum(counts))
    if findings.template is not None:
        tally.template, tally.template_milliseconds = findings.template.tolist(), times[0]
    return tally
