"""All episodes of one recording, and what else is kept of each of its series."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Flags, Floats
from bsdtw_dask.methods.episodes import sustained
from bsdtw_dask.methods.episodes.definitions import TIMELINE_PARTS, Episode, Thresholds
from bsdtw_dask.methods.episodes.naming import Arrest, Channel, name_pauses, signs_within
from bsdtw_dask.methods.episodes.pauses import STRETCH_SECONDS
from bsdtw_dask.methods.episodes.sustained import Readings
from bsdtw_dask.methods.episodes.time_axis import TimeAxis
from bsdtw_dask.methods.interface import Beats
from bsdtw_dask.methods.windows.fibrillation import SEGMENT_SECONDS
from bsdtw_dask.names import ECG

_TRUST = {ECG: 0, "multi": 1, "abp": 2}
"""The order in which channels are asked for the rate and the rhythm. Any other comes last."""


class SeriesTables(NamedTuple):
    """The rows of one series."""

    episodes: Beats
    arrests: Beats
    """The pieces of each `no_pulse` of the recording, with what windows need of them."""
    timeline: Beats


def time_axis(spans: Iterable[tuple[float, float]], thresholds: Thresholds) -> TimeAxis:
    """The axis of a recording that has beats only in these spans, and ends within one.

    It keeps so much of each gap that nothing is bridged or averaged across it.
    """
    reach = max(thresholds.bridge_seconds, thresholds.averaging_seconds)
    return TimeAxis(spans, reach + STRETCH_SECONDS)


def find_episodes(channels: Sequence[Channel], thresholds: Thresholds) -> list[SeriesTables]:
    """The rows of each channel. All their trends lie on the axis that `time_axis` gave."""
    arrests, episodes = name_pauses(channels, thresholds.pause_seconds)
    episodes += (one.episode for one in arrests)
    pieces = [_pieces(channel, arrests) for channel in channels]
    seconds = max(channel.trend.seconds for channel in channels)
    axis = channels[0].trend.axis
    pressures = Readings(places := axis.place_of(math.ceil(seconds)))
    for index, channel in enumerate(channels):
        if channel.is_artery:
            own = _with_arrests(channel.trend.pressures(), pieces[index], axis)
            pressures.take(index, sustained.averaged(own, thresholds.averaging_seconds), np.less)
    on_axis = list(sustained.hypotension(pressures, thresholds))
    on_axis += _of_rate_and_rhythm(channels, places, thresholds)
    episodes += (
        e._replace(start=axis.time_of(e.start), stop=axis.time_of(e.stop)) for e in on_axis
    )
    episodes = [one if one.stop <= seconds else one._replace(stop=seconds) for one in episodes]
    rows = np.reshape(sorted(episodes, key=lambda one: one.start), (-1, len(Episode._fields)))
    return [
        SeriesTables(
            dict(zip(Episode._fields[1:], rows[rows[:, 0] == index, 1:].T, strict=True)),
            pieces[index],
            _timeline(channel, pressures.channels == index),
        )
        for index, channel in enumerate(channels)
    ]


def _of_rate_and_rhythm(
    channels: Sequence[Channel], seconds: int, thresholds: Thresholds
) -> list[Episode]:
    """Any channel may miss beats, so a rate must be slow in both the ECG and the best pulse."""
    pulses, chances, leads = Readings(seconds), Readings(seconds), {}
    for index in sorted(range(len(channels)), key=lambda k: _TRUST.get(channels[k].signal, 3)):
        channel = channels[index]
        chances.take(index, _chances(channel, seconds))
        if channel.signal == ECG:
            leads[index] = channel.trend.rates(sustained.RATE_RADIUS)
        else:
            pulses.take(index, channel.trend.rates(sustained.RATE_RADIUS))
    for index, rates in leads.items():
        pulses.take(index, rates, np.greater)
    episodes = list(sustained.bradycardia(pulses, thresholds))
    for index, rates in leads.items():
        pulses.take(index, rates, np.less_equal)
    episodes += sustained.tachycardia(pulses, thresholds)
    return [*episodes, *sustained.fibrillation(chances, thresholds)]


def _chances(channel: Channel, seconds: int) -> Floats:
    """The chance of fibrillation at each place of the axis."""
    length = round(SEGMENT_SECONDS)
    chances = np.full(seconds + length, np.nan, np.float32)
    firsts = channel.trend.axis.place_of(channel.rhythm["start"]).astype(np.int64)
    chances[firsts[:, None] + np.arange(length)] = channel.rhythm["chance"][:, None]
    return chances


def _pieces(channel: Channel, arrests: Sequence[Arrest]) -> Beats:
    """`uncovered` are the seconds of a piece that lie in no usable interval of this channel."""
    if not arrests:
        return dict.fromkeys(("start", "stop", "pressure", "uncovered"), np.empty(0))
    rows = []
    for episode, _ in arrests:
        own = signs_within(channel.signs, episode.start, episode.stop)
        pressures = {one.start: one.pressure for one in own}
        edges = sorted({episode.start, episode.stop, *pressures, *(one.stop for one in own)})
        rows += [(start, stop, pressures.get(start, np.nan)) for start, stop in pairwise(edges)]
    starts, stops, pressure = np.reshape(rows, (-1, 3)).T
    places = channel.trend.axis.place_of(np.array([starts, stops]))
    covered = np.diff(_sums_until(channel.trend.usable, places), axis=0)[0]
    uncovered = np.maximum(stops - starts - covered, 0)
    return {"start": starts, "stop": stops, "pressure": pressure, "uncovered": uncovered}


def _with_arrests(pressures: Floats, pieces: Beats, axis: TimeAxis) -> Floats:
    """The pressure without a pulse counts too. A second takes that of the piece at its middle."""
    for start, stop, pressure in zip(
        axis.place_of(pieces["start"]),
        axis.place_of(pieces["stop"]),
        pieces["pressure"],
        strict=True,
    ):
        if not math.isnan(pressure):
            pressures[math.ceil(start - 0.5) : math.ceil(stop - 0.5)] = pressure
    return pressures


def _timeline(channel: Channel, gives_pressure: Flags) -> Beats:
    """For equal parts of the series."""
    trend = channel.trend
    edges = np.linspace(0, math.ceil(trend.seconds) or 1, TIMELINE_PARTS + 1)
    usable, cycles, doubt, with_pressure = (
        np.diff(_sums_until(values, trend.axis.place_of(edges)))
        for values in (trend.usable, trend.cycles, trend.doubt, gives_pressure)
    )
    rate = 60 * cycles / np.where(usable > 0, usable, np.nan)
    share = usable / np.diff(edges)
    return {"usable": share, "rate": rate, "doubt": doubt, "pressure_seconds": with_pressure}


def _sums_until(seconds: Floats | Flags, times: Doubles) -> Doubles:
    """The sum of a value for each second, from the start until each of `times`."""
    if not times.size or not len(seconds):
        return np.zeros(times.shape)
    whole = np.minimum(times.astype(np.int64), len(seconds) - 1)
    return (
        seconds.cumsum(dtype=np.float64)[whole] - (1 - (times - whole).clip(0, 1)) * seconds[whole]
    )
