"""From landmarks to the table of beats: seconds, intervals, pressures, and what spoils a beat."""

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Flags
from bsdtw_dask.kernels.landmarks import levels, pressures
from bsdtw_dask.methods.contract import Beats
from bsdtw_dask.methods.steps.arterial import faults_of_line
from bsdtw_dask.methods.steps.preparation import Pulse
from bsdtw_dask.methods.waveform.spans import touches
from bsdtw_dask.methods.waveform.units import is_slope, mmhg_in
from bsdtw_dask.names import ARTEFACTS, LONGEST_INTERVAL, PRESSURES, USABLE_QUALITY

SPOILT_QUALITY = 0.8 * USABLE_QUALITY
"""The most that a beat with a known fault gets. It may have its time, but not its shape."""


def tabulate(pulse: Pulse, points: Beats, quality: Doubles) -> Beats:
    """Turn landmarks in working points into the beats table, minding the gaps.

    A beat whose upstroke touches a gap is dropped; a later landmark beyond a gap is NaN.
    """
    beats = {name: pulse.slope.seconds(column) for name, column in points.items()}
    beats["quality"], beats["artefact"] = quality, np.zeros(len(quality))
    trace, gaps, clipped = pulse.trace, pulse.screened.gaps, pulse.screened.clipped
    start = np.fmin(beats["onset"], beats["max_slope"])
    whole = (beats["systolic_peak"] > start) & ~touches(gaps, start, beats["systolic_peak"])
    if not whole.all():
        beats, start = {name: column[whole] for name, column in beats.items()}, start[whole]
    for name in ("dicrotic_notch", "diastolic_peak") if len(gaps) else ():
        beats[name][touches(gaps, start, beats[name])] = np.nan
    link(beats, gaps)
    if not is_slope(trace.signal, trace.units):
        size = -1 if pulse.inverted else (mmhg_in(trace.units) or 1) if trace.signal == "abp" else 1
        marks = beats["onset"], beats["systolic_peak"]
        beats["foot"], beats["amplitude"] = levels(trace.samples, *marks, trace.fs, float(size))
    if trace.signal == "abp":
        scale = mmhg_in(trace.units)
        places = (beats[name] * trace.fs for name in ("onset", "systolic_peak", "end"))
        beats.update(zip(PRESSURES, (scale or 1) * pressures(trace.samples, *places), strict=True))
        if scale:
            for reason, spoilt in faults_of_line(beats, trace, scale).items():
                spoil(beats, spoilt, reason)
    if len(clipped):
        spoil(beats, touches(clipped, beats["max_slope"], beats["systolic_peak"]), "clipped")
    if pulse.contrary:
        spoil(beats, np.ones(len(start), bool), "implausible")
    return beats


def spoil(beats: Beats, spoilt: Flags, reason: str) -> None:
    """Make some beats unusable. The first reason given stands."""
    beats["quality"][spoilt] = np.minimum(beats["quality"][spoilt], SPOILT_QUALITY)
    beats["artefact"][spoilt & (beats["artefact"] == 0)] = ARTEFACTS.index(reason)


def link(beats: Beats, gaps: Doubles) -> None:
    """Set `ibi` and `end` between neighbours that no gap separates."""
    times = beats["time"]
    intervals = times[1:] - times[:-1]
    broken = touches(gaps, times[:-1], times[1:]) | (intervals > LONGEST_INTERVAL)
    beats["ibi"], beats["end"] = np.full((2, len(times)), np.nan)
    beats["ibi"][1:] = np.where(broken, np.nan, intervals)
    beats["end"][:-1] = np.where(broken, np.nan, beats["onset"][1:])
