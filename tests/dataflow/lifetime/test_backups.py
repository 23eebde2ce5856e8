"""Copies that are made while a store changes, and damage that only a tag has."""

import itertools
import shutil

import numpy as np
import pytest

import bsdtw_dask
from bsdtw_dask import InputError
from bsdtw_dask.commands.check import check
from bsdtw_dask.io.location import Location
from tests.helpers import contents, everything, parts_of, rewrite, text_in, write_recordings

FOLDERS = ("cohort/catalogue", "cohort/signals", "manifests", "snapshots", "tables", "zarr.json")


def copied(before, after, early, target):
    """A copy that took the `early` folders before a commit, and all else after it."""
    shutil.copytree(after, target)
    for name in early:
        if (target / name).is_dir():
            shutil.rmtree(target / name)
        (shutil.copytree if (before / name).is_dir() else shutil.copy)(before / name, target / name)
    return target


def test_a_copy_of_any_mix_of_two_commits_becomes_one_of_them(bsdtw, store, files, tmp_path):
    bsdtw_dask.edit(store, {"recording": "r005", "start": 9, "stop": 20, "action": "delete"})
    bsdtw("tag", store, "paper")
    shutil.copytree(store, before := tmp_path / "before")
    bsdtw("run", write_recordings(files, 1, first=9), "-o", store)
    old, new = everything(before), everything(store)
    mixes = [*itertools.combinations(FOLDERS, 1), *itertools.combinations(FOLDERS, 5)]
    mixes += [FOLDERS[:count] for count in (2, 3, 4)]
    for number, early in enumerate(mixes):
        copy = copied(before, store, early, tmp_path / f"copy{number}")
        assert bsdtw_dask.upgrade(copy) == {}, early
        assert check(Location.of(copy)) == [], early
        knows_of_it = not {"manifests", "zarr.json"} <= {*early}
        has_its_lists = not {"cohort/catalogue", "snapshots"} & {*early}
        assert everything(copy).equals(new if knows_of_it and has_its_lists else old), early
        assert everything(bsdtw_dask.open_results(copy, at="paper")).equals(old), early
    bsdtw("run", files, "-o", copy)
    assert everything(copy).equals(new)


def test_a_reader_never_takes_an_earlier_commit_for_the_latest(store):
    bsdtw_dask.edit(store, {"recording": "r005", "start": 9, "stop": 20, "action": "delete"})
    max(store.glob("manifests/*")).unlink()
    for read in (bsdtw_dask.open_results, bsdtw_dask.open_cohort):
        with pytest.raises(InputError, match=r"manifest 3 is lost.*bsdtw upgrade"):
            read(store)
    bsdtw_dask.upgrade(store)
    assert len(bsdtw_dask.edit(store)) == 1


def test_a_withdrawal_holds_in_a_copy_that_has_the_tags_from_before_it(bsdtw, store, tmp_path):
    bsdtw("tag", store, "paper")
    shutil.copytree(store, copy := tmp_path / "copy")
    bsdtw("withdraw", store, "--subject", "r006")
    shutil.copytree(store, copy, dirs_exist_ok=True, ignore=shutil.ignore_patterns("manifests"))
    bsdtw("upgrade", copy)
    assert "r006" not in text_in(copy)
    assert everything(bsdtw_dask.open_results(copy, at="paper")).equals(everything(store))


def test_a_copy_without_a_whole_commit_is_left_alone(bsdtw, store, tmp_path):
    shutil.copytree(store, before := tmp_path / "before")
    bsdtw("remove", store, "--recording", "r006")
    held = contents(copy := copied(before, store, ["cohort/catalogue"], tmp_path / "copy"))
    assert "none of its commits is whole" in bsdtw("upgrade", copy, status=2).stderr
    assert contents(copy) == held


def test_a_corrupt_list_never_undoes_a_commit(bsdtw, store):
    bsdtw_dask.edit(store, {"recording": "r005", "start": 9, "stop": 20, "action": "delete"})
    rewrite(max(store.glob("snapshots/3-*.json")), 10)
    held = contents(store)
    assert "corrupt" in bsdtw("upgrade", store, status=2).stderr
    assert contents(store) == held


def test_no_earlier_commit_keeps_what_a_subject_table_no_longer_says(bsdtw, store, files, table):
    bsdtw("run", files, "-o", store, *table("subject,age\nr005,61\nr006,72\n"))
    assert "southwing" not in text_in(store)


@pytest.fixture
def replaced(bsdtw, store, files):
    """The parts of the beats and features of r008, which then only the tag `paper` has."""
    bsdtw("tag", store, "paper")
    parts = {kind: parts_of(store, kind)[-1] for kind in ("beats", "duration")}
    np.savez(files / "r008.npz", fs=50, PLETH=bsdtw_dask.simulate(30, 50).samples)
    bsdtw("run", files / "r008.npz", "-o", store, "--refresh")
    bsdtw("features", store, "--family", "duration")
    return parts


@pytest.mark.parametrize("kind", ["beats", "duration"])
def test_what_only_a_tag_has_is_repaired(bsdtw, store, replaced, kind):
    def tables():
        opened = [bsdtw_dask.open_results(store, at=at) for at in (None, "paper")]
        return [everything(one, name) for one in opened for name in ("beats", "features")]

    whole = tables()
    rewrite(replaced[kind], 60)
    assert "in the tag paper" in bsdtw("check", store, status=1).stderr
    bsdtw("upgrade", store)
    bsdtw("check", store)
    assert all(one.equals(other) for one, other in zip(tables(), whole, strict=True))


def test_a_tag_never_gets_the_beats_of_another_algorithm(bsdtw, store, replaced, monkeypatch):
    rewrite(replaced["beats"], 60)
    monkeypatch.setattr("bsdtw_dask.version.ALGORITHM_VERSION", 99)
    assert "in the tag paper, damaged rows of beats" in bsdtw("upgrade", store, status=1).stderr
    assert "in the tag paper" in bsdtw("check", store, status=1).stderr
