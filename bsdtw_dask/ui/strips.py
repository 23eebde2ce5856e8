"""Choosing the waveforms that the report shows."""

import logging
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bsdtw_dask.analysis.doubts import DISAGREEMENT, HARDLY_ANY
from bsdtw_dask.errors import InputError
from bsdtw_dask.storage.results import Columns
from bsdtw_dask.storage.reviewed import Reviewed
from bsdtw_dask.ui import svg
from bsdtw_dask.ui.scene import scene_of
from bsdtw_dask.ui.sketches import PARTS, STRIP_SECONDS, Sketch

logger = logging.getLogger(__name__)
CONTRADICTORY, DOUBTFUL, ORDINARY = 2, 4, 3
"""How many of each sort are shown."""


class Strip(NamedTuple):
    """A waveform to show, and why."""

    series: int
    start: float
    why: str


def contradictory(table: Columns, sketched: dict[int, Sketch]) -> list[Strip]:
    """Two channels of a recording, where both are usable and their rates are farthest apart."""
    pairs = []
    for one, other in pairwise(sorted(sketched)):
        if table["recording"][one] == table["recording"][other]:
            rates = np.array([sketched[one].rate, sketched[other].rate])
            sure = np.minimum(sketched[one].usable, sketched[other].usable) > 0.5
            ratios = np.nan_to_num(rates.max(0) / rates.min(0)) * sure
            if (
                ratios.max() > DISAGREEMENT
                and len(set(table["duration"][[one, other]].round())) == 1
            ):
                middle = (ratios.argmax() + 0.5) / PARTS * table["duration"][one]
                pairs.append((np.sum(ratios > DISAGREEMENT), ratios.max(), one, other, middle))
    return [
        Strip(series, middle - STRIP_SECONDS / 2, "two channels disagree on the rate here")
        for *_, one, other, middle in sorted(pairs, reverse=True)[:CONTRADICTORY]
        for series in (one, other)
    ]


def doubtful(sketched: dict[int, Sketch]) -> list[Strip]:
    """A dead line leaves no doubt, so it is not among them."""
    alive = [s for s, one in sketched.items() if one.doubt and one.usable.mean() >= HARDLY_ANY]
    chosen = sorted(alive, key=lambda series: (-sketched[series].doubt, series))[:DOUBTFUL]
    return [
        Strip(series, sketched[series].doubtful_at, "among the most doubtful") for series in chosen
    ]


def ordinary(table: Columns, ranked: Any) -> Iterator[Strip]:
    """The middle of some series that span the ranking."""
    for series in spread(ranked, ORDINARY):
        yield Strip(series, (table["duration"][series] - STRIP_SECONDS) // 2, "its middle")


def drawn(store: Reviewed, table: Columns, strips: Iterable[Strip]) -> list[dict[str, Any]]:
    """A title, a caption and a chart for each whose signal can be read."""
    charts, failures = [], set()
    for series, start, why in strips:
        duration = max(table["duration"][series], 1)
        start = max(min(start, duration - STRIP_SECONDS), 0)
        try:
            scene = scene_of(store, series, start, min(start + STRIP_SECONDS, duration))
        except InputError as error:
            failures.add(str(error))
            continue
        caption = f"{why}; {np.nan_to_num(table['usable'][series]):.0%} of it is usable"
        charts.append(
            {"title": title(table, series), "caption": caption, "chart": svg.waveform(scene)}
        )
    for failure in sorted(failures):
        logger.warning("a waveform is left out of the report: %s", failure)
    return charts


def spread(series: Any, most: int) -> list[int]:
    """Some at even steps."""
    count = min(most, len(series))
    return [int(series[(2 * i + 1) * len(series) // (2 * count)]) for i in range(count)]


def title(table: Columns, series: int) -> str:
    """Its recording and channel."""
    return f"{table['recording'][series]}, {table['channel'][series]}"
