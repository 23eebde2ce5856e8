"""A store over the years: additions, overwriting, and what lies beside it."""

import itertools
import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import bsdtw_dask
from bsdtw_dask import InputError
from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.dataflow.tables import beats as beats_table
from tests.helpers import contents, everything, write_recordings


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
        assert dataset.recording.values.tolist() == before.recording.tolist()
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
    refusal = bsdtw(command, files / "r006.npz", "-o", store, "--overwrite", status=2).stderr
    assert "would drop r005, r007, r008" in refusal
    bsdtw_dask.remove(store, recording=["r005", "r007", "r008"])
    bsdtw(command, files / "r006.npz", "-o", store, "--overwrite")
    assert bsdtw_dask.open_cohort(store).recordings == ["r006"]
    assert len(list(store.glob("**/signals/*/zarr.json"))) == 1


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
    assert xr.open_zarr(store / "series").recording.size == 5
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
    assert not {"time", "recording", "features", "series"} & {file.name for file in store.iterdir()}
    assert xr.open_zarr(store).status == "no view"
    bsdtw("run", files, "-o", store, "--zarr-view")
    names = dict.fromkeys(xr.open_zarr(store).recording.values.tolist())
    assert list(names) == ["r005", "r006", "r007", "r008", "r000"]
    assert xr.open_zarr(store).ibi.units == "s"


def test_features_say_so_before_they_widen(bsdtw, store, monkeypatch):
    assert "holds 10 features" not in bsdtw("features", store, "--family", "duration").stderr
    with monkeypatch.context() as patch:
        patch.setattr(execution, "run", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        notice = bsdtw("features", store, status=130).stderr
    assert all(words in notice for words in ("holds 10 features", "all 865", "--family duration"))


def test_netcdf_and_library_versions(store, tmp_path):
    opened = bsdtw_dask.open_results(store)
    assert opened.libraries["numpy"] == np.__version__
    opened.to_netcdf(tmp_path / "r.nc")
    with xr.open_dataset(tmp_path / "r.nc") as saved:
        np.testing.assert_array_equal(saved.ibi, opened.ibi)
        assert list(dict.fromkeys(saved.ward.values)) == ["north", "southwing", ""]
        assert json.loads(saved.settings)["method"] == "boosted"


def test_a_dataset_that_was_changed_in_memory_is_refused(store):
    opened = bsdtw_dask.open_results(store)
    assert len(everything(opened.load())) == opened.sizes["beat"]
    opened.quality[:5] = 0
    for changed in (opened, bsdtw_dask.open_results(store).assign(age=opened.age + 1)):
        with pytest.raises(InputError, match="was changed or dropped in this dataset"):
            bsdtw_dask.windows(changed)


def test_a_recording_on_which_the_engine_fails_does_so_alone_and_is_tried_again(
    bsdtw, files, tmp_path, monkeypatch
):
    store, run, calls = tmp_path / "r.zarr", beats_table.run_stretches, itertools.count()
    with monkeypatch.context() as patch:
        patch.setattr(beats_table, "run_stretches", lambda *a: run(*a) if next(calls) else 1 / 0)
        assert "r005, PLETH: ZeroDivisionError" in bsdtw("run", files, "-o", store, status=1).stderr
    assert everything(store, "recordings").status.tolist() == ["failed", "ok", "ok", "ok"]
    assert "1 channels in" in bsdtw("run", files, "-o", store).stdout
    assert set(everything(store, "recordings").status) == {"ok"}
