"""The commands that a study needs of its store."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr

import bsdtw_dask
from bsdtw_dask import InputError, query
from bsdtw_dask.io.location import Location
from bsdtw_dask.storage import manifests
from tests.helpers import contents, rewrite, text_in, write_recordings


def rise(samples, fs, beats):
    return {"rise": beats.systolic_peak - beats.onset}


@pytest.fixture
def site(bsdtw, tmp_path):
    def make(name, first, *options, table=None):
        files = write_recordings(tmp_path / name, 2, first=first)
        if table:
            (tmp_path / "t.csv").write_text(table)
            options = *options, "--metadata", tmp_path / "t.csv"
        bsdtw("run", files, "-o", tmp_path / f"{name}.zarr", *options)
        return tmp_path / f"{name}.zarr"

    return make


@pytest.fixture
def store(site):
    store = site("a", 0, table="recording,subject,age\nr000,ann,30\nr001,bob,40\n")
    bsdtw_dask.add_features(store, families="duration")
    bsdtw_dask.edit(store, {"recording": "r001", "start": 9, "stop": 20, "action": "delete"})
    return store


def tables(store):
    return [query(store, f"from {name}") for name in ("beats", "recordings", "features", "edits")]


def assert_same_tables(left, right):
    assert all(ours.equals(theirs) for ours, theirs in zip(left, right, strict=True))


def test_a_tag_gives_the_same_figures_after_any_change(bsdtw, store, tmp_path):
    before, samples = tables(store), bsdtw_dask.open_cohort(store).signal("r000", "PLETH").values
    bsdtw("tag", store, "paper")
    bsdtw_dask.edit(store, undo=1)
    assert "choose another name" in bsdtw("tag", store, "paper", status=2).stderr
    np.savez(tmp_path / "a" / "r000.npz", fs=50, PLETH=bsdtw_dask.simulate(70, 50).samples)
    bsdtw("run", tmp_path / "a", "-o", store, "--overwrite", "--method", "iem")

    assert_same_tables(tables(tagged := bsdtw_dask.open_results(store, at="paper")), before)
    np.testing.assert_array_equal(bsdtw_dask.open_cohort(tagged).signal("r000", "PLETH"), samples)
    count = bsdtw("query", store, "select count(*) from beats", "--at", "paper").stdout
    assert int(count.split()[-1]) == len(before[0])
    assert "boosted" in bsdtw("info", store, "--at", "paper").stdout
    bsdtw("report", store, "--at", "paper", "-o", tmp_path / "r.html")
    assert (
        f"{len(before[0])}"
        in bsdtw("export", store, "--at", "paper", "-o", tmp_path / "b.csv").stdout
    )
    assert (
        "no tag 'papre'; there are: paper" in bsdtw("info", store, "--at", "papre", status=2).stderr
    )
    with pytest.raises(InputError, match="cannot be changed"):
        bsdtw_dask.add_features(tagged)

    commits = json.loads(bsdtw("log", store, "--json").stdout)
    assert [c["command"] for c in commits] == [
        "run",
        "edit",
        "tag paper",
        "edit",
        "features",
        "run",
    ]
    assert (commits[2]["tags"], commits[2]["beats"]) == (["paper"], len(before[0]))
    assert "tag paper" in bsdtw("log", store).stdout
    bsdtw("tag", store, "paper", "--delete")
    assert len(list(store.glob("cohort/signals/*/"))) == 2


def test_a_removal_reaches_tags_under_earlier_names_and_subjects(bsdtw, store, tmp_path):
    bsdtw("tag", store, "paper")
    (tmp_path / "a" / "r001.npz").rename(tmp_path / "a" / "renamed.npz")
    (tmp_path / "t.csv").write_text("recording,subject\nrenamed,robert\n")
    bsdtw("run", tmp_path / "a", "-o", store, "--refresh", "--metadata", tmp_path / "t.csv")
    assert bsdtw_dask.remove(store, subject="robert") == ["r001", "renamed"]
    assert not any(word in text_in(store) for word in ("r001", "bob", "renamed", "robert"))
    assert query(bsdtw_dask.open_results(store, at="paper"), "from recordings").age.tolist() == [30]
    assert bsdtw_dask.remove(store, subject="ann") == ["r000"], "only the tag knows this subject"
    assert bsdtw_dask.open_results(store, at="paper").sizes["beat"] == 0
    bsdtw("check", store)


def test_a_removal_reaches_the_subject_table_of_a_tag_from_before_they_came(bsdtw, site, tmp_path):
    store = site("a", 0, table="subject,ward\nr000,north\nr007,southwing\n")
    bsdtw("tag", store, "run")
    bsdtw("run", write_recordings(tmp_path / "a", 1, first=7), "-o", store)
    bsdtw("remove", store, "--subject", "r007")
    assert ("north" in text_in(store), "southwing" in text_in(store)) == (True, False)
    assert [c["tags"] for c in json.loads(bsdtw("log", store, "--json").stdout)] == [
        [],
        [],
        ["run"],
        [],
    ]


def test_a_merge_is_the_store_of_one_run(bsdtw, site, store, tmp_path):
    cohort = bsdtw_dask.ingest(write_recordings(tmp_path / "b", 2, first=2), tmp_path / "c.zarr")
    bsdtw_dask.detect_cohort(cohort, other := tmp_path / "b.zarr")
    line = {"recording": "r002", "start": 3, "stop": 5, "action": "exclude"}
    bsdtw_dask.add_features(other, families="duration")
    bsdtw_dask.edit(other, line)
    bsdtw_dask.map_beats(other, rise, name="mine")
    before = contents(store), contents(other)
    bsdtw("merge", store, other, "-o", merged := tmp_path / "all.zarr")
    assert (contents(store), contents(other)) == before
    whole = contents(merged)
    bsdtw("merge", other, store, "-o", merged)
    assert contents(merged) == whole
    assert query(merged, "from mine").rise.equals(query(other, "from mine").rise)

    bsdtw("run", tmp_path / "b", "-o", store)
    bsdtw_dask.edit(store, line)
    for one in (store, merged):
        bsdtw_dask.add_features(one, families="duration")
        bsdtw_dask.map_beats(one, rise, name="mine")
    assert_same_tables(tables(merged), tables(store))
    for folder in (store, other, cohort.path):
        shutil.rmtree(folder)
    bsdtw("check", merged)
    assert (
        xr.open_zarr(merged / "series").recording.size == len(bsdtw_dask.open_cohort(merged)) == 4
    )
    assert "0 channels in" in bsdtw("run", tmp_path / "a", tmp_path / "b", "-o", merged).stdout
    assert query(merged, "from recordings").subject.tolist() == ["ann", "bob", "r002", "r003"]


def test_a_recording_in_two_stores_counts_once_with_the_edits_of_both(bsdtw, store, tmp_path):
    copy = shutil.copytree(store, tmp_path / "copy.zarr")
    bsdtw_dask.edit(copy, {"recording": "r001", "start": 30, "stop": 40, "action": "delete"})
    bsdtw("merge", store, copy, "-o", tmp_path / "all.zarr")
    assert_same_tables(tables(tmp_path / "all.zarr"), tables(copy))


@pytest.mark.parametrize("what", ["settings", "samples", "subject", "measure", "algorithm"])
def test_a_merge_of_what_does_not_belong_together_is_refused(
    bsdtw, site, store, tmp_path, monkeypatch, what
):
    if what == "algorithm":
        monkeypatch.setattr("bsdtw_dask.version.ALGORITHM_VERSION", 99)
    if what == "samples":
        (tmp_path / "b").mkdir()
        np.savez(tmp_path / "b" / "r000.npz", fs=50, PLETH=bsdtw_dask.simulate(30, 50).samples)
    table = "recording,subject\nr000,ann\n"
    options = ["--method", "iem"] * (what == "settings")
    other = site("b", 1 if what == "subject" else 2, *options, table=table)
    if what == "measure":
        for version, one in enumerate((store, other)):
            bsdtw_dask.map_beats(one, rise, name="mine", version=version)
    expected = {"settings": "setting method", "measure": "table mine", "algorithm": "upgrade"}
    refusal = bsdtw("merge", store, other, "-o", tmp_path / "all.zarr", status=2).stderr
    assert (expected | {"samples": "--prefix", "subject": "are bob's in"})[what] in refusal
    assert not (tmp_path / "all.zarr").exists()


def test_cohort_stores_are_merged_too(bsdtw, tmp_path):
    for k in range(2):
        bsdtw_dask.ingest(write_recordings(tmp_path / str(k), 1, first=k), tmp_path / f"{k}.zarr")
    bsdtw("merge", tmp_path / "0.zarr", tmp_path / "1.zarr", "-o", tmp_path / "c.zarr")
    signal = bsdtw_dask.open_cohort(tmp_path / "c.zarr").signal("r001", "PLETH")
    np.testing.assert_array_equal(signal, np.load(tmp_path / "1" / "r001.npz")["PLETH"])


def test_check_notices_damage_to_any_file_that_matters(bsdtw, store):
    bsdtw("tag", store, "paper")
    bsdtw_dask.edit(store, undo=1)
    whole = contents(store)
    assert "none" in bsdtw("check", store).stdout
    truth = ("tables", "snapshots", "manifests", "cohort")
    names = [name for name in whole if name.startswith(truth) and not name.endswith("zarr.json")]
    manifest = manifests.latest(location := Location.of(store))
    listed = [manifest.open(location, file).lists for file in ("", *manifest.tags.values())]
    recent = [manifest.open(location, file).lists for file in manifest.recent]
    own, earlier = ({n for s in ls for p in s.values() for n in p.names} for ls in (listed, recent))
    names = [name for name in names if name.rpartition("/")[2] not in earlier - own]
    for name in (*names, "ibi/c/0", "recording/c/0", "features/duration/c/0/0", "ibi/zarr.json"):
        content = (file := store / name).read_bytes()
        for change in (len(content) // 2, None) if "zarr.json" not in name else (None,):
            rewrite(file, change)
            notice = bsdtw("check", store, status=1).stderr
            assert name.split("/c/")[0].removesuffix("/zarr.json") in notice or "is lost" in notice
            file.write_bytes(content)
    assert contents(store) == whole


def test_a_lost_manifest_is_never_written_over(bsdtw, store, tmp_path):
    max(store.glob("manifests/*")).unlink()
    before = contents(store)
    assert "manifest 3 is lost" in bsdtw("run", tmp_path / "a", "-o", store, status=2).stderr
    shutil.rmtree(store / "manifests")
    assert "manifests is lost" in bsdtw("run", tmp_path / "a", "-o", store, status=2).stderr
    assert contents(store).items() <= before.items()
