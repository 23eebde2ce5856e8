import numpy as np
import pytest
import scipy.special

import bsdtw_dask
from benchmarks import accuracy, open_sets
from bsdtw_dask.kernels.dtw.bundles import bundle_templates
from bsdtw_dask.kernels.dtw.warping import align, mean_cost
from bsdtw_dask.kernels.lanes import LANES
from bsdtw_dask.kernels.networks import beat_inputs
from bsdtw_dask.kernels.networks.dense import MAX_LOG_ODDS, Network, forward_pass, sigmoid
from bsdtw_dask.kernels.networks.inputs import INPUTS, row_of
from bsdtw_dask.methods.interface import Trace
from bsdtw_dask.methods.settings import Settings
from bsdtw_dask.methods.steps import first_pass, quality, second_pass
from bsdtw_dask.methods.steps.preprocessing import preprocess
from bsdtw_dask.methods.waveform import networks
from bsdtw_dask.methods.windows.fibrillation import fibrillation_inputs
from bsdtw_dask.methods.windows.grid import BeatBatch, Grid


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


def test_weights_that_were_fitted_on_other_inputs_are_refused(tmp_path, monkeypatch):
    networks.save(file := tmp_path / "networks.npz", networks.shipped_networks())
    assert networks.load(file).keys() == networks.shipped_networks().keys()
    monkeypatch.setitem(INPUTS, "second", INPUTS["second"][::-1])
    with pytest.raises(RuntimeError, match="second was fitted on other inputs"):
        networks.load(file)


def test_inputs_of_another_number_are_refused():
    with pytest.raises(ValueError, match="do not fit"):
        forward_pass(np.zeros((3, 5), np.float32), networks.shipped_networks()["first"])


def test_each_name_is_that_of_its_row():
    """On a steady pulse of 75 a minute, many inputs have a value that is known."""
    samples = bsdtw_dask.simulate(120, 125, signal="abp", rate=75).samples
    pulse = preprocess(Trace(samples, 125.0, "abp"), Settings())
    shipped = networks.shipped_networks()
    candidates, first = first_pass.first_pass_inputs(first_pass.EpochSignal.of(pulse))
    log_odds = forward_pass(first, shipped["first"])
    kept, rate = np.flatnonzero(log_odds > 0), pulse.slope.rate
    scored, second = second_pass.second_pass_inputs(
        candidates, first, log_odds, kept, pulse.smooth_slope, rate, pulse.prime, 4
    )
    beats = {name: one.values for name, one in bsdtw_dask.detect(samples, 125, "abp").items()}
    inputs = {
        "first": first[:, kept],
        "second": second,
        "quality": quality.quality_inputs(scored, np.arange(len(kept)), rate),
        "fibrillation": fibrillation_inputs(BeatBatch([beats]), Grid.of([[30.0]], 30.0))[0],
    }
    expected = {
        "first": {
            "upstroke.cycle_length": 0.8,
            "upstroke.is_pressure": 1,
            "upstroke.edge_distance": 2,
            "neighbours.after.rival0.5.distance": 0.8,
            "cycle_slope.+1.000": 0.9,
        },
        "second": {
            "first_pass.probability": 1,
            "first_pass.cycle_length": 0.8,
            "path_mean.change.rate": 1.25,
            "on_path": 1,
            "path.before.seconds_away": 0.8,
            "path.after.cycles_away": 1,
            "path.after.outer_contrast": 0,
        },
        "quality": {
            "previous.change.interval": 0.8,
            "next.second_pass.skipped": 0,
            "mean12.second_pass.probability": 1,
            "beat.upstroke.edge_distance": 2,
            "irregularity": 0,
        },
        "fibrillation": {"rhythm.interval.0.55": 1, "segment.median_interval": 0.8},
    }
    for network, values in expected.items():
        assert len(inputs[network]) == len(set(INPUTS[network]))
        found = {name: np.median(inputs[network][row_of(network, name)]) for name in values}
        assert found == pytest.approx(values, abs=0.08)


def test_the_benchmark_really_takes_the_dtw_term_out_and_puts_it_back(data):
    """It is in this file so as to share the stages that the test above has compiled."""
    record = next(iter(open_sets.records(data, "bidmc", "ppg")))
    whole = open_sets.ours()(record)["quality"]
    assert not np.array_equal(accuracy.without_dtw(record)["quality"], whole)
    assert np.array_equal(open_sets.ours()(record)["quality"], whole)
