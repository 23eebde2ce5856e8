"""Choosing the waveforms that the report shows."""

import logging
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bsdtw_dask.analysis.recording_warnings import DISAGREEMENT, MIN_USABLE_SHARE
from bsdtw_dask.errors import InputError
from bsdtw_dask.storage.parts import Columns
from bsdtw_dask.storage.results import Results
from bsdtw_dask.ui.drawing import svg
from bsdtw_dask.ui.drawing.excerpt import read_excerpt
from bsdtw_dask.ui.report.timelines import PARTS, STRIP_SECONDS, Timeline

logger = logging.getLogger(__name__)
DISAGREEING, UNCERTAIN, TYPICAL = 2, 4, 3
"""How many of each sort are shown."""


class Strip(NamedTuple):
    """A waveform to show, and why."""

    series: int
    start: float
    why: str


def disagreeing(table: Columns, timelines: dict[int, Timeline]) -> list[Strip]:
    """Two channels of a recording, where both are usable and their rates are farthest apart."""
    pairs = []
    for one, other in pairwise(sorted(timelines)):
        if table["recording"][one] == table["recording"][other]:
            rates = np.array([timelines[one].rate, timelines[other].rate])
            sure = np.minimum(timelines[one].usable, timelines[other].usable) > 0.5
            ratios = np.where(sure, np.nan_to_num(rates.max(0) / rates.min(0)), 0)
            if (
                ratios.max() > DISAGREEMENT
                and len(set(table["duration"][[one, other]].round())) == 1
            ):
                middle = (ratios.argmax() + 0.5) / PARTS * table["duration"][one]
                pairs.append((np.sum(ratios > DISAGREEMENT), ratios.max(), one, other, middle))
    return [
        Strip(series, middle - STRIP_SECONDS / 2, "two channels disagree on the rate here")
        for *_, one, other, middle in sorted(pairs, reverse=True)[:DISAGREEING]
        for series in (one, other)
    ]


def uncertain(timelines: dict[int, Timeline]) -> list[Strip]:
    """The strips with the most uncertain beats. A dead line is not uncertain, so it is left out."""
    alive = [
        s
        for s, one in timelines.items()
        if one.uncertainty and one.usable.mean() >= MIN_USABLE_SHARE
    ]
    chosen = sorted(alive, key=lambda series: (-timelines[series].uncertainty, series))[:UNCERTAIN]
    return [
        Strip(series, timelines[series].uncertain_at, "among the most doubtful")
        for series in chosen
    ]


def typical(table: Columns, ranked: Any) -> Iterator[Strip]:
    """The middle of some series that span the ranking."""
    for series in evenly_spaced(ranked, TYPICAL):
        yield Strip(series, (table["duration"][series] - STRIP_SECONDS) // 2, "its middle")


def draw_strips(store: Results, table: Columns, strips: Iterable[Strip]) -> list[dict[str, Any]]:
    """A title, a caption and a chart for each whose signal can be read."""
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
