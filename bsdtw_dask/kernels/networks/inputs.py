"""The name of every input of every network.

A network reads a matrix with one row for each input and one column for each case. `INPUTS` lists
the rows in order. Fitting saves these names with the weights, and loading refuses weights whose
names differ. Each enum is a group of consecutive rows, and `row_of` says where a group starts.
A kernel indexes with a member's `value`, since older releases of numba take no enum as an index.

All inputs are bounded, and none depends on the signal's units.
"""

from enum import IntEnum

import numpy as np


class Upstroke(IntEnum):
    """What is measured on a candidate upstroke itself."""

    STEEPNESS = 0
    """Its slope over that of the steepest upstroke nearby: the paper's slope likelihood."""
    STRENGTH = 1
    """Its slope over the usual one of these minutes. A dead line's ripple has little."""
    NOISE_SHARE = 2
    """The share of the signal that lies above the pulse band."""
    RINGING = 3
    """How much of the rise remains without the high-pass filter, which rings after each fall."""
    RISE_TIME = 4
    """Seconds from the foot to the steepest point."""
    PERIODICITY = 5
    """The autocorrelation at one cycle length."""
    CYCLE_LENGTH = 6
    """In seconds, from the autocorrelation."""
    EDGE_DISTANCE = 7
    """Seconds to the nearer end of the signal."""
    IS_PRESSURE = 8


class Neighbour(IntEnum):
    """Another candidate, as seen from this one."""

    DISTANCE = 0
    """In seconds."""
    CONTRAST = 1
    """Of their slopes: from -1 if the other is much flatter, to 1 if it is much steeper."""


class FirstPass(IntEnum):
    """What the first network, the first path and the templates say of a candidate."""

    LOG_ODDS = 0
    PROBABILITY = 1
    DTW_COST = 2
    CYCLE_LENGTH = 3
    """In seconds, from the confident beats around it."""
    IRREGULARITY = 4
    """The share by which their intervals usually differ from that length."""


class Phase(IntEnum):
    """A candidate against the rhythm of the three nearest confident beats on one side."""

    CLOSENESS = 0
    """From 0 if there is none, to 1 if one lies right beside it."""
    FIT = 1
    """Positive for a whole number of cycles from them, and negative halfway between."""


class BeatChange(IntEnum):
    """How a beat differs from the beat before it (1), and from the beat before that (2)."""

    INTERVAL = 0
    """In seconds."""
    RATE = 1
    """In Hz."""
    INTERVAL_1 = 2
    STEEPNESS_1 = 3
    SHAPE_1 = 4
    INTERVAL_2 = 5
    STEEPNESS_2 = 6
    SHAPE_2 = 7
    CONTRAST = 8
    """As `STEEPNESS_1`, but with a sign."""


class PathBeats(IntEnum):
    """The nearest beat of the first path on one side of a candidate, and the beat beyond that."""

    SECONDS_AWAY = 0
    CYCLES_AWAY = 1
    INTERVAL = 2
    """Between the two beats, in cycles."""
    CONTRAST = 3
    PROBABILITY = 4
    DTW_COST = 5
    DISSIMILARITY = 6
    OUTER_CONTRAST = 7
    OUTER_DISSIMILARITY = 8


class SecondPass(IntEnum):
    """What the second network and the final path say of a beat."""

    LOG_ODDS = 0
    PROBABILITY = 1
    DTW_COST = 2
    SKIPPED = 3
    """The summed probability of the candidates between it and the beat before."""
    INTERVAL_ERROR = 4
    """The share by which its interval differs from the cycle length."""


class Timing(IntEnum):
    """A beat as seen from its first estimate of `time`. Offsets and the interval are in seconds."""

    ONSET = 0
    MAX_SLOPE = 1
    SYSTOLIC_PEAK = 2
    INTERVAL = 3
    STEEPNESS = 4
    """From -1 if it is much flatter than the beats around it, to 1 if it is much steeper."""


class Rhythm(IntEnum):
    """Values of each beat of a segment. The network sees the `QUANTILES` of each."""

    INTERVAL = 0
    CHANGE_1 = 1
    """Of the interval, since one beat earlier. The next two look two and three beats back."""
    CHANGE_2 = 2
    CHANGE_3 = 3
    SMALLEST_CHANGE = 4
    POINCARE_DISTANCE = 5
    """To the nearest other point of the Poincare plot."""
    PAIR_ERROR = 6
    """Two intervals against two cycles. A premature beat and its pause give about zero."""
    AMPLITUDE_CHANGE = 7


class Segment(IntEnum):
    """A segment of beats as a whole."""

    MEDIAN_INTERVAL = 0
    UNCERTAINTY = 1
    """One over the square root of the number of valid intervals."""
    VALID_SHARE = 2
    HAS_AMPLITUDES = 3


class Variability(IntEnum):
    """A window of pulses. A step is the difference of two adjacent normal intervals."""

    RMSSD = 0
    """This and other sizes are logarithms. Those of steps are shares of it."""
    MEAN_STEP = 1
    STEP_KURTOSIS = 2
    STEP_AUTOCORRELATION = 3
    """Jitter alone gives two thirds below zero."""
    SDNN = 4
    MEAN_INTERVAL = 5
    ECTOPIC = 6
    UNCOVERED = 7
    UNCERTAINTY = 8
    """One over the square root of the number of steps."""
    DOUBT = 9
    """The square root of the beats' mean want of quality."""
    DOUBT_AT_STEPS = 10
    """The same, with each beat weighted by its squared step."""
    HEIGHT_CHANGE = 11
    HEIGHT_CHANGE_AT_STEPS = 12
    IS_PRESSURE = 13


class Jitter(IntEnum):
    """How the steps would change in a window if one landmark stood in for `time`."""

    ROOT_MEAN_SQUARE = 0
    MEAN = 1
    CORRELATION = 2
    """With the steps themselves."""


class Motion(IntEnum):
    """A beat during motion. These are the inputs of a logistic regression."""

    CONSTANT = 0
    PURITY = 1
    """The share of the PPG's spectrum that lies at the tracked rate."""
    FOOT_WANDER = 2
    """The change of the foot's level from beat to beat, over the amplitude."""
    INTERVAL_ERROR = 3
    """The square root of the share by which its intervals differ from the tracked cycle."""
    QUALITY = 4


NEAR_SECONDS = np.array([-8, -6, -4, -3, -2, -1, 0, 1, 2, 3, 4, 5, 6, 8, 10]) / 30
FAR_SECONDS = (
    np.array([-39, -34, -29, -25, -21, -18, -15, -12, -10, 12, 14, 16, 19, 22, 26, 30, 35]) / 30
)
CYCLES_AWAY = np.array([-2, -1, -0.5, 0.5, 1, 2])
"""Offsets from a candidate at which the slope is an input: near, far, and in cycle lengths."""
POLARITY_SECONDS = np.r_[-28:-8:2, -8:12, 12:33:2] / 30
"""Offsets from a block's steepest rise at which the slope is an input."""
NEIGHBOURS, RIVALS = 3, (1.0, 0.5)
"""On each side: the next candidates, and the nearest with these shares of a candidate's slope."""
QUALITY_RADII = np.array([3, 12])
"""Beats either side to average. One bump of noise can look like a pulse, but twenty cannot."""
TIMING_SECONDS = 0.064 * np.arange(-4, 4)
"""Offsets from a beat's time at which the slope is an input."""
TIMING_NEIGHBOURS = (
    *((Timing.INTERVAL.value, step) for step in (-1, 1, 2)),
    *((Timing.STEEPNESS.value, step) for step in (-1, 1)),
)
"""What is seen of other beats, and how many beats later they come."""
JITTERING = ("onset", "max_slope", "systolic_peak")
QUANTILES = (0.15, 0.35, 0.55, 0.75, 0.95)


def _names(prefix: str, group: "type[IntEnum] | list[Upstroke]") -> list[str]:
    return [f"{prefix}.{member.name.lower()}" for member in group]


def _samples(prefix: str, offsets: np.ndarray) -> list[str]:
    return [f"{prefix}.{offset:+.3f}" for offset in offsets]


_OTHERS = [*(f"next{k + 1}" for k in range(NEIGHBOURS)), *(f"rival{share}" for share in RIVALS)]
_SIDE = [name for other in _OTHERS for name in _names(other, Neighbour)]
SLOW_INPUTS = [Upstroke.CYCLE_LENGTH, Upstroke.EDGE_DISTANCE, Upstroke.IS_PRESSURE]
"""They hardly change from beat to beat, so the quality network sees them once."""
_BEAT = [
    *_names("change", BeatChange),
    *_names("upstroke", [member for member in Upstroke if member not in SLOW_INPUTS]),
    *_names("second_pass", SecondPass),
]
_BEATS = ["beat", "previous", "next", *(f"mean{radius}" for radius in QUALITY_RADII)]
_TIMED = [*_names("beat", Timing), *_samples("slope", TIMING_SECONDS)]

LIKENESS_EDGES = np.array([1, 2, 3, 4, 6, 8, 11, 15, 20, 27, 36, 48, 64, 88, 120, 160, 208]) / 8
"""Hz. Each begins a band of the slope's power."""
LIKENESS_BANDS = ((0.3, 25.0), (0.5, 8.0), (0.1, 2.0), (3.0, 10.0), (9.0, 25.0))
"""Hz. The first gives the shape, and the second the steepness."""
LIKENESS_SECONDS = (
    np.array([-40, -30, -22, -16, -11, -7, -4, -2, 0, 2, 4, 6, 9, 12, 16, 20, 25, 31, 38, 48, 64])
    / 64
)

INPUTS = {
    "polarity": _samples("slope", POLARITY_SECONDS),
    "first": [
        *_names("upstroke", Upstroke),
        *(f"neighbours.{side}.{name}" for side in ("before", "after") for name in _SIDE),
        *_samples("near_slope", NEAR_SECONDS),
        *_samples("far_slope", FAR_SECONDS),
        *_samples("cycle_slope", CYCLES_AWAY),
    ],
    "second": [
        *_names("upstroke", Upstroke),
        *_names("first_pass", FirstPass),
        *_names("phase.before", Phase),
        *_names("phase.after", Phase),
        *_names("path_mean.change", BeatChange),
        *("path_mean.probability", "path_mean.dtw_cost", "on_path"),
        *_names("path.before", PathBeats),
        *_names("path.after", PathBeats),
    ],
    "quality": [
        *(f"{which}.{name}" for which in _BEATS for name in _BEAT),
        *_names("beat.upstroke", SLOW_INPUTS),
        "irregularity",
    ],
    "timing": [
        *(f"{which}.{name}" for which in ("mean", "deviation") for name in _TIMED),
        *(f"neighbour{step:+}.{_TIMED[row]}" for row, step in TIMING_NEIGHBOURS),
        *_names("jitter", Timing),
        "is_pressure",
    ],
    "fibrillation": [
        *(f"{name}.{quantile}" for name in _names("rhythm", Rhythm) for quantile in QUANTILES),
        *_names("segment", Segment),
    ],
    "reliability": [
        *_names("variability", Variability),
        *(name for landmark in JITTERING for name in _names(landmark, Jitter)),
    ],
    "motion": _names("motion", Motion),
    "likeness": [
        *(f"power.{hertz:g}" for hertz in LIKENESS_EDGES),
        *(
            f"{low:g}_to_{high:g}.{signal}.{moment}"
            for low, high in LIKENESS_BANDS
            for signal in ("level", "slope")
            for moment in ("skewness", "kurtosis")
        ),
        *_samples("around_rises", LIKENESS_SECONDS),
        *_samples("around_falls", LIKENESS_SECONDS),
        *("repetition", "cycle", "seconds", "rate"),
    ],
}


def row_of(network: str, name: str) -> int:
    """The row of one input, or the first row of a group.

    >>> INPUTS["second"][row_of("second", "phase.after")]
    'phase.after.closeness'
    """
    return [f"{one}.".startswith(f"{name}.") for one in INPUTS[network]].index(True)
