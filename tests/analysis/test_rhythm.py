"""Premature beats, fibrillation and the conditions of `ppv`."""

import numpy as np
import pytest

from benchmarks import measures
from bsdtw_dask.kernels.beats.intervals import premature_beats


def flagged(intervals, heights=1.0):
    intervals = np.r_[np.full(12, 0.8), intervals, np.full(12, 0.8)]
    heights = np.r_[np.ones(12), np.broadcast_to(heights, len(intervals) - 24), np.ones(12)]
    flags = premature_beats(intervals, heights, np.ones(len(intervals), bool))
    return (np.flatnonzero(flags) - 12).tolist()


def test_which_beats_are_premature():
    assert flagged([0.6, 1.0]) == [0]
    assert flagged([0.72, 0.9]) == []
    assert flagged([0.72, 0.9], [0.5, 1.2]) == [0]
    assert flagged([1.6, 0.8, 1.6]) == []


@pytest.mark.parametrize(("name", "least"), [("sleep_abp", 0.85), ("cves", 0.75)])
def test_real_premature_beats(data, name, least):
    scores = measures.score_premature(measures.found_in(data, name))
    assert scores["recall"] >= least
    assert scores["confirmed"] >= least


@pytest.mark.parametrize(
    ("name", "most"), [("bidmc PPG", 0.01), ("icu_ppg", 0.01), ("capnobase", 0.01), ("cves", 0.01)]
)
def test_orderly_real_rhythms_are_seldom_called_fibrillation(data, name, most):
    called = []
    for record, beats in measures.found_in(data, name):
        windows = measures.windows_of(beats, record.reference["seconds"] - 14, minutes=0.5)
        starts, chances = windows["start"], windows["fibrillation"]
        called += (chances[measures.is_orderly(record.reference, starts)] >= 0.5).tolist()
    assert np.mean(called) <= most


def ppv(breaths=12, early=(), other=0.0):
    """Of a minute at 75 a minute, whose pulse pressure swings by 12% with each breath."""
    intervals, sizes = np.full(75, 0.8), np.ones(75)
    for index in early:
        intervals[index : index + 2], sizes[index : index + 2] = (0.55, 1.05), (0.4, 1.3)
    times = intervals.cumsum() - 0.5
    swing = np.sin(2 * np.pi * breaths / 60 * times)
    pulses = 50 * sizes * (1 + 0.06 * swing + other * np.random.default_rng(0).normal(size=75))
    feet = 70 + 2 * swing
    beats = {"time": times, "ibi": intervals, "quality": np.ones(75), "amplitude": pulses}
    found = measures.windows_of(
        beats | {"foot": feet, "dbp": feet, "sbp": feet + pulses}, 60, minutes=1
    )
    assert found["breathing_rate"][0] == pytest.approx(breaths, abs=1)
    return found["ppv"][0]


def test_ppv_leaves_out_the_breaths_with_an_early_beat():
    assert [ppv(), ppv(early=[15, 45])] == pytest.approx([12, 12], abs=1)


@pytest.mark.parametrize("fault", [{"breaths": 24}, {"early": range(4, 70, 8)}, {"other": 0.1}])
def test_ppv_is_null_unless_its_conditions_hold(fault):
    assert np.isnan(ppv(**fault))
