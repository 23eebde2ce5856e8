"""The planner and its task, with a table that the package does not have."""

import dataclasses
import os
import time

import numpy as np
import pytest

import bsdtw_dask
from bsdtw_dask import query
from bsdtw_dask.analysis.derived import DerivedTables, read_stored
from bsdtw_dask.dataflow.executor import execution
from bsdtw_dask.dataflow.table import Grain, Rows, Table, derived_outputs
from bsdtw_dask.dataflow.tables import derived
from bsdtw_dask.storage.parts import BEATS, Parts
from bsdtw_dask.storage.results import Results
from tests.helpers import assert_same_store, contents, write_recordings

COUNTS = "derived/counts"


def count_beats(units, space):
    for beats in space.read(BEATS, (unit.own_beats[0] for unit in units), ["time"]):
        yield Rows({COUNTS: {"beats": np.array([len(beats["time"])])}})


TABLE = Table(
    "counts", "1", derived_outputs({COUNTS: {"beats": "int64"}}), Grain.SEGMENT, count_beats, 0.01
)


@pytest.fixture
def files(tmp_path):
    write_recordings(tmp_path / "files", 1, seconds=3000, first=9)
    return write_recordings(tmp_path / "files", 3)


@pytest.fixture
def declare(monkeypatch):
    def add(table):
        monkeypatch.setattr(derived, "DERIVED", (*derived.DERIVED, lambda: table))

    return add


def counted(store):
    tables = DerivedTables(results := Results.of(store))
    blocks = tables.stored(TABLE, COUNTS, tables.analysed())
    rows = [read_stored(tables.parts(TABLE, COUNTS), ["beats"], block) for block in blocks]
    sums = sum(np.bincount(one["series"], one["beats"], len(results)) for one in rows)
    return sums.tolist() == results["beat_count"].tolist()


def test_a_new_table_is_kept_up_to_date_by_every_command(bsdtw, files, tmp_path, declare):
    bsdtw("run", files, "-o", store := tmp_path / "r.zarr", "--chunk-minutes", 10)
    declare(TABLE)
    assert "0 channels in" in bsdtw("run", files, "-o", store).stdout
    assert counted(store)
    bsdtw_dask.edit(store, {"recording": "r009", "start": 700, "stop": 1500, "action": "delete"})
    assert counted(store)
    bsdtw("run", write_recordings(tmp_path / "site", 1, first=5), "-o", tmp_path / "site.zarr")
    bsdtw("merge", tmp_path / "site.zarr", "-o", store)
    bsdtw("remove", store, "--recording", "r001")
    assert counted(store)
    file = Results.of(store).snapshot.tables[COUNTS].slices.column("file")[0]
    (store / "tables" / file).unlink()
    bsdtw("upgrade", store)
    bsdtw("check", store)
    assert counted(store)


@pytest.mark.parametrize("command", [["tag", "paper"], ["remove", "--recording", "r001"]])
def test_a_command_that_asks_for_no_table_computes_none(bsdtw, files, tmp_path, declare, command):
    bsdtw("run", files, "-o", store := tmp_path / "r.zarr")
    declare(TABLE)
    bsdtw(command[0], store, *command[1:])
    assert COUNTS not in Results.of(store).snapshot.tables


def test_a_recording_in_one_task_is_read_once_and_its_beats_never(files, tmp_path, monkeypatch):
    for file in files.iterdir():  # a pause needs the samples again
        samples = np.load(file)["PLETH"]
        samples[500:1000] = 0
        np.savez(file, fs=50, PLETH=samples)
    cohort, chunks = bsdtw_dask.ingest(files, tmp_path / "c.zarr"), []
    read = bsdtw_dask.storage.signals.array_reader.read_chunk
    monkeypatch.setattr(execution, "tasks_wanted", lambda: 1)
    monkeypatch.setattr(
        "bsdtw_dask.storage.signals.array_reader.read_chunk",
        lambda *a: chunks.append(a[0]) or read(*a),
    )
    with monkeypatch.context() as patch:
        patch.delattr(Parts, "read")
        bsdtw_dask.detect_cohort(cohort, store := tmp_path / "r.zarr", zarr_view=False)
    assert len(chunks) == len(set(chunks))
    assert set(query(store, "from episodes where kind = 'sensor_fault'").recording) == {
        *cohort.recordings
    }


def test_stretches_give_what_one_task_does(bsdtw, files, tmp_path):
    for minutes in (10, 600):
        bsdtw("run", files, "-o", tmp_path / f"{minutes}.zarr", "--chunk-minutes", minutes)
    assert_same_store(tmp_path / "10.zarr", tmp_path / "600.zarr")


def raise_on_r001(units, space):
    assert all(unit.job.recording != "r001" for unit in units), "no luck"
    return count_beats(units, space)


def die_on_r009(units, space):
    if any(unit.job.recording == "r009" for unit in units):
        time.sleep(1)  # a nanny gives up on a worker that dies before it has seen it start
        os._exit(1)
    return count_beats(units, space)


def test_a_recording_on_which_a_table_raises_fails_alone(
    bsdtw, files, tmp_path, declare, monkeypatch
):
    monkeypatch.setattr(execution, "tasks_wanted", lambda: 1)
    bsdtw("run", files, "-o", earlier := tmp_path / "earlier.zarr")
    beats = query(earlier, "from beats")
    declare(dataclasses.replace(TABLE, compute=raise_on_r001))
    for store, statuses in ((tmp_path / "r.zarr", ["failed"]), (earlier, ["ok"])):
        assert "no luck" in bsdtw("run", files, "-o", store, status=1).stderr
        assert query(store, "from recordings").status.tolist() == ["ok", *statuses, "ok", "ok"]
    assert query(earlier, "from beats").equals(beats)
    before = contents(earlier)
    with pytest.raises(bsdtw_dask.InputError, match="no edit was made"):
        bsdtw_dask.edit(earlier, {"recording": "r001", "action": "exclude"})
    assert before.items() <= contents(earlier).items()
    assert bsdtw_dask.edit(earlier).empty


def test_a_recording_that_kills_its_worker_in_the_second_pass_fails_alone(
    files, tmp_path, declare, client, revived
):
    declare(dataclasses.replace(TABLE, grain=Grain.RECORDING, compute=die_on_r009))
    results = bsdtw_dask.recordings(bsdtw_dask.run(files, tmp_path / "r.zarr", chunk_minutes=10))
    assert results.status.values.tolist() == ["ok", "ok", "ok", "failed"]
    assert "killed its worker" in results.reason.values[3]
