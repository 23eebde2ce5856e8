import numpy as np
import pytest
from scipy.signal import savgol_coeffs

from bsdtw_dask.kernels.beats import candidates, greedy, landmarks
from bsdtw_dask.kernels.signal import envelopes, filters, screening, series, spectrum
from bsdtw_dask.methods.steps.qrs import PATH_COSTS
from bsdtw_dask.methods.templates.model_pulse import draw
from tests import naive


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture
def noise(random):
    return random.standard_normal(300).astype(np.float32)


@pytest.mark.parametrize("stride", [1, 2, 5])
@pytest.mark.parametrize("length", [1, 7, 300])
def test_convolve(noise, stride, length):
    taps = np.hanning(21).astype(np.float32)
    expected = np.convolve(noise[:length], taps)[10 : 10 + length : stride]
    np.testing.assert_allclose(filters.convolve(noise[:length], taps, stride), expected, atol=1e-5)


@pytest.mark.parametrize("length", [0, 1, 5, 9, 300])
def test_running_statistics(noise, length):
    values = noise[:length].round(1)
    np.testing.assert_allclose(
        filters.moving_mean(values, 4), naive.running(np.mean, values, 4), atol=1e-6
    )
    assert series.running_median(values.astype(float), 4).tolist() == naive.running(
        np.median, values.astype(float), 4
    )


def test_autocorrelations_and_their_first_strong_peak(noise):
    rows = filters.autocorrelations(noise, 101, 50, 40)
    expected = [
        np.correlate(part, part, "full")[100:140]
        for part in (noise[i : i + 101] for i in range(0, 200, 50))
    ]
    np.testing.assert_allclose(rows[:, :40], expected, atol=1e-4)
    row = np.array([[10, 0, 3, 0, 8, 0, 10, 0, 99, 0]], np.float32)
    assert series.first_strong_peaks(row, 1, 8, 0.7).ravel().tolist() == [4, 0.8]


def test_interpolation(noise, random):
    places = random.uniform(-5, 305, 50)
    np.testing.assert_allclose(
        series.linear_at(noise, places), np.interp(places, range(300), noise), atol=1e-6
    )
    places = np.array([1.25, 7.5, np.nan])
    np.testing.assert_allclose(series.cubic_at(np.arange(10.0) ** 2, places), places**2)


def test_peaks(noise):
    expected = naive.peaks(noise)
    np.testing.assert_allclose(
        candidates.find_upstrokes(noise)[0], [place for _, place in expected], atol=1e-6
    )
    np.testing.assert_allclose(
        envelopes.positive_peaks(noise.astype(float))[0], [place for _, place in expected]
    )


def test_nearby_maximum(random):
    times, values = np.sort(random.uniform(0, 100, 80)), random.random(80)
    sides = np.array(
        [
            [
                values[(times >= t - 6) & (times <= t)].max(),
                values[(times >= t) & (times <= t + 6)].max(),
            ]
            for t in times
        ]
    )
    expected = np.where((times < 3) | (times > 97), sides.max(axis=1), sides.min(axis=1))
    assert (candidates.nearby_maximum(times, values, 6.0, 100.0) == expected).all()


@pytest.mark.parametrize("cycle", [0.8, 1.6])
@pytest.mark.parametrize("seed", range(8))
def test_best_path(seed, cycle):
    random = np.random.default_rng(seed)
    times, rewards, strengths = (
        np.sort(random.uniform(0, 4, 10)),
        random.normal(1, 1.5, 10),
        random.normal(0, 0.5, 10),
    )
    found = candidates.best_path(
        times, rewards, strengths, np.full(10, cycle), np.ones(10), PATH_COSTS
    )
    assert found.tolist() == naive.best_path(times, rewards, strengths, cycle, PATH_COSTS)


def test_greedy_cycles(random):
    times, strengths, scores = (
        np.sort(random.uniform(0, 60, 150)),
        random.random(150),
        random.random(150),
    )
    cycles, _ = greedy.greedy_cycles(times, strengths, scores, 0.7, 1.3, np.inf)
    assert cycles.tolist() == naive.greedy_cycles(times, strengths, scores, 0.7, 1.3)


def test_threshold_peaks(noise):
    spread = np.ones(300, np.float32)
    assert greedy.threshold_peaks(noise, spread, 0.05, 0.6).tolist() == naive.threshold_peaks(
        noise, spread, 0.05, 0.6
    )


def test_non_stationary():
    signal, smoother = (
        np.sin(np.arange(200) / 7) + 0.4 * np.sin(np.arange(200) / 2.9),
        savgol_coeffs(7, 4),
    )
    once = signal - naive.envelope_mean(signal, smoother)
    np.testing.assert_allclose(envelopes.non_stationary(signal, smoother, 9.0, 5), once, atol=1e-6)
    twice = once - naive.envelope_mean(once, smoother)
    np.testing.assert_allclose(envelopes.non_stationary(signal, smoother, 0.0, 2), twice, atol=1e-6)


def test_uneven_powers(random):
    times, values, frequencies = (
        np.sort(random.uniform(0, 300, 90)),
        random.standard_normal(90),
        0.04 + 0.002 * np.arange(50),
    )
    expected = np.abs(np.exp(2j * np.pi * np.outer(frequencies, times)) @ values) ** 2
    found = spectrum.periodograms(times, np.array([values, 2 * values]), 0.04, 0.002, 50)
    np.testing.assert_allclose(found, [expected, 4 * expected], atol=1e-4 * expected.max())


@pytest.mark.parametrize("count", [1, 2, 7, 80])
def test_median_and_smoothing(random, count):
    values, weights = random.integers(0, 9, count).astype(float), series.hann_window(3)
    assert series.median(values) == np.median(values)
    np.testing.assert_allclose(weights, np.hanning(9)[1:-1])
    np.testing.assert_allclose(series.smooth(values, weights), np.convolve(values, weights)[3:-3])


def test_steps_and_runs(random):
    samples = random.integers(0, 9, 80).repeat(random.integers(1, 12, 80)).astype(float)
    steps = screening.differences(samples)
    assert (steps == np.diff(samples)).all()
    assert screening.constant_runs(samples, 7).tolist() == naive.constant_runs(samples, 7)
    blocks = np.split(np.abs(steps), range(50, len(steps), 50))
    expected = [[b.max() for b in blocks], [min(b[b > 0], default=0) for b in blocks]]
    assert [sizes.tolist() for sizes in screening.diff_extremes(steps, 50)] == expected


def test_spikes_are_marked_and_bridged():
    steps = np.array([1, 1, 4, 50, -50, 1, 3, 3, 20, 20, 20, 20, 1], np.float32)
    marks = np.zeros(len(steps), np.uint8)
    screening.mark_spikes(steps, 0, len(steps), 2.0, 10.0, 4, marks)
    assert np.flatnonzero(marks).tolist() == [2, 3, 4]
    screening.bridge_gaps(steps, np.array([[2, 5], [7, 12]]), 3)
    assert steps.tolist() == [1, 1, 1, 1, 1, 1, 3, 0, 0, 0, 0, 0, 1]


def test_landmark_kernels_find_the_turning_points_of_a_drawn_pulse():
    knots, heights = (
        np.array([-60, 40.3, 80.6, 130.2, 150.7, 260]),
        np.array([0.5, 0, 1, 0.4, 0.5, 0]),
    )
    level = draw(knots, heights, np.arange(261) - 0.5)
    slope, limit = np.diff(level).astype(np.float32), np.array([250.0])
    steepest = landmarks.steepest_points(slope, np.array([57.0]), 8)
    peak = landmarks.systolic_peaks(slope, steepest, limit)
    found = [
        steepest,
        landmarks.onsets(slope, steepest, 50),
        peak,
        steepest + landmarks.rise_ends(slope, steepest, 50),
    ]
    found += list(landmarks.diastolic_waves(slope, steepest, peak, np.array([120.0]), limit, 20.0))
    np.testing.assert_allclose(np.ravel(found), [60.45, 40.3, 80.6, 80.6, 130.2, 150.7], atol=0.6)
    pressures = landmarks.beat_pressures(level, np.array([40.0]), peak, np.array([255.0]))
    np.testing.assert_allclose(
        pressures.ravel(), [level.max(), level[:80].min(), level[40:255].mean()]
    )
