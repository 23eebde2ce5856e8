"""The windows and episodes that a store keeps are those that it would compute."""

import shutil

import numpy as np
import pandas as pd
import pytest

import bsdtw_dask
from bsdtw_dask import version
from bsdtw_dask.dataflow.tables import pauses, windows
from bsdtw_dask.dataflow.tables.derived import derived_tables
from bsdtw_dask.dataflow.workspace import Workspace
from bsdtw_dask.storage.results import Results
from tests.analysis.episodes.scenes import FS, channels, decaying, episodes, held, lowered
from tests.helpers import results_of, rewrite

TABLES = ("windows", "episodes", "recordings")


@pytest.fixture(scope="module")
def recording():
    line, pleth, _ = channels(4000, rate=[70, 110, 60, 45]).values()
    line = decaying(lowered(line, 1100, 1900, 58), 2390, 2410)
    return {"ABP": held(line, 590, 610, 300), "PLETH": held(pleth, 1150, 2420, np.nan)}


@pytest.fixture(scope="module")
def original(recording, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    other = {"PLETH": recording["PLETH"][: 100 * FS]}
    return results_of(folder, {"a": recording, "b": other}, chunk_minutes=10)


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original.parent, tmp_path / "copy") / "results.zarr"


def tables_of(store):
    return [bsdtw_dask.query(store, f"from {name}") for name in TABLES]


def assert_equal(left, right):
    for one, other in zip(left, right, strict=True):
        pd.testing.assert_frame_equal(one, other, check_exact=True)


@pytest.fixture
def later_version(monkeypatch):
    return lambda: monkeypatch.setattr(version, "DERIVED_VERSION", 99)


def test_reading_computes_nothing(store, monkeypatch, tmp_path):
    monkeypatch.delattr(Workspace, "read")
    rows, found, _ = tables_of(store)
    assert (len(rows), len(set(found.kind))) == (27, 5)


def test_segments_give_what_a_whole_series_does_also_after_edits(store, later_version, bsdtw):
    before = tables_of(store)
    edits = [(300, 700, "exclude"), (1190, 1810, "delete"), (3000.2, None, "add")]
    rows = [dict(zip(("start", "stop", "action"), one, strict=True)) for one in edits]
    bsdtw_dask.edit(store, [row | {"recording": "a", "channel": "ABP"} for row in rows])
    stored = tables_of(store)
    assert not any(one.equals(other) for one, other in zip(before, stored, strict=True))
    later_version()
    assert_equal(tables_of(store), stored)
    bsdtw_dask.edit(store, undo=[1, 2, 3])
    assert_equal(tables_of(store), before)
    bsdtw("check", store)


def test_an_edit_measures_only_the_segments_near_it(store, monkeypatch):
    jobs, measure = [], windows.measure_default_windows
    monkeypatch.setattr(
        windows, "measure_default_windows", lambda some, w: jobs.extend(some) or measure(some, w)
    )
    monkeypatch.delattr(pauses, "excerpts")
    bsdtw_dask.edit(store, [{"recording": "a", "channel": "ABP", "start": 50.1, "action": "add"}])
    assert len(jobs) == 2


@pytest.mark.parametrize("table", [name for one in derived_tables() for name in one.outputs])
def test_damage_is_found_and_repaired(store, bsdtw, table):
    before, slices = tables_of(store), Results.of(store).snapshot.tables[table].slices.rows()
    rewrite(store / "tables" / max(one.file for one in slices), 30)
    assert table in bsdtw("check", store, status=1).output
    bsdtw("upgrade", store)
    bsdtw("check", store)
    assert_equal(tables_of(store), before)


def test_without_signals_it_says_that_pauses_are_unknown(
    recording, later_version, caplog, tmp_path
):
    store = results_of(tmp_path, {"a": recording})
    before = tables_of(store)
    (store.parent / "cohort.zarr").rename(tmp_path / "away")
    later_version()
    for _ in range(2):
        caplog.clear()
        assert "no_pulse" not in set(episodes(store).kind)
        assert "the signals of 2 channels could not be read" in caplog.text
        bsdtw_dask.upgrade(store)
    (tmp_path / "away").rename(store.parent / "cohort.zarr")
    bsdtw_dask.upgrade(store)
    assert_equal(tables_of(store), before)


@pytest.mark.parametrize("name", ["episodes", "numerics"])
def test_a_users_table_whose_name_we_took_is_renamed(store, name, monkeypatch):
    with pytest.raises(bsdtw_dask.InputError, match="cannot name your table"):
        bsdtw_dask.query(store, f"from {name}", tables={name: pd.DataFrame({"n": [7]})})
    with pytest.raises(bsdtw_dask.InputError, match="is taken by this package"):
        bsdtw_dask.map_beats(store, height, name=name)
    with monkeypatch.context() as as_release_3:
        for module in ("commands.map_beats", "storage.snapshot"):
            as_release_3.setattr(f"bsdtw_dask.{module}.TABLES", ())
        bsdtw_dask.map_beats(store, height, name=name)
    for _ in ("as it was stored", "after a change"):
        assert bsdtw_dask.query(store, f"select avg(height) from my_{name}").iat[0, 0] == 1
        assert "height" not in bsdtw_dask.query(store, f"from {name}")
        bsdtw_dask.upgrade(store)


def height(samples, fs, beats):
    return {"height": np.ones(len(beats["time"]))}
