"""A withdrawal erases samples under any name, and no later table, file or damage undoes it."""

import os
import shutil

import numpy as np
import pytest

import bsdtw_dask
from bsdtw_dask import InputError
from tests.dataflow.stays.archive import (
    assert_beats_of,
    edits,
    exclude,
    owners,
    pulse,
    rows,
    run,
    save,
    seeds_in,
    stamped,
    stamps,
)
from tests.helpers import parts_of, rewrite, text_in

SHARED = np.append(pulse(30, 1), pulse(30, 2))
TABLE = ("bed1", "zorro", 0, 30), ("bed1", "bobby", 30, None)


@pytest.fixture
def shared(by_bed, archive):
    file = save(archive / "bed1/a.npz", SHARED)
    by_bed(*TABLE)
    return file


@pytest.mark.parametrize("first", [[], [("bed1", "cyril", 0, 30)], [("bed1", "bobby", 0, 30)]])
def test_whatever_later_admissions_say(by_bed, shared, store, first):
    bsdtw_dask.withdraw(store, "zorro")
    for more in ([], ["--refresh"], ["--overwrite"]):
        os.utime(shared, (1e9 + len(more), 1e9))
        by_bed(*first, TABLE[1], ("bed2", "zorro", 30, None), more=more)
        assert (owners(store), seeds_in(store)) == ({"bobby": {2: 30}}, {2})


@pytest.mark.parametrize("how", ["clock", "bed", "copy"])
def test_wherever_and_whenever_their_file_turns_up(by_bed, shared, archive, store, how):
    bsdtw_dask.withdraw(store, "zorro")
    if how == "bed":
        shared.unlink()
    file = shared if how == "clock" else archive / "bed2/other.npz"
    save(file, np.append(SHARED, pulse(20, 2)), 3600 * (how == "clock"))
    by_bed(TABLE[1], ("bed2", "bobby", 0, None), more=["--refresh"])
    assert (owners(store), seeds_in(store)) == ({"bobby": {2: 50}}, {2})


def test_a_misfiled_file_goes_once_it_is_moved_to_them(by_folder, archive, store):
    save(archive / "bobby/a.npz", pulse(30, 2))
    misfiled = save(archive / "bobby/b.npz", pulse(30, 1), 30)
    save(archive / "zorro/a.npz", pulse(30, 3))
    by_folder("--join")
    bsdtw_dask.withdraw(store, "zorro")
    misfiled.rename(archive / "zorro/b.npz")
    assert by_folder()["withdrawn"] == ["zorro/a.npz", "zorro/b.npz"]
    assert (seeds_in(store), "zorro" in text_in(store)) == ({2}, False)
    assert_beats_of(store, "bobby", pulse(30, 2))


def test_a_tag_that_has_them_under_another_name_and_path(bsdtw, by_bed, archive, store, tmp_path):
    save(archive / "bed1/a.npz", SHARED[:1200])
    by_bed(("bed1", "bobby", 0, None))
    bsdtw("tag", store, "paper")
    (archive / "bed1/a.npz").unlink()
    save(archive / "bed1/b.npz", SHARED)
    by_bed(*TABLE, more=["--overwrite"])
    bsdtw_dask.withdraw(store, "zorro")
    assert (seeds_in(store), owners(store, "paper")) == ({2}, {})
    assert "is called after" in bsdtw("tag", store, "after-bobby-came", status=2).stderr


@pytest.mark.parametrize("join", ["--join", "--no-join"])
def test_no_path_and_no_channel_keeps_their_name(bsdtw, by_bed, archive, store, join):
    def write(seconds):
        rows = np.column_stack([1710403200 + np.arange(len(SHARED)) / 25, SHARED])[: 25 * seconds]
        np.savetxt(archive / "bed1/MRN4711_0800.csv", rows, "%.2f", ",")

    (archive / "bed1").mkdir(parents=True)
    write(50)
    (archive / "bed1/mrn4711-broken.npz").write_text("half")
    table = ("bed1", "MRN4711", 0, 30), TABLE[1]
    by_bed(*table, more=[join], status=1)
    exclude(
        store, rows(store, "select recording from recordings where subject = 'bobby'")[0][0], 5, 9
    )
    bsdtw("tag", store, "paper")
    bsdtw_dask.withdraw(store, "MRN4711")
    assert "mrn4711" not in text_in(store).lower()
    assert owners(store, "paper") == {"bobby": {2: 20}}
    write(60)
    assert by_bed(*table, more=[join], status=1)["grown"] == ["bed1/MRN4711_0800.csv"]
    assert "mrn4711" not in text_in(store).lower()
    assert (owners(store), [edit[1:] for edit in edits(store)]) == ({"bobby": {2: 30}}, [[5, 9]])


def test_without_a_layout_any_file_that_is_called_after_them(bsdtw, archive, store):
    for seed, name in enumerate(("p017", "p0170", "p017-day")):
        save(archive / f"{name}.npz", pulse(30, seed))
    run(bsdtw, archive.parent)
    bsdtw_dask.withdraw(store, "p017")
    for seed, name in enumerate(("p017-night", "night_P017", "p017/a"), 3):
        save(archive / f"{name}.npz", pulse(30, seed))
    assert len(run(bsdtw, archive.parent)["withdrawn"]) == 5
    assert seeds_in(store) == {1}


def test_samples_in_doubt_that_may_be_theirs_come_back_if_they_are_not(by_bed, archive, store):
    stamped(archive / "bed1/a.csv", SHARED, stamps("2024-03-14 09:00", 60))
    by_bed(*TABLE, status=1)
    bsdtw_dask.withdraw(store, "zorro")
    assert seeds_in(store) == set()
    by_bed(*TABLE, more=["--timezone", "Europe/Berlin"])
    assert (owners(store), seeds_in(store)) == ({"bobby": {2: 30}}, {2})


def test_signals_that_are_away(bsdtw, shared, store, tmp_path):
    (store / "cohort").rename(tmp_path / "away")
    for _ in range(2):
        assert "put it back" in bsdtw("withdraw", store, "--subject", "zorro", status=1).stderr
    with pytest.raises(InputError, match="put it back"):
        bsdtw_dask.withdraw(store, "zorro")
    assert rows(store, "select subject from recordings") == [["bobby"]]
    (tmp_path / "away").rename(store / "cohort")
    bsdtw("withdraw", store, "--subject", "zorro")
    assert (seeds_in(store), "zorro" in text_in(store)) == ({2}, False)


def test_signals_in_a_separate_cohort_store(bsdtw, archive, store, tmp_path):
    for seed, name in enumerate(("case1", "case2"), 1):
        save(archive / f"{name}.npz", pulse(30, seed))
    bsdtw("ingest", archive, "-o", cohort := tmp_path / "c.zarr")
    (table := tmp_path / "t.csv").write_text("recording,subject\ncase1,zorro\ncase2,bobby\n")
    bsdtw("run", cohort, "-o", store, "--metadata", table)
    cohort.rename(tmp_path / "away")
    assert "which is gone" in bsdtw("withdraw", store, "--subject", "zorro", status=1).stderr
    (tmp_path / "away").rename(cohort)
    bsdtw("withdraw", store, "--subject", "zorro")
    bsdtw("ingest", archive, "-o", cohort)
    assert (seeds_in(cohort), rows(store, "select subject from recordings")) == ({2}, [["bobby"]])
    bsdtw("withdraw", store, "--subject", "zorro", "--undo")
    assert bsdtw_dask.ingest(archive, cohort).recordings == ["case1", "case2"]


@pytest.mark.parametrize("what", ["signal", "beats"])
def test_damage_does_not_stop_it_and_is_still_known(bsdtw, shared, store, monkeypatch, what):
    damaged = next(store.glob("cohort/signals/*/c/0")) if what == "signal" else parts_of(store)[0]
    assert len({*parts_of(store)}) == 1
    rewrite(damaged, damaged.read_bytes()[:-9])
    bsdtw("withdraw", store, "--subject", "zorro")
    assert (damaged.exists(), "zorro" in text_in(store)) == (False, False)
    bsdtw("check", store, status=1)
    bsdtw("upgrade", store)
    assert (owners(store), seeds_in(store)) == ({"bobby": {2: 30}}, {2})
    assert_beats_of(store, "bobby", pulse(30, 2))
    bsdtw("check", store)


def test_a_copy_of_the_store_from_before_is_no_way_back(bsdtw, shared, store, tmp_path):
    earlier = shutil.copytree(store, tmp_path / "earlier.zarr")
    bsdtw_dask.withdraw(store, "zorro")
    bsdtw("merge", earlier, "-o", store)
    assert (owners(store), seeds_in(store)) == ({"bobby": {2: 30}}, {2})
