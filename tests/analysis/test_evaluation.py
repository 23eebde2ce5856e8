import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import wfdb

import bsdtw_dask
from benchmarks import open_sets
from bsdtw_dask.analysis import scoring
from tests.helpers import ecg, results_of


def test_measures_by_hand():
    found, truth = np.array([1.004, 2.03, 2.5, 4.0, 9.0]), np.array([1.0, 2.0, 3.0, 4.0, 8.0])
    figures = scoring.metrics(
        scoring.detection(found, truth, np.array([[8.5, 9.5], [7.0, 8.7]]), 0.05)[0]
    )
    expected = {"true": 3, "false": 1, "missed": 1, "precision": 0.75, "recall": 0.75, "f1": 0.75}
    expected |= {
        "rmse_ms": np.sqrt((4**2 + 30**2) / 3),
        "sensitivity_8ms": 0.5,
        "ppv_8ms": 0.5,
        "f1_8ms": 0.5,
        "error_rate_8ms": 1,
    }
    assert {name: figures[name] for name in expected} == pytest.approx(expected)


def test_intervals_by_hand():
    r_peaks = np.cumsum([1, 0.8, 0.9, 1.0, 0.7, 2.0])
    pulses = r_peaks + np.array([0, 0.01, 0, 0.02, 0, 0])
    figures = scoring.metrics(scoring.intervals(pulses, r_peaks, np.empty((0, 2)))[0])
    assert (figures["ibi_mae_ms"], figures["ibi_valid"]) == pytest.approx((15, 1))
    assert figures["ibi_correlation"] == pytest.approx(
        np.corrcoef(np.diff(r_peaks)[:4], np.diff(pulses)[:4])[0, 1]
    )
    assert scoring.delay(r_peaks + 0.42, r_peaks) == pytest.approx(0.42)


def test_a_table_of_marks_per_subject_and_pooled(results, example, tmp_path, client):
    truth = pd.read_csv(example.truth)
    truth.loc[truth.recording == "subject03", "max_slope"] += 0.2
    truth.to_csv(tmp_path / "marks.csv", sep=";", decimal=",", index=False)
    scores = bsdtw_dask.evaluate(results, tmp_path / "marks.csv").sel(landmark="max_slope")
    assert (scores.f1 > 0.99).values.tolist() == [index != 2 for index in range(12)]
    assert scores.pooled_true == scores.true.sum()
    assert 0.9 < scores.pooled_f1 < 0.95
    with pytest.raises(bsdtw_dask.InputError, match="--reference"):
        bsdtw_dask.evaluate(results)


def test_wfdb_annotations(tmp_path, bsdtw):
    simulation = bsdtw_dask.simulate(60, 125)
    store = results_of(tmp_path, {"a": {"PLETH": simulation.samples}})
    marks = np.round(1000 * (simulation.landmarks["onset"][1:] - 0.3)).astype(int)
    wfdb.wrann(
        "a", "qrs", np.r_[1, marks], ["+", *"N" * len(marks)], fs=1000, write_dir=str(tmp_path)
    )
    arguments = ("evaluate", store, "--reference", tmp_path, "--annotator", "qrs")
    pooled = json.loads(bsdtw(*arguments, "--json", "--plot", tmp_path / "a.png").stdout)["pooled"]
    assert pooled["time"]["f1"] == 1
    assert pooled["max_slope"]["ibi_mae_ms"] < 2
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert "a        time" in bsdtw(*arguments, "--per-subject").stdout


def test_each_series_is_scored_against_its_own_marks(tmp_path):
    pulse = bsdtw_dask.simulate(60, 125)
    peaks, heartbeats = pulse.landmarks["systolic_peak"], pulse.landmarks["onset"] - 0.2
    channels = {"PLETH": pulse.samples, "PLETH_2": np.roll(pulse.samples, 25)}
    store = results_of(tmp_path, {"a": channels | {"II": ecg(heartbeats, 60, 125)}}, ecg=True)
    marks = [
        {"channel": "pleth", "systolic_peak": peaks},
        {"channel": "PLETH_2", "systolic_peak": peaks + 0.2},
        {"r_peak": heartbeats},
    ]
    pd.concat(map(pd.DataFrame, marks)).assign(recording="a").to_csv(
        tmp_path / "m.csv", index=False
    )
    scores = bsdtw_dask.evaluate(store, tmp_path / "m.csv").sel(
        landmark=["systolic_peak", "time", "r_peak"]
    )
    assert scores.pooled_f1.values.tolist() == [1, 1, 1]
    assert scores.pooled_true.values / len(peaks) == pytest.approx([2, 2, 1], rel=0.07)


def test_a_base_name_that_folders_share_does_not_say_whose_the_marks_are(tmp_path):
    for ward, rate in (("a", 60), ("b", 95)):
        pulse = bsdtw_dask.simulate(60, 125, rate=rate)
        for kind in ("files", "marks"):
            (tmp_path / kind / ward).mkdir(parents=True)
        np.savez(tmp_path / "files" / ward / "r.npz", fs=125, PLETH=pulse.samples)
        marks = np.round(1000 * (pulse.landmarks["onset"][1:] - 0.3)).astype(int)
        folder = str(tmp_path / "marks" / ward)
        wfdb.wrann("r", "atr", marks, ["N"] * len(marks), fs=1000, write_dir=folder)
    cohort = bsdtw_dask.ingest(tmp_path / "files", tmp_path / "c.zarr")
    store = bsdtw_dask.detect_cohort(cohort, tmp_path / "r.zarr")
    scores = bsdtw_dask.evaluate(store, tmp_path / "marks")
    assert scores.f1.sel(landmark="time").values.tolist() == [1, 1]
    with pytest.raises(bsdtw_dask.InputError, match="same subfolders"):
        bsdtw_dask.evaluate(store, tmp_path / "marks" / "a")


def test_the_main_job_on_capnobase_by_our_scores_and_the_data_sets_own(data, tmp_path, bsdtw):
    bsdtw("run", data / "capnobase", "-o", tmp_path / "r.zarr")
    bsdtw("export", tmp_path / "r.zarr", "-o", tmp_path / "beats.csv")
    ours = open_sets.score(open_sets.records(data, "capnobase", "ppg"), open_sets.ours())
    scores = bsdtw_dask.evaluate(tmp_path / "r.zarr")
    assert scores.pooled_f1.sel(landmark="systolic_peak") == pytest.approx(ours["f1"], abs=2e-4)
    assert scores.pooled_ibi_mae_ms.sel(landmark="time") == pytest.approx(ours["time"], abs=0.02)
    if not (scorer := data.parent / "score.py").exists():
        pytest.skip("the data folder has no score.py beside it")
    theirs = json.loads(
        subprocess.check_output([sys.executable, scorer, "capnobase", tmp_path / "beats.csv", data])
    )
    assert (theirs["f1"], theirs["ibi_mae_ms_time"]) == pytest.approx(
        (ours["f1"], ours["time"]), abs=0.006
    )
