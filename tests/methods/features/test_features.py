import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bsdtw_dask
from benchmarks import open_sets
from bsdtw_dask.methods.features.definitions import FAMILIES, PAPER_FAMILIES
from bsdtw_dask.methods.templates.model_pulse import draw

FS = 500
COLUMNS = ("onset", "max_slope", "systolic_peak", "dicrotic_notch", "diastolic_peak", "end")


def measured(samples, times):
    beats = xr.Dataset({name: ("beat", [2.0 + t]) for name, t in zip(COLUMNS, times, strict=True)})
    return bsdtw_dask.features(samples, FS, beats.assign(time=beats.max_slope)).isel(beat=0)


def test_the_papers_families_and_counts():
    sizes = [len(FAMILIES[name]) for name in PAPER_FAMILIES]
    assert sizes == [30, 210, 10, 46, 40, 20, 20, 1, 1, 40, 180, 36, 12, 28, 178]
    names = [feature.name.lower() for family in FAMILIES.values() for feature in family]
    assert len(set(names)) == len(names) == 852 + 13


@pytest.fixture(scope="module")
def half_cosines():
    """From 10 up to 50, down to 25, up to 30 and down to 10."""
    times = np.arange(5 * FS) / FS % 1
    samples = draw(np.array([0, 0.2, 0.45, 0.6, 1]), np.array([10.0, 50, 25, 30, 10]), times)
    return measured(samples, (0, 0.1, 0.2, 0.45, 0.6, 1))


@pytest.mark.parametrize(
    ("name", "value"),
    {
        "AM_SPO_wrtZero": 10,
        "AM_SPP_wrtSPO": 40,
        "AM_SPP_wrtDN": 25,
        "AM_DN_wrtDPE": 15,
        "AM_DPP_wrtDN": 5,
        "AM_MS_wrtSPO": 20,
        "AMR_SPP_wrtSPO_over_SPP_wrtDN": 40 / 25,
        "D_SPO_wrtDN": 0.45,
        "D_DPP_wrtDPE": 0.4,
        "DR_SPO_wrtSPP_over_DPP_wrtDPE": 0.5,
        "AVG_SPP_DN_wrtZero": 37.5,
        "MED_SPO_SPP_wrtSPO": 20,
        "RMS_SPO_SPP_wrtSPO": 40 * np.sqrt(3 / 8),
        "AREA_SPO_DPE_wrtSPO": 0.2 * 20 + 0.25 * 27.5 + 0.15 * 17.5 + 0.4 * 10,
        "AREAR_SPO_SPP_wrtZero_over_DPP_DPE_wrtZero": 0.2 * 30 / (0.4 * 20),
        "W_rise_50": 0.1,
        "W_rise_25": 0.2 * 2 / 3,
        "W_decay_25": 0.6,
        "D1_u": 40 * np.pi / 0.4,
        "D1_v": -25 * np.pi / 0.5,
        "D1_w": 5 * np.pi / 0.3,
        "D1_AVG_SPP_DN": -100,
        "D1_RMS_SPO_SPP": 40 * np.pi / 0.4 / np.sqrt(2),
        "v_time": 0.325,
        "w_time": 0.525,
        "reflection_index": 0.5,
    }.items(),
)
def test_values_known_in_closed_form(half_cosines, name, value):
    assert half_cosines[name] == pytest.approx(value, rel=0.02)


def test_spectrum_and_moments_of_two_harmonics():
    phase = 2 * np.pi * np.arange(5 * FS) / FS
    found = measured(3 * np.sin(phase) + np.cos(2 * phase), (0, 0.1, 0.2, 0.45, 0.6, 1))
    expected = {
        "F_H1_amplitude": 3,
        "F_H1_phase": -np.pi / 2,
        "F_H2_amplitude": 1,
        "F_H2_phase": 0,
        "F_H3_amplitude": 0,
    }
    expected |= {
        "F_centroid": 1.1,
        "F_entropy": 0.469,
        "skewness": -6.75 / 5**1.5,
        "kurtosis": 44.25 / 25,
    }
    assert {name: float(found[name]) for name in expected} == pytest.approx(expected, abs=2e-3)


def test_second_derivative_points_of_a_sum_of_waves():
    def pulse(t):
        return sum(
            h * np.exp(-0.5 * ((t % 1 - c) / w) ** 2)
            for c, w, h in [(0.2, 0.055, 1), (0.33, 0.05, 0.6), (0.56, 0.07, 0.4)]
        )

    times = np.arange(0, 0.7, 1e-4)
    curvature = np.gradient(np.gradient(pulse(times), times), times)
    turns = np.flatnonzero(np.diff(np.sign(np.diff(curvature[5:]))))[:6] + 6
    found = measured(pulse(np.arange(5 * FS) / FS), (0.02, 0.146, 0.204, 0.45, 0.56, 1.02))
    np.testing.assert_allclose(
        [found[f"{p}_time"] + 0.02 for p in "abcdef"], times[turns], atol=0.008
    )
    a, b, c, d, e, _ = curvature[turns]
    assert found.D2R_b_over_a == pytest.approx(b / a, rel=0.08)
    assert found.ageing_index == pytest.approx((b - c - d - e) / a, rel=0.08)


def test_a_missing_landmark_gives_nan_only_where_it_is_needed():
    found = measured(np.sin(2 * np.pi * np.arange(5 * FS) / FS), (0, 0.1, 0.25, np.nan, np.nan, 1))
    assert all(np.isnan(value) for name, value in found.items() if "DN" in name or "DPP" in name)
    assert np.isfinite([found.AM_SPP_wrtSPO, found.W_rise_50, found.kurtosis, found.a_time]).all()


def test_on_real_beats_none_is_constant_or_a_copy_of_another(data):
    parts = [
        bsdtw_dask.features(
            r.samples, r.fs, bsdtw_dask.detect(r.samples, r.fs), families="paper"
        ).to_pandas()[::10]
        for r in open_sets.records(data, "bidmc", "ppg")
    ]
    table = pd.concat(parts).drop(columns="time")
    assert table.shape[1] == 852
    assert table.notna().mean().min() > 0.8
    assert table.nunique().min() > 100
    ranks = np.corrcoef(table.dropna().rank().to_numpy().T)
    assert np.abs(ranks - np.eye(852)).max() < 1 - 1e-7


def test_an_inverted_pulse_is_measured_the_right_way_up():
    samples = bsdtw_dask.simulate(30, 125).samples
    upright, inverted = (
        bsdtw_dask.features(one, 125, bsdtw_dask.detect(one, 125)).to_pandas()
        for one in (samples, -samples)
    )
    pd.testing.assert_frame_equal(upright, inverted, rtol=1e-3, atol=1e-4)
