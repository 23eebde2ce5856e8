"""A store across releases, and one that is to gain the ECG."""

import numpy as np
import pytest

import bsdtw_dask
from bsdtw_dask import query
from bsdtw_dask.dataflow.tables import beats as beats_table
from tests.helpers import ecg, write_recordings


def rise(samples, fs, beats):
    return {"rise": beats.systolic_peak - beats.onset}


@pytest.fixture
def files(tmp_path):
    folder = write_recordings(tmp_path / "files", 1, fs=250)
    for seed, name in enumerate(("changed", "gone", "lead")):
        samples, _, truth = bsdtw_dask.simulate(60, 250, seed=seed + 1)
        np.savez(
            folder / f"{name}.npz", fs=250, PLETH=samples, II=ecg(truth["onset"] - 0.2, 60, 250)
        )
    return folder


@pytest.fixture
def store(bsdtw, files, tmp_path):
    (tmp_path / "t.csv").write_text("subject,age\nlead,61\n")
    bsdtw("run", files, "-o", store := tmp_path / "r.zarr", "--metadata", tmp_path / "t.csv")
    bsdtw_dask.add_features(store, families="duration")
    bsdtw_dask.map_beats(store, rise, name="mine")
    bsdtw_dask.edit(
        store,
        {"recording": "lead", "channel": "PLETH", "start": 9, "stop": 20, "action": "exclude"},
    )
    return store


def test_a_release_that_finds_the_same_beats_adds_to_a_store(bsdtw, store, files, monkeypatch):
    for module in ("version", "commands.run_options", "storage.manifests", "commands.upgrade"):
        monkeypatch.setattr(f"bsdtw_dask.{module}.__version__", "9.0")
    assert "1 channels in" in bsdtw("run", write_recordings(files, 1, first=7), "-o", store).stdout
    assert query(store, "from recordings").warnings.isna().all()
    assert "0 channels" in bsdtw("upgrade", store).stdout


@pytest.mark.parametrize("what", ["code", "weights"])
def test_another_algorithm_needs_an_upgrade_which_keeps_tables_of_equal_beats(
    bsdtw, store, files, monkeypatch, what
):
    before = {name: query(store, f"from {name}") for name in ("beats", "features", "mine")}
    if what == "code":
        monkeypatch.setattr("bsdtw_dask.version.ALGORITHM_VERSION", 99)
    else:
        monkeypatch.setattr("bsdtw_dask.dataflow.tables.beats.shipped_networks", dict)
    assert "bsdtw upgrade" in bsdtw("run", files, "-o", store, status=2).stderr
    upgrade = bsdtw("upgrade", store)
    assert ("4 channels" in upgrade.stdout, "map_beats" in upgrade.stderr) == (True, False)
    for name, table in before.items():
        assert query(store, f"from {name}").equals(table)
    assert "0 channels in" in bsdtw("run", files, "-o", store).stdout


def test_an_upgrade_that_changes_beats_says_which_tables_to_run_again(bsdtw, store, monkeypatch):
    run = beats_table.run_stretches

    def shifted(*given):
        return ((beats | {"onset": beats["onset"] - 0.01}, counts) for beats, counts in run(*given))

    monkeypatch.setattr(beats_table, "run_stretches", shifted)
    monkeypatch.setattr("bsdtw_dask.version.ALGORITHM_VERSION", 99)
    before = query(store, "from mine")
    assert "map_beats with name='mine' again" in bsdtw("upgrade", store).stderr
    beats = query(store, "from beats")
    features = query(store, "select D_SPO_wrtDPE from features", keep_doubtful=True)
    np.testing.assert_allclose(features.D_SPO_wrtDPE, beats.end - beats.onset, atol=1e-5)
    np.testing.assert_allclose(
        bsdtw_dask.map_beats(store, rise, name="mine").rise, before.rise + 0.01
    )


def test_the_ecg_is_added_from_the_sources_as_far_as_they_allow(bsdtw, store, files, tmp_path):
    assert "upgrade" in bsdtw("run", files, "-o", store, "--ecg", status=2).stderr
    (files / "gone.npz").rename(tmp_path / "gone.npz")
    with np.load(files / "changed.npz") as held:
        np.savez(files / "changed.npz", **dict(held) | {"PLETH": held["PLETH"] + 1})
    listed = bsdtw("upgrade", store, "--ecg", status=1).stderr
    assert "failed: gone: no ECG was added" in listed
    assert "failed: changed: no ECG was added" in listed
    assert "skipped: r000: it has no ECG lead" in listed

    bsdtw("run", files / "lead.npz", "-o", fresh := tmp_path / "fresh.zarr", "--ecg")
    bsdtw_dask.edit(fresh, bsdtw_dask.edit(store))
    ours, theirs = (query(s, "from beats where recording = 'lead'") for s in (store, fresh))
    assert ours.drop(columns="age").equals(theirs)
    assert ((ours.age == 61).all(), (ours.artefact == "excluded").any()) == (True, True)
    assert ours.arrival_time.median() == pytest.approx(0.2, abs=0.03)
    assert set(query(store, "from mine").recording) == {"changed", "gone", "r000"}

    (files / "changed.npz").unlink()
    (tmp_path / "gone.npz").rename(files / "gone.npz")
    assert set(bsdtw_dask.upgrade(store, ecg=True)) == {"changed", "r000"}
    assert "0 channels in" in bsdtw("run", files, "-o", store, "--ecg").stdout


def test_the_ecg_is_added_from_a_cohort_that_kept_it(bsdtw, files, tmp_path):
    cohort = bsdtw_dask.ingest(files, tmp_path / "c.zarr")
    bsdtw_dask.detect_cohort(cohort, store := tmp_path / "r.zarr")
    assert list(bsdtw_dask.upgrade(store, ecg=True)) == ["r000"]
    bsdtw_dask.detect_cohort(cohort, tmp_path / "fresh.zarr", ecg=True)
    assert query(store, "from beats").equals(query(tmp_path / "fresh.zarr", "from beats"))
    assert "0 channels in" in bsdtw("run", cohort.path, "-o", store, "--ecg").stdout
