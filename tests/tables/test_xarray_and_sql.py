"""xarray's own idioms give what SQL gives."""

import shutil
from unittest import mock

import dask.config
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bsdtw_dask
from bsdtw_dask import InputError, open_results, query
from bsdtw_dask.storage import view_arrays
from bsdtw_dask.tables import beats, opened
from tests.helpers import contents, parts_of

VALUES = {
    "recording": ["r0", "r1", "r2", "r3", "r4", "lead"],
    "subject": ["anna", "bobby", "cyril", "7", "dora"],
    "channel": ["PLETH", "ABP"],
    "signal": ["ppg", "abp"],
    "ward": ["icu", "theatre"],
    "rhythm": ["sinus", "fibrillation"],
    "age": [45, 60, 71],
}
ONE_OR_SOME = {
    name: st.sampled_from(values) | st.lists(st.sampled_from(values), max_size=3)
    for name, values in VALUES.items()
}
SELECTIONS = st.lists(st.sampled_from(list(VALUES)), max_size=2, unique=True).flatmap(
    lambda names: st.fixed_dictionaries({name: ONE_OR_SOME[name] for name in names})
)
MEASURES = st.sampled_from(["ibi", "sbp", "amplitude", "diastolic_peak", "quality"])


def condition(labels):
    terms = (f"list_contains({np.ravel(v).tolist()}, {name})" for name, v in labels.items())
    return " and ".join(["true", *terms])


def plain(frame):
    """NULL in one spelling, and without the codes and flags that only xarray has."""
    frame = frame.drop(columns=["artefact", "premature", "inverted", "beat"], errors="ignore")
    frame = frame.reset_index(drop=True).astype(object)
    return frame.where(frame.notna() & (frame != ""), None)


def assert_same_rows(frame, expected):
    pd.testing.assert_frame_equal(plain(frame), plain(expected), check_like=True)


@settings(max_examples=40)
@given(SELECTIONS, MEASURES, st.sampled_from(list(VALUES)), st.booleans(), st.integers(300, 900))
def test_sel_where_and_groupby(ward, labels, measure, by, keep_doubtful, chunk):
    def ask(sql):
        return query(ward, sql.format(condition(labels)), keep_doubtful=keep_doubtful)

    with (
        mock.patch.object(opened, "CHUNK_BEATS", chunk),
        mock.patch.object(beats, "BLOCK_BEATS", 1),
    ):
        results = open_results(ward, keep_doubtful=keep_doubtful)
        chosen, expected = results.sel(labels), ask("from beats where {}")
    assert_same_rows(chosen.to_dataframe(), expected)
    assert (chosen.premature.values == expected.premature.fillna(False)).all()
    in_turn = 2 * results[measure].compute()
    for name, wanted in labels.items():
        in_turn = in_turn.sel({name: wanted})
    np.testing.assert_array_equal(in_turn, 2 * expected[measure])
    if not len(expected):
        return
    late = ask("from beats where {} and time > 150")
    assert_same_rows(chosen.where(chosen.time > 150, drop=True).to_dataframe(), late)
    groups = ask(
        f"select {by}, avg({measure}), stddev_pop({measure}) from beats "
        f"where {{}} and {by} is not null group by 1 order by 1"
    )
    if len(groups):
        grouped = chosen[measure].groupby(by)
        assert grouped.mean()[by].values.tolist() == groups[by].tolist()
        np.testing.assert_allclose(np.c_[grouped.mean(), grouped.std()], groups.iloc[:, 1:], 1e-6)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@settings(max_examples=8)
@given(SELECTIONS, st.booleans())
def test_frames_and_files(ward, tmp_path_factory, labels, thinned):
    with mock.patch.object(opened, "CHUNK_BEATS", 500):
        chosen = open_results(ward).sel(labels)
    chosen = chosen.isel(beat=(chosen.time > 9).values) if thinned else chosen
    expected = query(
        ward, f"from beats where {condition(labels)} and time > {9 if thinned else -9}"
    )
    assert_same_rows(chosen.to_dask_dataframe().compute(), expected)
    chosen.to_zarr((folder := tmp_path_factory.mktemp("files")) / "a.zarr")
    chosen.to_netcdf(folder / "a.nc")
    for file in folder.iterdir():
        with xr.open_dataset(file) as saved:
            assert_same_rows(saved.to_dataframe(), expected)
            assert "cohort" not in saved.attrs


@settings(max_examples=25)
@given(SELECTIONS, st.sampled_from(["windows", "episodes", "recordings"]))
def test_the_other_tables_take_a_selection_and_have_one(ward, labels, table):
    expected, function = (
        query(ward, f"from {table} where {condition(labels)}"),
        getattr(bsdtw_dask, table),
    )
    chosen = open_results(ward).sel(labels)
    assert_same_rows(query(chosen, f"from {table}"), expected)
    assert_same_rows(function(chosen).to_dataframe(), expected)
    assert_same_rows(function(ward).sel(labels).to_dataframe(), expected)


def test_exports_features_pulses_and_edits_follow_a_selection(ward, tmp_path):
    results = open_results(ward)
    anna = results.where(results.subject == "anna", drop=True)
    expected = query(ward, "from features where subject = 'anna'")
    assert bsdtw_dask.export(anna, tmp_path / "f.parquet", table="features") == len(expected)
    np.testing.assert_array_equal(pd.read_parquet(tmp_path / "f.parquet").a_time, expected.a_time)
    features = bsdtw_dask.add_features(ward, families="indices").sel(subject="anna")
    np.testing.assert_array_equal(features.a_time, expected.a_time)
    bsdtw_dask.export(anna, tmp_path / "intervals", format="intervals")
    assert set(pd.read_csv(tmp_path / "intervals" / "index.csv").recording) == {"r0", "r2"}
    assert query(anna, "from edits").recording.tolist() == ["r2"]
    xr.testing.assert_equal(bsdtw_dask.select_beats(anna), results.sel(subject="anna"))
    some, every = (bsdtw_dask.pulses(one, 8) for one in (anna, results))
    np.testing.assert_array_equal(some, every.sel(subject="anna"))
    np.testing.assert_array_equal(results.time.values[some.beat], expected.time)


def test_slices_numbers_and_unknown_labels(ward):
    results = open_results(ward)
    assert {*results.sel(age=slice(60, None)).subject.values} == {"anna", "7"}
    assert {*results.sel(subject=7).recording.values} == {"r4"}
    day = results.sel(clock=slice("2024-03-12", "2024-03-13"))
    assert {*day.recording.values} == {"r2"}
    assert results.sel(subject="anna", beat=slice(5)).sizes["beat"] == 5
    with pytest.raises(KeyError, match="no subject 'ana'; there are: 7, anna"):
        results.sel(subject=["bobby", "ana"])
    with pytest.raises(InputError, match="a whole store"):
        bsdtw_dask.report(results.sel(subject="anna"), "never.html")
    assert not hasattr(results, "status"), "`'failed' in results.status` must not be false"


@pytest.mark.parametrize("by", ["subject", "age"])
@pytest.mark.parametrize("flox", [True, False])
def test_our_groups_are_xarrays_own(ward, by, flox):
    ours = open_results(ward)[["time", "ibi"]]
    own = xr.Dataset(ours.data_vars).compute()
    with xr.set_options(use_flox=flox):
        for use in (
            lambda data: data.groupby(by).mean().ibi,
            lambda data: data.groupby(by).first().time,
            lambda data: data.ibi.groupby(by).quantile(0.5),
            lambda data: data.ibi.groupby(by) - data.ibi.groupby(by).mean(),
            lambda data: data.time.groupby(by).map(lambda times: times - times.min()),
        ):
            xr.testing.assert_allclose(*(xr.Dataset({"a": use(one)}) for one in (ours, own)))
    assert [len(g.time) for _, g in ours.groupby(by)] == [len(g.time) for _, g in own.groupby(by)]


def test_a_median_of_lazy_values(ward):
    with mock.patch.object(opened, "CHUNK_BEATS", 500):
        median = open_results(ward).sel(signal="ppg").ibi.median()
    assert median == query(ward, "select median(ibi) from beats where signal = 'ppg'").iat[0, 0]


def test_a_users_own_labels_are_matched_whole(ward):
    is_late = (results := open_results(ward)).time.values > 100
    found = results.assign_coords(
        half=("beat", np.where(is_late, "b", "a")), n=("beat", 1 + is_late)
    )
    assert found.sel(half=["a", "b"]).sizes == found.sizes
    assert found.sel(n=2).sizes["beat"] == found.sel(half="b").sizes["beat"] == is_late.sum()
    assert found.sel(half="ab").sizes["beat"] == found.sel(n=1.5).sizes["beat"] == 0


def test_labels_that_were_reordered_or_replaced_are_the_ones_that_count(ward):
    results = open_results(ward)
    backwards = results.isel(beat=slice(None, None, -1)).sel(subject=["anna", "7"])
    expected = query(ward, "select time from beats where subject in ('anna', '7')").time
    np.testing.assert_array_equal(backwards.time, expected[::-1])
    moved = results.assign_coords(ward=results.subject.copy())
    assert {*moved.sel(ward="bobby").recording.values} == {"r1"}
    doubled = results.assign(time=2 * results.time).sel(subject=["anna", "7"])
    np.testing.assert_array_equal(doubled.time, 2 * expected)


def test_opening_reads_no_beat_and_sel_reads_only_its_own(ward, tmp_path):
    expected = query(ward, "select ibi from beats where recording in ('r0', 'r4')").ibi
    parts = parts_of(store := shutil.copytree(ward, tmp_path / "r.zarr"))
    own = {*parts[:2], *parts[-2:]}
    assert set(parts) - own
    for part in {*(store / "tables").iterdir()} - own:
        part.unlink()
    with dask.config.set(scheduler=pytest.fail):
        results = open_results(store)
        chosen = results.sel(recording=["r0", "r4"]), results.ibi.sel(recording=["r4", "r0"])
    np.testing.assert_array_equal(chosen[0].ibi, expected)
    np.testing.assert_array_equal(chosen[1], expected)
    with pytest.raises(InputError, match="this part is missing"):
        results.ibi.compute()


def test_a_selection_keeps_its_recordings_when_the_store_changes(ward, tmp_path):
    chosen = open_results(store := shutil.copytree(ward, tmp_path / "r.zarr")).sel(subject="7")
    bsdtw_dask.remove(store, recording="r0")
    bsdtw_dask.edit(store, [{"recording": "r4", "action": "exclude"}])
    rows = query(chosen, "select distinct recording, artefact from beats")
    assert rows.values.tolist() == [["r4", "excluded"]]


def assert_view_is_the_table(store):
    shown = xr.open_zarr(store, chunks=None)
    assert list(shown.dims) == ["beat"]
    assert {*shown.coords} == {"recording", "subject", "channel", "signal", "series_index"}
    frame = shown.drop_vars("series_index").to_dataframe()
    assert_same_rows(frame, query(store, "from beats")[list(frame)])
    indices = xr.open_zarr(store / "features").indices
    np.testing.assert_array_equal(indices, query(store, "from features")[indices.names])


def test_the_view_follows_edits_and_rewrites_only_what_they_change(ward, tmp_path, monkeypatch):
    assert_view_is_the_table(ward)
    monkeypatch.setattr(view_arrays, "CHUNK", 100)
    bsdtw_dask.upgrade(store := shutil.copytree(ward, tmp_path / "r.zarr"))
    before = {file: file.stat().st_mtime_ns for file in store.glob("time/c/*")}
    bsdtw_dask.edit(store, [{"recording": "r1", "action": "exclude"}])
    assert_view_is_the_table(store)
    assert not (xr.open_zarr(store).load().sel(recording="r1").quality >= 0.5).any()
    assert 0 < sum(file.stat().st_mtime_ns != time for file, time in before.items()) <= 6
    bsdtw_dask.edit(store, [{"recording": "r1", "start": 20, "stop": 30, "action": "delete"}])
    assert_view_is_the_table(store)
    grown = contents(store)
    bsdtw_dask.upgrade(store)
    assert all(grown[n] == digest for n, digest in contents(store).items() if "/c/" in n)
