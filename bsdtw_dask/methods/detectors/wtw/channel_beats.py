"""Each channel as a witness to the heartbeat, judged by its signal more than by its name."""

from dataclasses import dataclass, field

import numpy as np

from bsdtw_dask.kernels.filters import convolve, moving_mean
from bsdtw_dask.kernels.jit import Doubles, Flags, Floats
from bsdtw_dask.kernels.series import read_at, running_median
from bsdtw_dask.methods.contract import Beats, Trace
from bsdtw_dask.methods.detectors import boosted
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps import pacing, qrs
from bsdtw_dask.methods.steps.qrs import RATE
from bsdtw_dask.methods.waveform.conditioning import butterworth
from bsdtw_dask.methods.waveform.instants import closest
from bsdtw_dask.methods.waveform.screening import Screened
from bsdtw_dask.methods.waveform.spans import touches
from bsdtw_dask.names import PULSE_SIGNALS

FEWEST_BEATS = 4
SHARP_HZ = 9.0
SHARP_SHARES = {"ecg": 0.12, "unknown": 0.45, "other": 0.45}
SHARP_SHARE_OF_A_PULSE = 0.6
"""A beat is electrical if this share of its slope's energy lies above `SHARP_HZ`. The name
only moves the line."""
LIKENESS = (0.78, 0.93, 1.0), (0.0, 0.9, 1.0)
"""Likeness of a run of complexes, and the trust that it earns."""
SILENCE = 2.5
"""Seconds without a beat of its own after which a channel has no say."""


@dataclass
class Witness:
    """A channel's own view of the beats. Times are in points at `RATE`."""

    signal: str
    """What its name says it is."""
    screened: Screened
    electrical: bool
    activity: Floats
    """Near one at each of its beats, and near zero between."""
    times: Doubles
    trust: Doubles
    """From 0 to 1, for each of `times`."""
    band: Floats
    """For an ECG, the QRS band."""
    pulses: Beats = field(default_factory=dict)
    """For a pulse signal, its landmarks in seconds."""
    delays: Doubles = field(default_factory=lambda: np.empty(0))
    """From the heartbeat to each of `times`."""

    @property
    def is_lead(self) -> bool:
        """An ECG, rather than a pressure that rings or picks up the ECG."""
        return self.electrical and self.signal == "ecg"

    @property
    def heartbeats(self) -> Doubles:
        """Its beats, less their delays."""
        return self.times - self.delays

    def trust_at(self, heartbeats: Doubles) -> Doubles:
        """Its trust around any instants; none in its gaps and silences."""
        own = self.heartbeats
        nearest = closest(heartbeats, own)
        seconds = (heartbeats + self.delays[nearest]) / RATE
        silent = np.abs(own[nearest] - heartbeats) > SILENCE * RATE / 2
        silent |= touches(self.screened.gaps, seconds - 0.1, seconds + 0.1)
        if self.electrical:
            silent |= touches(self.screened.saturated, seconds, seconds)
        return np.where(silent, 0.0, np.interp(heartbeats, own, self.trust))


def hear(
    trace: Trace, screened: Screened, points: int, settings: Settings, onsets: Doubles
) -> Witness | None:
    """None if the channel shows no beats at all. `onsets` are the arterial ones, in seconds."""
    if trace.signal == "ecg":
        slope, complexes = pacing.complexes_of(screened.steps, trace.fs, points, onsets)
    else:
        slope, complexes = qrs.of_steps(screened.steps, trace.fs, points)
    kind = trace.signal if trace.signal in PULSE_SIGNALS else "abp"
    pulses = boosted.find_beats([trace._replace(signal=kind)], settings).beats
    steepest = pulses.get("time", np.empty(0)) * RATE
    line = SHARP_SHARES.get(trace.signal, SHARP_SHARE_OF_A_PULSE)
    if _sharp_share(slope, complexes.times, steepest) > line:
        seconds = complexes.times / RATE
        clear = ~touches(screened.gaps, seconds - 0.06, seconds + 0.06)
        times, activity = complexes.times[clear], complexes.envelope
        trust = np.interp(running_mean(complexes.likeness[clear], 2), *LIKENESS)
        witness = Witness(trace.signal, screened, True, activity, times, trust, complexes.band)
    else:
        smooth = convolve(slope, butterworth(RATE, 4.0, 2), 1)
        activity = np.maximum(smooth - moving_mean(smooth, round(RATE)), 0)
        trust = running_mean(pulses.get("quality", np.empty(0)), 1)
        witness = Witness(trace.signal, screened, False, activity, steepest, trust, slope, pulses)
    if len(witness.times) < FEWEST_BEATS:
        return None
    heights = running_median(read_at(activity, witness.times), 5)
    heights = np.interp(np.arange(points), witness.times, np.maximum(heights, 1e-20))
    witness.activity = np.minimum(activity / heights, 1.5).astype(np.float32)
    witness.delays = np.zeros(len(witness.times))
    return witness


def _sharp_share(slope: Floats, *detections: Doubles) -> float:
    """Of the stronger average beat, which noise does not reach."""
    beats = [np.median(qrs.around(slope, t, 32, 31), axis=0) for t in detections if len(t)]
    powers = [np.abs(np.fft.rfft(beat * np.hanning(64))) ** 2 for beat in beats]
    power = max(powers, key=np.sum, default=np.zeros(33))
    return float(power[np.fft.rfftfreq(64, 1 / RATE) > SHARP_HZ].sum() / (power.sum() or 1))


def running_mean(values: Doubles | Flags, reach: int) -> Doubles:
    """The mean of the values within `reach` of each."""
    return moving_mean(values.astype(np.float32), reach).astype(np.float64)
