import numpy as np
import pytest
import scipy.special

from bsdtw_dask.kernels.dtw.bundles import bundle_templates
from bsdtw_dask.kernels.dtw.warping import align, mean_cost
from bsdtw_dask.kernels.lanes import LANES
from bsdtw_dask.kernels.networks import beat_inputs
from bsdtw_dask.kernels.networks.dense import MAX_LOG_ODDS, Network, forward_pass, sigmoid


@pytest.mark.parametrize("count", [0, 1, 32, 75])
def test_a_network_equals_its_matrices(count):
    random, widths = np.random.default_rng(0), (7, 10, 5, 1)
    matrices = [random.normal(size=shape) for shape in zip(widths, widths[1:], strict=False)]  # noqa: RUF007
    biases = [random.normal(size=width) for width in widths[1:]]
    values = inputs = random.normal(size=(7, count)).astype(np.float32)
    for matrix, bias in zip(matrices, biases, strict=True):
        summed = matrix.T @ values + bias[:, None]
        values = np.maximum(summed, 0)
    found = forward_pass(inputs, Network.of(matrices, biases))
    np.testing.assert_allclose(found, summed[0].clip(-MAX_LOG_ODDS, MAX_LOG_ODDS), atol=1e-4)


def test_chances_are_the_logistic_function():
    odds = np.linspace(-50, 50, 1001)
    np.testing.assert_allclose(sigmoid(odds), scipy.special.expit(odds), atol=1e-6)


@pytest.mark.parametrize("count", [1, 3, 40])
def test_running_means(count):
    values = np.random.default_rng(0).random((1, count), np.float32)
    beat_inputs.fill_running_means(values, np.array([4]), means := np.empty_like(values))
    expected = [values[0, max(k - 4, 0) : k + 5].mean() for k in range(count)]
    np.testing.assert_allclose(means[0], expected, 1e-6)


@pytest.mark.parametrize("radius", [0, 4, 50])
def test_the_mean_cost_is_that_of_align(radius):
    random = np.random.default_rng(0)
    cycles, template = random.random((1, 40, LANES), np.float32), random.random((1, 40), np.float32)
    costs, _ = align(cycles, bundle_templates(template, np.zeros(1, np.int64)), radius, 0)
    assert mean_cost(cycles[0], 9, template[0], radius) == pytest.approx(costs[0, :9].mean())
