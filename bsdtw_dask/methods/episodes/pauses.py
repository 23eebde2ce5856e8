"""What one channel's own signal shows wherever it has no usable beat for some seconds.

This only describes. `naming.py` weighs these signs against the recording's other channels.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.jit import Codes, Doubles, Flags
from bsdtw_dask.kernels.signal.series import block_summaries
from bsdtw_dask.methods.episodes import decay
from bsdtw_dask.methods.episodes.decay import BLOCKS, Pulses
from bsdtw_dask.methods.episodes.definitions import Sign
from bsdtw_dask.methods.interface import Beats
from bsdtw_dask.methods.steps.arterial import FLUSH_SECONDS, LIMITS, ZERO_SECONDS
from bsdtw_dask.methods.waveform.spans import true_runs
from bsdtw_dask.methods.waveform.units import Reader
from bsdtw_dask.names import ECG, SYSTEMIC, USABLE_QUALITY

NEEDED_COLUMNS = ("time", "quality", "onset", "amplitude")
STRETCH_SECONDS, MARGIN = 300.0, 30.0
"""A long pause is read in stretches on a fixed grid, so that the work can be cut anywhere on it."""
REFERENCE_SECONDS, OLDEST_REFERENCE = 3.0, 200.0
"""The pulses just before a pause give the scale, for so many seconds before a stretch."""
DEAD_SECONDS = 1.0
QUIET_SHARE, WILD_SHARE = 0.3, 2.0
"""A swing of this share of the pulses' height is no pulse; one of that share is no pulse either."""
LAST_WAVE_SECONDS = 1.5
"""Of a pause, the last beat's own wave may take this much."""
STATIC_MMHG = 45.0
"""Without any flow, the pressure ends below this."""


class PausedChannel(NamedTuple):
    """A channel whose pauses are described."""

    read: Reader
    fs: float
    seconds: float
    signal: str
    mmhg: float | None
    """The mmHg in one of its values, if it is a pressure."""
    site: str
    gaps: Sequence[tuple[float, float]] = ()
    """Stretches that are known to have no samples, and so need not be read."""


class Pause(NamedTuple):
    """Some seconds of a pause that show one sign."""

    start: float
    stop: float
    sign: int
    pressure: float
    """Their mean in mmHg, where a systemic line may show a heart that has stopped."""


def pulse_times(beats: Beats, in_mmhg: bool) -> Doubles:
    """Those of the beats that end a pause. A reviewer's beat, which has no onset, always does.

    The detector now and then takes a sinking line's noise for a usable beat, of next to no height.
    """
    is_pulse = beats["quality"] >= USABLE_QUALITY
    if in_mmhg:
        is_pulse &= (beats["amplitude"] >= decay.SMALLEST_PULSE) | np.isnan(beats["onset"])
    return beats["time"][is_pulse]


def pauses_between(
    pulses: Doubles, seconds: float, start: float, stop: float, shortest: float
) -> list[tuple[float, float]]:
    """The pauses that reach into `start` to `stop`, of a series that lasts `seconds`."""
    edges = np.concatenate([[0], pulses, [seconds]])
    found = np.flatnonzero((np.diff(edges) >= shortest) & (edges[1:] > start) & (edges[:-1] < stop))
    return list(zip(edges[found].tolist(), edges[found + 1].tolist(), strict=True))


def describe_pauses(
    source: PausedChannel, beats: Beats, start: float, stop: float, shortest: float
) -> Iterator[Pause]:
    """The signs from `start` to `stop`, which lie on the grid of `STRETCH_SECONDS`."""
    times = pulse_times(beats, source.mmhg is not None)
    for last, following in pauses_between(times, source.seconds, start, stop, shortest):
        left = max(last, start) // STRETCH_SECONDS * STRETCH_SECONDS
        while left < min(following, stop):
            if (right := min(_end_of_gap(source, left), stop)) > left:
                signs: Iterable[Pause] = [Pause(left, right, int(Sign.MISSING), np.nan)]
            else:
                right, known = left + STRETCH_SECONDS, last > max(left - OLDEST_REFERENCE, 0)
                pulses = _pulses_before(source, beats, last) if known else None
                first = max(last - decay.RISE_SECONDS, left - MARGIN, 0)
                signs = _describe(source, first, min(following, right + MARGIN), pulses, shortest)
            for one in signs:
                if (a := max(one.start, last, left)) < (b := min(one.stop, following, right)):
                    yield one._replace(start=a, stop=b)
            left = right


def _end_of_gap(source: PausedChannel, time: float) -> float:
    """The last point of the grid that is well within the gap in which a time lies; or else 0."""
    for start, stop in source.gaps:
        if start + STRETCH_SECONDS <= time < stop:
            return (stop // STRETCH_SECONDS - 1) * STRETCH_SECONDS
    return 0.0


def _summaries(source: PausedChannel, start: float, stop: float) -> Doubles:
    """Three rows: the mean, the lowest and the highest value of each block."""
    samples = np.array(source.read(round(start * source.fs), round(stop * source.fs)), np.float64)
    return block_summaries(samples, source.fs / BLOCKS) * (source.mmhg or 1.0)


def _pulses_before(source: PausedChannel, beats: Beats, last: float) -> Pulses | None:
    means, lows, highs = _summaries(source, max(last - REFERENCE_SECONDS, 0), last + 0.2)
    if not (known := ~np.isnan(means)).any():
        return None
    swings = _swings(lows[known], highs[known], source.signal)
    return Pulses(last, means[known].min(), means[known].max(), swings.max(), beats)


def _swings(lows: Doubles, highs: Doubles, signal: str) -> Doubles:
    """The range over the time in which a QRS complex, or a pulse's upstroke, happens."""
    lows, highs = lows.copy(), highs.copy()
    for lag in (1,) if signal == ECG else (1, 2, 2):  # each doubles the blocks that are spanned
        lows[lag:] = np.minimum(lows[lag:], lows[:-lag])
        highs[lag:] = np.maximum(highs[lag:], highs[:-lag])
    return highs - lows


def _describe(
    source: PausedChannel, start: float, stop: float, pulses: Pulses | None, shortest: float
) -> Iterator[Pause]:
    means, lows, highs = blocks = _summaries(source, start, stop)
    signs = np.zeros(len(means), np.uint8)
    is_artery = bool(source.mmhg) and source.site == SYSTEMIC
    if pulses and not is_artery:
        swings = _swings(lows, highs, source.signal)
        _mark(signs, swings < QUIET_SHARE * pulses.swing, shortest - LAST_WAVE_SECONDS, Sign.STILL)
        _mark(signs, swings > WILD_SHARE * pulses.swing, 0, Sign.DISTURBED)
    if source.mmhg and (limits := LIMITS.get(source.site)):
        _mark(signs, means > limits.flushed, FLUSH_SECONDS, Sign.DISTURBED)
        _mark(signs, means < limits.zeroed, ZERO_SECONDS, Sign.DISTURBED)
    is_constant = lows == highs
    is_constant[1:] &= lows[1:] == highs[:-1]
    _mark(signs, is_constant, DEAD_SECONDS, Sign.FLAT)
    _mark(signs, np.isnan(means), DEAD_SECONDS, Sign.MISSING)
    pulseless = decay.mark_artery(signs, blocks, start, pulses, shortest) if is_artery else []

    cuts = {0, len(signs), *(1 + np.flatnonzero(signs[1:] != signs[:-1])).tolist()}
    measured = np.zeros(len(signs), bool)
    for first, last in pulseless:
        if signs[first] == Sign.DECAY or np.median(means[first:last]) < STATIC_MMHG:
            measured[first:last] = True
            cuts |= {*range(first, last, BLOCKS), last}
    for first, last in pairwise(sorted(cuts)):
        if signs[first]:
            pressure = means[first:last].mean() if measured[first] else np.nan
            end = stop if last == len(signs) else start + last / BLOCKS
            yield Pause(start + first / BLOCKS, end, int(signs[first]), pressure)


def _mark(signs: Codes, flags: Flags, seconds: float, sign: Sign) -> None:
    """Give a sign to each run of flags that lasts so long."""
    for first, stop in true_runs(flags).tolist() if flags.any() else ():
        if stop - first >= seconds * BLOCKS:
            signs[first:stop] = sign
