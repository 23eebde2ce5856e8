"""Upstrokes that might be beats, and the best path through them."""

from typing import NamedTuple

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Floats, Indices, kernel


@kernel
def find_upstrokes(slope: Floats) -> Doubles:
    """Three rows for the positive peaks of `slope`: their places, heights and feet."""
    earlier, middle, later = slope, slope[1:], slope[2:]
    tops, peaks, count = np.empty(len(later), np.uint8), np.empty(len(slope), np.int32), 0
    for i in range(len(later)):  # apart from the counting, so that it vectorises
        tops[i] = (middle[i] > 0) & (middle[i] > earlier[i]) & (middle[i] >= later[i])
    for i in range(len(later)):
        peaks[np.uint64(count)] = i + 1
        count += tops[i]
    found = np.empty((3, count))
    for k in range(count):
        i = foot = peaks[k]
        before, here, after = np.float64(slope[i - 1]), slope[i], np.float64(slope[i + 1])
        shift = (after - before) / (2 * ((here - before) + (here - after)))
        while foot > 0 and 0 < slope[np.uint64(foot - 1)] < slope[np.uint64(foot)]:
            foot -= 1
        found[0, k], found[1, k] = i + shift, here + shift * (after - before) / 4
        found[2, k] = foot - 0.5
    return found


@kernel
def nearby_maximum(times: Doubles, values: Doubles, radius: float, length: float) -> Doubles:
    """The largest value within `radius` before each, or that after it, whichever is smaller.

    So a change of gain moves the yardstick at once. A side cut short by an end is not trusted.
    """
    maxima = np.empty(len(times))
    for k in range(len(times)):
        before = after = values[k]
        i = j = k
        while i > 0 and times[k] - times[i - 1] <= radius:
            i -= 1
            before = max(before, values[i])
        while j + 1 < len(times) and times[j + 1] - times[k] <= radius:
            j += 1
            after = max(after, values[j])
        near_an_end = times[k] < radius / 2 or times[k] > length - radius / 2
        maxima[k] = max(before, after) if near_an_end else min(before, after)
    return maxima


@kernel
def block_extremes(slope: Floats, block: int, max_count: int) -> tuple[Doubles, Doubles]:
    """The places and values of the maxima of up to `max_count` blocks, and then of their minima."""
    blocks = (len(slope) + block - 1) // block
    count = min(blocks, max_count)
    places, values = np.empty(2 * count), np.empty(2 * count)
    for k in range(count):
        top = bottom = first = k * blocks // count * block
        highest = lowest = slope[first]
        for i in range(first, min(first + block, len(slope))):
            value = slope[np.uint64(i)]
            top, highest = (i, value) if value > highest else (top, highest)
            bottom, lowest = (i, value) if value < lowest else (bottom, lowest)
        places[k], places[count + k] = top, bottom
        values[k], values[count + k] = max(highest, 1e-20), min(lowest, -1e-20)
    return places, values


class PathCosts(NamedTuple):
    """What a step from one beat to the next costs, in log-odds."""

    early: float
    """Per squared log ratio of the interval to the cycle length, when it is shorter."""
    early_cap: float
    late: float
    late_cap: float
    echo: float = 0.0
    """Per log ratio of steepness, for a weaker upstroke as close as a T wave."""
    echo_delay: float = 0.2
    """Where that cost has fallen to half."""
    early_echo: float = 0.0
    """A further cost for an upstroke that is clearly weaker and far too early for the rhythm."""
    shortest: float = 0.2


@kernel
def best_path(
    times: Doubles,
    rewards: Doubles,
    strengths: Doubles,
    cycles: Doubles,
    regularity: Doubles,
    costs: PathCosts,
) -> Indices:
    """The candidates whose rewards, less the costs of the steps between them, sum highest.

    `strengths` is the log of each candidate's steepness, `cycles` the cycle length there, and
    `regularity` the weight of the cost of straying from it.
    """
    count = len(times)
    totals, previous = np.empty(count), np.empty(count, np.int64)
    settled, leader, lead = 0, -1, 0.0  # the best path that ends two cycles ago or more
    for k in range(count):
        while times[k] - times[settled] > max(2.2 * cycles[k], 2 * costs.echo_delay):
            if totals[settled] > lead:
                leader, lead = settled, totals[settled]
            settled += 1
        pause = regularity[k] * costs.late_cap if times[k] > 1.3 * cycles[k] else 0.0
        best, previous[k] = lead - pause, leader
        for i in range(k - 1, settled - 1, -1):
            interval = times[k] - times[np.uint64(i)]
            if (interval < costs.shortest) | (totals[np.uint64(i)] <= best):
                continue
            deviation = 2 * (interval - cycles[k]) / (interval + cycles[k])  # about the log ratio
            weaker = max(strengths[i] - strengths[k], 0.0)
            if deviation < 0:
                cost = regularity[k] * min(costs.early * deviation**2, costs.early_cap)
            else:
                cost = regularity[k] * min(costs.late * deviation**2, costs.late_cap)
            closeness = min(max(0.5 + 2.5 * (1 - interval / costs.echo_delay), 0.0), 1.0)
            echo = costs.echo * weaker
            if deviation < -0.5:
                echo += regularity[k] * costs.early_echo * min(5 * weaker, 1.0)
            cost += closeness * echo
            if totals[i] - cost > best:
                best, previous[k] = totals[i] - cost, i
        totals[k] = best + rewards[k]

    for k in range(settled, count):
        if totals[k] > lead:
            leader, lead = k, totals[k]
    path, first = np.empty(count, np.int64), count
    while leader >= 0:
        first -= 1
        path[first], leader = leader, previous[leader]
    return path[first:]


@kernel
def typical_cycles(
    path: Indices,
    times: Doubles,
    heights: Doubles,
    nearby: Doubles,
    spans: Doubles,
    batches: Indices,
    max_count: int,
) -> tuple[Indices, Indices]:
    """For each batch, a row of the `max_count` places in `path` with the most typical cycles.

    Also returns how many each row has. A cycle is odd if it is cut short, or weak.
    """
    count = batches[-1] + 1
    chosen = np.zeros((count, max_count + 1), np.int64)
    atypicality = np.empty((count, max_count + 1))
    counts = np.zeros(count, np.int64)
    for place in range(len(path) - 1):
        k = path[place]
        atypical = max(spans[k] / (times[path[place + 1]] - times[k]) - 1, 0.0)
        atypical += 0.4 * (1 - heights[k] / nearby[k])
        batch = batches[k]
        rank = counts[batch]
        while rank and atypicality[batch, rank - 1] > atypical:
            chosen[batch, rank] = chosen[batch, rank - 1]
            atypicality[batch, rank] = atypicality[batch, rank - 1]
            rank -= 1
        chosen[batch, rank], atypicality[batch, rank] = place, atypical
        counts[batch] = min(counts[batch] + 1, max_count)
    return chosen, counts


@kernel
def confident_intervals(
    beats: Doubles, log_odds: Doubles, threshold: float, min_count: int
) -> Doubles:
    """Three rows for the beats above `threshold` with both neighbours, or all if those are few.

    They are its time, its interval, and the mean of that and the next: a premature beat and the
    pause after it make two ordinary cycles.
    """
    count = 0
    for k in range(1, len(beats) - 1):
        count += min(min(log_odds[k - 1], log_odds[k]), log_odds[k + 1]) > threshold
    everyone, place = count < min_count, 0
    found = np.empty((3, len(beats) - 2 if everyone else count))
    for k in range(1, len(beats) - 1):
        if everyone or min(min(log_odds[k - 1], log_odds[k]), log_odds[k + 1]) > threshold:
            found[0, place], found[1, place] = beats[k], beats[k] - beats[k - 1]
            found[2, place] = (beats[k + 1] - beats[k - 1]) / 2
            place += 1
    return found
