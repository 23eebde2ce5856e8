"""The faults of the random histories, at every step of the changes where they matter most."""

import contextlib
import random
from pathlib import Path

import dask.config
import numpy as np
import pytest
import xarray as xr

import bsdtw_dask
from bsdtw_dask.dataflow import transaction
from bsdtw_dask.storage import manifests
from tests.faults import Disk, dying_after
from tests.helpers import assert_same_store, write_recordings


@pytest.fixture
def disk(tmp_path):
    if not Path("/proc/self/fd").exists():
        pytest.skip("the test's disk needs Linux")
    disk = Disk(tmp_path.resolve() / "disk", tmp_path / "inodes")
    with disk.recording(), dask.config.set(scheduler="synchronous"), contextlib.closing(disk):
        yield disk


@pytest.mark.parametrize("steps", [3, 5, 7, 9, 12, 40, np.inf])
def test_a_first_run_resumes_after_a_power_cut(bsdtw, disk, tmp_path, steps):
    files, store = (
        write_recordings(tmp_path / "files", 2, seconds=20),
        disk.folder / "new" / "r.zarr",
    )
    bsdtw("run", files, "-o", tmp_path / "clean.zarr")
    with dying_after(steps):
        bsdtw("run", files, "-o", store)
    disk.cut_power(random.Random(steps))
    if steps < np.inf:
        bsdtw("run", files, "-o", store)
    bsdtw("check", store)
    assert_same_store(store, tmp_path / "clean.zarr")


def test_the_disk_would_notice_a_missing_flush(bsdtw, disk, tmp_path, monkeypatch):
    monkeypatch.setattr("bsdtw_dask.cohort.intake.reading.flush_signals", lambda *_: None)
    bsdtw("run", write_recordings(tmp_path / "files", 4, seconds=20), "-o", disk.folder / "r.zarr")
    disk.cut_power(random.Random(0))
    assert "the signal PLETH" in bsdtw("check", disk.folder / "r.zarr", status=1).stderr


def test_of_two_writers_who_both_hold_the_lock_one_commits(bsdtw, tmp_path, monkeypatch):
    folders = [write_recordings(tmp_path / str(k), 1, first=k) for k in (0, 2)]
    bsdtw("run", folders[0], "-o", store := tmp_path / "r.zarr")
    monkeypatch.setattr(transaction, "Lock", contextlib.nullcontext)
    create, rivals = manifests.Manifest.create, ["r000"]

    def after_a_rival(*given):
        while rivals:
            bsdtw_dask.remove(store, recording=rivals.pop())
        create(*given)

    monkeypatch.setattr(manifests.Manifest, "create", after_a_rival)
    assert "another run changed it" in bsdtw("run", folders[1], "-o", store, status=2).stderr
    assert bsdtw_dask.recordings(store).sizes["series"] == 0
    bsdtw("run", folders[1], "-o", store)
    bsdtw("check", store)
    assert {*xr.open_zarr(store).recording.values} == {"r002"}
