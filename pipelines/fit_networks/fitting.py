"""From labelled copies to the four networks, each fitted on what the last one leaves."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

import numpy as np
from sklearn.neural_network import MLPClassifier

from bsdtw_dask.methods.contract import Trace
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps import evidence, quality, survey
from bsdtw_dask.methods.steps.preparation import Pulse, prepare
from bsdtw_dask.methods.waveform import networks, polarity
from bsdtw_dask.methods.waveform.instants import closest
from bsdtw_dask.methods.waveform.networks import Network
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
    pulse: Pulse
    candidates: evidence.Candidates
    traits: np.ndarray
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
    pulse = prepare(Trace(np.ascontiguousarray(case.samples), case.fs, case.signal), UPRIGHT)
    candidates, traits = evidence.describe(evidence.Scene.of(pulse))
    if not len(candidates.times):
        return None
    seen = pulse.slope.seconds(candidates.times), candidates.heights / candidates.nearby
    case = labels.with_delay(case, *seen, lags)._replace(samples=None)
    light = pulse._replace(trace=None, screened=pulse.screened._replace(steps=None))
    return Example(case, light, candidates, traits, labels.of_candidates(case, *seen))


@contextmanager
def using(fitted: dict[str, Network]) -> Iterator[None]:
    """Let the package judge by these networks."""
    with mock.patch.object(networks, "shipped", fitted.copy):
        yield


def fit(examples: list[Example], seed: int) -> dict[str, Network]:
    """All networks."""
    fitted: dict[str, Network] = {}
    with using(fitted):
        fitted["polarity"] = _network("polarity", map(_polarity_rows, examples), seed)
        fitted["first"] = _network("first", ((one.traits, one.labels) for one in examples), seed)
        passes = [
            (one, *first, one.labels[one.candidates.times.searchsorted(first[0].times)])
            for one in examples
            if (first := _first_pass(one, fitted["first"]))
        ]
        fitted["second"] = _network("second", (one[2:] for one in passes), seed)
        fitted["quality"] = _network(
            "quality", filter(None, (_beat_rows(*p) for p in passes)), seed
        )
    return fitted


def _first_pass(one: Example, network: Network) -> tuple[survey.Survey, np.ndarray] | None:
    odds, pulse = networks.judge(network, one.traits), one.pulse
    if not len(hopeful := np.flatnonzero(odds > survey.HOPELESS)):
        return None
    about = pulse.sharp, pulse.slope.rate, pulse.prime, UPRIGHT.ensemble_size
    return survey.weigh(one.candidates, one.traits, odds, hopeful, *about)


def _polarity_rows(one: Example) -> tuple[np.ndarray, np.ndarray]:
    """A block is an upright pulse if its steepest rise is a true beat; turned over, it is none."""
    rate, times = one.pulse.slope.rate, one.candidates.times
    places, traits = polarity.describe(one.pulse.sharp, rate)
    nearest = closest(places, times)
    upright = one.labels[nearest] * (np.abs(times[nearest] - places) < 0.06 * rate)
    upright[upright < labels.SOUND_SHARE] = 0
    upright[len(places) // 2 :] = 0 * upright[: len(places) // 2]
    return traits, upright


def _beat_rows(
    one: Example, found: survey.Survey, traits: np.ndarray, true: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    found, slope = (
        found._replace(odds=networks.judge(networks.shipped()["second"], traits)),
        one.pulse.slope,
    )
    if not len(path := survey.choose(found.times, found.odds, found.cycles, slope.rate)):
        return None
    times = slope.seconds(found.times[path])
    sound = labels.of_beats(one.case, times, true[path], one.pulse.screened.gaps)
    return quality.describe(found, path, slope.rate), sound


def _network(name: str, parts: Iterable[tuple[np.ndarray, np.ndarray]], seed: int) -> Network:
    return network_of(HIDDEN[name], parts, seed)


def network_of(
    hidden: tuple[int, ...],
    parts: Iterable[tuple[np.ndarray, np.ndarray]],
    seed: int,
    decay: float = 0.02,
) -> Network:
    """From pairs of traits and labels."""
    known = [(traits.T[~np.isnan(said)], said[~np.isnan(said)]) for traits, said in parts]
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
