"""What breathing does to the pulse: its rate, and the variation of the pulse pressure."""

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Flags
from bsdtw_dask.kernels.signal.series import running_median
from bsdtw_dask.kernels.signal.spectrum import periodogram
from bsdtw_dask.methods.waveform.times import usable_intervals
from bsdtw_dask.storage.parts import Columns

SEGMENT_SECONDS, SHORTEST_SEGMENT = 60.0, 30.0
"""A longer window is cut into segments, and gets the median of their values."""
RATES = np.arange(4.0, 45.0, 0.25)
"""Breaths a minute."""
MIN_COVERAGE = 0.6
TREND_SECONDS = 5.0
"""Either side. What is slower is the vessels' tone."""
PEAK_WIDTH = 2.0
"""Breaths a minute, either side, that belong to one spectral line."""
SHARPNESS, OUTLIER = 3, 1.5
"""A spectrum's weight is the share of its strongest peak to this power. Modulations are clipped at
this many times their median."""
MIN_SHARE = 0.28
"""A rate is given only if the strongest peak holds this share of the joint spectrum."""
SLOW_RATE, MIN_SLOW_SHARE = 12.0, 0.4
"""A slower rate needs a greater share, since the vessels' own waves come about 6 times a minute."""
MIN_BEATS_PER_BREATH, MIN_BREATHS = 3.6, 3
"""With fewer beats, PPV fades whatever the patient's filling (De Backer et al. 2009)."""
MAX_IRREGULAR, IRREGULAR = 0.1, 0.15
"""PPV needs all but this share of intervals to lie within 15% of their neighbours'."""
MIN_RESPIRATORY, SLIGHT = 0.6, 5.0
"""Breathing must explain this share of the pulse pressure's variance, unless PPV is under 5%."""


def breathing(beats: Columns, count: int, seconds: float) -> Columns:
    """`breathing_rate` and `ppv` for `count` windows of `seconds`."""
    segments = max(round(seconds / SEGMENT_SECONDS), 1)
    found = np.full((2, count * segments), np.nan)
    if (length := seconds / segments) >= SHORTEST_SEGMENT and (
        usable_ibi := usable_intervals(beats)
    ).any():
        times, intervals = beats["time"][usable_ibi], beats["ibi"][usable_ibi]
        steady = np.abs(intervals / running_median(intervals, 5) - 1) < IRREGULAR
        nothing = np.full(len(usable_ibi), np.nan)
        height, foot, sbp, dbp = (
            beats.get(n, nothing)[usable_ibi] for n in ("amplitude", "foot", "sbp", "dbp")
        )
        modulations = np.array([height, foot, foot + height, np.where(steady, intervals, np.nan)])
        borders = times.searchsorted(length * np.arange(count * segments + 1))
        for segment, part in enumerate(map(slice, borders, borders[1:])):
            if intervals[part].sum() >= MIN_COVERAGE * length:
                found[0, segment] = rate = _rate(times[part], modulations[:, part])
                found[1, segment] = _ppv(times[part], sbp[part] - dbp[part], steady[part], rate)
    rates, variations = (_medians(row.reshape(count, segments)) for row in found)
    return {"breathing_rate": rates, "ppv": variations}


def _medians(rows: Doubles) -> Doubles:
    """The median of each row, or NaN if less than half of the row is known."""
    known, ranked = (~np.isnan(rows)).sum(axis=1), np.sort(rows, axis=1)
    low = ranked[np.arange(len(rows)), (known - 1) // 2]
    high = ranked[np.arange(len(rows)), known // 2 % rows.shape[1]]
    return np.where(2 * known >= rows.shape[1], (low + high) / 2, np.nan)


def _rate(times: Doubles, modulations: Doubles) -> float:
    """The breathing rate, from the spectra of amplitude, foot, peak and interval."""
    cycle = float(np.median(np.diff(times)))
    rates, joint = RATES[30 / cycle > RATES], 0.0
    step, width = (RATES[1] - RATES[0]) / 60, round(PEAK_WIDTH / (RATES[1] - RATES[0]))
    for modulation in modulations:
        if (known := np.isfinite(modulation)).mean() < MIN_COVERAGE or len(rates) < 4 * width:
            continue
        values = _detrended(modulation[known], round(TREND_SECONDS / cycle))
        if not values.any():
            continue
        power = periodogram(times[known] - times[0], values, rates[0] / 60, step, len(rates))
        shares = np.convolve(power, np.hanning(2 * width + 3)[1:-1], "same") / power.sum()
        joint = joint + shares * shares.max() ** SHARPNESS
    if np.ndim(joint) == 0:
        return np.nan
    # A slow breath is no sine wave, so its second harmonic speaks for it too.
    top = int(np.argmax(joint + np.minimum(np.interp(2 * rates, rates, joint, right=0), joint)))
    line = slice(max(top - width, 0), top + width + 1)
    weights = np.asarray(joint)[line]
    rate = float((rates[line] * weights**2).sum() / (weights**2).sum())
    needed = MIN_SLOW_SHARE if rate < SLOW_RATE else MIN_SHARE
    return rate if weights.sum() >= needed * np.sum(joint) and top >= 2 else np.nan


def _detrended(values: Doubles, radius: int) -> Doubles:
    """Remove the trend, and clip the outliers."""
    taper = np.hanning(2 * min(radius, len(values) // 2 - 1) + 3)[1:-1]
    weights = np.convolve(np.ones(len(values)), taper, "same")
    values = values - np.convolve(values, taper, "same") / weights
    limit = OUTLIER * np.median(np.abs(values))
    return values.clip(-limit, limit)


def _ppv(times: Doubles, pulses: Doubles, steady: Flags, rate: float) -> float:
    """The median over breaths of the pulse pressure's range, in percent of its middle."""
    breath, cycle = 60 / rate, np.median(np.diff(times))
    if not breath >= MIN_BEATS_PER_BREATH * cycle or (~steady).mean() > MAX_IRREGULAR:
        return np.nan
    # An early beat changes its own pulse and the next, which no breath may hold.
    pulses, variations = np.where(steady & np.roll(steady, 1), pulses, np.nan), []
    for start in np.arange(times[0], times[-1] - breath, breath):
        within = pulses[slice(*times.searchsorted([start, start + breath + cycle / 2]))]
        if len(within) >= breath / cycle - 0.5 and not np.isnan(within).any():
            variations.append(200 * np.ptp(within) / (within.max() + within.min()))
    if len(variations) < MIN_BREATHS:
        return np.nan
    ppv, known = float(np.median(variations)), ~np.isnan(pulses)
    is_respiratory = _share_at(times[known], pulses[known], rate) >= MIN_RESPIRATORY
    return ppv if is_respiratory or ppv < SLIGHT else np.nan


def _share_at(times: Doubles, values: Doubles, rate: float) -> float:
    """The share of their variance about a straight line that lies at a rate, or at twice that."""
    elapsed, step = times - times.mean(), RATES[1] - RATES[0]
    values = values - values.mean() - elapsed * (elapsed @ values) / (elapsed @ elapsed)
    rates = np.arange(step, 30 / np.median(np.diff(times)), step)
    power = periodogram(elapsed, values, step / 60, step / 60, len(rates))
    near = np.minimum(np.abs(rates - rate), np.abs(rates - 2 * rate)) <= PEAK_WIDTH
    return float(power[near].sum() / (power.sum() + 1e-30))
