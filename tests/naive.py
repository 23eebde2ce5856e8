"""A slow, obvious twin of each kernel."""

import itertools

import numpy as np


def dtw_costs(stream, template, radius=np.inf, free_start=False):
    costs = np.full((len(stream) + 1, len(template) + 1), np.inf)
    costs[: len(stream) + 1 if free_start else 1, 0] = 0
    for i, j in itertools.product(range(len(stream)), range(len(template))):
        if abs(i - j) <= radius:
            costs[i + 1, j + 1] = (stream[i] - template[j]) ** 2 + min(
                costs[i, j], costs[i, j + 1], costs[i + 1, j]
            )
    return costs[1:, 1:]


def dtw_path(cycle, template, radius):
    costs = np.pad(dtw_costs(cycle, template, radius), (1, 0), constant_values=np.inf)
    cell, path = (len(cycle), len(template)), []
    while min(cell) > 0:
        i, j = cell
        path.append((i - 1, j - 1))
        cell = min([(i - 1, j - 1), (i - 1, j), (i, j - 1)], key=lambda c: costs[c])
    return np.array(path[::-1])


def barycentre(cycles, centre, radius, rounds):
    for _ in range(rounds):
        met = [[] for _ in centre]
        for cycle in cycles:
            for i, j in dtw_path(cycle, centre, radius):
                met[j].append(cycle[i])
        centre = [np.mean(values) for values in met]
    return centre


def best_subsequence(stream, template):
    spans = itertools.combinations_with_replacement(range(len(stream)), 2)
    return min((dtw_costs(stream[a : b + 1], template)[-1, -1], a, b) for a, b in spans)


def weighted_cost(window, template, weights, slack):
    """Every path of steps (n, 1) and (1, n), n up to 3; a cell counts once for each sequence."""
    distance = np.sqrt((weights * (window[:, None] - template[None]) ** 2).sum(axis=2))

    def endings(i, j, cost):
        if j == len(template) - 1:
            yield cost / (i + len(template))
        for di, dj in [(1, 1), (2, 1), (3, 1), (1, 2), (1, 3)]:
            if i + di < len(window) and j + dj < len(template):
                cells = distance[i + 1 : i + di + 1, j + 1 : j + dj + 1]
                yield from endings(i + di, j + dj, cost + cells.sum() + cells[0, 0])

    return min(itertools.chain(*(endings(i, 0, distance[i, 0]) for i in range(slack + 1))))


def running(function, values, radius):
    return [function(values[max(i - radius, 0) : i + radius + 1]) for i in range(len(values))]


def peaks(values):
    """(index, place by a fitted parabola) of each positive maximum."""
    found = []
    for i in range(1, len(values) - 1):
        if 0 < values[i] > values[i - 1] and values[i] >= values[i + 1]:
            a, b, _ = np.polyfit([-1, 0, 1], values[i - 1 : i + 2].astype(float), 2)
            found.append((i, i - b / (2 * a)))
    return found


def best_path(times, rewards, strengths, cycle, rhythm):
    """Every subset of the candidates."""

    def score(path):
        total = rewards[list(path)].sum() - rhythm.late_cap * (times[path[0]] > 1.3 * cycle)
        for i, k in itertools.pairwise(path):
            interval, weaker = times[k] - times[i], max(strengths[i] - strengths[k], 0)
            stray = 2 * (interval - cycle) / (interval + cycle)
            if interval < rhythm.shortest:
                return -np.inf
            weight, cap = (
                (rhythm.early, rhythm.early_cap) if stray < 0 else (rhythm.late, rhythm.late_cap)
            )
            echo = rhythm.echo * weaker + (stray < -0.5) * rhythm.early_echo * min(5 * weaker, 1)
            total -= (
                min(weight * stray**2, cap)
                + np.clip(3 - 2.5 * interval / rhythm.echo_delay, 0, 1) * echo
            )
        return total

    subsets = (
        s for n in range(1, len(times) + 1) for s in itertools.combinations(range(len(times)), n)
    )
    best = max(subsets, key=score)
    return list(best) if score(best) > 0 else []


def greedy_cycles(times, strengths, scores, earliest, latest):
    cycles, start = [], 0
    while start < len(times):
        lags = times - times[start]
        steeper = np.flatnonzero((lags > 0) & (lags < earliest) & (strengths > strengths[start]))
        window = np.flatnonzero((lags >= earliest) & (lags <= latest))
        if len(steeper):
            start = steeper[0]
        elif len(window):
            cycles.append([start, start := window[scores[window].argmax()]])
        else:
            start = (lags <= latest).sum()
    return cycles


def threshold_peaks(level, spread, decay, refractory):
    found, interval = [], 0
    for i in range(1, len(level) - 1):
        last, height = (found[-1], level[found[-1]]) if found else (0, 0)
        start = height if found else spread[0]
        threshold = start - decay * (abs(height) + spread[last + 1 : i + 1]).sum()
        if (
            threshold < level[i] > level[i - 1]
            and level[i] >= level[i + 1]
            and i - last >= refractory * interval
        ):
            interval = (min(i - last, 1.2 * interval) if interval else i - last) if found else 0
            found.append(i)
    return found


def envelope_mean(signal, smoother):
    from scipy.interpolate import CubicSpline
    from scipy.ndimage import convolve1d

    smooth, grid = convolve1d(signal, smoother, mode="nearest"), np.arange(len(signal))
    envelopes = []
    for slope in (np.diff(smooth), -np.diff(smooth)):
        knots = [0, *(place + 0.5 for _, place in peaks(slope + 1e3)), grid[-1]]
        envelopes.append(
            CubicSpline(knots, np.interp(knots, grid, smooth), bc_type="natural")(grid)
        )
    return np.mean(envelopes, axis=0)


def constant_runs(samples, shortest):
    runs, first = [], 0
    for _, run in itertools.groupby(samples):
        stop = first + len(list(run))
        runs += [[first, stop]] * (stop - first >= shortest)
        first = stop
    return runs
