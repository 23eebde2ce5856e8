"""Placing each landmark on a smooth slope, to a fraction of a working point."""

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Floats, inlined, kernel

FOOT_SHARE = 0.3
"""A pause in the rise is the onset only if the slope there is below this share of its peak."""
PEAK_DIP = 0.1
"""A dip of this share of the pulse's height ends the systolic wave; a smaller one is a shoulder."""
NOTCH_RECOVERY = 0.8
"""Without a true minimum, the notch is where the fall has eased by this share."""
PAUSE_RATIO = 0.35
"""After a notch, the fall eases at under this share of its pace before."""
MIN_NOTCH_DEPTH = 0.02
"""The least easing that counts, as a share of the steepest rise."""


@inlined
def _at(values: Floats, i: int) -> np.float32:
    """`values[i]` without the test for a negative index, which doubles the time of a tight loop."""
    return values[np.uint64(i)]


@inlined
def _vertex(values: Floats, i: int) -> float:
    """The place of the extreme at `i`, by a parabola through its neighbours."""
    before, here, after = np.float64(values[i - 1]), np.float64(values[i]), values[i + 1]
    bend = 2 * here - before - after
    return i + (min(max((after - before) / (2 * bend), -0.5), 0.5) if bend else 0.0)


@inlined
def _crossing(values: Floats, i: int, level: float) -> float:
    """Where `values` meets `level` between `i` and `i + 1`."""
    change = np.float64(values[i + 1]) - values[i]
    return i + (min(max((level - values[i]) / change, 0.0), 1.0) if change else 0.0)


@kernel
def steepest_points(slope: Floats, guesses: Doubles, radius: int) -> Doubles:
    """The highest point of `slope` within `radius` of each guess."""
    places = np.empty(len(guesses))
    for k in range(len(guesses)):
        middle = int(guesses[k] + 0.5)
        first, stop = max(middle - radius, 1), min(middle + radius + 1, len(slope) - 1)
        best = min(first, len(slope) - 2)
        for i in range(first, stop):
            best = i if slope[np.uint64(i)] > slope[np.uint64(best)] else best
        places[k] = min(_vertex(slope, best), len(slope) - 2)
    return places


@kernel
def rise_ends(slope: Floats, starts: Doubles, longest: int) -> Doubles:
    """How far after each start the slope reaches zero or turns up again, up to `longest`."""
    lengths = np.empty(len(starts))
    for k in range(len(starts)):
        i = int(starts[k] + 0.5)
        stop = min(i + longest, len(slope) - 2)
        while i < stop and 0 < slope[i + 1] < slope[i]:
            i += 1
        end = _crossing(slope, i, 0.0) if slope[i + 1] <= 0 else i
        lengths[k] = max(end - starts[k], 0.0)
    return lengths


@kernel
def onsets(slope: Floats, max_slopes: Doubles, longest: int) -> Doubles:
    """Back from each steepest point to where the rise began; NaN if before the signal did."""
    places = np.empty(len(max_slopes))
    for k in range(len(max_slopes)):
        i = int(max_slopes[k] + 0.5)
        halfway = int((max_slopes[k - 1] + i) / 2) + 1 if k else 0
        earliest, low = max(i - longest, halfway), FOOT_SHARE * slope[i]
        i = max(i - 1, 0)
        while i > earliest and slope[i] > 0 and (slope[i] > low or slope[i - 1] < slope[i]):
            i -= 1
        if slope[i] <= 0:
            places[k] = _crossing(slope, i, 0.0)
        elif i > earliest:
            places[k] = _vertex(slope, i)
        else:
            places[k] = i if i > 0 else np.nan
    return places


@kernel
def systolic_peaks(slope: Floats, max_slopes: Doubles, limits: Doubles) -> Doubles:
    """The top of each wave, before its limit; NaN if the signal ends while still rising."""
    places = np.empty(len(max_slopes))
    for k in range(len(max_slopes)):
        first = top = flattest = int(max_slopes[k] + 0.5)
        stop = max(min(int(limits[k]), len(slope) - 1), first + 1)
        height = highest = 0.0
        for i in range(first, stop):
            height += float(_at(slope, i))
            if height > highest:
                top, highest = i, height
            elif height < (1 - 2 * PEAK_DIP) * highest:  # heights count from halfway up
                break
            flattest = i if _at(slope, i) < _at(slope, flattest) else flattest
        if slope[top + 1] <= 0:
            places[k] = _crossing(slope, top, 0.0)
        else:
            places[k] = flattest + 0.5 if stop < len(slope) - 1 else np.nan
    return places


@kernel
def diastolic_waves(
    slope: Floats,
    max_slopes: Doubles,
    peaks: Doubles,
    guesses: Doubles,
    ends: Doubles,
    tolerance: float,
) -> Doubles:
    """Two rows: the notch and the diastolic peak of each beat, or NaN.

    Each easing of the fall between the systolic peak and the end is weighed by its size and by its
    nearness to the guess, whose weight halves at `tolerance`. Unless one of them comes to a pause,
    there is no notch.
    """
    found = np.empty((2, len(peaks)))
    for k in range(len(peaks)):
        found[0, k] = found[1, k] = np.nan
        end = min(ends[k], len(slope) - 1.0) if ends[k] > 0 else len(slope) - 1.0
        limit = min(guesses[k] + 2.5 * tolerance, end)
        if not peaks[k] < limit:
            continue
        i, stop = int(peaks[k]) + 1, min(int(limit), len(slope) - 2)
        faintest = MIN_NOTCH_DEPTH * slope[int(max_slopes[k] + 0.5)]
        best, notched = 0.0, False
        while i < stop:
            trough, i = _next_easing(slope, i, stop)
            easing = np.float64(slope[i]) - slope[trough]
            if i < stop and easing > faintest:
                notched = notched or _pauses(slope, trough, i, end, tolerance)
                notch = _notch(slope, trough, i)
                weight = easing / (1 + ((notch - guesses[k]) / tolerance) ** 2) ** 2
                if weight > best:
                    best = weight
                    found[0, k] = notch
                    found[1, k] = _diastolic_peak(slope, i, stop, notch)
            if i == trough:
                i += 1
        if not notched:
            found[0, k] = found[1, k] = np.nan
    return found


@inlined
def wave_near(
    slope: Floats, max_slope: float, peak: float, guess: float, end: float, radius: float
) -> tuple[float, float]:
    """The notch and diastolic peak of the largest easing whose notch is within `radius`, or NaN."""
    best, found = MIN_NOTCH_DEPTH * float(slope[int(max_slope + 0.5)]), (np.nan, np.nan)
    if not (peak < guess + radius and peak < end):
        return found
    stop = min(int(end), len(slope) - 2)
    i = max(int(peak) + 1, int(guess - radius))
    while int(peak) + 1 < i < stop and _at(slope, i - 1) < _at(slope, i):
        i -= 1
    while i < min(guess + radius, stop):
        trough, i = _next_easing(slope, i, stop)
        easing = np.float64(slope[i]) - slope[trough]
        if i < stop and easing > best:
            notch = _notch(slope, trough, i)
            if abs(notch - guess) <= radius:
                best, found = easing, (notch, _diastolic_peak(slope, i, stop, notch))
        i += i == trough
    return found


@inlined
def _next_easing(slope: Floats, i: int, stop: int) -> tuple[int, int]:
    """From `i`, the next trough of the slope, and where its climb from there ends."""
    while i < stop and _at(slope, i + 1) <= _at(slope, i):
        i += 1
    trough = i
    while i < stop and _at(slope, i + 1) > _at(slope, i) and not _levels_off(slope, i, trough):
        i += 1
    return trough, i


@inlined
def _notch(slope: Floats, trough: int, top: int) -> float:
    """The true minimum within an easing, or else where most of the easing is done."""
    level = slope[trough] + NOTCH_RECOVERY * (np.float64(slope[top]) - slope[trough])
    level = 0.0 if slope[trough] < 0 < slope[top] else level
    i = trough
    while _at(slope, i + 1) < level:
        i += 1
    return _crossing(slope, i, level)


@inlined
def _pauses(slope: Floats, trough: int, i: int, end: float, radius: float) -> bool:
    """Whether an easing is brief and then all but stops. A smooth decay only goes on easing."""
    later = max(int(min(i + radius, end - radius / 2.5)), i + 1)
    pace = (slope[later] - slope[i]) / (later - i)
    brief = i - trough < 2.5 * radius
    return slope[i] > 0 or (
        brief and pace * (i - trough) < PAUSE_RATIO * (slope[i] - slope[trough])
    )


@inlined
def _levels_off(slope: Floats, i: int, trough: int) -> bool:
    """Whether a climbing slope pauses at `i`: all that the faintest notches show."""
    if i < trough + 3:
        return False
    here, bend = _at(slope, i), _at(slope, i + 1) - _at(slope, i)
    slowest = (here - _at(slope, i - 1) > bend) & (bend <= _at(slope, i + 2) - _at(slope, i + 1))
    return bool(slowest & (bend * (i - trough) < 0.3 * (here - _at(slope, trough))) & (here < 0))


@inlined
def _diastolic_peak(slope: Floats, i: int, stop: int, notch: float) -> float:
    """The diastolic peak after the slope's peak at `i`: a true maximum, or else that inflection."""
    if slope[i] > 0:
        for j in range(i, stop):
            if slope[j + 1] <= 0:
                return _crossing(slope, j, 0.0)
    return max(_vertex(slope, i), notch + 0.25)


@kernel
def notch_prominences(
    slope: Floats, onsets: Doubles, peaks: Doubles, notches: Doubles, crests: Doubles
) -> Doubles:
    """The rise from each notch to its diastolic peak, over that from the onset to the peak."""
    found = np.empty(len(notches))
    for k in range(len(notches)):
        found[k] = np.nan
        if onsets[k] < peaks[k] and notches[k] < crests[k]:
            rebound = max(_rise(slope, notches[k], crests[k]), 0.0)
            found[k] = rebound and rebound / max(_rise(slope, onsets[k], peaks[k]), rebound)
    return found


@inlined
def _rise(slope: Floats, start: float, stop: float) -> float:
    total = 0.0
    for i in range(int(start) + 1, min(int(stop) + 1, len(slope))):
        total += float(_at(slope, i))
    return total


@kernel
def beat_pressures(samples: Doubles, onsets: Doubles, peaks: Doubles, ends: Doubles) -> Doubles:
    """Three rows: each beat's systolic, diastolic and mean pressure. Times are in samples."""
    found = np.empty((3, len(onsets)))
    for k in range(len(onsets)):
        found[0, k] = found[1, k] = found[2, k] = np.nan
        onset, peak, end = onsets[k], peaks[k], ends[k]
        if not onset < peak:
            continue
        margin = (peak - onset) / 2  # smoothing has moved both turning points a little
        first, top = max(int(onset - margin), 0), int(peak)
        last = min(peak + 2 * margin, end) if end > peak else peak + margin
        stop = min(int(last), len(samples) - 1)
        lowest, highest = np.inf, -np.inf
        for i in range(first, top + 1):
            lowest = samples[i] if samples[i] < lowest else lowest
        for i in range(int(onset + margin), stop + 1):
            highest = samples[i] if samples[i] > highest else highest
        found[0, k], found[1, k] = highest, lowest
        if end > onset + 1:
            total, known = 0.0, 0
            for sample in samples[int(onset + 0.5) : int(end + 0.5)]:
                total += sample if np.isfinite(sample) else 0.0
                known += np.isfinite(sample)
            found[2, k] = total / known
    return found


@kernel
def feet_and_amplitudes(
    samples: Doubles, onsets: Doubles, peaks: Doubles, fs: float, scale: float
) -> Doubles:
    """Two rows: the sample at each onset, and the rise from it to the peak. Times are seconds."""
    found = np.empty((2, len(onsets)))
    for k in range(len(onsets)):
        foot, top = onsets[k] * fs + 0.5, peaks[k] * fs + 0.5
        known = 0 <= foot < top < len(samples)
        found[0, k] = scale * samples[np.uint64(foot)] if known else np.nan
        found[1, k] = scale * samples[np.uint64(top)] - found[0, k] if known else np.nan
    return found
