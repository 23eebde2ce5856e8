"""What is a pressure, where it is measured, and a cuff's readings beside it."""

import numpy as np
import pandas as pd
import pytest

import bsdtw_dask
from benchmarks import pulmonary
from bsdtw_dask.analysis.numerics import cuff_readings
from bsdtw_dask.readers.channels import kind_of, site_of
from tests.helpers import results_of
from tests.readers.hospital.exports import FS, pulse

ABP = pulse("abp", 60)


@pytest.mark.parametrize(
    ("samples", "units"),
    [
        (16 * ABP + 800, None),
        (2.4 * ABP, None),
        (ABP / 100, None),
        (ABP / 7.5, None),
        ((ABP - ABP.min()) / np.ptp(ABP), None),
        (100 * (ABP - ABP.min()) / np.ptp(ABP), None),
        (ABP, "counts"),
        (ABP, "mV"),
        (ABP, "mL/s"),
        (16 * ABP + 800, "mmHg"),
        (ABP / 100, "mmHg"),
    ],
)
def test_other_values_have_beats_and_no_pressures(samples, units):
    beats = bsdtw_dask.detect(samples, FS, "abp", units=units)
    assert (beats.quality >= 0.5).sum() > 65
    assert beats[["sbp", "dbp", "map"]].to_array().isnull().all()


@pytest.mark.parametrize("units", [None, "?", "left"])
def test_plain_mmhg_is_treated_as_if_it_said_so(units):
    flushed = np.where((np.arange(len(ABP)) // FS) // 2 == 15, 300, ABP)
    stated, plain = (bsdtw_dask.detect(flushed, FS, "abp", units=u) for u in ("mmHg", units))
    assert stated.equals(plain)
    assert plain.sbp.median() == pytest.approx(120, abs=10)


@pytest.mark.parametrize(
    ("name", "site", "kind"),
    [
        ("NOM_PRESS_BLD_ART_ABP", "systemic", "abp"),
        ("NOM_PRESS_BLD_ART_PULM", "pulmonary", "other"),
        ("MDC_PRESS_BLD_VEN_CENT", "venous", "other"),
        ("Pulmonary arterial pressure", "pulmonary", "other"),
        ("AR1", "systemic", "abp"),
        ("PA2", "pulmonary", "other"),
        ("IBP2", "", "abp"),
    ],
)
def test_sites_by_name(name, site, kind):
    assert (site_of(name), kind_of(name)) == (site, kind)


def test_units_sites_and_what_is_left_out(bsdtw, tmp_path):
    low = (ABP - 55) / 2.6
    recordings = {
        "both": {"ART": ABP, "PAP": low, "CVP": low / 2},
        "counts": {"ABP": 16 * ABP},
        "high": {"IBP1": ABP + 1},
        "low": {"IBP1": low + 22},
        "only": {"PAP": low},
    }
    for name, channels in recordings.items():
        np.savez(tmp_path / f"{name}.npz", fs=FS, **channels)
    said = bsdtw("run", tmp_path, "-o", store := tmp_path / "r.zarr").stderr
    table = bsdtw_dask.query(store, "select channel, units, site, usable > 0.9 from recordings")
    assert table.astype(object).where(table.notna(), None).values.tolist() == [
        ["ART", "mmHg", "systemic", True],
        ["ABP", None, "systemic", True],
        ["IBP1", "mmHg", "systemic", True],
        ["IBP1", "mmHg", None, True],
        ["PAP", "mmHg", "pulmonary", True],
    ]
    assert "note: counts, ABP: its values are not plainly mmHg" in said
    assert "waveforms left out: PAP, CVP; name any with --channel" in said


def test_metadata_called_site_gets_the_prefix(tmp_path):
    (table := tmp_path / "subjects.csv").write_text("subject,site\na,Leeds\n")
    store = results_of(tmp_path, {"a": {"ABP": ABP}}, FS, table)
    found = bsdtw_dask.query(store, "select metadata_site, site from recordings")
    assert found.values.tolist() == [["Leeds", "systemic"]]


def test_spo2_is_a_pleth_or_a_saturation_by_its_signal(bsdtw, tmp_path):
    np.savez(tmp_path / "wave.npz", fs=FS, ABP=ABP, SpO2=pulse("ppg", 60))
    np.savez(tmp_path / "held.npz", fs=FS, ABP=ABP, SpO2=np.repeat([97.0, 96, 98], 20 * FS))
    bsdtw("run", tmp_path, "-o", store := tmp_path / "r.zarr")
    found = bsdtw_dask.query(store, "select recording from recordings where signal = 'ppg'")
    assert found.recording.tolist() == ["wave"]
    readings = bsdtw_dask.query(store, "select recording, time, value from numerics")
    assert readings.values.tolist() == [["held", 0, 97], ["held", 20, 96], ["held", 40, 98]]


def test_a_monitors_cuff_calibrates_as_a_table_of_readings_does(tmp_path):
    (files := tmp_path / "files").mkdir()
    cuff = []
    for seed in range(2):
        frame = pd.DataFrame({"time_s": np.arange(200 * FS) / FS, "PLETH": pulse("ppg", 200, seed)})
        for time, sbp in ((30, 120 + seed), (150, 131)):
            frame.loc[time * FS, ["NIBP_SBP", "NIBP_DBP"]] = sbp, 70
            cuff.append({"recording": f"r{seed}", "time": time, "sbp": sbp, "dbp": 70})
        frame.to_csv(files / f"r{seed}.csv", index=False)
    pd.DataFrame(cuff).to_csv(tmp_path / "cuff.csv", index=False)
    results = bsdtw_dask.detect_cohort(
        bsdtw_dask.ingest(files, tmp_path / "c.zarr"), tmp_path / "r.zarr"
    )
    assert bsdtw_dask.fit_pressure(results) == bsdtw_dask.fit_pressure(
        results, cuff=tmp_path / "cuff.csv"
    )


def test_a_cuff_reading_that_is_repeated_counts_once_and_a_stale_one_not_at_all():
    times = np.arange(0.0, 40, 2)
    levels = {"NBPSys": [110, 120], "NBPDias": [60, 75], "ABPSys": [1, 2]}
    readings = [(name, "mmHg", times, np.repeat(two, 10)) for name, two in levels.items()]
    assert cuff_readings(readings).tolist() == [[20, 120, 90, 75]]


def test_pulmonary_lines_agree_with_the_monitor(data):
    errors = pulmonary.errors(data, "pulmonary").drop(columns="recording")
    assert errors["map"].notna().mean() > 0.88
    assert (errors.abs().mean() < 1).all()


def signals_of(store):
    return bsdtw_dask.query(store, "select distinct channel, signal from beats order by 1").values


def test_pulmonary_and_venous_lines_are_signals_of_their_own(bsdtw, tmp_path):
    low = (ABP - 55) / 2.6
    np.savez(file := tmp_path / "a.npz", fs=FS, ART=ABP, PAP=low, CVP=low / 2)
    channels = "--channel", "ART", "--channel", "PAP", "--channel", "CVP"
    bsdtw("run", file, "-o", store := tmp_path / "all.zarr", *channels)
    assert signals_of(store).tolist() == [["ART", "abp"], ["CVP", "cvp"], ["PAP", "pap"]]
    for table in ("beats", "windows"):
        sql = f"select avg(sbp) from {table} where signal = 'abp'"
        assert bsdtw_dask.query(store, sql, window_minutes=0.5).iat[0, 0] == pytest.approx(
            120, abs=3
        )
    cohort = bsdtw_dask.ingest(file, tmp_path / "c.zarr")
    for signal in ("pap", "cvp"):
        bsdtw("run", file, "-o", tmp_path / f"{signal}.zarr", "--signal", signal)
        of_cohort = bsdtw_dask.detect_cohort(cohort, tmp_path / f"{signal}2.zarr", signal=signal)
        for results in (tmp_path / f"{signal}.zarr", of_cohort):
            assert signals_of(results).tolist() == [[signal.upper(), signal]]
    beats = bsdtw_dask.detect(low, FS, "pap")
    by_site = bsdtw_dask.detect(low, FS, "abp", site="pulmonary")
    assert {*beats.signal.values} == {*by_site.signal.values} == {beats.attrs["signal"]} == {"pap"}
    np.testing.assert_array_equal(beats.sbp, bsdtw_dask.open_results(store).sel(signal="pap").sbp)


def test_a_line_without_a_name_can_be_said_to_be_pulmonary(bsdtw, tmp_path):
    np.savez(file := tmp_path / "a.npz", fs=FS, P2=(ABP - 55) / 2.6)
    bsdtw("run", file, "-o", tmp_path / "r.zarr", "--signal", "pap")
    cohort = bsdtw_dask.ingest(file, tmp_path / "c.zarr")
    of_cohort = bsdtw_dask.detect_cohort(cohort, tmp_path / "r2.zarr", signal="pap", channel="P2")
    for results in (tmp_path / "r.zarr", of_cohort):
        rows = bsdtw_dask.query(results, "select signal, site, usable > 0.9 from recordings")
        assert rows.values.tolist() == [["pap", "pulmonary", True]]
