"""Aligning every channel's beats to one instant: the QRS complex, or else the pulse's onset."""

import itertools

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Flags
from bsdtw_dask.kernels.signal.series import running_median
from bsdtw_dask.methods.detectors.wtw.channel_beats import MIN_BEATS, ChannelBeats, running_mean
from bsdtw_dask.methods.steps import qrs
from bsdtw_dask.methods.steps.qrs import RATE
from bsdtw_dask.methods.waveform.times import closest

GOOD_SQI = 0.5
MIN_ARRIVAL = 0.08 * RATE
"""The time from QRS to pulse onset where it cannot be measured: the pre-ejection period."""
LAGS = np.arange(-0.3 * RATE, 1.5 * RATE, 2.0)
DELAY_BEATS = 120
"""Beats either side that set a delay. A monitor's own PPG delay saws to and fro within minutes."""
TOLERANCE = 0.08 * RATE
AGREEMENT = (0.45, 0.8)
"""Shares of a channel's beats in step with the reference's, from not cardiac to cardiac."""
IN_STEP_BEATS = 8
IN_STEP_SQI = 0.4
"""The SQI for keeping in step: enough to count a beat, and too little to call it usable."""
LEAD_SHARE = 0.2
"""An ECG lead can be the reference if its summed SQI is this share of the best lead's."""


def align_channels(channels: list[ChannelBeats]) -> ChannelBeats:
    """Set each channel's `delays`, lower its SQI if it is out of step, and return the reference."""
    most = max(channel.sqi.sum() for channel in channels)
    leads = [
        one for one in channels if one.is_lead and (one.sqi >= GOOD_SQI).sum() >= 2 * MIN_BEATS
    ]
    for lead in leads:
        _refine(lead)
    if leads:
        enough = LEAD_SHARE * max(lead.sqi.sum() for lead in leads)
        reference = next(lead for lead in leads if lead.sqi.sum() >= enough)
    else:
        reference = next(one for one in channels if one.sqi.sum() == most)
        if reference.electrical:
            _refine(reference)
        else:
            ecg_lost = any(channel.signal == "ecg" for channel in channels)
            reference.delays = _rise_times(reference) + (MIN_ARRIVAL if ecg_lost else 0)
    for channel in channels:
        if channel is not reference:
            _align_to(reference, channel)
    _raise_sqi_where_in_step(channels)
    return reference


def _rise_times(channel: ChannelBeats) -> Doubles:
    return channel.times - RATE * np.fmin(channel.pulses["onset"], channel.pulses["max_slope"])


def _refine(lead: ChannelBeats) -> None:
    """The refining pass: match each complex to the usual one, and take that one's middle.

    Its middle is its centre of energy. Its extreme would flip between R and S when they are alike.
    """
    usual = qrs.median_complex(lead.band, lead.times[lead.sqi >= np.quantile(lead.sqi, 0.3)])
    energy = usual.astype(np.float64) ** 2
    middle = (energy * np.arange(len(usual))).sum() / (energy.sum() or 1) - qrs.HALF_WIDTH
    lead.times = qrs.align_complexes(lead.band, lead.times, usual) + middle


def _align_to(reference: ChannelBeats, channel: ChannelBeats) -> None:
    shared = (channel.sqi >= GOOD_SQI / 2) & (reference.sqi_at(channel.times) >= GOOD_SQI)
    clean = shared.sum() >= 2 * MIN_BEATS
    own = channel.times[shared] if clean else channel.times
    lags = LAGS[np.abs(LAGS) < 0.15 * RATE] if channel.is_lead and reference.is_lead else LAGS
    if reference.is_lead and not channel.electrical:
        lags = lags[lags > 0.05 * RATE]
    delays, in_step = _delays(own, reference.heartbeats, lags)
    if not clean and in_step.mean() < np.mean(AGREEMENT):  # nothing can be measured
        if not channel.electrical:
            channel.delays = _rise_times(channel) + (MIN_ARRIVAL if reference.electrical else 0)
        if channel.signal == "other":
            channel.sqi = np.zeros(len(channel.sqi))
        return
    if clean:
        channel.sqi = channel.sqi * np.interp(in_step.mean(), AGREEMENT, (0, 1))
    if in_step.any():
        channel.delays = np.interp(
            channel.times, own[in_step], running_median(delays[in_step], DELAY_BEATS)
        )


def _delays(own: Doubles, heartbeats: Doubles, lags: Doubles) -> tuple[Doubles, Flags]:
    """Each beat's delay behind its heartbeat at the best of `lags`, and whether it keeps step."""
    shifted = own[:: len(own) // 200 + 1] - lags[:, None]
    misfits = np.minimum(np.abs(heartbeats[closest(shifted, heartbeats)] - shifted), TOLERANCE)
    # A steady rhythm fits again one cycle later, so the shorter delay is preferred.
    lag = lags[(misfits.mean(axis=1) + 0.005 * np.abs(lags)).argmin()]
    delays = own - heartbeats[closest(own - lag, heartbeats)]
    return delays, np.abs(delays - lag) < TOLERANCE


def _raise_sqi_where_in_step(channels: list[ChannelBeats]) -> None:
    """A lead and a pulse share no noise, so while they are in step, both are probably right."""
    for one, other in itertools.permutations(channels, 2):
        if (one.is_lead and not other.electrical) or (other.is_lead and not one.electrical):
            theirs = other.heartbeats[closest(one.heartbeats, other.heartbeats)]
            shares = running_mean(np.abs(theirs - one.heartbeats) < TOLERANCE, IN_STEP_BEATS)
            one.sqi = np.maximum(one.sqi, np.interp(shares, AGREEMENT, (0, IN_STEP_SQI)))
