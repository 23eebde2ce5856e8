"""From landmarks to the table of beats: seconds, intervals, pressures, and what spoils a beat."""

import numpy as np

from bsdtw_dask.kernels.arrays import above, columns, least, put, scaled
from bsdtw_dask.kernels.jit import Doubles, Flags, kernel
from bsdtw_dask.kernels.landmarks import levels
from bsdtw_dask.kernels.spans import overlapping
from bsdtw_dask.methods.contract import (
    CREST,
    END,
    IBI,
    MAX_SLOPE,
    NOTCH,
    ONSET,
    PEAK,
    QUALITY,
    TIME,
    Beats,
    Table,
)
from bsdtw_dask.methods.steps import arterial
from bsdtw_dask.methods.steps.preparation import Pulse
from bsdtw_dask.methods.waveform.conditioning import Slope
from bsdtw_dask.methods.waveform.units import is_slope, mmhg_in
from bsdtw_dask.names import ARTEFACTS, LONGEST_INTERVAL, PRESSURES, TIMES, USABLE_QUALITY

SPOILT_QUALITY = 0.8 * USABLE_QUALITY
"""The most that a beat with a known fault gets. It may have its time, but not its shape."""
COLUMNS = (*TIMES, "ibi", "quality", "artefact", "foot", "amplitude")
ARTEFACT, FOOT, AMPLITUDE = range(QUALITY + 1, len(COLUMNS))
_CLIPPED = ARTEFACTS.index("clipped")
_LINE_FAULTS = tuple(map(ARTEFACTS.index, arterial.FAULTS))


def tabulate(pulse: Pulse, points: Table, quality: Doubles) -> Beats:
    """Turn landmarks in working points into the beats table, minding the gaps."""
    trace, spans = pulse.trace, (pulse.screened.gaps, pulse.screened.clipped)
    scale = mmhg_in(trace.units) if trace.signal == "abp" else None
    size = (
        np.nan if is_slope(trace.signal, trace.units) else -1.0 if pulse.inverted else scale or 1.0
    )
    table = _tabulate(points, quality, pulse.slope, *spans, trace.samples, trace.fs, size)
    beats = dict(zip(COLUMNS, table, strict=True))
    if trace.signal == "abp":
        pressures = _pressures(table, trace.samples, trace.fs, scale or 1.0, scale is not None)
        beats.update(zip(PRESSURES, pressures, strict=True))
    if pulse.contrary:
        spoil(beats, np.ones(table.shape[1], bool), "implausible")
    return beats


@kernel
def _tabulate(
    points: Table,
    quality: Doubles,
    slope: Slope,
    gaps: Doubles,
    clipped: Doubles,
    samples: Doubles,
    fs: float,
    size: float,
) -> Table:
    table = np.zeros((AMPLITUDE + 1, len(quality)))
    for row in range(len(points)):
        put(table[row], scaled(points[row], 1 / slope.rate, slope.origin))
    put(table[QUALITY], quality)
    table = _clear_of(gaps, table)
    _link(table[TIME], table[ONSET], gaps, table[IBI], table[END])
    heights = levels(samples, table[ONSET], table[PEAK], fs, size)
    put(table[FOOT], heights[0])
    put(table[AMPLITUDE], heights[1])
    cut_off = overlapping(clipped, table[MAX_SLOPE], table[PEAK])
    _spoil(table[QUALITY], table[ARTEFACT], cut_off, _CLIPPED)
    return table


@kernel
def _pressures(table: Table, samples: Doubles, fs: float, scale: float, in_mmhg: bool) -> Doubles:
    """Their rows. If they are in mmHg, the beats with a fault of the line are spoilt too."""
    pressures = arterial.pressures_of(table, samples, fs, scale)
    if in_mmhg:
        faults = arterial.faults_of_line(table, pressures, samples, fs, scale)
        reasons = np.zeros(table.shape[1])
        for row in range(len(faults)):
            _spoil(table[QUALITY], reasons, faults[row], _LINE_FAULTS[row])
        for k in range(len(reasons)):  # a flush is clipped too, but that says less
            table[ARTEFACT, k] = reasons[k] or table[ARTEFACT, k]
    return pressures


@kernel
def _clear_of(gaps: Doubles, table: Table) -> Table:
    """A beat whose upstroke touches a gap is dropped; a later landmark beyond a gap is NaN."""
    starts, rises = np.empty(table.shape[1]), np.empty(table.shape[1])
    for k in range(len(starts)):
        starts[k] = least(table[ONSET, k], table[MAX_SLOPE, k])
    for row in (PEAK, NOTCH, CREST):
        beyond = overlapping(gaps, starts, table[row])
        for k in range(len(starts)):
            table[row, k] = np.nan if beyond[k] else table[row, k]
    for k in range(len(starts)):
        rises[k] = table[PEAK, k] - starts[k]
    return columns(table, above(rises, 0.0))


def spoil(beats: Beats, spoilt: Flags, reason: str) -> None:
    """Make some beats unusable. The first reason given stands."""
    _spoil(beats["quality"], beats["artefact"], spoilt, ARTEFACTS.index(reason))


@kernel
def _spoil(quality: Doubles, artefacts: Doubles, spoilt: Flags, reason: int) -> None:
    for k in range(len(spoilt)):
        if spoilt[k]:
            quality[k], artefacts[k] = min(quality[k], SPOILT_QUALITY), artefacts[k] or reason


def link(beats: Beats, gaps: Doubles) -> None:
    """Set `ibi` and `end` between neighbours that no gap separates."""
    beats["ibi"], beats["end"] = np.empty((2, len(beats["time"])))
    _link(beats["time"], beats["onset"], gaps, beats["ibi"], beats["end"])


@kernel
def _link(
    times: Doubles, onsets: Doubles, gaps: Doubles, intervals: Doubles, ends: Doubles
) -> None:
    broken = overlapping(gaps, times[: len(times) - 1], times[1:])
    for k in range(len(times)):
        intervals[k] = ends[k] = np.nan
        if k and not broken[k - 1] and times[k] - times[k - 1] <= LONGEST_INTERVAL:
            intervals[k], ends[k - 1] = times[k] - times[k - 1], onsets[k]
