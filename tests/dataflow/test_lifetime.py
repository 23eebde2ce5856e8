"""A store over the years: additions, corrections, withdrawals and damage."""

import json
import os
import shutil

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import wfdb
import xarray as xr
import zarr

import bsdtw_dask
from bsdtw_dask import InputError, query
from bsdtw_dask.dataflow import detect_task, execution
from bsdtw_dask.storage import parts, view
from tests.faults import at_step, dying_after
from tests.helpers import contents, parts_of, rewrite, text_in, write_recordings


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(view, "CHUNK", 100)
    monkeypatch.setattr(view, "SHARD", 100)
    monkeypatch.setattr(parts, "SMALLEST_PART", 150)
    monkeypatch.setattr(execution, "tasks_wanted", lambda: 1)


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
    calls, run = [], detect_task.run_stretches
    monkeypatch.setattr(detect_task, "run_stretches", lambda *a: calls.append(a) or run(*a))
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
        n for n in files if n.startswith(("tables/", "features/", "cohort/signals/", "time/c/1"))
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


def test_signals_that_were_moved_away_can_be_put_back_after_a_change(bsdtw, store, tmp_path):
    (store / "cohort").rename(tmp_path / "away")
    bsdtw_dask.edit(store, {"recording": "r005", "action": "exclude"})
    bsdtw("check", store)
    (tmp_path / "away").rename(store / "cohort")
    bsdtw("tag", store, "back")
    assert bsdtw_dask.open_cohort(store).signal("r008", "PLETH").values.size == 3000
    next(store.glob("cohort/catalogue/*")).unlink()
    assert "is missing" in bsdtw("check", store, status=1).stderr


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
    assert all(word in text_in(store) for word in ("r006", "southwing"))
    assert "r006.npz still exists" in bsdtw("remove", store, "--subject", "r006").stderr
    assert not any(word in text_in(store) for word in ("r006", "southwing"))
    assert len(list(store.glob("cohort/signals/*/zarr.json"))) == 3
    rows = sum(pq.read_metadata(file).num_rows for file in store.glob("tables/*"))
    assert rows == 2 * len(everything(store)), "its beats and features are in no part"
    assert len(list(store.glob("time/c/*"))) == -(-len(everything(store)) // 100)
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


@pytest.mark.parametrize("change", ["remove", "replace"])
def test_one_recording_changes_only_its_own_parts_and_readers_go_on(
    bsdtw, store, files, change, monkeypatch
):
    monkeypatch.setattr("bsdtw_dask.storage.dataset.LAZY_BEATS", 1)
    opened, before, held = bsdtw_dask.open_results(store), everything(store), parts_of(store)
    assert held[0] == held[1] != held[2] == held[3]
    if change == "remove":
        bsdtw("remove", store, "--recording", "r006")
    else:
        np.savez(files / "r006.npz", fs=50, PLETH=bsdtw_dask.simulate(30, 50).samples)
        bsdtw("run", files, "-o", store, "--refresh")
        np.testing.assert_array_equal(opened.time, before.time)
    assert parts_of(store)[-2:] == held[-2:]
    assert parts_of(store)[0] != held[0]
    for name in ("r005", "r008"):
        own = np.flatnonzero(before.recording == name)
        np.testing.assert_array_equal(opened.time[own[0] : own[-1] + 1], before.time[own])


def test_a_removal_that_is_killed_at_any_step_is_finished_by_the_next(bsdtw, store, tmp_path):
    bsdtw("tag", store, "paper")
    with at_step(np.inf, None) as steps:
        bsdtw_dask.remove(shutil.copytree(store, tmp_path / "whole.zarr"), subject="r006")
    for step in {*range(0, 15, 3), *range(15, steps[0], 40), steps[0] - 5, steps[0] - 1}:
        with dying_after(step):
            bsdtw_dask.remove(
                copy := shutil.copytree(store, tmp_path / f"{step}.zarr"), subject="r006"
            )
        assert "r006" in bsdtw("remove", copy, "--subject", "r006").stdout
        assert "r006" not in text_in(copy)
        assert len(contents(copy)) == len(contents(tmp_path / "whole.zarr"))
    bsdtw("remove", copy, "--subject", "r006", status=2)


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


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_what_users_keep_in_a_store_stays(bsdtw, store, files, tmp_path):
    before = everything(store)
    for name in ("notes.txt", "tables/mine.parquet", "cohort/signals/README", "time/about.txt"):
        (store / name).write_text("mine")
    (own := xr.Dataset({"weights": ("x", [1.0, 2.0])})).to_zarr(
        store, group="features/own", mode="a"
    )
    own.to_zarr(store, mode="a")
    assert everything(store).equals(before)
    bsdtw("run", write_recordings(files, 1), "-o", store)
    assert xr.open_zarr(store).recording.size == 5
    bsdtw("remove", store, "--recording", "r006")
    bsdtw("run", files, "-o", store, "--overwrite", "--no-zarr-view")
    assert [file.read_bytes() for file in store.rglob("*") if file.is_file()].count(b"mine") == 4
    for path in ("weights", "features/own/weights"):
        assert zarr.open_array(store / path)[:].tolist() == [1, 2]


def test_the_store_remembers_to_do_without_the_view(bsdtw, store, files):
    before = bsdtw_dask.open_results(store).load()
    bsdtw("run", files, "-o", store, "--no-zarr-view")
    xr.testing.assert_identical(bsdtw_dask.open_results(store).load(), before)
    bsdtw("run", write_recordings(files, 1), "-o", store)
    assert not {"time", "recording", "features"} & {file.name for file in store.iterdir()}
    assert xr.open_zarr(store).status == "no view"
    bsdtw("run", files, "-o", store, "--zarr-view")
    assert xr.open_zarr(store).recording.values.tolist() == ["r005", "r006", "r007", "r008", "r000"]
    assert xr.open_zarr(store).ibi.units == "s"


def test_features_say_so_before_they_widen(bsdtw, store, monkeypatch):
    assert "holds 10 features" not in bsdtw("features", store, "--family", "duration").stderr
    with monkeypatch.context() as patch:
        patch.setattr(execution, "run", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        notice = bsdtw("features", store, status=130).stderr
    assert all(words in notice for words in ("holds 10 features", "all 865", "--family duration"))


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


@pytest.mark.parametrize("change", [b"", b"rubbish" * 40, None, 60])
@pytest.mark.parametrize("kind", ["duration", "beats"])
def test_damage_is_named_in_every_path_and_repaired_alone(bsdtw, store, computed, kind, change):
    bsdtw("tag", store, "paper")
    name, lazy = (
        "beats" if kind == "beats" else "features",
        bsdtw_dask.add_features(store, families="duration"),
    )
    whole, part = everything(store, name), parts_of(store, kind)[-1]
    rewrite(part, change)
    for read in (
        lambda: everything(store, name),
        lambda: bsdtw_dask.export(store, store.parent / "t.csv", table=name),
        lazy.load if name == "features" else bsdtw_dask.open_results(store).load,
    ):
        with pytest.raises(InputError, match=rf"{part.name}: .*bsdtw upgrade"):
            read()
    assert f"{kind} of r007, r008: {part}" in bsdtw("check", store, status=1).stderr
    computed.clear()
    bsdtw("upgrade", store)
    assert len(computed) == 2 * (name == "beats")
    for at in (None, "paper"):
        assert everything(bsdtw_dask.open_results(store, at=at), name).equals(whole)
    bsdtw("check", store)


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
