"""Whether a pause is the heart's or the sensor's, from the signs of all channels of a recording.

A pause whose signs are not clear is left unnamed.
"""

import bisect
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bsdtw_dask.methods.episodes.definitions import NO_PULSE, SENSOR_FAULT, Episode, Sign
from bsdtw_dask.methods.episodes.pauses import Pause
from bsdtw_dask.methods.episodes.trends import Trend
from bsdtw_dask.methods.interface import Beats
from bsdtw_dask.names import ECG

BEATING_SHARE, SAME_RATE, RATE_SECONDS = 0.7, 0.2, 10
"""A channel goes on if it beats for this share of a pause, this near its rate just before."""
DELAY_SECONDS = 1.0
"""By this much, a monitor's channels may lag each other."""
TOGETHER_SECONDS = 3.0
"""Channels that lose their beats within this time have lost them together."""
LONGEST_CUFF = 120.0
"""Seconds. A cuff lets go by then, and a tap is opened again."""
LONGEST_BREAK, MOST_RISE, MOST_FALL = 60.0, 3.0, 10.0
"""`no_pulse` goes on after a disturbance if the pressure, in mmHg, is as it was before that."""
_DEAD = (Sign.MISSING, Sign.FLAT)


class Channel(NamedTuple):
    """What is known of one series."""

    signal: str
    is_line: bool
    """It is a pressure in mmHg."""
    is_artery: bool
    """And it is systemic."""
    trend: Trend
    signs: list[Pause]
    rhythm: Beats
    """The `start` of each half minute that could be scored, and its `chance` of fibrillation."""
    excluded: list[tuple[float, float]]


class Gap(NamedTuple):
    """One pause of one channel, from a usable beat to the next."""

    channel: int
    start: float
    stop: float
    signs: list[Pause]


class Arrest(NamedTuple):
    """An episode of `no_pulse`, and the seconds of it that were seen."""

    episode: Episode
    seen: list[Pause]


def name_pauses(channels: Sequence[Channel], shortest: float) -> tuple[list[Arrest], list[Episode]]:
    """Each `no_pulse` once, and each channel's `sensor_fault`."""
    gaps = [list(_gaps(index, channel)) for index, channel in enumerate(channels)]
    found: list[Arrest] = []
    for channel, own in zip(channels, gaps, strict=True):
        if channel.is_artery:
            found += (arrest for gap in _across_lone_beats(own) for arrest in _decays(gap))
        for gap in own if channel.signal == ECG else ():
            if gap.signs and _was_beating(channels, gap):
                others = [one for one in _lost_together(gaps, gap) if _was_beating(channels, one)]
                found += _asystole(gap, others)
    found = [one for one in found if not _is_refuted(channels, one.episode)]
    found = [one for arrest in found for one in _without_excluded(arrest, channels)]
    arrests = _merged([one for one in found if one.episode.stop - one.episode.start >= shortest])
    faults = (_fault(channels, gaps, gap, arrests) for own in gaps for gap in own)
    return arrests, [one for one in faults if one and one.stop - one.start >= shortest]


def _gaps(index: int, channel: Channel) -> Iterator[Gap]:
    starts, stops = np.reshape([one[:2] for one in channel.signs], (-1, 2)).T
    pauses = channel.trend.pauses
    firsts, lasts = stops.searchsorted(pauses[:, 0], "right"), starts.searchsorted(pauses[:, 1])
    for (start, stop), first, last in zip(pauses.tolist(), firsts, lasts, strict=True):
        yield Gap(index, start, stop, signs_within(channel.signs[first:last], start, stop))


def signs_within(signs: Sequence[Pause], start: float, stop: float) -> list[Pause]:
    """What lies from `start` to `stop` of some signs."""
    return [
        Pause(max(one.start, start), min(one.stop, stop), one.sign, one.pressure)
        for one in signs
        if one.stop > start and one.start < stop
    ]


def _seconds(signs: Sequence[Pause], *kinds: Sign) -> float:
    return sum(one.stop - one.start for one in signs if not kinds or one.sign in kinds)


def _arrest(channel: int, seen: list[Pause]) -> Arrest:
    start, stop = seen[0].start, seen[-1].stop
    lowest = float(np.fmin.reduce([one.pressure for one in seen]))
    observed = round(_seconds(seen) / (stop - start), 6)
    return Arrest(Episode(channel, NO_PULSE, start, stop, lowest, observed=observed), seen)


def _across_lone_beats(gaps: list[Gap]) -> list[Gap]:
    """A lone beat after which the pressure does not decay was only a knock on the line."""
    joined: list[Gap] = []
    for gap in (gap for gap in gaps if gap.signs):
        if joined and joined[-1].stop == gap.start and not _seconds(gap.signs, Sign.DECAY):
            joined[-1].signs.extend(gap.signs)
            joined[-1] = joined[-1]._replace(stop=gap.stop)
        else:
            joined.append(gap._replace(signs=list(gap.signs)))
    return joined


def _decays(gap: Gap) -> Iterator[Arrest]:
    """Each begins with a decay, and lasts until something raises the pressure."""
    seen: list[Pause] = []
    for one in (one for one in gap.signs if not math.isnan(one.pressure)):
        if seen and one.start - seen[-1].stop <= LONGEST_BREAK:
            change = one.pressure - seen[-1].pressure
            is_sinking = one.sign == Sign.DECAY and one.start <= seen[-1].stop + 1e-6
            if change <= MOST_RISE and (is_sinking or change >= -MOST_FALL):
                seen.append(one)
                continue
        if seen:
            yield _arrest(gap.channel, seen)
        seen = [one] if one.sign == Sign.DECAY else []
    if seen:
        yield _arrest(gap.channel, seen)


def _is_refuted(channels: Sequence[Channel], episode: Episode) -> bool:
    """By another pulse that goes on; or by an ECG that does, unless it is too long for a cuff."""
    going_on = _going_on(channels, episode.channel, episode.start, episode.stop)
    is_brief = episode.stop - episode.start <= LONGEST_CUFF
    return bool(going_on - {ECG}) or (ECG in going_on and is_brief)


def _going_on(channels: Sequence[Channel], own: int, start: float, stop: float) -> set[str]:
    """The signals of the other channels that beat throughout, and at first as they did before."""
    first, signals = math.ceil(start + DELAY_SECONDS), set()
    last = max(int(stop), first + 1)
    for channel in (one for index, one in enumerate(channels) if index != own):
        trend = channel.trend
        if trend.total(trend.beating, first, last) >= BEATING_SHARE * (last - first):
            before = _rate(trend, max(int(start) - RATE_SECONDS, 0), int(start))
            then = _rate(trend, first, min(last, first + RATE_SECONDS))
            if start < RATE_SECONDS or abs(then - before) <= SAME_RATE * before:
                signals.add(channel.signal)
    return signals


def _was_beating(channels: Sequence[Channel], gap: Gap) -> bool:
    """A few beats in noise do not show that a sensor worked."""
    trend, start = channels[gap.channel].trend, int(gap.start)
    usable = trend.total(trend.usable, max(start - RATE_SECONDS, 0), start)
    return usable >= BEATING_SHARE * RATE_SECONDS


def _rate(trend: Trend, first: int, stop: int) -> float:
    covered = trend.total(trend.usable, first, stop)
    return trend.total(trend.cycles, first, stop) / covered if covered else math.nan


def _lost_together(gaps: list[list[Gap]], gap: Gap) -> list[Gap]:
    """The pauses of other channels that begin with this one, after a beat."""
    together = []
    for own in (own for index, own in enumerate(gaps) if index != gap.channel and gap.start):
        first = bisect.bisect_left(own, gap.start - TOGETHER_SECONDS, key=lambda one: one.start)
        together += [
            o for o in own[first : first + 2] if 0 < o.start < gap.start + TOGETHER_SECONDS
        ]
    return together


def _asystole(gap: Gap, others: list[Gap]) -> list[Arrest]:
    """A live ECG falls silent, and a pulse does so with it."""
    silent = [gap.signs[0]._replace(start=gap.start)]
    if silent[0].sign != Sign.STILL or gap.signs[0].start > gap.start + DELAY_SECONDS:
        return []
    for one in gap.signs[1:]:
        if one.sign != Sign.STILL or one.start > silent[-1].stop + 1e-6:
            break
        silent.append(one)
    start, stop = gap.start, silent[-1].stop
    for other in others:
        signs = signs_within(other.signs, start, stop + DELAY_SECONDS)
        if 2 * _seconds(signs, Sign.STILL, Sign.DECAY, Sign.FLAT) >= stop - start:
            return [_arrest(gap.channel, silent)]
    return []


def _without_excluded(arrest: Arrest, channels: Sequence[Channel]) -> list[Arrest]:
    """What a reviewer excluded from the channel that showed it is no evidence."""
    index, parts = arrest.episode.channel, [arrest.seen]
    for start, stop in channels[index].excluded:
        sides = ((-math.inf, start), (stop, math.inf))
        parts = [some for part in parts for side in sides if (some := signs_within(part, *side))]
    return [_arrest(index, part) for part in parts]


def _merged(arrests: list[Arrest]) -> list[Arrest]:
    """Those that several channels show become one, under a channel that has its pressure."""
    groups: list[list[Arrest]] = []
    for one in sorted(arrests, key=lambda one: one.episode.start):
        if groups and one.episode.start < max(other.episode.stop for other in groups[-1]):
            groups[-1].append(one)
        else:
            groups.append([one])
    merged = []
    for group in groups:
        best = max(group, key=lambda one: (one.episode.extreme > -math.inf, _seconds(one.seen)))
        seen = best.seen
        for other in (other.seen for other in group if other is not best):
            before, after = (-math.inf, seen[0].start), (seen[-1].stop, math.inf)
            seen = [*signs_within(other, *before), *seen, *signs_within(other, *after)]
        merged.append(_arrest(best.episode.channel, seen))
    return merged


def _fault(
    channels: Sequence[Channel], gaps: list[list[Gap]], gap: Gap, arrests: list[Arrest]
) -> Episode | None:
    """A pause that holds `no_pulse` can be a fault only from a fault's own sign, after that."""
    channel = channels[gap.channel]
    ends = [
        a.episode.stop for a in arrests if a.episode.start < gap.stop and a.episode.stop > gap.start
    ]
    if ends:
        later = signs_within(gap.signs, max(ends), gap.stop) if channel.is_line else []
        if not (hard := [one for one in later if one.sign in (Sign.MISSING, Sign.DISTURBED)]):
            return None
        gap = gap._replace(start=hard[0].start, signs=signs_within(later, hard[0].start, gap.stop))
    elif not _shows_fault(channel, gaps, gap):
        going_on = _going_on(channels, gap.channel, gap.start, gap.stop)
        is_brief = gap.stop - gap.start <= LONGEST_CUFF and gap.stop < channel.trend.seconds
        if not (going_on - {ECG} or (is_brief and (going_on or _seconds(gap.signs, Sign.BLOCKED)))):
            return None
    observed = 1 - _seconds(gap.signs, Sign.MISSING) / (gap.stop - gap.start)
    return Episode(gap.channel, SENSOR_FAULT, gap.start, gap.stop, observed=round(observed, 6))


def _shows_fault(channel: Channel, gaps: list[list[Gap]], gap: Gap) -> bool:
    """An oximeter also draws a flat line once it finds no pulse, so that must come abruptly."""
    signs = [one.sign for one in gap.signs]
    if Sign.MISSING in signs or (channel.is_line and Sign.DISTURBED in signs):
        return True
    if Sign.FLAT not in signs:
        return False
    flat = signs.index(Sign.FLAT)
    if channel.is_artery and gap.start and not math.isnan(gap.signs[flat].pressure):
        return False  # a static pressure can be that steady
    is_abrupt = gap.signs[flat].start < gap.start + TOGETHER_SECONDS or not gap.start
    is_alone = all(_seconds(other.signs, *_DEAD) for other in _lost_together(gaps, gap))
    return channel.is_line or (is_alone and (is_abrupt or Sign.DISTURBED in signs[:flat]))
