"""Cutting a recording so that the beats do not depend on how the work was cut.

A fixed grid, counted from the first sample, divides time into epochs. An epoch's beats are a pure
function of its samples and a margin on either side, and a seam depends only on the epochs that
meet there. So any run of epochs can be computed anywhere, in any order.
"""

import importlib
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.cache import cache_folder, is_cached
from bsdtw_dask.kernels.jit import Doubles, Flags
from bsdtw_dask.methods.detectors import ecg
from bsdtw_dask.methods.engine import stitching
from bsdtw_dask.methods.engine.counts import TimeCounts
from bsdtw_dask.methods.interface import END, Beats, BeatTable, Detections, Trace
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps.arrival import add_arrival_times
from bsdtw_dask.methods.steps.preprocessing import is_inverted, may_be_inverted
from bsdtw_dask.names import (
    ACCELERATION,
    COUNTED_STATES,
    ECG,
    LONGEST_INTERVAL,
    METHODS,
    MULTI_CHANNEL_METHODS,
    OTHER_LEAD,
    PRESSURES,
    TIMES,
    WEIGHTS,
)

logger = logging.getLogger(__name__)

SHORTEST_SECONDS = 1.0
"""A shorter signal gives no beats."""
_NO_SPANS = np.empty((0, 2))


class EpochGrid(NamedTuple):
    """The length of an epoch and of its margins, in seconds."""

    length: float
    before: float
    after: float
    lag: float = 0.0
    """Its last seconds, which the next epoch sees better, and so counts and revises."""

    def count(self, seconds: float) -> int:
        """How many epochs a recording has."""
        return math.ceil(seconds / self.length)

    def window(self, epoch: int, fs: float) -> tuple[int, int]:
        """The first sample of an epoch's left margin, and the one after its right margin."""
        start = max(epoch * self.length - self.before, 0)
        return round(start * fs), round(((epoch + 1) * self.length + self.after) * fs)


def epoch_grid(settings: Settings) -> EpochGrid:
    """Ten batches at a time; or, when live, two seconds with a short look ahead."""
    return EpochGrid(2.0, 14.0, 0.8, lag=1.0) if settings.live else EpochGrid(600.0, 12.0, 12.0)


class Channel(NamedTuple):
    """A signal of which any stretch can be read."""

    read: Callable[[int, int], Doubles]
    """Samples from a first index to a stop, which may lie past the end."""
    fs: float
    signal: str
    units: str = ""
    inverted: bool | None = None
    """Its polarity, if an earlier epoch has decided that."""
    site: str = ""

    def trace(self, grid: EpochGrid, epoch: int) -> Trace:
        """An epoch with its margins, always of the same types, so that kernels compile once."""
        samples = np.ascontiguousarray(self.read(*grid.window(epoch, self.fs)), np.float64)
        samples = samples if samples.flags.writeable else samples.copy()
        return Trace(samples, float(self.fs), self.signal, self.units, self.inverted, self.site)


def polarity_epochs(stop: int) -> list[int]:
    """The epochs before `stop` that may decide a channel's polarity: 0, 1, 2, 4, 8...

    The first with enough pulses does so for good. They are few, so any task can look them up.
    """
    return [0, *(2**power for power in range(max(stop - 1, 0).bit_length()))][:stop]


def with_polarity(channel: Channel, settings: Settings, epochs: Sequence[int]) -> Channel:
    """The channel with the first polarity that one of `epochs` shows, unless it has one."""
    for epoch in epochs:
        if channel.inverted is None and may_be_inverted(channel.signal, settings):
            trace = channel.trace(epoch_grid(settings), epoch)
            channel = channel._replace(inverted=is_inverted(trace))
    return channel


def beat_columns(signals: Sequence[str], settings: Settings) -> tuple[str, ...]:
    """The columns of the beats that channels of these kinds give."""
    fused = is_fused(signals[0], settings, len(signals))
    own = WEIGHTS[: len(signals)] if fused else PRESSURES if signals[0] == "abp" else ()
    columns = [*TIMES, "ibi", "quality", *own, "artefact", "premature"]
    if settings.ecg and ECG in signals and (fused or signals[0] != ECG):
        columns += ["arrival_time", "pulseless"]
    columns += ["landmark_index"] if fused else ["amplitude", "foot"]
    if ACCELERATION in signals:
        columns.append("tracked_rate")
    if not fused:
        columns.append("notch_prominence")
    return tuple(columns)


def is_fused(signal: str, settings: Settings, channels: int) -> bool:
    """Whether all channels give one series. With `ecg`, a lead alone is a series of R peaks."""
    lead = settings.ecg and signal == ECG and channels == 1
    return settings.method in MULTI_CHANNEL_METHODS and not lead


def concatenate_beats(parts: Sequence[Beats]) -> Beats:
    """Join one or more tables of beats."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


@cache
def announce_compilation() -> bool:
    """Say once if the engine has to be compiled. Returns whether that will fill the cache."""
    if is_cached(stitching.finish_epoch):  # the last kernel that an epoch calls
        return False
    when = "once" if cache_folder() else "in every process, until NUMBA_CACHE_DIR can be written"
    logger.warning("compiling the engine, which takes a minute or two and is done %s", when)
    return cache_folder() is not None


class Engine:
    """Runs a method epoch after epoch, and stitches the beats. Its state is one beat and a seam."""

    def __init__(self, channels: Sequence[Channel], settings: Settings, epoch: int = 0) -> None:
        announce_compilation()
        self._fused = is_fused(channels[0].signal, settings, len(channels))
        lead = channels[0].signal == ECG and not self._fused
        own = "plugin:find_beats" if settings.plugin else METHODS[settings.method]
        module, function = ("ecg:find_beats" if lead else own).split(":")
        detector = importlib.import_module(f"bsdtw_dask.methods.detectors.{module}")
        self._method = getattr(detector, function)
        self._channels, self._settings = channels, settings
        self.grid, self.epoch, self.time_counts = epoch_grid(settings), epoch, TimeCounts()
        columns = beat_columns([channel.signal for channel in channels], settings)
        self.no_beats: Beats = {name: np.empty(0) for name in columns}
        self._derived = columns.index("artefact"), columns.index("premature")
        self._held = np.empty((len(columns), 0))
        self._seam = epoch * self.grid.length

    def advance(self) -> BeatTable:
        """Analyse the next epoch, and return the beats that are now final."""
        detections, offset, seconds = self._analyse()
        found, screened = detections.beats, detections.screened
        absent = np.full(len(found.get("time", ())), np.nan)
        table = np.array([found.get(name, absent) for name in self.no_beats], np.float64)
        spans = (
            (screened.missing, screened.flat, screened.clipped) if screened else (_NO_SPANS,) * 3
        )
        bounds, heights = self._bounds(offset, seconds), np.array(found.get("amplitude", absent))
        beats, final, self._seam, totals, usable = stitching.finish_epoch(
            self._held, table, heights, self._derived, spans, bounds, self.grid.lag > 0
        )
        self.time_counts.add(_as_time_counts(detections, totals, usable, *bounds.counted))
        self._held, self.epoch = beats[:, final:].copy(), self.epoch + 1
        return beats[:, :final]

    def release(self) -> BeatTable:
        """The beat that was held back, at the end of the signal."""
        held, self._held = self._held, self._held[:, :0].copy()
        held[END] = np.nan
        return held

    def as_columns(self, tables: Sequence[BeatTable]) -> Beats:
        """Join consecutive tables, and name their columns."""
        if not tables:
            return self.no_beats
        return dict(zip(self.no_beats, np.concatenate(tables, axis=1), strict=True))

    def _bounds(self, offset: float, seconds: float) -> stitching.EpochBounds:
        start, stop = self.epoch * self.grid.length, (self.epoch + 1) * self.grid.length
        first = max(start - self.grid.lag, 0.0) - offset
        last = stop - self.grid.lag - offset if seconds > stop - offset else seconds
        return stitching.EpochBounds(offset, self._seam, stop, (first, last))

    def _analyse(self) -> tuple[Detections, float, float]:
        """The detections in this epoch's window, the window's start, and its length in seconds."""
        traces = [channel.trace(self.grid, self.epoch) for channel in self._channels]
        analysed = traces if self._fused else traces[:1]
        seconds = max(len(trace.samples) / trace.fs for trace in analysed)
        enough = seconds >= SHORTEST_SECONDS
        leads = [trace for trace in traces if trace.signal in (ECG, OTHER_LEAD)]
        others = [trace for trace in traces if trace.signal not in (ECG, OTHER_LEAD)]
        own = traces if self._fused else others or leads
        detections = self._method(own, self._settings) if enough else Detections({})
        if "arrival_time" in self.no_beats and detections.beats:
            add_arrival_times(detections.beats, ecg.find_beats(leads, self._settings).beats)
        offset = self.grid.window(self.epoch, traces[0].fs)[0] / traces[0].fs
        is_whole = offset + seconds > (self.epoch + 1) * self.grid.length
        if is_whole and self.epoch in polarity_epochs(self.epoch + 1):
            self._channels = [
                with_polarity(c, self._settings, [self.epoch]) for c in self._channels
            ]
        return detections, offset, seconds


def warm_up_epochs(grid: EpochGrid) -> int:
    """Epochs after which an engine is in the same state wherever it started.

    It holds one beat for the longest interval, whose `ibi` reaches as far back again.
    """
    return math.ceil((2 * LONGEST_INTERVAL + 4) / grid.length)


def run_epochs(
    channels: Sequence[Channel], settings: Settings, epochs: range, total: int
) -> tuple[Beats, TimeCounts]:
    """The beats that become final during `epochs`, out of a recording's `total`."""
    return next(run_stretches(channels, settings, [epochs], total))


def run_stretches(
    channels: Sequence[Channel], settings: Settings, stretches: Sequence[range], total: int
) -> Iterator[tuple[Beats, TimeCounts]]:
    """As `run_epochs` for each of some consecutive stretches, with one warm-up for all."""
    first = max(stretches[0].start - warm_up_epochs(epoch_grid(settings)), 0)
    engine = Engine(
        [with_polarity(one, settings, polarity_epochs(first)) for one in channels], settings, first
    )
    while engine.epoch < stretches[0].start:
        engine.advance()
    for epochs in stretches:
        engine.time_counts = TimeCounts()
        parts = [engine.advance() for _ in epochs]
        if epochs.stop >= total:
            parts.append(engine.release())
        yield engine.as_columns(parts), engine.time_counts


def _as_time_counts(
    detections: Detections, totals: tuple[int, ...], usable: Flags, start: float, stop: float
) -> TimeCounts:
    """The `totals` of `finish_epoch`, with what Python counts from `start` to `stop`."""
    *times, count, rises = totals
    times.append(times[0] if detections.inverted else 0)
    time_counts = TimeCounts(dict(zip(COUNTED_STATES, times, strict=True)), count, rises)

    def counted(name: str) -> Doubles:
        time = detections.beats["time"]
        values = detections.beats[name][usable & (time >= start) & (time < stop)]
        return values[~np.isnan(values)]

    if "pulseless" in detections.beats and len(pulseless := counted("pulseless")):
        time_counts.pulseless = int(pulseless.sum())
        time_counts.unsettled = 0 if len(counted("arrival_time")) else count
    if "sbp" in detections.beats:
        systolic = counted("sbp")
        time_counts.pressure_beats, time_counts.systolic_sum = len(systolic), round(systolic.sum())
    if detections.template is not None:
        time_counts.template = detections.template.tolist()
        time_counts.template_milliseconds = times[0]
    return time_counts
