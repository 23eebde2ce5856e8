"""The same samples count once, however their files are copied, moved, grown or cut."""

import shutil

import numpy as np
import pytest

import bsdtw_dask
from bsdtw_dask.storage.signals.probes import Prober, probes_of
from tests.dataflow.stays.archive import (
    FS,
    assert_beats_of,
    edits,
    exclude,
    owners,
    pulse,
    rows,
    run,
    save,
    seeds_in,
)


@pytest.mark.parametrize("size", [1, 100, 129, 5000])
def test_probes_do_not_depend_on_the_blocks_and_grow_with_the_signal(size):
    samples, prober = pulse(90), Prober()
    for first in range(0, len(samples), size):
        prober.append(samples[first : first + size])
    whole, begun = (probes_of(lambda a, b: samples[a:b], length) for length in (len(samples), 700))
    assert list(whole) == [0, 128, 256, 512, 1024, 2048]
    assert prober.probes == whole
    assert begun == {place: whole[place] for place in (0, 128, 256, 512)}


def test_probes_never_change_since_stores_hold_them():
    assert probes_of(lambda a, b: np.arange(a, b, dtype=float), 128) == {0: 404176297495844285}


@pytest.mark.parametrize("join", ["--join", "--no-join"])
def test_the_archive_moves_while_a_file_grows(bsdtw, archive, store, join):
    save(archive.with_name("old") / "p1/a.npz", pulse(90, 1)[:1000])
    bsdtw("run", archive.with_name("old"), "-o", store, "--layout", "{subject}/*", join)
    exclude(store, name := "p1" if join == "--join" else "p1/a", 5, 9)
    archive.with_name("old").rename(archive)
    save(archive / "p1/a.npz", pulse(90, 1))
    assert run(bsdtw, archive.parent)["grown"] == ["p1/a.npz"]
    assert (owners(store), edits(store)) == ({"p1": {1: 90}}, [[name, 5, 9]])


def test_a_file_grows_and_is_rotated(by_folder, archive, store):
    save(log := archive / "p1/log.npz", pulse(60, 1)[:1000], None)
    by_folder()
    exclude(store, "p1/log", 5, 9)
    save(archive / "p1/log.1.npz", pulse(60, 1), None)
    save(log, pulse(30, 2), None)
    by_folder()
    assert (owners(store), edits(store)) == ({"p1": {1: 60, 2: 30}}, [["p1/log.1", 5, 9]])


def test_two_files_swap_their_names(bsdtw, archive, store):
    for seeds in ((1, 2), (2, 1)):
        for name, seed in zip(("p1", "p2"), seeds, strict=True):
            save(archive / f"{name}.npz", pulse(30, seed))
        run(bsdtw, archive.parent)
        if seeds == (1, 2):
            exclude(store, "p1", 5, 9)
    assert (owners(store), edits(store)) == ({"p1": {2: 30}, "p2": {1: 30}}, [["p2", 5, 9]])
    bsdtw_dask.edit(store, undo=1)
    assert_beats_of(store, "p2", pulse(30, 1))


@pytest.mark.parametrize("layout", ["", "{subject}/*"])
def test_a_copy_counts_once_and_leaves_with_its_file(bsdtw, archive, store, layout):
    save(archive / "p1/night.npz", pulse(60, 1))
    run(bsdtw, archive.parent, "--layout", layout)
    ((name,),) = rows(store, "select recording from recordings")
    shutil.copy(archive / "p1/night.npz", archive / "p1/a.npz")
    save(archive / "p1/half.npz", pulse(60, 1)[:700])
    assert run(bsdtw, archive.parent)["skipped"] == ["p1/a.npz", "p1/half.npz"]
    assert rows(store, "select distinct recording from beats") == [[name]]
    (archive / "p1/half.npz").unlink()
    run(bsdtw, archive.parent)
    assert rows(store, "select status from recordings order by 1") == [["ok"], ["skipped"]]
    bsdtw_dask.remove(store, recording=name)
    assert (seeds_in(store), rows(store, "from recordings")) == (set(), [])


def test_a_copy_with_another_clock_is_a_failure(by_folder, archive, store):
    save(archive / "p1/a.npz", pulse(30, 1))
    save(archive / "p1/b.npz", pulse(30, 1), 3600)
    assert "another start" in by_folder("--join", status=1)["reasons"]["p1/b.npz"]
    assert owners(store) == {"p1": {1: 30}}


def test_dead_lines_are_no_copies_of_each_other(by_folder, archive, store):
    for seed, subject in enumerate(("p1", "p2"), 1):
        save(archive / f"{subject}/a.npz", np.zeros(30 * FS))
        save(archive / f"{subject}/b.npz", pulse(30, seed), 30)
    by_folder("--join")
    bsdtw_dask.withdraw(store, "p1")
    by_folder()
    assert owners(store) == {"p2": {0: 30, 2: 30}}


@pytest.mark.parametrize("how", ["delete", "remove"])
def test_the_same_samples_under_two_subjects_are_nobodys_until_one_goes(
    bsdtw, by_folder, archive, store, how
):
    save(archive / "p1/a.npz", pulse(30, 1))
    misfiled = save(archive / "p1/b.npz", pulse(30, 2), 30)
    by_folder("--join")
    exclude(store, "p1", 35, 39)
    save(archive / "p2/b.npz", pulse(30, 2), 30)
    assert by_folder(status=1)["failed"] == ["p1/b.npz", "p2/b.npz"]
    assert (owners(store), edits(store)) == ({"p1": {1: 30}}, [])
    misfiled.unlink()
    by_folder() if how == "delete" else bsdtw("remove", store, "--file", "p1/b.npz")
    assert (owners(store), edits(store)) == ({"p1": {1: 30}, "p2": {2: 30}}, [["p2", 5, 9]])
    assert rows(store, "select recording, beats > 20 from recordings") == [
        ["p1", True],
        ["p2", True],
    ]


def test_one_file_is_taken_out_of_a_stay(bsdtw, by_folder, archive, store):
    for seed in (1, 2, 3):
        save(archive / f"p1/{seed}.npz", pulse(30, seed), 30 * seed)
    save(archive / "p2/1.npz", pulse(30, 4))
    by_folder("--join")
    exclude(store, "p1", 5, 9, note="unwanted")
    exclude(store, "p1", 25, 39)
    bsdtw("tag", store, "paper")
    assert "may mean any of" in bsdtw("remove", store, "--file", "1.npz", status=2).stderr
    assert "still exists" in bsdtw("remove", store, "--file", archive / "p1/1.npz").stderr
    assert (seeds_in(store), edits(store)) == ({2, 3, 4}, [["p1", 0, 9]])
    assert owners(store, "paper") == {"p2": {4: 30}}
    bsdtw_dask.edit(store, undo=2)
    assert_beats_of(store, "p1", np.append(pulse(30, 2), pulse(30, 3)))


@pytest.mark.parametrize("error", [0, 0.4])
def test_files_that_overlap_count_once_without_being_joined(by_folder, archive, store, error):
    whole = pulse(90, 1)
    save(archive / "p1/b.npz", whole[40 * FS :], 40 + error)
    by_folder()
    exclude(store, "p1/b", 10, 30)
    save(archive / "p1/a.npz", whole[: 60 * FS])
    save(archive / "p1/within.npz", whole[10 * FS : 30 * FS], 10)
    save(archive / "p1/other_finger.npz", pulse(30, 2), 20)
    by_folder()
    assert owners(store) == {"p1": {1: 90, 2: 30}}
    assert edits(store) == [["p1/a", 50, 60], ["p1/b", 0, 10]]
    bsdtw_dask.edit(store, undo=1)
    assert_beats_of(store, "p1/b", whole[60 * FS :])
