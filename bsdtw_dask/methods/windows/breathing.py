"""What breathing does to the pulse: its rate, and the variation of the pulse pressure."""

import numpy as np

from bsdtw_dask.kernels.beats.intervals import window_sums
from bsdtw_dask.kernels.jit import Doubles, Flags, Indices, kernel
from bsdtw_dask.kernels.signal.series import detrended, hann_window, median, smooth
from bsdtw_dask.kernels.signal.spectrum import periodograms
from bsdtw_dask.methods.interface import Beats
from bsdtw_dask.methods.windows.grid import BeatBatch, Grid, borders_among

SEGMENT_SECONDS, SHORTEST_SEGMENT = 60.0, 30.0
"""A longer window is cut into segments, and gets the median of their values."""
SLOWEST, FASTEST, STEP = 4.0, 45.0, 0.25
"""The rates that are tried, in breaths a minute."""
MIN_COVERAGE = 0.6
TREND_SECONDS = 5.0
"""Either side. What is slower is the vessels' tone."""
PEAK_WIDTH = 8
"""Steps, either side, that belong to one spectral line."""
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


def breathing(beats: BeatBatch, grid: Grid, with_ppv: bool = True) -> Beats:
    """`breathing_rate` and `ppv`."""
    segments, places = grid.split(SEGMENT_SECONDS)
    rates, variations = np.full((2, len(segments.starts)), np.nan)
    if segments.seconds >= SHORTEST_SEGMENT:
        usable, borders = beats.usable, beats.borders(segments)
        enough = window_sums(beats["ibi"], usable, borders)[1] >= MIN_COVERAGE * segments.seconds
        borders, steady = borders_among(usable, borders[enough]), beats.deviations < IRREGULAR
        times, height, foot = (beats[name][usable] for name in ("time", "amplitude", "foot"))
        intervals = np.where(steady, beats["ibi"], np.nan)[usable]
        rates[enough] = _rates(times, np.array([height, foot, foot + height, intervals]), borders)
        if with_ppv and not np.isnan(pulses := beats["sbp"] - beats["dbp"]).all():
            variations[enough] = _ppvs(
                times, pulses[usable], steady[usable], borders, rates[enough]
            )
    return {"breathing_rate": _medians(rates[places]), "ppv": _medians(variations[places])}


def _medians(rows: Doubles) -> Doubles:
    """The median of each row, or NaN if less than half of the row is known."""
    known, ranked = (~np.isnan(rows)).sum(axis=1), np.sort(rows, axis=1)
    low = ranked[np.arange(len(rows)), (known - 1) // 2]
    high = ranked[np.arange(len(rows)), known // 2 % rows.shape[1]]
    return np.where(2 * known >= rows.shape[1], (low + high) / 2, np.nan)


@kernel
def _rates(times: Doubles, modulations: Doubles, borders: Indices) -> Doubles:
    """Each segment's breathing rate, from the spectra of amplitude, foot, peak and interval."""
    rates, line = np.full(len(borders), np.nan), hann_window(PEAK_WIDTH)
    for segment in range(len(borders)):
        first, stop = borders[segment, 0], borders[segment, 1]
        elapsed = times[first:stop] - times[first]
        cycle = median(elapsed[1:] - elapsed[:-1])
        count = int(np.ceil((min(30 / cycle, FASTEST) - SLOWEST) / STEP))
        if count < 4 * PEAK_WIDTH:
            continue
        swings, joint = np.zeros((len(modulations), stop - first)), np.zeros(count)
        for row in range(len(modulations)):
            _find_swing(modulations[row, first:stop], round(TREND_SECONDS / cycle), swings[row])
        powers = periodograms(elapsed, swings, SLOWEST / 60, STEP / 60, count)
        for row in range(len(modulations)):
            lines, total, strongest = smooth(powers[row], line), 0.0, 0.0
            for k in range(count):
                total, strongest = total + powers[row, k], max(strongest, lines[k])
            weight = (strongest / total) ** SHARPNESS / total
            for k in range(count if total else 0):
                joint[k] += weight * lines[k]
        rates[segment] = _strongest_rate(joint)
    return rates


@kernel
def _find_swing(modulation: Doubles, radius: int, swing: Doubles) -> None:
    """Remove the trend, and clip the outliers. What is not known stays zero."""
    values, count = np.empty(len(modulation) + 1), 0
    for value in modulation:
        values[np.uint64(count)] = value
        count += np.isfinite(value)
    if count < MIN_COVERAGE * len(modulation):
        return
    taper = hann_window(min(radius, count // 2 - 1))
    rest, sizes = smooth(values[:count], taper), smooth(np.ones(count), taper)
    for k in range(count):
        rest[k] = values[k] - rest[k] / sizes[k]
        sizes[k] = abs(rest[k])
    limit, count = OUTLIER * median(sizes), 0
    for k in range(len(modulation)):
        if np.isfinite(modulation[k]):
            swing[k], count = min(max(rest[np.uint64(count)], -limit), limit), count + 1


@kernel
def _strongest_rate(joint: Doubles) -> float:
    """NaN if no line stands out."""
    top, highest, total = 0, 0.0, 0.0
    for k in range(len(joint)):
        # A slow breath is no sine wave, so its second harmonic speaks for it too.
        double = 2 * k + int(SLOWEST / STEP)
        score = joint[k] + (min(joint[double], joint[k]) if double < len(joint) else 0.0)
        top, highest, total = k if score > highest else top, max(score, highest), total + joint[k]
    share = squares = moment = 0.0
    for k in range(max(top - PEAK_WIDTH, 0), min(top + PEAK_WIDTH + 1, len(joint))):
        share += joint[k] / total
        squares, moment = squares + joint[k] ** 2, moment + k * joint[k] ** 2
    rate = SLOWEST + STEP * moment / squares
    needed = MIN_SLOW_SHARE if rate < SLOW_RATE else MIN_SHARE
    return rate if share >= needed and top >= 2 else np.nan


@kernel
def _ppvs(
    times: Doubles, pulses: Doubles, steady: Flags, borders: Indices, rates: Doubles
) -> Doubles:
    """Each segment's pulse pressure variation, if its conditions hold."""
    variations = np.full(len(borders), np.nan)
    for segment in range(len(borders)):
        first, stop = borders[segment, 0], borders[segment, 1]
        elapsed, breath = times[first:stop] - times[first], 60 / rates[segment]
        cycle, irregular = median(elapsed[1:] - elapsed[:-1]), 0
        own = pulses[first:stop].copy()
        for k in range(len(own)):  # an early beat changes its own pulse and the next
            if not steady[first + k]:
                own[k] = own[min(k + 1, len(own) - 1)] = np.nan
                irregular += 1
        if breath >= MIN_BEATS_PER_BREATH * cycle and irregular <= MAX_IRREGULAR * len(own):
            ppv = _median_variation(elapsed, own, breath, cycle)
            if ppv < SLIGHT or (
                ppv >= SLIGHT and _share_at(elapsed, own, rates[segment]) >= MIN_RESPIRATORY
            ):
                variations[segment] = ppv
    return variations


@kernel
def _median_variation(times: Doubles, pulses: Doubles, breath: float, cycle: float) -> float:
    """The median over whole breaths of the pulse pressure's range, in percent of its middle."""
    variations, count, first = np.empty(len(times)), 0, 0
    for number in range(int(np.ceil(times[-1] / breath - 1))):
        while times[first] < number * breath:
            first += 1
        stop, low, high, is_whole = first, np.inf, -np.inf, True
        while stop < len(times) and times[stop] < (number + 1) * breath + cycle / 2:
            low, high = min(low, pulses[stop]), max(high, pulses[stop])
            stop, is_whole = stop + 1, is_whole and not np.isnan(pulses[stop])
        if is_whole and stop - first >= breath / cycle - 0.5:
            variations[count], count = 200 * (high - low) / (high + low), count + 1
    return median(variations[:count]) if count >= MIN_BREATHS else np.nan


@kernel
def _share_at(times: Doubles, values: Doubles, rate: float) -> float:
    """The share of their variance about a straight line that lies at a rate, or at twice that."""
    known = ~np.isnan(values)
    times = times[known]
    rows = detrended(times, values[known]).reshape(1, len(times))
    count = int(np.ceil(30 / median(times[1:] - times[:-1]) / STEP - 1))
    power, near, total = periodograms(times, rows, STEP / 60, STEP / 60, count)[0], 0.0, 1e-30
    for k in range(count):
        distance = min(abs(k + 1 - rate / STEP), abs(k + 1 - 2 * rate / STEP))
        near, total = near + (power[k] if distance <= PEAK_WIDTH else 0.0), total + power[k]
    return near / total
