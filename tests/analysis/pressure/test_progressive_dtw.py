import numpy as np
import pytest

from bsdtw_dask.analysis.pressure import progressive_dtw
from bsdtw_dask.methods.templates.model_pulse import draw
from bsdtw_dask.names import WARPS

GRID = np.linspace(0, 1, progressive_dtw.POINTS)


def pulse(progress, notch_height=0.45):
    return draw(
        np.array([0, 0.2, 0.45, 0.56, 1]),
        np.array([0, 1, notch_height, notch_height + 0.1, 0]),
        progress,
    )


def singularities(paths):
    """Steps that take a point to less than a third of one, or to more than three."""
    steps = np.diff(paths, axis=1)
    return int(((steps < 1 / 3) | (steps > 3)).sum())


@pytest.mark.parametrize("fs", [500, 25])
def test_a_known_warp_is_recovered_with_fewer_singularities_than_by_plain_dtw(fs):
    random = np.random.default_rng(0)
    truth = GRID + np.linspace(-0.05, 0.05, 40)[:, None] * np.sin(np.pi * GRID)
    pulses = np.array(
        [pulse(np.interp(GRID, path, GRID), random.uniform(0.42, 0.48)) for path in truth]
    )
    pulses += random.normal(0, 0.005, pulses.shape)
    paths = {
        warp: progressive_dtw.warp_paths(pulses, pulse(GRID), 0.85, fs, warp) for warp in WARPS
    }
    errors = {warp: np.abs(path / 99 - truth).mean() for warp, path in paths.items()}
    assert errors["pdtw"] < 0.5 * np.abs(GRID - truth).mean()
    assert errors["pdtw"] < errors["dtw"]
    assert singularities(paths["pdtw"]) < singularities(paths["dtw"]) / 4


def test_an_unchanged_pulse_has_no_deviation_and_finite_terms():
    deviation = progressive_dtw.deviations(
        progressive_dtw.warp_paths(pulse(GRID)[None], pulse(GRID), 0.85, 125, "pdtw")
    )
    np.testing.assert_allclose(progressive_dtw.terms(deviation), np.zeros((1, 30)), atol=1e-9)
    np.testing.assert_allclose(progressive_dtw.terms(np.array([[-2.0]])), [[-2, 4, -np.log(3)]])
