"""Sources that are renamed, corrected or unreadable, and the table that labels them."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest
import wfdb

import bsdtw_dask
from bsdtw_dask import query
from tests.faults import dying_after
from tests.helpers import contents, everything, write_recordings


def test_a_renamed_recording_counts_once_whenever_the_run_is_killed(bsdtw, store, files, tmp_path):
    (files / "r007.npz").rename(files / "new.npz")
    for step in range(0, 20, 2):
        with dying_after(step):
            bsdtw(
                "run",
                files,
                "-o",
                copy := shutil.copytree(store, tmp_path / f"{step}.zarr"),
                "--refresh",
            )
        assert len(everything(copy, "recordings")) == len(bsdtw_dask.open_cohort(copy)) == 4


def test_a_corrected_table_replaces_the_last_and_changes_nothing_else(bsdtw, store, files, table):
    before = {n: v for n, v in contents(store).items() if n.startswith(("features", "time"))}
    bsdtw("run", files, "-o", store, *table("subject,age\nr005,\nr007,50\n"))
    bsdtw("run", files, "-o", store)
    recordings = everything(store, "recordings")
    assert "ward" not in recordings
    assert recordings.age.fillna(0).tolist() == [0, 0, 50, 0]
    assert before.items() <= contents(store).items()


def test_a_table_given_to_a_run_on_a_cohort_stays(bsdtw, files, table, tmp_path):
    bsdtw("ingest", files, "-o", cohort := tmp_path / "c.zarr")
    bsdtw("run", cohort, "-o", store := tmp_path / "r.zarr", *table())
    bsdtw("ingest", write_recordings(files, 1, first=1), "-o", cohort)
    bsdtw("run", cohort, "-o", store)
    assert everything(store, "recordings").age.fillna(0).tolist() == [30, 61, 72, 0, 0]


@pytest.mark.parametrize("paths", [("1/2", "2/1"), ("1/1", "7/2")])
def test_numbered_subjects_and_visits_are_never_guessed(bsdtw, tmp_path, table, paths):
    for seed, path in enumerate(paths):
        (file := tmp_path / "in" / f"{path}.npy").parent.mkdir(parents=True)
        np.save(file, bsdtw_dask.simulate(10, 50, seed=seed).samples)
    run = ("run", tmp_path / "in", "-o", tmp_path / "r.zarr", "--fs", 50)
    refusal = bsdtw(*run, *table("subject,age\n1,60\n2,70\n"), status=2).stderr
    assert "70" in refusal
    assert "`recording`" in refusal
    bsdtw(*run, *table("recording,subject,age\n{},a,60\n{},b,70\n".format(*paths)))
    assert query(run[3], "select age from recordings order by subject").age.tolist() == [60, 70]


def test_a_renamed_file_keeps_its_beats_features_and_edits(bsdtw, store, files, computed):
    bsdtw_dask.edit(store, {"recording": "r007", "action": "exclude", "start": 3, "stop": 9})
    before = query(store, "from features where recording = 'r007'").drop(
        columns=["recording", "subject"]
    )
    (files / "r007.npz").rename(files / "new.npz")
    computed.clear()
    bsdtw("run", files, "-o", store)
    assert everything(store, "recordings").recording.tolist() == ["new", "r005", "r006", "r008"]
    pd.testing.assert_frame_equal(
        query(store, "from features where recording = 'new'")[list(before)], before
    )
    assert (everything(store, "edits").recording.tolist(), computed) == (["new"], [])


def write_wfdb(folder, date):
    digital = np.round(900 * bsdtw_dask.simulate(900, 125).samples).astype(int)[:, None]
    about = {"fmt": ["16"], "adc_gain": [1023.5], "baseline": [-7], "write_dir": folder}
    wfdb.wrsamp("a", 125, ["NU"], ["PLETH"], d_signal=digital, base_datetime=date, **about)
    return folder / "a.hea"


def test_refresh_takes_a_corrected_date(bsdtw, tmp_path, computed):
    bsdtw(
        "run",
        write_wfdb(tmp_path, pd.Timestamp("2021-03-04 10:00")),
        "-o",
        store := tmp_path / "r.zarr",
    )
    file = write_wfdb(tmp_path, pd.Timestamp("2021-04-03 10:00"))
    assert "has changed" in bsdtw("run", file, "-o", store, status=1).stderr
    computed.clear()
    bsdtw("run", file, "-o", store, "--refresh")
    assert (everything(store, "recordings").start[0], computed) == ("2021-04-03T10:00:00", [])


def test_refresh_takes_corrected_units(bsdtw, tmp_path):
    digital = np.round(10 * bsdtw_dask.simulate(60, 125, signal="abp").samples).astype(int)[:, None]
    about = {"fmt": ["16"], "adc_gain": [75], "baseline": [0], "write_dir": tmp_path}
    for units in ("mmHg", "kPa"):
        wfdb.wrsamp("a", 125, [units], ["ABP"], d_signal=digital, **about)
        bsdtw("run", tmp_path / "a.hea", "-o", tmp_path / "r.zarr", "--refresh")
    assert everything(tmp_path / "r.zarr").sbp.median() == pytest.approx(120, abs=5)


def test_signals_are_kept_as_their_integers(tmp_path):
    file = write_wfdb(tmp_path, None)
    stored = bsdtw_dask.ingest(file, tmp_path / "c.zarr").signal("a", "PLETH").values
    np.testing.assert_array_equal(stored, wfdb.rdrecord(tmp_path / "a").p_signal[:, 0])
    size = sum(f.stat().st_size for f in (tmp_path / "c.zarr/signals").rglob("*") if f.is_file())
    assert size < 0.7 * (tmp_path / "a.dat").stat().st_size


def test_a_name_that_is_not_utf8(bsdtw, files, tmp_path):
    (files / "r005.npz").rename(files / os.fsdecode(b"caf\xe9.npz"))
    (files / os.fsdecode(b"bad\xff.csv")).write_text("")
    for _ in range(2):
        bsdtw("run", files, "-o", tmp_path / "r.zarr", status=1)
    assert everything(tmp_path / "r.zarr", "recordings").recording[:2].tolist() == [
        "bad%FF",
        "caf%E9",
    ]


def test_failures_stay_listed_without_path_or_cell(bsdtw, files, tmp_path):
    (files / "bad.csv").write_text(
        "time,PPG\n" + "".join(f"{i / 50},1\n" for i in range(999)) + "20,Smith\n"
    )
    store = tmp_path / "r.zarr"
    assert "Smith" in bsdtw("run", files, "-o", store, status=1).stderr
    bsdtw("run", write_recordings(tmp_path / "later", 1), "-o", store)
    bsdtw("export", store, "-o", tmp_path / "t.csv", "--table", "recordings")
    bsdtw("report", store, "-o", tmp_path / "t.html")
    for text in ((tmp_path / name).read_text() for name in ("t.csv", "t.html")):
        assert "bad.csv" in text
        assert "Smith" not in text
        assert str(tmp_path) not in text
