"""Files that grow, shrink, arrive in parts, or give way to others."""

import json
import os
import shutil

import numpy as np
import pytest
import wfdb

import bsdtw_dask
from bsdtw_dask.storage.results import Results
from tests.dataflow.stays.archive import (
    FS,
    assert_beats_of,
    assert_same_tables,
    clock,
    pulse,
    rows,
    run,
    save,
    seeds_in,
)
from tests.helpers import contents, rewrite


def test_only_the_tail_of_a_file_that_has_grown_is_written_and_computed(
    bsdtw, archive, store, tmp_path, epochs
):
    def spread(samples, fs, beats):
        return {"spread": np.full(len(beats.time), np.nanstd(samples) + float(beats.time.sum()))}

    whole = pulse(4 * 3600)
    save(archive / "a.npz", whole[: 9000 * FS])
    run(bsdtw, tmp_path)
    bsdtw_dask.edit(store, {"recording": "a", "action": "exclude", "start": 5, "stop": 9})
    bsdtw_dask.map_beats(store, spread, name="own")
    before = {name: digest for name, digest in contents(store).items() if "signals" in name}
    save(archive / "a.npz", whole)
    epochs.clear()
    assert run(bsdtw, tmp_path)["grown"] == ["a.npz"]

    assert sorted(epochs) == list(range(12, 24))
    assert before.items() <= contents(store).items()
    lengths = (json.loads(f.read_text())["shape"] for f in store.glob("cohort/signals/*/zarr.json"))
    assert sorted(lengths) == [[5400 * FS], [9000 * FS]]
    bsdtw("run", archive, "-o", other := tmp_path / "once.zarr")
    bsdtw_dask.edit(other, {"recording": "a", "action": "exclude", "start": 5, "stop": 9})
    for one in (store, other):
        bsdtw_dask.map_beats(one, spread, name="own")
    assert_same_tables(store, other, ["recordings", "beats", "features"])
    assert Results.of(store)["digest"] == Results.of(other)["digest"]


def test_a_text_that_was_read_in_the_middle_of_a_line(bsdtw, archive, store):
    archive.mkdir()
    text = "time,PLETH\n" + "".join(f"{clock(k / FS)},{v:g}\n" for k, v in enumerate(pulse(90, 1)))
    for length in (text.index("\n", 30_000) - 2, text.index("\n", 50_000) + 9, len(text)):
        (archive / "a.csv").write_text(text[:length])
        assert run(bsdtw, archive.parent)["changed"] == []
    assert_beats_of(store, "a", pulse(90, 1))


def test_a_file_that_shrank_or_changed_replaces_nothing(bsdtw, archive, store):
    whole = np.append(pulse(60), pulse(30, 1))
    save(archive / "a.npz", whole)
    run(bsdtw, archive.parent)
    altered = np.append(whole, whole[:99])
    altered[700] += 1
    for samples, reason in (
        (whole[:1500], "shorter than it was (60 s"),
        (altered, "changed since"),
    ):
        save(archive / "a.npz", samples)
        outcome = run(bsdtw, archive.parent, status=1)
        assert outcome["changed"] == outcome["failed"] == ["a.npz"]
        assert reason in outcome["reasons"]["a.npz"]
        assert_beats_of(store, "a", whole)
    save(archive / "a.npz", whole[:1500])
    assert (
        "give it by itself" in run(bsdtw, archive.parent, "--refresh", status=1)["reasons"]["a.npz"]
    )
    bsdtw("run", archive / "a.npz", "-o", store, "--refresh")
    assert_beats_of(store, "a", whole[:1500])
    assert seeds_in(store) == {0}, "what was cut off is gone"


def test_results_and_merged_stores_follow_a_recording_that_has_grown(
    bsdtw, archive, store, tmp_path
):
    cohort, merged = tmp_path / "c.zarr", tmp_path / "merged.zarr"
    for number, seconds in ((0, 20), (0, 40), (1, 40)):
        save(archive / f"p/{number}.npz", pulse(80)[1000 * number :][: seconds * FS], 40 * number)
        bsdtw_dask.ingest(archive, cohort, layout="{subject}/*", join=True)
        outcome = json.loads(bsdtw("run", cohort, "-o", store, "--json").stdout)
        bsdtw("merge", store, "-o", merged)
    assert outcome["grown"] == ["p"]
    assert_beats_of(store, "p", pulse(80))
    assert_same_tables(store, merged)
    assert (
        "give --join to `bsdtw ingest`"
        in bsdtw("run", cohort, "-o", store, "--join", status=2).stderr
    )


def test_segments_that_arrive_before_their_master_header_count_once(bsdtw, archive, store):
    archive.mkdir()
    whole = pulse(120)

    def segment(k):
        counts = whole[750 * k :][:750, None].astype(int)
        about = {"fmt": ["16"], "adc_gain": [1], "baseline": [0], "write_dir": archive}
        wfdb.wrsamp(f"stay_{k}", FS, ["NU"], ["PLETH"], d_signal=counts, **about)

    segment(0), segment(2)
    assert len(run(bsdtw, archive.parent)["added"]) == 2
    bsdtw_dask.edit(store, {"recording": "stay_2", "action": "exclude", "start": 5, "stop": 9})
    lines = "".join(f"stay_{k} 750\n" for k in range(4))
    (archive / "stay.hea").write_text(f"stay/4 1 {FS} 3000\n{lines}")
    assert run(bsdtw, archive.parent)["removed"] == ["stay_0", "stay_2"]
    assert rows(store, "select recording, duration from recordings") == [["stay", 90]]
    segment(1), segment(3)
    assert run(bsdtw, archive.parent)["grown"] == ["stay.hea"]
    assert rows(store, "select recording, start, stop from edits") == [["stay", 65, 69]]
    bsdtw_dask.edit(store, undo=1)
    assert "it is a part of stay" in bsdtw("run", archive / "stay_1.hea", "-o", store).stderr
    assert rows(store, "select recording from recordings") == [["stay"]]
    assert_beats_of(store, "stay", whole)


@pytest.mark.parametrize("refresh", [[], ["--refresh"]])
@pytest.mark.parametrize("how", ["beside", "over", "rotated", "signals gone"])
def test_another_file_of_the_same_name_is_another_recording(bsdtw, archive, store, how, refresh):
    dated = how != "rotated"
    monday = save(archive / "mon/bed3.npz", pulse(30, 1), 0 if dated else None)
    bsdtw("run", monday.parent, "-o", store)
    if how == "rotated":
        monday.rename(monday.with_name("bed3.1.npz"))
    elif how == "signals gone":
        shutil.rmtree(store / "cohort")
    samples = pulse(30, 2)
    file = archive / "tue/bed3.npz" if how == "beside" else monday
    save(file, samples, 86400 if dated else None)
    for _ in range(2):
        bsdtw("run", file.parent, "-o", store, *refresh)
    (first,), (second,) = rows(store, "select distinct subject from recordings order by 1")
    first, second = (second, first) if how == "rotated" else (first, second)
    assert_beats_of(store, first, pulse(30, 1))
    assert_beats_of(store, second, samples)


def test_an_unreadable_folder_and_a_bad_header_fail_alone(bsdtw, archive, store, monkeypatch):
    def scandir(path, real=os.scandir):
        if str(path).endswith("locked"):  # permissions do not bind a test that runs as root
            raise PermissionError(13, "Permission denied", path)
        return real(path)

    save(archive / "a.npz", pulse(30))
    save(archive / "locked/b.npz", pulse(30, 1))
    (archive / "nul.hea").write_bytes(b"nul 1 125 10\nn\0l.dat 16 1 16 0 0 0 0 PLETH\n")
    (archive / "many.hea").write_bytes(b"many/1 1 125 10\nse\0g 10\n")
    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", scandir)
        outcome = run(bsdtw, archive.parent, status=1)
    assert (outcome["added"], outcome["failed"]) == (["a.npz"], ["locked", "many.hea", "nul.hea"])
    assert "cannot be listed" in outcome["reasons"]["locked"]
    run(bsdtw, archive.parent, status=1)
    assert rows(store, "select recording from recordings") == [["a"], ["b"], ["many"], ["nul"]]


def test_a_dry_run_gives_the_plan_and_writes_nothing(bsdtw, archive, store, tmp_path):
    for seed, name in enumerate(("same", "grown", "changed", "gone")):
        save(archive / f"{name}.npz", pulse(60, seed)[:750])
    np.savez(archive / "lead.npz", fs=FS, ECG=pulse(30), RESP=pulse(30))
    assert len(run(bsdtw, tmp_path, "--dry-run")["added"]) == 4
    assert not store.exists()
    run(bsdtw, tmp_path)
    before = contents(store)
    for command in ("remove", "withdraw"):
        plan = bsdtw(command, store, "--subject", "gone", "--dry-run", "--json").stdout
        assert (json.loads(plan)["removed"], contents(store)) == (["gone"], before)
    bsdtw("withdraw", store, "--subject", "gone")

    save(archive / "grown.npz", pulse(60, 1))
    save(archive / "changed.npz", pulse(30, 7))
    save(archive / "new.npz", pulse(30, 8))
    (archive / "broken.npz").write_text("no archive")
    before = contents(store)
    plan = run(bsdtw, tmp_path, "--dry-run", status=1)
    assert (
        "to compute  grown, new" in bsdtw("run", archive, "-o", store, "--dry-run", status=1).stdout
    )
    assert contents(store) == before
    assert plan == run(bsdtw, tmp_path, status=1) | {"dry_run": True}
    assert [plan[kind] for kind in ("added", "grown", "changed", "withdrawn", "skipped")] == [
        [f"{name}.npz"] for name in ("new", "grown", "changed", "gone", "lead")
    ]
    assert (plan["failed"], plan["unchanged"]) == (["broken.npz", "changed.npz"], 1)
    assert "other settings" in run(bsdtw, tmp_path, "--method", "iem", status=2)["error"]


def test_a_tail_is_never_added_to_a_damaged_signal(bsdtw, archive, store):
    save(archive / "a.npz", pulse(90)[:1000])
    run(bsdtw, archive.parent)
    rewrite(next(store.glob("cohort/signals/*/c/0")), 40)
    save(archive / "a.npz", pulse(90))
    assert run(bsdtw, archive.parent, status=1)["grown"] == []
    run(bsdtw, archive.parent, "--refresh")
    assert_beats_of(store, "a", pulse(90))
    bsdtw("check", store)
