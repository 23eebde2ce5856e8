"""From labelled copies to the networks, each fitted on what the last one leaves."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

import numpy as np
from sklearn.neural_network import MLPClassifier

from bsdtw_dask.kernels.networks.dense import Network, forward_pass
from bsdtw_dask.methods.interface import Trace
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps import first_pass, quality, second_pass
from bsdtw_dask.methods.steps.preprocessing import PulseSignal, preprocess
from bsdtw_dask.methods.waveform import networks, polarity
from bsdtw_dask.methods.waveform.times import closest
from pipelines.fit_networks import augmentation, labels
from pipelines.fit_networks.patients import Case

UPRIGHT = Settings(polarity="upright")
LONG_COPIES, SHORT_COPIES, NOISE_COPIES = 18, 12, 1.5
"""For each five minutes of a recording. Short ones teach the ends, as clips and live mode have."""
REAL_WEIGHT = 2
"""The recording itself counts so many times."""
HIDDEN = {"polarity": (32, 16), "first": (48, 24), "second": (48, 16), "quality": (32, 16)}
SCHEDULE = ((3e-3, 4), (8e-4, 2), (1.5e-4, 1))
"""Adam's step size, and the passes over the data at each."""


class Example(NamedTuple):
    """A signal whose candidates are described and labelled."""

    case: Case
    pulse: PulseSignal
    candidates: first_pass.Candidates
    inputs: np.ndarray
    labels: np.ndarray


def examples_of(case: Case, seed: int, copies: float = 1.0) -> list[Example]:
    """The recording itself, its altered copies, and some noise."""
    random = np.random.default_rng(seed)
    if (whole := _example(case, np.arange(0, 1.5, 0.01))) is None:
        return []
    copies *= min(len(case.samples) / case.fs / 300, 3)
    case = whole.case._replace(samples=case.samples)
    lengths = [
        *random.uniform(40, 100, round(copies * LONG_COPIES)),
        *(augmentation.between(random, 2, 24) for _ in range(round(copies * SHORT_COPIES))),
    ]
    cases = [augmentation.altered(case, seconds, random) for seconds in lengths]
    cases += [
        augmentation.no_pulse(augmentation.between(random, 4, 120), random)
        for _ in range(round(copies * NOISE_COPIES))
    ]
    made = (_example(one, np.arange(-0.06, 0.061, 0.01)) for one in cases)
    return [*[whole] * REAL_WEIGHT, *filter(None, made)]


def _example(case: Case, lags: np.ndarray) -> Example | None:
    if len(case.samples) < case.fs:
        return None
    pulse = preprocess(Trace(np.ascontiguousarray(case.samples), case.fs, case.signal), UPRIGHT)
    candidates, inputs = first_pass.first_pass_inputs(first_pass.EpochSignal.of(pulse))
    if not len(candidates.times):
        return None
    seen = pulse.slope.seconds(candidates.times), candidates.heights / candidates.nearby
    case = labels.with_delay(case, *seen, lags)._replace(samples=None)
    light = pulse._replace(trace=None, screened=pulse.screened._replace(diffs=None))
    return Example(case, light, candidates, inputs, labels.of_candidates(case, *seen))


@contextmanager
def using(fitted: dict[str, Network]) -> Iterator[None]:
    """Make the package use these networks in place of the shipped ones."""
    with mock.patch.dict(networks.shipped_networks(), fitted):
        yield


def fit(examples: list[Example], seed: int) -> dict[str, Network]:
    """All networks."""
    fitted: dict[str, Network] = {}
    fitted["polarity"] = _network("polarity", map(_polarity_rows, examples), seed)
    fitted["first"] = _network("first", ((one.inputs, one.labels) for one in examples), seed)
    passes = [
        (one, *second, one.labels[one.candidates.times.searchsorted(second[0].times)])
        for one in examples
        if (second := _second_pass_inputs(one, fitted["first"]))
    ]
    fitted["second"] = _network("second", (one[2:] for one in passes), seed)
    beats = (_beat_rows(*one, fitted["second"]) for one in passes)
    fitted["quality"] = _network("quality", filter(None, beats), seed)
    return fitted


def _second_pass_inputs(
    one: Example, network: Network
) -> tuple[second_pass.ScoredCandidates, np.ndarray] | None:
    log_odds, pulse = forward_pass(one.inputs, network), one.pulse
    if not len(kept := np.flatnonzero(log_odds > second_pass.MIN_LOG_ODDS)):
        return None
    about = pulse.smooth_slope, pulse.slope.rate, pulse.prime, UPRIGHT.ensemble_size
    return second_pass.second_pass_inputs(one.candidates, one.inputs, log_odds, kept, *about)


def _polarity_rows(one: Example) -> tuple[np.ndarray, np.ndarray]:
    """A block is an upright pulse if its steepest rise is a true beat; turned over, it is none."""
    rate, times = one.pulse.slope.rate, one.candidates.times
    places, inputs = polarity.polarity_inputs(one.pulse.smooth_slope, rate)
    nearest = closest(places, times)
    upright = one.labels[nearest] * (np.abs(times[nearest] - places) < 0.06 * rate)
    upright[upright < labels.CORRECT_SHARE] = 0
    upright[len(places) // 2 :] = 0 * upright[: len(places) // 2]
    return inputs, upright


def _beat_rows(
    one: Example,
    found: second_pass.ScoredCandidates,
    inputs: np.ndarray,
    true: np.ndarray,
    network: Network,
) -> tuple[np.ndarray, np.ndarray] | None:
    found, slope = found._replace(log_odds=forward_pass(inputs, network)), one.pulse.slope
    path = second_pass.choose_beats(found.times, found.log_odds, found.cycles, slope.rate)
    if not len(path):
        return None
    times = slope.seconds(found.times[path])
    correct = labels.of_beats(one.case, times, true[path], one.pulse.screened.gaps)
    return quality.quality_inputs(found, path, slope.rate), correct


def _network(name: str, parts: Iterable[tuple[np.ndarray, np.ndarray]], seed: int) -> Network:
    return network_of(HIDDEN[name], parts, seed)


def network_of(
    hidden: tuple[int, ...],
    parts: Iterable[tuple[np.ndarray, np.ndarray]],
    seed: int,
    decay: float = 0.02,
) -> Network:
    """From pairs of inputs and labels."""
    known = [(rows.T[~np.isnan(said)], said[~np.isnan(said)]) for rows, said in parts]
    inputs, targets = (np.concatenate(column) for column in zip(*known, strict=True))
    mean, spread = inputs.mean(axis=0, dtype=np.float64), inputs[::7].std(axis=0) + 1e-3
    inputs -= mean.astype(np.float32)
    inputs /= spread
    model = MLPClassifier(hidden, alpha=decay, batch_size=512, random_state=seed, warm_start=True)
    with warnings.catch_warnings(action="ignore"):  # that it has not converged, after each stage
        for step, passes in SCHEDULE:
            model.set_params(learning_rate_init=step, max_iter=passes).fit(
                inputs, targets >= labels.TRUE_SHARE
            )
    first = model.coefs_[0] / spread[:, None]
    matrices = [first, *model.coefs_[1:]]
    biases = [model.intercepts_[0] - mean @ first, *model.intercepts_[1:]]
    # Weights that decay has all but removed would be subnormal numbers, which are slow.
    return Network.of([m * (np.abs(m) > 1e-6) for m in matrices], biases)
