import warnings

import neurokit2
import numpy as np
import pandas as pd
import pytest

import bsdtw_dask
from benchmarks.measures import windows_of


def beats_of(intervals):
    return {
        "time": np.cumsum(intervals),
        "ibi": np.r_[np.nan, intervals[1:]],
        "quality": np.ones(len(intervals)),
    }


def modulated(low, high, seconds=299):
    """Intervals with sinusoids of the given amplitudes at 0.1 and 0.25 Hz."""
    intervals, time = [], 0.0
    while time < seconds:
        intervals.append(0.8 + low * np.sin(0.2 * np.pi * time) + high * np.sin(0.5 * np.pi * time))
        time += intervals[-1]
    return beats_of(np.array(intervals))


def first_window(beats, minutes=5, **options):
    windows = windows_of(beats, 60 * minutes, minutes=minutes, **options)
    return {name: values[0] for name, values in windows.items()}


def test_against_neurokit_on_the_same_intervals():
    beats = modulated(0.04, 0.03)
    beats = beats_of(
        (
            np.r_[0.8, beats["ibi"][1:]]
            + np.random.default_rng(0).normal(0, 0.015, len(beats["ibi"]))
        )[:-2].round(4)
    )
    ours, peaks = first_window(beats), np.round(10_000 * beats["time"]).astype(int)
    with warnings.catch_warnings(action="ignore"):
        theirs = neurokit2.hrv(peaks, sampling_rate=10_000).iloc[0]
    for name in ("SDNN", "RMSSD", "SD1", "SD2"):
        assert ours[name.lower()] == pytest.approx(theirs[f"HRV_{name}"], rel=1e-6)
    assert ours["pnn50"] == pytest.approx(theirs.HRV_pNN50, rel=0.02)
    assert ours["pulse_rate"] == pytest.approx(60_000 / theirs.HRV_MeanNN)
    assert ours["lf_hf"] == pytest.approx(theirs.HRV_LFHF, rel=0.25)
    assert ours["sampen"] == pytest.approx(theirs.HRV_SampEn, rel=1e-6)
    assert ours["dfa_alpha1"] == pytest.approx(theirs.HRV_DFA_alpha1, rel=1e-6)


@pytest.mark.parametrize("minutes", [2.5, 5, 30])
def test_a_known_spectrum(minutes):
    window = first_window(modulated(0.04, 0.02, 60 * minutes), minutes=minutes)
    assert [window[name] for name in ("lf", "hf", "lf_hf")] == pytest.approx(
        [40**2 / 2, 20**2 / 2, 4], rel=0.06
    )


@pytest.mark.parametrize(("minutes", "hertz"), [(5, 0.02), (30, 0.006), (60, 0.03)])
def test_very_low_frequencies(minutes, hertz):
    intervals = 0.8 + 0.05 * np.sin(2 * np.pi * hertz * 0.8 * np.arange(75 * minutes - 1))
    window = first_window(beats_of(intervals), minutes)
    assert (window["vlf"], window["lf"]) == pytest.approx((50**2 / 2, 0), abs=40)
    assert np.isnan(first_window(beats_of(intervals), 4)["vlf"])


def test_nonlinear_measures_need_enough_intervals_that_vary():
    short, steady = (
        first_window(modulated(0.04, 0.02), 1),
        first_window(beats_of(np.full(370, 0.8))),
    )
    assert np.isnan(
        [one[name] for one in (short, steady) for name in ("sampen", "dfa_alpha1")]
    ).all()


def test_overlapping_windows(results, bsdtw):
    rows = bsdtw_dask.query(results, "from windows", step_minutes=1)
    assert rows.start[rows.recording == "subject01"].tolist() == list(range(0, 721, 60))
    assert (rows.stop - rows.start == 300).all()
    plain = bsdtw_dask.query(results, "from windows")
    pd.testing.assert_frame_equal(rows[rows.start % 300 == 0].reset_index(drop=True), plain)
    beats = bsdtw_dask.select_beats(results, recording="subject04", start=120, stop=420)
    (row,) = rows.query("recording == 'subject04' and start == 120").itertuples()
    assert row.sbp == pytest.approx(float(beats.sbp[beats.quality >= 0.5].mean()))
    lazy = bsdtw_dask.windows(results, step_minutes=1, compute=False)
    np.testing.assert_array_equal(lazy.fibrillation, rows.fibrillation)
    assert (
        "156" in bsdtw("query", results, "select count(*) from windows", "--step-minutes", 1).output
    )
    with pytest.raises(bsdtw_dask.InputError, match="a step of 0 minutes"):
        bsdtw_dask.windows(results, step_minutes=0)


def test_a_slow_pulse_does_not_count_its_breathing_twice():
    times = [0.0]
    while times[-1] < 299:
        times.append(times[-1] + 60 / 36 + 0.03 * np.sin(0.5 * np.pi * times[-1]))
    assert first_window(beats_of(np.diff(times)))["hf"] == pytest.approx(30**2 / 2, rel=0.06)


def test_a_gap_is_never_bridged():
    beats = beats_of(np.r_[np.full(150, 0.8), 30, np.full(160, 0.9)])
    beats["ibi"][150] = np.nan
    window = first_window(beats)
    assert window["rmssd"] == 0
    assert window["coverage"] == pytest.approx((149 * 0.8 + 160 * 0.9) / 300)


def test_ectopic_and_unusable_beats_are_left_out():
    beats = beats_of(
        np.r_[np.full(100, 0.8), 0.5, 1.1, np.full(100, 0.8), 0.72, 0.88, np.full(100, 0.8)]
    )
    beats["quality"][202] = 0.3
    window = first_window(beats)
    assert (window["sdnn"], window["rmssd"]) == pytest.approx((0, 0), abs=1e-9)
    assert (window["ectopic"], window["pulse_rate"]) == pytest.approx((2 / 301, 75))
    assert first_window(beats, keep_ectopic=True)["rmssd"] > 30


def test_measures_are_nan_where_coverage_is_too_low():
    sparse, half = (first_window(modulated(0.04, 0.02, seconds)) for seconds in (100, 200))
    assert np.isnan([sparse["pulse_rate"], sparse["rmssd"], sparse["lf"], half["lf"]]).all()
    assert half["rmssd"] > 0
    assert first_window(beats_of(np.array([0.8])))["coverage"] == 0


def test_tables_group_by_metadata(results, client):
    windows, recordings = bsdtw_dask.windows(results), bsdtw_dask.recordings(results)
    assert windows.sizes["window"] == 3 * recordings.sizes["series"] == 36
    for table in (windows, recordings):
        rates = table.pulse_rate.groupby("ward").mean()
        assert rates.sel(ward="cardiac") > rates.sel(ward="medical") > rates.sel(ward="surgical")
    assert (windows.sbp.notnull() == (windows.signal == "abp") & (windows.coverage > 0.5)).all()
    np.testing.assert_allclose(
        sum(recordings[s] for s in ("usable", "missing", "flat", "clipped", "noise")), 1
    )
    assert recordings.missing[1] == pytest.approx(15 / 900, abs=1e-3)
