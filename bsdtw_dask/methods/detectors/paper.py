"""Boosted-SpringDTW as published (Martinez et al. 2022), with one template or an ensemble."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.bundles import cut, deal, standardise
from bsdtw_dask.kernels.candidates import upstrokes
from bsdtw_dask.kernels.dtw import spring
from bsdtw_dask.kernels.greedy import greedy_cycles
from bsdtw_dask.kernels.jit import Doubles, Floats, Indices
from bsdtw_dask.kernels.landmarks import steepest
from bsdtw_dask.kernels.lanes import LANES
from bsdtw_dask.methods.contract import MAX_SLOPE, NOTCH, Findings, Trace
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps import landmarks
from bsdtw_dask.methods.steps.preparation import Pulse, prepare
from bsdtw_dask.methods.steps.quality import grade_upstrokes
from bsdtw_dask.methods.steps.table import tabulate
from bsdtw_dask.methods.templates.ensemble import BATCH_SECONDS, Ensemble, ensemble_of, learn
from bsdtw_dask.methods.templates.patterns import POINTS, Pattern, Patterns
from bsdtw_dask.methods.waveform.cycle_length import spectral_cycle_length
from bsdtw_dask.methods.waveform.spans import touches

BAND = (0.5, 5.0, 4)
"""The paper's Butterworth band-pass: Hz, Hz and order."""
EARLIEST, LATEST = 0.7, 1.3
"""Alpha and beta: where a cycle may end, in cycle lengths."""
DISTANCE_WEIGHT = 2.0
"""Gamma. The paper's 5000 is for an unstated scale; here the distance is per point of a
standardised slope, and this gives both likelihoods a like range."""
MATCH_POINTS = 3 * POINTS // 2
"""SPRING looks a cycle and a half back from each candidate."""


class Batch(NamedTuple):
    """The candidate endpoints of one minute, in working points."""

    times: Doubles
    strengths: Doubles
    """Log of the slope likelihood."""
    streams: Floats
    """The standardised slope that leads up to each."""
    cycle_length: float
    stop: float


class Segmented(NamedTuple):
    """What one template makes of a batch."""

    cycles: Indices
    resume: int
    cost: float


def with_single_template(traces: Sequence[Trace], settings: Settings) -> Findings:
    """`paper-st`: the prime template alone."""
    return with_dynamic_templates(traces, dataclasses.replace(settings, ensemble_size=1))


def with_dynamic_templates(traces: Sequence[Trace], settings: Settings) -> Findings:
    """`paper-dt`: an ensemble that learns from the signal."""
    pulse = prepare(traces[0], settings)
    band = pulse.slope.band_pass(*BAND)
    minima, slopes = _local_minima(pulse, band)
    ensemble, size = (
        ensemble_of(pulse.prime, settings.ensemble_size),
        round(BATCH_SECONDS * pulse.slope.rate),
    )
    patterns: list[Pattern] = []
    cycles, choices, first = [np.empty((0, 2))], [], 0
    for start in range(0, len(band), size):
        batch = _batch(pulse, band, minima[first:], slopes[first:], start, start + size)
        if batch is not None:
            member, segmented = _best_segmentation(pulse, batch, ensemble)
            cycles.append(batch.times[segmented.cycles])
            choices += [len(patterns)] * len(segmented.cycles)
            patterns.append(Pattern(ensemble.slopes[member].copy(), ensemble.marks[member].copy()))
            ensemble.uses[member] += 1
            first += segmented.resume
    return from_cycles(
        pulse, band, np.concatenate(cycles), patterns, np.array(choices, np.int64), settings
    )


def _local_minima(pulse: Pulse, band: Floats) -> tuple[Doubles, Doubles]:
    """Each minimum of the filtered signal outside the gaps, and the steepest slope after it."""
    times, heights, feet = upstrokes(band)
    keep = band[np.maximum(feet, 0).astype(np.int64)] <= 0
    keep &= ~touches(pulse.screened.gaps, pulse.slope.seconds(feet), pulse.slope.seconds(times))
    return feet[keep], heights[keep]


def _batch(
    pulse: Pulse, band: Floats, minima: Doubles, slopes: Doubles, start: int, stop: int
) -> Batch | None:
    part = band[max(min(start, len(band) - (stop - start) // 2), 0) : stop]
    cycle = spectral_cycle_length(part, pulse.slope.rate)
    count = np.searchsorted(minima, stop + 2 * LATEST * cycle)
    if not count or part.max() <= 0:
        return None
    lowest = min(float(part.min()), 0.0)
    strengths = np.log((slopes[:count] - lowest) / (part.max() - lowest))
    lengths = np.full(count, cycle * (MATCH_POINTS - 1) / (POINTS - 1))
    streams = standardise(cut(pulse.sharp, minima[:count] - lengths, lengths, MATCH_POINTS))
    return Batch(minima[:count], strengths, streams, cycle, stop)


def _best_segmentation(pulse: Pulse, batch: Batch, ensemble: Ensemble) -> tuple[int, Segmented]:
    """Let every template try. Unless the prime wins in a full ensemble, learn and try again."""

    def contest() -> tuple[int, Segmented]:
        tries = [_segment(pulse, batch, member) for member in ensemble.slopes[ensemble.uses >= 0]]
        return min(enumerate(tries), key=lambda entry: entry[1].cost)

    member, best = contest()
    if member or ensemble.uses[-1] < 0:
        starts, ends = batch.times[best.cycles[:: len(best.cycles) // LANES + 1]].T.copy()
        bundles = standardise(cut(pulse.sharp, starts, ends - starts, POINTS))
        if len(starts) and learn(ensemble, bundles[0], len(starts)):
            return contest()
    return member, best


def _segment(pulse: Pulse, batch: Batch, slope: Floats) -> Segmented:
    same = np.zeros(len(batch.times), np.int64)
    distances = spring(batch.streams, deal(slope[None], same), 1).ravel()[: len(same)]
    scores = batch.strengths - DISTANCE_WEIGHT * distances / POINTS
    window = EARLIEST * batch.cycle_length, LATEST * batch.cycle_length
    cycles, resume = greedy_cycles(batch.times, batch.strengths, scores, *window, float(batch.stop))
    if not len(cycles):
        return Segmented(cycles, resume, np.inf)
    starts, ends = batch.times[cycles].T.copy()
    costs, _ = landmarks.warp(
        pulse.sharp, starts, ends - starts, slope[None], same[: len(starts)], 0
    )
    return Segmented(cycles, resume, float(costs.ravel()[: len(starts)].mean(dtype=np.float64)))


def from_cycles(
    pulse: Pulse,
    band: Floats,
    cycles: Doubles,
    patterns: list[Pattern],
    choices: Indices,
    settings: Settings,
) -> Findings:
    """Beats from rows of (start, end): landmarks are carried from the template, then refined."""
    if not len(cycles):
        return Findings({}, pulse.screened, pulse.inverted)
    starts, ends = cycles.T.copy()
    sharp, rate = pulse.sharp, pulse.slope.rate
    carried = partial(
        landmarks.carried, sharp, starts, ends - starts, Patterns.of(patterns), choices
    )
    times = steepest(band, carried(MAX_SLOPE), round(landmarks.HALF_RISE * rate))
    keep = landmarks.apart(times, rate)
    points = landmarks.systolic_landmarks(sharp, rate, times[keep])
    points = landmarks.with_diastole(sharp, rate, points, carried(NOTCH)[keep])
    beats = tabulate(pulse, points, grade_upstrokes(pulse, times[keep], settings))
    return Findings(beats, pulse.screened, pulse.inverted, patterns[-1].slope)
