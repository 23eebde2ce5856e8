"""`quality`, the signal quality index (SQI) of a beat.

It is the probability that the beat is correct: a true heartbeat, well timed, with no false or
missed beat next to it.
"""

import numpy as np

from bsdtw_dask.kernels.arrays import copy_into
from bsdtw_dask.kernels.jit import Doubles, Floats, Indices, kernel, stage
from bsdtw_dask.kernels.networks import beat_inputs
from bsdtw_dask.kernels.networks.dense import Network, forward_pass, sigmoid
from bsdtw_dask.kernels.networks.inputs import INPUTS, QUALITY_RADII, Upstroke, row_of
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps.preprocessing import PulseSignal
from bsdtw_dask.methods.steps.second_pass import ScoredCandidates, score_candidates
from bsdtw_dask.methods.waveform.networks import shipped_networks
from bsdtw_dask.methods.waveform.times import closest

SAME_UPSTROKE = 0.1
"""Seconds within which another method's beat is taken to be one of our candidates."""
_ROWS, _IRREGULARITY = len(INPUTS["quality"]), row_of("quality", "irregularity")
_UPSTROKE = np.array([row_of("quality", f"beat.upstroke.{one.name.lower()}") for one in Upstroke])
_SECOND_PASS, _PREVIOUS, _NEXT, _MEANS = (
    row_of("quality", name)
    for name in ("beat.second_pass", "previous", "next", f"mean{QUALITY_RADII[0]}")
)


@kernel
def predict_quality(
    scored: ScoredCandidates, path: Indices, rate: float, network: Network
) -> Doubles:
    """The quality of the candidates in `path`, taken as consecutive beats."""
    return sigmoid(forward_pass(quality_inputs(scored, path, rate), network))


@stage
def quality_inputs(scored: ScoredCandidates, path: Indices, rate: float) -> Floats:
    """A column for each beat of `path`, which is not empty."""
    rows, times, last = np.empty((_ROWS, len(path)), np.float32), scored.times, len(path) - 1
    beat_inputs.fill_beat_changes(scored.shapes, times, scored.heights, path, rate, rows)
    for member in range(len(_UPSTROKE)):
        copy_into(rows[_UPSTROKE[member]], scored.upstroke_inputs[member][path])
    copy_into(rows[_IRREGULARITY], scored.irregularity[path])
    log_odds, costs, cycles = scored.log_odds, scored.dtw_costs, scored.cycles
    probabilities, group = sigmoid(log_odds), rows[_SECOND_PASS:]
    beat_inputs.fill_second_pass(path, times, log_odds, probabilities, costs, cycles, group)

    own = rows[:_PREVIOUS]
    for row in range(len(own)):
        beats, previous, following = own[row], rows[_PREVIOUS + row], rows[_NEXT + row]
        copy_into(previous[1:], beats[:last])
        copy_into(following, beats[1:])
        previous[0], following[last] = beats[0], beats[last]
    beat_inputs.fill_running_means(own, QUALITY_RADII, rows[_MEANS:])
    return rows


def quality_of_upstrokes(pulse: PulseSignal, upstrokes: Doubles, settings: Settings) -> Doubles:
    """The quality of another method's beats. One that is none of our candidates gets zero."""
    quality, rate = np.zeros(len(upstrokes)), pulse.slope.rate
    if (scored := score_candidates(pulse, settings)) is not None:
        nearest = closest(upstrokes, scored.times)
        known = np.abs(scored.times[nearest] - upstrokes) < SAME_UPSTROKE * rate
        known &= np.diff(np.maximum.accumulate(np.where(known, nearest, -1)), prepend=-1) > 0
        if known.any():
            network = shipped_networks()["quality"]
            quality[known] = predict_quality(scored, nearest[known], rate, network)
    return quality
