"""An arrival time is given only where the rhythm shows which heartbeat raised a pulse."""

import numpy as np
import pytest

from benchmarks import ecg as real
from bsdtw_dask import query, simulate
from tests.helpers import ecg, results_of

FS, SECONDS = 125, 120


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    pulse, noise = simulate(SECONDS, FS), np.random.default_rng(0).normal(0, 0.01, SECONDS * FS)
    onsets = pulse.landmarks["onset"]
    cycle = pulse.samples[round(onsets[5] * FS) :][:100]
    paced = np.resize(cycle - np.linspace(cycle[0], cycle[-1], 100), SECONDS * FS) + noise
    recordings = {
        "lagging": {"PLETH": pulse.samples, "II": ecg(onsets + 0.3, SECONDS, FS)},
        "paced": {"PLETH": paced, "II": ecg(np.arange(0.6, SECONDS, 0.8), SECONDS, FS)},
        "sinus": {"PLETH": pulse.samples + noise, "II": ecg(onsets - 0.3, SECONDS, FS)},
    }
    return results_of(tmp_path_factory.mktemp("arrival"), recordings, ecg=True)


def outcome(store, name):
    own = f"where recording = '{name}' and signal = 'ppg'"
    times = query(store, f"select arrival_time from beats {own}").arrival_time.dropna()
    return times, *query(store, f"select warnings, pulseless from recordings {own}").iloc[0]


@pytest.mark.parametrize("name", ["lagging", "paced"])
def test_an_unsettled_pairing_is_null_with_a_warning(store, name):
    times, warnings, pulseless = outcome(store, name)
    assert (len(times), pulseless) == (0, 0)
    assert "100% of its pulses have no arrival_time" in warnings


def test_a_settled_one_has_none(store):
    times, warnings, _ = outcome(store, "sinus")
    assert len(times) > 130
    assert times.median() == pytest.approx(0.3, abs=0.03)
    assert not isinstance(warnings, str)


def test_real_values_follow_a_delay_of_the_ppg(data):
    scores = real.score_delay(data, "bidmc")
    assert scores["With arrival times"] > scores["Recordings"] / 2
    assert scores["Values that follow"] >= 0.99
    assert scores["Negative values"] == 0
