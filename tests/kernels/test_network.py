import numpy as np
import pytest
import scipy.special

from bsdtw_dask.kernels import traits
from bsdtw_dask.kernels.bundles import deal
from bsdtw_dask.kernels.dtw import align, mean_cost
from bsdtw_dask.kernels.lanes import LANES
from bsdtw_dask.kernels.network import SUREST, chances, log_odds
from bsdtw_dask.methods.waveform.networks import Network


@pytest.mark.parametrize("count", [0, 1, 32, 75])
def test_a_network_equals_its_matrices(count):
    random, widths = np.random.default_rng(0), (7, 10, 5, 1)
    matrices = [random.normal(size=shape) for shape in zip(widths, widths[1:], strict=False)]  # noqa: RUF007
    biases = [random.normal(size=width) for width in widths[1:]]
    values = inputs = random.normal(size=(7, count)).astype(np.float32)
    for matrix, bias in zip(matrices, biases, strict=True):
        summed = matrix.T @ values + bias[:, None]
        values = np.maximum(summed, 0)
    found = log_odds(inputs, *Network.of(matrices, biases))
    np.testing.assert_allclose(found, summed[0].clip(-SUREST, SUREST), atol=1e-4)


def test_chances_are_the_logistic_function():
    odds = np.linspace(-50, 50, 1001)
    np.testing.assert_allclose(chances(odds), scipy.special.expit(odds), atol=1e-6)


@pytest.mark.parametrize("count", [1, 3, 40])
def test_running_means(count):
    values = np.random.default_rng(0).random((1, count), np.float32)
    traits.running_means(values, np.array([4]), means := np.empty_like(values))
    expected = [values[0, max(k - 4, 0) : k + 5].mean() for k in range(count)]
    np.testing.assert_allclose(means[0], expected, 1e-6)


@pytest.mark.parametrize("radius", [0, 4, 50])
def test_the_mean_cost_is_that_of_align(radius):
    random = np.random.default_rng(0)
    cycles, template = random.random((1, 40, LANES), np.float32), random.random((1, 40), np.float32)
    costs, _ = align(cycles, deal(template, np.zeros(1, np.int64)), radius, 0)
    assert mean_cost(cycles[0], 9, template[0], radius) == pytest.approx(costs[0, :9].mean())
