"""Boosted-SpringDTW as published (Martinez et al. 2022), with one template or an ensemble."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.beats.candidates import find_upstrokes
from bsdtw_dask.kernels.beats.greedy import greedy_cycles
from bsdtw_dask.kernels.beats.landmarks import steepest_points
from bsdtw_dask.kernels.dtw.bundles import bundle_templates, resample_cycles, standardise
from bsdtw_dask.kernels.dtw.warping import spring
from bsdtw_dask.kernels.jit import Doubles, Floats, Indices
from bsdtw_dask.kernels.lanes import LANES
from bsdtw_dask.methods.interface import MAX_SLOPE, NOTCH, Detections, Trace
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps import landmarks
from bsdtw_dask.methods.steps.preprocessing import PulseSignal, preprocess
from bsdtw_dask.methods.steps.quality import quality_of_upstrokes
from bsdtw_dask.methods.steps.table import build_table
from bsdtw_dask.methods.templates.ensemble import (
    BATCH_SECONDS,
    Ensemble,
    learn_template,
    new_ensemble,
)
from bsdtw_dask.methods.templates.template import POINTS, SlopeTemplate, SlopeTemplates
from bsdtw_dask.methods.waveform.cycle_length import spectral_cycle_length
from bsdtw_dask.methods.waveform.spans import overlaps

BAND = (0.5, 5.0, 4)
"""The paper's Butterworth band-pass: Hz, Hz and order."""
MATCH_POINTS = 3 * POINTS // 2
"""SPRING looks a cycle and a half back from each candidate."""


class BatchCandidates(NamedTuple):
    """The candidate endpoints of one minute, in working points."""

    times: Doubles
    strengths: Doubles
    """Log of the slope likelihood."""
    streams: Floats
    """The standardised slope that leads up to each."""
    cycle_length: float
    stop: float


class BatchSegmentation(NamedTuple):
    """The cycles that one template finds in a batch."""

    cycles: Indices
    resume: int
    cost: float


def with_single_template(traces: Sequence[Trace], settings: Settings) -> Detections:
    """`paper-st`: the prime template alone."""
    return with_dynamic_templates(traces, dataclasses.replace(settings, ensemble_size=1))


def with_dynamic_templates(traces: Sequence[Trace], settings: Settings) -> Detections:
    """`paper-dt`: an ensemble that learns from the signal."""
    pulse = preprocess(traces[0], settings)
    band = pulse.slope.band_pass(*BAND)
    minima, slopes = _local_minima(pulse, band)
    ensemble = new_ensemble(pulse.prime, settings.ensemble_size)
    size = round(BATCH_SECONDS * pulse.slope.rate)
    templates: list[SlopeTemplate] = []
    cycles, choices, first = [np.empty((0, 2))], [], 0
    for start in range(0, len(band), size):
        batch = _batch(
            pulse, band, minima[first:], slopes[first:], range(start, start + size), settings
        )
        if batch is not None:
            member, segmented = _best_segmentation(pulse, batch, ensemble, settings)
            cycles.append(batch.times[segmented.cycles])
            choices += [len(templates)] * len(segmented.cycles)
            slope, points = ensemble.slopes[member], ensemble.landmark_points[member]
            templates.append(SlopeTemplate(slope.copy(), points.copy()))
            ensemble.uses[member] += 1
            first += segmented.resume
    return beats_from_cycles(
        pulse, band, np.concatenate(cycles), templates, np.array(choices, np.int64), settings
    )


def _local_minima(pulse: PulseSignal, band: Floats) -> tuple[Doubles, Doubles]:
    """Each minimum of the filtered signal outside the gaps, and the steepest slope after it."""
    times, heights, feet = find_upstrokes(band)
    keep = band[np.maximum(feet, 0).astype(np.int64)] <= 0
    keep &= ~overlaps(pulse.screened.gaps, pulse.slope.seconds(feet), pulse.slope.seconds(times))
    return feet[keep], heights[keep]


def _batch(
    pulse: PulseSignal,
    band: Floats,
    minima: Doubles,
    slopes: Doubles,
    points: range,
    settings: Settings,
) -> BatchCandidates | None:
    start, stop = points.start, points.stop
    part = band[max(min(start, len(band) - (stop - start) // 2), 0) : stop]
    cycle = spectral_cycle_length(part, pulse.slope.rate)
    count = np.searchsorted(minima, stop + 2 * settings.beta * cycle)
    if not count or part.max() <= 0:
        return None
    lowest = min(float(part.min()), 0.0)
    strengths = np.log((slopes[:count] - lowest) / (part.max() - lowest))
    lengths = np.full(count, cycle * (MATCH_POINTS - 1) / (POINTS - 1))
    streams = standardise(
        resample_cycles(pulse.smooth_slope, minima[:count] - lengths, lengths, MATCH_POINTS)
    )
    return BatchCandidates(minima[:count], strengths, streams, cycle, stop)


def _best_segmentation(
    pulse: PulseSignal, batch: BatchCandidates, ensemble: Ensemble, settings: Settings
) -> tuple[int, BatchSegmentation]:
    """Let every template try. Unless the prime wins in a full ensemble, learn and try again."""

    def contest() -> tuple[int, BatchSegmentation]:
        tries = [
            _segment(pulse, batch, member, settings)
            for member in ensemble.slopes[ensemble.uses >= 0]
        ]
        return min(enumerate(tries), key=lambda entry: entry[1].cost)

    member, best = contest()
    if member or ensemble.uses[-1] < 0:
        starts, ends = batch.times[best.cycles[:: len(best.cycles) // LANES + 1]].T.copy()
        bundles = standardise(resample_cycles(pulse.smooth_slope, starts, ends - starts, POINTS))
        if len(starts) and learn_template(ensemble, bundles[0], len(starts)):
            return contest()
    return member, best


def _segment(
    pulse: PulseSignal, batch: BatchCandidates, slope: Floats, settings: Settings
) -> BatchSegmentation:
    same = np.zeros(len(batch.times), np.int64)
    distances = spring(batch.streams, bundle_templates(slope[None], same), 1).ravel()[: len(same)]
    scores = batch.strengths - settings.gamma * distances / POINTS
    window = settings.alpha * batch.cycle_length, settings.beta * batch.cycle_length
    cycles, resume = greedy_cycles(batch.times, batch.strengths, scores, *window, float(batch.stop))
    if not len(cycles):
        return BatchSegmentation(cycles, resume, np.inf)
    starts, ends = batch.times[cycles].T.copy()
    costs, _ = landmarks.warp_cycles(
        pulse.smooth_slope, starts, ends - starts, slope[None], same[: len(starts)], 0
    )
    cost = float(costs.ravel()[: len(starts)].mean(dtype=np.float64))
    return BatchSegmentation(cycles, resume, cost)


def beats_from_cycles(
    pulse: PulseSignal,
    band: Floats,
    cycles: Doubles,
    templates: list[SlopeTemplate],
    choices: Indices,
    settings: Settings,
) -> Detections:
    """Beats from rows of (start, end): landmarks are carried from the template, then refined."""
    if not len(cycles):
        return Detections({}, pulse.screened, pulse.inverted)
    starts, ends = cycles.T.copy()
    smooth_slope, rate = pulse.smooth_slope, pulse.slope.rate
    carried = partial(
        landmarks.warp_landmark,
        smooth_slope,
        starts,
        ends - starts,
        SlopeTemplates.of(templates),
        choices,
    )
    times = steepest_points(band, carried(MAX_SLOPE), round(landmarks.HALF_RISE * rate))
    keep = landmarks.far_enough_apart(times, rate)
    points = landmarks.systolic_landmarks(smooth_slope, rate, times[keep])
    landmarks.add_diastolic_landmarks(smooth_slope, rate, points, carried(NOTCH)[keep])
    beats = build_table(pulse, points, quality_of_upstrokes(pulse, times[keep], settings))
    return Detections(beats, pulse.screened, pulse.inverted, templates[-1].slope)
