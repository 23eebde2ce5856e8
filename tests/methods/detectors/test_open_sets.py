"""The figures of docs/accuracy.md must not fall below these floors."""

import numpy as np
import pytest

import bsdtw_dask
from benchmarks import measures, open_sets
from pipelines import wtw_table

FLOORS = {
    "capnobase": (0.9997, {"time": 4.5, "systolic_peak": 7.59, "max_slope": 8.54, "onset": 11.41}),
    "csl": (0.988, {}),
    "bidmc PPG": (0.992, {"time": 9}),
    "icu_alarms PPG": (0.895, {"time": 48}),
    "icu_alarms ABP": (0.900, {"time": 40}),
    "mimic_abp": (0.9975, {}),
    "icg": (0.97, {}),
}


@pytest.mark.parametrize("name", FLOORS)
def test_boosted(data, name):
    scores = open_sets.score_found(measures.found_in(data, name))
    assert scores["f1"] >= FLOORS[name][0]
    for landmark, most in FLOORS[name][1].items():
        assert scores[landmark] <= most


@pytest.mark.parametrize(
    ("method", "least"),
    [
        ("paper-st", 0.995),
        ("paper-dt", 0.995),
        ("iem", 0.995),
        ("threshold", 0.99),
        ("spring", 0.6),
    ],
)
def test_other_methods(data, method, least):
    assert (
        open_sets.score(open_sets.records(data, "capnobase", "ppg"), open_sets.ours(method=method))[
            "f1"
        ]
        >= least
    )


def test_landmarks_of_short_clips(data):
    scores = open_sets.score_clips(data, open_sets.ours())
    for name, most in {
        "onset": 6.5,
        "max_slope": 2,
        "systolic_peak": 5,
        "dicrotic_notch": 15,
    }.items():
        assert scores[name][0] >= 0.97
        assert scores[name][1] <= most


@pytest.mark.parametrize(
    ("name", "usable", "too_fast"),
    [
        ("icu_alarms PPG", 0.75, 0.005),
        ("icu_alarms ABP", 0.68, 0.005),
        ("icu_ppg", 0.75, 0.008),
        ("perform_af", 0.93, 0.005),
        ("uq PPG", 0.95, 0.01),
        ("brainz", 0.97, 0.001),
    ],
)
def test_what_is_usable_is_seldom_too_fast(data, name, usable, too_fast):
    rates = open_sets.score_rates(measures.found_in(data, name))
    assert rates["usable"] >= usable
    assert rates["too_fast"] <= too_fast


@pytest.mark.parametrize("name", ["445", "567"])
def test_dead_arterial_lines(data, name):
    channel = open_sets.recording(data, "icu_alarms", name).ABP
    assert not (bsdtw_dask.detect(channel, channel.fs, "abp").quality >= 0.5).any()


def test_live(data):
    prompt, agreed = open_sets.score_live(open_sets.records(data, "bidmc", "ppg")[::3])
    assert prompt >= 0.95
    assert agreed >= 0.99


def test_wtw_on_hard_records(data):
    assert open_sets.challenge_score(data) >= 94.5
    assert open_sets.challenge_score(data, "paced") >= 95


def test_wtw_under_noise(data):
    errors, count = wtw_table.measure((data / "bidmc",), most=2, draws=1)
    assert count == 2
    assert errors["0 dB, all channels"][1] <= 6
    assert np.less(*errors["transient"][::-1])
