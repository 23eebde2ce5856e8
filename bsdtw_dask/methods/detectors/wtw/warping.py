"""Weighted Time Warping (Ganeshapillai and Guttag 2011): from one beat boundary to the next.

Signals are arrays of (point, LANES) at `RATE`, a channel in each lane, already shifted so that a
heartbeat shows in all of them at once.
"""

from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.dtw import prefix_costs
from bsdtw_dask.kernels.jit import Doubles, Flags, Floats
from bsdtw_dask.kernels.weighted import STEEPEST, weighted_path

RATE = 31.25
LEAD = 3
"""Points of template before its first boundary and after its last, so each is a whole bump."""
BUFFER = 0.3
"""By this share the window is longer than the template, at first."""
UNLIKE = 0.06
"""Warped distance per point at which a channel's weight is halved."""
CLEAN, LOST = 0.5, 0.05
"""Weights above which a channel updates the template, and below which it says nothing."""
STEADY = 1.25
"""Ratio of two cycles up to which they may update the template."""
NOVELTY = 0.6
"""The paper's eta: how much the last two cycles count against the template."""
MOST_EXAMPLES = 24


class Template(NamedTuple):
    """Two cycles of every channel."""

    values: Floats
    middle: float
    """The point at which the second cycle begins."""


class Track(NamedTuple):
    """Beat boundaries, and each channel's match to the template there, from 0 to 1."""

    boundaries: Doubles
    matches: Doubles


def first_template(signals: Floats, trust: Doubles, beats: Doubles) -> Template:
    """Average, for each channel, the steady pairs of cycles in which it is cleanest."""
    starts, lengths = beats[:-2], beats[2:] - beats[:-2]
    usual = float(np.median(lengths))
    odd = np.abs(lengths - usual) + np.abs(beats[1:-1] - starts - usual / 2)
    clean = trust[np.clip(beats[1:-1], 0, len(trust) - 1).astype(np.int64)]
    points = np.arange(round(usual) + 2 * LEAD + 1) - LEAD
    values = np.zeros((len(points), signals.shape[1]), np.float32)
    for channel in range(trust.shape[1]):
        best = np.argsort(odd / usual - clean[:, channel], kind="stable")[:MOST_EXAMPLES]
        places = starts[best, None] + points * lengths[best, None] / usual
        values[:, channel] = np.interp(places, np.arange(len(signals)), signals[:, channel]).mean(
            axis=0
        )
    return Template(values, LEAD + usual / 2)


def track(signals: Floats, trust: Doubles, first: Template) -> Track:
    """Segment the signals. `trust` is each channel's state at each point, from 0 to 1."""
    template, position, locked = first, float(LEAD), False
    boundaries, matches = [], []
    while (start := round(position) - LEAD) + len(template.values) // 2 < len(signals):
        size = len(template.values)
        window = signals[start : start + round((1 + BUFFER + 0.5 * (not locked)) * size)]
        distances = prefix_costs(window, template.values, size // 2)[: trust.shape[1]]
        match = 1 / (1 + (distances.astype(np.float64) / UNLIKE) ** 2)
        weights = match * trust[min(start + round(template.middle), len(trust) - 1)]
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
    return Track(np.array(boundaries), np.reshape(matches, (-1, trust.shape[1])))


def _warp(
    signals: Floats, template: Template, weights: Doubles, length: int, locked: bool
) -> Doubles | None:
    """A match that runs to the window's end may be cut short, so the window then grows."""
    if weights.max() < LOST:
        return None
    size = len(template.values)
    slack, longest = 1 if locked else size // 2, min((STEEPEST + 1) * size, len(signals))
    while True:
        places, cost = weighted_path(
            signals[:length], template.values, weights / weights.sum(), slack
        )
        if places[-1] < length - LEAD or length >= longest:
            return places if cost < np.inf else None
        length += size // 2


def _updated(template: Template, signals: Floats, places: Doubles, clean: Flags) -> Template:
    """The template warped onto the last two cycles, and averaged with their clean channels."""
    points = np.arange(len(places))
    first, middle, last = np.interp([LEAD, template.middle, len(places) - 1 - LEAD], points, places)
    start, stop = round(first) - LEAD, round(last) + LEAD + 1
    steady = middle - first < STEADY * (last - middle) < STEADY**2 * (middle - first)
    if not (
        steady and clean.any() and start >= 0 and stop - start > 4 * LEAD and stop <= len(signals)
    ):
        return template
    values = template.values[
        np.interp(np.arange(start, stop), places, points).round().astype(np.int64)
    ]
    lanes = np.flatnonzero(clean)
    values[:, lanes] = (values[:, lanes] + NOVELTY * signals[start:stop, lanes]) / (1 + NOVELTY)
    return Template(values, middle - start)
