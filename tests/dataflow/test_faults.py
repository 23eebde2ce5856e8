"""Faults on a real cluster of two worker processes."""

import os
import shutil
import time
from pathlib import Path

import pytest
from distributed import WorkerPlugin, get_task_stream

import bsdtw_dask
from bsdtw_dask import InputError
from bsdtw_dask.dataflow import workspace
from bsdtw_dask.dataflow.executor import health
from bsdtw_dask.storage import files
from bsdtw_dask.storage.cohort import signals_of
from tests.helpers import assert_same_store, write_recordings

OWNERS = {"SignalReader": workspace, "put": files}


class Sabotage(WorkerPlugin):
    """Wraps a function that tasks call, on every worker, also on those that replace dead ones."""

    name = "sabotage"

    def __init__(self, function, wrapper, argument):
        self.function, self.wrapper, self.argument = function, wrapper, argument

    def setup(self, worker):
        owner = OWNERS[self.function]
        self.original = original = getattr(owner, self.function)
        setattr(owner, self.function, lambda *given: self.wrapper(self.argument, original, *given))

    def teardown(self, worker):
        setattr(OWNERS[self.function], self.function, self.original)


def die_once(marker, original, *given):
    result = original(*given)
    try:
        Path(marker).touch(exist_ok=False)
    except FileExistsError:
        return result
    os._exit(1)


def die_on(array, original, cohort, entry, *more):
    if entry.pieces[0].stored.array == array:
        time.sleep(1)  # a nanny gives up on a worker that dies before it has seen it start
        os._exit(1)
    return original(cohort, entry, *more)


def twice(_, original, *given):
    original(*given)
    return original(*given)


def fail_to_write(marker, original, *given):
    if marker is None or not Path(marker).exists():
        Path(marker or os.devnull).touch()
        raise OSError(5, "Input/output error")
    return original(*given)


@pytest.fixture
def sabotage(client, revived):
    yield lambda *arguments: client.register_plugin(Sabotage(*arguments))
    client.unregister_worker_plugin("sabotage")


@pytest.fixture
def cohort(tmp_path):
    return bsdtw_dask.ingest(write_recordings(tmp_path / "files", 6), tmp_path / "cohort.zarr")


@pytest.mark.parametrize(
    ("function", "fault"), [("put", die_once), ("put", twice), ("put", fail_to_write)]
)
def test_a_passing_fault_leaves_no_trace(tmp_path, cohort, sabotage, function, fault):
    bsdtw_dask.detect_cohort(cohort, tmp_path / "clean.zarr")
    sabotage(function, fault, str(tmp_path / "struck"))
    bsdtw_dask.detect_cohort(cohort, tmp_path / "r.zarr", chunk_minutes=16)
    assert (tmp_path / "struck").exists() or fault is twice
    assert_same_store(tmp_path / "r.zarr", tmp_path / "clean.zarr")


def test_writes_that_keep_failing_leave_an_unfinished_store(tmp_path, cohort, sabotage):
    sabotage("put", fail_to_write, None)
    with pytest.raises(InputError, match=r"cannot write .*Input/output"):
        bsdtw_dask.detect_cohort(cohort, tmp_path / "r.zarr")
    with pytest.raises(InputError, match="has not finished"):
        bsdtw_dask.open_results(tmp_path / "r.zarr")


def test_a_recording_that_kills_its_worker_is_set_aside(tmp_path, cohort, sabotage):
    sabotage(
        "SignalReader", die_on, signals_of(cohort).channel("r003", "PLETH").pieces[0].stored.array
    )
    results = bsdtw_dask.recordings(bsdtw_dask.detect_cohort(cohort, tmp_path / "r.zarr"))
    assert results.status.values.tolist() == ["ok", "ok", "ok", "failed", "ok", "ok"]
    assert "r003, PLETH: it killed its worker" in results.reason.values[3]


def test_a_corrupt_and_a_missing_chunk_fail_their_recordings_until_repaired(
    tmp_path, cohort, client
):
    shutil.copytree(tmp_path / "cohort.zarr", tmp_path / "backup")
    corrupt, missing = (
        tmp_path / "cohort.zarr/signals" / signals_of(cohort).entry(n).arrays[0].folder / "c/0"
        for n in ("r001", "r004")
    )
    content = bytearray(corrupt.read_bytes())
    content[999] ^= 1
    corrupt.write_bytes(content)
    missing.unlink()
    results = bsdtw_dask.recordings(bsdtw_dask.detect_cohort(cohort, tmp_path / "r.zarr"))
    assert (results.beats > 0).values.tolist() == [True, False, True, True, False, True]
    assert "corrupt" in results.reason.values[1]
    assert "missing" in results.reason.values[4]
    shutil.copytree(tmp_path / "backup", tmp_path / "cohort.zarr", dirs_exist_ok=True)
    results = bsdtw_dask.recordings(bsdtw_dask.detect_cohort(cohort, tmp_path / "r.zarr"))
    assert (results.status == "ok").all()


def test_a_version_mismatch_is_a_clear_error(tmp_path, cohort, client, monkeypatch):
    monkeypatch.setattr(health, "__version__", "9.9")
    with pytest.raises(InputError, match=f"9.9, but the scheduler has {bsdtw_dask.__version__}"):
        bsdtw_dask.detect_cohort(cohort, tmp_path / "r.zarr")


def test_long_recordings_are_split_and_short_ones_batched_into_named_tasks(tmp_path, client):
    write_recordings(tmp_path / "files", 1, seconds=8 * 3600, fs=25, first=99)
    cohort = bsdtw_dask.ingest(
        write_recordings(tmp_path / "files", 40, seconds=5), tmp_path / "c.zarr"
    )
    with get_task_stream(client) as stream:
        results = bsdtw_dask.detect_cohort(cohort, tmp_path / "r.zarr")
    finding = [task for task in stream.data if task["key"].startswith("bsdtw-finding-beats")]
    assert 6 <= len(finding) <= 12
    assert len({task["worker"] for task in finding}) == 2
    assert max(task["nbytes"] for task in finding) < 8 * results.sizes["beat"] / 4
