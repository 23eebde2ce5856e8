"""Dynamic time warping, one independent problem per vector lane.

A *bundle* is a float32 array of shape (length, LANES): one sequence in each column. The cost of
a cell is the squared difference.
"""

from typing import Any

import numpy as np

from bsdtw_dask.kernels.jit import Doubles, Floats, Indices, inlined, kernel, stage
from bsdtw_dask.kernels.lanes import LANES, broadcast, lane_rows, load, minimum, store


@inlined
def _advance(
    sample: Any, templates: Floats, costs: Floats, before: int, now: int, first: int, stop: int
) -> Any:
    """The DTW recurrence: one `sample` against template points `first` to `stop`.

    Rows of `costs` from `before` hold the last sample's column, and rows from `now` receive this
    one's. A column begins with a border cell. Returns the last cell.
    """
    diagonal, cell = load(costs, before + first), load(costs, now + first)
    for point in range(first, stop):
        stayed = load(costs, before + point + 1)
        difference = sample - load(templates, point)
        cell = difference * difference + minimum(minimum(diagonal, stayed), cell)
        store(costs, now + point + 1, cell)
        diagonal = stayed
    return cell


@kernel
def spring(streams: Floats, templates: Floats, endings: int) -> Floats:
    """SPRING: the cost of the best match to the template that ends in a stream's last `endings`.

    Both are stacks of bundles. The border cell is free, so a match may start anywhere.
    """
    bundles, length, _ = streams.shape
    points = templates.shape[1]
    distances = np.empty((bundles, LANES), np.float32)
    costs = lane_rows(2 * (points + 1))
    for bundle in range(bundles):
        stream, template, best = streams[bundle], templates[bundle], broadcast(np.inf)
        for row in range(len(costs)):
            store(costs, row, broadcast(np.inf if row % (points + 1) else 0.0))
        before, now = 0, points + 1
        for i in range(length):
            cost = _advance(load(stream, i), template, costs, before, now, 0, points)
            if i >= length - endings:
                best = minimum(best, cost)
            before, now = now, before
        store(distances, bundle, best)
    return distances


@inlined
def _empty_band(points: int, radius: int) -> Floats:
    """A cost matrix for `_fill_band`. Cells beside the band stay infinite, so it can be reused."""
    costs = lane_rows((points + 1) * (points + 1))
    for i in range(points + 1):  # only the cells that border on the band are ever read unwritten
        for point in range(max(i - radius - 1, 0), min(i + radius + 2, points + 1)):
            store(costs, i * (points + 1) + point, broadcast(np.inf if i + point else 0.0))
    return costs


@inlined
def _fill_band(cycles: Floats, templates: Floats, radius: int, costs: Floats) -> None:
    """Accumulate costs within the Sakoe-Chiba band, for sequences of equal length."""
    points = len(cycles)
    for i in range(points):
        first, stop, before = max(i - radius, 0), min(i + radius + 1, points), i * (points + 1)
        _advance(load(cycles, i), templates, costs, before, before + points + 1, first, stop)


@inlined
def _step_back(costs: Floats, points: int, lane: int, i: int, point: int) -> tuple[int, int]:
    """The cell before (`i`, `point`) on the best path; the diagonal wins ties."""
    corner = np.uint64(i * (points + 1) + point)
    diagonal = costs[corner, np.uint64(lane)]
    stayed = costs[corner + np.uint64(1), np.uint64(lane)]
    skipped = costs[corner + np.uint64(points + 1), np.uint64(lane)]
    straight = diagonal <= min(stayed, skipped)
    return i - (straight | (stayed <= skipped)), point - (straight | (stayed > skipped))


@kernel
def align(cycles: Floats, templates: Floats, radius: int, traced: int) -> tuple[Floats, Floats]:
    """Warp each cycle onto its template within a Sakoe-Chiba band of `radius` points.

    Both are stacks of bundles of one length. Returns the cost per point, as (bundle, lane), and the
    paths, as bundles: for each of the last `traced` template points, the middle of the cycle's
    points that it meets.
    """
    bundles, points, _ = cycles.shape
    distances = np.empty((bundles, LANES), np.float32)
    paths = np.empty((bundles if traced else 0, points, LANES), np.float32)
    costs = _empty_band(points, radius)
    for bundle in range(bundles):
        _fill_band(cycles[bundle], templates[bundle], radius, costs)
        for lane in range(LANES):
            distances[bundle, lane] = costs[-1, lane] / points
        if traced:
            _trace_paths(costs, paths[bundle], points - traced)
    return distances, paths


@kernel
def mean_cost(cycles: Floats, count: int, template: Floats, radius: int) -> float:
    """`align`'s mean cost for the first `count` cycles of a bundle against one template.

    No path is wanted, so two columns of costs are enough.
    """
    points = len(template)
    costs, spread_out = lane_rows(2 * (points + 1)), lane_rows(points)
    for point in range(points):
        store(spread_out, point, broadcast(template[point]))
    for row in range(len(costs)):
        store(costs, row, broadcast(np.inf if row else 0.0))
    before, now = 0, points + 1
    for i in range(points):
        first, stop = max(i - radius, 0), min(i + radius + 1, points)
        store(costs, now + first, broadcast(np.inf))
        _advance(load(cycles, i), spread_out, costs, before, now, first, stop)
        before, now = now, before
    total = 0.0
    for lane in range(count):
        total += costs[before + points, lane] / points
    return total / count


@inlined
def _trace_paths(costs: Floats, path: Floats, first: int) -> None:
    """Follow all lanes back together, so that their loads overlap."""
    points = len(path)
    cursor = np.empty((3, LANES), np.int64)  # cycle point, template point, where that was entered
    for lane in range(LANES):
        cursor[0, lane] = cursor[1, lane] = cursor[2, lane] = points - 1
    moving = True
    while moving:
        moving = False
        for lane in range(LANES):
            i, point, entered = cursor[0, lane], cursor[1, lane], cursor[2, lane]
            if point >= first and i >= 0:
                path[np.uint64(point), lane] = np.float32(i + entered) * np.float32(0.5)
                i, earlier = _step_back(costs, points, lane, i, point)
                cursor[0, lane], cursor[1, lane] = i, earlier
                cursor[2, lane] = entered if earlier == point else i
                moving = True


@stage
def barycentre(cycles: Floats, count: int, start: Floats, radius: int, rounds: int) -> Floats:
    """DTW barycentre averaging of the first `count` cycles of a bundle, from the guess `start`."""
    points = len(start)
    centre = start.copy()
    templates = lane_rows(points)
    costs = _empty_band(points, radius)
    for _ in range(rounds):
        for point in range(points):
            store(templates, point, broadcast(centre[point]))
        _fill_band(cycles, templates, radius, costs)
        totals, members = np.zeros(points), np.zeros(points)
        for lane in range(count):
            i = point = points - 1
            while min(i, point) >= 0:
                totals[point] += cycles[i, lane]
                members[point] += 1
                i, point = _step_back(costs, points, lane, i, point)
        for point in range(points):
            centre[point] = totals[point] / members[point]
    return centre


@stage
def average_template(cycles: Floats, count: int, radius: int) -> Floats:
    """The barycentre of a bundle's first `count` cycles, smoothed and standardised.

    From the plain mean, further rounds of averaging would change it by less than the noise.
    """
    mean = np.zeros(len(cycles), np.float32)
    for point in range(len(mean)):
        for lane in range(count):
            mean[point] += cycles[point, lane]
    centre = barycentre(cycles, count, _standardise(mean), radius, 1)
    for point in range(len(mean)):  # warping sharpens the turns
        inner = 0 < point < len(mean) - 1
        mean[point] = (
            (centre[point - 1] + 6 * centre[point] + centre[point + 1]) / 8
            if inner
            else centre[point]
        )
    return _standardise(mean)


@inlined
def _standardise(values: Floats) -> Floats:
    total = power = 0.0
    for value in values:
        total += value
    for value in values:
        power += (value - total / len(values)) ** 2
    scale = np.sqrt(len(values) / power) if power else 1.0
    for point in range(len(values)):
        values[point] = (values[point] - total / len(values)) * scale
    return values


@kernel
def spring_matches(stream: Floats, template: Floats, tolerance: float) -> tuple[Indices, Doubles]:
    """Sakurai's disjoint query: every best match that costs at most `tolerance`.

    Returns (first, last) sample of each match, and its cost. A match is reported once no path
    that overlaps it can still beat it, and those paths are then dropped. That makes each step
    depend on the last report, so this one runs without lanes.
    """
    points = len(template)
    spans, distances = np.empty((len(stream), 2), np.int64), np.empty(len(stream))
    costs, starts = np.empty(points), np.zeros(points, np.int64)
    costs[:] = np.inf
    found, best, first, last = 0, np.inf, 0, 0
    for i in range(len(stream)):
        cell, start, diagonal, diagonal_start = 0.0, i, 0.0, i
        settled = best < np.inf
        for point in range(points):
            if diagonal < cell:
                cell, start = diagonal, diagonal_start
            diagonal, diagonal_start = costs[point], starts[point]
            if diagonal < cell:
                cell, start = diagonal, diagonal_start
            cell += (stream[i] - template[point]) ** 2
            costs[point], starts[point] = cell, start
            settled &= cell >= best or start > last
        if settled:
            spans[found, 0], spans[found, 1], distances[found] = first, last, best
            found, best = found + 1, np.inf
            for point in range(points):
                if starts[point] <= last:
                    costs[point] = np.inf
        if costs[-1] <= tolerance and costs[-1] < best:
            best, first, last = costs[-1], starts[-1], i
    if best < np.inf:
        spans[found, 0], spans[found, 1], distances[found] = first, last, best
        found += 1
    return spans[:found], distances[:found]


@kernel
def prefix_costs(streams: Floats, templates: Floats, shortest: int) -> Floats:
    """In each lane, the least cost per sample of warping a whole template onto a stream's start.

    Both are single bundles. The match takes at least `shortest` samples.
    """
    points = len(templates)
    costs, least = lane_rows(2 * (points + 1)), np.empty(LANES, np.float32)
    for row in range(len(costs)):
        store(costs, row, broadcast(np.inf if row else 0.0))
    best, before, now = broadcast(np.inf), 0, points + 1
    for i in range(len(streams)):
        cell = _advance(load(streams, i), templates, costs, before, now, 0, points)
        store(costs, before, broadcast(np.inf))
        if i + 1 >= shortest:
            best = minimum(best, cell * broadcast(1 / (i + 1)))
        before, now = now, before
    store(least, 0, best)
    return least
