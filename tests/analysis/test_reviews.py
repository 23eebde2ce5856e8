"""The numbers of edits, the mark that a recording was reviewed, and time that was excluded."""

import numpy as np
import pytest

import bsdtw_dask
from bsdtw_dask import InputError

FS = 50


def save(file, seconds=60, seed=0, start=0, samples=None):
    file.parent.mkdir(parents=True, exist_ok=True)
    samples = bsdtw_dask.simulate(seconds, FS, seed=seed).samples if samples is None else samples
    np.savez(file, fs=FS, PLETH=samples, start_time=1710410400 + start)


@pytest.fixture
def files(tmp_path):
    save(tmp_path / "files/a.npz", seed=1)
    save(tmp_path / "files/b.npz", seed=2)
    (tmp_path / "files/broken.edf").write_text("nonsense")
    return tmp_path / "files"


@pytest.fixture
def store(files, tmp_path):
    bsdtw_dask.run(files, tmp_path / "r.zarr")
    return tmp_path / "r.zarr"


def exclude(store, name, start=1, stop=2):
    line = {"recording": name, "start": start, "stop": stop, "action": "exclude"}
    return bsdtw_dask.edit(store, line).number.max()


def review(store, *names):
    bsdtw_dask.edit(store, [{"recording": name, "action": "review"} for name in names])


def reviewed(store):
    table = bsdtw_dask.recordings(store)
    return table.recording[table.reviewed].values.tolist()


def test_the_number_of_an_edit_is_never_used_again(bsdtw, files, store):
    bsdtw_dask.edit(store, undo=exclude(store, "a"))
    assert exclude(store, "b") == 2
    assert "edit 1 is already undone" in bsdtw("edit", store, "--undo", 1, status=2).stderr
    with pytest.raises(InputError, match="there is no edit 3"):
        bsdtw_dask.edit(store, undo=3)
    bsdtw_dask.remove(store, recording="b")
    bsdtw_dask.run(files, store, overwrite=True)
    assert exclude(store, "a") == 3


def test_nor_does_a_merge_use_one_again(bsdtw, store, tmp_path):
    for name in ("a", "b"):
        number = exclude(store, name)
        bsdtw("merge", store, "-o", merged := tmp_path / "m.zarr")
        assert bsdtw_dask.edit(merged).number.tolist() == [number]
        bsdtw_dask.edit(store, undo=number)
        bsdtw("merge", store, "-o", merged)


def test_a_review_changes_no_beat_and_lasts(bsdtw, files, store, tmp_path):
    before = bsdtw_dask.query(store, "from beats")
    for _ in range(2):
        review(store, "a", "broken")
    assert bsdtw_dask.query(store, "from beats").equals(before)
    assert bsdtw_dask.recordings(store).edits.sum() == 0
    for options in ({}, {"refresh": True}, {"overwrite": True}):
        bsdtw_dask.run(files, store, **options)
        assert (reviewed(store), len(bsdtw_dask.edit(store))) == (["a", "broken"], 2)
    bsdtw("merge", store, "-o", tmp_path / "m.zarr", "--prefix", "x-")
    assert reviewed(tmp_path / "m.zarr") == ["x-a", "x-broken"]
    bsdtw("export", store, "--table", "edits", "-o", tmp_path / "edits.csv")
    bsdtw_dask.edit(store, undo=[1, 2])
    assert reviewed(store) == []
    bsdtw_dask.edit(store, tmp_path / "edits.csv")
    assert reviewed(store) == ["a", "broken"]


def test_other_samples_are_not_reviewed(files, store):
    review(store, "a", "b", "broken")
    save(files / "a.npz", seed=3)
    (files / "broken.edf").write_text("0       " + 300 * " ")
    bsdtw_dask.run(files, store, refresh=True)
    assert "a" not in reviewed(store)
    review(store, "a")
    assert reviewed(store)[:2] == ["a", "b"]


def test_a_stay_that_grows_must_be_reviewed_again(tmp_path):
    def run():
        bsdtw_dask.run(tmp_path / "files", store, layout="{subject}/*", join=True)

    store = tmp_path / "r.zarr"
    save(tmp_path / "files/p1/1.npz", seed=1)
    save(tmp_path / "files/p1/3.npz", seed=3, start=200)
    run()
    review(store, "p1")
    save(tmp_path / "files/p1/2.npz", seed=2, start=100)
    run()
    assert reviewed(store) == []
    review(store, "p1")
    bsdtw_dask.remove(store, file="2.npz")
    assert reviewed(store) == ["p1"]


def test_excluded_time_is_no_noise(tmp_path):
    samples = bsdtw_dask.simulate(200, FS).samples
    samples[20 * FS : 60 * FS] = np.random.default_rng(0).normal(size=40 * FS)
    samples[100 * FS : 120 * FS] = np.nan
    samples[160 * FS : 180 * FS] = np.random.default_rng(1).normal(size=20 * FS)
    save(tmp_path / "a.npz", samples=samples)
    bsdtw_dask.run(tmp_path / "a.npz", store := tmp_path / "r.zarr")

    def seconds():
        table = bsdtw_dask.recordings(store)
        return {n: 200 * table[n].item() for n in ("usable", "noise", "missing", "excluded")}

    before = seconds()
    exclude(store, "a", 10, 70)
    exclude(store, "a", 101, 119)
    after = seconds()
    assert sum(after.values()) == pytest.approx(sum(before.values()))
    assert after["missing"] == before["missing"] > 19
    assert after["excluded"] == pytest.approx(60, abs=3)
    assert after["noise"] == pytest.approx(before["noise"] - 40, abs=4)
