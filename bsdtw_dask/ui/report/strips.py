"""Choosing the waveforms that the report shows."""

import logging
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from bsdtw_dask.analysis.recording_warnings import DISAGREEMENT, MIN_USABLE_SHARE
from bsdtw_dask.errors import InputError
from bsdtw_dask.kernels.jit import Doubles, Flags
from bsdtw_dask.methods.episodes.definitions import TIMELINE_PARTS
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.results import Results
from bsdtw_dask.ui.drawing import svg
from bsdtw_dask.ui.drawing.excerpt import read_excerpt
from bsdtw_dask.ui.report.episodes import Loss
from bsdtw_dask.ui.report.places import Places
from bsdtw_dask.ui.report.timelines import Timelines

logger = logging.getLogger(__name__)
STRIP_SECONDS = 12.0
PULSELESS, DISAGREEING, UNCERTAIN, TYPICAL = 3, 2, 4, 3
"""How many of each sort are shown."""


class Strip(NamedTuple):
    """A waveform to show, and why."""

    series: int
    start: float
    why: str


def pulseless(losses: list[Loss]) -> list[Strip]:
    """The last pulses before the longest episodes of `no_pulse`."""
    return [
        Strip(loss.series, loss.start - STRIP_SECONDS / 3, "here the pulse stops")
        for loss in losses[:PULSELESS]
    ]


def disagreements(table: Columns, timelines: Timelines) -> list[tuple[int, float]]:
    """Each series that disagrees with the next on the rate, the worst first.

    Its time is where both are usable, and their rates are farthest apart.
    """
    names, seconds, (usable, rates, _) = table["recording"], table["duration"].round(), timelines
    firsts = np.flatnonzero((names[:-1] == names[1:]) & (seconds[:-1] == seconds[1:]))
    pair = [firsts, firsts + 1]
    ratios = np.nan_to_num(rates[pair].max(axis=0) / rates[pair].min(axis=0))
    ratios *= usable[pair].min(axis=0) > 0.5
    counts = (ratios > DISAGREEMENT).sum(axis=1)
    worst = np.lexsort((ratios.max(axis=1), counts))[::-1]
    times = (ratios.argmax(axis=1) + 0.5) / ratios.shape[1] * seconds[firsts]
    return [(int(firsts[k]), times[k]) for k in worst[counts[worst] > 0]]


def times_to_look(table: Columns, timelines: Timelines, losses: list[Loss]) -> Doubles:
    """For each series: where it loses its pulse, disagrees with another, or else is most usable."""
    parts = np.nan_to_num(timelines.usable).argmax(axis=1) + 0.5
    times = np.where(table["status"] == "ok", parts / TIMELINE_PARTS * table["duration"], np.nan)
    for series, time in disagreements(table, timelines):
        times[series : series + 2] = time
    times[[loss.series for loss in losses]] = [loss.start for loss in losses]
    return times


def disagreeing(table: Columns, timelines: Timelines, is_open: Flags) -> list[Strip]:
    """Both channels of the worst `disagreements`, among the series that are open to doubt."""
    worst = [one for one in disagreements(table, timelines) if is_open[one[0]]][:DISAGREEING]
    return [
        Strip(series, time - STRIP_SECONDS / 2, "two channels disagree on the rate here")
        for first, time in worst
        for series in (first, first + 1)
    ]


def uncertain(
    store: Results, table: Columns, timelines: Timelines, is_open: Flags
) -> Iterator[Strip]:
    """The strips with the most uncertain beats. A dead line is not uncertain, so it is left out."""
    shares = timelines.doubt.sum(axis=1) / np.maximum(table["duration"], 1)
    alive = np.flatnonzero(is_open & (shares > 0) & (table["usable"] >= MIN_USABLE_SHARE))
    for series in alive[np.argsort(-shares[alive], kind="stable")[:UNCERTAIN]].tolist():
        beats = store.beats(["time", "quality"], *store.offsets[series : series + 2])
        strips = (beats["time"].clip(0) // STRIP_SECONDS).astype(int)
        doubts = np.bincount(strips, beats["quality"] * (1 - beats["quality"]))
        yield Strip(series, STRIP_SECONDS * doubts.argmax(), "among the most doubtful")


def typical(table: Columns, ranked: Any) -> Iterator[Strip]:
    """The middle of some series that span the ranking."""
    for series in evenly_spaced(ranked, TYPICAL):
        yield Strip(series, (table["duration"][series] - STRIP_SECONDS) // 2, "its middle")


def draw_strips(
    store: Results, table: Columns, places: Places, strips: Iterable[Strip]
) -> list[dict[str, Any]]:
    """A title, a caption, a command and a chart for each whose signal can be read."""
    charts, failures = [], set()
    for series, start, why in strips:
        duration = max(table["duration"][series], 1)
        start = max(min(start, duration - STRIP_SECONDS), 0)
        try:
            excerpt = read_excerpt(store, series, start, min(start + STRIP_SECONDS, duration))
        except InputError as error:
            failures.add(str(error))
            continue
        caption = f"{why}; {np.nan_to_num(table['usable'][series]):.0%} of it is usable"
        charts.append(
            {"title": title(table, series), "caption": caption, "chart": svg.waveform(excerpt)}
            | places.of(series, (excerpt.start + excerpt.stop) / 2)
        )
    for failure in sorted(failures):
        logger.warning("a waveform is left out of the report: %s", failure)
    return charts


def evenly_spaced(series: Any, most: int) -> list[int]:
    """Up to `most` of the series, evenly spaced."""
    count = min(most, len(series))
    return [int(series[(2 * i + 1) * len(series) // (2 * count)]) for i in range(count)]


def title(table: Columns, series: int) -> str:
    """The names of a series' recording and channel."""
    return f"{table['recording'][series]}, {table['channel'][series]}"
