"""Tying every channel's beats to one instant: the QRS complex, or else the pulse's onset."""

import itertools

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Flags
from bsdtw_dask.kernels.series import running_median
from bsdtw_dask.methods.detectors.wtw.channel_beats import FEWEST_BEATS, Witness, running_mean
from bsdtw_dask.methods.steps import qrs
from bsdtw_dask.methods.steps.qrs import RATE
from bsdtw_dask.methods.waveform.instants import closest

TRUSTED = 0.5
LEAST_ARRIVAL = 0.08 * RATE
"""From QRS to pulse onset, where it cannot be measured: about the pre-ejection period."""
LAGS = np.arange(-0.3 * RATE, 1.5 * RATE, 2.0)
DELAY_BEATS = 120
"""Beats either side that set a delay. A monitor's own PPG delay saws to and fro within minutes."""
TOLERANCE = 0.08 * RATE
AGREEMENT = (0.45, 0.8)
"""Shares of a channel's beats that keep step with the anchor's, from not cardiac to cardiac."""
CORROBORATING_BEATS = 8
CORROBORATED = 0.4
"""The trust that keeping step earns: enough to count a beat, and too little to call it usable."""
LEAD_SHARE = 0.2
"""An ECG with this share of the best channel's trusted beats can anchor the others."""


def tie(witnesses: list[Witness]) -> Witness:
    """Set each witness' `delays`, withdraw trust from those out of step, and return the anchor."""
    most = max(witness.trust.sum() for witness in witnesses)
    leads = [w for w in witnesses if w.is_lead and (w.trust >= TRUSTED).sum() >= 2 * FEWEST_BEATS]
    for lead in leads:
        _refine(lead)
    if leads:
        enough = LEAD_SHARE * max(lead.trust.sum() for lead in leads)
        anchor = next(lead for lead in leads if lead.trust.sum() >= enough)
    else:
        anchor = next(w for w in witnesses if w.trust.sum() == most)
        if anchor.electrical:
            _refine(anchor)
        else:
            ecg_lost = any(witness.signal == "ecg" for witness in witnesses)
            anchor.delays = _rise_times(anchor) + LEAST_ARRIVAL * ecg_lost
    for witness in witnesses:
        if witness is not anchor:
            _tie_to(anchor, witness)
    _corroborate(witnesses)
    return anchor


def _rise_times(witness: Witness) -> Doubles:
    return np.asarray(
        witness.times - RATE * np.fmin(witness.pulses["onset"], witness.pulses["max_slope"])
    )


def _refine(lead: Witness) -> None:
    """The refining pass: match each complex to the usual one, and take that one's middle.

    Its middle is its centre of energy. Its extreme would flip between R and S when they are alike.
    """
    usual = qrs.usual_complex(lead.band, lead.times[lead.trust >= np.quantile(lead.trust, 0.3)])
    energy = usual.astype(np.float64) ** 2
    middle = (energy * np.arange(len(usual))).sum() / (energy.sum() or 1) - qrs.HALF_WIDTH
    lead.times = qrs.line_up(lead.band, lead.times, usual) + middle


def _tie_to(anchor: Witness, witness: Witness) -> None:
    shared = (witness.trust >= TRUSTED / 2) & (anchor.trust_at(witness.times) >= TRUSTED)
    clean = shared.sum() >= 2 * FEWEST_BEATS
    own = witness.times[shared] if clean else witness.times
    lags = LAGS[np.abs(LAGS) < 0.15 * RATE] if witness.is_lead and anchor.is_lead else LAGS
    if anchor.is_lead and not witness.electrical:
        lags = lags[lags > 0.05 * RATE]
    delays, in_step = _delays(own, anchor.heartbeats, lags)
    if not clean and in_step.mean() < np.mean(AGREEMENT):  # nothing can be measured
        if not witness.electrical:
            witness.delays = _rise_times(witness) + LEAST_ARRIVAL * anchor.electrical
        witness.trust = witness.trust * (witness.signal != "other")
        return
    if clean:
        witness.trust = witness.trust * np.interp(in_step.mean(), AGREEMENT, (0, 1))
    if in_step.any():
        witness.delays = np.interp(
            witness.times, own[in_step], running_median(delays[in_step], DELAY_BEATS)
        )


def _delays(own: Doubles, heartbeats: Doubles, lags: Doubles) -> tuple[Doubles, Flags]:
    """Each beat's delay behind its heartbeat at the best of `lags`, and whether it keeps step."""
    shifted = own[:: len(own) // 200 + 1] - lags[:, None]
    misfits = np.minimum(np.abs(heartbeats[closest(shifted, heartbeats)] - shifted), TOLERANCE)
    # A steady rhythm fits again one cycle later, so the shorter delay is preferred.
    lag = lags[(misfits.mean(axis=1) + 0.005 * np.abs(lags)).argmin()]
    delays = own - heartbeats[closest(own - lag, heartbeats)]
    return delays, np.abs(delays - lag) < TOLERANCE


def _corroborate(witnesses: list[Witness]) -> None:
    """A lead and a pulse share no noise, so while they keep step, both deserve some trust."""
    for one, other in itertools.permutations(witnesses, 2):
        if (one.is_lead and not other.electrical) or (other.is_lead and not one.electrical):
            theirs = other.heartbeats[closest(one.heartbeats, other.heartbeats)]
            shares = running_mean(np.abs(theirs - one.heartbeats) < TOLERANCE, CORROBORATING_BEATS)
            one.trust = np.maximum(one.trust, np.interp(shares, AGREEMENT, (0, CORROBORATED)))
