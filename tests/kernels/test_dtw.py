import platform
import re

import numba
import numpy as np
import pytest

from bsdtw_dask.kernels.dtw import bundles, warping, weighted
from bsdtw_dask.kernels.jit import OPTIONS
from bsdtw_dask.kernels.lanes import LANES
from tests import naive


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


@pytest.mark.parametrize("endings", [1, 4])
def test_spring(endings):
    streams, templates = noise(2, 15, LANES), noise(2, 7, LANES, seed=1)
    found = warping.spring(streams, templates, endings)
    for bundle, lane in np.ndindex(found.shape):
        costs = naive.dtw_costs(
            streams[bundle, :, lane], templates[bundle, :, lane], free_start=True
        )
        assert found[bundle, lane] == pytest.approx(costs[-endings:, -1].min(), rel=1e-5)


@pytest.mark.parametrize(("radius", "traced"), [(0, 12), (2, 12), (3, 5), (12, 12)])
def test_align(radius, traced):
    cycles, templates = noise(2, 12, LANES), noise(2, 12, LANES, seed=1)
    costs, paths = warping.align(cycles, templates, radius, traced)
    for bundle, lane in np.ndindex(costs.shape):
        pair = cycles[bundle, :, lane], templates[bundle, :, lane]
        assert 12 * costs[bundle, lane] == pytest.approx(
            naive.dtw_costs(*pair, radius)[-1, -1], rel=1e-5
        )
        i, j = naive.dtw_path(*pair, radius).T
        assert paths[bundle, -traced:, lane].tolist() == [
            i[j == point].mean() for point in range(12 - traced, 12)
        ]


def test_barycentre():
    cycles, start = noise(12, LANES), noise(12, seed=1)
    expected = naive.barycentre(cycles.T[:9], start, 3, 2)
    np.testing.assert_allclose(warping.barycentre(cycles, 9, start, 3, 2), expected, atol=1e-5)


def test_prefix_costs():
    streams, templates = noise(14, LANES), noise(6, LANES, seed=1)
    ends = [
        naive.dtw_costs(s, t)[:, -1] / np.arange(1, 15)
        for s, t in zip(streams.T, templates.T, strict=True)
    ]
    np.testing.assert_allclose(
        warping.prefix_costs(streams, templates, 4),
        np.min(np.array(ends)[:, 3:], axis=1),
        rtol=1e-5,
    )


def test_spring_matches_reports_the_best_match_of_each_occurrence():
    template = np.array([0, 3, 6, 2, -4], np.float32)
    pieces = [
        np.r_[20, 20, np.repeat(template, repeats), 20] + noise(3 + np.sum(repeats), seed=1) / 9
        for repeats in ([1] * 5, [1, 2, 1, 3, 1])
    ]
    spans, costs = warping.spring_matches(np.concatenate(pieces, dtype=np.float32), template, 5.0)
    first, second = (naive.best_subsequence(piece, template) for piece in pieces)
    assert spans.tolist() == [list(first[1:]), [index + len(pieces[0]) for index in second[1:]]]
    np.testing.assert_allclose(costs, [first[0], second[0]], rtol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_weighted_path(seed):
    window, template, weights = (
        noise(9, LANES, seed=seed),
        noise(6, LANES, seed=9),
        np.array([0.7, 0.0, 0.3]),
    )
    places, cost = weighted.weighted_path(window, template, weights, 2)
    assert cost == pytest.approx(
        naive.weighted_cost(window[:, :3], template[:, :3], weights, 2), rel=1e-5
    )
    assert (np.diff(places) >= 0).all()


def test_weighted_path_follows_a_stretched_copy():
    template = noise(8, LANES)
    places, cost = weighted.weighted_path(
        template.repeat([1, 1, 3, 1, 2, 1, 1, 1], axis=0), template, np.ones(2), 0
    )
    assert (places.tolist(), cost) == ([0, 1, 3, 5, 6.5, 8, 9, 10], 0)


def test_silence():
    cycles, shares = noise(2, 9, LANES), np.append(np.linspace(0, 1.2, 39), np.nan)
    expected = cycles.transpose(0, 2, 1).reshape(-1, 9).copy()
    expected[:40][np.linspace(0, 1, 9) > shares[:, None]] = 0
    assert (bundles.zero_tails(cycles, shares).transpose(0, 2, 1).reshape(-1, 9) == expected).all()


def test_cut_standardise_deal_and_follow():
    signal, random = noise(200), np.random.default_rng(0)
    starts, lengths = random.uniform(-20, 190, 40), random.uniform(5, 40, 40)
    cut = bundles.resample_cycles(signal, starts, lengths, 9)
    expected = np.interp(np.linspace(starts, starts + lengths, 9).T, np.arange(200), signal, 0, 0)
    rows = cut.transpose(0, 2, 1).reshape(-1, 9)
    np.testing.assert_allclose(rows[:40], expected, atol=1e-5)
    assert not rows[40:].any()

    marks = random.uniform(0, 8, 40)
    np.testing.assert_allclose(
        bundles.warp_points(cut, marks),
        [np.interp(m, range(9), r) for m, r in zip(marks, rows, strict=False)],
        atol=1e-6,
    )
    scores = (expected - expected.mean(axis=1)[:, None]) / (expected.std(axis=1)[:, None] + 1e-20)
    np.testing.assert_allclose(
        bundles.standardise(cut).transpose(0, 2, 1).reshape(-1, 9)[:40], scores, atol=1e-3
    )

    templates, choices = noise(3, 9), random.integers(3, size=40)
    assert (
        bundles.bundle_templates(templates, choices).transpose(0, 2, 1).reshape(-1, 9)[:40]
        == templates[choices]
    ).all()


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
@pytest.mark.parametrize(("kernel", "more"), [(warping.spring, (1,)), (warping.align, (1, 0))])
def test_the_dtw_loops_compile_to_vector_instructions(kernel, more):
    fresh = numba.njit(kernel.__wrapped__, **OPTIONS)  # cached code cannot be inspected
    fresh(noise(1, 4, LANES), noise(1, 4, LANES), *more)
    assembly = fresh.inspect_asm(fresh.signatures[0])
    assert re.search(r"minps", assembly)
    assert re.search(r"mulps", assembly)
    assert "minss" not in assembly or kernel is warping.align  # tracing a path back is scalar
