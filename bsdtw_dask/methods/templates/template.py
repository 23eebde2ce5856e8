"""Templates: a user's own, the built-in primes, and the form in which DTW uses them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bsdtw_dask.errors import InputError
from bsdtw_dask.kernels.jit import Doubles, Floats
from bsdtw_dask.methods.templates.model_pulse import MODEL_CYCLE, SHAPES, draw
from bsdtw_dask.methods.waveform.conditioning import filters_for, working_slope
from bsdtw_dask.names import LANDMARKS

POINTS = 40
"""Every cycle is resampled to this many points, so a band of costs fits the first-level cache."""
RADIUS = 4
"""Half the width of the Sakoe-Chiba band: a tenth of a cycle."""
_MODEL_FS = 250.0


@dataclass(frozen=True)
class Template:
    """One pulse with its landmarks, for use in place of the built-in prime template.

    Parameters
    ----------
    samples : sequence of float
        The waveform from one onset to the next, in any units. It lasts 0.2 to 3 s.
    fs : float
        Its sampling rate in Hz.
    max_slope, systolic_peak, dicrotic_notch, diastolic_peak : float
        The time of each landmark, in seconds from the first sample.

    Examples
    --------
    >>> import bsdtw_dask
    >>> samples, fs, landmarks = bsdtw_dask.simulate(seconds=60, fs=125, rate=60)
    >>> start, stop = landmarks.pop("onset")[:2]
    >>> pulse = samples[round(start * fs) : round(stop * fs)]
    >>> times = {name: values[0] - start for name, values in landmarks.items()}
    >>> template = bsdtw_dask.Template(pulse, fs, **times)
    >>> bsdtw_dask.detect(samples, fs, template=template).sizes["beat"]
    60
    """

    samples: Sequence[float]
    fs: float
    max_slope: float
    systolic_peak: float
    dicrotic_notch: float
    diastolic_peak: float

    def __post_init__(self) -> None:
        try:
            samples = np.asarray(self.samples, float)
            times = [0, *(float(getattr(self, name)) for name in LANDMARKS[1:])]
            fs = float(self.fs)
        except (TypeError, ValueError) as error:
            raise InputError(f"template: every value must be a number ({error})") from None
        if samples.ndim != 1 or len(samples) < 8 or not 0 < np.ptp(samples) < np.inf:
            raise InputError("template: give one pulse of at least 8 samples, with none missing")
        if not (fs > 0 and 0.2 <= len(samples) / fs <= 3):
            raise InputError("template: one pulse lasts 0.2 to 3 s; check fs")
        if not all(a < b for a, b in pairwise([*times, len(samples) / fs])):
            raise InputError(
                f"template: {', '.join(LANDMARKS[1:])} must lie in that order inside the pulse, "
                "in seconds from its first sample"
            )
        object.__setattr__(self, "samples", tuple(samples.tolist()))

    def __hash__(self) -> int:  # it is looked up for every epoch, and its samples are many
        return hash((len(self.samples), self.fs, self.max_slope))


class SlopeTemplate(NamedTuple):
    """A template as DTW sees it."""

    slope: Floats
    """`POINTS` values with zero mean and unit variance."""
    landmark_points: Doubles
    """The point at which each of `LANDMARKS` lies."""


class SlopeTemplates(NamedTuple):
    """Several slope templates, with a row for each."""

    slopes: Floats
    landmark_points: Doubles

    @classmethod
    def of(cls, templates: Sequence[SlopeTemplate]) -> "SlopeTemplates":
        """Stack one or more templates."""
        return cls(*map(np.array, zip(*templates, strict=True)))


@lru_cache
def built_in_template(signal: str) -> Template:
    """The prime template of a kind of signal."""
    shape = SHAPES[signal]
    knots = np.array([0, *shape[:3], MODEL_CYCLE])
    heights = np.array([0, 1, shape.notch_height, shape.diastolic_height, 0])
    samples = draw(knots, heights, np.arange(0, MODEL_CYCLE, 1 / _MODEL_FS))
    return Template(samples.tolist(), _MODEL_FS, shape.systolic_peak / 2, *shape[:3])


@lru_cache
def slope_template(template: Template, cutoff: float, order: int) -> SlopeTemplate:
    """The template after the low-pass that the signal gets."""
    cycle = len(template.samples) / template.fs
    levelled = np.array(template.samples)
    levelled -= np.linspace(levelled[0], levelled[-1], len(levelled))
    diffs = np.diff(np.tile(levelled, 5)).astype(np.float32)
    slope, smooth = working_slope(diffs, filters_for(template.fs, cutoff, order))
    places = slope.points(cycle * np.linspace(2, 3, POINTS))
    values = np.interp(places, np.arange(len(smooth)), smooth)
    times = np.array([0, *(getattr(template, name) for name in LANDMARKS[1:])])
    return SlopeTemplate(standardised(values), times / cycle * (POINTS - 1))


def standardised(values: Doubles | Floats) -> Floats:
    """The values with zero mean and unit variance."""
    centred = values - values.sum() / len(values)
    spread = np.sqrt((centred * centred).sum() / len(values))
    return np.asarray(centred / (spread or 1), np.float32)
