import csv
import shutil
import sys

import numpy as np
import pandas as pd
import pytest

import bsdtw_dask
from bsdtw_dask import InputError, query
from bsdtw_dask.analysis import pruning
from bsdtw_dask.dataflow import transaction
from bsdtw_dask.dataflow.tables import features as features_table
from bsdtw_dask.storage.parts import Parts
from bsdtw_dask.storage.variables import BEAT
from tests.helpers import contents, results_of


@pytest.fixture
def reads(monkeypatch):
    """The column and the rows of each read of beats."""
    made, read = [], Parts.read

    def noting(parts, where, names):
        made.extend((name, where.file_rows) for name in names)
        return read(parts, where, names)

    monkeypatch.setattr(Parts, "read", noting)
    return made


def test_sql_agrees_with_xarray_and_reads_only_what_it_needs(results, reads):
    answer = query(
        results,
        "select ward, avg(b.IBI) ibi from beats b group by ward order by 1",
    )
    assert {name for name, _ in reads} & set(BEAT) == {"ibi", "quality"}
    beats = bsdtw_dask.open_results(results).load()
    expected = beats.ibi.groupby("ward").mean()
    np.testing.assert_allclose(answer.ibi, expected)


@pytest.mark.parametrize(
    ("sql", "rows"),
    [
        ("select ward, median(rmssd) from windows group by ward;", 3),
        ("select * from beats limit 7", 7),
        ("select count(*) from beats", 1),
        (
            "select r.age from recordings r join windows using (recording, channel) "
            "where lf > 0 and windows.start = 0",
            10,
        ),
        (
            "with late as (from beats where time > 899) "
            "select count(a.time) from late a, beats b where a.time = b.time",
            1,
        ),
        ("select beats from recordings", 12),
        ("select b from beats b limit 1", 1),
        ("describe beats", 29),
        ("show tables", 6),
        ("select 1", 1),
    ],
)
def test_queries(results, sql, rows):
    assert len(query(results, sql)) == rows


def test_mistakes_list_what_there_is(results):
    with pytest.raises(InputError, match=r"(?s)rmsd.*windows has: recording, .*rmssd.*ward"):
        query(results, "select rmsd from windows")
    with pytest.raises(InputError, match="the tables are: beats"):
        query(results, "select * from beat")
    with pytest.raises(InputError, match="syntax error"):
        query(results, "selec 1")
    with pytest.raises(InputError, match="bsdtw features"):
        query(results, "select * from features")


@pytest.mark.parametrize(
    "sql",
    [
        "copy (select 1) to '{}/zarr.json'",
        "delete from beats",
        "select 1; select 2",
        "attach '{}/x.db'",
        "set enable_external_access = true",
        "select * from read_text('{}/zarr.json')",
    ],
)
def test_a_query_touches_nothing(results, sql):
    before = contents(results)
    with pytest.raises(InputError):
        query(results, sql.format(results))
    assert contents(results) == before


def test_selection_reads_only_the_parts_that_it_needs(tmp_path, reads):
    samples = bsdtw_dask.simulate(3000, 50).samples
    store = results_of(
        tmp_path,
        {"a": {"PLETH": samples[:9000]}, "b": {"PLETH": samples, "ABP": samples}},
        fs=50,
        chunk_minutes=10,
    )
    reads.clear()
    chosen = bsdtw_dask.select_beats(store, subject="b", channel="PLETH", start=1000, stop=1100)
    whole = bsdtw_dask.detect(samples, 50).time.values
    assert chosen.time.values.tolist() == whole[(whole >= 1000) & (whole < 1100)].tolist()
    assert sum(rows for name, rows in reads if name == "onset") <= 1024
    assert set(bsdtw_dask.select_beats(store, recording=["a", "b"], stop=9).channel.values) == {
        "PLETH",
        "ABP",
    }
    assert bsdtw_dask.select_beats(store, start=1e9).sizes["beat"] == 0
    with pytest.raises(InputError, match="no recording 'c'; there are: a, b"):
        bsdtw_dask.select_beats(store, recording="c")


@pytest.mark.parametrize("table", ["beats", "recordings", "windows"])
def test_csv_and_parquet_hold_the_same(results, tmp_path, table):
    rows = [
        bsdtw_dask.export(results, tmp_path / name, table=table) for name in ("a.csv", "a.parquet")
    ]
    text, binary = (
        pd.read_csv(tmp_path / "a.csv"),
        pd.read_parquet(tmp_path / "a.parquet"),
    )
    assert rows == [len(text), len(binary)]
    assert list(text) == list(binary)
    for name in binary.select_dtypes("number"):
        np.testing.assert_array_equal(text[name], binary[name])
    with pytest.raises(InputError, match="--overwrite"):
        bsdtw_dask.export(results, tmp_path / "a.csv")


def test_users_text_stays_text(tmp_path):
    name, channel = "=cmd|'x'!A1 \"..\"", "../PLETH/@x"
    (tmp_path / "s.csv").write_text("recording,subject,=sum(a1),time,id\nb,-2+3,+1 x,late,007\n")
    signal = bsdtw_dask.simulate(20, 125).samples
    store = results_of(
        tmp_path, {name: {channel: signal}, "b": {"PLETH": signal + 1}}, metadata=tmp_path / "s.csv"
    )
    bsdtw_dask.export(store, tmp_path / "a.csv", table="recordings", with_metadata=True)
    first, second = csv.DictReader((tmp_path / "a.csv").read_text().splitlines())
    assert (first["recording"], first["channel"]) == (f"'{name}", channel)
    assert [second[key] for key in ("subject", "'=sum(a1)", "metadata_time", "id")] == [
        "'-2+3",
        "'+1 x",
        "late",
        "007",
    ]
    assert query(store, "select min(recording) from beats").iloc[0, 0] == name
    assert not list(tmp_path.rglob("*PLETH*"))


def test_a_store_without_beats_answers_every_question(tmp_path):
    store = results_of(tmp_path, {"a": {"PLETH": np.zeros(500)}})
    assert bsdtw_dask.add_features(store, families="width").sizes["beat"] == 0
    assert [
        bsdtw_dask.export(store, tmp_path / f"{t}.csv", table=t)
        for t in ("beats", "features", "windows")
    ] == [0, 0, 1]
    assert query(store, "select count(*) from beats").iloc[0, 0] == 0
    bsdtw_dask.report(store, tmp_path / "a.html")


def test_features_are_stored_resumed_and_reach_query_and_export(
    results, example, tmp_path, monkeypatch
):
    store = shutil.copytree(results, tmp_path / "r.zarr")
    stored = bsdtw_dask.add_features(store, families=["width", "amplitude"])
    samples = np.load(example.recordings / "subject01.npz")["PLETH"]
    direct = bsdtw_dask.features(samples, 125, bsdtw_dask.detect(samples, 125), families="width")
    np.testing.assert_allclose(
        stored.W_decay_50[: direct.sizes["beat"]], direct.W_decay_50, rtol=1e-5
    )

    again = shutil.copytree(results, tmp_path / "again.zarr")
    with monkeypatch.context() as patch:
        patch.setattr(transaction.Transaction, "commit", lambda *_: sys.exit())
        with pytest.raises(SystemExit):
            bsdtw_dask.add_features(again, families=["width", "amplitude"])
    with monkeypatch.context() as patch:
        patch.setattr(features_table, "measure_features", None)
        bsdtw_dask.add_features(again, families=["width", "amplitude"])
    assert query(again, "from features").equals(query(store, "from features"))

    bsdtw_dask.add_features(store, families="duration")
    answer = query(
        store,
        "select median(AM_SPP_wrtSPO) from features where channel = 'ABP' and ward = 'cardiac'",
    )
    assert answer.iloc[0, 0] == pytest.approx(50, rel=0.05)
    bsdtw_dask.export(store, tmp_path / "f.parquet", table="features")
    exported, beside = pd.read_parquet(tmp_path / "f.parquet"), ["signal", "sbp", "dbp", "map"]
    assert exported.shape == (stored.sizes["beat"], 5 + 30 + 10 + 36 + len(beside))
    assert list(exported)[3:9] == ["signal", "time", "quality", "sbp", "dbp", "map"]
    selected = f"select time, {', '.join(beside)} from"
    assert query(store, f"{selected} features").equals(query(store, f"{selected} beats"))


@pytest.mark.parametrize(
    ("sql", "pruned"),
    [
        (
            "select count(*), sum(ibi) from beats where recording = 'subject02' and quality > 0.5",
            True,
        ),
        ("select sum(b.ibi) from beats b where b.subject in ('subject01', 'none')", True),
        ("select sum(rmssd) from windows where lower(subject) like '%03'", True),
        (
            "select sum(ibi) from beats join recordings using (subject) where subject='subject02'",
            True,
        ),
        ("select sum(ibi) from beats where recording = 'subject02' or ibi > 1", False),
        (
            "select sum(ibi) / (select sum(ibi) from beats) from beats where subject = 'subject02'",
            False,
        ),
        (
            "select count(*) from recordings r left join beats b on b.recording = r.recording "
            "and b.ibi > 1.2 where b.subject is null",
            False,
        ),
        ("select sum(ibi) from (select ibi, 'a' as subject from beats) where subject = 'a'", False),
    ],
)
def test_a_query_reads_only_the_series_that_it_can_want(results, monkeypatch, reads, sql, pruned):
    answer, few = query(results, sql, window_minutes=4), len(reads)
    monkeypatch.setattr(pruning, "series_wanted", lambda *_: None)
    np.testing.assert_allclose(answer, query(results, sql, window_minutes=4))
    assert (few < (len(reads) - few) / 3) == pruned
