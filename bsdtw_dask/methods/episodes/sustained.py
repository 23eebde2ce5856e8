"""Episodes in which the pressure, the rate or the rhythm stays beyond a threshold.

Each is the patient's, and not a channel's. So the channels are combined second by second first.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.ndimage import uniform_filter1d

from bsdtw_dask.kernels.jit import Flags, Floats, Indices
from bsdtw_dask.methods.episodes.definitions import (
    BRADYCARDIA,
    FIBRILLATION,
    HYPOTENSION,
    TACHYCARDIA,
    Episode,
    Thresholds,
)
from bsdtw_dask.methods.waveform.spans import true_runs

RATE_RADIUS = 5
"""The rate of a second is that over so many seconds on either side."""
RATE_MARGIN, RATE_RECOVERY = 5.0, 30
"""Such an episode ends once the rate is back by this many a minute, for so many seconds."""
RHYTHM_MARGIN, RHYTHM_RECOVERY = 0.5, 60
"""Fibrillation ends once its probability is below this share of the threshold, likewise."""


class Readings:
    """A value for each second, and the channel that gave it."""

    def __init__(self, seconds: int) -> None:
        self.values = np.full(seconds, np.nan, np.float32)
        self.channels = np.full(seconds, -1, np.int16)

    def take(self, channel: int, values: Floats, better: np.ufunc | None = None) -> None:
        """Use a channel's values where none are known, or where they are `better`."""
        own = self.values[: len(values)]
        values = values[: len(own)]
        taken = np.isnan(own) & ~np.isnan(values)
        if better:
            taken |= better(values, own)
        np.copyto(own, values, where=taken)
        np.copyto(self.channels[: len(own)], channel, where=taken)

    def episode(self, kind: int, first: int, stop: int, extreme: np.ufunc) -> Episode:
        """It goes under the channel that gave most of it."""
        channels = self.channels[first:stop]
        counts = np.bincount(channels[channels >= 0])
        value, observed = extreme.reduce(self.values[first:stop]), counts.sum() / (stop - first)
        return Episode(int(counts.argmax()), kind, first, stop, float(value), observed=observed)


def averaged(values: Floats, seconds: float) -> Floats:
    """The mean of the known values over so many seconds around each known one."""
    if (size := round(seconds)) <= 1:
        return values
    known = ~np.isnan(values)
    sums, counts = (uniform_filter1d(np.where(known, one, 0.0), size) for one in (values, 1.0))
    return (sums / np.where(known, counts, np.nan)).astype(np.float32)


def hypotension(pressures: Readings, thresholds: Thresholds) -> Iterator[Episode]:
    """Where it is bridged, the pressure is taken to run straight from one side to the other."""
    limit, values = thresholds.hypotension_mmhg, pressures.values
    for first, stop in _spells(values, values < limit, thresholds.hypotension_seconds, thresholds):
        known = np.flatnonzero(~np.isnan(values[first:stop]))
        depths = limit - np.interp(np.arange(stop - first), known, values[first:stop][known])
        episode = pressures.episode(HYPOTENSION, first, stop, np.fmin)
        yield episode._replace(area=depths.sum() / 60)


def bradycardia(rates: Readings, thresholds: Thresholds) -> Iterator[Episode]:
    """With hysteresis."""
    limit, values = thresholds.bradycardia_rate, rates.values
    spells = _spells(values, slow := values < limit, thresholds.bradycardia_seconds, thresholds)
    back = values >= limit + RATE_MARGIN
    for first, stop in _held(spells, values, slow, back, RATE_RECOVERY, thresholds):
        yield rates.episode(BRADYCARDIA, first, stop, np.fmin)


def tachycardia(rates: Readings, thresholds: Thresholds) -> Iterator[Episode]:
    """With hysteresis."""
    limit, values = thresholds.tachycardia_rate, rates.values
    spells = _spells(values, fast := values > limit, thresholds.tachycardia_seconds, thresholds)
    back = values <= limit - RATE_MARGIN
    for first, stop in _held(spells, values, fast, back, RATE_RECOVERY, thresholds):
        yield rates.episode(TACHYCARDIA, first, stop, np.fmax)


def fibrillation(chances: Readings, thresholds: Thresholds) -> Iterator[Episode]:
    """With hysteresis."""
    limit, values = thresholds.fibrillation_probability, chances.values
    spells = _spells(values, likely := values >= limit, thresholds.fibrillation_seconds, thresholds)
    back = values < RHYTHM_MARGIN * limit
    for first, stop in _held(spells, values, likely, back, RHYTHM_RECOVERY, thresholds):
        yield chances.episode(FIBRILLATION, first, stop, np.fmax)


def _spells(values: Floats, beyond: Flags, least: float, thresholds: Thresholds) -> list[list[int]]:
    """The runs of `beyond` that last `least` seconds, half of which were observed."""
    if not beyond.any():
        return []
    runs = _joined(beyond, _breaks(values, ~beyond & ~np.isnan(values), 1, thresholds))
    counts = np.diff(np.flatnonzero(beyond).searchsorted(runs))[:, 0]
    return runs[(np.diff(runs)[:, 0] >= least) & (2 * counts >= least)].tolist()


def _held(
    spells: Sequence[Sequence[int]],
    values: Floats,
    beyond: Flags,
    back: Flags,
    recovery: int,
    thresholds: Thresholds,
) -> list[tuple[int, int]]:
    """An episode begins with a spell. It ends when the value is `back` for `recovery` seconds."""
    if not spells:
        return []
    stops = _joined(beyond, _breaks(values, back, recovery, thresholds))[:, 1]
    starts: dict[int, int] = {}
    for first, stop in spells:
        starts.setdefault(int(stops[stops.searchsorted(stop)]), first)
    return [(first, stop) for stop, first in starts.items()]


def _breaks(values: Floats, back: Flags, recovery: int, thresholds: Thresholds) -> Indices:
    """The seconds at which a recovery begins, or a stretch that is too long to bridge."""
    recovered, unknown = true_runs(back), true_runs(np.isnan(values))
    recovered = recovered[np.diff(recovered)[:, 0] >= recovery]
    unknown = unknown[np.diff(unknown)[:, 0] > thresholds.bridge_seconds]
    return np.sort(np.append(recovered[:, 0], unknown[:, 0]))


def _joined(beyond: Flags, breaks: Indices) -> Indices:
    """The runs of `beyond`, joined wherever no break lies between them."""
    runs = true_runs(beyond)
    firsts = np.flatnonzero(np.diff(breaks.searchsorted(runs[:, 0]), prepend=-1))
    return np.column_stack([runs[firsts, 0], runs[np.append(firsts[1:], 0) - 1, 1]])
