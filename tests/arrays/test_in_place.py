"""A user's Zarr is read where it lies."""

import shutil
from collections import Counter

import numcodecs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import bsdtw_dask
from bsdtw_dask import InputError
from bsdtw_dask.commands.run import execute
from bsdtw_dask.commands.run_options import prepare_run
from bsdtw_dask.dataflow.chunking import Budgets, Chunking
from bsdtw_dask.io.location import Location
from bsdtw_dask.storage.signals.user_chunks import UserArray
from tests.arrays.patients import FS, NAMES, cohort, pulse, rows, save, whose
from tests.helpers import assert_same_beats, ecg

HOURS = 3 * 3600


def content(folder):
    return {
        file: (file.read_bytes(), file.stat().st_mtime_ns)
        for file in folder.rglob("*")
        if file.is_file()
    }


def copies(results):
    return list(results.glob("cohort/signals/*/c"))


def assert_as_detect(beats, data):
    for name in data.subject.values:
        expected = bsdtw_dask.detect(data.ppg.sel(subject=name).values, FS)
        assert_same_beats(expected, beats.sel(subject=name))


@pytest.fixture
def mine(tmp_path):
    return save(tmp_path / "mine.zarr", cohort(200).chunk(subject=2, time=3000))


@pytest.fixture
def store(tmp_path):
    return tmp_path / "results.zarr"


@pytest.mark.parametrize("chunks", [(1, 10**6), (3, 7001), (2, 200_000)])
def test_beats_are_the_same_in_any_chunking(tmp_path, client, store, chunks):
    data = cohort(2 * 3600 + 99).astype(np.float32)
    data["ppg"][1, 70_000:140_000] = np.nan
    mine = save(tmp_path / "mine.zarr", data.chunk(dict(zip(data.ppg.dims, chunks, strict=True))))
    before = content(mine)
    assert_as_detect(bsdtw_dask.detect_cohort(mine, store), data)
    assert (content(mine), copies(store)) == (before, [])


def test_rows_that_share_chunks_may_all_be_without_a_pulse_for_hours(tmp_path, store):
    data = cohort(4 * 3600).astype(np.float32)
    data["ppg"][:, 600 * FS :] = 0
    mine = save(tmp_path / "mine.zarr", data.chunk(time=7001))
    assert_as_detect(bsdtw_dask.detect_cohort(mine, store, chunk_minutes=1), data)


def test_stretches_that_cost_nothing_get_a_task():
    rows = [Chunking(("a", (0, -1)), (row, -1, 0), 60.0, 200.0) for row in range(2)]
    budgets = Budgets(3600, 3600, rows)
    assert budgets.tasks((row, [(name, 0.0)]) for row, name in zip(rows, "ab", strict=True)) == [
        ["a", "b"]
    ]


@pytest.mark.parametrize(
    "layout",
    [
        {"shards": (2, 2000)},
        {"compressors": zarr.codecs.GzipCodec()},
        {"compressors": zarr.codecs.BloscCodec(shuffle="bitshuffle")},
        {"compressors": None, "serializer": zarr.codecs.BytesCodec(endian="big")},
        {"compressors": None, "chunk_key_encoding": {"name": "v2", "separator": "."}},
        {"zarr_format": 2},
        {"zarr_format": 2, "order": "F"},
        {"zarr_format": 2, "filters": [numcodecs.Delta("i2")]},
    ],
)
def test_any_codecs_give_the_same_samples(tmp_path, store, layout):
    counts = (1000 * rows(60)).astype(np.int16)
    counts[:2, 1000:2000] = 0  # Zarr writes no such chunk
    mine = tmp_path / "ppg.zarr"
    zarr.create_array(mine, data=counts, chunks=(2, 1000), **layout)
    bsdtw_dask.detect_cohort(mine, store, fs=FS, rows="patients")
    signals = bsdtw_dask.open_cohort(store)
    np.testing.assert_array_equal([signals.signal(n, "ppg") for n in signals.recordings], counts)
    assert not copies(store)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_packed_integers_are_decoded_as_xarray_does(tmp_path, store, zarr_format):
    data = cohort(60)
    data["ppg"][0, 1000:1200] = np.nan
    packing = {"dtype": "int16", "scale_factor": 1 / 3001, "add_offset": 0.37, "_FillValue": -999}
    data.to_zarr(
        tmp_path / "a.zarr", encoding={"ppg": packing}, zarr_format=zarr_format, consolidated=False
    )
    opened = xr.open_zarr(tmp_path / "a.zarr", consolidated=False)
    for given, results in (tmp_path / "a.zarr", store), (opened, tmp_path / "object.zarr"):
        assert_as_detect(bsdtw_dask.detect_cohort(given, results), opened)
        assert not copies(results)


def test_gaps_in_the_time_coordinate_need_no_copy(tmp_path, store):
    data = cohort(120).assign_coords(time=pd.date_range("2024-03-14", periods=6000, freq="20ms"))
    data["ppg"][:, 2000:2777] = np.nan
    beats = bsdtw_dask.detect_cohort(save(tmp_path / "a.zarr", data.dropna("time")), store)
    assert_as_detect(beats, data)
    assert not copies(store)
    assert beats.clock.min().values.astype("M8[D]") == np.datetime64("2024-03-14")


def test_an_opened_array_stays_in_place_only_while_it_is_untouched(mine, tmp_path):
    opened = xr.open_zarr(mine, consolidated=False)
    edited = opened.copy(deep=True)
    edited["ppg"][0, 2000:3000] = 0
    given = {
        "dataset": (opened.assign_coords(site=("subject", [*"xyz"])), False),
        "array": (opened.ppg.assign_attrs(fs=FS), False),
        "reversed": (opened.isel(subject=[2, 1, 0]), True),
        "edited": (edited, True),
        "loaded": (opened.compute(), True),
    }
    for name, (data, is_copied) in given.items():
        beats = bsdtw_dask.detect_cohort(data, results := tmp_path / f"{name}.zarr")
        assert_as_detect(beats, data if name != "array" else opened)
        assert bool(copies(results)) == is_copied, name


def test_a_chunk_of_many_rows_is_decoded_a_few_times_only(tmp_path, store, monkeypatch):
    samples = np.stack([np.roll(pulse("p01", HOURS), 977 * k) for k in range(12)]).astype(
        np.float32
    )
    data = xr.Dataset({"ppg": (("subject", "time"), samples)}, attrs={"fs": FS})
    mine, reads = save(tmp_path / "a.zarr", data.chunk(subject=12, time=2**17)), Counter()
    chunk = UserArray._chunk
    monkeypatch.setattr(UserArray, "_chunk", lambda own, at: reads.update([at]) or chunk(own, at))
    bsdtw_dask.detect_cohort(mine, store, chunk_minutes=12 * 60)
    assert len(reads) == 5
    assert sum(reads.values()) / len(reads) < 12 / 2 + 1


def test_the_run_says_that_the_array_must_stay_and_ingest_copies(mine, store, tmp_path, caplog):
    bsdtw_dask.ingest(mine, tmp_path / "cohort.zarr")
    assert "must stay" not in caplog.text
    in_place = bsdtw_dask.detect_cohort(mine, store).compute()
    assert f"{mine}/ppg: its samples were not copied, so it must stay" in caplog.text
    features = bsdtw_dask.add_features(store, families="indices").compute()
    assert bsdtw_dask.plot(store, "mine/p02").lines
    shutil.rmtree(mine)
    assert_same_beats(
        in_place, bsdtw_dask.detect_cohort(tmp_path / "cohort.zarr", tmp_path / "b.zarr")
    )
    assert_same_beats(features, bsdtw_dask.add_features(tmp_path / "b.zarr", families="indices"))
    assert len(bsdtw_dask.windows(store, minutes=1).window) == 9
    with pytest.raises(InputError, match="is gone; put it back"):
        bsdtw_dask.plot(store, "mine/p02")


def test_the_results_cannot_lie_in_the_array(mine):
    with pytest.raises(InputError, match="lies in the input"):
        bsdtw_dask.detect_cohort(mine, mine / "beats")


def test_copies_that_a_store_has_remain(mine, store):
    intake, job = prepare_run([mine])
    intake.finder = intake.finder._replace(reading=type(intake.reading)(None, job.selection))
    execute(intake, Location.of(store), job)
    longer = xr.concat([cohort(200), cohort(30)], "time")
    beats = bsdtw_dask.detect_cohort(save(mine, longer), store)
    shutil.rmtree(mine)
    assert_as_detect(beats, longer)
    np.testing.assert_array_equal(
        bsdtw_dask.open_cohort(store).signal("mine/p03", "ppg"), longer.ppg[2]
    )


def test_growth_along_time_and_by_subjects(tmp_path, store, bsdtw):
    whole, mine = (
        cohort(HOURS).drop_vars("arm").chunk(subject=2, time=50_000),
        tmp_path / "mine.zarr",
    )
    save(mine, whole.isel(subject=[0], time=slice(450_001)))
    bsdtw_dask.detect_cohort(mine, store)
    bsdtw_dask.edit(
        store, [{"recording": "mine/p01", "action": "exclude", "start": 100, "stop": 200}]
    )
    bsdtw("tag", store, "before")
    first = {*store.glob("tables/*")}
    later = whole.isel(subject=[0], time=slice(450_001, None)).drop_vars(["subject", "age"])
    later.compute().to_zarr(mine, append_dim="time", consolidated=False)
    assert bsdtw_dask.run(mine, store, dry_run=True)["grown"] == [str(mine)]
    bsdtw_dask.detect_cohort(mine, store)
    whole.isel(subject=[1, 2]).compute().to_zarr(mine, append_dim="subject", consolidated=False)
    assert bsdtw_dask.run(mine, store, dry_run=True)["recordings"] == ["mine/p02", "mine/p03"]
    beats = bsdtw_dask.detect_cohort(mine, store)
    assert_as_detect(beats, whole.isel(subject=[1, 2]))
    expected = bsdtw_dask.detect(pulse("p01", HOURS), FS)
    np.testing.assert_array_equal(beats.sel(subject="p01").time, expected.time)
    assert not (beats.sel(subject="p01").quality.values[110:190] >= 0.5).any()
    assert first <= {*store.glob("tables/*")}
    assert not copies(store)
    bsdtw("check", store)


def test_an_array_that_is_filled_in_later_has_grown(mine, store):
    whole = cohort(200)
    save(
        mine,
        whole.where(xr.DataArray(np.arange(10_000) < [[9000], [3000], [0]], dims=whole.ppg.dims)),
    )
    bsdtw_dask.detect_cohort(mine, store)
    assert_as_detect(bsdtw_dask.detect_cohort(save(mine, whole), store), whole)


def test_an_array_may_move_and_be_chunked_anew(mine, store, tmp_path, bsdtw):
    before = bsdtw_dask.detect_cohort(mine, store).compute()
    shutil.rmtree(mine)
    (tmp_path / "elsewhere").mkdir()
    moved = save(
        tmp_path / "elsewhere" / "mine.zarr", cohort(200).isel(subject=[2, 0, 1]).chunk(time=999)
    )
    assert bsdtw_dask.run(moved, store, dry_run=True)["computed"] == 0
    assert before.equals(bsdtw_dask.detect_cohort(moved, store).compute())
    bsdtw("check", store)


def test_a_changed_array_is_noticed(mine, store, bsdtw, caplog):
    before = bsdtw_dask.detect_cohort(mine, store).compute()
    zarr.open_array(mine / "ppg")[1, 5000] += 1e-3
    with pytest.raises(InputError, match="samples have changed"):
        bsdtw_dask.plot(store, "mine/p02")
    assert bsdtw_dask.plot(store, "mine/p01").lines
    assert "samples have changed" in bsdtw("check", store, status=1).output
    assert "samples have changed" in bsdtw("upgrade", store, status=1).output
    assert "it has changed" in bsdtw("run", mine, "-o", store, status=1).output
    assert before.equals(bsdtw_dask.open_results(store).compute())
    assert bsdtw_dask.run(mine, store, refresh=True, dry_run=True)["recordings"] == ["mine/p02"]
    beats = bsdtw_dask.detect_cohort(mine, store, refresh=True)
    assert_as_detect(beats, xr.open_zarr(mine, consolidated=False))
    bsdtw("check", store)


def test_a_damaged_chunk_fails_only_its_own_recordings(mine, store):
    (mine / "ppg/c/1/1").write_bytes(b"damaged")
    table = bsdtw_dask.recordings(bsdtw_dask.detect_cohort(mine, store)).to_dataframe()
    assert table.status.tolist() == ["ok", "ok", "failed"]
    assert "a chunk cannot be read" in table.reason[2]
    assert len(whose(bsdtw_dask.detect_cohort(save(mine, cohort(200)), store))) == 3


def test_withdrawing_and_merging_leave_the_array_alone(mine, store, tmp_path, bsdtw):
    bsdtw_dask.detect_cohort(mine, store)
    before = content(mine)
    bsdtw_dask.withdraw(store, "p02")
    assert content(mine) == before
    beats = bsdtw_dask.detect_cohort(save(mine, cohort(200)), store)
    assert set(whose(beats)) == {"p01", "p03"}
    assert not any(b"p02" in data for data, _ in content(store).values())
    bsdtw("merge", store, "-o", tmp_path / "merged.zarr")
    assert bsdtw_dask.plot(tmp_path / "merged.zarr", "mine/p03").lines


def test_a_lead_can_be_added_later(tmp_path, store):
    leads = [ecg(np.arange(0, 61, 0.8 + k / 10), 60, FS) for k in range(3)]
    data = cohort(60).assign(ECG=(("subject", "time"), leads))
    bsdtw_dask.detect_cohort(save(tmp_path / "a.zarr", data), store)
    assert bsdtw_dask.upgrade(store, ecg=True) == {}
    assert_same_beats(
        data.bsdtw.detect(ecg=True).sortby("recording"), bsdtw_dask.open_results(store)
    )


def test_the_same_samples_under_two_subjects_are_nobodys(tmp_path, store):
    data = cohort().copy(data={"ppg": rows()[[0, 1, 1]]})
    table = bsdtw_dask.recordings(bsdtw_dask.detect_cohort(save(tmp_path / "a.zarr", data), store))
    assert table.status.values.tolist() == ["ok", "failed", "failed"]


def test_objects_add_their_subjects_to_a_store(store, client):
    data = cohort().chunk(subject=1)
    for chosen in (0, [1, 2], [0, 1]):
        beats = bsdtw_dask.detect_cohort(data.isel(subject=chosen), store)
    assert list(whose(beats)) == NAMES == sorted(set(beats.recording.values))


@pytest.mark.parametrize("other", ["old.npz", "old.zarr"])
@pytest.mark.parametrize("at_once", [True, False])
def test_samples_in_place_and_in_another_file_count_once(tmp_path, store, other, at_once):
    counts = (1000 * pulse("p01", 200)).round()
    changed = np.append(counts[:-1], counts[-1] + 1)
    for name, samples in (("mine", counts), ("changed", changed)):
        save(tmp_path / f"{name}.zarr", xr.Dataset({"ppg": ("time", samples)}, attrs={"fs": FS}))
    copy = xr.Dataset({"ppg": ("time", counts.astype("i2"))}, attrs={"fs": FS})
    if other == "old.zarr":
        save(tmp_path / other, copy)
    else:
        np.savez(tmp_path / other, ppg=copy.ppg.values, fs=FS)
    if not at_once:
        bsdtw_dask.run(tmp_path / other, store)
    bsdtw_dask.run([tmp_path / name for name in (other, "mine.zarr", "changed.zarr")], store)
    counted = bsdtw_dask.query(store, "select distinct recording from beats").recording
    assert len(counted) == 2
    assert "changed" in {*counted}
