"""Taking recordings out of a store."""

import json
import shutil

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray as xr

import bsdtw_dask
from bsdtw_dask import InputError
from bsdtw_dask.storage.results import Results
from tests.faults import at_step, dying_after
from tests.helpers import contents, everything, parts_of, text_in


def test_a_withdrawal_erases_everything_and_says_what_remains(bsdtw, store):
    opened, features = bsdtw_dask.open_results(store), everything(store, "features")
    assert all(word in text_in(store) for word in ("r006", "southwing"))
    assert "r006.npz still exists" in bsdtw("remove", store, "--subject", "r006").stderr
    assert not any(word in text_in(store) for word in ("r006", "southwing"))
    arrays = store.glob("cohort/signals/*/zarr.json")
    assert [json.loads(file.read_text())["shape"] for file in arrays] == [[3 * 3000]]
    rows = sum(pq.read_metadata(file).num_rows for file in store.glob("tables/*"))
    tables = Results.of(store).snapshot.tables.values()
    derived = sum(sum(t.slices.column("rows")) for t in tables if t.parts.is_derived)
    assert rows == 2 * len(everything(store)) + derived, "its rows are in no part"
    assert {len(table.slices) for table in tables} == {3}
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


def test_the_rows_of_a_recording_go_from_whichever_page_has_them(
    bsdtw, files, tmp_path, monkeypatch
):
    monkeypatch.setattr("bsdtw_dask.storage.pages.PAGE_ROWS", 2)
    bsdtw("run", files, "-o", store := tmp_path / "twins.zarr")
    for name, keys in (("r005", 3), ("r007", 2)):
        bsdtw_dask.remove(store, recording=name)
        assert {len(table.slices) for table in Results.of(store).snapshot.tables.values()} == {keys}
        bsdtw("check", store)


@pytest.mark.parametrize("change", ["remove", "replace"])
def test_one_recording_changes_only_its_own_parts_and_readers_go_on(
    bsdtw, store, files, change, monkeypatch
):
    monkeypatch.setattr("bsdtw_dask.tables.opened.CHUNK_BEATS", 1)
    opened, before, held = bsdtw_dask.open_results(store), everything(store), parts_of(store)
    assert held[0] == held[1] != held[2] == held[3]
    if change == "remove":
        bsdtw("remove", store, "--recording", "r006")
    else:
        np.savez(files / "r006.npz", fs=50, PLETH=bsdtw_dask.simulate(30, 50).samples)
        bsdtw("run", files / "r006.npz", "-o", store, "--refresh")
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
