"""Weighted Time Warping (Ganeshapillai and Guttag 2011): from one beat boundary to the next.

Signals are arrays of (point, LANES) at `RATE`, a channel in each lane, already shifted so that a
heartbeat shows in all of them at once.
"""

from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.dtw.warping import prefix_costs
from bsdtw_dask.kernels.dtw.weighted import MAX_STEP, weighted_path
from bsdtw_dask.kernels.jit import Doubles, Flags, Floats

RATE = 31.25
MARGIN = 3
"""Points of template before its first boundary and after its last, so each is a whole bump."""
BUFFER = 0.3
"""The window is at first longer than the template by this share."""
HALF_WEIGHT_DISTANCE = 0.06
"""Warped distance per point at which a channel's weight is halved."""
CLEAN, LOST = 0.5, 0.05
"""Weights above which a channel updates the template, and below which it says nothing."""
STEADY = 1.25
"""Ratio of two cycles up to which they may update the template."""
LEARNING_RATE = 0.6
"""The paper's eta: how much the last two cycles count against the template."""
MAX_EXAMPLES = 24


class TwoCycleTemplate(NamedTuple):
    """Two cycles of every channel."""

    values: Floats
    middle: float
    """The point at which the second cycle begins."""


class Segmentation(NamedTuple):
    """Beat boundaries, and each channel's match to the template there, from 0 to 1."""

    boundaries: Doubles
    matches: Doubles


def first_template(signals: Floats, sqi: Doubles, beats: Doubles) -> TwoCycleTemplate:
    """Average, for each channel, the steady pairs of cycles in which it is cleanest."""
    starts, lengths = beats[:-2], beats[2:] - beats[:-2]
    usual = float(np.median(lengths))
    odd = np.abs(lengths - usual) + np.abs(beats[1:-1] - starts - usual / 2)
    clean = sqi[np.clip(beats[1:-1], 0, len(sqi) - 1).astype(np.int64)]
    points = np.arange(round(usual) + 2 * MARGIN + 1) - MARGIN
    values = np.zeros((len(points), signals.shape[1]), np.float32)
    for channel in range(sqi.shape[1]):
        best = np.argsort(odd / usual - clean[:, channel], kind="stable")[:MAX_EXAMPLES]
        places = starts[best, None] + points * lengths[best, None] / usual
        examples = np.interp(places, np.arange(len(signals)), signals[:, channel])
        values[:, channel] = examples.mean(axis=0)
    return TwoCycleTemplate(values, MARGIN + usual / 2)


def segment(signals: Floats, sqi: Doubles, first: TwoCycleTemplate) -> Segmentation:
    """Segment the signals into beats.

    `sqi` is each channel's quality at each point, from 0 to 1.
    """
    template, position, locked = first, float(MARGIN), False
    boundaries, matches = [], []
    while (start := round(position) - MARGIN) + len(template.values) // 2 < len(signals):
        size = len(template.values)
        window = signals[start : start + round((1 + BUFFER + (0 if locked else 0.5)) * size)]
        distances = prefix_costs(window, template.values, size // 2)[: sqi.shape[1]]
        match = 1 / (1 + (distances.astype(np.float64) / HALF_WEIGHT_DISTANCE) ** 2)
        weights = match * sqi[min(start + round(template.middle), len(sqi) - 1)]
        places = _warp(signals[start:], template, weights, len(window), locked)
        if places is None:  # every channel has failed: start afresh, from any phase
            template, position, locked = first, position + size / 2, False
            continue
        boundary = start + np.interp(template.middle, np.arange(size), places)
        boundaries.append(boundary)
        matches.append(match)
        if locked:
            template = _updated(template, signals[start:], places, weights > CLEAN)
        position, locked = max(boundary, position + 1), True
    return Segmentation(np.array(boundaries), np.reshape(matches, (-1, sqi.shape[1])))


def _warp(
    signals: Floats, template: TwoCycleTemplate, weights: Doubles, length: int, locked: bool
) -> Doubles | None:
    """A match that runs to the window's end may be cut short, so the window then grows."""
    if weights.max() < LOST:
        return None
    size = len(template.values)
    slack, longest = 1 if locked else size // 2, min((MAX_STEP + 1) * size, len(signals))
    while True:
        shares = weights / weights.sum()
        places, cost = weighted_path(signals[:length], template.values, shares, slack)
        if places[-1] < length - MARGIN or length >= longest:
            return places if cost < np.inf else None
        length += size // 2


def _updated(
    template: TwoCycleTemplate, signals: Floats, places: Doubles, clean: Flags
) -> TwoCycleTemplate:
    """The template warped onto the last two cycles, and averaged with their clean channels."""
    points = np.arange(len(places))
    borders = [MARGIN, template.middle, len(places) - 1 - MARGIN]
    first, middle, last = np.interp(borders, points, places)
    start, stop = round(first) - MARGIN, round(last) + MARGIN + 1
    steady = middle - first < STEADY * (last - middle) < STEADY**2 * (middle - first)
    if not (
        steady and clean.any() and start >= 0 and stop - start > 4 * MARGIN and stop <= len(signals)
    ):
        return template
    warped = np.interp(np.arange(start, stop), places, points)
    values = template.values[warped.round().astype(np.int64)]
    lanes = np.flatnonzero(clean)
    values[:, lanes] = (values[:, lanes] + LEARNING_RATE * signals[start:stop, lanes]) / (
        1 + LEARNING_RATE
    )
    return TwoCycleTemplate(values, middle - start)
