"""The beats of each channel by itself, with a signal quality index (SQI) for each beat."""

from dataclasses import dataclass, field

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Flags, Floats
from bsdtw_dask.kernels.signal.filters import convolve, moving_mean
from bsdtw_dask.kernels.signal.series import linear_at, running_median
from bsdtw_dask.methods.detectors import boosted
from bsdtw_dask.methods.interface import Beats, Trace
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps import pacing, qrs
from bsdtw_dask.methods.steps.qrs import RATE
from bsdtw_dask.methods.waveform.conditioning import butterworth
from bsdtw_dask.methods.waveform.screening import ScreenedSignal
from bsdtw_dask.methods.waveform.spans import overlaps
from bsdtw_dask.methods.waveform.times import closest
from bsdtw_dask.names import PULSE_SIGNALS

MIN_BEATS = 4
SHARP_HZ = 9.0
SHARP_SHARES = {"ecg": 0.12, "unknown": 0.45, "other": 0.45}
SHARP_SHARE_OF_A_PULSE = 0.6
"""A beat is electrical if this share of its slope's energy lies above `SHARP_HZ`. The name
only moves the line."""
SIMILARITY_TO_SQI = (0.78, 0.93, 1.0), (0.0, 0.9, 1.0)
"""The similarity of a run of QRS complexes, and the SQI that it gives."""
SILENCE = 2.5
"""A channel has no vote where it has no beat within these seconds."""


@dataclass
class ChannelBeats:
    """The beats that one channel shows by itself. Times are in points at `RATE`."""

    signal: str
    """What its name says it is."""
    screened: ScreenedSignal
    electrical: bool
    activity: Floats
    """Near one at each of its beats, and near zero between."""
    times: Doubles
    sqi: Doubles
    """The signal quality index of each beat, from 0 to 1."""
    band: Floats
    """For an ECG, the QRS band."""
    pulses: Beats = field(default_factory=dict)
    """For a pulse signal, its landmarks in seconds."""
    delays: Doubles = field(default_factory=lambda: np.empty(0))
    """The delay from the heartbeat to each of `times`."""

    @property
    def is_lead(self) -> bool:
        """An ECG, rather than a pressure that rings or picks up the ECG."""
        return self.electrical and self.signal == "ecg"

    @property
    def heartbeats(self) -> Doubles:
        """The times of its beats, less their delays."""
        return self.times - self.delays

    def sqi_at(self, heartbeats: Doubles) -> Doubles:
        """Its SQI at any times. That is zero in its gaps, and where it has no beat nearby."""
        own = self.heartbeats
        nearest = closest(heartbeats, own)
        seconds = (heartbeats + self.delays[nearest]) / RATE
        silent = np.abs(own[nearest] - heartbeats) > SILENCE * RATE / 2
        silent |= overlaps(self.screened.gaps, seconds - 0.1, seconds + 0.1)
        if self.electrical:
            silent |= overlaps(self.screened.saturated, seconds, seconds)
        return np.where(silent, 0.0, np.interp(heartbeats, own, self.sqi))


def find_channel_beats(
    trace: Trace, screened: ScreenedSignal, points: int, settings: Settings, onsets: Doubles
) -> ChannelBeats | None:
    """One channel's beats, or None if it has none. `onsets` are the arterial ones, in seconds."""
    if trace.signal == "ecg":
        slope, complexes = pacing.detect_qrs_despite_pacing(
            screened.diffs, trace.fs, points, onsets
        )
    else:
        slope, complexes = qrs.detect_qrs(screened.diffs, trace.fs, points)
    kind = trace.signal if trace.signal in PULSE_SIGNALS else "abp"
    pulses = boosted.find_beats([trace._replace(signal=kind)], settings).beats
    steepest = pulses.get("time", np.empty(0)) * RATE
    line = SHARP_SHARES.get(trace.signal, SHARP_SHARE_OF_A_PULSE)
    if _sharp_share(slope, complexes.times, steepest) > line:
        seconds = complexes.times / RATE
        clear = ~overlaps(screened.gaps, seconds - 0.06, seconds + 0.06)
        times, activity = complexes.times[clear], complexes.envelope
        sqi = np.interp(running_mean(complexes.similarity[clear], 2), *SIMILARITY_TO_SQI)
        channel = ChannelBeats(trace.signal, screened, True, activity, times, sqi, complexes.band)
    else:
        smooth = convolve(slope, butterworth(RATE, 4.0, 2), 1)
        activity = np.maximum(smooth - moving_mean(smooth, round(RATE)), 0)
        sqi = running_mean(pulses.get("quality", np.empty(0)), 1)
        channel = ChannelBeats(
            trace.signal, screened, False, activity, steepest, sqi, slope, pulses
        )
    if len(channel.times) < MIN_BEATS:
        return None
    heights = running_median(linear_at(activity, channel.times), 5)
    heights = np.interp(np.arange(points), channel.times, np.maximum(heights, 1e-20))
    channel.activity = np.minimum(activity / heights, 1.5).astype(np.float32)
    channel.delays = np.zeros(len(channel.times))
    return channel


def _sharp_share(slope: Floats, *detections: Doubles) -> float:
    """The share of energy above `SHARP_HZ` in the stronger median beat, which has little noise."""
    beats = [np.median(qrs.windows_around(slope, t, 32, 31), axis=0) for t in detections if len(t)]
    powers = [np.abs(np.fft.rfft(beat * np.hanning(64))) ** 2 for beat in beats]
    power = max(powers, key=np.sum, default=np.zeros(33))
    return float(power[np.fft.rfftfreq(64, 1 / RATE) > SHARP_HZ].sum() / (power.sum() or 1))


def running_mean(values: Doubles | Flags, radius: int) -> Doubles:
    """The mean of the values within `radius` of each."""
    return moving_mean(values.astype(np.float32), radius).astype(np.float64)
