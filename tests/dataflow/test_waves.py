"""A large run takes its files and recordings in waves, and that changes nothing."""

import json
from collections import defaultdict

import numpy as np
import pytest

import bsdtw_dask
from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.dataflow.executor.progress import listener
from bsdtw_dask.readers.discovery import discover
from tests.dataflow.stays.archive import FS, pulse, save
from tests.helpers import assert_same_store, write_recordings


@pytest.fixture
def run_both(bsdtw, tmp_path, monkeypatch):
    """Run the archive into two stores, one of them in waves of two, and compare them."""

    def run(*options):
        command, outcomes = ["run", tmp_path / "archive", "--json", *options], []
        outcomes.append(bsdtw(*command, "-o", tmp_path / "whole.zarr"))
        with monkeypatch.context() as patch:
            patch.setattr(execution, "WAVE", 2)
            patch.setattr(execution, "WAVE_TASK", 0)
            patch.setattr("bsdtw_dask.cohort.intake.options.SHARE_FILES", 2)
            outcomes.append(bsdtw(*command, "-o", tmp_path / "waves.zarr"))
        assert_same_store(tmp_path / "whole.zarr", tmp_path / "waves.zarr")
        whole, waves = (json.loads(one.stdout) | {"store": ""} for one in outcomes)
        assert whole == waves
        return bsdtw_dask.query(tmp_path / "waves.zarr", "from recordings"), outcomes[1].stderr

    return run


def samples(seed, seconds=15):
    return bsdtw_dask.simulate(seconds, FS, seed=seed).samples


def test_names_and_the_subject_table(run_both, tmp_path):
    paths = [f"{site}/{who}/ppg" for site in ("x", "y") for who in ("p1", "p2")]
    paths += ["x/p3/ppg", "x/p4/ppg", "x/p5/ppg", "x/a", "y/a", "b", "c"]
    for seed, path in enumerate(paths):
        save(tmp_path / "archive" / f"{path}.npz", samples(seed), 0)
    (table := tmp_path / "t.csv").write_text("subject,age\nc,61\nb,50\nnobody,3\n")
    found, notices = run_both("--metadata", table)
    assert {"x/p1/ppg", "p5/ppg", "y/a", "c"} <= set(found.recording)
    assert "1 rows match no recording: nobody" in notices


def test_a_rotated_file_counts_once(run_both, tmp_path):
    save(log := tmp_path / "archive" / "log.npz", samples(0), 0)
    run_both()
    log.rename(log.with_name("a.npz"))
    save(log, samples(1), 100)
    for seed in range(2, 7):
        save(log.with_name(f"m{seed}.npz"), samples(seed), 0)
    assert len(run_both()[0]) == 7


def test_stays_are_joined_across_waves(run_both, tmp_path):
    for hour in range(3):
        for shift, who in enumerate(("p1", "p2")):
            save(
                tmp_path / f"archive/{hour}/{who}.npz",
                pulse(60)[20 * hour * FS :][: 20 * FS] + shift,
                20 * hour,
            )
    found, _ = run_both("--layout", "{hour}/{subject}", "--join")
    assert found.duration.tolist() == [60, 60]


def test_a_record_and_its_parts_may_lie_in_different_shares(run_both, tmp_path):
    (folder := tmp_path / "archive").mkdir()
    (folder / "z.hea").write_text("z/2 1 50 1500\na 750\nm 750\n")
    for seed, (name, label, rate) in enumerate(
        [("a", "PLETH", 50), ("m", "PLETH", 50), ("zn", "HR", 1)]
    ):
        (200 * samples(seed, 30)).astype("<i2").tofile(folder / f"{name}.dat")
        (folder / f"{name}.hea").write_text(
            f"{name} 1 {rate} 750\n{name}.dat 16 200 16 0 0 0 0 {label}\n"
        )
    found, _ = run_both()
    assert (found.recording.tolist(), found.duration.tolist()) == (["z"], [30])
    assert [source.file.name for source in discover([folder])] == ["z.hea"]
    assert np.all(bsdtw_dask.query(tmp_path / "waves.zarr", "from numerics").recording == "z")


def test_progress_is_that_of_the_whole_run(tmp_path, monkeypatch):
    monkeypatch.setattr(execution, "WAVE", 2)
    monkeypatch.setattr(execution, "WAVE_TASK", 0)
    shares = defaultdict(list)
    token = listener.set(lambda stage, done, total: shares[stage].append(done / total))
    try:
        bsdtw_dask.run(write_recordings(tmp_path / "files", 6, seconds=15), tmp_path / "r.zarr")
    finally:
        listener.reset(token)
    for stage in ("Reading files", "Finding beats"):
        assert shares[stage] == sorted(shares[stage])
        assert {0, 1 / 3, 2 / 3, 1} <= {*shares[stage]}
