"""Whether a window's variability can stand for the heart's, by a small network.

`pipelines.fit_reliability` fits it to say whether RMSSD is within 20% or 4 ms of the R peaks'.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bsdtw_dask.kernels.beats.intervals import window_sums
from bsdtw_dask.kernels.jit import Doubles, Flags, Floats, Indices
from bsdtw_dask.kernels.networks.dense import Network, forward_pass, sigmoid
from bsdtw_dask.kernels.networks.inputs import JITTERING, Jitter, Variability
from bsdtw_dask.methods.interface import Beats
from bsdtw_dask.methods.waveform import networks
from bsdtw_dask.methods.windows.definitions import WEIGHT_FILES
from bsdtw_dask.methods.windows.grid import BeatBatch
from bsdtw_dask.names import ECG

FILE = WEIGHT_FILES["reliability"]
NEEDED_COLUMNS = (*JITTERING, "amplitude", "artefact")
NEEDED_CHANCE = {"ppg": 0.78, "abp": 0.70}
"""Set so that a fifth of an ICU's PPG windows pass, and half of its pressure windows."""
MAX_FIBRILLATION = 0.15
"""A share of the window. Even that much outweighs the variability of the rest."""


def hrv_reliable(
    beats: BeatBatch,
    borders: Indices,
    seconds: float,
    measures: Beats,
    signals: NDArray[Any],
    keep_ectopic: bool,
) -> Flags:
    """`measures` hold `rmssd` and `fibrillation`. A signal that was not learned is never so."""
    orderly = np.isfinite(measures["rmssd"]) & (measures["fibrillation"] < MAX_FIBRILLATION)
    needed = np.select([signals == s for s in NEEDED_CHANCE], list(NEEDED_CHANCE.values()), np.nan)
    judged, reliable = orderly & ~np.isnan(needed), orderly & (signals == ECG)
    if judged.any():
        inputs = reliability_inputs(beats, borders[judged], seconds, signals[judged] == "abp")
        passed = sigmoid(forward_pass(inputs, shipped_network())) >= needed[judged]
        # The network judges normal intervals alone.
        reliable[judged] = passed & (inputs[Variability.ECTOPIC] == 0) if keep_ectopic else passed
    return reliable


def reliability_inputs(
    beats: BeatBatch, borders: Indices, seconds: float, is_pressure: Flags
) -> Floats:
    """The network's inputs for each window."""
    intervals, usable, normal = 1000 * beats["ibi"], beats.usable, beats.normal
    steps, paired = _change(np.where(normal, intervals, np.nan)), normal & np.roll(normal, 1)

    def mean(values: Doubles, chosen: Flags = paired) -> Doubles:
        known, total = window_sums(values, chosen, borders)
        return total / known

    with np.errstate(all="ignore"):
        squares, heights, doubts = steps**2, beats["amplitude"], 1 - beats["quality"]
        changes = np.minimum(np.abs(_change(heights) / (heights + np.roll(heights, 1))), 1)
        power, (kept, covered) = mean(squares), window_sums(intervals, normal, borders)
        rmssd, cycle = np.sqrt(power), covered / kept
        own = {
            Variability.RMSSD: _log(rmssd),
            Variability.MEAN_STEP: _log(mean(np.abs(steps)) / rmssd),
            Variability.STEP_KURTOSIS: _log(mean(squares**2) / power**2),
            Variability.STEP_AUTOCORRELATION: mean(steps * np.roll(steps, 1)) / power,
            Variability.SDNN: _log((mean(intervals**2, normal) - cycle**2) / power).clip(-3, 5) / 2,
            Variability.MEAN_INTERVAL: _log(cycle / 1000),
            Variability.ECTOPIC: np.sqrt(1 - kept / window_sums(intervals, usable, borders)[0]),
            Variability.UNCOVERED: np.sqrt(np.maximum(1 - covered / (1000 * seconds), 0)),
            Variability.UNCERTAINTY: window_sums(steps, paired, borders)[0] ** -0.5,
            Variability.DOUBT: np.sqrt(mean(doubts)),
            Variability.DOUBT_AT_STEPS: np.sqrt(mean(doubts * squares) / power),
            Variability.HEIGHT_CHANGE: _log(mean(changes)),
            Variability.HEIGHT_CHANGE_AT_STEPS: _log(mean(changes * squares) / power),
            Variability.IS_PRESSURE: is_pressure,
        }
        rows = [own[name] for name in Variability]
        for landmark in JITTERING:
            jitter = 1000 * _change(_change(beats[landmark] - beats["time"]))
            size = np.sqrt(mean(jitter**2))
            of_landmark = {
                Jitter.ROOT_MEAN_SQUARE: _log(size / rmssd),
                Jitter.MEAN: _log(mean(np.abs(jitter)) / rmssd),
                Jitter.CORRELATION: mean(jitter * steps) / (size * rmssd),
            }
            rows += [of_landmark[name] for name in Jitter]
    return np.nan_to_num(np.array(rows, np.float32)).clip(-8, 8)


def _change(values: Doubles) -> Doubles:
    changes = np.empty(len(values))
    changes[:1] = np.nan
    np.subtract(values[1:], values[:-1], out=changes[1:])
    return changes


def _log(sizes: Doubles) -> Doubles:
    return np.log(sizes + 1e-3)


@cache
def shipped_network() -> Network:
    """The fitted network."""
    return networks.load(FILE)["reliability"]
