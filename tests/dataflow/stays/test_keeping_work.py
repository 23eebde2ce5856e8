"""No accident loses a reviewer's edits, or takes beats away."""

import numpy as np
import pytest

import bsdtw_dask
from tests.dataflow.stays.archive import edits, exclude, owners, pulse, rows, run, save
from tests.helpers import text_in

MOVED = ("bed1", "p1", 0, 30), ("bed2", "p1", 30, None)


@pytest.fixture
def moved(by_bed, archive, store):
    save(archive / "bed1/a.npz", pulse(30, 1))
    save(archive / "bed2/a.npz", pulse(30, 2), 30)
    by_bed(*MOVED)
    exclude(store, "p1", 35, 39, note="coughing")


def test_a_table_that_lacks_a_row_takes_no_beats_away(
    bsdtw, by_bed, moved, archive, store, tmp_path
):
    assert by_bed(MOVED[0])["removed"] == []
    said = bsdtw("run", archive, "-o", store, "--admissions", tmp_path / "beds.csv").stderr
    assert "lacks 1 earlier admissions" in said
    assert (owners(store), edits(store)) == ({"p1": {1: 30, 2: 30}}, [["p1", 35, 39]])
    save(archive / "bed2/b.npz", pulse(30, 3), 99)
    by_bed(MOVED[0], ("bed2", "p3", 99, None))
    assert owners(store) == {"p1": {1: 30, 2: 30}, "p3": {3: 30}}


def test_a_row_that_is_corrected_is_not_lacking(by_bed, moved, store):
    by_bed(MOVED[0], ("bed3", "p1", 30, None))
    assert owners(store) == {"p1": {1: 30}}
    by_bed(("bed1", "p9", 0, 30))
    assert owners(store) == {"p9": {1: 30}}


def test_edits_wait_while_their_samples_are_nobodys(bsdtw, by_bed, moved, store):
    by_bed(MOVED[0], more=["--refresh"])
    assert (owners(store), edits(store)) == ({"p1": {1: 30}}, [])
    exclude(store, "p1", 1, 2)
    by_bed(MOVED[0], more=["--overwrite"])
    by_bed(MOVED[0], ("bed2", "p2", 33, None))
    assert rows(store, "select number, recording, start, note from edits order by 1") == [
        [1, "p2", 2, "coughing"],
        [2, "p1", 1, ""],
    ]
    assert rows(
        store, "select count(*) > 2 from beats where artefact = 'excluded' and subject = 'p2'"
    ) == [[True]]


def test_a_waiting_edit_is_erased_with_its_samples(bsdtw, by_bed, moved, store):
    bsdtw("tag", store, "paper")
    by_bed(MOVED[0], more=["--refresh"])
    bsdtw_dask.withdraw(store, "p1")
    assert "coughing" not in text_in(store)


def test_edits_follow_a_file_whose_clock_is_corrected(by_folder, archive, store):
    save(archive / "p1/a.npz", pulse(30, 1))
    save(archive / "p1/b.npz", pulse(30, 2), 100)
    by_folder("--join")
    exclude(store, "p1", 25, 109)
    for start, expected in ((30, [[25, 39]]), (-50, [[0, 9], [75, 80]])):
        save(archive / "p1/b.npz", pulse(30, 2), start)
        by_folder("--refresh")
        assert [edit[1:] for edit in edits(store)] == expected
    assert rows(store, "select warnings is null from recordings") == [[True]]


def test_an_edit_of_a_channel_that_is_called_after_its_file(by_folder, archive, store):
    (archive / "p1").mkdir(parents=True)
    np.savetxt(
        archive / "p1/ppg_08.csv",
        np.column_stack([1.7e9 + np.arange(750) / 25, pulse(30)]),
        "%.2f",
        ",",
    )
    by_folder()
    bsdtw_dask.edit(store, {"recording": "p1/ppg_08", "action": "add", "start": 7.25})
    by_folder("--join")
    assert rows(store, "select recording, channel, start from edits") == [["p1", "PPG", 7.25]]


def test_results_of_a_separate_cohort_keep_their_edits_too(bsdtw, archive, store, tmp_path):
    cohort = tmp_path / "c.zarr"
    save(archive / "p1/a.npz", pulse(30, 1))
    bsdtw_dask.detect_cohort(
        bsdtw_dask.ingest(archive, cohort, layout="{subject}/*", join=True), store
    )
    exclude(store, "p1", 5, 9)
    (archive / "p1").rename(archive / "p2")
    save(archive / "p2/early.npz", pulse(30, 2), -30)
    bsdtw_dask.ingest(archive, cohort)
    assert "would drop p1" in bsdtw("run", cohort, "-o", store, "--overwrite", status=2).stderr
    bsdtw("run", cohort, "-o", store, "--refresh")
    assert edits(store) == [["p2", 35, 39]]


def test_an_overwrite_keeps_a_file_that_is_cut_short_or_unreadable(bsdtw, archive, store):
    for seed, name in enumerate("ab"):
        save(archive / f"{name}.npz", pulse(60, seed))
    run(bsdtw, archive.parent)
    save(archive / "a.npz", pulse(60)[:700])
    (archive / "b.npz").write_text("half")
    assert run(bsdtw, archive.parent, "--overwrite", status=1)["failed"] == ["a.npz", "b.npz"]
    assert owners(store) == {"a": {0: 60}, "b": {1: 60}}
