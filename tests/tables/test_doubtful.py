"""A value that we do not trust is NULL, by every door, and `keep_doubtful` gives it."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bsdtw_dask
from benchmarks import open_sets
from bsdtw_dask import detect, query, simulate
from tests.analysis.episodes.scenes import FS, changed, held, noise
from tests.helpers import assert_same_beats, results_of
from tests.tables.conftest import noisy

KEPT = ["time", "onset", "max_slope", "systolic_peak", "dicrotic_notch", "end", "quality"]
MEASURED = ["sbp", "dbp", "map", "amplitude", "foot", "notch_prominence"]
BEND = [(0.18, 0.38, 0.44, 0.5, 0.47)]


@pytest.fixture(scope="module")
def line():
    return noisy(held(simulate(120, FS, signal="abp").samples, 30, 33, 300), 60, 80)


@pytest.fixture(scope="module")
def store(line, tmp_path_factory):
    store = results_of(tmp_path_factory.mktemp("doubtful"), {"a": {"ABP": line}})
    bsdtw_dask.add_features(store, families="indices")
    return store


def test_a_doubtful_beat_keeps_its_place_and_loses_its_measurements(line):
    every, shown = (detect(line, FS, "abp", keep_doubtful=k).to_dataframe() for k in (True, False))
    usable = every.quality >= 0.5
    assert 10 < (~usable).sum() == every.sbp[~usable].count()
    assert shown[[*KEPT, "artefact"]].equals(every[[*KEPT, "artefact"]])
    assert shown[MEASURED].equals(every[MEASURED].where(usable))
    assert shown.ibi.equals(every.ibi.where(usable & usable.shift(fill_value=False)))


@pytest.mark.parametrize("keep", [False, True])
def test_every_door_gives_the_same(bsdtw, line, store, tmp_path, keep):
    option, flag = {"keep_doubtful": keep}, ["--keep-doubtful"] * keep
    beats = detect(line, FS, "abp", **option)
    assert_same_beats(beats, bsdtw_dask.open_results(store, **option))
    assert_same_beats(beats, bsdtw_dask.select_beats(store, **option))
    assert_same_beats(beats, xr.DataArray(line, dims="time").bsdtw.detect(FS, "abp", **option))
    (tmp_path / "line.txt").write_text("\n".join(["ABP", *map(str, line)]))
    streamed = bsdtw("stream", tmp_path / "line.txt", "--fs", FS, "--no-live", "--csv", *flag)
    bsdtw("export", store, "-o", tmp_path / "beats.csv", *flag)
    asked = bsdtw("query", store, "from beats", "--csv", *flag)
    for file in (io.StringIO(streamed.stdout), tmp_path / "beats.csv", io.StringIO(asked.stdout)):
        table = pd.read_csv(file)
        for name in ("ibi", "sbp", "diastolic_peak"):
            np.testing.assert_allclose(table[name], beats[name], atol=1e-3)
        assert table.premature.isna().equals(table.ibi.isna() & (not keep))

    is_given = (beats.quality >= 0.5).values | keep
    measured = bsdtw_dask.features(line, FS, beats, families="indices", **option).reflection_index
    assert measured[~is_given].count() == 0
    assert (measured[beats.quality < 0.5].count() > 0) == keep
    for stored in (
        query(store, "from features", **option),
        bsdtw_dask.add_features(store, families="indices", **option),
    ):
        np.testing.assert_allclose(stored.reflection_index, measured, rtol=1e-5)
    pulses = bsdtw_dask.pulses(store, 8, **option)
    assert (pulses.notnull().any("point") == (is_given & beats.end.notnull())).all()
    ones = bsdtw_dask.map_beats(store, lambda x, fs, b: {"one": 1 + 0 * b.time}, **option)
    assert (ones.one.notnull() == is_given).all()


def test_a_stream_remembers_the_beat_before_a_push(line):
    stream = bsdtw_dask.Stream(FS, "abp", live=True)
    parts = [stream.push(second) for second in line.reshape(-1, FS)]
    assert_same_beats(
        detect(line, FS, "abp", live=True), xr.concat([*parts, stream.flush()], "beat")
    )


def test_a_mere_bend_has_no_diastolic_peak_and_keeps_its_features(tmp_path):
    samples = simulate(60, FS, shapes=BEND, noise=0.003).samples
    store, beats = results_of(tmp_path, {"a": {"PLETH": samples}}), detect(samples, FS)
    counts = query(store, "select count(diastolic_peak), count(inflection) from beats")
    assert counts.values.tolist() == [[0, beats.sizes["beat"]]]
    raw = bsdtw_dask.open_results(store, keep_doubtful=True)
    np.testing.assert_array_equal(raw.diastolic_peak, beats.inflection)
    measured = bsdtw_dask.features(samples, FS, beats, families="indices").ageing_index
    assert measured.count() > 60
    np.testing.assert_array_equal(
        measured, bsdtw_dask.add_features(store, families="indices").ageing_index
    )


def test_on_icu_pulses_the_spread_of_intervals_is_nearer_the_hearts(data):
    ratios = []
    for record in open_sets.records(data, "icu_ppg", "ppg"):
        spans, peaks = open_sets.unscored(record), np.array(record.reference["r_peaks"])
        rr = np.diff(peaks)[open_sets.scoring.outside(spans, peaks[:-1], peaks[1:])]
        found = [detect(record.samples, record.fs, keep_doubtful=k).ibi for k in (False, True)]
        if len(rr) > 100 and found[0].count() > 30:
            ratios.append([float(one.std()) / rr.std() for one in found])
    shown, every = (np.array(ratios) > 2).mean(axis=0)
    assert shown < every / 2


def test_variability_is_null_unless_it_is_reliable_or_asked_for(ward):
    sql = "select hrv_reliable, rhythm, rmssd, sdnn, lf, sampen from windows where start = 0"
    shown, every = query(ward, sql), query(ward, sql, keep_doubtful=True)
    assert shown.hrv_reliable.any()
    assert every.rmssd[~every.hrv_reliable].count() > 1
    assert shown.iloc[:, 2:].equals(every.iloc[:, 2:].where(every.hrv_reliable))
    assert query(ward, f"{sql} and rhythm = 'fibrillation'", keep_ectopic=True).rmssd[0] > 100
    for compute in (True, False):
        windows = bsdtw_dask.windows(ward, compute=compute)
        assert (windows.rmssd.notnull() == windows.hrv_reliable).all()


@pytest.mark.parametrize("flags", [(), ("--csv",)])
@pytest.mark.parametrize(
    ("sql", "is_empty"),
    [
        ("select avg(rmssd) from windows where rhythm = 'fibrillation'", True),
        ("select count(rmssd) from windows where rhythm = 'fibrillation'", True),
        ("select rmssd from windows where fibrillation > 0.5 and rmssd > 0", True),
        ("select rhythm, avg(rmssd) from windows group by all", True),
        ("select avg(rmssd) from windows", False),
        ("select avg(sbp) from windows where rhythm = 'fibrillation'", False),
    ],
)
def test_an_answer_that_is_left_empty_says_why(bsdtw, ward, sql, is_empty, flags):
    said = " ".join(bsdtw("query", ward, sql, *flags).stderr.split())
    assert ("not hrv_reliable" in said and "--keep-ectopic" in said) == is_empty


def test_python_and_exports_say_why_too(ward, tmp_path, caplog):
    irregular = bsdtw_dask.open_results(ward).sel(rhythm="fibrillation")
    for call in (
        lambda: query(irregular, "select avg(rmssd) from windows"),
        lambda: bsdtw_dask.windows(irregular),
        lambda: bsdtw_dask.export(irregular, tmp_path / "w.csv", table="windows"),
    ):
        caplog.clear()
        call()
        assert "not hrv_reliable" in caplog.text


def test_the_report_shows_only_reliable_variability(ward, tmp_path):
    def rmssd(**options):
        bsdtw_dask.report(ward, tmp_path / "r.html", overwrite=True, **options)
        page = (tmp_path / "r.html").read_text().partition('id="data" type="application/json">')[2]
        table = json.loads(page.partition("</script>")[0])
        columns = dict(zip(table["names"], table["columns"], strict=True))
        return columns["rmssd"][columns["recording"].index("r1")]

    assert rmssd() is None
    assert rmssd(keep_doubtful=True) > 30


def test_rates_and_rhythms_from_too_little_signal(tmp_path):
    pulse, irregular = simulate(300, FS).samples, simulate(300, FS, rhythm="fibrillation").samples
    recordings = {
        "brief": {"PLETH": irregular[: 12 * FS] + 1},
        "gap": {"PLETH": held(pulse, 60, 280, np.nan)},
        "long": {"PLETH": irregular},
        "poor": {"PLETH": changed(pulse, 60, 300, lambda t, _: noise(len(t), 1))},
        "tiny": {"PLETH": pulse[: 6 * FS] + 1},
    }
    store = results_of(tmp_path, recordings)

    def having(column, table, **options):
        sql = f"select distinct recording from {table} where {column} is not null"
        return set(query(store, sql, **options).recording)

    assert having("pulse_rate", "recordings") == recordings.keys() - {"poor"}
    assert having("pulse_rate", "recordings", keep_doubtful=True) == recordings.keys()
    assert "tiny" not in having("inverted", "recordings") >= {"gap", "long"}
    assert "brief" not in having("fibrillation", "windows", window_minutes=0.5) >= {"long"}
    assert "brief" in having("fibrillation", "windows", window_minutes=0.5, keep_doubtful=True)
    assert having("fibrillation", "windows", window_minutes=0.2) == set()
    assert "poor" not in having("ectopic", "windows") >= {"long"}


def test_slow_breathing_leaves_no_spectral_bands(tmp_path):
    times = np.arange(300 * FS) / FS
    breath = np.sin(2 * np.pi * 0.1 * times)
    pulse = np.interp(times + 0.08 * breath, times, simulate(300, FS).samples)
    store = results_of(tmp_path, {"a": {"PLETH": pulse * (1 + 0.3 * breath) + 0.3 * breath}})
    sql = "select breathing_rate, lf, sdnn from windows"
    shown, every = (query(store, sql, keep_ectopic=True, keep_doubtful=k) for k in (False, True))
    assert shown.breathing_rate[0] == pytest.approx(6, abs=0.5)
    assert (np.isnan(shown.lf[0]), every.lf[0] > 0, shown.sdnn[0] > 0) == (True, True, True)


def test_a_runner_is_not_called_fibrillating(data, tmp_path):
    cohort = bsdtw_dask.ingest(data / "troika", tmp_path / "c.zarr", channel="PLETH")
    store = bsdtw_dask.detect_cohort(cohort, tmp_path / "r.zarr")
    sql = "select count(fibrillation) from windows"
    shown, every = (query(store, sql, window_minutes=0.5, keep_doubtful=k) for k in (False, True))
    assert 0 < shown.iat[0, 0] < every.iat[0, 0]
