"""Fit the network that corrects `time`, so that the pulses' intervals are the heart's.

Only differences of its output have a label, which scikit-learn cannot fit. So Adam is written out.
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from benchmarks.open_sets import Record
from bsdtw_dask.analysis.scoring import outside
from bsdtw_dask.kernels.networks.dense import Network
from bsdtw_dask.kernels.networks.timing_inputs import timing_inputs
from bsdtw_dask.methods.detectors.boosted import choose_and_place
from bsdtw_dask.methods.interface import TIME, Trace
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps.preprocessing import preprocess
from bsdtw_dask.methods.steps.quality import predict_quality
from bsdtw_dask.methods.steps.second_pass import score_candidates
from bsdtw_dask.methods.steps.timing import CORRECTION_UNIT, intervals_of, timing_filter
from bsdtw_dask.methods.waveform.networks import shipped_networks
from bsdtw_dask.methods.waveform.times import closest
from bsdtw_dask.names import USABLE_QUALITY
from pipelines.fit_networks import labels
from pipelines.fit_networks.patients import case_of

HIDDEN = (16, 8)
STEPS, BATCH, FIRST_STEP = 12_000, 512, 5e-3
DECAY, RESTRAINT = 1e-4, 0.02
"""Penalties on the weights and on the correction itself, which keeps `time` on the upstroke."""
FULL_WEIGHT = 500
"""A recording with more intervals than this counts for no more."""


class Pairs(NamedTuple):
    """Consecutive beats of one recording, with a row for each pair."""

    earlier: np.ndarray
    later: np.ndarray
    errors: np.ndarray
    """What their interval lacks of the heart's, in the network's units."""


def pairs_of(record: Record, random: np.random.Generator) -> list[Pairs]:
    """A recording's usable intervals, as they are and with more sinus arrhythmia.

    Most ICU patients have little. Without that copy, the network would learn to smooth it away.
    """
    pulse = preprocess(Trace(record.samples, record.fs, record.signal), Settings())
    if not (scored := score_candidates(pulse, Settings())):
        return []
    slope, rate = pulse.smooth_slope, pulse.slope.rate
    path, points = choose_and_place(scored, slope, rate, timing_filter(rate))
    if len(path) < 30 or len(record.reference["r_peaks"]) < 30:
        return []
    times = pulse.slope.seconds(points[TIME])
    case = labels.with_delay(case_of(record), times, np.ones(len(times)), np.arange(0, 1.5, 0.01))
    owners = closest(times, case.heartbeats)
    offsets = times - case.heartbeats[owners]
    sound = predict_quality(scored, path, rate, shipped_networks()["quality"]) >= USABLE_QUALITY
    sound &= np.abs(offsets) < labels.TOLERANCE
    sound &= outside(case.unknown, times - 0.5, times + 0.5)
    first = np.flatnonzero(sound[:-1] & sound[1:] & (np.diff(owners) == 1))
    errors, intervals = -np.diff(offsets)[first] / CORRECTION_UNIT, intervals_of(points[TIME], rate)
    copies = (
        timing_inputs(slope, rate, points, intervals + sway, record.signal == "abp").T
        for sway in (0, sinus_arrhythmia(len(times), random))
    )
    return [Pairs(one[first], one[first + 1], errors) for one in copies if len(first)]


def sinus_arrhythmia(count: int, random: np.random.Generator) -> np.ndarray:
    """Seconds to add to each interval: 4 to 50 ms, with a breath every 2.5 to 10 beats."""
    runs = np.arange(count) // 100
    sizes = np.exp(random.uniform(np.log(0.004), np.log(0.05), count))[runs]
    breaths = random.uniform(2.5, 10, count)[runs] * np.exp(random.normal(0, 0.25, count))
    return sizes * np.sin(np.cumsum(2 * np.pi / breaths))


def fit(records: Iterable[Record], seed: int) -> Network:
    """The network with the least absolute error of the intervals."""
    random = np.random.default_rng(seed)
    parts = [pairs for record in records for pairs in pairs_of(record, random)]
    earlier, later, errors = map(np.concatenate, zip(*parts, strict=True))
    sizes = np.array([len(part.errors) for part in parts])
    weights = np.repeat(np.minimum(FULL_WEIGHT / sizes, 1), sizes)
    mean, spread = later.mean(axis=0, dtype=np.float64), later.std(axis=0, dtype=np.float64) + 1e-4
    widths = list(pairwise([len(mean), *HIDDEN, 1]))
    matrices = [random.normal(0, np.sqrt(2 / shape[0]), shape) for shape in widths]
    matrices[-1] /= 10
    biases = [np.zeros(units) for _, units in widths]
    moments = [(np.zeros_like(one), np.zeros_like(one)) for one in matrices + biases]
    batches = random.choice(len(errors), (STEPS, BATCH), p=weights / weights.sum())
    for step, batch in enumerate(batches, 1):
        inputs = (np.vstack([later[batch], earlier[batch]]) - mean) / spread
        gradients = _gradients(matrices, biases, inputs, errors[batch])
        size = FIRST_STEP * (1 - step / STEPS)
        for values, gradient, (drift, power) in zip(
            matrices + biases, gradients, moments, strict=True
        ):
            drift += 0.1 * (gradient - drift)
            power += 0.01 * (gradient**2 - power)
            values[:] -= size * drift / (np.sqrt(power / (1 - 0.99**step)) + 1e-8)
    first = matrices[0] / spread[:, None]
    matrices = [one * (np.abs(one) > 1e-6) for one in (first, *matrices[1:])]  # no subnormals
    return Network.of(matrices, [biases[0] - mean @ first, *biases[1:]])


def _gradients(
    matrices: list[np.ndarray], biases: list[np.ndarray], inputs: np.ndarray, errors: np.ndarray
) -> list[np.ndarray]:
    """Of Huber's loss, for `matrices + biases`. `inputs` are the later beats, then the earlier."""
    layers = [inputs]
    for matrix, bias in zip(matrices[:-1], biases[:-1], strict=True):
        layers.append(np.maximum(layers[-1] @ matrix + bias, 0))
    corrections = layers[-1] @ matrices[-1] + biases[-1]
    pull = np.clip(corrections[:BATCH] - corrections[BATCH:] - errors[:, None], -1, 1)
    above = (np.vstack([pull, -pull]) + RESTRAINT * corrections) / BATCH
    of_matrices, of_biases = [], []
    for matrix, layer in zip(matrices[::-1], layers[::-1], strict=True):
        of_matrices.insert(0, layer.T @ above + DECAY * matrix)
        of_biases.insert(0, above.sum(axis=0))
        above = (above @ matrix.T) * (layer > 0)
    return of_matrices + of_biases
