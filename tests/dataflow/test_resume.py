import os
import shutil
from itertools import chain

import numpy as np
import pytest
import xarray as xr

import bsdtw_dask
from bsdtw_dask import InputError
from bsdtw_dask.cohort.intake import reading as ingest_task
from bsdtw_dask.dataflow import transaction
from bsdtw_dask.dataflow.tables import beats as beats_table
from bsdtw_dask.io.location import Location
from bsdtw_dask.storage import view_arrays
from tests.helpers import assert_same_store, contents, write_recordings


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(view_arrays, "CHUNK", 700)


@pytest.fixture
def files(tmp_path):
    write_recordings(tmp_path / "files", 1, seconds=1900, first=5)
    return write_recordings(tmp_path / "files", 3, first=1)


@pytest.fixture
def work(monkeypatch):
    """The epochs that are analysed and the files that are read."""
    done, run, read = {"epochs": [], "files": []}, beats_table.run_stretches, ingest_task._opened
    monkeypatch.setattr(
        beats_table,
        "run_stretches",
        lambda c, s, some, n: done["epochs"].extend(chain(*some)) or run(c, s, some, n),
    )
    monkeypatch.setattr(
        ingest_task,
        "_opened",
        lambda task, job, *how: done["files"].append(job.file.stem) or read(task, job, *how),
    )
    return done


@pytest.fixture
def fail_after(monkeypatch):
    """Let so many files be written, and then no more."""
    write, left = Location.write, [np.inf]

    def limited(location, *given, **options):
        left[0] -= 1
        if left[0] < 0:
            raise OSError(28, "No space left on device")
        write(location, *given, **options)

    monkeypatch.setattr(Location, "write", limited)
    return lambda count: left.__setitem__(0, count)


def test_a_run_that_stops_at_any_write_resumes_to_the_same_store(
    bsdtw, files, tmp_path, fail_after
):
    bsdtw("run", files, "-o", tmp_path / "clean.zarr")
    for count in [0, 4, 9, 15, 24, 60]:
        output = tmp_path / f"{count}.zarr"
        fail_after(count)
        assert (
            "No space left"
            in bsdtw("run", files, "-o", output, "--chunk-minutes", 10, status=2).stderr
        )
        if not (output / "manifests").exists():
            with pytest.raises(InputError):
                bsdtw_dask.open_results(output)
        if (output / "zarr.json").exists():
            assert xr.open_zarr(output).attrs["status"] == "incomplete"
        fail_after(np.inf)
        bsdtw("run", files, "-o", output, "--chunk-minutes", 10 + count)
        assert_same_store(output, tmp_path / "clean.zarr")
        assert len(list(output.glob("cohort/signals/*/"))) == 4


def test_resuming_does_only_what_is_missing(bsdtw, files, tmp_path, work, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(
            transaction.Transaction,
            "commit",
            lambda *_, **__: (_ for _ in ()).throw(KeyboardInterrupt),
        )
        bsdtw("run", files, "-o", tmp_path / "r.zarr", "--chunk-minutes", 10, status=130)
    assert (len(work["epochs"]), len(work["files"])) == (7, 4)
    checkpoints = [f for f in tmp_path.glob("r.zarr/checkpoints/*") if "counts" in f.read_text()]
    min(checkpoints, key=lambda file: file.read_text().count("counts")).write_bytes(b"")
    bsdtw("run", files, "-o", tmp_path / "r.zarr", "--chunk-minutes", 10)
    assert (len(work["epochs"]), len(work["files"])) == (8, 4)


def test_running_again_changes_nothing_and_adding_computes_only_the_new(
    bsdtw, files, tmp_path, work, fail_after
):
    output = tmp_path / "r.zarr"
    bsdtw("run", files, "-o", output)
    fail_after(0)
    bsdtw("run", files, "-o", output)
    write_recordings(files, 1, first=0)
    work["epochs"].clear(), work["files"].clear()
    for count in (4, 9, 12):  # the addition is itself interrupted, again and again
        fail_after(count)
        bsdtw("run", files, "-o", output, status=2)
    fail_after(np.inf)
    bsdtw("run", files, "-o", output)
    assert set(work["files"]) == {"r000"}
    assert set(work["epochs"]) == {0}
    assert len(work["epochs"]) <= 2
    bsdtw("run", files, "-o", tmp_path / "clean.zarr")
    xr.testing.assert_identical(*map(bsdtw_dask.select_beats, (output, tmp_path / "clean.zarr")))


@pytest.mark.parametrize(
    "option", [("--method", "iem"), ("--signal", "ppg"), ("--polarity", "inverted")]
)
def test_other_settings_are_never_mixed_in(bsdtw, files, tmp_path, option):
    bsdtw("run", files, "-o", tmp_path / "r.zarr")
    before = contents(tmp_path / "r.zarr")
    assert (
        "another output" in bsdtw("run", files, "-o", tmp_path / "r.zarr", *option, status=2).stderr
    )
    assert contents(tmp_path / "r.zarr") == before
    bsdtw("run", files, "-o", tmp_path / "r.zarr", *option, "--overwrite")
    assert option[1] in bsdtw_dask.open_results(tmp_path / "r.zarr").settings.values()


def test_a_changed_source_is_reported_but_one_that_was_touched_or_moved_is_not(
    bsdtw, files, tmp_path, work
):
    output = tmp_path / "r.zarr"
    bsdtw("run", files, "-o", output)
    before = bsdtw_dask.select_beats(output)
    os.utime(files / "r001.npz", (0, 0))
    bsdtw("run", files, "-o", output)
    bsdtw("run", files := shutil.move(files, tmp_path / "moved"), "-o", output)
    np.savez(files / "r002.npz", fs=50, PLETH=bsdtw_dask.simulate(30, 50).samples)
    assert "r002.npz: it has changed" in bsdtw("run", files, "-o", output, status=1).stderr
    xr.testing.assert_identical(bsdtw_dask.select_beats(output), before)
    bsdtw("run", files / "r002.npz", "-o", output, "--refresh")
    assert len(work["epochs"]) == 7 + 1
    assert bsdtw_dask.select_beats(output, recording="r002").time.max() < 30


def test_results_are_not_emptied_by_another_cohort(files, tmp_path):
    bsdtw_dask.detect_cohort(bsdtw_dask.ingest(files, tmp_path / "a.zarr"), tmp_path / "r.zarr")
    other = bsdtw_dask.ingest(files / "r001.npz", tmp_path / "b.zarr")
    with pytest.raises(InputError, match="3 of its recordings"):
        bsdtw_dask.detect_cohort(other, tmp_path / "r.zarr")
    results = bsdtw_dask.detect_cohort(other, tmp_path / "r.zarr", refresh=True)
    assert bsdtw_dask.recordings(results).sizes["series"] == 1


def test_what_is_not_our_store_is_never_overwritten(bsdtw, files):
    before = contents(files)
    for output in (files, files / "r001.npz"):
        for command in ("run", "ingest"):
            assert (
                "left alone" in bsdtw(command, files, "-o", output, "--overwrite", status=2).stderr
            )
    assert contents(files) == before


def test_an_interrupted_ingest_lists_no_half_recording(files, tmp_path, fail_after, work, caplog):
    fail_after(6)
    with pytest.raises(InputError, match="cannot write"):
        bsdtw_dask.ingest(files, tmp_path / "c.zarr")
    assert len(bsdtw_dask.open_cohort(tmp_path / "c.zarr")) == 0
    assert "has not finished" in caplog.text
    fail_after(np.inf)
    resumed, clean = (
        bsdtw_dask.ingest(files, tmp_path / name) for name in ("c.zarr", "clean.zarr")
    )
    assert resumed.channels() == clean.channels()
    assert len(contents(tmp_path / "c.zarr")) == len(contents(tmp_path / "clean.zarr"))


def test_an_overwrite_by_a_detector_that_changed_unseen_reaches_the_view(files, tmp_path):
    cohort, shift = bsdtw_dask.ingest(files, tmp_path / "c.zarr"), tmp_path / "shift.txt"

    def detector(samples, fs):
        return np.arange(1, len(samples) / fs - 1) + float(shift.read_text())

    for text in ("0.1", "0.2"):
        shift.write_text(text)
        ours = bsdtw_dask.detect_cohort(
            cohort, tmp_path / "r.zarr", method=detector, overwrite=True
        )
        assert ours.time[0] == xr.open_zarr(tmp_path / "r.zarr").time[0] == 1 + float(text)
