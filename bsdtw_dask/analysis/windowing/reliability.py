"""Whether a window's variability can stand for the heart's, by a small network.

`pipelines.fit_reliability` fits it to say whether RMSSD is within 20% or 4 ms of the R peaks'.
"""

from functools import cache
from pathlib import Path

import numpy as np

from bsdtw_dask.analysis.windowing.hrv import ECTOPIC_RADIUS, ECTOPIC_SHARE, Windowing
from bsdtw_dask.kernels.beats.intervals import normal_intervals, window_sums
from bsdtw_dask.kernels.jit import Doubles, Flags, Floats
from bsdtw_dask.kernels.networks.dense import Network, forward_pass, sigmoid
from bsdtw_dask.kernels.networks.inputs import JITTERING, Jitter, Variability
from bsdtw_dask.methods.waveform import networks
from bsdtw_dask.methods.waveform.times import usable_intervals
from bsdtw_dask.names import ECG
from bsdtw_dask.storage.parts import Columns

FILE = Path(__file__).with_name("reliability.npz")
NEEDED_COLUMNS = (*JITTERING, "amplitude", "artefact")
NEEDED_CHANCE = {"ppg": 0.78, "abp": 0.70}
"""Set so that a fifth of an ICU's PPG windows pass, and half of its pressure windows."""
MAX_FIBRILLATION = 0.15
"""A share of the window. Even that much outweighs the variability of the rest."""


def hrv_reliable(beats: Columns, measures: Columns, windowing: Windowing, signal: str) -> Flags:
    """`measures` hold `rmssd` and `fibrillation`. A `signal` that was not learned is never so."""
    orderly = np.isfinite(measures["rmssd"]) & (measures["fibrillation"] < MAX_FIBRILLATION)
    if signal not in NEEDED_CHANCE or not orderly.any():
        return orderly & (signal == ECG)
    inputs = reliability_inputs(beats, len(orderly), windowing.seconds, signal)
    if windowing.keep_ectopic:  # the network judges normal intervals alone
        orderly &= inputs[Variability.ECTOPIC] == 0
    return orderly & (sigmoid(forward_pass(inputs, shipped_network())) >= NEEDED_CHANCE[signal])


def reliability_inputs(beats: Columns, count: int, seconds: float, signal: str) -> Floats:
    """The network's inputs for `count` windows of `seconds`."""
    borders = beats["time"].searchsorted(seconds * np.arange(count + 1))
    intervals, usable = 1000 * beats["ibi"], usable_intervals(beats)
    normal = normal_intervals(intervals, usable, ECTOPIC_RADIUS, ECTOPIC_SHARE)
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
            Variability.IS_PRESSURE: np.full(count, float(signal == "abp")),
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
    return np.diff(values, prepend=np.nan)


def _log(sizes: Doubles) -> Doubles:
    return np.log(sizes + 1e-3)


@cache
def shipped_network() -> Network:
    """The fitted network."""
    return networks.load(FILE)["reliability"]
