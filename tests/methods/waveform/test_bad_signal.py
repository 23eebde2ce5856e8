import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bsdtw_dask import detect, simulate
from bsdtw_dask.names import METHODS, STATES

FS = 125


@pytest.fixture(scope="module")
def clean():
    samples = simulate(120, FS).samples
    return samples, detect(samples, FS)


@pytest.mark.parametrize(
    ("fault", "state"), [(np.nan, "missing"), (np.inf, "missing"), (0.0, "flat"), (50.0, "flat")]
)
@pytest.mark.parametrize("seconds", [1.5, 30])
def test_a_gap_costs_only_the_beats_that_it_touches(clean, fault, state, seconds):
    samples, whole = clean[0].copy(), clean[1]
    samples[40 * FS : round((40 + seconds) * FS)] = fault
    beats = detect(samples, FS)
    untouched = whole.time[(whole.systolic_peak < 39.9) | (whole.onset > 40.1 + seconds)].values
    assert np.abs(untouched[:, None] - beats.time.values).min(axis=1).max() < 0.02
    assert np.abs(beats.time.values[:, None] - whole.time.values).min(axis=1).max() < 0.05
    for name in ("time", "onset", "systolic_peak", "dicrotic_notch", "diastolic_peak", "end"):
        assert not ((beats[name] > 40) & (beats[name] < 40 + seconds)).any()
    assert np.flatnonzero(beats.ibi.isnull()).tolist() == [0, (beats.time < 40).sum()]
    assert beats.attrs[state] == pytest.approx(seconds / 120, abs=0.002)
    assert sum(beats.attrs[name] for name in STATES) == pytest.approx(1)


@pytest.mark.parametrize("width", [1, 5])
@pytest.mark.parametrize("place", [5000, 5030, 5060, 5090])
def test_one_huge_spike_costs_at_most_one_beat(clean, place, width):
    samples = clean[0].copy()
    samples[place : place + width] += 1e6
    beats = detect(samples, FS)
    assert beats.sizes["beat"] >= clean[1].sizes["beat"] - 1
    assert np.abs(beats.time.values[:, None] - clean[1].time.values).min(axis=1).max() < 0.02


def test_single_lost_samples_are_counted_but_break_nothing(clean):
    samples = clean[0].copy()
    samples[100::128] = np.nan
    beats = detect(70 + 50 * samples, FS, "abp")
    np.testing.assert_allclose(beats.ibi, clean[1].ibi, atol=0.01)
    assert beats.missing > 0
    assert beats["map"][:-1].notnull().all()


def test_clipped_beats_keep_their_time_but_are_not_usable(clean):
    beats = detect(np.minimum(clean[0], 0.7), FS)
    assert beats.sizes["beat"] == clean[1].sizes["beat"]
    assert (beats.quality < 0.5).all()
    assert beats.clipped > 0.1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("fs", [25, 125, 500])
def test_dead_lines_give_no_usable_beat(method, fs):
    random, count = np.random.default_rng(0), 120 * fs
    lines = (
        np.zeros(count),
        np.full(count, 7.0),
        np.full(count, np.nan),
        random.integers(0, 2, count),
        random.normal(size=count),
    )
    for samples in lines:
        beats = detect(samples, fs, method=method)
        assert not (beats.quality >= 0.5).any()
        assert beats.usable == 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("count", [0, 1, 2, 50])
def test_an_empty_or_short_signal_gives_an_empty_dataset(clean, method, count):
    beats = detect(clean[0][:count], FS, method=method)
    assert beats.sizes["beat"] == 0
    assert set(beats) == set(detect(clean[0], FS, method=method))


@settings(max_examples=150)
@given(st.data())
def test_any_wreckage_gives_a_well_formed_table(data):
    fs, signal = (
        data.draw(st.sampled_from([15, 25, 125, 300])),
        data.draw(st.sampled_from(["ppg", "abp"])),
    )
    samples = simulate(
        data.draw(st.floats(1, 70)),
        fs,
        rate=data.draw(st.integers(20, 260)),
        noise=data.draw(st.sampled_from([0, 0.3])),
    ).samples
    for first, length, value in data.draw(
        st.lists(
            st.tuples(
                st.integers(0, len(samples)),
                st.integers(1, 20 * fs),
                st.sampled_from([np.nan, 0, 1e9, -np.inf]),
            ),
            max_size=5,
        )
    ):
        samples[first : first + length] = value
    beats = detect(samples, fs, signal, method=data.draw(st.sampled_from(list(METHODS))))
    assert (np.diff(beats.time) > 0).all()
    assert ((beats.quality >= 0) & (beats.quality <= 1)).all()
    assert not (beats.ibi <= 0).any()
    assert not ((beats.systolic_peak < 0) | (beats.systolic_peak > len(samples) / fs + 0.05)).any()
