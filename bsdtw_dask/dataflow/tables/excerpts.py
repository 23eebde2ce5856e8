"""The time that one segment stands for in the tables that lie on a grid of five minutes."""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bsdtw_dask.dataflow.table import Margin, Unit
from bsdtw_dask.dataflow.workspace import Workspace
from bsdtw_dask.storage.parts import BEATS, Columns

GRID_SECONDS = 300.0
MARGIN = Margin(1, 2)
"""The time of a segment reaches into the next one, and its margin into the one after that."""


class BeatExcerpt(NamedTuple):
    """It runs from the five minutes in which a segment's first beat lies, to the next one's."""

    unit: Unit
    beats: Columns
    """Those within five minutes of it."""
    start: float
    stop: float
    """Infinite for the last one of a series."""


def excerpts(
    units: Sequence[Unit], workspace: Workspace, names: Collection[str]
) -> Iterator[BeatExcerpt]:
    """The excerpt of each unit, with some columns of its beats."""
    around = workspace.read_around(BEATS, [unit.beats for unit in units], names)
    for unit, segments in zip(units, around, strict=True):
        start = _grid_point(segments[unit.own.start]) if unit.own.start else 0.0
        stop = _grid_point(segments[unit.own.stop]) if unit.own.stop < len(segments) else math.inf
        if len(segments) == 1:
            yield BeatExcerpt(unit, segments[0], start, stop)
            continue
        limits = start - GRID_SECONDS, stop + GRID_SECONDS
        near = [(one, slice(*one["time"].searchsorted(limits))) for one in segments]
        beats = {name: np.concatenate([one[name][rows] for one, rows in near]) for name in names}
        yield BeatExcerpt(unit, beats, start, stop)


def _grid_point(beats: Columns) -> float:
    return float(max(beats["time"][0], 0) // GRID_SECONDS * GRID_SECONDS)
