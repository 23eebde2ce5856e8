"""A store over the years: additions, corrections, withdrawals, upgrades and damage."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import wfdb
import xarray as xr

import bsdtw_dask
from bsdtw_dask import InputError, query
from bsdtw_dask.dataflow import detect_task
from bsdtw_dask.storage import editions, feature_arrays
from tests.helpers import assert_same_beats, contents, write_recordings


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(editions, "CHUNK", 100)
    monkeypatch.setattr(feature_arrays, "SHARD", 100)


@pytest.fixture
def files(tmp_path):
    return write_recordings(tmp_path / "files", 4, first=5)


@pytest.fixture
def table(tmp_path):
    def write(text="subject,age,ward\nr005,61,north\nr006,72,southwing\nr001,30,north\n"):
        (tmp_path / "subjects.csv").write_text(text)
        return "--metadata", tmp_path / "subjects.csv"

    return write


@pytest.fixture
def store(bsdtw, files, table, tmp_path):
    bsdtw("run", files, "-o", tmp_path / "r.zarr", *table())
    bsdtw("features", tmp_path / "r.zarr", "--family", "duration")
    return tmp_path / "r.zarr"


@pytest.fixture
def computed(monkeypatch):
    calls, run = [], detect_task.run_epochs
    monkeypatch.setattr(detect_task, "run_epochs", lambda *a: calls.append(a) or run(*a))
    return calls


def everything(store, name="beats"):
    return query(store, f"select * from {name}")


def test_an_addition_leaves_old_chunks_features_and_open_datasets_alone(
    bsdtw, store, tmp_path, caplog
):
    ours, plain = bsdtw_dask.open_results(store), xr.open_zarr(store)
    before, features, files = everything(store), everything(store, "features"), contents(store)
    bsdtw("run", write_recordings(tmp_path / "later", 1, first=1), "-o", store)

    kept = [
        n for n in files if n.startswith(("features/", "cohort/signals/", "time/c/0", "time/c/1"))
    ]
    assert [contents(store)[name] for name in kept] == [files[name] for name in kept]
    for dataset in (ours, plain):
        np.testing.assert_array_equal(dataset.time, before.time)
        assert dataset.recording.values.tolist() == ["r005", "r006", "r007", "r008"]
    assert len(everything(ours)) == len(before)
    after = everything(store)
    assert after.recording.astype(str).is_monotonic_increasing
    assert after.age[0] == 30, "the kept table serves later recordings"
    np.testing.assert_array_equal(after.time[-len(before) :], before.time)
    np.testing.assert_array_equal(bsdtw_dask.open_results(store).time, after.time)
    pd.testing.assert_frame_equal(everything(store, "features"), features)
    assert "1 channels have no features yet" in caplog.text

    bsdtw("features", store, "--family", "duration")
    assert contents(store)["features/duration/c/0/0"] == files["features/duration/c/0/0"]
    measured = everything(store, "features")
    np.testing.assert_array_equal(measured.D_SPO_wrtDPE[-len(before) :], features.D_SPO_wrtDPE)
    np.testing.assert_allclose(measured.D_SPO_wrtDPE, after.end - after.onset, atol=1e-5)


def test_beats_outlive_their_cohort_and_keep_their_names(bsdtw, store, files, tmp_path):
    before = everything(store)
    shutil.rmtree(store / "cohort")
    (tmp_path / "other").mkdir()
    np.savez(tmp_path / "other" / "r005.npz", fs=50, PLETH=bsdtw_dask.simulate(30, 50).samples)
    bsdtw("run", tmp_path / "other", "-o", store)
    bsdtw("run", files, "-o", store)
    after = everything(store)
    assert after.recording.unique().tolist() == ["other/r005", "r005", "r006", "r007", "r008"]
    pd.testing.assert_frame_equal(
        after[-len(before) :].reset_index(drop=True), before, check_categorical=False
    )


@pytest.mark.parametrize("command", ["run", "ingest"])
def test_a_failed_overwrite_leaves_the_old_store(bsdtw, files, tmp_path, command):
    bsdtw(command, files, "-o", store := tmp_path / "s.zarr")
    before = contents(store)
    bsdtw(command, files, "-o", store, "--overwrite", "--channel", "PLTEH", status=2)
    assert contents(store) == before
    bsdtw(command, files / "r006.npz", "-o", store, "--overwrite")
    assert [row["recording"] for row in json.loads(bsdtw("info", store, "--json").stdout)] == [
        "r006"
    ]
    assert len(list(store.glob("**/signals/*/zarr.json"))) == 1


def test_a_withdrawal_erases_everything_and_says_what_remains(bsdtw, store):
    opened, features = bsdtw_dask.open_results(store), everything(store, "features")
    assert "r006.npz still exists" in bsdtw("remove", store, "--subject", "r006").stderr
    for file in (file for file in store.rglob("*") if file.is_file()):
        assert not any(word in file.read_bytes() for word in (b"r006", b"southwing")), file
    assert len(list(store.glob("cohort/signals/*/zarr.json"))) == 3
    assert not list(store.glob("*/c/*")) + list(store.glob("features/*/c/*"))
    kept = features[features.recording != "r006"].reset_index(drop=True)
    pd.testing.assert_frame_equal(everything(store, "features"), kept, check_categorical=False)
    np.testing.assert_array_equal(xr.open_zarr(store).time, kept.time)
    np.testing.assert_array_equal(xr.open_zarr(store / "features").duration.shape, (len(kept), 10))
    with pytest.raises(InputError, match="open it again"):
        opened.time.load()
    assert "no recording 'r05'" in bsdtw("remove", store, "--recording", "r05", status=2).stderr
    bsdtw_dask.remove(store, recording=["r005", "r007", "r008"])
    assert everything(store).empty
    assert everything(store, "windows").empty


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


def test_a_renamed_file_counts_once_and_a_copy_is_reported(bsdtw, store, files):
    (files / "r007.npz").rename(files / "new.npz")
    assert "same samples as r007" in bsdtw("run", files, "-o", store).stderr
    assert everything(store, "recordings").recording.tolist() == ["r005", "r006", "r007", "r008"]
    bsdtw("run", files, "-o", store, "--refresh")
    assert everything(store, "recordings").recording.tolist() == ["new", "r005", "r006", "r008"]
    shutil.copy(files / "r008.npz", files / "twin.npz")
    assert "r008, twin have the same samples" in bsdtw("run", files, "-o", store).stderr
    assert everything(store, "recordings").warnings.iloc[-1] == "it has the same samples as r008"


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


def test_signals_are_kept_as_their_integers(tmp_path):
    file = write_wfdb(tmp_path, None)
    stored = bsdtw_dask.ingest(file, tmp_path / "c.zarr").signal("a", "PLETH").values
    np.testing.assert_array_equal(stored, wfdb.rdrecord(tmp_path / "a").p_signal[:, 0])
    size = sum(f.stat().st_size for f in (tmp_path / "c.zarr").rglob("*") if f.is_file())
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


@pytest.mark.parametrize("content", [b"", b"rubbish" * 40, None])
@pytest.mark.parametrize("chunk", ["features/duration/c/1/0", "ibi/c/2"])
def test_damage_is_named_in_every_path_and_repaired_alone(bsdtw, store, computed, chunk, content):
    whole, lazy = contents(store), bsdtw_dask.add_features(store, families="duration")
    (store / chunk).unlink() if content is None else (store / chunk).write_bytes(content)
    name = "features" if "features" in chunk else "beats"
    for read in (
        lambda: everything(store, name),
        lambda: bsdtw_dask.export(store, store.parent / "t.csv", table=name),
        lazy.load if name == "features" else bsdtw_dask.open_results(store).load,
    ):
        with pytest.raises(InputError, match=rf"{chunk.split('/c/')[0]}: .*bsdtw upgrade"):
            read()
    computed.clear()
    bsdtw("upgrade", store)
    assert len(computed) == (name == "beats")
    assert contents(store) == whole


def test_a_damaged_signal_is_read_again_from_its_source(bsdtw, store, files):
    for chunk in store.glob("cohort/signals/*/c/0"):
        chunk.write_bytes(b"")
    (files / "r008.npz").unlink()
    assert "r008, PLETH: its signal is damaged" in bsdtw("upgrade", store, status=1).stderr
    signal = bsdtw_dask.open_cohort(store / "cohort").signal("r005", "PLETH")
    np.testing.assert_array_equal(signal, np.load(files / "r005.npz")["PLETH"])


def test_a_copied_pair_uses_its_own_cohort(files, tmp_path):
    cohort = bsdtw_dask.ingest(files, tmp_path / "a" / "c.zarr")
    bsdtw_dask.detect_cohort(cohort, tmp_path / "a" / "r.zarr")
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    bsdtw_dask.remove(cohort.path, recording="r005")
    assert bsdtw_dask.plot(tmp_path / "b" / "r.zarr", "r005").lines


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


def test_netcdf_and_library_versions(store, tmp_path):
    opened = bsdtw_dask.open_results(store)
    assert opened.libraries["numpy"] == np.__version__
    opened.to_netcdf(tmp_path / "r.nc")
    with xr.open_dataset(tmp_path / "r.nc") as saved:
        np.testing.assert_array_equal(saved.ibi, opened.ibi)
        assert saved.ward.values.tolist() == ["north", "southwing", "", ""]
        assert json.loads(saved.settings)["method"] == "boosted"


def test_a_dataset_that_was_changed_in_memory_is_refused(store):
    opened = bsdtw_dask.open_results(store)
    assert len(everything(opened.load())) == opened.sizes["beat"]
    opened.quality[:5] = 0
    for changed in (opened, bsdtw_dask.open_results(store).assign(age=opened.age + 1)):
        with pytest.raises(InputError, match="was changed in this dataset"):
            bsdtw_dask.windows(changed)


@pytest.fixture
def released(tmp_path):
    archive = Path(__file__).parents[1] / "storage" / "format-v1.tar.gz"
    shutil.unpack_archive(archive, tmp_path / "v1", filter="data")
    return tmp_path / "v1" / "results.zarr"


def test_format_1_is_unchanged_by_reading_and_grows_after_an_upgrade(bsdtw, released, files):
    before, features = contents(released), everything(released, "features")
    refusal = bsdtw("run", files, "-o", released, status=2).stderr
    assert "bsdtw upgrade" in refusal
    assert "overwrite" not in refusal
    assert contents(released) == before
    bsdtw("upgrade", released)
    signal = bsdtw_dask.open_cohort(released / "cohort").signal("a", "ABP")
    assert_same_beats(
        bsdtw_dask.detect(signal, signal.fs, "abp"), bsdtw_dask.select_beats(released)
    )
    assert list(everything(released, "features")) == list(features)
    assert "0 channels" in bsdtw("upgrade", released).stdout
    bsdtw("run", files, "-o", released)
    assert everything(released, "recordings").ward.fillna("").tolist() == ["icu", "", "", "", ""]


def test_format_1_without_its_signals_keeps_its_beats(bsdtw, released, files):
    before = everything(released, "features")
    shutil.rmtree(released / "cohort")
    assert "still those of 0.1.0" in bsdtw("upgrade", released).stderr
    bsdtw("run", files, "-o", released)
    pd.testing.assert_frame_equal(everything(released, "features"), before)
