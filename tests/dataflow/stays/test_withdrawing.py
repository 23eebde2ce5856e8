"""A withdrawal lasts, and leaves neither a name nor a sample."""

import json
import shutil

import numpy as np
import pytest

import bsdtw_dask
from bsdtw_dask.storage.signals.writer import SignalWriter
from tests.dataflow.stays.archive import (
    FS,
    admissions,
    assert_beats_of,
    assert_same_tables,
    pulse,
    rows,
    run,
    save,
    seeds_in,
)
from tests.faults import dying_after
from tests.helpers import text_in


def subjects(store):
    return np.ravel(rows(store, "select distinct subject from recordings order by 1")).tolist()


@pytest.fixture
def written(monkeypatch):
    """Whose samples are written, even if they are deleted again."""
    seeds, append = set(), SignalWriter.append

    def watching(writer, samples):
        seeds.update((samples[~np.isnan(samples)] // 1000).tolist())
        append(writer, samples)

    monkeypatch.setattr(SignalWriter, "append", watching)
    return seeds


@pytest.mark.parametrize("join", ["--join", "--no-join"])
def test_their_files_stay_out_until_it_is_undone(bsdtw, archive, store, tmp_path, written, join):
    (table := tmp_path / "t.csv").write_text("subject,ward\nzorro,southwing\nbobby,north\n")
    options = "--layout", "{date}/{subject}/*", join, "--metadata", table
    save(archive / "mon/zorro/a.npz", pulse(30, 1))
    save(archive / "mon/bobby/a.npz", pulse(30, 2))
    run(bsdtw, tmp_path)
    bsdtw("tag", store, "before-the-layout")
    run(bsdtw, tmp_path, *options)
    bsdtw("withdraw", store, "--subject", "Zorro")
    save(archive / "tue/ZORRO/a.npz", pulse(40, 1), 30)
    written.clear()
    for more in ([], options, ["--overwrite"]):
        assert run(bsdtw, tmp_path, *more)["withdrawn"] == ["mon/zorro/a.npz", "tue/ZORRO/a.npz"]
        assert not any(word in text_in(store).lower() for word in ("zorro", "southwing"))
    assert (subjects(store), seeds_in(store), written) == (["bobby"], {2}, set())

    assert (
        "has not withdrawn"
        in bsdtw("withdraw", store, "--subject", "bobby", "--undo", status=2).stderr
    )
    bsdtw_dask.withdraw(store, "zorro", undo=True)
    assert len(run(bsdtw, tmp_path)["added"]) == 2


def test_without_a_layout_a_file_is_known_by_its_name_its_row_or_its_samples(
    bsdtw, archive, store, tmp_path
):
    for seed, name in enumerate(("zorro", "case7", "bobby")):
        save(archive / f"{name}.npz", pulse(30, seed))
    (table := tmp_path / "t.csv").write_text("file,subject\ncase7,quinn\ncase8,quinn\n")
    run(bsdtw, tmp_path, "--metadata", table)
    assert bsdtw_dask.withdraw(store, ["zorro", "quinn"]) == ["case7", "zorro"]
    save(archive / "later/zorro.npz", pulse(30, 4))
    save(archive / "case8_night2.npz", pulse(30, 5))
    shutil.copy(archive / "case7.npz", archive / "copy.npz")
    for _ in range(2):
        outcome = run(bsdtw, tmp_path)
        assert (len(outcome["withdrawn"]), outcome["added"], outcome["unchanged"]) == (5, [], 1)
    assert (subjects(store), seeds_in(store)) == (["bobby"], {2})
    assert not any(word in text_in(store) for word in ("zorro", "quinn", "case7", "case8"))


def test_a_name_that_the_store_does_not_know_is_kept_with_status_1(bsdtw, archive, store):
    save(archive / "p017.npz", pulse(30))
    run(bsdtw, archive.parent)
    said = bsdtw("withdraw", store, "--subject", "p018", "--json", status=1)
    assert json.loads(said.stdout)["unknown"] == ["p018"]
    assert "if you meant one of p017" in said.stderr
    save(archive / "p018.npz", pulse(30, 1))
    bsdtw("withdraw", store, "--subject", "p017", "--subject", "p018")
    assert run(bsdtw, archive.parent)["withdrawn"] == ["p017.npz", "p018.npz"]


@pytest.mark.parametrize(
    "order", ["into the one that has them", "into the other", "into a new one"]
)
def test_it_lasts_through_a_merge(bsdtw, archive, store, tmp_path, order):
    save(archive / "zorro.npz", pulse(30, 1))
    save(archive / "bobby.npz", pulse(30, 2))
    run(bsdtw, tmp_path)
    other = shutil.copytree(store, tmp_path / "other.zarr")
    bsdtw("tag", other, "paper")
    bsdtw("withdraw", store, "--subject", "zorro")
    output = {"into the one that has them": other, "into the other": store}.get(
        order, tmp_path / "new.zarr"
    )
    bsdtw("merge", other, store, "-o", output)
    bsdtw("run", archive, "-o", output)
    assert (subjects(output), seeds_in(output), "zorro" in text_in(output)) == (
        ["bobby"],
        {2},
        False,
    )


def test_results_follow_a_withdrawal_from_their_cohort_and_keep_their_own(bsdtw, archive, store):
    for seed, name in enumerate(("zorro", "quinn", "bobby")):
        save(archive / f"{name}.npz", pulse(30, seed))
    cohort = bsdtw_dask.ingest(archive, archive.parent / "c.zarr").path
    bsdtw_dask.detect_cohort(cohort, store)
    bsdtw_dask.withdraw(cohort, "zorro")
    bsdtw_dask.withdraw(store, "quinn")
    bsdtw_dask.detect_cohort(bsdtw_dask.ingest(archive, cohort), store)
    assert subjects(store) == ["bobby"]


def test_a_bed_that_they_share_with_others(bsdtw, archive, store, tmp_path, written):
    whole = np.concatenate([pulse(40, 2), pulse(60, 1), pulse(40, 3)])

    def night(seconds, *table, output=store):
        save(archive / "bed3.npz", whole[: seconds * FS])
        given = ("--admissions", admissions(tmp_path / "beds.csv", *table)) if table else ()
        bsdtw("run", archive, "-o", output, "--layout", "{bed}", "--join", *given)

    night(60, ("bed3", "bobby", 0, 50), ("bed3", "zorro", 50, None))
    bsdtw("tag", store, "wrong-table")
    early = ("bed3", "bobby", 0, 40), ("bed3", "zorro", 40, None)
    night(60, *early)
    bsdtw("tag", store, "right-table")
    other = shutil.copytree(store, tmp_path / "other.zarr")
    plan = bsdtw("withdraw", store, "--subject", "zorro", "--dry-run", "--json")
    assert (json.loads(plan.stdout)["removed"], "tags lose bobby" in plan.stderr) == (
        ["zorro"],
        True,
    )
    for step in range(0, 40, 13):
        with dying_after(step):
            bsdtw_dask.withdraw(store, "zorro")
    bsdtw("withdraw", store, "--subject", "zorro")
    assert bsdtw_dask.open_cohort(store, at="right-table").recordings == ["bobby"]
    assert bsdtw_dask.open_cohort(store, at="wrong-table").recordings == []
    bsdtw("merge", other, store, "-o", merged := tmp_path / "merged.zarr")

    written.clear()
    for output in (store, merged):
        night(80, output=output)
        night(
            120, *early, output=output
        )  # the table is late, so the next patient is taken for them
        night(140, early[0], ("bed3", "cyril", 100, None), output=output)
        assert (subjects(output), seeds_in(output), written) == (["bobby", "cyril"], {2, 3}, {3})
        assert "zorro" not in text_in(output)
        assert_beats_of(output, "cyril", pulse(40, 3))
        bsdtw("check", output)

    bsdtw("withdraw", store, "--subject", "zorro", "--undo")
    night(140)
    true = early[0], ("bed3", "zorro", 40, 100), ("bed3", "cyril", 100, None)
    night(140, *true, output=(once := tmp_path / "once.zarr"))
    assert_same_tables(store, once)


def test_one_recording_of_a_stay_is_removed_with_its_samples(bsdtw, archive, store):
    save(archive / "p/a.npz", pulse(30, 1))
    save(archive / "p/b.npz", pulse(30, 2, 50), 30, fs=50)
    run(bsdtw, archive.parent, "--layout", "{subject}/*", "--join")
    bsdtw("remove", store, "--recording", "p/#2")
    assert (rows(store, "select recording from recordings"), seeds_in(store)) == ([["p"]], {1})
    assert_beats_of(store, "p", pulse(30, 1))


def test_beats_without_signals_go_when_a_table_shows_them_to_be_theirs(bsdtw, archive, store):
    old = save(archive / "a.npz", pulse(30, 1))
    run(bsdtw, archive.parent)
    bsdtw("withdraw", store, "--subject", "zorro", status=1)
    shutil.rmtree(store / "cohort")
    old.unlink()
    save(archive / "b.npz", pulse(30, 2))
    (table := archive.with_name("t.csv")).write_text("recording,subject\na,zorro\nb,bobby\n")
    run(bsdtw, archive.parent, "--metadata", table)
    assert subjects(store) == ["bobby"]
    assert "zorro" not in text_in(store)
